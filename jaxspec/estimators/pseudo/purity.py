"""Whether B modes on the sphere are made pure, and under how wide an apodisation.

A window w gives a bandpower the variance <w^4> / <w^2>^2 of mode counting, times the square of its power with leakage.
Under a plain window a share of E leaks into B. Under a pure one, the slopes of w add to B's own power instead.
"""

import math

import jax
import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.filters.tapers import soft_edge
from jaxspec.geometry.bins import ring_of
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.legs import Leg
from jaxspec.geometry.sphere.masks import distance_to_edge, sampled_distances, shrunk
from jaxspec.geometry.sphere.transforms import analyse, spread
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.memo import remembered

_WIDTHS = 3 * 1.5 ** np.arange(14)  # in pixels; a narrower one would be no different once it is smoothed
# The window is smoothed by a Gaussian of this standard deviation, in pixels, so that its derivatives are exact. It
# begins to rise at the next distance from the edge, so that it is still negligible under the mask.
_SMOOTHING = 0.8
_MARGIN = 2.25
_WIDTH_PER_SIGMA = 4.6  # of the rise that is as steep as a Gaussian's
_USUAL_CONTRAST = 100  # of E over B, where no fiducial says


def _profile(distance: np.ndarray, width: float, grid: SphereGrid) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip((distance - _MARGIN * grid.spacing[0]) / width, 0, 1)) ** 2


@remembered
def pure_leg(mask: np.ndarray, grid: SphereGrid, width: float) -> Leg:
    valid = shrunk(mask, grid, 0)
    window = mask / mask.max() * _profile(distance_to_edge(valid, grid, width + _MARGIN * grid.spacing[0]), width, grid)
    if not window.any():
        raise ValueError("the mask leaves no room for the apodisation of pure B modes; give purify=False.")
    smoothing = np.exp(-grid.k * (grid.k + 1) * grid.pixel_volume * _SMOOTHING**2 / 2)
    alm = analyse(grid, window * grid.exact_areas(), grid.lmax) * spread(smoothing, grid.lmax)
    return Leg.pure(grid, alm * math.sqrt(grid.pixel_volume / np.vdot(alm, alm).real), valid)


def _totals(settings: Settings, grid: SphereGrid) -> list[np.ndarray]:
    """The power of E and of B in the maps."""
    guess = [_USUAL_CONTRAST + 0 * grid.k, 1 + 0 * grid.k]
    fixed = jax.lax.stop_gradient(settings) if is_traced(settings) else settings
    if settings.fiducial is None or is_traced(fixed.fiducial, fixed.noise, fixed.beam, fixed.transfer):
        return guess
    fixed = fixed.replace(prewhitener=None, tapers=None, slope=None) if is_traced(settings) else fixed
    instrument = fixed.instrument()
    totals = instrument.totals(fixed.assumed(instrument).fiducial or (), fixed.mask / np.linalg.norm(fixed.mask))
    of_e, of_b = (np.asarray(total.native) for total in totals[-2:])
    return [of_e, np.maximum(of_b, 1e-6 * of_e)] if of_e.any() else guess


def purifying_width(settings: Settings, grid: SphereGrid) -> float | None:
    """That of the apodisation; None for plain B modes."""
    if "Q" not in settings.components or settings.purify is False:
        return None
    if settings.cut is not None and settings.cut.any():
        if settings.purify != "auto":
            raise ValueError("a cut turns some of E into B, so the B modes cannot be pure; leave out purify.")
        return None
    if not isinstance(settings.purify, bool | str):
        return settings.purify
    pixel = grid.spacing[0]
    distances = sampled_distances(shrunk(settings.mask, grid, 0), grid)
    if distances is None:
        return _WIDTHS[0] * pixel if settings.purify is True or np.ptp(settings.mask) else None
    k = grid.k[2:]
    of_e, of_b = (total[2:] + 1e-300 for total in _totals(settings, grid))
    bins = ring_of(k, settings.edges) + 1

    def score(window: np.ndarray, leaked: np.ndarray) -> float:
        """The mean log of the bins' variances, which one hopeless bin does not dominate."""
        information = np.bincount(bins, k / (1 + leaked / of_b) ** 2, len(settings.edges) + 1)[1:-1]
        return np.log(np.mean(window**4) / np.mean(window**2) ** 2) - np.mean(np.log(information[information > 0]))

    def roughness(width: float, start: float) -> tuple[float, float]:
        """The mean squares of the window's first and second derivative."""
        phase = np.pi * (distances - start) / width
        phase = phase[(phase > 0) & (phase < np.pi)]
        squares = np.sum(np.sin(phase) ** 2) * (np.pi / width) ** 2, np.sum(np.cos(phase) ** 2) * (np.pi / width) ** 4
        return squares[0] / 4 / len(distances), squares[1] / 4 / len(distances)

    scores: dict[float | None, float] = {}
    if settings.purify == "auto":
        width = float(soft_edge(grid).width)
        mixing = 2 * roughness(width, 0.0)[0] / (k * np.maximum(k, np.pi / width))
        scores[None] = score(_profile(distances + _MARGIN * pixel, width, grid), np.minimum(mixing, 0.5) * of_e)
    for width in (_WIDTHS * pixel).tolist():
        window = _profile(distances, width, grid)
        if window.max() > 0.9 or (not scores and window.any()):
            smoothed = math.hypot(width, _WIDTH_PER_SIGMA * _SMOOTHING * pixel)
            slope, bend = np.divide(roughness(smoothed, _MARGIN * pixel - (smoothed - width) / 2), np.mean(window**2))
            level = np.interp(np.maximum(k, np.pi / smoothed), k, of_b)
            scores[width] = score(window, level * (4 * slope / k**2 + bend / k**4))
    return min(scores, key=scores.__getitem__, default=_WIDTHS[0] * pixel)
