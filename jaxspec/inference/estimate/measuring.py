"""From the maps of any number of fields to their bandpowers, with error bars that follow their own spectra."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxspec.choices.edges import common_edges
from jaxspec.choices.excess.errors import Errors, Subject, find_excess, growth_of, note_growth
from jaxspec.choices.method import Choice, MethodChoice, choose_method
from jaxspec.choices.noise.texture import texture_covariance
from jaxspec.choices.observed import windowed_modes
from jaxspec.choices.pilot.correlations import cross_pilots
from jaxspec.choices.pilot.refinement import Piloting, warn_if_unsettled
from jaxspec.choices.pilot.uncertainty import shape_covariance
from jaxspec.choices.sectors import find_sector_factors, sector_amplitudes
from jaxspec.estimators.core.batches import apply_plan, map_shape
from jaxspec.estimators.core.checks import narrowest_overlap
from jaxspec.estimators.core.measuring import (
    bandpowers,
    split_bandpowers,
    split_terms,
    terms_of_splits,
    without_split_noise,
)
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.covariance.assembly import covariance_of, noise_covariances, positive
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.observation.skies import scaled_sky
from jaxspec.estimators.planning import plan_recipe
from jaxspec.fields.field_sets import about_field
from jaxspec.fields.labels import Labels
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.fields.stokes import SCALAR
from jaxspec.geometry.modes import Sampled
from jaxspec.results.splits import SplitSpectra
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.numerics import add_all, ratio, real_product
from jaxspec.runtime.progress import track, working
from jaxspec.runtime.types import Array


class Prepared(NamedTuple):
    """One field of a call."""

    maps: np.ndarray  # [split, component, ...]
    settings: Settings
    free: set[str]  # as `free_choices` gives it
    method: MethodChoice
    theory: Spectra | None = None


class Measured(NamedTuple):
    """Bandpowers [spectrum, bin] under a plan, with the covariance that an isotropic Gaussian sky gives them."""

    plan: Plan
    sky: list[Sampled]
    power: np.ndarray
    noise: np.ndarray  # of one split
    covariance: np.ndarray
    texture: np.ndarray  # [label, bin]: the factor by which that of the noise raises the variance
    of_noise: dict[int, np.ndarray]  # the `noise_covariances`, with that texture


class Estimate(NamedTuple):
    """What a call found. The covariances are as in `Bandpowers`."""

    measured: Measured
    covariance: np.ndarray
    gaussian: np.ndarray | None  # None if it is the same
    of_shape: np.ndarray
    reasons: list[str]  # for each field's method
    splits: tuple[SplitSpectra | None, ...]


def _from_modes(meter: Meter, maps: Sequence[np.ndarray]) -> np.ndarray:
    def sums(own: Meter, fields: Sequence[np.ndarray], term: int) -> Array:
        modes = [row for pair in zip(own.channels, fields, strict=True) for row in windowed_modes(*pair, term)]
        return own.sums_of_modes(lambda _: modes, False, real_product)

    def noise_of(number: int) -> Array:
        return add_all(sums(meter.alone(number), [maps[number]], term) for term in range(1, len(maps[number])))

    return np.asarray(without_split_noise(meter, sums(meter, maps, 0), [len(own) for own in maps], noise_of))


@working("measuring")
def bandpowers_of(plan: Plan, maps: Sequence[np.ndarray]) -> np.ndarray:
    """[2, spectrum, bin]: those of each field's maps [split, component, ...], and those of one split's noise."""
    if plan.meter.is_single_window:  # one set of maps is not worth a compilation
        return _from_modes(on_host(plan.meter), maps)
    if plan.meter.runs_on_host:
        return np.asarray(split_bandpowers(on_host(plan.meter), *maps)[0])
    each = zip(maps, plan.recipe.settings, strict=True)
    shaped = [own.reshape(*own.shape[: len(own) > 1], *map_shape(settings)) for own, settings in each]
    if max(counts := [len(own) for own in maps]) > 1:
        return np.asarray(apply_plan(split_bandpowers, plan, shaped, None, counts))
    return np.array([apply_plan(bandpowers, plan, shaped, None), plan.noise_bias()])


def measure(plan: Plan, maps: Sequence[np.ndarray], draws: Draws, sector_factors: np.ndarray | None = None) -> Measured:
    """The covariance is that of the fiducial. A pilot is made to follow the sectors, unless their factors are given."""
    splits = [len(own) for own in maps]
    power, noise = bandpowers_of(plan, maps)
    sky = plan.fiducial_sky(in_relief=True)
    if sector_factors is None and plan.settings.sectors > 1 and plan.settings.fiducial_is_pilot:
        sector_factors = find_sector_factors(plan, power, splits)
    if sector_factors is not None:
        sky = scaled_sky(plan.labels, sky, sector_amplitudes(plan, sector_factors))
    of_noise = {number: np.array(own) for number, own in noise_covariances(plan, draws, "both", splits).items()}
    covariance = np.array(covariance_of(plan, sky, draws, "both", splits, of_noise))
    before = covariance.diagonal().copy()
    if of_noise:
        added = texture_covariance(plan, maps, of_noise, before.reshape(power.shape))
        _add_in_each_bin(covariance, added)
        covariance = positive(covariance, power.shape[1])
        for number, own in of_noise.items():
            rows = plan.labels.of_map(number, range(len(power)))
            _add_in_each_bin(own, added[np.ix_(rows, rows)] * (1 - 1 / splits[number]))
    texture = np.reshape(ratio(covariance.diagonal(), before), power.shape)[plan.labels.autos]
    return Measured(plan, sky, power, noise, covariance, texture, of_noise)


def _add_in_each_bin(covariance: np.ndarray, added: np.ndarray) -> None:
    np.einsum("xbyb->xyb", covariance.reshape(added.shape[1:] * 2))[:] += added


def _split_spectra(plan: Plan, maps: np.ndarray, of_noise: np.ndarray | None) -> SplitSpectra | None:
    """For the plan of one field."""
    if (count := len(maps)) < 3 or of_noise is None:
        return None
    meter = on_host(plan.meter)
    if meter.is_single_window:
        mean, *others = (windowed_modes(meter.channels[0], maps, term) for term in range(count))

        def sums(first: Array, second: Array) -> Array:
            return meter.sums_of_modes(lambda _: [*first, *second], True, real_product)

        unmixing = scipy.linalg.helmert(count).T * count**0.5
        away = (add_all(weight * own for weight, own in zip(row, others, strict=True)) for row in unmixing)
        terms = np.array([split_terms(sums, mean, own, count) for own in away])
    elif meter.runs_on_host:
        terms = np.asarray(terms_of_splits(meter, maps)[0])
    else:
        shaped = maps.reshape(count, *map_shape(plan.settings))
        terms = np.asarray(apply_plan(terms_of_splits, plan, [shaped], None, [count]))
    crossed = np.array([meter.decouple(own) for own in terms[:, 0]])
    noise = terms[:, 1, plan.labels.autos]
    shares = np.mean(ratio(noise, noise.mean(0)) @ meter.binning.counts, 1)
    shares *= count / shares.sum()
    levels = np.maximum((shares * (count - 1) - 1) / (count - 2), 0.01)
    return SplitSpectra((crossed - crossed.mean(0)) * count / ((count - 1) * (count - 2)), levels, of_noise)


def correlated_pairs(labels: Labels, choices: Sequence[Choice]) -> list[tuple[int, int]]:
    """Those whose cross-spectrum is not known. A fiducial that the user gave holds those within its own map."""
    owners = labels.owners
    return [(a, b) for a, b in labels.pairs if a != b and (owners[a] != owners[b] or choices[owners[a]].pilots)]


def _with_errors(
    measured: Measured, maps: Sequence[np.ndarray], choices: Sequence[Choice], errors: Errors, names: Sequence[str]
) -> Estimate:
    plan, sky, power, isotropic = measured.plan, measured.sky, measured.power, measured.covariance
    pilots = [choice.pilots for choice in choices]
    of_shape = shape_covariance(plan, pilots, plan.bin_means(sky))
    splits = tuple(_split_spectra(plan.alone(n), own, measured.of_noise.get(n)) for n, own in enumerate(maps))
    splits = splits if any(splits) else ()
    estimate = Estimate(measured, isotropic + of_shape, None, of_shape, [choice.reason for choice in choices], splits)
    if errors == "gaussian" and not any(pilots):
        return estimate
    subject = Subject.of(plan, maps, sky, power, isotropic + of_shape, measured.texture)
    if any(pilots):  # a given fiducial is used as it is
        subject = subject.with_anisotropy()
    gaussian = isotropic * subject.growth() + of_shape
    finding = None if errors == "gaussian" else find_excess(subject, isotropic + of_shape)
    if finding is None or (excess := finding.excess(errors)) is None:
        return estimate._replace(covariance=gaussian)
    if finding.is_significant():
        advice = finding.source.advice(names[finding.source.field]) if finding.source else ""
        note_growth(growth_of(gaussian + excess, gaussian), advice)
    return estimate._replace(covariance=gaussian + excess, gaussian=gaussian)


def estimate_fields(
    labels: Labels, fields: Sequence[Prepared], has_edges: bool, draws: Draws, errors: Errors, names: Sequence[str]
) -> Estimate:
    """Each field gets the pilot, the design and the method that it would get alone. `names` are for notes."""
    settings = [own.settings for own in fields]
    narrowest_overlap(labels, settings)
    if not has_edges and len(fields) > 1:
        edges = common_edges(labels, settings)
        settings = [own.replace(edges=edges) for own in settings]
    maps = [own.maps for own in fields]
    choices = []
    for number, own in enumerate(track(fields, "fields") if len(fields) > 1 else fields):
        with about_field(labels, number):
            piloting = Piloting(settings[number], own.maps, own.theory)
            choices.append(
                choose_method(
                    piloting, own.method, draws.key, free=own.free, splits=len(own.maps), spectra=len(labels.pairs)
                )
            )
    warn_if_unsettled([pilot for choice in choices for pilot in choice.pilots])
    plans = [choice.plan for choice in choices]
    # While these are held, the steps below need not transform the maps again.
    _held = [
        windowed_modes(on_host(plan.fields[0].channel), own, 0)
        for plan, own in zip(plans, maps, strict=True)
        if plan.meter.is_single_window
    ]
    crosses = cross_pilots(plans, maps, correlated_pairs(labels, choices))
    between: dict[int, SpectrumLike] = {int(labels.positions[pair]): spectrum for pair, spectrum in crosses.items()}
    recipe = Recipe(labels, tuple(plan.settings for plan in plans), between)
    plan = plans[0] if labels == SCALAR else plan_recipe(recipe, plans)
    return _with_errors(measure(plan, maps, draws), maps, choices, errors, names)
