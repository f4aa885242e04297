"""Gaussian random fields on the sphere, with no power above the grid's band limit."""

from collections.abc import Sequence

import jax
import numpy as np
from equinox import field

from jaxspec.fields.labels import Labels
from jaxspec.geometry.base import RandomField
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.transforms import analyse, count_to, spread, synthesise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import as_complex
from jaxspec.runtime.linalg import lower_factor
from jaxspec.runtime.numerics import add_all
from jaxspec.runtime.randomness import Source, signs
from jaxspec.runtime.types import Array


class SphereField(RandomField):
    grid: SphereGrid = field(static=True)
    labels: Labels = field(static=True)
    power: list[list[Array]]  # [label][label][multipole]

    @classmethod
    def of(cls, grid: SphereGrid, labels: Labels, spectra: Sequence[Sampled]) -> "SphereField":
        rows = [entry.fine + 0 * grid.k for entry in spectra]
        return cls(grid, labels, [[rows[position] for position in row] for row in labels.positions])

    @property
    def _white_shape(self) -> tuple[int, ...]:
        return 2, len(self.power), count_to(self.grid.lmax)

    def draw(self, key: Array) -> Array:
        white = jax.random.normal(key, self._white_shape, self.power[0][0].dtype)
        return self._maps(lower_factor(self.power), as_complex(*white))

    def draw_phases(self, source: Source) -> Array:
        white = signs(source, self._white_shape, self.power[0][0].dtype)
        return self._maps(lower_factor(self.power), as_complex(*white))

    def covariance_times(self, pixels: Array, components: Sequence[int]) -> Array:
        modes: list[Array] = []
        used: list[int] = []
        for part in self.labels.parts:
            if part.start in components:
                own = pixels[components.index(part.start) :][: part.size]
                if not isinstance(own, np.ndarray) or own.any():
                    modes += list(analyse(self.grid, own, self.grid.lmax, 2 * (part.size == 2)))
                    used += part.labels
        return self._maps([[row[label] for label in used] for row in self.power], modes)

    def _maps(self, matrix: list[list[Array]], modes: Sequence[Array] | Array) -> Array:
        """Those of the `modes`, mixed by a matrix for each multipole."""

        def mixed(label: int) -> Array:
            return add_all(spread(entry, self.grid.lmax) * modes[j] for j, entry in enumerate(matrix[label]))

        xp = namespace(modes[0], *jax.tree.leaves(matrix))
        parts = (xp.stack(list(map(mixed, part.labels))) for part in self.labels.parts)
        return xp.concatenate([synthesise(self.grid, alm, 2 * (len(alm) == 2)) for alm in parts])
