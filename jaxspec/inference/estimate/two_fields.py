"""The cross-spectrum of two scalar fields, each with its own mask, beam and noise.

Its pilot, its default bins and its excess are those of a joint analysis. It is measured by an `Estimator` with a second
field, which has the optimal method and sectors too, and is the one that the result offers.
"""

import dataclasses

import numpy as np

from jaxspec.estimators.core.build import make_plan
from jaxspec.estimators.core.covariance.draws import Draws
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.polarized import estimator_for
from jaxspec.fields.lattice import Sampled
from jaxspec.fields.spectrum import TABLE_LENGTH, Spectrum, SpectrumLike, Tabulated, common_nodes
from jaxspec.inference.design.candidates import observed_power
from jaxspec.inference.estimate.anisotropy import find_anisotropy, with_anisotropy
from jaxspec.inference.estimate.error_bars import measure
from jaxspec.inference.estimate.method_choice import MethodChoice, choose_method
from jaxspec.inference.excess.errors import Errors, Subject, find_excess, growth_of, note_growth
from jaxspec.inference.pilot.correlations import cross_pilots
from jaxspec.inference.pilot.refinement import Completed, Piloting
from jaxspec.inference.pilot.uncertainty import shape_covariance
from jaxspec.inference.result import Result, annotated, as_rows, with_excess, with_scaled_scatter
from jaxspec.runtime.numerics import ratio

Field = tuple[np.ndarray, Settings]  # as `prepare` gives it

_FAINTEST_GAIN = 1e-100  # of a beam, which is divided out of the noise
_LEAST_SHAPE = 0.5  # outside the bins, the correlation is taken to be at least this fraction of its least inside them
_LARGEST_CORRELATION = 0.999  # so that interpolated tables stay those of two fields


def _total(settings: Settings) -> Spectrum:
    """A field's fiducial plus its noise, before the beam."""
    assert settings.fiducial is not None
    k = np.geomspace(settings.grid.k.flat[1] / 50, 1.01 * settings.grid.k.max(), TABLE_LENGTH)
    k = common_nodes(k, *settings.fiducial.values())
    gain = 1.0 if settings.beam is None else np.maximum(np.asarray(settings.beam(k)) ** 2, _FAINTEST_GAIN)
    return Spectrum(k, observed_power(settings, settings.fiducial, "T", k) / gain, beyond="constant")


def _signal(settings: Settings, k: np.ndarray) -> np.ndarray:
    assert settings.fiducial is not None
    return observed_power(settings.replace(beam=None, noise=None), settings.fiducial, "T", k)


def _shape(first: Settings, second: Settings, cross: Spectrum | None, edges: np.ndarray) -> Spectrum:
    """That of the cross-spectrum if it keeps one sign in the bins, and else the geometric mean of the two signals."""
    k = common_nodes(np.asarray(_total(first).k), _total(second))
    mean = np.sqrt(_signal(first, k)) * np.sqrt(_signal(second, k))
    correlation = np.ones(len(k)) if cross is None or first.relief or second.relief else ratio(cross(k), mean)
    inside = np.flatnonzero((k >= edges[0]) & (k < edges[-1]))
    if np.ptp(np.sign(correlation[inside])):
        return Spectrum(k, mean, beyond="constant")
    return Spectrum(
        k, mean * np.maximum(np.abs(correlation), _LEAST_SHAPE * np.abs(correlation[inside]).min()), beyond="constant"
    )


def _comparable(plans: list[Plan]) -> list[Plan]:
    """Plans that weight the two maps alike, so that the weighted maps are as correlated as the fields.

    A window can be applied to the other map afterwards. The optimal method's weights cannot: they leave little power
    at large scales, which the edges of another mask would swamp. So both are found anew, under the common mask.
    """
    settings = [plan.settings for plan in plans]
    uses_tapers = [own.kind.uses_tapers for own in settings]
    if all(uses_tapers) or (not any(uses_tapers) and np.array_equal(settings[0].mask > 0, settings[1].mask > 0)):
        return plans
    common = ((settings[0].mask > 0) & (settings[1].mask > 0)).astype(float)
    return [make_plan(own.replace(method="optimal", mask=common, edges=own.edges[[0, -1]])) for own in settings]


