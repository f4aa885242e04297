"""The expectation of the sums, E q_b = tr(Q_b W C W), from random probes x whose covariance is W:

    E q_b = mean of x' Q_b W C x.

Since W C is close to 1, most of the noise of that mean is the noise of x' Q_b x, whose own mean tr(Q_b W) is known
exactly. `calibration` uses it as a control variate. One set of probes serves the coupling, `predict` and the windows,
so the three agree to rounding. Between two fields the second W is the other field's channel, whatever its method.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxspec.estimators.core.method import Channel, Sides
from jaxspec.estimators.optimal.form import Bands, Inverse, Optimal, pair_products
from jaxspec.fields.labels import Kind
from jaxspec.geometry.bins import Binning, sum_by_index
from jaxspec.geometry.flat.grid import half_shape
from jaxspec.geometry.flat.harmonics import synthesis, turned
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import unfold
from jaxspec.geometry.windows import PixelNoise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import fft_for, only_if, portable, quickly_compiled, stack_of
from jaxspec.runtime.execution.threads import MOST_THREADS, in_threads
from jaxspec.runtime.numerics import absolute, add_all, ratio
from jaxspec.runtime.progress import track
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


def _uniform(number: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number.astype(jnp.uint32))
    return jax.random.uniform(key, shape, dtype) - 0.5


_concrete_uniform = quickly_compiled(_uniform, 1, 2)


def sum_over_probes(term: Callable[[Array], Array], numbers: np.ndarray, pixels: int) -> Array:
    """On the host. With enough `pixels`, the probes are shared among threads."""
    total: Array = np.zeros(())
    for start in track(range(0, len(numbers), MOST_THREADS), "probes"):
        total = total + add_all(map(np.asarray, in_threads(term, list(numbers[start : start + MOST_THREADS]), pixels)))
    return total


class Prober(Internal):
    """The matrices W and Q_b. Each method below gives one probe's contribution; a probe is known by its number."""

    lattice: Lattice
    first: Inverse  # the probes have its covariance
    second: Channel
    bands: Bands

    @classmethod
    def of(cls, sides: Sides, bands: Bands) -> "Prober":
        return cls(cast(Lattice, sides.geometry), cast(Optimal, sides.first).parts[0], sides.second, bands)

    @property
    def kind(self) -> Kind:
        return self.bands.kind

    def probe(self, number: Array) -> Array:
        """Only the phases of the white noise are random, so far from gaps it leaves no noise in a trace."""
        lattice = self.lattice
        shape = (self.kind.left, *lattice.shape)
        if namespace(lattice.spacing, number) is np:
            with jax.enable_x64(True):  # each thread has its own mode
                uniform: Array = np.asarray(_concrete_uniform(number, shape, np.float64), self.bands.weights.dtype)
        else:
            uniform = _uniform(number, shape, lattice.spacing.dtype)
        fft = fft_for(uniform)
        modes = fft.rfftn(uniform, None, lattice.axes)
        white = fft.irfftn(modes * ratio(lattice.size**0.5, absolute(modes)), lattice.shape, lattice.axes)
        return self.first.probe(white)

    def _mixed(self, fine_modes: Array, planes: Array) -> Array:
        """The fine modes of C x, from those of x. Both are laid out as `to_columns`."""
        xp = namespace(fine_modes, planes)
        planes = xp.moveaxis(unfold(planes, self.lattice.fine_shape), -1, 1)
        kind = self.kind
        terms = [[planes[kind.position(i, j)] * fine_modes[i] for i in range(kind.left)] for j in range(kind.right)]
        return xp.stack(list(map(add_all, terms)))

    def _weighted(self, fine_modes: Array) -> Array:
        """The modes of W y, from the fine modes of y."""
        return self.bands.modes(self.second.weighted(self.lattice.from_columns(fine_modes)))

    def _planes(self, spectra: Array) -> Array:
        return turned(synthesis(self.kind), spectra, self.lattice.fine_shape, self.lattice.spacing)

    def _control(self, modes: Array) -> Array:
        """x' Q x."""
        own = self.kind.own
        return self.bands.total(self.bands.controls(self.bands.spectra(pair_products(own, modes, modes), own)))

    def products(self, number: Array, planes: Array, noise: PixelNoise | None) -> tuple[Array, Array]:
        """The modes of x and of W C x."""
        probe = self.probe(number)
        correlated = self.lattice.from_columns(self._mixed(self.lattice.to_columns(probe), planes))
        if noise is not None:
            correlated += noise.variance * probe
        return self.bands.modes(probe), self.bands.modes(self.second.weighted(correlated))

    @portable(heavy=True)
    def expectation(self, number: Array, planes: Array, noise: PixelNoise | None) -> Array:
        return self.bands.sums(*self.products(number, planes, noise))

    @portable(heavy=True)
    def coupling(self, number: Array, powers: Array, binning: Binning) -> tuple[Array, Array]:
        """The sums [spectrum, slot, spectrum, slot] for the profiles of the `live` slots, and x' Q x."""
        probe = self.probe(number)
        modes = self.bands.modes(probe)
        fine_modes = self.lattice.to_columns(probe)
        xp = namespace(fine_modes, powers)
        by_column = xp.moveaxis(binning.fine_index, -1, 0)
        ends = binning.last_columns(binning.fine_index) if xp is np else None
        count = len(powers)

        def of_spectrum(spectrum: Array) -> Array:
            chosen = xp.where(xp.arange(count).reshape(-1, *(1,) * by_column.ndim) == spectrum, powers, 0)
            in_all_slots = self._mixed(fine_modes, self._planes(chosen))

            def sums(slot: Array) -> Array:
                end = None if ends is None else max(ends[slot], 1)  # the host skips the columns of modes beyond it
                return self.bands.sums(
                    modes, self._weighted(xp.where(by_column[:end] == slot, in_all_slots[:, :end], 0))
                )

            nothing = xp.zeros((count, binning.slots), powers.dtype)
            return stack_of(lambda slot: only_if(binning.live[slot], lambda: sums(slot), nothing), binning.slots, modes)

        return stack_of(of_spectrum, count, modes).transpose(2, 3, 0, 1), self._control(modes)

    @portable(heavy=True)
    def summed_columns(self, number: Array, spectra: Array) -> tuple[Array, Array]:
        """As `coupling`, but for one set of spectra on the fine modes, which costs about two columns."""
        modes, correlated = self.products(number, self._planes(spectra), None)
        return self.bands.sums(modes, correlated), self._control(modes)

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


def calibration(kind: Kind, exact: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """M[spectrum, spectrum, slot], which turns means over the probes into better estimates of their traces.

    `sampled` is a control's mean over the probes, and `exact` its true mean, or NaN. The noise in the mean
    for spectrum ab is then taken out as (sampled - exact)_ab times the average of mean_aa / sampled_aa and
    mean_bb / sampled_bb. For an auto-spectrum, that multiplies the mean by exact / sampled.
    """
    mixing = np.eye(len(exact))[:, :, None].repeat(exact.shape[1], 2)
    for spectrum, scales in enumerate(kind.scales):
        for auto in scales:
            excess = np.nan_to_num(sampled[spectrum] - exact[spectrum])
            mixing[spectrum, auto] -= np.divide(excess, 2 * sampled[auto], out=0 * excess, where=sampled[auto] > 0)
    return mixing
