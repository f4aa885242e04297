"""Bins, a stencil and a window that suit a map, chosen quickly and without compiling anything twice."""

import functools
from typing import Any

import numpy as np
import scipy.optimize

from jaxspec.estimators.covariance import summed_variance
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.plan import resolution, trial_plan
from jaxspec.estimators.polarized import estimator_for
from jaxspec.estimators.settings import Settings
from jaxspec.fields.masks import extent, shrink
from jaxspec.fields.spectrum import radial_profile
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.stencils import round_footprint
from jaxspec.filters.tapers import Apodized, Boxcar
from jaxspec.inference.flatness import Target, flattest_stencil, make_target
from jaxspec.runtime.pytree import Array, evolve

_SUPPORTS = {1: (0, 1, 2, 4, 8, 16), 2: (0, 1, 2, 3), 3: (0, 1)}
_WIDTHS = (0, 2.5, 6, 15, 40, 100)  # of the apodisation, in pixels
_MOST_BINS = 16
# Errors this close to mode counting over the unmasked area leave too little to gain from more trials.
_GOOD_ENOUGH = 1.15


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


def affordable_supports(settings: Settings, kept: float) -> list[int]:
    """The stencil supports after which at least the fraction `kept` of the mask remains; 1 may take more."""
    valid, supports = settings.mask > 0, [0]
    for support in _SUPPORTS[valid.ndim][1:]:
        if 4 * support + 2 > min(valid.shape):
            break
        left = shrink(valid, round_footprint(support, (2 * support + 1,) * valid.ndim), settings.periodic).sum()
        if left < (kept if support > 1 else 0.1) * valid.sum():
            break
        supports.append(support)
    return supports


def flatness_target(settings: Settings, stokes: Stokes, spectra: Any) -> Target:
    """The power of temperature and of polarisation in the maps of a sky with these spectra."""
    valid = settings.mask > 0

    def observed(field: str, k: np.ndarray) -> np.ndarray:
        spectrum = spectra if stokes == SCALAR else spectra.get(field * 2)
        power = 0 * k + (0 if spectrum is None else np.asarray(radial_profile(spectrum, settings.grid)(k)))
        power *= 1 if settings.beam is None else np.asarray(settings.beam(k)) ** 2
        noise = settings.noise
        if stokes != SCALAR and noise is not None:
            noise = noise.get(field * 2, noise.get({"E": "Q", "B": "U"}.get(field, field)))
        if callable(noise):
            return power + np.asarray(noise(k))
        variance = 0.0 if noise is None else np.median(np.broadcast_to(noise, valid.shape)[valid])
        return power + variance * settings.grid.pixel_volume

    parts: list[Any] = [functools.partial(observed, "T")] if "T" in stokes.fields else []
    if stokes != SCALAR:
        parts.append(lambda k: observed("E", k) + observed("B", k))
    return make_target(settings.grid, settings.edges, parts)


def flattening_stencil(settings: Settings, stokes: Stokes, spectra: Any, support: int) -> Stencil:
    """Its array has one size for each number of axes, so every support runs through the same programs."""
    ndim = settings.grid.ndim
    shape = (2 * _SUPPORTS[ndim][-1] + 1,) * ndim
    return Stencil(flattest_stencil(flatness_target(settings, stokes, spectra), support, shape)[0], support=support)


def counting_errors(estimator: Estimator, spectrum: Any, noise: float = 1.0) -> np.ndarray:
    """Mode counting for a spectrum plus `noise` times the estimator's noise, in the order of the covariance."""
    total = np.asarray(estimator._predict(spectrum)) + noise * np.asarray(estimator._noise_bias)
    pairs = estimator._stokes.pairs
    products = [np.abs(total[pairs.index((a, a))] * total[pairs.index((b, b))]) for a, b in pairs]
    return np.sqrt((products + total**2) / estimator.modes.ravel()).ravel()


def best_estimator(settings: Settings, stokes: Stokes, key: Array, *, free: set[str], splits: int) -> Estimator:
    """A greedy search over the stencil's support and the apodisation, for those of the two that are `free`."""
    if not free:
        return estimator_for(settings, stokes)
    pixel, side = max(settings.grid.spacing), extent(settings.mask, settings.grid)
    supports = affordable_supports(settings, 0.3) if "prewhitener" in free else [0]
    widths = [pixel * width for width in _WIDTHS if 2 * pixel * width <= side] if "tapers" in free else [0]

    def planned(place: tuple[int, int]) -> Estimator:
        changes: dict[str, Any] = {
            "prewhitener": flattening_stencil(settings, stokes, settings.fiducial, supports[place[0]]),
            "tapers": Apodized(widths[place[1]]) if place[1] else Boxcar(),
        }
        return estimator_for(evolve(settings, **{name: changes[name] for name in free}), stokes)

    here = (min(1, len(supports) - 1), 0)
    best = planned(here)
    sky, counting = best._tabulate(settings.fiducial), counting_errors(best, settings.fiducial, 1 / splits)
    scales = np.divide(len(counting) ** -0.5, counting, out=np.zeros_like(counting), where=counting > 0)

    def mean_square(estimator: Estimator) -> float:
        return float(summed_variance((estimator._plan, estimator._instrument.maps(sky, 1 / splits)), scales, key, 4))

    weights = settings.mask / settings.mask.max()
    good_enough = _GOOD_ENOUGH**2 * weights.size * np.sum(weights**4) / np.sum(weights**2) ** 2
    least, tried, moved = mean_square(best), {here}, True
    while moved:
        moves = [(-1, 0)] if least < good_enough else [(-1, 0), (1, 0), (0, 1)]
        places, moved = [(here[0] + a, here[1] + b) for a, b in moves], False
        for place in places:
            if place not in tried and 0 <= place[0] < len(supports) and place[1] < len(widths):
                tried.add(place)
                with trial_plan():
                    if (value := mean_square(trial := planned(place))) < least:
                        here, best, least, moved = place, trial, value, True
    return best
