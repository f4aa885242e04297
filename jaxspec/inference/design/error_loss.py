"""The loss that `tune` minimises by default: the log of the mean square error, in units of mode counting."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.covariance.draws import Draws
from jaxspec.estimators.core.covariance.formula import FORMULA_PRECISION
from jaxspec.estimators.core.covariance.gradients import summed_variance
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.fields.spectrum import Spectra
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.types import Array

# The closed form guides a descent if it gives the loss at the start to within this. That is 2.5% in the errors.
_CLOSE_ENOUGH = 0.05


class ErrorLoss(NamedTuple):
    """Every plan is judged on the same random draws, where it needs any."""

    spectra: Spectra
    scales: np.ndarray  # multiply the errors
    key: Array
    draws: int
    mesh: Mesh | None

    def __call__(self, estimator: Estimator) -> float:
        """By the closed form in the bins where that holds, and from draws in the others."""
        plan = plan_of(estimator)
        if plan.meter.method.with_formula is None:
            return float(self.by_draws(plan))
        covariance = plan.covariance(self.spectra, Draws(self.key, FORMULA_PRECISION, self.draws))
        return float(np.log(covariance.diagonal() @ self.scales**2))

    def by_draws(self, plan: Plan) -> Array:
        problem = plan.meter, plan.instrument.maps(plan.sky(self.spectra), 1.0)
        variance = summed_variance(problem, self.scales, self.key, self.draws, self.mesh)
        return namespace(variance).log(variance)

    def by_formula(self, plan: Plan) -> float:
        formula = plan.closed_form(plan.sky(self.spectra))
        assert formula is not None
        return float(np.log(np.abs(formula.covariance.diagonal()) @ self.scales**2))

    def follows_formula(self, plan: Plan, value: float) -> bool:
        """Whether `by_formula` may stand for the loss near a plan at which that has this `value`."""
        has_formula = plan.meter.method.with_formula is not None
        return has_formula and abs(self.by_formula(plan) - value) < _CLOSE_ENOUGH
