"""Gaussian random fields on a flat grid, cut from a wider periodic field."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxspec.fields.labels import Labels
from jaxspec.geometry.base import LARGE_MAP, RandomField
from jaxspec.geometry.flat.grid import half_shape
from jaxspec.geometry.flat.harmonics import all_map_products
from jaxspec.geometry.flat.lattice import Lattice, multiplicity
from jaxspec.geometry.modes import Sampled, unfold
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.linalg import lower_factor
from jaxspec.runtime.numerics import ratio, real_product, root, sum_of_products
from jaxspec.runtime.randomness import Source, signs
from jaxspec.runtime.types import Array


def _white_modes(source: Source, count: int, lattice: Lattice, dtype: np.dtype) -> Array:
    """The fine modes of `count` white maps, with random phases and fixed amplitudes."""
    shape = lattice.fine_shape
    if isinstance(source, np.random.Generator):
        modes = signs(source, (count, *half_shape(shape), 2), dtype).view(np.result_type(dtype, 1j))[..., 0]
        # Columns that are their own mirror image lose half their power when the map is made real.
        modes *= np.sqrt(lattice.fine_size / multiplicity(shape))
        return modes
    modes = jnp.fft.rfftn(jax.random.uniform(source, (count, *shape), dtype) - 0.5, axes=lattice.axes)
    return modes * ratio(lattice.fine_size**0.5, root(real_product(modes, modes)))


class GaussianField(RandomField):
    lattice: Lattice
    power: list[list[Array]]  # of each two components, in pixel units, laid out as `to_columns`

    @classmethod
    def of(cls, lattice: Lattice, labels: Labels, spectra: Sequence[Sampled]) -> "GaussianField":
        planes = all_map_products(labels, lattice, spectra)
        for position, letter in zip(labels.autos, labels.letters, strict=True):
            if letter != "T":  # rounding can leave slightly negative power in directions that should have none
                planes[position] = planes[position].clip(0)
        xp = namespace(*planes, lattice.spacing)
        planes = [xp.moveaxis(unfold(plane / lattice.pixel_volume, lattice.fine_shape), -1, 0) for plane in planes]
        return cls(lattice, [[planes[position] for position in row] for row in labels.positions])

    def draw(self, key: Array) -> Array:
        white = jax.random.normal(key, (len(self.power), *self.lattice.fine_shape), self.power[0][0].dtype)
        return self._mix(lower_factor(self.power), jnp.moveaxis(jnp.fft.rfftn(white, axes=self.lattice.axes), -1, 1))

    def draw_phases(self, source: Source) -> Array:
        white = _white_modes(source, len(self.power), self.lattice, self.power[0][0].dtype)
        return self._mix(lower_factor(self.power), namespace(white).moveaxis(white, -1, 1))

    def covariance_times(self, pixels: Array, components: Sequence[int]) -> Array:
        if isinstance(pixels, np.ndarray) and 0 < (is_used := pixels.any(self.lattice.axes)).sum() < len(pixels):
            return self.covariance_times(pixels[is_used], np.array(components)[is_used].tolist())
        return self._mix([[row[j] for j in components] for row in self.power], self.lattice.to_columns(pixels))

    def for_short_waves(self) -> Self:
        """It repeats an eighth beyond the map, and has the same correlations up to half that period."""
        lattice = self.lattice
        if lattice.periodic or lattice.size < LARGE_MAP:
            return self
        shape = tuple(scipy.fft.next_fast_len(size + size // 8, True) for size in lattice.shape)
        nearest = np.ix_(*(np.r_[: (size + 1) // 2, -(size // 2) : 0] for size in shape))

        @functools.cache
        def shortened(i: int, j: int) -> Array:
            lags = scipy.fft.irfftn(np.moveaxis(np.asarray(self.power[i][j]), 0, -1), lattice.fine_shape)
            return np.moveaxis(scipy.fft.rfftn(lags[nearest]).real.copy(), -1, 0)

        power = [[shortened(min(i, j), max(i, j)) for j in range(len(self.power))] for i in range(len(self.power))]
        return type(self)(dataclasses.replace(lattice, fine_shape=shape), power)

    def _mix(self, matrix: list[list[Array]], modes: Array) -> Array:
        if namespace(modes) is np:
            mixed = (np.moveaxis(np.asarray(sum_of_products(row, modes[: len(row)])), 0, -1) for row in matrix)
            return np.stack([self.lattice.from_fine(plane, scratch=True) for plane in mixed])
        real, imag = (
            jnp.stack([sum(entry * part[j] for j, entry in enumerate(row)) for row in matrix])
            for part in (modes.real, modes.imag)
        )
        return self.lattice.from_columns(jax.lax.complex(real, imag))
