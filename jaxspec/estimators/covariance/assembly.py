"""The covariance of a plan's bandpowers, from the closed form, from draws, or from each where it serves."""

import contextlib
import weakref
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias, cast

import numpy as np
import scipy.linalg

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.covariance.closed_form import FORMULA_PRECISION, Formula, Scene, closed_form
from jaxspec.estimators.covariance.doubt import warn_where_doubtful
from jaxspec.estimators.covariance.draws import Draws, drawn, fixed_draws
from jaxspec.estimators.covariance.low_bins import with_low_bins_drawn
from jaxspec.estimators.covariance.probes import corrected
from jaxspec.estimators.pseudo.planning import PseudoField
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.progress import working
from jaxspec.runtime.types import Array

Using: TypeAlias = Literal["formula", "draws", "both"]

_LARGEST_DRAWN_SPHERE = 2**20  # pixels; on a larger one, each draw of one bandpower takes longer than the whole plan
_LEAST_VARIANCE = 1e-10  # of any combination of one bin's spectra, over that of each; rounding leaves no more
_LEAST_INDEPENDENCE = 1e-3  # the least eigenvalue of the matrix between the bins, once each is made white
# The search scores a plan by the formula for its fiducial, which then often serves again for its errors.
_FIDUCIAL_FORMULAS: "weakref.WeakKeyDictionary[Plan, dict[int, Formula]]" = weakref.WeakKeyDictionary()


def positive(covariance: np.ndarray, bins: int) -> np.ndarray:
    """The matrix, made positive definite if it is not. Its parts come from different draws, or from the formula."""
    spectra = len(covariance) // bins
    order = np.arange(len(covariance)).reshape(spectra, bins).T.ravel()
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = (covariance / errors / errors[:, None])[np.ix_(order, order)]
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlation - _LEAST_VARIANCE * np.eye(len(order)))
        return covariance
    values, vectors = np.linalg.eigh(np.einsum("bxby->bxy", correlation.reshape(bins, spectra, bins, spectra)))
    sizes = np.sqrt(np.maximum(np.abs(values), _LEAST_VARIANCE))[:, None]
    whitening = scipy.linalg.block_diag(*(vectors / sizes))
    white = whitening.T @ correlation @ whitening
    np.fill_diagonal(white, 1)
    between, directions = np.linalg.eigh(white)
    factor = scipy.linalg.block_diag(*(vectors * sizes)) @ directions
    factor = factor[np.argsort(order)] * np.sqrt(np.maximum(np.abs(between), _LEAST_INDEPENDENCE))
    factor *= (errors / np.linalg.norm(factor, axis=1))[:, None]
    return factor @ factor.T


def scene_of(plan: Plan, sky: Sequence[Sampled], splits: Sequence[int] | None = None) -> Scene:
    """For the mean of so many splits of each field."""
    meter = plan.meter if max(splits or [1]) == 1 else plan.meter.with_fixed_weights()
    return Scene(meter, plan.instruments(splits), sky)


def fiducial_formula(plan: Plan, splits: int) -> Formula:
    """For one field under a single window."""
    known = _FIDUCIAL_FORMULAS.setdefault(plan, {})
    if splits not in known:
        periodogram = cast(PseudoField, plan.fields[0]).periodogram if splits == 1 else None
        scene = scene_of(plan, plan.fiducial_sky(), [splits])
        known[splits] = closed_form(scene, None if periodogram is None else list(periodogram))
    return known[splits]


def _on_the_host(scene: Scene, formula: Formula, draws: Draws) -> Array:
    """The formula where it holds, and elsewhere the quickest draws on the host."""
    geometry = scene.meter.geometry
    is_too_large = geometry.transforms_on_host and geometry.size > _LARGEST_DRAWN_SPHERE
    # A coarse copy lacks the short waves of the noise, whose leakage is most of what tells twins apart.
    if not formula.holds.all() and (is_too_large or formula.doubt_of_differences < 1):
        formula = with_low_bins_drawn(formula, scene, draws)
    return formula.covariance if is_too_large else corrected(scene, formula, draws)


def _of_the_mean(plan: Plan, sky: Sequence[Sampled], splits: Sequence[int], draws: Draws, using: Using) -> Array:
    scene = scene_of(plan, sky, splits)
    if using == "formula" and not scene.meter.is_single_window:
        return drawn(scene, fixed_draws())
    if using == "draws":
        return drawn(scene, draws)
    if using == "both" and not (scene.meter.is_single_window and draws.precision >= FORMULA_PRECISION):
        covariance = drawn(scene, draws)
    else:
        fiducial = plan.fields[0].assumed.fiducial
        is_fiducial = fiducial is not None and len(sky) == 1 and sky[0].fine is fiducial[0].fine
        formula = fiducial_formula(plan, splits[0]) if is_fiducial and not is_traced(plan) else closed_form(scene)
        if using == "formula":
            warn_where_doubtful(formula.doubt, plan.settings.edges, plan.settings.sectors)
            return formula.covariance
        if draws.is_quick and not is_traced(formula):
            covariance = _on_the_host(on_host(scene), formula, draws)
        elif not is_traced(formula) and formula.holds.all():
            covariance = formula.covariance
        else:
            covariance = drawn(scene, draws, formula, ~formula.holds)
    return covariance if is_traced(covariance) else positive(np.asarray(covariance), len(plan.modes))


def noise_covariances(plan: Plan, draws: Draws, using: Using, splits: Sequence[int]) -> dict[int, Array]:
    """For each field that has splits and noise, the covariance that the noise alone gives its mean map."""
    found = {}
    for number, count in enumerate(splits):
        if count > 1 and plan.fields[number].instrument.has_noise:
            own = plan.alone(number)
            found[number] = _of_the_mean(own, [Sampled.constant(0.0)] * len(own.labels.pairs), [count], draws, using)
    return found


@working("errors of the splits")
def sky_times_noise(plan: Plan, number: int, splits: int, draws: Draws) -> np.ndarray:
    """The covariance of the spectra between one field's fiducial sky and the noise of its mean map."""
    pair = plan.alone(number).crossed().without_noise(0)
    labels = pair.labels
    own = dict(
        zip(labels.of_map(0, labels.pairs), plan.labels.of_map(number, plan.fiducial_sky(in_relief=True)), strict=True)
    )
    covariance = _of_the_mean(
        pair, [own.get(key, Sampled.constant(0.0)) for key in labels.pairs], [1, splits], draws, "both"
    )
    by_spectrum = np.reshape(covariance, (len(labels.measured), len(plan.modes)) * 2)
    return np.reshape(labels.folded(labels.folded(by_spectrum), 2), (len(labels.keys) * len(plan.modes),) * 2)


@working("errors")
def covariance_of(
    plan: Plan,
    sky: Sequence[Sampled],
    draws: Draws,
    using: Using = "both",
    splits: Sequence[int] | None = None,
    of_noise: Mapping[int, Array] | None = None,
) -> Array:
    """For Gaussian fields with this sky, plus each one's noise. Call it in float64.

    With n `splits` of a field, the covariance is that for their mean map, plus 1 / (n - 1) of that for its noise alone.
    Giving those `noise_covariances`, if they are known, saves time.
    """
    splits = splits or plan.splits
    covariance = _of_the_mean(plan, sky, splits, draws, using)
    for number, own in (noise_covariances(plan, draws, using, splits) if of_noise is None else of_noise).items():
        rows = np.eye(len(sky))[plan.labels.of_map(number, range(len(sky)))]
        placing = np.kron(rows, np.eye(len(plan.modes)))
        covariance = covariance + placing.T @ own @ placing / (splits[number] - 1)
    return covariance
