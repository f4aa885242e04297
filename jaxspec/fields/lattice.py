"""The two sets of Fourier modes behind every estimate.

A map is measured on its *native* modes. The field that it was cut from is modelled as periodic on a grid
twice as wide, whose *fine* modes lie twice as close. No pair of pixels is then joined across an edge.
Arrays over modes have the layout of `numpy.fft.rfftn`; even functions may be held on the quadrant k >= 0.
"""

import math
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.fft
from equinox import field

from jaxspec.fields.grid import Grid, mode_numbers
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.pytree import Internal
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
    for axis, size in enumerate(shape[:-1], values.ndim - len(shape)):
        if values.shape[axis] != size:
            negative = (slice(None),) * axis + (slice((size - 1) // 2, 0, -1),)
            values = xp.concatenate([values, values[negative]], axis)
    return values


def matched(*planes: Array, ndim: int) -> list[Array]:
    """Values on one set of modes, in one layout: the quadrant if all of them allow it, and else that of `rfftn`."""
    widest = max((np.shape(values)[-ndim:] for values in planes), default=())
    return [unfold(values, widest) if widest else values for values in planes]


def fold(values: Array, ndim: int) -> Array:
    """The transpose of `unfold`: add mirrored modes of the `rfftn` layout onto the quadrant."""
    for axis in range(values.ndim - ndim, values.ndim - 1):
        size = values.shape[axis]
        before = (slice(None),) * axis
        positive = values[(*before, slice(size // 2 + 1))]
        negative = values[(*before, slice(size - 1, size // 2, -1))]
        mirrored = (*before, slice(1, 1 + negative.shape[axis]))
        if namespace(values) is np:
            values = positive.copy()
            values[mirrored] += negative
        else:
            margins = [(0, 0)] * values.ndim
            margins[axis] = (1, size // 2 - negative.shape[axis])
            values = positive + jnp.pad(negative, margins)
    return values


def is_origin(shape: tuple[int, ...], *, quadrant: bool = False) -> np.ndarray:
    flags = np.zeros([number.size for number in mode_numbers(shape, quadrant=quadrant)], bool)
    flags.flat[0] = True
    return flags


def _doubled(size: int) -> int:
    # Long axes with a large prime factor take the next fast length, since most of planning is spent here.
    return scipy.fft.next_fast_len(2 * size) if size > 128 else 2 * size


class Lattice(Internal):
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
    def is_doubled(self) -> bool:
        """Whether every other fine mode is a native one."""
        return self.fine_shape == tuple(2 * size for size in self.shape)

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
        return jnp.fft.irfftn(unfold(modes, self.fine_shape), self.fine_shape, self.axes)

    def repeat_lags(self, lags: Array) -> Array:
        """From the lags of the periodic map to those of the doubled grid, where lag -x takes the value of n - x."""
        for axis, size, fine in zip(self.axes, self.shape, self.fine_shape, strict=True):
            if not self.periodic:
                gap = list(lags.shape)
                gap[axis] = fine - 2 * size
                lags = jnp.concatenate([lags, jnp.zeros(gap, lags.dtype), lags], axis)
        return lags


class Sampled(Internal):
    """A function of the wavevector on both sets of modes. Each is a scalar, a quadrant or a full layout."""

    native: Array
    fine: Array

    @classmethod
    def constant(cls, value: Scalar) -> "Sampled":
        array = np.array(value, np.float64) if isinstance(value, int | float) else value
        return cls(array, array)

    @classmethod
    def build(cls, lattice: Lattice, on_shape: Callable[[tuple[int, ...]], Array]) -> "Sampled":
        return cls(*lattice.on_both(on_shape))

    def plain(self) -> "Sampled":
        """The values as a plain `Sampled`. A subclass would make JAX compile a separate program."""
        return Sampled(self.native, self.fine)

    def _spread(self, lattice: Lattice, least: Callable[[Array, tuple[int, ...]], Array]) -> "Sampled":
        return Sampled(least(self.native, lattice.shape), least(self.fine, lattice.fine_shape))

    def as_arrays(self, lattice: Lattice) -> "Sampled":
        """With a scalar spread over the quadrant."""
        return self._spread(lattice, _at_least_quadrant)

    def unfolded(self, lattice: Lattice) -> "Sampled":
        """In the layout of `rfftn`."""
        return self._spread(lattice, lambda values, shape: unfold(_at_least_quadrant(values, shape), shape))

    def combined(self, other: "Sampled", operation: Callable[[Array, Array], Array]) -> "Sampled":
        ndim = max(np.ndim(self.fine), np.ndim(other.fine), 1)
        native = operation(*matched(self.native, other.native, ndim=ndim))
        return Sampled(native, operation(*matched(self.fine, other.fine, ndim=ndim)))

    def _is_one(self) -> bool:
        return isinstance(self.fine, np.ndarray | np.floating) and self.fine.ndim == 0 and bool(self.fine == 1)

    def __mul__(self, other: "Sampled") -> "Sampled":
        if self._is_one() or other._is_one():  # as are most factors of an instrument
            return (other if self._is_one() else self).plain()
        return self.combined(other, operator.mul)

    def __add__(self, other: "Sampled") -> "Sampled":
        return self.combined(other, operator.add)


def _at_least_quadrant(values: Array, shape: tuple[int, ...]) -> Array:
    if np.ndim(values):
        return values
    return namespace(values).broadcast_to(values, tuple(size // 2 + 1 for size in shape))
