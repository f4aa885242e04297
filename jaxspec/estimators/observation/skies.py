"""The spectra and the distribution of several maps, as they leave their prefilters."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from equinox import field

from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.fields.labels import Labels
from jaxspec.geometry.base import RandomField
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.windows import PixelNoise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import root
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.randomness import Source
from jaxspec.runtime.types import Array


def scaled_sky(labels: Labels, sky: Sequence[Sampled], amplitudes: Sequence[Sampled]) -> list[Sampled]:
    """The spectra once each label's modes are multiplied by its amplitude."""
    return [entry * amplitudes[a] * amplitudes[b] for entry, (a, b) in zip(sky, labels.pairs, strict=True)]


@portable("labels")
def filtered_spectra(labels: Labels, instruments: Sequence[Instrument], sky: Sequence[Sampled]) -> list[Sampled]:
    """`Instrument.spectra` for all the pairs of labels. Different maps have independent noise."""
    own = [iter(instrument.spectra(labels.of_map(field, sky))) for field, instrument in enumerate(instruments)]
    spectra = []
    for entry, pair in zip(sky, labels.pairs, strict=True):
        first, second = (labels.owners[label] for label in pair)
        if first == second:
            spectra.append(next(own[first]))
        else:
            spectra.append(entry * instruments[first].amplitude * instruments[second].amplitude)
    return spectra


class ModulatedNoise(Internal):
    """Stationary noise times a smooth amplitude. It has the methods of `PixelNoise`."""

    stationary: RandomField
    amplitude: Array

    def draw(self, source: Source) -> Array:
        return self.amplitude * self.stationary.draw_phases(source)

    def covariance_times(self, pixels: Array) -> Array:
        return self.amplitude * self.stationary.covariance_times(self.amplitude * pixels, range(len(pixels)))


def _uneven_noise(instrument: Instrument) -> PixelNoise | ModulatedNoise | None:
    if instrument.depth is None:
        return instrument.pixel_noise
    stationary = instrument.geometry.random_field(instrument.stokes, instrument.spectra(None))
    return ModulatedNoise(stationary, root(instrument.depth))


class FilteredMaps(Internal):
    """Their Gaussian distribution. Lists hold an array [component, *shape] for each map."""

    stationary: RandomField
    pixel_noises: tuple[PixelNoise | ModulatedNoise | None, ...]
    labels: Labels = field(static=True)

    def _by_map(self, components: Array) -> list[Array]:
        return [components[self.labels.span(number)] for number in range(len(self.pixel_noises))]

    def draw(self, source: Source) -> list[Array]:
        """Maps with the right covariance and less scatter than Gaussian ones."""
        maps = self._by_map(self.stationary.draw_phases(source))
        for number, noise in enumerate(self.pixel_noises):
            if noise is not None:
                own = source if isinstance(source, np.random.Generator) else jax.random.fold_in(source, 1 + number)
                maps[number] = maps[number] + noise.draw(own)
        return maps

    def covariance_times(self, maps: Mapping[int, Array]) -> list[Array]:
        """For some of the maps, by their numbers. The others count as zero."""
        components = [label for number in maps for label, owner in enumerate(self.labels.owners) if owner == number]
        pixels, *others = maps.values()
        pixels = namespace(pixels, *others).concatenate([pixels, *others]) if others else pixels
        result = self._by_map(self.stationary.covariance_times(pixels, components))
        for number, own in maps.items():
            if (noise := self.pixel_noises[number]) is not None:
                result[number] = result[number] + noise.covariance_times(own)
        return result


@portable("labels")
def filtered_maps(labels: Labels, instruments: Sequence[Instrument], sky: Sequence[Sampled]) -> FilteredMaps:
    spectra = filtered_spectra(labels, [own.stationary() for own in instruments], sky)
    stationary = instruments[0].geometry.random_field(labels, spectra)
    return FilteredMaps(stationary, tuple(map(_uneven_noise, instruments)), labels)
