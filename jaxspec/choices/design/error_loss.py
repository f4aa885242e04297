"""The loss that `tune` minimises by default: the log of the mean square error, in units of mode counting."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.covariance.assembly import covariance_of, scene_of
from jaxspec.estimators.covariance.closed_form import FORMULA_PRECISION, closed_form
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.covariance.gradients import summed_variance
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.planned import plan_of
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.types import Array

# The closed form guides a descent if it gives the loss at the start to within this. That is 2.5% in the errors.
_CLOSE_ENOUGH = 0.05


class ErrorLoss(NamedTuple):
    """Every plan is judged on the same random draws, where it needs any."""

    sky: list[Sampled]
    scales: np.ndarray  # multiply the errors
    key: Array
    draws: int
    mesh: Mesh | None

    def __call__(self, estimator: Estimator) -> float:
        """By the closed form in the bins where that holds, and from draws in the others."""
        plan = plan_of(estimator)
        if not plan.meter.is_single_window:
            return float(self.by_draws(plan))
        covariance = covariance_of(plan, self.sky, Draws(self.key, FORMULA_PRECISION, self.draws))
        return float(np.log(covariance.diagonal() @ self.scales**2))

    def by_draws(self, plan: Plan) -> Array:
        problem = plan.meter, scene_of(plan, self.sky).maps()
        variance = summed_variance(problem, self.scales, self.key, self.draws, self.mesh)
        return namespace(variance).log(variance)

    def by_formula(self, plan: Plan) -> float:
        return float(np.log(np.abs(closed_form(scene_of(plan, self.sky)).covariance.diagonal()) @ self.scales**2))

    def follows_formula(self, plan: Plan, value: float) -> bool:
        """Whether `by_formula` may stand for the loss near a plan at which that has this `value`."""
        return plan.meter.is_single_window and abs(self.by_formula(plan) - value) < _CLOSE_ENOUGH
