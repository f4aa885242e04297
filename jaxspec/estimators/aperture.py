"""The linear steps from a map to its tapered Fourier modes."""

import math

import jax
import jax.numpy as jnp

from jaxspec.filters.stencils import convolve
from jaxspec.runtime.pytree import Array, Pytree, evolve, static


class Prefilter(Pytree):
    """Blanks the masked pixels, then prewhitens."""

    valid: Array
    kernel: Array | None
    anchor: Array | None  # the flat index of a valid pixel, if the mean is to be removed
    periodic: bool = static()

    def __call__(self, maps: Array) -> Array:
        if self.anchor is not None:
            # Any constant drops out later. Taking one off now keeps a large offset from rounding the sums.
            offset = maps.reshape(len(maps), -1)[:, self.anchor]
            maps = maps - jax.lax.stop_gradient(offset).reshape(-1, *(1,) * self.valid.ndim)
        maps = jnp.where(self.valid, maps, 0)
        return maps if self.kernel is None else convolve(maps, self.kernel, self.periodic)


class Aperture(Pytree):
    """Tapers window(x) * axes[0][a](x0) * axes[1][b](x1) * ..., numbered in C order, with norms near 1."""

    window: Array
    axes: tuple[Array, ...] | None  # None for a single window
    mean_modes: Array | None  # for a single window, the real and imaginary transform of `mean_weights`
    remove_mean: bool = static()

    @classmethod
    def of(cls, window: Array, axes: tuple[Array, ...] | None, remove_mean: bool) -> "Aperture":
        window = window / jax.lax.stop_gradient(jnp.max(window))
        scaled = None if axes is None else tuple(tapers * tapers.shape[1] ** 0.5 for tapers in axes)
        modes = jnp.fft.rfftn(window / jnp.sum(window)) if axes is None and remove_mean else None
        mean_modes = None if modes is None else jnp.stack([modes.real, modes.imag])
        return cls(window / jnp.sqrt(jnp.sum(window**2)), scaled, mean_modes, remove_mean)

    @property
    def counts(self) -> tuple[int, ...]:
        return (1,) * self.window.ndim if self.axes is None else tuple(map(len, self.axes))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def mean_weights(self) -> Array:
        return self.window / jnp.sum(self.window)

    def centred(self, maps: Array) -> Array:
        if not self.remove_mean:
            return maps
        totals = jnp.matmul(maps.reshape(len(maps), -1), self.window.ravel(), precision="highest")
        return maps - (totals / jnp.sum(self.window)).reshape(-1, *(1,) * self.window.ndim)

    def transform(self, maps: Array) -> Array:
        """The modes of centred maps under a single window. The mean is read off k = 0, which saves a pass."""
        modes = jnp.fft.rfftn(maps * self.window, axes=tuple(range(1, maps.ndim)))
        if self.mean_modes is None:
            return modes
        mean = modes[(slice(None), *(slice(1),) * self.window.ndim)].real
        return jax.lax.complex(modes.real - mean * self.mean_modes[0], modes.imag - mean * self.mean_modes[1])

    def taper(self, number: Array) -> Array:
        if self.axes is None:
            return self.window
        chosen = zip(self.axes, jnp.unravel_index(number, self.counts), strict=True)
        return math.prod(jnp.ix_(*(tapers[index] for tapers, index in chosen)), start=self.window)

    def single(self, number: Array) -> "Aperture":
        """One of the tapers alone. The mean is still taken over the common window."""
        if self.axes is None:
            return self
        chosen = zip(self.axes, jnp.unravel_index(number, self.counts), strict=True)
        return evolve(self, axes=tuple(tapers[index][None] for tapers, index in chosen))

    def overlaps(self, other: "Aperture", factor: Array = 1.0) -> Array:
        """The sum over pixels of `factor` times each taper times its counterpart in `other`."""
        product = self.window * other.window * factor
        if self.axes is None or other.axes is None:
            return jnp.sum(product).reshape(1)
        for mine, theirs in zip(self.axes, other.axes, strict=True):
            product = jnp.tensordot(product, mine * theirs, (0, 1), precision="highest")
        return product.ravel()

    def energy(self, weights: Array) -> Array:
        """The weighted sum of the squared tapers."""
        table = weights.reshape(self.counts)
        for tapers in self.axes or ():
            table = jnp.tensordot(table, tapers**2, (0, 0))
        return table * self.window**2

    def transform_group(self, windowed: Array, last: Array, columns: int) -> list[Array]:
        """Modes of `windowed` maps under every taper whose factor along the last axis is number `last`.

        Those tapers share the transform of the rows. Each result is [map, column, other axes...]: the
        remaining transforms run along contiguous axes, and only over the first `columns` columns.
        """
        assert self.axes is not None
        rows = jnp.fft.rfft(windowed * self.axes[-1][last])[..., :columns]
        modes = jnp.moveaxis(rows, -1, 1)
        if len(self.axes) == 1:
            return [modes]
        factors = self.axes[0]
        if len(self.axes) == 3:
            factors = jnp.einsum("ax,by->abxy", *self.axes[:2]).reshape(-1, *self.window.shape[:2])
        axes = tuple(range(2, modes.ndim))
        return [jnp.fft.fftn(jax.lax.complex(modes.real * f, modes.imag * f), axes=axes) for f in factors]
