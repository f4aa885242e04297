"""Binned pseudo-spectra: a quadratic form of the prewhitened maps, once its weights are fixed."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from equinox import field

from jaxspec.estimators.core.method import Product, pair_products
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice
from jaxspec.fields.stokes import Stokes, combine
from jaxspec.filters.aperture import Aperture
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import lookup, real_product
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


class QuadraticForm(Internal):
    """pseudo[b] = sum over modes k of slot b and tapers t of mode_weights[k] taper_weights[t, b] |X_t(k)|^2.

    Both kinds of weight have a leading axis over `stokes.groups`. Spectra are in units of pixel variance.
    """

    lattice: Lattice
    binning: Binning
    first: Aperture
    second: Aperture | None  # that of the other field of a cross-spectrum, if it differs
    mode_weights: Array
    taper_weights: Array
    stokes: Stokes = field(static=True)
    reach: int = field(static=True)  # columns of modes from this one on are measured with the first taper alone

    @property
    def other(self) -> Aperture:
        return self.first if self.second is None else self.second

    def planes(self, first: Array, second: Array | None = None, product: Product = real_product) -> Array:
        """The taper-weighted product of each pair of maps, on the native modes."""
        if self.first.axes is None:
            right = None if second is None else self.other.transform(second)
            return self.planes_of_modes(self.first.transform(first), right, product)
        second = None if second is None else self.other.projected(second)
        return self.products(self.first.projected(first), second, self.taper_weights, self.stokes, product)

    def planes_of_modes(self, left: Array, right: Array | None, product: Product = real_product) -> Array:
        """`planes` under a single window, from the transformed maps."""
        planes = zip(pair_products(self.stokes, product, left, right), self.stokes.group_of, strict=True)
        return namespace(left).stack([plane * self.taper_weights[group, 0, 0] for plane, group in planes])

    def bin(self, planes: Array, group: int | None = None) -> Array:
        """From the products of each pair of maps, on the native modes, to [spectrum, slot]. It may be one `group`'s."""
        stokes = self.stokes
        members = [position for position, own in enumerate(stokes.group_of) if group in (None, own)]
        if not stokes.axis:
            return self.binning.total(planes * self.mode_weights)
        harmonics = stokes.harmonics(self.lattice.shape, self.lattice.spacing)
        spectra = combine(stokes.analysis[members][:, members], planes, harmonics)
        weights = namespace(self.mode_weights).stack([self.mode_weights[stokes.group_of[member]] for member in members])
        return self.binning.total(spectra * weights)

    def products(
        self,
        first: Array,
        second: Array | None,
        weights: Array,
        stokes: Stokes,
        product: Product = real_product,
    ) -> Array:
        """`planes` for any weights and components, with the templates left in."""
        index = self.binning.index
        axes = self.lattice.axes

        def under_first_taper() -> list[Array]:
            right = None if second is None else jnp.fft.rfftn(second * self.other.taper(0), axes=axes)
            return pair_products(stokes, product, jnp.fft.rfftn(first * self.first.taper(0), axes=axes), right)

        if self.first.count == 1:  # the weight is then the same in every slot
            return jnp.stack([p * weights[g, 0, 0] for p, g in zip(under_first_taper(), stokes.group_of, strict=True)])

        near = jnp.moveaxis(index[..., : self.reach], -1, 0)
        tables = jnp.asarray(weights).reshape(len(weights), -1, self.first.counts[-1], self.binning.slots)

        @jax.checkpoint  # transforming again is faster than storing every taper's modes
        def add_group(total: Array, last: Array) -> tuple[Array, None]:
            lefts = self.first.transform_group(first * self.first.window, last, self.reach)
            rights: Sequence[Array | None] = [None] * len(lefts)
            if second is not None:
                rights = self.other.transform_group(second * self.other.window, last, self.reach)
            for taper, (left, right) in enumerate(zip(lefts, rights, strict=True)):
                planes = zip(pair_products(stokes, product, left, right), stokes.group_of, strict=True)
                total += jnp.stack([lookup(tables[group, taper, last], near) * plane for plane, group in planes])
            return total, None

        start = jnp.zeros((len(stokes.pairs), *near.shape), first.dtype)
        planes = jnp.moveaxis(jax.lax.scan(add_group, start, jnp.arange(self.first.counts[-1]))[0], 1, -1)
        if self.reach == index.shape[-1]:
            return planes
        far = [
            plane[..., self.reach :] * lookup(weights[group, 0], index[..., self.reach :])
            for plane, group in zip(under_first_taper(), stokes.group_of, strict=True)
        ]
        return jnp.concatenate([planes, jnp.stack(far)], -1)

    def single(self, number: Array) -> "QuadraticForm":
        """The form of one taper alone, with unit weight."""
        return dataclasses.replace(
            self,
            first=self.first.single(number),
            second=None if self.second is None else self.second.single(number),
            taper_weights=jnp.ones_like(self.taper_weights[:, :1]),
        )
