"""What a method must give. With its weights fixed, either method is a quadratic form of the maps.

    maps --prefilter--> filtered maps --channel--> modes --weights--> q[spectrum, slot]

A method gives each field a `Channel`, and each block of spectra its `Weights`. The mean of the sums q is linear in the
spectra, so it can be inverted for bandpowers, and their gradient gives their covariance.

A *slot* is any bin, or one sector of a bin, including the hidden guard bins. A map has the axes [component, *shape].
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxspec.estimators.core.settings import Assumed
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.fields.labels import Block, Kind, Part
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.windows import PixelNoise
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


class Channel(Internal):
    """The linear steps from one field's map to its modes."""

    @property
    @abc.abstractmethod
    def window(self) -> Array:
        """The weight of each pixel, up to a factor."""

    @property
    @abc.abstractmethod
    def is_single_window(self) -> bool:
        """Whether the filtered map is only windowed. The errors then have a formula."""

    @abc.abstractmethod
    def prefilter(self, maps: Array) -> Array:
        """Blank the masked pixels, and apply any stationary filter."""

    @abc.abstractmethod
    def weighted(self, maps: Array) -> Array:
        """Filtered maps as they are transformed: weighted, and zero where the method does not use them."""

    @abc.abstractmethod
    def weighted_transposed(self, maps: Array) -> Array:
        """Only the optimal method needs it, and so only a flat grid has it."""

    def windows(self, count: int) -> list[Array]:
        """That of each of its labels."""
        return [self.window] * count

    def of_part(self, part: Part) -> Self:
        """The channel for T alone, or for Q and U."""
        return self


class Sides(NamedTuple):
    """Where a block stands."""

    geometry: Geometry
    binning: Binning
    block: Block
    first: Channel  # each for its own part
    second: Channel

    @classmethod
    def of(cls, geometry: Geometry, binning: Binning, block: Block, first: Channel, second: Channel) -> "Sides":
        return cls(geometry, binning, block, first.of_part(block.first), second.of_part(block.second))


class Weights(Internal):
    """How the modes of one block are summed. Spectra and sums are in units of the filtered maps' pixel variance."""

    @abc.abstractmethod
    def modes(self, channel: Channel, maps: Array) -> Array:
        """Those of filtered maps that are summed. They must be the same for all weights of one class."""

    @abc.abstractmethod
    def total(self, sides: Sides, products: Sequence[Array] | Array) -> Array:
        """q[spectrum, slot], from the products of the modes of each pair of components."""

    @abc.abstractmethod
    def modes_transposed(self, channel: Channel, modes: Array) -> Array: ...

    @abc.abstractmethod
    def total_transposed(self, sides: Sides, of_slots: Array) -> Array:
        """The weight of each product of modes in a sum of the q with these factors."""

    @abc.abstractmethod
    def expectation(self, sides: Sides, spectra: Sequence[Sampled], noise: PixelNoise | None = None) -> Array:
        """The mean of the sums for filtered maps with these spectra, plus noise that differs from pixel to pixel."""

    @abc.abstractmethod
    def crossed(self, kind: Kind, rows: np.ndarray) -> Self:
        """The same for a block of this kind between two maps of the field, whose spectra are these of its own."""

    def in_units(self, exponent: Array | int) -> Self:
        """For sums in units of 2 to this power."""
        return self

    def noise_sums(self, sides: Sides, spectra: Sequence[Sampled], noise: PixelNoise | None) -> Array:
        """`expectation` for the noise, whose bias is subtracted."""
        return self.expectation(sides, spectra, noise)

    @abc.abstractmethod
    def responses(self, sides: Sides, factors: Array, index: Array, length: int) -> Array:
        """As `Geometry.responses`."""


class PlannedField(Internal):
    """One field under its method. A subclass adds what the method needs to plan the field's blocks."""

    assumed: Assumed
    channel: Channel
    emphasis: Array  # [label, *native modes]: how each auto-spectrum weighs the sky's modes, up to a factor

    @property
    def instrument(self) -> Instrument:
        return self.assumed.instrument


class Coupled(NamedTuple):
    """A block's weights with their coupling, before that is inverted."""

    weights: Weights
    coupling: Array  # [spectrum, slot, spectrum, slot]: the sums for each slot's profile
    scales: Array  # [spectrum, slot]: the bandpower of each profile, in units of pixel variance
    white: Array | float = 1.0  # [spectrum, slot]: the multiples of the profiles that are white when they leak
