"""The expectation of the sums, E q_b = tr(Q_b W C W), from random probes x whose covariance is W:

    E q_b = mean of x' Q_b W C x.

Since W C is close to 1, most of the noise of that mean is the noise of x' Q_b x, whose own mean tr(Q_b W) is known
exactly. `calibration` uses it as a control variate. One set of probes serves the coupling, `predict` and the windows,
so the three agree to rounding.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.observation.noise import PixelNoise
from jaxspec.estimators.optimal.form import Bands, Weight
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.lattice import Lattice, half_shape, unfold
from jaxspec.fields.stokes import Stokes, combine
from jaxspec.runtime.numerics import add_all, ratio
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

    def _mixed(self, fine_modes: Array, planes: Array) -> Array:
        """The fine modes of C x, from those of x. Both are laid out as `to_columns`."""
        planes = jnp.moveaxis(unfold(planes, self.lattice.fine_shape), -1, 1)
        components = range(len(fine_modes))
        position = self.stokes.position
        return jnp.stack([add_all(planes[position(i, j)] * fine_modes[j] for j in components) for i in components])

    def _weighted(self, fine_modes: Array) -> Array:
        """The modes of W y, from the fine modes of y."""
        return self.bands.modes(self.weights[-1](self.lattice.from_columns(fine_modes)))

    def _planes(self, spectra: Array) -> Array:
        return combine(
            self.stokes.synthesis, spectra, self.stokes.harmonics(self.lattice.fine_shape, self.lattice.spacing)
        )

    def products(self, number: Array, planes: Array, noise: PixelNoise | None) -> tuple[Array, Array]:
        """The modes of x and of W C x."""
        probe = self.probe(number)
        correlated = self.lattice.from_columns(self._mixed(self.lattice.to_columns(probe), planes))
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
        modes = self.bands.modes(probe)
        fine_modes = self.lattice.to_columns(probe)
        by_column = jnp.moveaxis(index, -1, 0)
        count = len(powers)

        def of_spectrum(is_chosen: Array) -> Array:
            chosen = jnp.where(is_chosen.reshape(-1, *(1,) * index.ndim), powers, 0)
            in_all_slots = self._mixed(fine_modes, self._planes(chosen))

            def column(slot: Array) -> Array:
                return jax.lax.cond(
                    live[slot],
                    lambda: self.bands.sums(modes, self._weighted(jnp.where(by_column == slot, in_all_slots, 0))),
                    lambda: jnp.zeros((count, len(live)), powers.dtype),
                )

            return jax.lax.map(column, jnp.arange(len(live)))

        return jax.lax.map(of_spectrum, jnp.eye(count, dtype=bool)).transpose(2, 3, 0, 1), self.bands.sums(modes)

    @jax.jit
    def summed_columns(self, number: Array, spectra: Array) -> tuple[Array, Array]:
        """As `coupling`, but for one set of spectra on the fine modes, which costs about two columns."""
        modes, correlated = self.products(number, self._planes(spectra), None)
        return self.bands.sums(modes, correlated), self.bands.sums(modes)

    @functools.partial(jax.jit, static_argnums=4)
    def responses(self, number: Array, factors: Array, index: Array, length: int) -> Array:
        count = len(factors)
        slots = self.bands.slots
        probe = self.probe(number)
        modes = self.bands.modes(probe)
        fine_modes = self.lattice.to_columns(probe)
        plane = half_shape(self.lattice.fine_shape)

        def sums(spectra: Array) -> Array:
            return self.bands.sums(modes, self._weighted(self._mixed(fine_modes, self._planes(spectra))))

        transpose = jax.vjp(sums, jnp.zeros((count, *plane), factors.dtype))[1]

        def row(unit: Array) -> Array:
            response = transpose(unit.reshape(count, slots))[0]
            return sum_by_index(
                response.reshape(count, *(1,) * (factors.ndim - response.ndim), *plane) * factors, index, length
            )

        rows = jax.lax.map(row, jnp.eye(count * slots, dtype=factors.dtype))
        return rows.reshape(count, slots, *rows.shape[1:])


def calibration(stokes: Stokes, exact: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """M[spectrum, spectrum, slot], which turns means over the probes into better estimates of their traces.

    `sampled` is a control's mean over the probes, and `exact` its true mean, or NaN. The noise in the mean
    for spectrum ab is then taken out as (sampled - exact)_ab times the average of mean_aa / sampled_aa and
    mean_bb / sampled_bb. For an auto-spectrum, that multiplies the mean by exact / sampled.
    """
    mixing = np.eye(len(exact))[:, :, None].repeat(exact.shape[1], 2)
    for spectrum, fields in enumerate(stokes.pairs):
        for auto in (stokes.autos[field] for field in fields):
            excess = np.nan_to_num(sampled[spectrum] - exact[spectrum])
            mixing[spectrum, auto] -= np.divide(excess, 2 * sampled[auto], out=0 * excess, where=sampled[auto] > 0)
    return mixing
