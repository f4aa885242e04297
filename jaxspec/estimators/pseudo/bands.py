"""The mean periodogram of one slot's power, on the host. The symbols are those of `expectation.py`.

Planning a large map is mostly this. Each term can be found in float32, and skips the modes that the slot does not reach.
"""

import functools
import itertools

import numpy as np
import scipy.fft

from jaxspec.estimators.pseudo.expectation import MeanPeriodogram
from jaxspec.fields.lags import aliases, cosines, from_half_lags, to_lags
from jaxspec.fields.lattice import unfold
from jaxspec.runtime.numerics import sum_of_products
from jaxspec.runtime.types import Array

_MOST_MODES = 400  # along each axis; up to this many, matrix products find the lags sooner than FFTs do
_PARITIES = list(itertools.product((0, 1), repeat=2))  # of a fine mode's number, along the two axes


def _rows_with_power(plane: Array) -> int:
    """One more than the last row that is not empty."""
    return int(np.flatnonzero(plane.any(-1)).max(initial=0)) + 1


class BandPower:
    """F(A xi), which is the periodogram with the templates left in, in one precision.

    On a grid of exactly twice the map's sides, a fine mode has the same cosine at the lags x and n - x if its number is
    even, and the opposite one if it is odd. An isotropic xi is therefore needed only for x up to n / 2, once for each
    pair of parities, and the aliases of A can be added beforehand with those signs.
    """

    def __init__(self, mean: MeanPeriodogram, dtype: type[np.floating]) -> None:
        self.lattice = mean.lattice
        self.dtype = dtype
        self.autocorrelation = [part.astype(dtype, copy=False) for part in mean.first_taper.autocorrelation]
        shape = self.lattice.shape
        self.by_parity = None
        if len(shape) == 2 and self.lattice.fine_shape == (2 * shape[0], 2 * shape[1]):
            self.by_parity = self._signed_sums()

    def _signed_sums(self) -> np.ndarray:
        """[side, parities, *lags]: what multiplies each part of xi, at the lags x and n - x of the last axis."""
        width = self.lattice.shape[1]
        lags = np.arange(width // 2 + 1)
        signs = np.array([[(-1) ** np.dot(parity, alias) for alias in _PARITIES] for parity in _PARITIES], self.dtype)
        sums = np.empty((2, len(signs), len(self.autocorrelation[0]), len(lags)), self.dtype)
        near = np.stack([part[:, : len(lags)] for part in self.autocorrelation])
        far = np.stack([part.take(-lags, 1) for part in self.autocorrelation])
        np.matmul(signs, near.reshape(len(signs), -1), out=sums[0].reshape(len(signs), -1))
        np.matmul(signs * signs[:, 1:2], far.reshape(len(signs), -1), out=sums[1].reshape(len(signs), -1))
        return sums

    def _lags_by_parity(self, by_parity: np.ndarray, band: Array) -> np.ndarray:
        height, width = self.lattice.shape
        xi = np.empty(by_parity.shape[1:], self.dtype)
        for part, (row_parity, column_parity) in zip(xi, _PARITIES, strict=True):
            modes = band[row_parity::2, column_parity::2].astype(self.dtype)
            down = _cosines(height, row_parity, self.dtype)[: modes.shape[0]]
            across = _cosines(width, column_parity, self.dtype)[: modes.shape[1]]
            np.matmul(down.T @ modes, across, out=part)
        near, far = np.einsum("spyx,pyx->syx", by_parity, xi)
        return np.concatenate([near, far[:, (width - 1) // 2 : 0 : -1]], 1)

    def __call__(self, planes: Array) -> Array:
        """[pair, *native modes], for `planes` as `MeanPeriodogram.correlations` takes them."""
        lattice = self.lattice
        is_isotropic = planes.shape[:2] == (1, lattice.shape[0] + 1)
        if self.by_parity is not None and is_isotropic and planes.shape[-1] <= _MOST_MODES:
            band = planes[0, : _rows_with_power(planes[0])]
            if len(band) <= _MOST_MODES:
                return from_half_lags(self._lags_by_parity(self.by_parity, band), lattice.shape)[None]
        xi = aliases(to_lags(planes.astype(self.dtype, copy=False), lattice.fine_shape), lattice)
        return from_half_lags(sum_of_products(self.autocorrelation, xi), lattice.shape)


@functools.lru_cache(8)
def _cosines(side: int, parity: int, dtype: type[np.floating]) -> np.ndarray:
    """[mode, lag]: the inverse transform of the lowest fine modes of one parity, up to half of the map's side."""
    modes = np.arange(parity, min(_MOST_MODES, side + 1), 2)
    return cosines(2 * side, modes, side // 2 + 1).astype(dtype)


class MeanLoss:
    """What removing the mean takes from a scalar field's periodogram under one window, in float32."""

    def __init__(self, mean: MeanPeriodogram) -> None:
        self.lattice = mean.lattice
        self.window = mean.first.window.astype(np.float32)
        self.window_sum = float(mean.first.window.sum())
        self.dual_modes = mean.dual_modes[0][0].astype(np.complex64)
        self.constant = 2 * mean.first_taper.projection.templates[0][0].astype(np.complex64).conj()

    def __call__(self, planes: Array) -> Array:
        planes = unfold(planes.astype(np.float32), self.lattice.fine_shape)
        windowed = self.window * self.lattice.from_fine(planes * self.dual_modes[..., : planes.shape[-1]], scratch=True)
        windowed -= windowed.sum() / (2 * self.window_sum) * self.window
        modes = scipy.fft.rfftn(windowed, self.lattice.shape)
        modes *= self.constant
        return modes.real
