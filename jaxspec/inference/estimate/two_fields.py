"""The cross-spectrum of two scalar fields, each with its own mask, beam and noise."""

import dataclasses

import numpy as np

from jaxspec.estimators.core.build import make_plan
from jaxspec.estimators.core.covariance.draws import Draws
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.polarized import estimator_for
from jaxspec.fields.spectrum import TABLE_LENGTH, Spectrum, SpectrumLike
from jaxspec.inference.design.candidates import observed_power
from jaxspec.inference.estimate.anisotropy import find_anisotropy, with_anisotropy
from jaxspec.inference.estimate.bins import default_edges
from jaxspec.inference.estimate.correlations import cross_spectrum, shrunk_correlation
from jaxspec.inference.estimate.error_bars import measure
from jaxspec.inference.estimate.method_choice import MethodChoice, choose_method
from jaxspec.inference.excess.errors import Errors, Subject, find_excess, growth_of, note_growth
from jaxspec.inference.pilot.refinement import Completed, Piloting
from jaxspec.inference.pilot.uncertainty import shape_covariance
from jaxspec.inference.result import Result, annotated, as_rows, with_excess

Field = tuple[np.ndarray, Settings]  # as `prepare` gives it

_FAINTEST_GAIN = 1e-100  # of a beam, which is divided out of the noise
# A correlation that stands this many errors from zero shapes the cross-spectrum inside the bins.
_SIGNIFICANT = 3.0


def common_edges(first: Settings, second: Settings) -> np.ndarray:
    """Default bins for the part of the sky that both see, as far as the wider beam allows."""
    mask = first.mask * second.mask
    if not mask.any():
        raise ValueError("the two masks have no pixel in common, so there is no cross-spectrum to measure.")
    return min(
        (default_edges(settings.replace(mask=mask)) for settings in (first, second)), key=lambda edges: edges[-1]
    )


def _total(settings: Settings) -> Spectrum:
    """A field's fiducial plus its noise, before the beam."""
    assert settings.fiducial is not None
    k = np.geomspace(settings.grid.k.flat[1] / 50, 1.01 * settings.grid.k.max(), TABLE_LENGTH)
    gain = 1.0 if settings.beam is None else np.maximum(np.asarray(settings.beam(k)) ** 2, _FAINTEST_GAIN)
    return Spectrum(k, observed_power(settings, settings.fiducial, "T", k) / gain, beyond="constant")


def _signal(settings: Settings, k: np.ndarray) -> np.ndarray:
    assert settings.fiducial is not None
    return observed_power(settings.replace(beam=None, noise=None), settings.fiducial, "T", k)


def _joint(first: Settings, second: Settings) -> Settings:
    """Inside a bin, the cross-spectrum is first taken to follow the geometric mean of the two signals."""
    autos = _total(first), _total(second)
    k = np.asarray(autos[0].k)
    shape = Spectrum(k, np.sqrt(_signal(first, k)) * np.sqrt(_signal(second, k)), beyond="constant")
    other_beam = second.beam or Spectrum([0, 1], [1.0, 1.0], beyond="constant")
    return first.replace(noise=None, fiducial=shape, autos=autos, second_mask=second.mask, second_beam=other_beam)


def _by_bin(plan: Plan, values: np.ndarray) -> np.ndarray:
    return np.reshape(values, (len(plan.k), -1)).mean(-1)


def _reshaped(plan: Plan, power: np.ndarray) -> SpectrumLike | None:
    """A better shape, if the measured cross-spectrum clearly falls or rises against the first one."""
    assert plan.settings.fiducial is not None
    shape = plan.settings.fiducial["TT"]
    assert isinstance(shape, Spectrum)
    expected = _by_bin(plan, np.asarray(plan.predict(shape)))
    ratio = _by_bin(plan, power) / expected
    error = _by_bin(plan, plan.fiducial_errors(1)) / expected
    clear = np.abs(ratio) > _SIGNIFICANT * error
    if clear.sum() < 2 or np.ptp(np.sign(ratio[clear])) or np.ptp(np.log(np.abs(ratio[clear]))) < 0.5:
        return None
    x = np.log(plan.k)
    y = np.log(np.hypot(ratio, error))
    # The ratio runs on as a power law through the outer halves of the first and the last bin.
    ends = np.log(np.maximum(plan.settings.edges[[0, -1]], plan.k[0] / 3))
    beyond = y[[0, -1]] + (ends - x[[0, -1]]) * (np.diff(y) / np.diff(x))[[0, -1]]
    factor = np.exp(np.interp(np.log(shape.k), np.r_[ends[0], x, ends[1]], np.r_[beyond[0], y, beyond[1]]))
    return Spectrum(shape.k, shape.power * factor, beyond="constant")


