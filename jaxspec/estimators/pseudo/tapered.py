"""Measuring under several tapers, with fixed weights or with Thomson's adaptive ones. This is for flat grids alone."""

import dataclasses
import itertools
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.core.decoupling import PlannedBlock
from jaxspec.estimators.core.meter import Maps, Meter
from jaxspec.estimators.multitaper.combining import Combiner
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.pseudo.method import TaperTables, aperture_of, weights_of
from jaxspec.geometry.base import Form, Product
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.coupling.expectation import flat_parts
from jaxspec.geometry.flat.tapered import Term, tapered_products
from jaxspec.runtime.numerics import absolute, ratio, real_product
from jaxspec.runtime.scaling import Wide
from jaxspec.runtime.types import Array

# Tighter than the defaults of `js.multitaper`, so that finite differences of the bandpowers are smooth.
_TOLERANCE = 1e-8
_MOST_STEPS = 10_000
_MOST_STORED = 2**27  # numbers, which take 1 GiB


class TaperedMeter(Meter):
    runs_on_host: ClassVar[bool] = False

    stores: bool = field(static=True, default=False)  # as in `tapered_products`

    def _with_apertures(self, first: Maps, second: Maps | None) -> list[tuple[Aperture, Array]]:
        apertures = itertools.cycle(cast(Aperture, aperture_of(channel)) for channel in self.channels)
        return [
            (aperture, aperture.projected(maps))
            for aperture, maps in zip(apertures, [*first, *(second or ())], strict=False)
        ]

    def products(self, first: Maps, second: Maps | None = None, product: Product = real_product) -> list[Array]:
        """For each block, the products of the modes of each pair of components, weighted over the tapers."""
        terms = [
            Term(pairs, weights_of(planned).of_tapers)
            for planned in self.blocks
            for pairs in self.component_pairs(planned.block, second is not None)
        ]
        reach = weights_of(self.blocks[0]).reach
        planes = tapered_products(self._with_apertures(first, second), terms, self.binning, reach, product, self.stores)
        return list(jnp.split(planes, np.cumsum([len(planned.block.pairs) for planned in self.blocks])[:-1]))

    def sums(self, first: Maps, second: Maps | None = None, product: Product = real_product) -> Array:
        by_block = zip(self.blocks, self.products(first, second, product), strict=True)
        return self.stacked(planned.weights.total(self.sides(planned.block), planes) for planned, planes in by_block)

    def for_many_derivatives(self) -> Self:
        modes = cast(Aperture, aperture_of(self.channels[0])).count * len(self.labels.owners) * self.geometry.size
        return dataclasses.replace(self, stores=modes <= _MOST_STORED)

    def with_fixed_weights(self) -> Self:
        fixed = (
            dataclasses.replace(own, weights=dataclasses.replace(weights_of(own), tables=None)) for own in self.blocks
        )
        return dataclasses.replace(self, blocks=tuple(fixed))

    def bandpowers(self, first: Maps, second: Maps | None = None) -> tuple[Array, Array]:
        if (tables := weights_of(self.blocks[0]).tables) is None:
            return super().bandpowers(first, second)
        fits = [_adapted(aperture, maps[0], tables.leakage) for aperture, maps in self._with_apertures(first, second)]
        by_block = []
        for planned in self.blocks:
            ((pair,),) = self.component_pairs(planned.block, second is not None)
            by_block.append(self._adapted_bandpowers(planned, *(fits[place] for place in pair)))
        return self.stacked(by_block), jnp.stack([fit.converged for fit in fits]).all()

    def _adapted_bandpowers(self, planned: PlannedBlock, left: "_Adapted", right: "_Adapted") -> Array:
        weights = weights_of(planned)
        assert weights.tables is not None
        shares = self.binning.total((left.shares + right.shares) * absolute(weights.of_modes))
        shares = ratio(shares, left.aperture.overlaps(right.aperture) @ shares)
        sums = self.binning.total(real_product(left.modes, right.modes) * weights.of_modes)
        sums = jnp.sum(shares * (sums - weights.tables.bias.value * (left is right)), 0)
        coupling = jnp.einsum("tb,tbc->bc", shares, weights.tables.coupling)
        return planned.decoupler.with_coupling(sums[None], coupling[None, :, None], self.binning)


class _Adapted(NamedTuple):
    aperture: Aperture
    modes: Array  # [taper, *native modes], like the next
    shares: Array  # Thomson's weights
    converged: Array


def _adapted(aperture: Aperture, pixels: Array, leakage: Array) -> _Adapted:
    tapers = jax.vmap(aperture.taper)(jnp.arange(aperture.count))
    modes = jax.lax.map(jnp.fft.rfftn, tapers * pixels)
    variances = aperture.overlaps(aperture) * jnp.sum((aperture.window * pixels) ** 2)
    spectra = ratio(real_product(modes, modes).reshape(aperture.count, -1), variances[:, None])
    combiner = Combiner(leakage, _TOLERANCE, _MOST_STEPS, adaptive=True)
    power, converged, _ = combiner(spectra)
    return _Adapted(aperture, modes, combiner.weights(power).reshape(modes.shape), converged)


@jax.jit
def taper_tables(form: Form, leakage: Array, powers: Array, noisy: Instrument | None) -> TaperTables:
    """`powers` are the profiles of the slots. `noisy` is the instrument, if its noise biases this block."""
    _, first, second = flat_parts(form)

    def of_taper(taper: Array) -> tuple[Array, Array]:
        single = dataclasses.replace(
            form,
            first=first.single(taper),
            second=second and second.single(taper),
            taper_weights=jnp.ones_like(form.taper_weights[:1]),
        )
        matrix = form.geometry.responses(single, powers, form.binning.fine_index, form.binning.slots)[0, :, 0]
        if noisy is None:
            return matrix, jnp.zeros(form.binning.slots)
        spectra = noisy.in_pixel_units(noisy.spectra(None))
        return matrix, form.geometry.expectation(single, spectra, noisy.pixel_noise)[0]

    coupling, bias = jax.lax.map(of_taper, jnp.arange(first.count))
    return TaperTables(leakage, coupling, Wide.of(bias))
