"""Bins, a stencil and a window that suit a map, chosen quickly and without compiling anything twice."""

import functools
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import scipy.optimize

from jaxspec.estimators.covariance import summed_variance
from jaxspec.estimators.decoupling import trial_plan
from jaxspec.estimators.plan import Plan
from jaxspec.estimators.planning import make_plan, resolution
from jaxspec.estimators.settings import Changes, Settings
from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import extent, shrink
from jaxspec.fields.spectrum import SpectrumLike, call_spectrum, radial_profile
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.stencils import round_footprint
from jaxspec.filters.tapers import Apodized, Boxcar
from jaxspec.inference.flatness import Target, flattest_stencil, make_target, unevenness
from jaxspec.runtime.types import Array

_SUPPORTS = {1: (0, 1, 2, 4, 8, 16), 2: (0, 1, 2, 3), 3: (0, 1)}
_WIDTHS = (0, 2.5, 6, 15, 40, 100)  # of the apodisation, in pixels
_MOST_BINS = 16
_SCORING_DRAWS, _SCORING_PIXELS = 4, 2**19  # fewer draws do once they hold this many pixels
# A bin this far below the one before it lies beyond a map's band limit. It holds nothing to measure better.
_CLIFF = 1e-5
# Errors this close to mode counting over the unmasked area leave too little to gain from more trials.
_GOOD_ENOUGH = 1.15
_FAR_OFF = 10  # errors this many times too large call for the widest stencil and a soft window at once
_LARGE_FLATTENING = 30  # of the mean power over its geometric mean

Place: TypeAlias = tuple[int, int]  # the numbers of a support and of a width


def default_edges(settings: Settings) -> np.ndarray:
    """Up to 16 bins that widen geometrically, as far as the Nyquist frequency or the beam allows."""
    grid = settings.grid
    step = 2 * np.pi / extent(settings.mask, grid)
    low, high = 2 * grid.fundamental, grid.nyquist
    if settings.beam is not None:
        k = np.linspace(0, high, 1000)
        gain = np.asarray(settings.beam(k)) ** 2 + 0 * k
        high = k[np.flatnonzero(gain >= 1e-3 * gain.max())[-1]]
    modes_wide = {1: 20, 2: 4, 3: 2}[grid.ndim]
    # The count follows from the shape alone where it can, so that another mask compiles nothing new.
    count = int(np.clip((high - low) / (1.25 * modes_wide * grid.fundamental), 1, _MOST_BINS))
    width = max(modes_wide * step, resolution(settings))
    count = max(min(count, int((high - low) / (0.75 * width))), 1)
    if count == 1:
        return np.array([min(max(low, step), high / 2), high])
    low = max(low, step)
    if width * count >= high - low:
        return np.linspace(low, high, count + 1)
    growth = scipy.optimize.brentq(lambda r: width * np.sum(r ** np.arange(count)) - (high - low), 1, 1e3)
    return low + np.r_[0, np.cumsum(width * growth ** np.arange(count))]


def affordable_supports(settings: Settings, kept: float, smallest: float = 0.1) -> list[int]:
    """The stencil supports after which at least the fraction `kept` of the mask remains; for 1, `smallest`."""
    valid, supports = np.prod(settings.masks, 0) > 0, [0]
    for support in _SUPPORTS[valid.ndim][1:]:
        if 4 * support + 2 > min(valid.shape):
            break
        left = shrink(valid, round_footprint(support, (2 * support + 1,) * valid.ndim), settings.periodic).sum()
        if left < (kept if support > 1 else smallest) * valid.sum():
            break
        supports.append(support)
    return supports


def observed_power(settings: Settings, spectra: Mapping[str, SpectrumLike], fields: str, k: np.ndarray) -> np.ndarray:
    """The power of the maps in some of the fields T, E and B, with the beam and the noise."""
    valid, noise, power = settings.mask > 0, settings.noise or {}, np.zeros(len(k))
    gain = 1 if settings.beam is None else np.asarray(settings.beam(k)) ** 2
    for field, component in zip(settings.stokes.fields, settings.components, strict=True):
        if field in fields:
            for spectrum, factor in ((spectra.get(field * 2), gain), (noise.get(field * 2), 1)):
                if callable(spectrum):
                    power += factor * call_spectrum(radial_profile(spectrum, settings.grid), [k], "the spectrum")
            variance = np.broadcast_to(np.asarray(noise.get(component, 0.0)), valid.shape)
            power += np.median(variance[valid]) * settings.grid.pixel_volume if component in noise else 0
    return power


def flatness_target(settings: Settings, spectra: Mapping[str, SpectrumLike], edges: np.ndarray | None = None) -> Target:
    """The power of temperature and of polarisation in the maps of a sky with these spectra."""
    parts = [functools.partial(observed_power, settings, spectra, fields) for fields in ("T", "EB")]
    return make_target(settings.grid, settings.edges if edges is None else edges, parts)


