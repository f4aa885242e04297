"""Peaks that are only a few modes wide: a wave, a tide, fringes. No smooth curve can follow them."""

import itertools
import math

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxspec.choices.pilot.periodogram import LOBE, kaiser_factors
from jaxspec.estimators.core.settings import Settings
from jaxspec.geometry.flat.grid import half_shape
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.grids import SphereGrid

_BLOCK = {1: 25, 2: 7, 3: 5}  # the side of the blocks of modes that give the level around a mode, by the number of axes
_FALSE_ALARMS = 1e-3  # the chance that a smooth spectrum shows a peak
_LEAKAGE_MARGIN = 3  # a peak must exceed the mean leakage from the stronger ones by this factor


def _whole_plane(half: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From the layout of `rfftn` to that of `fftn`, for power."""
    others = tuple(range(len(shape) - 1))
    opposite = np.roll(np.flip(half, others), 1, others) if others else half
    return np.concatenate([half, opposite[..., (shape[-1] - 1) // 2 : 0 : -1]], -1)


def _surrounding_level(log_power: np.ndarray) -> np.ndarray:
    """The log of the power in the loudest of the blocks around each mode. So a cliff or a ridge is no peak."""
    side = _BLOCK[log_power.ndim]
    step = side // 2 + LOBE + 1
    # The mean log of an exponential variable lies Euler's constant below the log of its mean.
    blocks = np.pad(scipy.ndimage.uniform_filter(log_power, side, mode="wrap") + np.euler_gamma, step, "wrap")
    level = np.full_like(log_power, -np.inf)
    for corner in set(itertools.product((0, step, 2 * step), repeat=log_power.ndim)) - {(step,) * log_power.ndim}:
        np.maximum(level, blocks[tuple(map(slice, corner, np.add(corner, log_power.shape)))], out=level)
    return level


def _without_echoes(power: np.ndarray, excess: np.ndarray, is_high: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The `excess` around the high modes that leakage from louder ones does not explain, as it does under regular gaps.

    `kernel` is the periodogram of the window, and sums to 1. The part of a peak that this scatters is restored.
    """
    lobe = np.ix_(*[np.arange(-LOBE, LOBE + 1)] * kernel.ndim)
    kept = kernel[lobe].sum()
    kernel[lobe] = 0
    scattering = scipy.fft.rfftn(kernel / kept)
    is_taken = np.zeros(power.shape, bool)
    while is_high.any():
        top = power[is_high].max()
        leakage = scipy.fft.irfftn(scipy.fft.rfftn(power * (power > top / 2)) * scattering, power.shape)
        is_high = is_high & (excess > _LEAKAGE_MARGIN * leakage)
        is_taken |= scipy.ndimage.maximum_filter(is_high & (power > top / 2), 2 * LOBE - 1, mode="wrap")
        is_high &= ~is_taken
    return np.where(is_taken, excess / kept, 0)


def _sharpened_places(log_power: np.ndarray, modes: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    """[axis, mode]: where the power of these modes came from, in cycles per pixel.

    The window blurs a wave into nearly a Gaussian, whose centre follows from the slope of its log.
    """
    places = []
    for axis, factor in enumerate(factors):
        step = np.eye(len(factors), dtype=int)[axis, :, None]
        above, below = (log_power.flat[np.ravel_multi_index(modes + s, log_power.shape, "wrap")] for s in (step, -step))
        curvature = 2 * np.log(np.abs(np.divide(*scipy.fft.fft(factor)[:2])) ** 2)
        places.append((modes[axis] + np.clip((above - below) / 2 / curvature, -LOBE, LOBE)) / len(factor))
    return np.array(places)


def _spread(places: np.ndarray, power: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The power shared among the modes of a grid that lie around these places, in the layout of `rfftn`."""
    lower, fraction = np.divmod(places * np.reshape(shape, (-1, 1)), 1)
    plane = np.zeros(shape)
    for corner in itertools.product(([0], [1]), repeat=len(shape)):
        share = np.prod(np.where(corner, fraction, 1 - fraction), 0)
        np.add.at(plane.reshape(-1), np.ravel_multi_index(lower.astype(int) + corner, shape, "wrap"), share * power)
    return plane[..., : half_shape(shape)[-1]] * math.prod(shape)


def find_peaks(
    periodogram: np.ndarray, settings: Settings, noise: np.ndarray | None = None
) -> tuple[Sampled | None, np.ndarray]:
    """The power of the peaks in one of the `tapered_periodograms`, if it has any, and the periodogram without them.

    Stripes are no peaks of the sky: neither those under a cut, nor those that a periodogram of the `noise` shows too.
    """
    grid = settings.grid
    if isinstance(grid, SphereGrid) or min(grid.shape) < 2 * (_BLOCK[grid.ndim] + LOBE):
        return None, periodogram
    power = _whole_plane(periodogram, grid.shape)
    log_power = np.log(np.maximum(power / power.max(), 1e-30), dtype=np.float32)
    level = _surrounding_level(log_power)
    # The level is uncertain, and is taken half as high again.
    contrast = 1.5 * np.log(grid.size / _FALSE_ALARMS)
    is_high = log_power > level + np.log(contrast)
    # The rise of a steep spectrum is no peak, so the lowest modes must stand out from those around k = 0 too.
    lowest, centre = (np.ix_(*[np.arange(-reach, reach + 1)] * grid.ndim) for reach in (2 * LOBE, 1))
    is_high[lowest] &= power[lowest] > contrast * power[centre].mean()
    if settings.cut is not None:
        is_high &= ~scipy.ndimage.maximum_filter(_whole_plane(settings.cut, grid.shape), 2 * LOBE + 1, mode="wrap")
    if noise is not None and is_high.any():
        is_high &= power > contrast * scipy.ndimage.maximum_filter(
            _whole_plane(noise, grid.shape), 3 * LOBE, mode="wrap"
        )
    if not is_high.any():
        return None, periodogram
    factors = kaiser_factors(grid.shape)
    kernel = np.abs(scipy.fft.fftn(math.prod(np.ix_(*factors), start=settings.mask))) ** 2
    excess = np.maximum(power - power.max() * np.exp(level), 0)
    peaks = _without_echoes(power, excess, is_high, kernel / kernel.sum())
    if not peaks.any():
        return None, periodogram
    places = _sharpened_places(log_power, np.argwhere(peaks).T, factors)
    shares = peaks[peaks > 0] / grid.size
    rest = np.where(peaks > 0, power - excess, power)[..., : periodogram.shape[-1]]
    fine_shape = Lattice.of(grid, settings.periodic).fine_shape
    return Sampled(_spread(places, shares, grid.shape), _spread(places, shares, fine_shape)), rest