def _two_fields(first: Settings, second: Settings, cross: Spectrum | None) -> Settings:
    other_beam = second.beam or Spectrum([0, 1], [1.0, 1.0], beyond="constant")
    relief = tuple(own for settings in (first, second) for own in settings.relief or (np.ones(()),))
    return first.replace(
        relief=relief if first.relief or second.relief else None,
        noise=None,
        fiducial=_shape(first, second, cross, first.edges),
        autos=(_total(first), _total(second)),
        second_mask=second.mask,
        second_beam=other_beam,
    )


def _in_relief(spectra: list[SpectrumLike], first: Settings, second: Settings) -> list[SpectrumLike]:
    """The cross-spectrum and the two totals, with the relief of the two signals."""
    if not (first.relief or second.relief):
        return spectra
    tables = [first.on_modes(spectrum, signed=True)[0] for spectrum in spectra]
    tables[0] = tables[0] * first.reliefs()[0] * second.reliefs()[0]
    for side, own in enumerate((first, second), 1):
        assert own.fiducial is not None
        change = own.reliefs()[0] * own.reliefs()[0] + Sampled.constant(-1.0)
        tables[side] = tables[side] + own.on_modes(own.fiducial)[0] * change
    return [Tabulated(table.native, table.fine, first.grid, first.periodic) for table in tables]


def _with_errors(result: Result, plan: Plan, both: Subject, errors: Errors) -> Result:
    """The cross-spectrum and its two auto-spectra are examined one by one, and share one note."""
    assert result.autos is not None
    isotropic = {(0, 1): result, (0, 0): result.autos[0], (1, 1): result.autos[1]}
    parts = [with_scaled_scatter(part, both.growth([pair])) for pair, part in isotropic.items()]
    if errors != "gaussian":
        findings = [find_excess(both, plan, [pair], part.covariance) for pair, part in isotropic.items()]
        parts = [with_excess(part, finding.excess(errors)) for part, finding in zip(parts, findings, strict=True)]
        if any(finding.evidence.is_significant() for finding in findings):
            source = next((finding.source for finding in findings if finding.source), None)
            advice = source.advice(("the first map", "the second map")[source.field]) if source else ""
            note_growth(np.concatenate([growth_of(own.covariance, own.gaussian_covariance) for own in parts]), advice)
    return annotated(dataclasses.replace(parts[0], autos=tuple(parts[1:])), {"errors": errors})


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
        settings.replace(fiducial=choice.plan.settings.fiducial, relief=choice.plan.settings.relief)
        for choice, (_, settings) in zip(choices, fields, strict=True)
    )
    both = [maps[0] for maps, _ in fields]
    cross = cross_pilots(_comparable([choice.plan for choice in choices]), both).get((0, 1))
    together = Completed(_two_fields(first, second, cross), [])
    plan, _, reason = choose_method(lambda _: together, method, draws.key, free=free, splits=1)
    power = np.asarray(estimator_for(plan).cross(both[0][0], both[1][0]))

    totals = _total(first), _total(second)
    k = common_nodes(np.asarray(totals[0].k), totals[1])
    bound = _LARGEST_CORRELATION * np.sqrt(totals[0](k)) * np.sqrt(totals[1](k))
    drawn = Spectrum(k, 0 * k if cross is None else np.clip(cross(k), -bound, bound), beyond="constant")
    spectra: list[SpectrumLike] = [drawn, *totals]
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
    spectra = _in_relief(spectra, first, second)
    covariance = np.asarray(plan.cross_covariance(spectra[0], (spectra[1], spectra[2]), draws))
    of_shape = np.zeros_like(covariance)
    for pilot in (pilot for choice in choices for pilot in choice.pilots):
        size = power.ravel() / np.asarray(plan.predict(pilot.spectrum)).ravel()
        of_shape += shape_covariance(plan, [pilot]) * np.outer(size, size) / 2
    estimator = estimator_for(plan)
    result = Result(plan.k, estimator.edges, power, covariance + of_shape, estimator, _shape_covariance=of_shape)
    result = annotated(dataclasses.replace(result, autos=autos), {"method_note": reason} if reason else {})
    subjects = [
        Subject.of(choice.plan, maps, measured.sky, measured.result)
        for choice, (maps, _), measured in zip(choices, fields, alone, strict=True)
    ]
    subject = Subject.joined(subjects)
    return _with_errors(result, plan, subject.with_anisotropy(plan) if choices[0].pilots else subject, errors)
