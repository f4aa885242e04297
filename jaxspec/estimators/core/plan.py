"""A finished plan for any number of fields, which the estimators wrap for users."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from equinox import field

from jaxspec.estimators.core.decoupling import PlannedBlock
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.method import PlannedField
from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.skies import scaled_sky
from jaxspec.fields.labels import Block, Labels
from jaxspec.fields.stokes import TwoFields
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.tables import check_possible
from jaxspec.runtime.arrays import unstacked
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


class Plan(Internal):
    """Its methods must be called in float64.

    A *sky* is a list of spectra on the modes, in the order of `labels.pairs`. Bandpowers have the axes [spectrum, bin],
    with a row for each of `labels.measured`, and the sectors of a bin side by side.
    """

    recipe: Recipe
    fields: tuple[PlannedField, ...]
    binning: Binning
    blocks: tuple[PlannedBlock, ...]
    meter_class: type[Meter] = field(static=True)
    k: np.ndarray  # the mean |k| of each bin's modes
    modes: np.ndarray  # the number of measured modes in each bin, or in each of its sectors

    @property
    def labels(self) -> Labels:
        return self.recipe.labels

    @property
    def settings(self) -> Settings:
        """Those of the first field, which hold what all share."""
        return self.recipe.settings[0]

    @property
    def geometry(self) -> Geometry:
        return self.fields[0].instrument.geometry

    @property
    def meter(self) -> Meter:
        channels = tuple(own.channel for own in self.fields)
        return self.meter_class(self.labels, self.geometry, self.binning, channels, self.blocks)

    @property
    def splits(self) -> list[int]:
        """How many each field comes as. Where that is left open, its noise is not known in the mean."""
        return [own.splits or 1 for own in self.recipe.settings]

    def instruments(self, splits: Sequence[int] | None = None) -> list[Instrument]:
        """As the mean of so many splits of each field shows them."""
        counts = zip(self.fields, splits or self.splits, strict=True)
        return [own.instrument if count == 1 else own.instrument.with_noise_scaled(1 / count) for own, count in counts]

    def noise_bias(self, splits: Sequence[int] | None = None) -> Array:
        """The bandpowers of the noise, in the mean of so many splits of each field."""
        counts = np.array([(splits or self.splits)[self.labels.owners[a]] for a, _ in self.labels.measured])
        meter = self.meter
        return meter.decouple(meter.bias) / counts[:, None]

    def alone(self, field: int) -> "Plan":
        """The plan of one field's own spectra."""
        recipe = Recipe.of(self.recipe.settings[field])
        return dataclasses.replace(
            self, recipe=recipe, fields=(self.fields[field],), blocks=self.meter.alone(field).blocks
        )

    def crossed(self) -> "Plan":
        """That of the spectrum between two scalar fields, or of those between two maps of its one field."""
        if isinstance(self.labels, TwoFields):
            return self
        if len(self.fields) == 2:
            recipe = dataclasses.replace(self.recipe, labels=TwoFields("T", ("mask", "beam", "fiducial")))
            return dataclasses.replace(self, recipe=recipe, blocks=(self.blocks[1],))
        labels = TwoFields(self.settings.components)
        own = {(planned.block.first.size, planned.block.second.size): planned for planned in self.blocks}
        ordered = (Block(*sorted(block, key=lambda part: part.size)) for block in labels.blocks)
        blocks = tuple(own[block.first.size, block.second.size].between(block) for block in ordered)
        return dataclasses.replace(
            self, recipe=Recipe(labels, self.recipe.settings * 2, {}), fields=self.fields * 2, blocks=blocks
        )

    def without_noise(self, *numbers: int) -> "Plan":
        """With the same weights, but no noise in these fields."""
        fields = list(self.fields)
        for number in numbers:
            own = fields[number]
            assumed = dataclasses.replace(own.assumed, instrument=own.instrument.without_noise())
            fields[number] = dataclasses.replace(own, assumed=assumed)
        return dataclasses.replace(self, fields=tuple(fields))

    def by_sector(self, values: Array) -> Array:
        sectors = self.settings.sectors
        return values if sectors == 1 else values.reshape(*values.shape[:-1], -1, sectors)

    def as_given(self, values: Array) -> Any:
        """From [..., spectrum, bin] to what users get."""
        values = self.labels.folded(values, -2)
        return self.labels.by_key([self.by_sector(own) for own in unstacked(values, -2)])

    def sky(self, spectra: object, *, signed: bool = False) -> list[Sampled]:
        """From a user's spectra. Unless they are `signed`, each two labels must be able to have them."""
        sky = self.settings.on_modes(spectra, signed=signed, labels=self.labels)
        if not signed:
            check_possible(self.labels, sky, self.geometry, "the spectrum", in_pairs=True)
        return sky

    def fiducial_sky(self, *, in_relief: bool = False) -> list[Sampled]:
        labels = self.labels
        autos = [auto for own in self.fields for auto in own.assumed.fiducial or ()]
        sky = [autos[a] if a == b else self.recipe.fiducial_on_modes(n) for n, (a, b) in enumerate(labels.pairs)]
        reliefs = [relief for own in self.fields for relief in own.assumed.reliefs]
        return scaled_sky(labels, sky, reliefs) if in_relief else sky

    def bin_means(self, sky: Sequence[Sampled]) -> np.ndarray:
        """The plain means over each bin's modes. They are close to `predict`, and cost far less."""
        return np.array([self.binning.mean(spectrum.native) for spectrum in sky])[:, self.binning.reported]

    def gain(self, block: Block) -> Sampled:
        """The factor from the sky's spectra to those of the filtered maps, in units of pixel variance."""
        first, second = (self.fields[part.field].instrument for part in block)
        return first.in_pixel_units([first.gain(second)])[0]

    def predict(self, sky: Sequence[Sampled]) -> Array:
        meter = self.meter
        by_block = []
        for planned in self.blocks:
            gain = self.gain(planned.block)
            spectra = [entry * gain for entry in self.labels.within(planned.block, sky)]
            by_block.append(planned.decoupler(planned.weights.expectation(meter.sides(planned.block), spectra)))
        return meter.stacked(by_block)

    def counting_errors(self, power: Array, splits: Sequence[int] | None = None) -> np.ndarray:
        """sqrt((C_aa C_bb + C_ab^2) / N) in one row, for these bandpowers plus the noise, which may be uneven."""
        autos = self.labels.autos
        noise = np.asarray(self.noise_bias(splits))
        total = np.asarray(power) + noise
        uneven = noise[autos] * np.concatenate([own.unevenness() for own in self.recipe.settings])[:, None]
        products = [
            np.abs(total[autos[a]] * total[autos[b]]) + (1 + (a == b)) * uneven[a] * uneven[b]
            for a, b in self.labels.pairs
        ]
        return np.sqrt((products + total**2) / self.modes).ravel()
