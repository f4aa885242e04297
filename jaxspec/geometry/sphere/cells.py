"""Cells of latitude and longitude, and the lowest modes of the Laplacian on those that a mask leaves."""

import math

import numpy as np
import scipy.linalg

from jaxspec.geometry.base import Cells
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.masks import area_of

_CELLS = 300  # in the unmasked area; they resolve some tens of modes
_FAINTEST_CELL = 1e-4  # of the heaviest one's weight; lighter ones are left out of the patterns


class Tiles(Cells):
    """Each is made of runs of pixels, one in each of its rings."""

    def __init__(self, grid: SphereGrid, window: np.ndarray) -> None:
        self.grid = grid
        self.side = max(math.sqrt(area_of(window, grid) / _CELLS), 2 * grid.spacing[0])
        starts, lengths, turn = grid.rows
        theta = grid.rings.theta
        band = ((theta - theta.min()) / self.side).astype(int)
        widths = np.bincount(band, turn * np.sin(theta)) / np.bincount(band).clip(1)
        sectors = np.ceil(widths / self.side).astype(int).clip(1)
        runs = np.minimum(sectors[band], lengths)
        ring = np.repeat(np.arange(len(runs)), runs)
        place = np.arange(len(ring)) - np.repeat(np.cumsum(runs) - runs, runs)
        self.starts = starts[ring] + place * lengths[ring] // runs[ring]
        self.cells = (np.cumsum(sectors) - sectors)[band][ring] + place * sectors[band][ring] // runs[ring]
        middles = grid.in_rings.vectors(self.starts + lengths[ring] // runs[ring] // 2)
        counts = np.bincount(self.cells).clip(1)
        self.centres = np.array([np.bincount(self.cells, own) for own in middles.T]).T / counts[:, None]

    def sums(self, pixels: np.ndarray) -> np.ndarray:
        grid = self.grid
        values = grid.to_rings(pixels[None]) if grid.areas is None else pixels * grid.areas
        return np.bincount(self.cells, np.add.reduceat(values.ravel(), self.starts))

    def patterns(self, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        used = np.flatnonzero(weights > _FAINTEST_CELL * weights.max())
        centres = self.centres[used] / self.side
        own = weights[used]
        # The links fall off as a power, so that they join the separate parts of a mask.
        links = np.sqrt(np.outer(own, own)) / (1 + np.sum((centres - centres[:, None]) ** 2, -1)) ** 3
        wanted = [0, min(count, len(used)) - 1]
        squares, modes = scipy.linalg.eigh(np.diag(links.sum(1)) - links, np.diag(own), subset_by_index=wanted)
        patterns = np.zeros((len(squares) - 1, len(weights)))
        patterns[:, used] = modes.T[1:]
        return patterns, squares[1:] / squares.max(initial=1e-300)