def _with_excess(result: Result, plan: Plan, both: Subject, errors: Errors) -> Result:
    """The cross-spectrum and its two auto-spectra are examined one by one, and share one note."""
    assert result.autos is not None
    parts = {(0, 1): result, (0, 0): result.autos[0], (1, 1): result.autos[1]}
    findings = {pair: find_excess(both, plan, [pair], part.covariance) for pair, part in parts.items()}
    cross, *autos = grown = [with_excess(part, findings[pair].excess(errors)) for pair, part in parts.items()]
    if any(finding.evidence.is_significant() for finding in findings.values()):
        source = next((finding.source for finding in findings.values() if finding.source), None)
        advice = source.advice(("the first map", "the second map")[source.field]) if source else ""
        note_growth(np.concatenate([growth_of(part.covariance, part.gaussian_covariance) for part in grown]), advice)
    return dataclasses.replace(cross, autos=tuple(autos))


def measure_cross(
    fields: tuple[Field, Field],
    method: MethodChoice,
    errors: Errors,
    draws: Draws,
    *,
    free: set[str],
    theory: SpectrumLike | None,
) -> Result:
    """The two auto-spectra are measured first, and their pilots weight the cross-spectrum."""
    choices = [
        choose_method(Piloting(settings, maps, theory), method, draws.key, free=free, splits=1)
        for maps, settings in fields
    ]
    alone = [measure(choice, maps, draws) for choice, (maps, _) in zip(choices, fields, strict=True)]
    autos = tuple(measured.result for measured in alone)
    first, second = (
        settings.replace(fiducial=choice.plan.settings.fiducial)
        for choice, (_, settings) in zip(choices, fields, strict=True)
    )
    joint = Completed(_joint(first, second), [])
    plan, _, reason = choose_method(lambda _: joint, method, draws.key, free=free, splits=1)
    both = [maps[0, 0] for maps, _ in fields]
    power = np.asarray(estimator_for(plan).cross(*both))
    if (shape := _reshaped(plan, power)) is not None:
        plan = make_plan(plan.settings.replace(fiducial=shape))
        power = np.asarray(estimator_for(plan).cross(*both))

    totals = _total(first), _total(second)
    scale = np.sqrt(np.abs(np.prod([_by_bin(plan, np.asarray(plan.predict(total))) for total in totals], 0)))
    correlation = shrunk_correlation(
        _by_bin(plan, power) / scale, (_by_bin(plan, plan.fiducial_errors(1)) / scale) ** 2
    )
    spectra: list[SpectrumLike] = [cross_spectrum(*totals, plan.k, correlation), *totals]
    if plan.settings.sectors > 1:
        # The totals include the noise, so they are matched to bandpowers that do too.
        factors = [
            find_anisotropy(choice.plan, {"TT": total}, as_rows(auto.power) + np.asarray(choice.plan.noise_bias))
            for choice, total, auto in zip(choices, totals, autos, strict=True)
        ]
        spectra = [
            with_anisotropy(plan, {"TT": spectrum}, log_factors)["TT"]
            for spectrum, log_factors in zip(spectra, [np.mean(factors, 0), *factors], strict=True)
        ]
    covariance = np.asarray(plan.cross_covariance(spectra[0], (spectra[1], spectra[2]), draws))
    of_shape = np.zeros_like(covariance)
    for pilot in (pilot for choice in choices for pilot in choice.pilots):
        size = power.ravel() / np.asarray(plan.predict(pilot.spectrum)).ravel()
        of_shape += shape_covariance(plan, [pilot]) * np.outer(size, size) / 2
    estimator = estimator_for(plan)
    result = Result(plan.k, estimator.edges, power, covariance + of_shape, estimator, _shape_covariance=of_shape)
    result = annotated(dataclasses.replace(result, autos=autos), {"method_note": reason} if reason else {})
    if errors != "gaussian":
        subjects = [
            Subject.of(choice.plan, maps, measured.sky)
            for choice, (maps, _), measured in zip(choices, fields, alone, strict=True)
        ]
        result = _with_excess(result, plan, Subject.joined(subjects), errors)
    return annotated(result, {"errors": errors})
