"""The two sets of Fourier modes behind every estimate.

A map is measured on its *native* modes. The field that it was cut from is modelled as periodic on a grid
twice as wide, whose *fine* modes lie twice as close. No pair of pixels is then joined across an edge.
Their layout is that of `numpy.fft.rfftn`.
"""

import math
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.fft
from equinox import field

from jaxspec.geometry.flat.grid import Grid, half_shape, mode_numbers
from jaxspec.geometry.modes import Modes, unfold
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.devices import is_accelerated
from jaxspec.runtime.execution.portable import fft_for
from jaxspec.runtime.scaling import Wide
from jaxspec.runtime.types import Array

# Pixels. The host plans for a smaller map in less time than the programs take to compile.
LEAST_OFFLOADED = 2**21


def multiplicity(shape: tuple[int, ...]) -> np.ndarray:
    """How many modes of the full plane each column of the `rfftn` layout stands for."""
    column = np.arange(shape[-1] // 2 + 1)
    return np.where((column == 0) | (2 * column == shape[-1]), 1.0, 2.0)


def is_origin(shape: tuple[int, ...], *, quadrant: bool = False) -> np.ndarray:
    flags = np.zeros([number.size for number in mode_numbers(shape, quadrant=quadrant)], bool)
    flags.flat[0] = True
    return flags


def _doubled(size: int) -> int:
    # Long axes with a large prime factor take the next fast length, since most of planning is spent here.
    return scipy.fft.next_fast_len(2 * size) if size > 128 else 2 * size


class Lattice(Modes):
    """A grid with a traced spacing, so that patches with different pixels share compiled code."""

    fine_shape: tuple[int, ...] = field(static=True)
    spacing: Array

    @classmethod
    def of(cls, grid: Grid, periodic: bool) -> Self:
        return cls(grid.shape, grid.shape if periodic else tuple(map(_doubled, grid.shape)), np.array(grid.spacing))

    @property
    def periodic(self) -> bool:
        return self.shape == self.fine_shape

    @property
    def is_doubled(self) -> bool:
        """Whether every other fine mode is a native one."""
        return self.fine_shape == tuple(2 * size for size in self.shape)

    @property
    def layout(self) -> tuple[int, ...]:
        return half_shape(self.shape)

    @property
    def fine_layout(self) -> tuple[int, ...]:
        return half_shape(self.fine_shape)

    @property
    def multiplicity(self) -> np.ndarray:
        return multiplicity(self.shape)

    @property
    def fine_multiplicity(self) -> np.ndarray:
        return multiplicity(self.fine_shape)

    @property
    def pixel_volume(self) -> Array:
        return self.spacing.prod()

    @property
    def is_offloaded(self) -> bool:
        return self.size >= LEAST_OFFLOADED and is_accelerated()

    @property
    def wide_volume(self) -> Wide:
        sides = Wide.of(self.spacing, ())
        return Wide(sides.mantissa.prod(), namespace(self.spacing).sum(sides.exponent, dtype=np.int32))

    @property
    def fine_size(self) -> int:
        return math.prod(self.fine_shape)

    def on_both(self, on_shape: Callable[[tuple[int, ...]], Array]) -> tuple[Array, Array]:
        """A function of the wavevector on the native and the fine modes, given its values for a grid of any shape."""
        fine = on_shape(self.fine_shape)
        if self.periodic:
            return fine, fine
        if not self.is_doubled:
            return on_shape(self.shape), fine
        return fine[(slice(None, None, 2),) * len(self.shape)].copy(), fine

    def to_fine(self, pixels: Array) -> Array:
        """The zero-padded transform."""
        if namespace(pixels) is jnp:
            return jnp.moveaxis(self.to_columns(pixels), self.axes[0], -1)
        modes = scipy.fft.rfft(pixels, self.fine_shape[-1])
        return scipy.fft.fftn(modes, self.fine_shape[:-1], self.axes[:-1], overwrite_x=True)

    def from_fine(self, modes: Array, *, scratch: bool = False) -> Array:
        """The inverse transform, cropped to the map. Columns of modes that are left off count as zero.

        If the modes are `scratch`, they may be overwritten.
        """
        if namespace(modes) is jnp:
            return self.from_columns(jnp.moveaxis(modes, -1, self.axes[0]))
        partial = scipy.fft.ifftn(modes, axes=self.axes[:-1], overwrite_x=scratch)
        cropped = partial[(..., *map(slice, self.shape[:-1]), slice(None))]
        return scipy.fft.irfft(cropped, self.fine_shape[-1])[..., : self.shape[-1]]

    def to_columns(self, pixels: Array) -> Array:
        """`to_fine` with the last axis first. XLA is fastest so, as each transform runs along a contiguous axis."""
        if namespace(pixels) is np:
            return np.moveaxis(np.asarray(self.to_fine(pixels)), -1, self.axes[0])
        modes = jnp.moveaxis(jnp.fft.rfft(pixels, self.fine_shape[-1]), -1, self.axes[0])
        return jnp.fft.fftn(modes, self.fine_shape[:-1], self.axes[1:]) if len(self.shape) > 1 else modes

    def from_columns(self, modes: Array) -> Array:
        if namespace(modes) is np:
            return self.from_fine(np.moveaxis(np.asarray(modes), self.axes[0], -1))
        if len(self.shape) > 1:
            modes = jnp.fft.ifftn(modes, axes=self.axes[1:])[(..., *map(slice, self.shape[:-1]))]
        return jnp.fft.irfft(jnp.moveaxis(modes, self.axes[0], -1), self.fine_shape[-1])[..., : self.shape[-1]]

    def all_lags(self, modes: Array) -> Array:
        """The inverse transform of power on the fine modes. `lags.to_lags` gives only the lags that differ."""
        return fft_for(modes).irfftn(unfold(modes, self.fine_shape), self.fine_shape, self.axes)

    def repeat_lags(self, lags: Array) -> Array:
        """From the lags of the periodic map to those of the doubled grid, where lag -x takes the value of n - x."""
        for axis, size, fine in zip(self.axes, self.shape, self.fine_shape, strict=True):
            if not self.periodic:
                gap = list(lags.shape)
                gap[axis] = fine - 2 * size
                lags = jnp.concatenate([lags, jnp.zeros(gap, lags.dtype), lags], axis)
        return lags
