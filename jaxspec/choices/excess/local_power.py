"""How the power in each bin varies from place to place, at the cost of one inverse transform a bin.

Let y be a weighted map, made white, and Q_b the filter that keeps the modes of bin b. The *local power*
y(x) (Q_b y)(x) sums to the bin's power. Its broad variations over the map, about the squared window, are as large as
the variation of that sum from one map to the next. So each of its smoothest patterns is one more draw of the error of
the bandpower.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.ndimage

from jaxspec.choices.rings import Rings
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.pseudo.method import aperture_of
from jaxspec.geometry.base import power_of
from jaxspec.geometry.flat.grid import Grid
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import add_all, ratio

# Independent maps, each as its weight and the modes [field, *modes] of T, E and B. The local power is the weighted
# sum of theirs. The first is the sky; any others are the differences of splits, which take its noise out.
Terms: TypeAlias = Sequence[tuple[float, np.ndarray]]

_PATTERNS = 36  # fewer give a noisy covariance, and more miss the variations that are broader than themselves
# A ring with less than this fraction of the power of the bins around it is not raised in full, as it may be leakage.
_QUIETEST = 0.05


class LocalPower:
    """For all the spectra of a meter."""

    def __init__(self, recipe: Recipe, meter: Meter) -> None:
        settings = recipe.settings[0]
        self.grid = settings.grid
        self.geometry = settings.geometry
        self.binning = binning = on_host(meter.binning)
        self.pairs = pairs = meter.labels.pairs
        windows = [np.asarray(window) for window in meter.windows]
        self.rings = Rings.well_filled(self.grid, binning.weights)
        self.cells = self.geometry.cells(windows[0])

        @functools.cache
        def sums_under(first: int, second: int) -> np.ndarray:
            overlap = windows[first] * windows[second]
            overlap = np.asarray(ratio(overlap, areas)) if np.ndim(areas := self.geometry.areas) else overlap
            return np.array([self.cells.sums(overlap), self.cells.sums(np.square(overlap, out=overlap))])

        alike = [
            next(n for n, other in enumerate(windows) if other is own or np.array_equal(other, own)) for own in windows
        ]
        sums = np.array([sums_under(alike[a], alike[b]) for a, b in pairs])
        # [pair, cell]: each cell's part in the mean of a Gaussian field's power, and in its variance.
        self.means, variances = (sums / sums.sum(-1, keepdims=True)).swapaxes(0, 1)
        self.filter_gains = np.ones((len(windows), binning.slots, 1))  # [label, slot, cell]
        if self.geometry.separates_labels:
            bands = np.asarray(binning.weights * (binning.index == np.arange(binning.slots)[:, None]))
            fields = zip(meter.channels, meter.labels.maps, strict=True)
            gains = [self.cells.gains(aperture_of(on_host(own)), len(maps), bands) for own, maps in fields]
            self.filter_gains = np.abs(np.concatenate(gains))
        self.patterns, self.squared_wavenumbers = self.cells.patterns(variances.mean(0), _PATTERNS)

        if self.geometry.separates_labels:  # long waves leak along the edges, in any field
            edges = self.cells.sums((self.geometry.largest_nearby(windows[0]) - windows[0]) ** 2)
            pattern = self.patterns @ (edges - edges.sum() * self.means[0])
            self.patterns = self.patterns - np.outer(pattern, ratio(pattern @ self.patterns, pattern @ pattern))

        # The patterns are orthonormal for the mean of the pairs. Each pair has its own norm, and fewer free patterns.
        centred = self.patterns - (self.means @ self.patterns.T)[..., None]
        grams = centred * variances[:, None] @ centred.mT
        self.norms = np.sqrt(ratio(len(self.patterns), np.trace(grams, 0, 1, 2)))
        if any(own.depth is not None for own in recipe.settings):  # the noisiest places then hold most of the variance
            areas = self.cells.sums(np.ones(self.grid.shape))
            depths = [
                ratio(self.cells.sums(own.depth[n]), areas) if own.depth is not None else areas**0
                for own in recipe.settings
                for n in range(len(own.components))
            ]
            grams = centred * (variances * [depths[a] * depths[b] for a, b in pairs])[:, None] @ centred.mT
        self.counts = ratio(np.trace(grams, 0, 1, 2) ** 2, np.sum(grams**2, (1, 2)))

    def gains(self, sky: np.ndarray) -> np.ndarray:
        """[label, *native modes]: what divides these modes by their amplitude in each ring."""
        weights = self.binning.weights
        power = np.array([power_of(self.geometry, own, own) for own in sky])
        by_ring = self.rings.mean(power)[:, self.rings.index]
        by_slot = ratio(self.binning.total(power * weights), self.binning.total(weights))
        floor = _QUIETEST * scipy.ndimage.maximum_filter1d(by_slot, 2 * self.binning.sectors + 1)
        return np.sqrt(ratio(self.binning.measured, np.maximum(by_ring, floor[:, self.binning.index])))

    def amplitudes(self, terms: Terms) -> np.ndarray:
        """[pattern, spectrum, bin]: draws of the errors, relative to the total power of the two fields."""
        binning = self.binning
        gains = self.gains(terms[0][1])
        sums = [self.cells.products(modes, gains, self.pairs) for _, modes in terms]
        first, second = np.transpose(self.pairs)

        def of_slot(slot: int) -> np.ndarray:
            by_term = [of_band(np.asarray(binning.index == slot)) for of_band in sums]
            totals = np.abs(by_term[0].sum(1)[first == second])
            cells = add_all(weight * own for (weight, _), own in zip(terms, by_term, strict=True))
            means = self.means * np.sqrt(self.filter_gains[first, slot] * self.filter_gains[second, slot])
            cells = cells - ratio(cells.sum(1, keepdims=True), means.sum(1, keepdims=True)) * means
            return self.patterns @ cells.T * ratio(self.norms, np.sqrt(totals[first] * totals[second]))

        # The sphere's transforms use all the cores by themselves.
        work = self.grid.size * isinstance(self.grid, Grid)
        return np.stack(in_threads(of_slot, range(binning.slots)[binning.reported], work), -1)
