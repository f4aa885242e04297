"""How the power in each bin varies from place to place, at the cost of one inverse FFT a bin.

Let y be a weighted map, made white, and Q_b the filter that keeps the modes of bin b. The *local power*
y(x) (Q_b y)(x) sums to the bin's power. Its broad variations over the map, about the squared window, are as large as
the variation of that sum from one map to the next. So each of its lowest cosine modes is one more draw of the error of
the bandpower.
"""

import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxspec.choices.rings import Rings
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import ratio, real_product

# Independent maps, each as its weight and the modes [field, *modes] of T, E and B. The local power is the weighted
# sum of theirs. The first is the sky; any others are the differences of splits, which take its noise out.
Terms: TypeAlias = Sequence[tuple[float, np.ndarray]]

_COSINES = 36  # fewer give a noisy covariance, and more miss the variations that are broader than themselves
_CELLS = {1: 512, 2: 48, 3: 16}  # along each axis, by the number of axes; they resolve those cosines
_LEAST_COVERAGE = 0.1  # a mask that covers less of the map gets no more cosines to make up for that
_FAINTEST_PATTERN = 0.01  # a pattern with less than this fraction of the strongest one's weight lies under the mask
# A ring with less than this fraction of the power of the bins around it is not raised in full, as it may be leakage.
_QUIETEST = 0.05


def _cell_starts(size: int, ndim: int) -> np.ndarray:
    return np.linspace(0, size, min(size, _CELLS[ndim]), endpoint=False).astype(int)


def _cell_sums(pixels: np.ndarray) -> np.ndarray:
    for axis in reversed(range(pixels.ndim)):  # the contiguous axis is the quickest to reduce
        pixels = np.add.reduceat(pixels, _cell_starts(pixels.shape[axis], pixels.ndim), axis)
    return pixels.ravel().astype(float)


def _patterns(shape: tuple[int, ...], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[pattern, cell]: sums of the lowest cosines, orthonormal under the cells' `weights`, and without a constant.

    The second array holds their squared wavenumbers, in rising order and in units of the largest.
    """
    coverage = max(1 / (weights.size * np.sum(weights**2)), _LEAST_COVERAGE)
    per_pixel = (_COSINES / coverage / math.prod(shape)) ** (1 / len(shape))
    factors = []
    squares = np.zeros(1)
    for size in shape:
        starts = _cell_starts(size, len(shape))
        centres = (starts + np.append(starts[1:], size)) / (2 * size)
        count = min(max(round(per_pixel * size), 1), len(starts))
        factors.append(np.cos(np.pi * np.outer(np.arange(count), centres)))
        squares = np.add.outer(squares, (np.arange(count) / size) ** 2).ravel()
    cosines = functools.reduce(np.kron, factors)[1:]
    cosines /= np.sqrt(np.mean(cosines**2, 1, keepdims=True))
    cosines -= (cosines @ weights)[:, None]
    strengths, mixing = np.linalg.eigh(cosines * weights @ cosines.T)
    kept = np.flatnonzero(strengths > _FAINTEST_PATTERN * strengths.max(initial=0))[1 - _COSINES :]
    mixing = mixing[:, kept] / np.sqrt(strengths[kept])
    overlaps = (cosines * weights @ cosines.T) @ mixing
    squares, rotation = np.linalg.eigh(overlaps.T * squares[1:] @ overlaps / np.sum(overlaps**2, 0).mean())
    return (mixing @ rotation).T @ cosines, squares / squares.max(initial=1e-300)


class LocalPower:
    """For fields under these `windows`, and for the spectra of these `pairs` of fields."""

    def __init__(
        self, grid: Grid, binning: Binning, windows: Sequence[np.ndarray], pairs: Sequence[tuple[int, int]]
    ) -> None:
        self.grid = grid
        self.binning = binning
        self.pairs = pairs
        self.rings = Rings.well_filled(grid, binning.weights)
        overlaps = (windows[a] * windows[b] for a, b in pairs)
        sums = np.array([(_cell_sums(overlap), _cell_sums(overlap**2)) for overlap in overlaps])
        # [pair, cell]: each cell's part in the mean of a Gaussian field's power, and in its variance.
        self.means, variances = (sums / sums.sum(-1, keepdims=True)).swapaxes(0, 1)
        self.patterns, self.squared_wavenumbers = _patterns(grid.shape, variances.mean(0))

        # The patterns are orthonormal for the mean of the pairs. Each pair has its own norm, and fewer free patterns.
        centred = self.patterns - (self.means @ self.patterns.T)[..., None]
        grams = centred * variances[:, None] @ centred.mT
        traces = np.trace(grams, 0, 1, 2)
        self.norms = np.sqrt(ratio(len(self.patterns), traces))
        self.counts = ratio(traces**2, np.sum(grams**2, (1, 2)))

    def flattened(self, terms: Terms) -> list[np.ndarray]:
        """The modes of each term, divided by the amplitude that the first has in each ring. Float32 is enough."""
        sky = terms[0][1]
        weights = self.binning.weights
        power = real_product(sky, sky)
        by_ring = self.rings.mean(power)[:, self.rings.index]
        by_slot = ratio(self.binning.total(power * weights), self.binning.total(weights))
        floor = _QUIETEST * scipy.ndimage.maximum_filter1d(by_slot, 2 * self.binning.sectors + 1)
        gains = np.sqrt(ratio(self.binning.measured, np.maximum(by_ring, floor[:, self.binning.index])))
        return [(modes * gains).astype(np.complex64) for _, modes in terms]

    def amplitudes(self, terms: Terms) -> np.ndarray:
        """[pattern, spectrum, bin]: draws of the errors, relative to the total power of the two fields."""
        shape = self.grid.shape
        axes = tuple(range(-len(shape), 0))
        binning = self.binning
        flat = self.flattened(terms)
        maps = [scipy.fft.irfftn(modes, shape, axes) for modes in flat]
        ends = binning.last_columns(binning.index)
        first, second = np.transpose(self.pairs)

        def of_slot(slot: int) -> np.ndarray:
            is_inside = binning.index[..., : ends[slot]] == slot
            bands = [modes[..., : ends[slot]] * is_inside for modes in flat]
            cells = np.zeros(self.means.shape)
            for (weight, _), whole, modes in zip(terms, maps, bands, strict=True):
                # Unlike `irfftn`, this skips the columns that are left off.
                part = scipy.fft.irfft(scipy.fft.ifftn(modes, axes=axes[:-1]), shape[-1])
                products = (
                    whole[a] * part[a] if a == b else (whole[a] * part[b] + whole[b] * part[a]) / 2
                    for a, b in self.pairs
                )
                cells += weight * np.array([_cell_sums(product) for product in products])
            power = real_product(bands[0], bands[0]) * multiplicity(shape)[: ends[slot]].astype(np.float32)
            totals = power.sum(axes, dtype=float) / self.grid.size
            cells -= cells.sum(1, keepdims=True) * self.means
            return self.patterns @ cells.T * ratio(self.norms, np.sqrt(totals[first] * totals[second]))

        return np.stack(in_threads(of_slot, range(binning.slots)[binning.reported], self.grid.size), -1)
