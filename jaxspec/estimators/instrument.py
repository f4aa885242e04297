"""What the beam, the noise and the prewhitener make of a spectrum."""

import functools

import jax
import jax.numpy as jnp

from jaxspec.estimators.noise import PixelNoise
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.simulate import GaussianField, map_products
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.pytree import Array, Pytree, evolve, static


class PrewhitenedMaps(Pytree):
    """The Gaussian distribution of maps as they leave the prewhitener."""

    field: GaussianField
    pixel_noise: PixelNoise | None

    def draw(self, key: Array) -> Array:
        """Maps with the right covariance and less scatter than Gaussian ones."""
        maps = self.field.draw(key, fixed_amplitudes=True)
        return maps if self.pixel_noise is None else maps + self.pixel_noise.draw(jax.random.fold_in(key, 1))

    def covariance_times(self, pixels: Array) -> Array:
        result = self.field.covariance_times(pixels)
        return result if self.pixel_noise is None else result + self.pixel_noise.covariance_times(pixels)


class Instrument(Pytree):
    """Factors on the signal, and the noise. All are amplitudes but `transfer` and `noise`."""

    lattice: Lattice
    stencil: Sampled
    beams: tuple[Sampled, ...]  # of the first and the second field
    pixel: Sampled
    transfer: Sampled
    noise: list[Sampled] | None
    pixel_noise: PixelNoise | None
    stokes: Stokes = static()

    @functools.partial(jax.jit, static_argnums=1)
    def gain(self, fields: tuple[int, int] = (0, 1)) -> Sampled:
        """The factor from the sky's power to the prewhitened maps' power."""
        common = self.stencil * self.pixel
        factors = (common * common, self.beams[fields[0]], self.beams[fields[1]], self.transfer)
        return functools.reduce(Sampled.__mul__, (factor.unfolded(self.lattice) for factor in factors))

    def _prewhitened(self, signal: list[Sampled] | None, noise: Array | None) -> list[Sampled]:
        gain, whitening = self.gain(), (self.stencil * self.stencil).unfolded(self.lattice)
        spectra = [Sampled.constant(0.0)] * len(self.stokes.names)
        if signal is not None:
            spectra = [entry.unfolded(self.lattice) * gain for entry in signal]
        if noise is not None and self.noise is not None:
            whitening = whitening * Sampled.constant(noise)
            spectra = [a + b.unfolded(self.lattice) * whitening for a, b in zip(spectra, self.noise, strict=True)]
        return spectra

    @jax.jit
    def planes(self, signal: list[Sampled] | None, noise: Array | None = None) -> Array:
        """Cross-spectra of the prewhitened maps in units of pixel variance, with `noise` times the noise spectra."""
        return map_products(self.stokes, self.lattice, self._prewhitened(signal, noise)) / self.lattice.pixel_volume

    @jax.jit
    def maps(self, signal: list[Sampled] | None, noise: Array) -> PrewhitenedMaps:
        """The distribution of the signal plus noise whose power is scaled by `noise`."""
        pixels = self.pixel_noise and evolve(self.pixel_noise, variance=self.pixel_noise.variance * noise)
        planes = self.planes(signal, noise) * self.lattice.pixel_volume
        return PrewhitenedMaps(GaussianField.of(self.lattice, self.stokes.pairs, planes), pixels)

    @jax.jit
    def two_maps(self, first: Sampled, cross: Sampled, second: Sampled) -> PrewhitenedMaps:
        """The joint distribution of two scalar fields, each under its own beam."""
        pairs = [(0, 0), (0, 1), (1, 1)]
        spectra = zip((first, cross, second), pairs, strict=True)
        planes = [spectrum.unfolded(self.lattice).fine * self.gain(pair).fine for spectrum, pair in spectra]
        return PrewhitenedMaps(GaussianField.of(self.lattice, pairs, planes), None)

    @jax.jit
    def totals(self, autos: list[Sampled], window: Array) -> list[Sampled]:
        """Each field's prewhitened signal plus noise, with a variance map averaged under `window`."""
        signal = [Sampled.constant(0.0)] * len(self.stokes.names)
        for position, spectrum in zip(self.stokes.autos, autos, strict=True):
            signal[position] = spectrum
        spectra = self._prewhitened(signal, 1.0)
        totals = [jax.tree.map(jnp.abs, spectra[position]) for position in self.stokes.autos]
        if self.pixel_noise is None:
            return totals
        levels = jnp.sum(self.pixel_noise.variance * window**2, self.lattice.axes) * self.lattice.pixel_volume
        whitening = (self.stencil * self.stencil).unfolded(self.lattice)
        return [total + whitening * Sampled.constant(level) for total, level in zip(totals, levels, strict=True)]
