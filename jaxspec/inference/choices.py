"""Bins, a stencil and a window that suit a map, chosen quickly and without compiling anything twice."""

import functools
from typing import Any

import numpy as np
import scipy.optimize

from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.plan import resolution
from jaxspec.estimators.polarized import estimator_for
from jaxspec.estimators.settings import Settings
from jaxspec.fields.masks import extent, shrink
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.stencils import round_footprint
from jaxspec.filters.tapers import Apodized, Boxcar
from jaxspec.inference.flatness import Target, flattest_stencil, make_target
from jaxspec.runtime.pytree import Array, evolve

_SUPPORTS = {1: (0, 1, 2, 4, 8, 16), 2: (0, 1, 2, 3), 3: (0, 1)}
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
    modes_wide = {1: 20, 2: 4, 3: 3}[grid.ndim]
    # The count follows from the shape alone where it can, so that another mask compiles nothing new.
    count = int(np.clip((high - low) / (1.4 * modes_wide * grid.fundamental), 1, _MOST_BINS))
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
        left = shrink(
            valid, round_footprint(support, (2 * support + 1,) * valid.ndim), settings.periodic
        ).sum()
        if left < (kept if support > 1 else 0.1) * valid.sum():
            break
        supports.append(support)
    return supports


def flatness_target(settings: Settings, stokes: Stokes, autos: list[Any]) -> Target:
    """The power of temperature and of polarisation in the maps, from the spectra of the fields."""
    valid = settings.mask > 0

    def observed(field: str, k: np.ndarray) -> np.ndarray:
        spectrum = autos[stokes.fields.index(field)]
        power = 0 * k + (0 if spectrum is None else np.asarray(spectrum(k)))
        power *= 1 if settings.beam is None else np.asarray(settings.beam(k)) ** 2
        noise = settings.noise
        if stokes != SCALAR and noise is not None:
            noise = noise.get(field * 2, noise.get({"E": "Q", "B": "U"}.get(field, field)))
        if callable(noise):
            return power + np.asarray(noise(k))
        variance = 0.0 if noise is None else np.median(np.broadcast_to(noise, valid.shape)[valid])
        return power + variance * settings.grid.pixel_volume

    spectra = [functools.partial(observed, "T")] if "T" in stokes.fields else []
    if stokes != SCALAR:
        spectra.append(lambda k: observed("E", k) + observed("B", k))
    return make_target(settings.grid, settings.edges, spectra)


def flattening_stencil(settings: Settings, stokes: Stokes, autos: list[Any], support: int) -> Stencil:
    """Its array has one size for each number of axes, so every support runs through the same programs."""
    ndim = settings.grid.ndim
    shape = (2 * _SUPPORTS[ndim][-1] + 1,) * ndim
    return Stencil(
        flattest_stencil(flatness_target(settings, stokes, autos), support, shape)[0], support=support
    )


def counting_errors(estimator: Estimator, bandpowers: Array) -> np.ndarray:
    """Mode counting for bandpowers [spectrum, bin], with the estimator's noise added to them."""
    total, pairs = np.asarray(bandpowers + estimator._noise_bias), estimator._stokes.pairs
    products = [np.abs(total[pairs.index((a, a))] * total[pairs.index((b, b))]) for a, b in pairs]
    return np.sqrt((products + total**2) / estimator.modes.ravel()).ravel()


def best_estimator(
    settings: Settings, stokes: Stokes, key: Array, *, free: set[str], splits: int | None
) -> Estimator:
    """A greedy search over the stencil's support and the apodisation, for those of the two that are `free`."""
    if not free:
        return estimator_for(settings, stokes)
    fiducial, pixel = settings.fiducial, max(settings.grid.spacing)
    autos = [fiducial] if stokes == SCALAR else [fiducial.get(field * 2) for field in stokes.fields]
    supports = affordable_supports(settings, 0.3) if "prewhitener" in free else [0]
    widths = [
        pixel * width
        for width in (0, 2.5, 6, 15, 40, 100)
        if 2 * pixel * width <= extent(settings.mask, settings.grid)
    ]
    widths = widths if "tapers" in free else [0.0]
    trials: dict[tuple[int, int], float] = {}
    best: list[Estimator] = []
    reference = None

    def score(place: tuple[int, int]) -> float:
        nonlocal reference
        if place not in trials:
            trial = settings
            if "prewhitener" in free:
                trial = evolve(
                    trial, prewhitener=flattening_stencil(settings, stokes, autos, supports[place[0]])
                )
            if "tapers" in free:
                trial = evolve(trial, tapers=Apodized(widths[place[1]]) if place[1] else Boxcar())
            try:
                estimator = estimator_for(trial, stokes)
            except ValueError:
                if not trials:
                    raise
                return trials.setdefault(place, np.inf)  # this window cannot decouple the bins
            if reference is None:
                reference = np.maximum(counting_errors(estimator, estimator._predict(fiducial)), 1e-300)
            covariance = estimator.covariance(fiducial, key, draws=2, splits=splits)
            value = np.mean(np.log(np.maximum(np.sqrt(np.diag(covariance)) / reference, 1e-30)))
            if not trials or value < min(trials.values()):
                best[:] = [estimator]
            trials[place] = value
        return trials[place]

    weights = settings.mask / settings.mask.max()
    floor = np.log(_GOOD_ENOUGH) + np.log(weights.size * np.sum(weights**4) / np.sum(weights**2) ** 2) / 2
    here = (min(1, len(supports) - 1), 0)
    while True:
        moves = [(-1, 0)] if score(here) < floor else [(-1, 0), (1, 0), (0, 1)]
        places = [(here[0] + a, here[1] + b) for a, b in moves]
        places = [place for place in places if 0 <= place[0] < len(supports) and place[1] < len(widths)]
        following = min([here, *places], key=score)
        if following == here:
            return best[0]
        here = following
