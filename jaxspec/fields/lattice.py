"""The two sets of Fourier modes behind every estimate.

A map is measured on its *native* modes. The field that it was cut from is modelled as periodic on a grid
twice as wide, whose *fine* modes lie twice as close. No pair of pixels is then joined across an edge.
Arrays over modes have the layout of `numpy.fft.rfftn`; even functions may be held on the quadrant k >= 0.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.fft
from equinox import field

from jaxspec.fields.grid import Grid, mode_numbers
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array, Scalar


def half_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape[:-1], shape[-1] // 2 + 1)


def multiplicity(shape: tuple[int, ...]) -> np.ndarray:
    """How many modes of the full plane each column of the `rfftn` layout stands for."""
    column = np.arange(shape[-1] // 2 + 1)
    return np.where((column == 0) | (2 * column == shape[-1]), 1.0, 2.0)


def unfold(values: Array, shape: tuple[int, ...]) -> Array:
    """Mirror values on the quadrant into the `rfftn` layout. Scalars and full layouts pass through."""
    if np.ndim(values) == 0:
        return values
    xp = namespace(values)
    for axis, size in enumerate(shape[:-1]):
        if values.shape[axis] != size:
            negative = (slice(None),) * axis + (slice((size - 1) // 2, 0, -1),)
            values = xp.concatenate([values, values[negative]], axis)
    return values


def fold(values: Array, ndim: int) -> Array:
    """The transpose of `unfold`: add mirrored modes of the `rfftn` layout onto the quadrant."""
    for axis in range(values.ndim - ndim, values.ndim - 1):
        size = values.shape[axis]
        before = (slice(None),) * axis
        positive = values[(*before, slice(size // 2 + 1))]
        negative = values[(*before, slice(size - 1, size // 2, -1))]
        margins = [(0, 0)] * values.ndim
        margins[axis] = (1, size // 2 - negative.shape[axis])
        values = positive + namespace(values).pad(negative, margins)
    return values


def is_origin(shape: tuple[int, ...], *, quadrant: bool = False) -> np.ndarray:
    return np.asarray(sum(np.abs(number) for number in mode_numbers(shape, quadrant=quadrant)) == 0)


def _doubled(size: int) -> int:
    # Long axes with a large prime factor take the next fast length, since most of planning is spent here.
    return scipy.fft.next_fast_len(2 * size) if size > 128 else 2 * size


class Lattice(Pytree):
    """A grid with a traced spacing, so that patches with different pixels share compiled code."""

    shape: tuple[int, ...] = field(static=True)
    fine_shape: tuple[int, ...] = field(static=True)
    spacing: Array

    @classmethod
    def of(cls, grid: Grid, periodic: bool) -> "Lattice":
        return cls(grid.shape, grid.shape if periodic else tuple(map(_doubled, grid.shape)), np.array(grid.spacing))

    @property
    def periodic(self) -> bool:
        return self.shape == self.fine_shape

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def pixel_volume(self) -> Array:
        return self.spacing.prod()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def fine_size(self) -> int:
        return math.prod(self.fine_shape)

    def to_fine(self, pixels: Array) -> Array:
        """The zero-padded transform."""
        return jnp.moveaxis(self.to_columns(pixels), self.axes[0], -1)

    def from_fine(self, modes: Array) -> Array:
        """The inverse transform, cropped to the map."""
        return self.from_columns(jnp.moveaxis(modes, -1, self.axes[0]))

    def to_columns(self, pixels: Array) -> Array:
        """`to_fine` with the last axis first. Rows of zeros are skipped, and transforms run on contiguous axes."""
        modes = jnp.moveaxis(jnp.fft.rfft(pixels, self.fine_shape[-1]), -1, self.axes[0])
        return jnp.fft.fftn(modes, self.fine_shape[:-1], self.axes[1:]) if len(self.shape) > 1 else modes

    def from_columns(self, modes: Array) -> Array:
        if len(self.shape) > 1:
            modes = jnp.fft.ifftn(modes, axes=self.axes[1:])[(..., *map(slice, self.shape[:-1]))]
        return jnp.fft.irfft(jnp.moveaxis(modes, self.axes[0], -1), self.fine_shape[-1])[..., : self.shape[-1]]

    def to_lags(self, modes: Array) -> Array:
        return jnp.fft.irfftn(modes, self.fine_shape, self.axes)

    def wrap_lags(self, lags: Array) -> Array:
        """From the lags of the doubled grid to those of the periodic map, on which lag -x is the same as n - x."""
        for axis, size in zip(self.axes, self.shape, strict=True):
            if not self.periodic:
                before = (slice(None),) * (lags.ndim + axis)
                lags = lags[(*before, slice(size))] + lags[(*before, slice(-size, None))]
        return lags

    def repeat_lags(self, lags: Array) -> Array:
        """The transpose of `wrap_lags`."""
        for axis, size, fine in zip(self.axes, self.shape, self.fine_shape, strict=True):
            if not self.periodic:
                gap = list(lags.shape)
                gap[axis] = fine - 2 * size
                lags = jnp.concatenate([lags, jnp.zeros(gap, lags.dtype), lags], axis)
        return lags


class Sampled(Pytree):
    """A function of the wavevector on both sets of modes. Each is a scalar, a quadrant or a full layout."""

    native: Array
    fine: Array

    @classmethod
    def constant(cls, value: Scalar) -> "Sampled":
        array = np.array(value, np.float64) if isinstance(value, int | float) else value
        return cls(array, array)

    @classmethod
    def build(cls, lattice: Lattice, on_shape: Callable[[tuple[int, ...]], Array]) -> "Sampled":
        native = on_shape(lattice.shape)
        return cls(native, native if lattice.periodic else on_shape(lattice.fine_shape))

    def plain(self) -> "Sampled":
        """The values as a plain `Sampled`. A subclass would make JAX compile a separate program."""
        return Sampled(self.native, self.fine)

    def unfolded(self, lattice: Lattice) -> "Sampled":
        native = jnp.broadcast_to(unfold(self.native, lattice.shape), half_shape(lattice.shape))
        return Sampled(native, jnp.broadcast_to(unfold(self.fine, lattice.fine_shape), half_shape(lattice.fine_shape)))

    def __mul__(self, other: "Sampled") -> "Sampled":
        return Sampled(self.native * other.native, self.fine * other.fine)

    def __add__(self, other: "Sampled") -> "Sampled":
        return Sampled(self.native + other.native, self.fine + other.fine)
