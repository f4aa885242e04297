"""The quadratic form of the optimal method: q_b = x' Q_b x, for the weighted map x = W d.

Q_b is diagonal in the Fourier modes of the map, padded with zeros, so one transform serves every slot.
"""

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.core.method import Product, pair_products
from jaxspec.estimators.optimal.whitening import Whitening
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.stokes import Stokes, combine
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array


class Block(Pytree):
    """W = G'G - sum_j v_j v_j' for the components of one kind. The v_j take the templates out."""

    whitening: Whitening
    lost: Array  # v[template, component, *shape]
    duals: Array  # [template, component, *shape]: the templates, combined so that duals_i . v_j = delta_ij

    def projected(self, maps: Array) -> Array:
        """The maps less their best-fitting templates."""
        return maps - _expand(self.duals, self.lost, maps)

    def __call__(self, maps: Array) -> Array:
        """W d. Fitting the templates first keeps a large offset from rounding the result."""
        return self.whitening.transposed(*self.whitening.whiten(self.projected(maps)))

    def probe(self, white: Array) -> Array:
        """A map whose covariance is W, from white noise."""
        maps = self.whitening.transposed(*self.whitening.split(white))
        return maps - _expand(self.lost, self.duals, maps)


def _expand(basis: Array, duals: Array, maps: Array) -> Array:
    """sum_j basis_j (duals_j . maps)."""
    amplitudes = jnp.matmul(duals.reshape(len(duals), maps.size), maps.ravel(), precision="highest")
    return jnp.tensordot(amplitudes, basis, 1, precision="highest")


class Weight(Pytree):
    """W for one field. T is weighted apart from Q and U, which loses little when every spectrum is free."""

    blocks: tuple[Block, ...]
    valid: Array
    anchor: Array | None  # the flat index of a valid pixel, if the mean is removed

    def _parts(self, maps: Array) -> list[jax.Array]:
        return jnp.split(maps, np.cumsum([block.lost.shape[1] for block in self.blocks])[:-1])

    def __call__(self, maps: Array) -> Array:
        return jnp.concatenate([block(part) for block, part in zip(self.blocks, self._parts(maps), strict=True)])

    def probe(self, white: Array) -> Array:
        return jnp.concatenate([block.probe(part) for block, part in zip(self.blocks, self._parts(white), strict=True)])


class Bands(Pytree):
    """The matrices Q_b: the weight of each mode of the padded map, and its slot."""

    weights: Array  # [spectrum, *modes]
    index: Array
    spacing: Array
    slots: int = field(static=True)
    shape: tuple[int, ...] = field(static=True)  # of the padded map
    stokes: Stokes = field(static=True)

    def modes(self, maps: Array) -> Array:
        return jnp.fft.rfftn(maps, self.shape, tuple(range(1, maps.ndim)))

    def spectra(self, products: list[Array] | Array) -> Array:
        """[spectrum, *modes] from the products of each pair of maps."""
        return combine(self.stokes.analysis, products, self.stokes.harmonics(self.shape, self.spacing))

    def total(self, spectra: Array) -> Array:
        return sum_by_index(spectra * self.weights, self.index, self.slots)

    def sums(self, left: Array, right: Array | None = None, product: Product = real_product) -> Array:
        """[spectrum, slot] from the modes of weighted maps."""
        return self.total(self.spectra(pair_products(self.stokes, product, left, right)))
