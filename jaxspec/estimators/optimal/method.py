"""The weights of a block under the optimal method. What they give on average is a trace, which probes find."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.method import Channel, Sides, Weights
from jaxspec.estimators.optimal.form import Bands
from jaxspec.estimators.optimal.normalisation import MOST_PROBES, Probes
from jaxspec.estimators.optimal.traces import Prober, sum_over_probes
from jaxspec.fields.labels import Kind
from jaxspec.geometry.flat.harmonics import map_products
from jaxspec.geometry.modes import Sampled, unfold
from jaxspec.geometry.windows import PixelNoise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.types import Array


class OptimalWeights(Weights):
    bands: Bands
    probes: Probes  # those that gave the coupling
    all_probes: Probes  # those that gave the sum of its columns, which may be many more

    def modes(self, channel: Channel, maps: Array) -> Array:
        return self.bands.modes(channel.weighted(maps))

    def total(self, sides: Sides, products: Sequence[Array] | Array) -> Array:
        return self.bands.total(self.bands.spectra(products))

    def modes_transposed(self, channel: Channel, modes: Array) -> Array:
        return channel.weighted_transposed(self.bands.modes_transposed(modes, channel.window.shape))

    def total_transposed(self, sides: Sides, of_slots: Array) -> Array:
        return self.bands.total_transposed(of_slots)

    def crossed(self, kind: Kind, rows: np.ndarray) -> Self:
        return dataclasses.replace(
            self, bands=dataclasses.replace(self.bands, weights=self.bands.weights[rows], kind=kind)
        )

    def _trace(self, term: Callable[[Array], Array], *inputs: object, in_threads: bool = True) -> Array:
        """The calibrated mean over the probes of `term(number)`, which is [spectrum, slot, ...]."""
        most, calibration = self.probes
        numbers = np.arange(MOST_PROBES, dtype=np.int32)
        if is_traced(self, inputs):

            def add(total: jax.Array, number: Array) -> tuple[jax.Array, None]:
                return jax.lax.cond(number < most, lambda: total + term(number), lambda: total), None

            start = jnp.zeros_like(jax.eval_shape(term, numbers[0]))
            total: Array = jax.lax.scan(jax.checkpoint(add), start, jnp.asarray(numbers))[0]
        else:
            total = sum_over_probes(term, numbers[: int(most)], math.prod(self.bands.shape) * in_threads)
        return namespace(total).einsum("xyb,yb...->xb...", calibration, total) / most

    def expectation(self, sides: Sides, spectra: Sequence[Sampled], noise: PixelNoise | None = None) -> Array:
        prober = Prober.of(sides, self.bands)
        planes = unfold(map_products(prober.kind, prober.lattice, spectra), prober.lattice.fine_shape)
        return self._trace(lambda number: prober.expectation(number, planes, noise), prober, planes, noise)

    def noise_sums(self, sides: Sides, spectra: Sequence[Sampled], noise: PixelNoise | None) -> Array:
        """It takes all the probes, since the fiducial's sums are a poor control for uneven noise."""
        return dataclasses.replace(self, probes=self.all_probes).expectation(sides, spectra, noise)

    def responses(self, sides: Sides, factors: Array, index: Array, length: int) -> Array:
        prober, factors, index = jax.device_put((Prober.of(sides, self.bands), factors, index))
        return self._trace(lambda own: prober.responses(own, factors, index, length), prober, factors, in_threads=False)
