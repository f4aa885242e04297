"""The filter that takes Fourier modes out of a map in rows of latitude, as if its pixels were a flat grid's."""

import numpy as np

from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.sphere.grids import Cylindrical
from jaxspec.runtime.execution.portable import fft_for
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

LEAST_KEPT = 0.05  # a multipole that keeps less of its modes is not measured
_PASSES = 4  # a mask moves some of a stripe to other modes, and each pass takes out most of what the last one left
_ROWS = 16  # at which the modes are counted, in the next number of directions
_DIRECTIONS = 256


def as_plane(grid: Cylindrical) -> Grid:
    """The grid of its mean steps, on which a cut's wavenumbers are meant."""
    return Grid(grid.shape, (np.abs(np.diff(grid.theta)).mean(), abs(grid.step) * np.sin(grid.theta).mean()))


@remembered
def kept_fraction(cut: np.ndarray, mask: np.ndarray, grid: Cylindrical) -> np.ndarray:
    """[multipole]: roughly that of its modes, from the directions in which a plane wave passes the filter."""
    weights = np.cumsum((mask**2 * grid.areas).sum(1))
    rows = np.searchsorted(weights, (np.arange(_ROWS) + 0.5) / _ROWS * weights[-1])
    steps = np.abs(np.gradient(grid.theta))[rows], abs(grid.step) * np.sin(grid.theta[rows])
    angles = np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    kept = np.zeros(grid.lmax + 1)
    for height, width in zip(*steps, strict=True):
        y = np.rint(np.outer(grid.k, np.cos(angles)) * (height * grid.shape[0] / (2 * np.pi))).astype(int)
        x = np.rint(np.outer(grid.k, np.sin(angles)) * (width * grid.shape[1] / (2 * np.pi))).astype(int)
        kept += np.mean(~cut[y % len(cut), np.minimum(x, cut.shape[1] - 1)], 1)
    return kept / _ROWS


class FourierCut(Internal):
    passes: Array  # in the layout of `rfft2`
    kept: (
        Array  # the `kept_fraction`, down to its least. Dividing by it leaves the power of the modes nearly as it was.
    )

    @classmethod
    def of(cls, cut: np.ndarray, mask: np.ndarray, grid: Cylindrical) -> "FourierCut":
        return cls(~cut, np.maximum(kept_fraction(cut, mask, grid), LEAST_KEPT))

    def __call__(self, maps: Array, seen: Array) -> Array:
        """For the pixels that are `seen`. It is its own transpose."""
        fft = fft_for(maps, self.passes)
        for _ in range(_PASSES):
            maps = fft.irfft2(fft.rfft2(maps * seen) * self.passes, maps.shape[-2:])
        return maps * seen
