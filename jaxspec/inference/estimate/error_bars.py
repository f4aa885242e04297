"""The bandpowers of one set of maps under a plan, with error bars that follow their own spectrum."""

from typing import NamedTuple, cast

import numpy as np

from jaxspec.estimators.core.covariance.draws import Draws
from jaxspec.estimators.core.meter import bandpowers
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.polarized import estimator_for
from jaxspec.fields.spectrum import Spectra, Spectrum
from jaxspec.inference.estimate.anisotropy import find_anisotropy, with_anisotropy
from jaxspec.inference.estimate.correlations import with_correlations
from jaxspec.inference.estimate.method_choice import Choice
from jaxspec.inference.excess.errors import Errors, Finding, Subject, find_excess
from jaxspec.inference.pilot.refinement import warn_if_unsettled
from jaxspec.inference.pilot.uncertainty import shape_covariance
from jaxspec.inference.result import Bandpowers, Result, annotated, as_rows, with_excess, with_scaled_scatter
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.pytree import map_leaves

_host_bandpowers = portable()(bandpowers)


def bandpowers_of(plan: Plan, maps: np.ndarray) -> tuple[Bandpowers, Bandpowers | None]:
    """The bandpowers of maps [split, component, ...] and, if there are several splits, those of their noise."""
    maps = maps.reshape(-1, *plan.map_shape)
    if len(maps) == 1 and plan.meter.method.runs_on_host:  # one map is not worth a compilation
        return plan.as_given(np.asarray(_host_bandpowers(plan.meter, maps[0])[0])), None
    estimator = estimator_for(plan)
    power, noise = map_leaves(np.asarray, estimator.splits(maps) if len(maps) > 1 else (estimator(maps[0]), None))
    return power, noise


class Measured(NamedTuple):
    """A result with Gaussian errors, and the sky that they are for."""

    result: Result
    sky: Spectra


def measure(choice: Choice, maps: np.ndarray, draws: Draws, sky: Spectra | None = None) -> Measured:
    """For maps [split, component, ...]. The covariance is that of the `sky`; by default, the pilots or the fiducial."""
    plan, pilots, reason = choice
    estimator = estimator_for(plan)
    stokes = plan.stokes
    power, noise = bandpowers_of(plan, maps)
    if pilots:
        warn_if_unsettled(pilots)
    if pilots and (stokes.axis or plan.settings.sectors > 1):  # the pilots alone do not describe such a sky
        autos = cast(dict[str, Spectrum], plan.settings.fiducial)
        rows = as_rows(power)
        sky = with_correlations(plan, autos, rows)
        if plan.settings.sectors > 1:
            sky = with_anisotropy(plan, sky, find_anisotropy(plan, autos, rows))
    sky = sky or plan.settings.fiducial
    assert sky is not None
    sky = plan.settings.in_relief(sky)
    of_shape = shape_covariance(plan, pilots)
    covariance = np.asarray(plan.covariance(sky, draws, len(maps))) + of_shape
    result = Result(plan.k, estimator.edges, power, covariance, estimator, noise, _shape_covariance=of_shape)
    notes = {"method_note": reason, "splits": len(maps) if len(maps) > 1 else None}
    return Measured(annotated(result, {name: value for name, value in notes.items() if value}), sky)


def with_errors(measured: Measured, plan: Plan, maps: np.ndarray, errors: Errors) -> tuple[Result, Finding | None]:
    """The result with the errors that were asked for, and what its maps showed, if they were examined."""
    result = annotated(measured.result, {"errors": errors})
    if errors == "gaussian" and not plan.settings.fiducial_is_pilot:
        return result, None
    subject = Subject.of(plan, maps, measured.sky, result)
    if plan.settings.fiducial_is_pilot:  # a given fiducial is used as it is
        subject = subject.with_anisotropy(plan)
    result = with_scaled_scatter(result, subject.growth(plan.stokes.pairs))
    if errors == "gaussian":
        return result, None
    finding = find_excess(subject, plan, plan.stokes.pairs, measured.result.covariance)
    return with_excess(result, finding.excess(errors)), finding
