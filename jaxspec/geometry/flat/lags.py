"""Transforms between power on modes and correlations on lags.

Power is real and unchanged under k -> -k, and so is its transform under lag -> -lag. *Half lags* therefore keep only
the lags from 0 to half the period along the first axis, and all of them along the others. That halves the work.
Power that is even along every axis is held on the quadrant, and so are its lags. So is power that is *odd*
along both axes of a plane, as sin 2 phi is.
"""

import functools
import itertools

import numpy as np
import scipy.fft

from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import fft_for
from jaxspec.runtime.types import Array


def to_half_lags(power: Array, shape: tuple[int, ...]) -> Array:
    """The inverse transform of real values in the `rfftn` layout. Columns that are left off count as zero."""
    fft = fft_for(power)
    if len(shape) == 1:
        return fft.irfft(power, shape[0])[..., : shape[0] // 2 + 1]
    partial = fft.ihfft(power, None, -len(shape))
    if len(shape) == 3:
        partial = fft.ifft(partial, None, -2)
    return fft.irfft(partial, shape[-1])


def from_half_lags(lags: Array, shape: tuple[int, ...], columns: int | None = None) -> Array:
    """The reverse of `to_half_lags`, for all the columns of modes or for the first few."""
    fft = fft_for(lags)
    if len(shape) == 1:
        return fft.hfft(lags, shape[0])[..., : columns or shape[0] // 2 + 1]
    partial = fft.rfft(lags)[..., :columns]
    if len(shape) == 3:
        partial = fft.fft(partial, None, -2)
    return fft.hfft(partial, shape[0], -len(shape))


def cosine_transform(values: Array, shape: tuple[int, ...]) -> Array:
    """The inverse transform, from quadrant to quadrant. Columns that are left off count as zero."""
    xp = namespace(values)
    for axis, size in enumerate(shape, -len(shape)):
        if xp is np and size % 2 == 0:
            values = scipy.fft.idct(values, 1, size // 2 + 1, axis)
        else:
            values = fft_for(values).irfft(values + 0j, size, axis).take(np.arange(size // 2 + 1), axis)
    return values


def _sine_transform(values: Array, shape: tuple[int, ...]) -> Array:
    """The same for values that are odd along both axes, and so vanish on them."""
    if namespace(values) is np and not any(size % 2 for size in shape):
        inner = tuple(size // 2 - 1 for size in shape)
        lags = np.zeros((*values.shape[:-2], inner[0] + 2, inner[1] + 2), values.dtype)
        if values.shape[-1] > 1:
            partial = scipy.fft.idst(-values[..., 1:-1, 1:], 1, axis=-2, overwrite_x=True)
            lags[..., 1:-1, 1:-1] = scipy.fft.idst(partial, 1, inner[1], overwrite_x=True)
        return lags
    for axis, size in enumerate(shape, -2):
        values = fft_for(values).irfft(values * 1j, size, axis).take(np.arange(size // 2 + 1), axis)
    return -values


def to_lags(power: Array, shape: tuple[int, ...], is_odd: bool = False) -> Array:
    """The lags' quadrant for power on the quadrant, and else their half."""
    if is_odd:
        return _sine_transform(power, shape)
    is_quadrant = len(shape) > 1 and power.shape[-len(shape) : -1] != shape[:-1]
    return cosine_transform(power, shape) if is_quadrant else to_half_lags(power, shape)


@functools.lru_cache(16)
def _alias_indices(shape: tuple[int, ...], fine_shape: tuple[int, ...]) -> list[list[np.ndarray]]:
    """[part][axis]."""
    counts = (shape[0] // 2 + 1, *shape[1:])
    parts = []
    for shifts in itertools.product(*([0] if shape == fine_shape else [0, size] for size in shape)):
        sign = -1 if shifts[0] else 1  # negative lags along the first axis are found by reversing every axis
        each = zip(counts, shifts, fine_shape, strict=True)
        parts.append([sign * (np.arange(count) - shift) % period for count, shift, period in each])
    return parts


def _taken(values: Array, index: np.ndarray, axis: int) -> Array:
    """A run of indices is a slice, which spares a copy."""
    if len(steps := np.diff(index)) == 0 or np.ptp(steps):
        return values.take(index, axis)
    end = index[-1] + steps[0]
    return values[(slice(None),) * (values.ndim + axis) + (slice(index[0], None if end < 0 else end, steps[0]),)]


def aliases(lags: Array, lattice: Lattice, is_odd: bool = False) -> list[Array]:
    """Values on the lags of the doubled grid, as parts whose sum is on the half lags of the periodic map.

    There, lag x is the same as x - n, so each part takes one of those two along every axis.
    """
    is_quadrant = lags.shape[-len(lattice.shape) :][1:] != lattice.fine_shape[1:]
    parts = []
    for indices in _alias_indices(lattice.shape, lattice.fine_shape):
        part = lags
        for axis, index, period in zip(lattice.axes, indices, lattice.fine_shape, strict=True):
            part = _taken(part, np.minimum(index, period - index) if is_quadrant else index, axis)
            if is_odd and (signs := np.where(2 * index > period, -1, 1).astype(part.dtype)).min() < 0:
                part = part * signs.reshape(-1, *(1,) * (-1 - axis))
        parts.append(part)
    return parts
