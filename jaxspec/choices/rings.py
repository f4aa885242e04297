"""Narrow rings of modes, in which a periodogram is averaged."""

import math

import numpy as np

from jaxspec.fields.labels import SCALAR_KIND
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.bins import sum_by_index
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array

# The pilot's rings are one fundamental wide at first, and then this fraction of their wavenumber.
_RELATIVE_WIDTH = 0.01
# On a long series they grow faster, so that there are about this many. Fitting the curve costs their number squared.
_MOST_RINGS = 250
# Well-filled rings each hold this many modes, or this fraction of all those inside them.
_RING_MODES = 60
_RING_GROWTH = 0.1
_CONCENTRATION_WIDTH = 0.15  # in log k, over which that is averaged


class Rings:
    """Those that hold any `weights`. `k` is the geometric mean wavenumber of each, and `modes` their number."""

    def __init__(self, grid: AnyGrid, edges: np.ndarray, weights: Array) -> None:
        self.weights = weights
        index = np.maximum(geometry_of(grid, True).rings(edges), 0)
        modes = np.asarray(sum_by_index(weights, index, len(edges)))
        self.index = np.maximum(np.cumsum(modes > 0, dtype=np.int32) - 1, 0)[index]
        self.modes = modes[modes > 0]
        self.k = np.exp(self.mean(np.log(np.maximum(grid.k, grid.lowest))))

    @classmethod
    def for_a_pilot(cls, grid: AnyGrid, weights: Array, step: float) -> "Rings":
        """`step` is that between independent modes."""
        last = grid.k.max()
        growth = max(_RELATIVE_WIDTH, np.log(last / grid.lowest) / _MOST_RINGS / 1.5)
        edges = [0.75 * max(grid.lowest, step * isinstance(grid, SphereGrid))]
        while edges[-1] <= last:
            edges.append(edges[-1] + max(min(step, 0.5 * edges[-1]), growth * edges[-1]))
        return cls(grid, np.array(edges), weights)

    @classmethod
    def well_filled(cls, grid: AnyGrid, weights: Array) -> "Rings":
        dimensions = grid.dimensions
        unit_ball = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}[dimensions]
        density = unit_ball * grid.size * grid.pixel_volume / (2 * math.pi) ** dimensions
        to_the_corner = density * grid.k.max() ** dimensions
        counts = [0.0]
        while counts[-1] < to_the_corner:
            counts.append(counts[-1] + max(_RING_MODES, _RING_GROWTH * counts[-1]))
        return cls(grid, (np.array(counts) / density) ** (1 / dimensions), weights)

    def concentration(
        self, geometry: Geometry, squares: np.ndarray, maps: int, expected: np.ndarray | None = None
    ) -> np.ndarray:
        """[field, ring]: the modes over those that carry the power, which are few where there are stripes.

        The `squares` of the modes are summed over so many independent `maps`. The `expected` periodogram may vary too.
        """
        scales = ratio(self.weights > 0, expected) if expected is not None else 1.0
        levels = self.mean(np.array([geometry.spectra(SCALAR_KIND, [own])[0] for own in squares]) * scales)
        sizes = squares.reshape(len(squares), -1).max(1).reshape(-1, *(1,) * (squares.ndim - 1))
        scaled = np.asarray(ratio(squares, sizes))
        moments = self.mean(geometry.power_products(scaled, scaled) * (scales * sizes) ** 2) / (1 + 1 / maps)
        near = np.exp(-0.5 * (np.log(self.k / self.k[:, None]) / _CONCENTRATION_WIDTH) ** 2) * self.modes
        return np.asarray(ratio(moments, levels**2) @ near.T / near.sum(1))

    def mean(self, planes: Array) -> np.ndarray:
        return np.asarray(sum_by_index(planes * self.weights, self.index, len(self.modes))) / self.modes
