"""The compiled work on one whole series, or on one pair: its density, its cross-spectrum and its lines."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.multitaper.combining import Combiner
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.runtime.execution.batching import map_items
from jaxspec.runtime.numerics import ratio, real_product, root
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.scaling import near_one, restored, scaled
from jaxspec.runtime.types import Array

# Arrays over frequency, of which the first is NaN if a sample is; whether the weights converged; and their steps.
Output: TypeAlias = tuple[tuple[Array, ...], Array, Array]
Kernel: TypeAlias = Callable[..., Output]


class Setup(Pytree):
    tapers: Array
    combiner: Combiner
    density: Array  # from variance per sample to power per unit frequency
    nfft: int = field(static=True)
    detrend: str | bool = field(static=True)
    one_sided: bool = field(static=True)

    def modes(self, series: Array) -> tuple[Array, Array, Array | int]:
        """[taper, frequency] for the series at unit variance; its variance; and the exponent that its root lacks."""
        series, exponent = near_one(series)
        if self.detrend:
            series = series - jax.lax.stop_gradient(series[0])
            series = series - jnp.mean(series)
        if self.detrend == "linear":
            ramp = jnp.linspace(-1, 1, len(series), dtype=self.tapers.dtype)
            series = series - ramp * jnp.sum(ramp * series) / jnp.sum(ramp**2)
        variance = jnp.mean(real_product(series, series))
        transform = jnp.fft.rfft if self.one_sided else jnp.fft.fft
        return transform(self.tapers * (series * ratio(1.0, root(variance))), self.nfft), variance, exponent

    @property
    def sides(self) -> Array:
        """2 where a frequency stands for its negative too; DC and Nyquist do not."""
        return (multiplicity((self.nfft,)) if self.one_sided else np.ones(1)).astype(self.tapers.dtype)


@dataclasses.dataclass(frozen=True)
class Density:
    jackknife: bool

    def __call__(self, setup: Setup, series: Array) -> Output:
        modes, variance, exponent = setup.modes(series)
        spectra = real_product(modes, modes)
        power, converged, steps = setup.combiner(spectra)
        dof = setup.combiner.dof(power)
        # Real modes have one degree of freedom each, not two.
        results: tuple[Array, ...] = (
            restored(power * (variance * setup.density) * setup.sides, 2 * exponent),
            dof * (setup.sides / 2 if setup.one_sided else 1),
        )
        if self.jackknife:
            weights = setup.combiner.weights(power)
            others = 1 - jnp.eye(len(spectra), dtype=spectra.dtype)
            partial = ratio(others @ (weights * spectra), others @ weights)
            logs = jnp.log(jnp.where(partial == 0, 1, partial))
            results += ((len(spectra) - 1) * jnp.var(logs, 0),)
        return results, converged, steps


def cross(setup: Setup, x: Array, y: Array) -> Output:
    weighted = []
    powers = []
    scale = setup.density * setup.sides
    converged = jnp.bool(True)
    exponents: Array | int = 0
    for series in (x, y):
        modes, variance, exponent = setup.modes(series)
        exponents = exponents + exponent
        power, settled, steps = setup.combiner(real_product(modes, modes))
        weighted.append(root(setup.combiner.weights(power)) * modes)
        powers.append(jnp.sum(real_product(weighted[-1], weighted[-1]), 0))
        scale = scale * root(variance)
        converged = converged & settled
    cross = jnp.sum(weighted[0].conj() * weighted[1], 0)
    coherency = cross * ratio(1.0, root(powers[0]) * root(powers[1]))
    phase = jnp.angle(jnp.where(coherency == 0, 1, coherency))
    return (restored(cross * scale, exponents), real_product(coherency, coherency), phase), converged, steps


def lines(setup: Setup, series: Array) -> Output:
    modes, variance, exponent = setup.modes(series)
    sums = setup.tapers.sum(1, keepdims=True)
    freedom = len(modes) - 1
    amplitude = jnp.sum(sums * modes, 0) / jnp.sum(sums**2)
    explained = real_product(amplitude, amplitude) * jnp.sum(sums**2)
    left = modes - amplitude * sums
    residual = jnp.sum(real_product(left, left), 0) + jnp.finfo(sums.dtype).eps ** 2 * explained
    unexplained = ratio(residual, residual + explained, otherwise=1.0)
    p_value = unexplained**freedom
    if setup.one_sided:  # a real mode has half the degrees of freedom
        real = np.flatnonzero(multiplicity((setup.nfft,)) == 1)
        inside = jnp.clip(unexplained[real], 1e-12, 1 - 1e-6)
        p_value = jnp.asarray(p_value).at[real].set(jax.scipy.special.betainc(freedom / 2, 0.5, inside))
    return (
        (freedom * ratio(explained, residual), p_value, scaled(amplitude * root(variance) * setup.sides, exponent)),
        jnp.array(True),
        jnp.int32(0),
    )


def in_chunks(kernel: Kernel, setup: Setup, chunk: int, *series: np.ndarray) -> Output:
    """For series [item, time] on the host. One program serves any number of them, a `chunk` at a time."""
    count = len(series[0])
    rows = np.minimum(np.arange(count + -count % chunk), count - 1).reshape(-1, chunk)
    outputs = [map_items(kernel, setup, *(own[chosen] for own in series)) for chosen in rows]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outputs)


def plain_coherency(setup: Setup, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    _, coherence, phase = (np.asarray(values)[0] for values in map_items(cross, setup, x[None], y[None])[0])
    return np.sqrt(coherence) * np.exp(1j * phase)
