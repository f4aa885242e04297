"""Narrow rings of Fourier modes, in which a periodogram is averaged before a curve is fitted to it."""

import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.geometry.flat.rings import rings_of_modes
from jaxspec.runtime.types import Array

# Rings are one fundamental wide at first, and then this fraction of their wavenumber.
_RELATIVE_WIDTH = 0.01
# On a long series they grow faster, so that there are about this many. Fitting the curve costs their number squared.
_MOST_RINGS = 250


class Rings:
    """`k` is the geometric mean wavenumber of each ring that has modes, and `modes` their number in the full plane."""

    def __init__(self, settings: Settings) -> None:
        grid = settings.grid
        k = settings.grid.k
        first = k[k > 0].min()
        last = k.max()
        growth = max(_RELATIVE_WIDTH, np.log(last / first) / _MOST_RINGS / 1.5)
        edges = [0.75 * first]
        while edges[-1] <= last:
            edges.append(edges[-1] + max(min(grid.fundamental, 0.5 * edges[-1]), growth * edges[-1]))
        self.weights = (
            (k > 0) * settings.geometry.multiplicity * (1 if settings.cut is None else ~settings.cut)
        ).ravel()
        index = np.maximum(rings_of_modes(grid, np.array(edges)), 0).ravel()
        self.index = index.astype(np.intp)  # or else every `bincount` would convert it
        modes = np.bincount(self.index, self.weights)
        self.filled = modes > 0
        self.modes = modes[modes > 0]
        self.k = np.exp(self.mean(np.log(np.maximum(k, first))))

    def mean(self, plane: Array) -> np.ndarray:
        return np.bincount(self.index, self.weights * np.ravel(plane))[self.filled] / self.modes
