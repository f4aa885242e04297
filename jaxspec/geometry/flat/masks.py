"""Masks on a flat grid: shrinking them, their distances and extent, and random ones."""

import math

import jax
import numpy as np
import scipy.ndimage

from jaxspec.geometry.flat.grid import Grid
from jaxspec.runtime.arrays import concrete, in_radians, namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.types import Array, ArrayLike, Scalar

_SHORT_REACH = 8  # pixels; up to this, trying every shift is quicker than SciPy's distance transform


def shrink(valid: Array, footprint: np.ndarray, periodic: bool) -> Array:
    """The pixels around which the whole footprint lies on valid data."""
    margins = [(size // 2, size // 2) for size in footprint.shape]
    padded = namespace(valid).pad(valid, margins, mode="wrap" if periodic else "constant")
    usable = valid.copy()
    for offset in np.argwhere(footprint):
        usable &= padded[tuple(slice(start, start + size) for start, size in zip(offset, valid.shape, strict=True))]
    return usable


def distance_to_edge(usable: Array, grid: Grid, periodic: bool, reach: Scalar) -> Array:
    """The distance from each pixel's centre to the boundary of the usable region. It is exact up to `reach`."""
    if is_traced(usable):
        return _distance_by_shifts(usable, grid, periodic, jax.lax.stop_gradient(reach))
    if periodic and usable.all():
        return np.full(grid.shape, np.finfo(np.float32).max)
    if not is_traced(reach) and reach < _SHORT_REACH * min(grid.spacing):
        return _distance_by_shifts(np.asarray(usable), grid, periodic, float(reach))
    margins = [size // 2 if periodic else 1 for size in grid.shape]
    padded = np.pad(usable, [(margin, margin) for margin in margins], mode="wrap" if periodic else "constant")
    distance = scipy.ndimage.distance_transform_edt(padded, sampling=grid.spacing)
    inner = tuple(slice(margin, -margin) for margin in margins)
    return np.maximum(distance[inner] - min(grid.spacing) / 2, 0)


def _distance_by_shifts(usable: Array, grid: Grid, periodic: bool, reach: Scalar) -> Array:
    """The squared distance is a minimum over shifts, taken along one axis at a time. JAX has no distance transform."""
    xp = namespace(usable, reach)
    margin = 0 if periodic else 1
    pixel = min(grid.spacing)
    farthest = reach / pixel + 1
    # With square pixels the squares are small whole numbers, which float32 holds exactly and handles faster.
    dtype = np.float32 if xp is np and max(grid.spacing) == pixel else float
    squares = xp.pad(usable, margin) * xp.asarray(farthest**2, dtype)
    for axis, step in enumerate(grid.spacing):

        def try_shift(shift: Array | int, least: Array, axis: int = axis, start: Array = squares) -> Array:
            shifted = xp.minimum(xp.roll(start, shift, axis), xp.roll(start, -shift, axis))
            return xp.minimum(least, shifted + (shift * (grid.spacing[axis] / pixel)) ** 2)

        longest = xp.minimum(farthest * pixel / step, squares.shape[axis] // 2).astype(int)
        if xp is np:
            for shift in range(1, longest + 1):
                squares = try_shift(shift, squares)
        else:
            squares = jax.lax.fori_loop(1, longest + 1, try_shift, squares)
    inner = tuple(slice(margin, margin + size) for size in grid.shape)
    return xp.maximum(xp.sqrt(squares[inner].astype(float)) - 0.5, 0) * pixel


def extent(weights: np.ndarray, grid: Grid) -> float:
    """The effective size of a mask: the shortest side of a full box that has the same spread along each axis."""
    sides = []
    for axis, step in enumerate(grid.spacing):
        profile = weights.sum(tuple(other for other in range(grid.ndim) if other != axis))
        position = np.arange(len(profile)) - np.average(np.arange(len(profile)), weights=profile)
        sides.append(step * min(math.sqrt(12 * np.average(position**2, weights=profile) + 1), len(profile)))
    return min(sides)


def source_mask(key: Array, grid: Grid, *, fraction: float = 0.02, radius: ArrayLike | None = None) -> np.ndarray:
    """A mask of round holes at random places: 0 in the holes and 1 elsewhere.

    Args:
        key: A JAX random key.
        grid: The grid.
        fraction: Holes are added until they cover this fraction of the pixels.
        radius: One radius, or the smallest and the largest, in the units of the spacing. The default is 1.6
            to 6.4 pixels.

    Returns:
        A NumPy array of the grid's shape.

    Raises:
        ValueError: If `fraction` is not in [0, 1), or the holes would be smaller than a pixel.
    """
    if not 0 <= fraction < 1:
        raise ValueError(f"fraction is the part of the map in holes and must lie in [0, 1), not {fraction}.")
    pixel = max(grid.spacing)
    radii = np.atleast_1d(concrete([1.6 * pixel, 6.4 * pixel] if radius is None else in_radians(radius), "radius"))
    if radii.shape not in ((1,), (2,)) or not 0 < radii[0] <= radii[-1] < np.inf or radii[-1] < pixel / 2:
        raise ValueError(
            f"radius must be a number or an increasing pair, reaching half a pixel ({pixel / 2:.3g}), not {radius!s}."
        )
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    mask = np.ones(grid.shape)
    removed = 0
    while removed < fraction * grid.size:
        size = random.uniform(radii[0], radii[-1])
        centre = random.uniform(0, grid.shape) - 0.5
        box = tuple(
            slice(max(math.floor(middle - size / step), 0), min(math.ceil(middle + size / step) + 1, length))
            for middle, step, length in zip(centre, grid.spacing, grid.shape, strict=True)
        )
        offsets = np.ix_(*(np.arange(part.start, part.stop) for part in box))
        hole = sum(((offsets[axis] - centre[axis]) * grid.spacing[axis]) ** 2 for axis in range(grid.ndim)) <= size**2
        removed += int(mask[box][hole].sum())
        mask[box][hole] = 0
    return mask
