"""Values on the modes of a map.

A map is measured on its *native* modes, and the sky that it was cut from is modelled on *fine* ones. An array over
either has a full *layout*. A function that is even along every axis may be held on the *quadrant*, which leaves out the
negative half of each axis but the last.
"""

import abc
import math
import operator
from collections.abc import Callable

import numpy as np
from equinox import field

from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import root
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.scaling import Wide
from jaxspec.runtime.types import Array, Scalar


class Modes(Internal):
    shape: tuple[int, ...] = field(static=True)  # of a map

    @property
    @abc.abstractmethod
    def layout(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def fine_layout(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def multiplicity(self) -> np.ndarray:
        """How many native modes each entry of the layout stands for."""

    @property
    @abc.abstractmethod
    def fine_multiplicity(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def pixel_volume(self) -> Array: ...

    @property
    def is_offloaded(self) -> bool:
        """Whether the long steps of planning go to an accelerator."""
        return False

    @property
    def wide_volume(self) -> Wide:
        return Wide.of(self.pixel_volume)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def unfold(values: Array, shape: tuple[int, ...]) -> Array:
    """Mirror values on the quadrant into a full layout. Of its `shape`, the last axis does not matter."""
    if np.ndim(values) == 0:
        return values
    xp = namespace(values)
    for axis, size in enumerate(shape[:-1], values.ndim - len(shape)):
        if values.shape[axis] != size:
            negative = (slice(None),) * axis + (slice((size - 1) // 2, 0, -1),)
            values = xp.concatenate([values, values[negative]], axis)
    return values


def matched(*planes: Array, ndim: int) -> list[Array]:
    """Values on one set of modes, in one layout: the quadrant if all of them allow it, and else the full one."""
    widest = max((np.shape(values)[-ndim:] for values in planes), default=())
    return [unfold(values, widest) if widest else values for values in planes]


def fold(values: Array, ndim: int) -> Array:
    """The transpose of `unfold`: add mirrored modes of the full layout onto the quadrant."""
    for axis in range(values.ndim - ndim, values.ndim - 1):
        size = values.shape[axis]
        before = (slice(None),) * axis
        positive = values[(*before, slice(size // 2 + 1))]
        negative = values[(*before, slice(size - 1, size // 2, -1))]
        margins = [(0, 0)] * values.ndim
        margins[axis] = (1, size // 2 - negative.shape[axis])
        values = positive + namespace(values).pad(negative, margins)
    return values


class Sampled(Internal):
    """A function of the wavevector on both sets of modes. Each is a scalar, a quadrant or a full layout."""

    native: Array
    fine: Array

    @classmethod
    def constant(cls, value: Scalar) -> "Sampled":
        array = np.array(value, np.float64) if isinstance(value, int | float) else value
        return cls(array, array)

    @property
    def is_constant(self) -> bool:
        return np.ndim(self.fine) == 0

    def plain(self) -> "Sampled":
        """The values as a plain `Sampled`. A subclass would make JAX compile a separate program."""
        return Sampled(self.native, self.fine)

    def as_arrays(self, modes: Modes) -> "Sampled":
        """With a scalar spread over the quadrant."""
        return Sampled(_at_least_quadrant(self.native, modes.layout), _at_least_quadrant(self.fine, modes.fine_layout))

    def on_native(self, modes: Modes) -> Array:
        """In the full layout."""
        return unfold(_at_least_quadrant(self.native, modes.layout), modes.layout)

    def on_fine(self, modes: Modes) -> Array:
        """In the full layout."""
        return unfold(_at_least_quadrant(self.fine, modes.fine_layout), modes.fine_layout)

    def combined(self, other: "Sampled", operation: Callable[[Array, Array], Array]) -> "Sampled":
        ndim = max(np.ndim(self.fine), np.ndim(other.fine), 1)
        native = operation(*matched(self.native, other.native, ndim=ndim))
        return Sampled(native, operation(*matched(self.fine, other.fine, ndim=ndim)))

    def equals(self, value: float) -> bool:
        """Whether it is known to be this constant."""
        return isinstance(self.fine, np.ndarray | np.floating) and self.is_constant and bool(self.fine == value)

    def __mul__(self, other: "Sampled") -> "Sampled":
        if self.equals(0) or other.equals(1):  # most factors of an instrument are 1, and many cross-spectra are 0
            return self.plain()
        return other.plain() if self.equals(1) else self.combined(other, operator.mul)

    def __add__(self, other: "Sampled") -> "Sampled":
        return self.combined(other, operator.add)


def _at_least_quadrant(values: Array, layout: tuple[int, ...]) -> Array:
    if np.ndim(values):
        return values
    return namespace(values).broadcast_to(values, (*(size // 2 + 1 for size in layout[:-1]), layout[-1]))


def geometric_mean(first: Sampled, second: Sampled) -> Sampled:
    return first if first is second else first.combined(second, lambda a, b: root(a) * root(b))