def _both_fields(settings: Settings, k: np.ndarray) -> np.ndarray:
    """One stencil serves two fields, so it flattens their geometric mean. The first beam is put in later."""
    assert settings.autos is not None
    k = np.asarray(k)
    beams = [
        np.ones(len(k)) if beam is None else np.abs(np.asarray(beam(k)))
        for beam in (settings.beam, settings.second_beam)
    ]
    first, second = (np.sqrt(np.asarray(auto(k))) for auto in settings.autos)
    return first * second * beams[1] / np.maximum(beams[0], 1e-100)


def flattening_stencil(target: Target, support: int) -> Stencil:
    """Its array has one size for each number of axes, so every support runs through the same programs."""
    ndim = target.phases.shape[1]
    return Stencil(flattest_stencil(target, support, (2 * _SUPPORTS[ndim][-1] + 1,) * ndim)[0], support=support)


class Scorer:
    """The mean square of the errors over mode counting, for plans that share their bins and their fiducial."""

    def __init__(self, plan: Plan, key: Array, splits: int, draws: int, *, only_above_cliffs: bool = False) -> None:
        self.key, self.splits, self.draws, counting = key, splits, draws, plan.fiducial_errors(splits)
        by_bin = counting.reshape(len(plan.stokes.names), len(plan.settings.edges) - 1, -1)
        falls = np.diff(np.log(np.maximum(by_bin, 1e-300)), axis=1, prepend=-np.inf) < np.log(_CLIFF)
        self.has_cliff = bool(falls.any())
        counted = (counting > 0) & ~(np.logical_or.accumulate(falls, 1).ravel() & only_above_cliffs)
        self.scales = np.divide(counted.sum() ** -0.5, counting, out=np.zeros_like(counting), where=counted)

    def __call__(self, plan: Plan) -> float:
        return float(summed_variance((plan.meter, plan.fiducial_maps(self.splits)), self.scales, self.key, self.draws))


def scoring_draws(settings: Settings, most: int) -> int:
    """Enough to compare two plans by. Each draw of a large map has many modes."""
    return int(np.clip(_SCORING_PIXELS // settings.grid.size, 2, most))


def area_score(mask: np.ndarray) -> float:
    """The score of a method that loses nothing but the masked area."""
    weights = mask / mask.max()
    return float(weights.size * np.sum(weights**4) / np.sum(weights**2) ** 2)


def _needs_stencil(target: Target, grid: Grid) -> bool:
    """Whether the smallest stencil flattens the spectrum so much that going without is not worth a trial."""
    shape = (3,) * grid.ndim
    without, flattened = (unevenness(target, flattest_stencil(target, n, shape)[0], np) for n in (0, 1))
    return bool(without - flattened > np.log(_LARGE_FLATTENING))


def best_plan(settings: Settings, key: Array, *, free: set[str], splits: int) -> Plan:
    """The best plan of the paper's method.

    It is a greedy search over the stencil's support and the apodisation, for those of the two that are `free`.
    """
    if not free:
        return make_plan(settings)
    assert settings.fiducial is not None
    pixel, side = max(settings.grid.spacing), extent(settings.mask, settings.grid)
    supports = affordable_supports(settings, 0.3) if "prewhitener" in free else [0]
    widths = [pixel * width for width in _WIDTHS if 2 * pixel * width <= side] if "tapers" in free else [0]
    guide = settings.fiducial if settings.autos is None else {"TT": functools.partial(_both_fields, settings)}
    target = flatness_target(settings, guide)

    stencil = functools.cache(functools.partial(flattening_stencil, target))

    def planned(place: Place) -> Plan:
        changes = Changes()
        if "prewhitener" in free:
            changes["prewhitener"] = stencil(supports[place[0]])
        if "tapers" in free:
            changes["tapers"] = Apodized(widths[place[1]]) if place[1] else Boxcar()
        return make_plan(settings.replace(**changes))

    def neighbours(place: Place, value: float) -> list[Place]:
        """Those worth a trial, the most promising first."""
        support, width = place
        if value < good_enough:
            return [] if support == 1 and _needs_stencil(target, settings.grid) else [(support - 1, width)]
        near = [(support + 1, width), (support, width + 1), (support - 1, width), (support, width - 1)]
        leap = (len(supports) - 1, len(widths) // 2)
        places = [leap, *near] if value > _FAR_OFF**2 * good_enough else near
        return [(support, width) for support, width in places if support < len(supports) and width < len(widths)]

    here = (min(1, len(supports) - 1), 0)
    best = planned(here)
    score, good_enough = (
        Scorer(best, key, splits, scoring_draws(settings, _SCORING_DRAWS)),
        _GOOD_ENOUGH**2 * area_score(settings.mask),
    )
    least, tried = score(best), {here}
    while untried := [place for place in neighbours(here, least) if min(place) >= 0 and place not in tried]:
        tried.add(place := untried[0])
        with trial_plan():
            if (value := score(trial := planned(place))) < least:
                here, best, least = place, trial, value
    return best
