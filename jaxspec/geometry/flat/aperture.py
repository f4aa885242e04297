"""A window on a flat grid, with any separable tapers."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.geometry.windows import Window
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import as_complex, fft_for
from jaxspec.runtime.linalg import inverse_cholesky
from jaxspec.runtime.numerics import held_constant, tensordot
from jaxspec.runtime.types import Array, Scalar

# Keeps the templates' Gram matrix invertible if one lies where the window vanishes.
_RIDGE = 1e-14


def orthonormal_templates(templates: Array, weights: Array, remove_mean: bool) -> Array:
    """Combinations of the templates that are orthonormal under `weights` which sum to 1."""
    xp = namespace(templates, weights)
    rows = templates.reshape(len(templates), -1)
    if remove_mean:
        rows = rows - (rows @ weights.ravel())[:, None]
    gram = rows * weights.ravel() @ rows.T
    gram += _RIDGE * xp.diag(xp.diag(gram)) + 1e-100 * xp.eye(len(gram))
    return (inverse_cholesky(gram, len(gram)) @ rows).reshape(templates.shape)


class Aperture(Window):
    """Tapers window(x) * axes[0][a](x0) * axes[1][b](x1) * ..., numbered in C order, with norms near 1.

    The templates T_j are orthonormal under the window, so the amplitude of T_j is D_j . map, with the dual
    D_j = T_j window / sum(window).
    """

    others: Array | None  # [template, *shape]: the templates besides the constant
    remove_mean: bool = field(static=True)
    axes: tuple[Array, ...] | None  # None for a single window
    mean_modes: Array | None  # for a single window and the constant alone, the real and imaginary transform of D

    @classmethod
    def of(
        cls, window: Array, axes: tuple[Array, ...] | None, remove_mean: bool, templates: Array | None = None
    ) -> "Aperture":
        xp = namespace(window, templates, *(axes or ()))
        window = window / held_constant(xp.max(window))
        scaled = None if axes is None else tuple(tapers * tapers.shape[1] ** 0.5 for tapers in axes)
        weights = window / xp.sum(window)
        mean_modes = None
        if templates is not None:
            templates = orthonormal_templates(templates, weights, remove_mean)
        elif axes is None and remove_mean:
            modes = fft_for(weights).rfftn(weights)
            mean_modes = xp.stack([modes.real, modes.imag])
        return cls(window / xp.sqrt(xp.sum(window**2)), templates, remove_mean, scaled, mean_modes)

    @property
    def is_single(self) -> bool:
        return self.axes is None

    @property
    def counts(self) -> tuple[int, ...]:
        return (1,) * self.window.ndim if self.axes is None else tuple(map(len, self.axes))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def projects(self) -> bool:
        return self.remove_mean or self.others is not None

    @property
    def templates(self) -> Array:
        xp = namespace(self.window)
        constant = xp.ones((int(self.remove_mean), *self.window.shape), self.window.dtype)
        return constant if self.others is None else xp.concatenate([constant, self.others])

    @property
    def duals(self) -> Array:
        return self.templates * (self.window / self.window.sum())

    def projected(self, maps: Array) -> Array:
        # These are matrix products, since XLA would unfuse the stencil before them to feed a sum.
        rows = maps.reshape(len(maps), -1)
        weights = self.window.ravel()
        total = self.window.sum()
        if self.remove_mean:
            rows = rows - tensordot(rows, weights, 1)[:, None] / total
        if self.others is not None:
            others = self.others.reshape(len(self.others), -1)
            amplitudes = tensordot(rows, (others * weights).T, 1) / total
            rows = rows - tensordot(amplitudes, others, 1)
        return rows.reshape(maps.shape)

    def projected_transposed(self, maps: Array) -> Array:
        """The transpose of `projected`."""
        rows = maps.reshape(len(maps), -1)
        if self.others is None:
            means = rows.sum(1) * self.remove_mean / self.window.sum()
            return maps - namespace(maps).multiply.outer(means, self.window)
        templates = self.templates.reshape(-1, rows.shape[1])
        return maps - (rows @ templates.T / self.window.sum() @ templates).reshape(maps.shape) * self.window

    def beside(self, other: Self) -> Self:
        """The formulas need both to project something, or neither. So one that has no template gets a blank one."""
        if self.projects or not other.projects:
            return self
        return dataclasses.replace(self, others=np.zeros((1, *self.window.shape), self.window.dtype))

    def is_like(self, other: Self) -> bool:
        return self.is_single and self.others is other.others is None and np.array_equal(self.window, other.window)

    def transform_within(self, maps: Array, other: Self) -> Array:
        return fft_for(maps).rfftn(self.projected(maps) * (self.window * other.window), axes=range(1, maps.ndim))

    def transform(self, maps: Array) -> Array:
        axes = tuple(range(1, maps.ndim))
        if self.mean_modes is None:
            return fft_for(self.window, maps).rfftn(self.projected(maps) * self.window, axes=axes)
        # The constant's amplitude can be read off k = 0, which saves a pass.
        modes = fft_for(self.window, maps).rfftn(maps * self.window, axes=axes)
        mean = modes[(slice(None), *(slice(1),) * self.window.ndim)].real
        if isinstance(modes, np.ndarray):
            mean = mean.copy()
            modes.real -= mean * self.mean_modes[0]
            modes.imag -= mean * self.mean_modes[1]
            return modes
        return as_complex(modes.real - mean * self.mean_modes[0], modes.imag - mean * self.mean_modes[1])

    def transform_transposed(self, modes: Array) -> Array:
        shape = self.window.shape
        pixels = fft_for(modes).irfftn(modes * (self.window.size / multiplicity(shape)).astype(modes.real.dtype), shape)
        return self.projected_transposed(pixels * self.window)

    def taper(self, number: Array | int) -> Array:
        if self.axes is None:
            return self.window
        xp = namespace(self.window, number)
        chosen = zip(self.axes, xp.unravel_index(number, self.counts), strict=True)
        return math.prod(xp.ix_(*(xp.asarray(tapers)[index] for tapers, index in chosen)), start=self.window)

    def single(self, number: Array) -> "Aperture":
        """One of the tapers alone. The templates are still fitted under the common window."""
        if self.axes is None:
            return self
        chosen = zip(self.axes, jnp.unravel_index(number, self.counts), strict=True)
        return dataclasses.replace(self, axes=tuple(jnp.asarray(tapers)[index][None] for tapers, index in chosen))

    def shifted(self, lag: Array) -> "Aperture":
        """The tapers moved by a whole number of pixels along each axis, around the edges."""
        axes = self.axes and tuple(jnp.roll(rows, lag[axis], 1) for axis, rows in enumerate(self.axes))
        return dataclasses.replace(self, window=jnp.roll(self.window, lag, tuple(range(len(lag)))), axes=axes)

    def overlaps(self, other: Self, factor: Scalar = 1.0) -> Array:
        if self.axes is None or other.axes is None:
            return super().overlaps(other, factor)
        product = self.window * other.window * factor
        for mine, theirs in zip(self.axes, other.axes, strict=True):
            product = tensordot(namespace(product).moveaxis(product, 0, -1), (mine * theirs).T, 1)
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
        rows = jnp.fft.rfft(windowed * jnp.asarray(self.axes[-1])[last])[..., :columns]
        modes = jnp.moveaxis(rows, -1, 1)
        if len(self.axes) == 1:
            return [modes]
        factors = self.axes[0]
        if len(self.axes) == 3:
            factors = jnp.einsum("ax,by->abxy", *self.axes[:2]).reshape(-1, *self.window.shape[:2])
        axes = tuple(range(2, modes.ndim))
        return [jnp.fft.fftn(jax.lax.complex(modes.real * f, modes.imag * f), axes=axes) for f in factors]
