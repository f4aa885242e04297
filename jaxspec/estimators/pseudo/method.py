"""The paper's method behind the `Method` interface."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from jaxspec.estimators.method import Adapted, Method, Product
from jaxspec.estimators.multitaper.adaptive import adaptive_weights, fixed_point
from jaxspec.estimators.observation.noise import PixelNoise
from jaxspec.estimators.pseudo import coupling
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.aperture import Aperture, Prefilter
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

# Tighter than `multitaper`'s defaults, so that finite differences of bandpowers are smooth.
_ADAPTIVE_TOL, _ADAPTIVE_STEPS = 1e-8, 10_000


class TaperTables(Pytree):
    """Each taper's own coupling [taper, slot, slot] and noise bias [taper, slot], for weights that follow the map."""

    leakage: Array
    coupling: Array
    bias: Array


class Pseudo(Method):
    prefilters: tuple[Prefilter, ...]  # one, or one for each of two fields
    form: QuadraticForm
    tables: TaperTables | None = None

    @property
    def lattice(self) -> Lattice:
        return self.form.lattice

    @property
    def binning(self) -> Binning:
        return self.form.binning

    @property
    def stokes(self) -> Stokes:
        return self.form.stokes

    @property
    def window(self) -> Array:
        return self.form.first.window

    def prefilter(self, maps: Array, field: int = 0) -> Array:
        return self.prefilters[field % len(self.prefilters)](maps)

    def sums(self, first: Array, second: Array | None = None, *, product: Product = real_product) -> Array:
        return self.form.bin(self.form.planes(first, second, product))

    def whitened(self, maps: Array) -> Array:
        return self.form.first.projected(maps) * self.window

    def expectation(self, planes: Array, noise: PixelNoise | None = None) -> Array:
        return coupling.expectation(self.form, planes, noise)

    def responses(self, factors: Array, index: Array, length: int) -> Array:
        return coupling.responses(self.form, factors, index, length)

    def of_field(self, field: int) -> Self:
        form = dataclasses.replace(self.form, first=(self.form.first, self.form.other)[field], second=None)
        return dataclasses.replace(self, form=form)

    def with_fixed_weights(self) -> Self:
        return dataclasses.replace(self, tables=None)

    def adapted(self, first: Array, second: Array | None) -> Adapted | None:
        if self.tables is None:
            return None
        form = self.form
        left, weights, converged = self._fit_weights(form.first, first, self.tables.leakage)
        right, bias = left, self.tables.bias
        if second is not None:
            right, more, settled = self._fit_weights(form.other, second, self.tables.leakage)
            weights, converged, bias = weights + more, converged & settled, jnp.zeros_like(bias)
        weights = ratio(weights, form.first.overlaps(form.other) @ weights)
        sums = form.binning.total(real_product(left, right) * form.mode_weights[0])
        matrix = jnp.einsum("tb,tbc->bc", weights, self.tables.coupling)
        return Adapted(jnp.sum(weights * (sums - bias), 0)[None], matrix[None, :, None], converged)

    def _fit_weights(self, aperture: Aperture, maps: Array, leakage: Array) -> tuple[Array, Array, Array]:
        """The modes under each taper, Thomson's weights averaged over each slot, and whether they converged."""
        centred = aperture.projected(maps)[0]
        modes = jax.lax.map(jnp.fft.rfftn, jax.vmap(aperture.taper)(jnp.arange(aperture.count)) * centred)
        variances = aperture.overlaps(aperture) * jnp.sum((aperture.window * centred) ** 2)
        spectra = ratio(real_product(modes, modes).reshape(aperture.count, -1), variances[:, None])
        power, converged, _ = fixed_point(spectra, leakage, _ADAPTIVE_TOL, _ADAPTIVE_STEPS)
        table = adaptive_weights(power, leakage[:, None])
        shares = (table / table.sum(0)).reshape(modes.shape)
        return modes, self.binning.total(shares * self.form.mode_weights[0]), converged
