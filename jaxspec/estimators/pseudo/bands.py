"""Quicker ways to the two terms of the mean periodogram, on the host. The symbols are those of `expectation.py`.

Planning a large map is mostly this. Each term can be found in float32, and skips the modes that hold no power.
"""

import functools
import itertools

import numpy as np
import scipy.fft

from jaxspec.fields.lags import aliases, cosines, from_half_lags, to_lags
from jaxspec.fields.lattice import Lattice, unfold
from jaxspec.runtime.numerics import sum_of_products
from jaxspec.runtime.types import Array

_MOST_MODES = 400  # along each axis; up to this many, matrix products find the lags sooner than FFTs do
_PARITIES = list(itertools.product((0, 1), repeat=2))  # of a fine mode's number, along the two axes


@functools.lru_cache(8)
def _cosines(side: int, parity: int, dtype: np.dtype) -> np.ndarray:
    """[mode, lag]: the inverse transform of the lowest fine modes of one parity, up to half of the map's side."""
    modes = np.arange(parity, min(_MOST_MODES, side + 1), 2)
    return cosines(2 * side, modes, side // 2 + 1).astype(dtype)


class BandPower:
    """F(A xi), which is the periodogram with the templates left in, in one precision.

    On a grid of exactly twice the map's sides, a fine mode has the same cosine at the lags x and n - x if its number is
    even, and the opposite one if it is odd. An isotropic xi is therefore needed only for x up to n / 2, once for each
    pair of parities, and the aliases of A can be added beforehand with those signs.
    """

    def __init__(self, lattice: Lattice, autocorrelation: list[Array], dtype: type[np.floating]) -> None:
        self.lattice = lattice
        self.dtype = np.dtype(dtype)
        self.autocorrelation = [part.astype(dtype, copy=False) for part in autocorrelation]

    @functools.cached_property
    def _signed_sums(self) -> np.ndarray:
        """[side, parities, *lags]: what multiplies each part of xi, at the lags x and n - x of the last axis."""
        lags = self.lattice.shape[1] // 2 + 1
        sides = np.empty((2, len(_PARITIES), len(self.autocorrelation[0]), lags), self.dtype)
        for near, far, part in zip(*sides, self.autocorrelation, strict=True):
            near[:] = part[:, :lags]
            far[:, 0] = part[:, 0]
            far[:, 1:] = part[:, :-lags:-1]
        signs = np.array([[(-1) ** np.dot(parity, alias) for alias in _PARITIES] for parity in _PARITIES], self.dtype)
        mirrored_signs = signs * signs[:, 1:2]
        return (np.stack([signs, mirrored_signs]) @ sides.reshape(2, len(_PARITIES), -1)).reshape(sides.shape)

    def _lags_by_parity(self, band: Array) -> np.ndarray:
        """A xi on the half lags, for power on a corner of the quadrant."""
        height, width = self.lattice.shape
        xi = np.empty((len(_PARITIES), height // 2 + 1, width // 2 + 1), self.dtype)
        for part, (row_parity, column_parity) in zip(xi, _PARITIES, strict=True):
            modes = band[row_parity::2, column_parity::2].astype(self.dtype)
            down = _cosines(height, row_parity, self.dtype)[: modes.shape[0]]
            across = _cosines(width, column_parity, self.dtype)[: modes.shape[1]]
            np.matmul(down.T @ modes, across, out=part)
        near, far = np.einsum("spyx,pyx->syx", self._signed_sums, xi)
        return np.concatenate([near, far[:, (width - 1) // 2 : 0 : -1]], 1)

    def _small_band(self, planes: Array) -> Array | None:
        """The corner of the quadrant that holds all the power, if `_lags_by_parity` can take it and is the quicker."""
        shape = self.lattice.shape
        if len(shape) != 2 or self.lattice.fine_shape != (2 * shape[0], 2 * shape[1]):
            return None
        if planes.shape[:2] != (1, shape[0] + 1) or planes.shape[-1] > _MOST_MODES:
            return None
        rows = np.flatnonzero(planes[0].any(-1)).max(initial=0) + 1
        return planes[0, :rows] if rows <= _MOST_MODES else None

    def __call__(self, planes: Array) -> Array:
        """[pair, *native modes], for `planes` as `MeanPeriodogram.correlations` takes them."""
        lattice = self.lattice
        if (band := self._small_band(planes)) is not None:
            return from_half_lags(self._lags_by_parity(band), lattice.shape)[None]
        xi = aliases(to_lags(planes.astype(self.dtype, copy=False), lattice.fine_shape), lattice)
        return from_half_lags(sum_of_products(self.autocorrelation, xi), lattice.shape)


class MeanLoss:
    """What removing the mean takes from a scalar field's periodogram under one window, in float32.

    `dual_modes` are the fine modes of D, and `window_modes` are F(w).
    """

    def __init__(self, lattice: Lattice, window: Array, dual_modes: Array, window_modes: Array) -> None:
        self.lattice = lattice
        self.window = window.astype(np.float32)
        self.window_sum = float(window.sum())
        self.dual_modes = dual_modes.astype(np.complex64)
        self.factor = 2 * window_modes.astype(np.complex64).conj()

    def __call__(self, planes: Array) -> Array:
        """[1, *native modes], for one plane whose values float32 can hold."""
        planes = unfold(planes.astype(np.float32), self.lattice.fine_shape)
        windowed = self.window * self.lattice.from_fine(planes * self.dual_modes[..., : planes.shape[-1]], scratch=True)
        windowed -= windowed.sum() / (2 * self.window_sum) * self.window
        modes = scipy.fft.rfftn(windowed, self.lattice.shape)
        modes *= self.factor
        return modes.real
