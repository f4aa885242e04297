"""The result of a plan for one set of maps."""

import numpy as np

from jaxspec.estimators.covariance import Draws
from jaxspec.estimators.plan import Plan
from jaxspec.estimators.polarized import estimator_for
from jaxspec.inference.automatic import Choice
from jaxspec.inference.correlations import with_correlations
from jaxspec.inference.pilot import shape_covariance
from jaxspec.inference.result import Bandpowers, Result, annotated
from jaxspec.runtime.pytree import map_leaves


def bandpowers_of(plan: Plan, maps: np.ndarray) -> tuple[Bandpowers, Bandpowers | None]:
    """Those of maps [split, component, ...] and, if there are several splits, those of the noise."""
    estimator, maps = estimator_for(plan), maps.reshape(-1, *plan.map_shape)
    power, noise = map_leaves(np.asarray, estimator.splits(maps) if len(maps) > 1 else (estimator(maps[0]), None))
    return power, noise


def measure(choice: Choice, maps: np.ndarray, draws: Draws) -> Result:
    """For maps [split, component, ...]."""
    plan, pilots, reason = choice
    estimator, stokes, sky = estimator_for(plan), plan.stokes, plan.settings.fiducial
    assert sky is not None
    power, noise = bandpowers_of(plan, maps)
    if pilots:
        autos = stokes.by_name([pilot.spectrum for pilot in pilots])
        sky = dict(with_correlations(plan, autos, np.array(list(stokes.as_dict(power, "the power").values()))))
    of_shape = shape_covariance(plan, pilots)
    covariance = np.asarray(plan.covariance(sky, draws, len(maps))) + of_shape
    result = Result(plan.k, estimator.edges, power, covariance, estimator, noise, _shape_covariance=of_shape)
    notes = {"method_note": reason, "splits": len(maps) if len(maps) > 1 else None}
    return annotated(result, {name: value for name, value in notes.items() if value})
