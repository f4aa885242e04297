"""The optimal method behind the `Method` interface."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.method import CoupledMethod, Method, Product
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.noise import PixelNoise
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.optimal.build import build_parts
from jaxspec.estimators.optimal.normalisation import MOST_PROBES, Probes
from jaxspec.estimators.optimal.traces import Prober
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, unfold
from jaxspec.fields.masks import blank
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import lookup, real_product
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array


class Optimal(Method):
    """Weight the map by the inverse of its covariance, transform it, and sum the power in each slot."""

    prober: Prober
    slots: Binning
    probes: Probes  # those that gave the coupling
    all_probes: Probes  # those that gave the sum of its columns, which may be many more

    @classmethod
    def build(cls, settings: Settings, observation: Observation, binning: Binning) -> CoupledMethod:
        parts = build_parts(settings, observation, binning)
        method = cls(parts.prober, binning, parts.probes, parts.all_probes)
        return CoupledMethod(method, observation.instrument, parts.coupling, parts.scales, parts.emphasis)

    @property
    def lattice(self) -> Lattice:
        return self.prober.lattice

    @property
    def binning(self) -> Binning:
        return self.slots

    @property
    def stokes(self) -> Stokes:
        return self.prober.stokes

    @property
    def window(self) -> Array:
        return self.prober.weights[0].valid.astype(self.probes.calibration.dtype)

    def prefilter(self, maps: Array, field: int = 0) -> Array:
        weight = self.prober.weights[-field]
        return blank(maps, weight.valid, weight.anchor)

    def sums(self, first: Array, second: Array | None = None, *, product: Product = real_product) -> Array:
        weights = self.prober.weights
        bands = self.prober.bands
        right = None if second is None else bands.modes(weights[-1](second))
        return bands.sums(bands.modes(weights[0](first)), right, product)

    def weighted(self, maps: Array) -> Array:
        return self.prober.weights[0](maps)

    def _trace(self, of_probe: Callable[[Array, Array], Array], power: Array, *inputs: object) -> Array:
        """The calibrated mean of `of_probe(number, power)`, [spectrum, slot, ...], which is linear in the power."""
        counts, calibration = self.probes
        most = counts.max()
        shape = self.lattice.fine_shape
        power = unfold(power, shape)
        index = unfold(self.slots.fine_index, shape)

        def term(number: Array) -> Array:
            shares = ((number < counts) * most / counts).astype(power.dtype)
            return of_probe(number, power * lookup(shares, index))

        numbers = np.arange(MOST_PROBES, dtype=np.int32)
        if is_traced(self, power, inputs):

            def add(total: jax.Array, number: Array) -> tuple[jax.Array, None]:
                return jax.lax.cond(number < most, lambda: total + term(number), lambda: total), None

            start = jnp.zeros_like(jax.eval_shape(term, numbers[0]))
            total: Array = jax.lax.scan(jax.checkpoint(add), start, jnp.asarray(numbers))[0]
        else:
            total = np.zeros(())
            for number in track(numbers[: int(most)], "probes"):
                total = total + np.asarray(term(number))
        return namespace(total).einsum("xyb,yb...->xb...", calibration, total) / most

    def expectation(self, planes: Array, noise: PixelNoise | None = None) -> Array:
        return self._trace(lambda number, planes: self.prober.expectation(number, planes, noise), planes, noise)

    def noise_sums(self, instrument: Instrument) -> Array:
        """It takes all the probes, since the fiducial's sums are a poor control for uneven noise."""
        return Method.noise_sums(dataclasses.replace(self, probes=self.all_probes), instrument)

    def responses(self, factors: Array, index: Array, length: int) -> Array:
        return self._trace(lambda number, factors: self.prober.responses(number, factors, index, length), factors)

    def of_field(self, field: int) -> Self:
        return dataclasses.replace(self, prober=self.prober.of_field(field))
