"""What the beam, the noise and any further filter make of a spectrum."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.observation.noise import NoisePart, PixelNoise, split_noise
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.simulate import GaussianField, map_products, stokes_field
from jaxspec.fields.spectrum import SpectrumLike, tabulate
from jaxspec.fields.stokes import Stokes
from jaxspec.filters import beams as filters
from jaxspec.filters.stencils import sample_response
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import root
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.randomness import Source
from jaxspec.runtime.types import Array, Scalar


class FilteredMaps(Internal):
    """The Gaussian distribution of maps as they leave a method's prefilter."""

    stationary: GaussianField
    pixel_noise: PixelNoise | None

    def draw(self, source: Source) -> Array:
        """Maps with the right covariance and less scatter than Gaussian ones."""
        maps = self.stationary.draw_phases(source)
        if self.pixel_noise is None:
            return maps
        if not isinstance(source, np.random.Generator):
            source = jax.random.fold_in(source, 1)
        return maps + self.pixel_noise.draw(source)

    def covariance_times(self, pixels: Array) -> Array:
        result = self.stationary.covariance_times(pixels)
        return result if self.pixel_noise is None else result + self.pixel_noise.covariance_times(pixels)


class Instrument(Internal):
    """What multiplies the signal, and the noise that is added to it.

    `response`, `beams` and `pixel` multiply the amplitude of a mode. `transfer` multiplies its power.
    """

    lattice: Lattice
    response: Sampled  # of a filter that acts on the signal and the noise alike
    beams: tuple[Sampled, ...]  # of the first and the second field
    pixel: Sampled
    transfer: Sampled
    noise: list[Sampled] | None
    pixel_noise: PixelNoise | None
    stokes: Stokes = field(static=True)

    @classmethod
    def of(
        cls,
        grid: Grid,
        stokes: Stokes,
        valid: np.ndarray,
        *,
        periodic: bool,
        origin: bool,
        beams: tuple[SpectrumLike | None, SpectrumLike | None],
        pixel_window: bool,
        transfer: Sampled | None,
        noise: Mapping[str, NoisePart],
    ) -> "Instrument":
        lattice = Lattice.of(grid, periodic)
        one = Sampled.constant(1.0)
        spectra, variance = split_noise(noise, stokes, grid, valid, periodic, origin)

        def amplitude(beam: SpectrumLike | None) -> Sampled:
            if beam is None:
                return one
            return tabulate(beam, grid, periodic, "the beam", origin=True, signed=True).plain()

        first_beam = amplitude(beams[0])
        second_beam = first_beam if beams[1] is beams[0] else amplitude(beams[1])
        return cls(
            lattice=lattice,
            response=one,
            beams=(first_beam, second_beam),
            pixel=filters.pixel_window(lattice) if pixel_window else one,
            transfer=one if transfer is None else transfer.plain(),
            noise=spectra,
            pixel_noise=None if variance is None else PixelNoise(variance, np.ones((1,) * grid.ndim), periodic),
            stokes=stokes,
        )

    @property
    def has_noise(self) -> bool:
        return self.noise is not None or self.pixel_noise is not None

    def of_field(self, field: int) -> "Instrument":
        """The instrument of the first or the second field's auto-spectrum."""
        return dataclasses.replace(self, beams=(self.beams[field],) * 2)

    def with_noise_scaled(self, factor: Scalar) -> "Instrument":
        spectra = self.noise and [entry * Sampled.constant(factor) for entry in self.noise]
        pixels = self.pixel_noise and dataclasses.replace(self.pixel_noise, variance=self.pixel_noise.variance * factor)
        return dataclasses.replace(self, noise=spectra, pixel_noise=pixels)

    def filtered(self, kernel: Array | None) -> "Instrument":
        """The instrument as maps show it once they are convolved with an even kernel."""
        if kernel is None:
            return self
        pixel_noise = self.pixel_noise and dataclasses.replace(self.pixel_noise, kernel=kernel)
        return dataclasses.replace(self, response=sample_response(kernel, self.lattice), pixel_noise=pixel_noise)

    @portable("fields")
    def gain(self, fields: tuple[int, int] = (0, 1)) -> Sampled:
        """The factor from the sky's power to the filtered maps' power."""
        on_the_sky = self.beams[fields[0]] * self.beams[fields[1]] * self.transfer * (self.pixel * self.pixel)
        return (on_the_sky * (self.response * self.response)).as_arrays(self.lattice)

    def amplitude(self) -> Sampled:
        """The factor from the amplitude of the sky's modes to that of the first field's filtered map."""
        transfer = Sampled(root(self.transfer.native), root(self.transfer.fine))
        return self.beams[0] * transfer * self.pixel * self.response

    def filtered_spectra(self, signal: list[Sampled] | None, noise: Scalar | None) -> list[Sampled]:
        spectra = [Sampled.constant(0.0)] * len(self.stokes.names)
        if signal is not None:
            gain = self.gain()
            spectra = [entry * gain for entry in signal]
        if noise is not None and self.noise is not None:
            whitening = self.response * self.response * Sampled.constant(noise)
            spectra = [entry + part * whitening for entry, part in zip(spectra, self.noise, strict=True)]
        return spectra

    @portable()
    def planes(self, signal: list[Sampled] | None, noise: Scalar | None = None) -> Array:
        """Cross-spectra of the filtered maps in units of pixel variance, with `noise` times the noise spectra."""
        return map_products(self.stokes, self.lattice, self.filtered_spectra(signal, noise)) / self.lattice.pixel_volume

    @jax.jit
    def observed(self, signal: list[Sampled] | None) -> Array:
        """[spectrum, *fine modes]: the filtered signal plus the noise. A variance map counts by its least value.

        Maps can have this signal, even a negative one, if these are the spectra of a field.
        """
        spectra = [entry.unfolded(self.lattice).fine for entry in self.filtered_spectra(signal, 1.0)]
        if self.pixel_noise is not None:
            variance = self.pixel_noise.variance
            least = jnp.min(variance, self.lattice.axes, where=variance > 0, initial=jnp.max(variance))
            gain = (self.response * self.response).unfolded(self.lattice).fine * self.lattice.pixel_volume
            for position, level in zip(self.stokes.autos, least, strict=True):
                spectra[position] += gain * level
        return jnp.stack(spectra)

    @portable()
    def maps(self, signal: list[Sampled] | None, noise: Scalar) -> FilteredMaps:
        """The distribution of the signal plus noise whose power is scaled by `noise`."""
        pixels = self.with_noise_scaled(noise).pixel_noise
        return FilteredMaps(stokes_field(self.stokes, self.lattice, self.filtered_spectra(signal, noise)), pixels)

    @jax.jit
    def two_maps(self, first: Sampled, cross: Sampled, second: Sampled) -> FilteredMaps:
        """The joint distribution of two scalar fields, each under its own beam."""
        pairs = [(0, 0), (0, 1), (1, 1)]
        spectra = zip((first, cross, second), pairs, strict=True)
        planes = [(spectrum * self.gain(pair)).fine for spectrum, pair in spectra]
        return FilteredMaps(GaussianField.of(self.lattice, pairs, planes), None)

    @portable()
    def totals(self, autos: list[Sampled], window: Array) -> list[Sampled]:
        """Each field's filtered signal plus noise, with a variance map averaged under `window`."""
        signal = [Sampled.constant(0.0)] * len(self.stokes.names)
        for position, spectrum in zip(self.stokes.autos, autos, strict=True):
            signal[position] = spectrum
        spectra = self.filtered_spectra(signal, 1.0)
        totals = [jax.tree.map(abs, spectra[position].as_arrays(self.lattice)) for position in self.stokes.autos]
        if self.pixel_noise is None:
            return totals
        levels = (self.pixel_noise.variance * window**2).sum(self.lattice.axes) * self.lattice.pixel_volume
        whitening = self.response * self.response
        return [total + whitening * Sampled.constant(level) for total, level in zip(totals, levels, strict=True)]
