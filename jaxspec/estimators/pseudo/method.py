"""The paper's method: prewhiten with one stencil, taper, transform, and sum the power in each slot."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
from equinox import field

from jaxspec.estimators.core.decoupling import PlannedBlock
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.method import Channel, Sides, Weights
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.fields.labels import Block, Kind, in_pair_order
from jaxspec.geometry.base import Form, Leakage
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.windows import PixelNoise, Prefilter, Spill, Window
from jaxspec.runtime.numerics import lookup
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.scaling import Wide
from jaxspec.runtime.types import Array


class Pseudo(Channel):
    filter: Prefilter
    aperture: Window

    @property
    def window(self) -> Array:
        return self.aperture.window

    @property
    def is_single_window(self) -> bool:
        return self.aperture.is_single

    @property
    def tapers(self) -> int | None:
        """Their number; None for a single window."""
        return None if self.aperture.is_single else self.aperture.count

    def prefilter(self, maps: Array) -> Array:
        return self.filter(maps)

    def windows(self, count: int) -> list[Array]:
        return self.aperture.of_labels(count)

    def weighted(self, maps: Array) -> Array:
        return self.aperture.projected(maps) * self.window

    def weighted_transposed(self, maps: Array) -> Array:
        return cast(Any, self.aperture).projected_transposed(maps * self.window)


def aperture_of(channel: Channel) -> Window:
    assert isinstance(channel, Pseudo)
    return channel.aperture


def paired(first: Window, second: Window) -> tuple[Window, Window]:
    return first.beside(second), second.beside(first)


class TaperTables(Internal):
    """What each taper would give alone. Any weighting of the tapers is a weighted sum of these."""

    leakage: Array  # [taper]: 1 - lambda
    coupling: Array  # [taper, slot, slot]
    bias: Wide  # [taper, slot]: the sums of the noise


class PseudoWeights(Weights):
    """The first three are as in `Form`. A single window's weight is part of those of the modes.

    If the geometry separates the labels, it `has_rows` of those, one for each spectrum.
    """

    of_modes: Array
    of_tapers: Array
    reach: int = field(static=True)
    has_rows: bool = field(static=True)
    tables: TaperTables | None = None  # only with adaptive weights

    def form(self, sides: Sides) -> Form:
        first, second = paired(aperture_of(sides.first), aperture_of(sides.second))
        other = second if sides.block.is_cross else None
        return Form(
            sides.geometry, sides.binning, first, other, self.of_modes, self.of_tapers, sides.block.kind, self.reach
        )

    def modes(self, channel: Channel, maps: Array) -> Array:
        return aperture_of(channel).transform(maps)

    def total(self, sides: Sides, products: Sequence[Array] | Array) -> Array:
        return self.form(sides).total(products)

    def modes_transposed(self, channel: Channel, modes: Array) -> Array:
        return aperture_of(channel).transform_transposed(modes)

    def total_transposed(self, sides: Sides, of_slots: Array) -> Array:
        return sides.geometry.spectra_transposed(
            sides.block.kind, lookup(of_slots, sides.binning.index) * self.of_modes
        )

    def crossed(self, kind: Kind, rows: np.ndarray) -> Self:
        return dataclasses.replace(self, of_modes=self.of_modes[rows]) if self.has_rows else self

    def in_units(self, exponent: Array | int) -> Self:
        if self.tables is None:
            return self
        return dataclasses.replace(self, tables=dataclasses.replace(self.tables, bias=self.tables.bias.over(exponent)))

    def expectation(self, sides: Sides, spectra: Sequence[Sampled], noise: PixelNoise | None = None) -> Array:
        return sides.geometry.expectation(self.form(sides), spectra, noise)

    def responses(self, sides: Sides, factors: Array, index: Array, length: int) -> Array:
        return sides.geometry.responses(self.form(sides), factors, index, length)


def weights_of(planned: PlannedBlock) -> PseudoWeights:
    assert isinstance(planned.weights, PseudoWeights)
    return planned.weights


def mode_weights_of(meter: Meter) -> list[Array]:
    """For each spectrum of a meter with single windows, the weight that its sums give to each mode."""

    def of_block(planned: PlannedBlock) -> list[Array]:
        weights = weights_of(planned)
        return list(weights.of_modes) if weights.has_rows else [weights.of_modes] * len(planned.block.pairs)

    by_block = map(of_block, meter.blocks)
    return in_pair_order([planned.block for planned in meter.blocks], by_block)


def spills_of(meter: Meter) -> dict[int, Spill]:
    """Those of the labels that have one."""
    spills = {meter.labels.span(n).stop - 1: aperture_of(own).spill() for n, own in enumerate(meter.channels)}
    return {label: spill for label, spill in spills.items() if spill is not None}


def mean_periodograms(
    leakage: Leakage, window: Window, instrument: Instrument, sky: Sequence[Sampled] | None
) -> list[Array]:
    """For each label of one map, with the noise. `leakage` is the window's."""
    stokes = instrument.stokes
    spectra = instrument.in_pixel_units(instrument.under(window.of_labels(len(stokes.autos))).spectra(sky))
    planes: list[Array] = []
    for part in stokes.parts:
        block = Block(part, part)
        own = stokes.within(block, spectra)
        power: Array = np.zeros((len(own), *instrument.geometry.layout))
        if not all(entry.equals(0) for entry in own):
            power = leakage.periodogram(block.kind, own, roughly=True)
        if (noise := instrument.noise_of(part)) is not None:
            power = power + instrument.geometry.noise_periodogram(block.kind, window, noise)
        planes += [power[position] for position in block.kind.leading]
    return planes
