"""Bringing HEALPix maps onto the pixels of another, and telling them from series."""

import math
from typing import cast

import numpy as np

from jaxspec.geometry.sphere.grids import Healpix
from jaxspec.runtime.arrays import concrete
from jaxspec.runtime.limits import cores
from jaxspec.runtime.pytree import Value
from jaxspec.runtime.types import ArrayLike

_PIXELS_AT_ONCE = 2**22
_LEAST_NSIDE = 8  # a shorter vector is more often a series
_FRAMES = {
    "G": "Galactic",
    "C": "equatorial",
    "Q": "equatorial",
    "EQ": "equatorial",
    "I": "equatorial",
    "E": "ecliptic",
}


def frame_named(text: str) -> str:
    """From a COORDSYS card; empty if it names none."""
    text = text.strip().upper()
    return _FRAMES.get(text[:2]) or _FRAMES.get(text[:1], "")


def check_same_frame(ours: str, theirs: str, name: str) -> None:
    if ours and theirs and ours != theirs:
        raise ValueError(
            f"{name} is in {theirs} coordinates, but the map is in {ours} ones; rotate it first, for example with "
            "healpy.Rotator.rotate_map_pixel."
        )


def nside_of(size: int) -> int | None:
    nside = math.isqrt(size // 12)
    return nside if 12 * nside**2 == size and nside > 1 else None


def usual_nside(shape: tuple[int, ...]) -> int | None:
    """That of an array which has the shape of a HEALPix map, or of a few."""
    nside = nside_of(shape[-1]) if shape else None
    is_usual = nside and nside >= _LEAST_NSIDE and not nside & (nside - 1) and math.prod(shape[:-1]) < _LEAST_NSIDE
    return nside if is_usual else None


def _holders(pixels: Healpix, within: Healpix) -> np.ndarray:
    """For each of the `pixels`, the one `within` which its centre lies."""
    runs = (
        np.arange(start, min(start + _PIXELS_AT_ONCE, pixels.size)) for start in range(0, pixels.size, _PIXELS_AT_ONCE)
    )
    threads = cores()
    return np.concatenate([within.base.ang2pix(pixels.base.pix2ang(run, threads), threads) for run in runs])


def mask_on(grid: object, mask: Value) -> Value | np.ndarray:
    """A bare mask with another nside is taken to have the grid's ordering."""
    shape: tuple[int, ...] = getattr(mask, "shape", ())
    if isinstance(grid, Healpix) and len(shape) == 1 and (nside := nside_of(shape[0])) not in (None, grid.nside):
        source = Healpix(cast(int, nside), grid.nested)
        return converted(concrete(cast(ArrayLike, mask), "the mask"), source, grid, "the mask", is_mask=True)
    return mask


def converted(values: np.ndarray, source: Healpix, target: Healpix, name: str, *, is_mask: bool = False) -> np.ndarray:
    """In the order of the target. A mask may have any nside; a large pixel is masked if any part of it is."""
    if source == target:
        return values
    if source.nside == target.nside:
        return target.from_rings(source.to_rings(values.reshape(-1, source.size))).reshape(values.shape)
    if not is_mask:
        raise ValueError(
            f"{name} has nside {source.nside}, but the map has {target.nside}; bring both to one nside, for example "
            "with healpy.ud_grade."
        )
    weights = np.nan_to_num(values, posinf=np.inf)
    nearest = weights[_holders(target, source)]
    if source.nside < target.nside:
        return nearest
    holders = _holders(source, target)
    counts, sums, gaps = (np.bincount(holders, own, target.size) for own in (None, weights, weights == 0))
    return np.where(counts, sums / counts.clip(1), nearest) * (gaps == 0)
