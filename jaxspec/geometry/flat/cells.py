"""Blocks of pixels on a flat grid, and the cosines over them."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from jaxspec.geometry.base import BandSums, Cells, crossed

_CELLS = {1: 512, 2: 48, 3: 16}  # along each axis, by the number of axes; they resolve some tens of cosines
_LEAST_COVERAGE = 0.1  # a mask that covers less of the map gets no more cosines to make up for that
_FAINTEST_PATTERN = 0.01  # a pattern with less than this fraction of the strongest one's weight lies under the mask


def _cell_starts(size: int, ndim: int) -> np.ndarray:
    return np.linspace(0, size, min(size, _CELLS[ndim]), endpoint=False).astype(int)


class Blocks(Cells):
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def sums(self, pixels: np.ndarray) -> np.ndarray:
        for axis in reversed(range(pixels.ndim)):  # the contiguous axis is the quickest to reduce
            pixels = np.add.reduceat(pixels, _cell_starts(pixels.shape[axis], pixels.ndim), axis)
        return pixels.ravel().astype(float)

    def products(self, modes: np.ndarray, gains: np.ndarray, pairs: Sequence[tuple[int, int]]) -> BandSums:
        axes = tuple(range(1, modes.ndim))
        scaled = (modes * gains).astype(np.complex64)
        whole = scipy.fft.irfftn(scaled, self.shape, axes)

        def of_band(is_inside: np.ndarray) -> np.ndarray:
            # Unlike `irfftn`, this skips the columns beyond the band.
            end = np.flatnonzero(is_inside.reshape(-1, is_inside.shape[-1]).any(0))[-1] + 1
            partial = scipy.fft.ifftn(scaled[..., :end] * is_inside[..., :end], axes=axes[:-1])
            part = scipy.fft.irfft(partial, self.shape[-1])
            return np.array([self.sums(crossed(whole, part, *pair)) for pair in pairs])

        return of_band

    def patterns(self, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        shape = self.shape
        coverage = max(1 / (weights.size * np.sum(weights**2)), _LEAST_COVERAGE)
        per_pixel = (count / coverage / math.prod(shape)) ** (1 / len(shape))
        factors = []
        squares = np.zeros(1)
        for size in shape:
            starts = _cell_starts(size, len(shape))
            centres = (starts + np.append(starts[1:], size)) / (2 * size)
            own = min(max(round(per_pixel * size), 1), len(starts))
            factors.append(np.cos(np.pi * np.outer(np.arange(own), centres)))
            squares = np.add.outer(squares, (np.arange(own) / size) ** 2).ravel()
        cosines = functools.reduce(np.kron, factors)[1:]
        cosines /= np.sqrt(np.mean(cosines**2, 1, keepdims=True))
        cosines -= (cosines @ weights)[:, None]
        strengths, mixing = np.linalg.eigh(cosines * weights @ cosines.T)
        kept = np.flatnonzero(strengths > _FAINTEST_PATTERN * strengths.max(initial=0))[1 - count :]
        mixing = mixing[:, kept] / np.sqrt(strengths[kept])
        overlaps = (cosines * weights @ cosines.T) @ mixing
        squares, rotation = np.linalg.eigh(overlaps.T * squares[1:] @ overlaps / np.sum(overlaps**2, 0).mean())
        return (mixing @ rotation).T @ cosines, squares / squares.max(initial=1e-300)
