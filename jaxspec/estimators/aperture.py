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
    remove_mean: bool = static()

    @classmethod
    def of(cls, window: Array, axes: tuple[Array, ...] | None, remove_mean: bool) -> "Aperture":
        window = window / jax.lax.stop_gradient(jnp.max(window))
        scaled = None if axes is None else tuple(tapers * tapers.shape[1] ** 0.5 for tapers in axes)
        return cls(window / jnp.sqrt(jnp.sum(window**2)), scaled, remove_mean)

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

    def transform_group(self, windowed: Array, last: Array, columns: int) -> Array:
        """Modes of `windowed` maps under every taper whose factor along the last axis is number `last`.

        Those tapers share the transform of the rows. The result is [map, taper, column, other axes...]: the
        remaining transforms run along contiguous axes, and only over the first `columns` columns.
        """
        assert self.axes is not None
        rows = jnp.fft.rfft(windowed * self.axes[-1][last])[..., :columns]
        modes = jnp.moveaxis(rows, -1, 1)[:, None]
        if len(self.axes) == 1:
            return modes
        factors = self.axes[0]
        if len(self.axes) == 3:
            factors = jnp.einsum("ax,by->abxy", *self.axes[:2]).reshape(-1, *self.window.shape[:2])
        factors = factors[:, None]
        tapered = jax.lax.complex(modes.real * factors, modes.imag * factors)
        return jnp.fft.fftn(tapered, axes=tuple(range(3, tapered.ndim)))
