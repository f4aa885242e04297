"""Checking maps and masks, and blanking what is masked."""

import numpy as np

from jaxspec.runtime.arrays import concrete, is_own_copy, namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import held_constant
from jaxspec.runtime.types import Array, ArrayLike

_UNSEEN = -1.6375e30  # what HEALPix writes in a pixel without data


def is_missing(pixels: np.ndarray) -> np.ndarray:
    """NaN, infinity, and HEALPix's mark for a pixel without data."""
    return ~np.isfinite(pixels) | ((pixels < _UNSEEN * 0.99999) & (pixels > _UNSEEN * 1.00001))


def check_mask(mask: ArrayLike | None, shape: tuple[int, ...], name: str = "the mask") -> np.ndarray:
    """Pixel weights as a fresh float64 array. NaN counts as unusable, as it does in a map."""
    if mask is None:
        return np.ones(shape)
    weights = concrete(mask, name)
    if weights.shape != shape:
        raise ValueError(f"{name} has shape {weights.shape}, but the map's shape is {shape}; they must match.")
    if np.fmin.reduce(weights, None) < 0 or np.isinf(np.fmax.reduce(weights, None)):
        raise ValueError(f"{name} has negative or infinite values; use 0 for unusable pixels, and weights above 0.")
    weights = np.fmax(weights, 0, out=weights if is_own_copy(weights, mask) else None)
    if not weights.any():
        raise ValueError(f"{name} is empty: every pixel is 0. A mask is 0 where the data are unusable, 1 elsewhere.")
    return weights


def check_finite(pixels: Array, valid: Array, name: str) -> None:
    """Refuse concrete NaN and infinity where they are not masked."""
    if not is_traced(pixels, valid) and (bad := ~np.isfinite(pixels) & np.asarray(valid)).any():
        raise ValueError(
            f"{name} has {bad.sum()} NaN or infinite values outside the mask, the first at "
            f"{tuple(np.argwhere(bad)[0].tolist())}; mask them, for example with mask=np.isfinite(data)."
        )


def blank(maps: Array, valid: Array, anchor: Array | None) -> Array:
    """Maps with zeros where they are not valid, less their value at the flat index `anchor`, if there is one.

    Any constant drops out when the mean is removed. Taking one off now keeps a large offset from rounding the sums.
    """
    if anchor is not None:
        offset = maps.reshape(len(maps), -1)[:, anchor]
        maps = maps - held_constant(offset).reshape(-1, *(1,) * valid.ndim)
    return namespace(maps, valid).where(valid, maps, 0)


def independent_fraction(window: np.ndarray) -> float:
    """The fraction of a grid's modes that are independent under a window. For a sharp mask it is the area."""
    squares = (window / window.max()) ** 2
    return float(np.sum(squares) ** 2 / np.sum(squares**2) / squares.size)


def check_shape(shape: tuple[int, ...], item: tuple[int, ...], name: str) -> None:
    """Require that `shape` ends in `item`; leading axes are a batch."""
    if shape[-len(item) :] != item:
        hint = "; it looks transposed" if shape[-len(item) :] == item[::-1] else ""
        raise ValueError(f"{name} has shape {shape}, but its last axes must be {item} to match the grid{hint}.")
