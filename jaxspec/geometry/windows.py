"""The linear steps from a map to its modes: blanking, a local filter, projecting out templates, and a window."""

import abc
from typing import NamedTuple, Self

from jaxspec.fields.masks import blank
from jaxspec.geometry.modes import Modes, Sampled
from jaxspec.runtime.numerics import root
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.randomness import Source, signs
from jaxspec.runtime.types import Array, Scalar


class Filter(Internal):
    """A local filter that is the same everywhere. Maps have the axes [component, *shape]."""

    @abc.abstractmethod
    def __call__(self, maps: Array) -> Array: ...

    @abc.abstractmethod
    def transposed(self, maps: Array) -> Array: ...

    @abc.abstractmethod
    def response(self, modes: Modes) -> Sampled:
        """Its factor on the amplitude of each mode."""


class Prefilter(Internal):
    """Blanks the masked pixels, then prewhitens."""

    valid: Array
    stencil: Filter | None
    anchor: Array | None  # the flat index of a valid pixel, if the mean is to be removed

    def __call__(self, maps: Array) -> Array:
        maps = blank(maps, self.valid, self.anchor)
        return maps if self.stencil is None else self.stencil(maps)

    def of_blanked(self, maps: Array) -> Array:
        """For maps that are finite everywhere, which may spare a copy."""
        return maps if self.stencil is None and self.anchor is None else self(maps)


class PixelNoise(Internal):
    """Independent pixels of unequal variance, [component, *shape], after a filter."""

    variance: Array
    stencil: Filter | None = None

    def draw(self, source: Source) -> Array:
        pixels = root(self.variance) * signs(source, self.variance.shape, self.variance.dtype)
        return pixels if self.stencil is None else self.stencil(pixels)

    def covariance_times(self, pixels: Array) -> Array:
        if self.stencil is None:
            return self.variance * pixels
        return self.stencil(self.variance * self.stencil.transposed(pixels))


class Spill(NamedTuple):
    """The slopes of a window that makes B modes pure bring down power from short waves, which acts as uneven noise."""

    amplitude: Array  # of that noise in each pixel; its squares sum to 1
    source: Array  # [*native modes]: the share that each brings


class Window(Internal):
    """What is projected out of a filtered map, and the window that it is transformed under. Its squares sum to 1."""

    window: Array

    @abc.abstractmethod
    def projected(self, maps: Array) -> Array:
        """Maps [component, *shape] without the templates."""

    @abc.abstractmethod
    def transform(self, maps: Array) -> Array:
        """The modes [component, ...] of projected maps under the window."""

    @abc.abstractmethod
    def transform_transposed(self, modes: Array) -> Array:
        """The gradient in the maps of the sum, over the layout, of their modes' real products with these."""

    @abc.abstractmethod
    def transform_within(self, maps: Array, other: Self) -> Array:
        """As `transform`, but under the product of this window and another."""

    @abc.abstractmethod
    def is_like(self, other: Self) -> bool:
        """Whether two concrete windows do the same to their maps."""

    def beside(self, other: Self) -> Self:
        """This window as the formulas for its cross-spectrum with another need it."""
        return self

    def of_labels(self, count: int) -> list[Array]:
        """The weights of the pixels for each label."""
        return [self.window] * count

    def spill(self) -> Spill | None:
        """That of the last label."""
        return None

    @property
    def kept(self) -> Array | None:
        """If it filters some members out of each native mode, the fraction that is left."""
        return None

    @property
    def is_single(self) -> bool:
        """Whether no tapers multiply the window."""
        return True

    @property
    def count(self) -> int:
        """The number of tapers."""
        return 1

    def overlaps(self, other: Self, factor: Scalar = 1.0) -> Array:
        """The sum over pixels of `factor` times each taper times its counterpart in `other`."""
        return (self.window * other.window * factor).sum().reshape(1)
