"""The expectation of the sums, E q_b = tr(Q_b W C W), from random probes x whose covariance is W:

    E q_b = mean of x' Q_b W C x.

Since W C is close to 1, nearly all the noise of that mean is the noise of x' Q_b x, whose own mean tr(Q_b W) is
known exactly. `calibration` uses it as a control variate. One set of probes serves the coupling, `predict` and the
windows, so the three agree to rounding.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.observation.noise import PixelNoise
from jaxspec.estimators.optimal.form import Bands, Weight
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.lattice import Lattice, half_shape
from jaxspec.fields.stokes import Stokes, combine
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array


class Prober(Pytree):
    """The matrices W and Q_b. Each method below gives one probe's contribution; a probe is known by its number."""

    lattice: Lattice
    weights: tuple[Weight, ...]  # one, or one for each of two fields
    bands: Bands

    @property
    def stokes(self) -> Stokes:
        return self.bands.stokes

    def of_field(self, field: int) -> "Prober":
        return Prober(self.lattice, (self.weights[-field],), self.bands)

    def probe(self, number: Array) -> Array:
        """Only the phases of the white noise are random, so far from gaps it leaves no noise in a trace."""
        lattice = self.lattice
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number.astype(jnp.uint32))
        shape = (len(self.stokes.components), *lattice.shape)
        modes = jnp.fft.rfftn(jax.random.uniform(key, shape, lattice.spacing.dtype) - 0.5, axes=lattice.axes)
        white = jnp.fft.irfftn(modes * ratio(lattice.size**0.5, jnp.abs(modes)), lattice.shape, lattice.axes)
        return self.weights[0].probe(white)

    def _covariance_times(self, fine_modes: Array, planes: Array) -> Array:
        count = len(fine_modes)
        pairs = self.stokes.pairs
        rows = [
            [planes[pairs.index((min(i, j), max(i, j)))] * fine_modes[j] for j in range(count)] for i in range(count)
        ]
        return self.lattice.from_fine(jnp.stack([sum(row[1:], row[0]) for row in rows]))

    def _planes(self, spectra: Array) -> Array:
        return combine(
            self.stokes.synthesis, spectra, self.stokes.harmonics(self.lattice.fine_shape, self.lattice.spacing)
        )

    def _linear(self, probe: Array) -> Callable[[Array], Array]:
        """From the planes of C to x' Q W C x, [spectrum, slot]."""
        modes = self.bands.modes(probe)
        fine_modes = self.lattice.to_fine(probe)

        def sums(planes: Array) -> Array:
            return self.bands.sums(
                modes, self.bands.modes(self.weights[-1](self._covariance_times(fine_modes, planes)))
            )

        return sums

    def products(self, number: Array, planes: Array, noise: PixelNoise | None) -> tuple[Array, Array]:
        """The modes of x and of W C x."""
        probe = self.probe(number)
        correlated = self._covariance_times(self.lattice.to_fine(probe), planes)
        if noise is not None:
            correlated += noise.variance * probe
        return self.bands.modes(probe), self.bands.modes(self.weights[-1](correlated))

    @jax.jit
    def expectation(self, number: Array, planes: Array, noise: PixelNoise | None) -> Array:
        return self.bands.sums(*self.products(number, planes, noise))

    @jax.jit
    def coupling(self, number: Array, powers: Array, index: Array, live: Array) -> tuple[Array, Array]:
        """The sums [spectrum, slot, spectrum, slot] for the profiles of the `live` slots, and x' Q x."""
        probe = self.probe(number)
        count, slots = (len(powers), self.bands.slots)
        sums = self._linear(probe)

        def column(place: Array) -> Array:
            spectrum, slot = jnp.divmod(place, slots)

            def measure() -> Array:
                chosen = (jnp.arange(count) == spectrum).reshape(-1, *(1,) * index.ndim) & (index == slot)
                return sums(self._planes(jnp.where(chosen, powers, 0)))

            return jax.lax.cond(live[slot], measure, lambda: jnp.zeros((count, slots), powers.dtype))

        columns = jax.lax.map(column, jnp.arange(count * slots))
        return jnp.moveaxis(columns, 0, -1).reshape(count, slots, count, slots), self.bands.sums(
            self.bands.modes(probe)
        )

    @functools.partial(jax.jit, static_argnums=4)
    def responses(self, number: Array, factors: Array, index: Array, length: int) -> Array:
        count = len(factors)
        slots = self.bands.slots
        sums = self._linear(self.probe(number))
        plane = half_shape(self.lattice.fine_shape)
        transpose = jax.vjp(lambda spectra: sums(self._planes(spectra)), jnp.zeros((count, *plane), factors.dtype))[1]

        def row(unit: Array) -> Array:
            response = transpose(unit.reshape(count, slots))[0]
            return sum_by_index(
                response.reshape(count, *(1,) * (factors.ndim - response.ndim), *plane) * factors, index, length
            )

        rows = jax.lax.map(row, jnp.eye(count * slots, dtype=factors.dtype))
        return rows.reshape(count, slots, *rows.shape[1:])


def calibration(stokes: Stokes, exact: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """M[spectrum, spectrum, slot], which turns means over the probes into better estimates of their traces.

    `sampled` is the mean of x' Q x, and `exact` is tr(Q W), or NaN if it is not known. The noise in the mean
    for spectrum ab is then taken out as (sampled - exact)_ab times the average of mean_aa / sampled_aa and
    mean_bb / sampled_bb. For an auto-spectrum, that multiplies the mean by exact / sampled.
    """
    mixing = np.eye(len(exact))[:, :, None].repeat(exact.shape[1], 2)
    for spectrum, fields in enumerate(stokes.pairs):
        for auto in (stokes.autos[field] for field in fields):
            excess = np.nan_to_num(sampled[spectrum] - exact[spectrum])
            mixing[spectrum, auto] -= np.divide(excess, 2 * sampled[auto], out=0 * excess, where=sampled[auto] > 0)
    return mixing
