"""What the beam, the noise and any further filter make of one map's spectra."""

import dataclasses
import operator
from collections.abc import Sequence

import jax
from equinox import field

from jaxspec.fields.labels import Part
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.windows import Filter, PixelNoise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array, Scalar


class Instrument(Internal):
    """What multiplies the amplitudes of the sky's modes, and the noise that is added to them."""

    geometry: Geometry
    signal: Sampled  # the beam, the pixel window and the root of the transfer function
    response: Sampled  # of a filter that acts on the signal and the noise alike
    noise: list[Sampled] | None
    pixel_noise: PixelNoise | None
    depth: Array | None  # as in `Settings`. It changes the covariance, and the level of the noise under a window.
    stokes: Stokes = field(static=True)

    @property
    def has_noise(self) -> bool:
        return self.noise is not None or self.pixel_noise is not None

    @property
    def amplitude(self) -> Sampled:
        return self.signal * self.response

    @portable()
    def gain(self, other: "Instrument | None" = None) -> Sampled:
        """The factor from the sky's power to that of the filtered map, or to its cross-power with an `other`."""
        amplitude = self.amplitude
        return (amplitude * (amplitude if other is None else other.amplitude)).as_arrays(self.geometry)

    def with_noise_scaled(self, factor: Scalar) -> "Instrument":
        spectra = self.noise and [entry * Sampled.constant(factor) for entry in self.noise]
        pixels = self.pixel_noise and dataclasses.replace(self.pixel_noise, variance=self.pixel_noise.variance * factor)
        return dataclasses.replace(self, noise=spectra, pixel_noise=pixels)

    def without_noise(self) -> "Instrument":
        return dataclasses.replace(self, noise=None, pixel_noise=None, depth=None)

    def stationary(self) -> "Instrument":
        """Without a spectrum of noise whose depth varies."""
        return self if self.depth is None else self.without_noise()

    def under(self, windows: Sequence[Array]) -> "Instrument":
        """With even noise, which is as loud as this is under each label's window."""
        if self.depth is None or self.noise is None:
            return self
        levels = [
            Sampled.constant((own * window**2).sum() / (window**2).sum())
            for own, window in zip(self.depth, windows, strict=True)
        ]
        factors = self.stokes.with_autos(levels, Sampled.constant(1.0))
        return dataclasses.replace(self, noise=list(map(operator.mul, self.noise, factors)), depth=None)

    def filtered(self, stencil: Filter | None) -> "Instrument":
        """The instrument as maps show it after this filter."""
        if stencil is None:
            return self
        pixel_noise = self.pixel_noise and dataclasses.replace(self.pixel_noise, stencil=stencil)
        return dataclasses.replace(self, response=stencil.response(self.geometry), pixel_noise=pixel_noise)

    def noise_of(self, part: Part) -> PixelNoise | None:
        noise = self.pixel_noise
        return noise and dataclasses.replace(noise, variance=noise.variance[part.span])

    @portable()
    def spectra(self, sky: Sequence[Sampled] | None) -> list[Sampled]:
        """Those of the filtered map, with any noise that is the same in all its pixels."""
        spectra = [Sampled.constant(0.0)] * len(self.stokes.pairs)
        if sky is not None:
            gain = self.gain()
            spectra = [entry * gain for entry in sky]
        if self.noise is None:
            return spectra
        whitening = self.response * self.response
        return [entry + part * whitening for entry, part in zip(spectra, self.noise, strict=True)]

    def in_pixel_units(self, spectra: Sequence[Sampled]) -> list[Sampled]:
        return [entry * Sampled.constant(1 / self.geometry.pixel_volume) for entry in spectra]

    def _uneven(self, variances: Array) -> list[Sampled]:
        whitening = self.response * self.response
        return [whitening * Sampled.constant(variance * self.geometry.pixel_volume) for variance in variances]

    @portable()
    def totals(self, autos: Sequence[Sampled], window: Array) -> list[Sampled]:
        """Each label's filtered signal plus noise, with a variance map averaged under the squares of `window`."""
        spectra = self.under([window] * len(autos)).spectra(self.stokes.with_autos(autos, Sampled.constant(0.0)))
        totals = [jax.tree.map(abs, spectra[position].as_arrays(self.geometry)) for position in self.stokes.autos]
        if self.pixel_noise is None:
            return totals
        uneven = self._uneven((self.pixel_noise.variance * (window**2 * self.geometry.areas)).sum(self.geometry.axes))
        return [total + noise for total, noise in zip(totals, uneven, strict=True)]

    @portable()
    def observed(self, sky: Sequence[Sampled] | None) -> Array:
        """[spectrum, *fine modes]: the filtered signal plus the noise. A variance map counts by its least value.

        Maps can have this signal, even a negative one, if these are the spectra of a field.
        """
        spectra = self.spectra(sky)
        if self.pixel_noise is not None:
            variance = self.pixel_noise.variance * self.geometry.areas
            least = namespace(variance).min(variance, self.geometry.axes, where=variance > 0, initial=variance.max())
            for position, noise in zip(self.stokes.autos, self._uneven(least), strict=True):
                spectra[position] += noise
        planes = [entry.on_fine(self.geometry) for entry in spectra]
        return namespace(*planes).stack(planes)
