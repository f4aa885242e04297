"""The quadratic form of the optimal method: q_b = x' Q_b x, for the weighted map x = W d.

Q_b is diagonal in the Fourier modes of the map, padded with zeros, so one transform serves every slot.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.fft
from equinox import field

from jaxspec.estimators.core.method import Channel
from jaxspec.estimators.optimal.whitening import Whitening
from jaxspec.fields.labels import Kind, Part
from jaxspec.fields.masks import blank
from jaxspec.geometry.bins import sum_by_index
from jaxspec.geometry.flat.harmonics import analysis, turned
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import fft_for
from jaxspec.runtime.numerics import lookup, real_product, tensordot
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


class Inverse(Internal):
    """W = G'G - sum_j v_j v_j' for one part. The v_j take the templates out."""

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
    return tensordot(tensordot(duals.reshape(len(duals), maps.size), maps.ravel(), 1), basis, 1)


class Optimal(Channel):
    """W for one field. T is weighted apart from Q and U, which loses little when every spectrum is free."""

    parts: tuple[Inverse, ...]
    valid: Array
    anchor: Array | None  # the flat index of a valid pixel, if the mean is removed

    @property
    def window(self) -> Array:
        return self.valid.astype(self.parts[0].lost.dtype)

    @property
    def is_single_window(self) -> bool:
        return False

    def prefilter(self, maps: Array) -> Array:
        return blank(maps, self.valid, self.anchor)

    def weighted(self, maps: Array) -> Array:
        xp = namespace(maps, self.valid)
        split = xp.split(maps, np.cumsum([part.lost.shape[1] for part in self.parts])[:-1])
        return xp.concatenate([part(own) for part, own in zip(self.parts, split, strict=True)])

    def weighted_transposed(self, maps: Array) -> Array:
        return self.weighted(maps)

    def of_part(self, part: Part) -> Self:
        return dataclasses.replace(self, parts=(self.parts[part.offset],))


class Bands(Internal):
    """The matrices Q_b: the weight of each mode of the padded map, and its slot."""

    weights: Array  # [spectrum, *modes]
    index: Array
    spacing: Array
    slots: int = field(static=True)
    shape: tuple[int, ...] = field(static=True)  # of the padded map
    kind: Kind = field(static=True)

    def modes(self, maps: Array) -> Array:
        if namespace(maps) is np:  # the rows of padding need no transform
            return scipy.fft.fftn(
                scipy.fft.rfft(maps, self.shape[-1]), self.shape[:-1], range(1, maps.ndim - 1), None, True
            )
        return jnp.fft.rfftn(maps, self.shape, tuple(range(1, maps.ndim)))

    def modes_transposed(self, modes: Array, shape: tuple[int, ...]) -> Array:
        """For maps of this shape."""
        padded = fft_for(modes).irfftn(modes * (math.prod(self.shape) / multiplicity(self.shape)), self.shape)
        return padded[(..., *map(slice, shape))]

    def spectra(self, products: Sequence[Array] | Array, kind: Kind | None = None) -> Array:
        """[spectrum, *modes] from the products of each pair of components, by default for the bands' own kind."""
        return turned(analysis(kind or self.kind), products, self.shape, self.spacing)

    def total(self, spectra: Array) -> Array:
        return sum_by_index(spectra * self.weights, self.index, self.slots)

    def total_transposed(self, of_slots: Array) -> Array:
        """That of `total` after `spectra`."""
        weights = lookup(of_slots, self.index) * self.weights
        return turned(analysis(self.kind).swapaxes(0, 1), weights, self.shape, self.spacing)

    def sums(self, left: Array, right: Array) -> Array:
        """[spectrum, slot] from the modes of weighted maps."""
        return self.total(self.spectra(pair_products(self.kind, left, right)))

    def controls(self, own: Array) -> Array:
        """What stands for each spectrum among those of the first side with itself: it, or its first label's power."""
        if self.kind.is_symmetric:
            return own
        return own[np.array([self.kind.own.leading[a] for a, _ in self.kind.pairs])]


def pair_products(kind: Kind, left: Array, right: Array) -> list[Array]:
    """The product of the modes of each pair of components, symmetrised if the kind is."""
    if left is right or not kind.is_symmetric:
        return [real_product(left[i], right[j]) for i, j in kind.pairs]
    return [(real_product(left[i], right[j]) + real_product(left[j], right[i])) / 2 for i, j in kind.pairs]
