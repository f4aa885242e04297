"""The part of a plan that measures maps, and so is cast to their precision."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from equinox import field

from jaxspec.estimators.core.decoupling import PlannedBlock
from jaxspec.estimators.core.method import Channel, Sides
from jaxspec.fields.labels import Block, Labels, in_pair_order
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.base import Geometry, Product
from jaxspec.geometry.bins import Binning
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import mean_product, real_product, tensordot
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

Maps: TypeAlias = Sequence[Array]  # one [component, *shape] for each field


class Meter(Internal):
    """Sums and bandpowers have a row for each of `labels.measured`. Each map is transformed once for all its blocks.

    Where a method takes `second` maps too, it gives the cross-spectra of the two sets, symmetrised.
    """

    runs_on_host: ClassVar[bool] = True  # whether NumPy can measure with it

    labels: Labels = field(static=True)
    geometry: Geometry
    binning: Binning
    channels: tuple[Channel, ...]
    blocks: tuple[PlannedBlock, ...]

    @property
    def is_single_window(self) -> bool:
        return all(channel.is_single_window for channel in self.channels)

    @property
    def windows(self) -> list[Array]:
        """That of each label."""
        return [
            own
            for channel, maps in zip(self.channels, self.labels.maps, strict=True)
            for own in channel.windows(len(maps))
        ]

    def sides(self, block: Block) -> Sides:
        return Sides.of(self.geometry, self.binning, block, *(self.channels[part.field] for part in block))

    def stacked(self, by_block: Iterable[Iterable[Array]]) -> Array:
        """Rows in the order of `labels.measured`, from those of each block."""
        rows = in_pair_order([planned.block for planned in self.blocks], by_block)
        return namespace(*rows).stack(rows)

    def rows_of(self, block: Block) -> np.ndarray:
        return np.array([self.labels.measured.index((min(pair), max(pair))) for pair in block.pairs])

    def alone(self, field: int) -> Self:
        """The meter of one field's own spectra."""
        stokes = Stokes(self.labels.maps[field])
        own = [planned for planned in self.blocks if planned.block.first.field == planned.block.second.field == field]
        blocks = (dataclasses.replace(planned, block=block) for planned, block in zip(own, stokes.blocks, strict=True))
        return dataclasses.replace(self, labels=stokes, channels=(self.channels[field],), blocks=tuple(blocks))

    def for_many_derivatives(self) -> Self:
        """One that may spend memory to take many at the same maps."""
        return self

    def with_fixed_weights(self) -> Self:
        """Without any weights that follow the map."""
        return self

    def prefilter(self, maps: Maps) -> list[Array]:
        """Maps as the user passes them, with or without an axis of components."""
        steps = zip(self.channels, maps, strict=True)
        return [channel.prefilter(own.reshape(-1, *self.geometry.shape)) for channel, own in steps]

    def component_pairs(self, block: Block, is_crossed: bool) -> list[list[tuple[int, int]]]:
        """Those whose mean product is each of a block's products. A second set's components follow the first's."""
        shift = len(self.labels.owners)
        pairs = [(min(pair), max(pair)) for pair in block.pairs]
        return [sorted({(i, j + shift), (j, i + shift)}) if is_crossed else [(i, j)] for i, j in pairs]

    def sums_of_modes(self, modes: Callable[[PlannedBlock], Any], is_crossed: bool, product: Product) -> Array:
        """`modes` gives those of the components that a block needs, by their numbers."""
        by_block = []
        for planned in self.blocks:
            own = modes(planned)
            products = [mean_product(product, own, pairs) for pairs in self.component_pairs(planned.block, is_crossed)]
            by_block.append(planned.weights.total(self.sides(planned.block), products))
        return self.stacked(by_block)

    def modes_of(self, maps: Maps, is_second: bool = False) -> Callable[[PlannedBlock], dict[int, Array]]:
        """As `sums_of_modes` takes them, for filtered maps. Each is transformed when it is first needed."""
        known: dict[tuple[type, int], dict[int, Array]] = {}

        def modes(planned: PlannedBlock) -> dict[int, Array]:
            found: dict[int, Array] = {}
            for part in planned.block:
                if (place := (type(planned.weights), part.field)) not in known:
                    start = is_second * len(self.labels.owners) + self.labels.span(part.field).start
                    own = planned.weights.modes(self.channels[part.field], maps[part.field])
                    known[place] = dict(enumerate(own, start))
                found |= known[place]
            return found

        return modes

    def sums(self, first: Maps, second: Maps | None = None, product: Product = real_product) -> Array:
        """q[spectrum, slot] of filtered maps."""
        left = self.modes_of(first)
        if second is None:
            return self.sums_of_modes(left, False, product)
        right = self.modes_of(second, True)
        return self.sums_of_modes(lambda planned: left(planned) | right(planned), True, product)

    @property
    def bias(self) -> Array:
        """The sums of the noise."""
        return self.stacked(planned.decoupler.bias for planned in self.blocks)

    def decouple(self, sums: Array, *, exponent: int = 1) -> Array:
        """From [spectrum, slot, ...] to [spectrum, bin, ...]. An `exponent` of 2 carries independent variances."""
        return self.stacked(
            tensordot(planned.decoupler.matrix**exponent, sums[self.rows_of(planned.block)], 2)
            for planned in self.blocks
        )

    def bandpowers(self, first: Maps, second: Maps | None = None) -> tuple[Array, Array]:
        """Those of filtered maps, and whether any weights that follow the maps converged."""
        sums = self.sums(first, second)
        return self.decouple(sums - self.bias if second is None else sums), np.array(True)
