"""Two ways to see through a mask's leakage: flatten the map for the present pilot, and compare with what is expected.

`StencilView` uses one stencil, as the pseudo method does, and is quick. `WhitenedView` uses the optimal method's
weights, which reach across gaps, and so copes with any mask.
"""

import abc
import dataclasses
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.build import make_binning
from jaxspec.estimators.core.method import pair_products
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.optimal.form import Weight
from jaxspec.estimators.optimal.inverse_covariance import Found, make_weight
from jaxspec.estimators.optimal.model import Model
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.expectation import MeanPeriodogram, noise_products
from jaxspec.fields.grid import magnitude, wavenumbers
from jaxspec.fields.lattice import Lattice, Sampled, unfold
from jaxspec.fields.masks import blank
from jaxspec.fields.spectrum import Spectrum
from jaxspec.fields.stokes import Stokes, combine
from jaxspec.filters.aperture import Aperture, Prefilter
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.tapers import Apodized
from jaxspec.inference.design.candidates import affordable_supports, flatness_target, flattening_stencil
from jaxspec.inference.pilot.rings import Rings
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import add_all, real_product
from jaxspec.runtime.types import Array

_KEPT_BY_THE_STENCIL = 0.7  # the widest stencil is used that leaves this fraction of the pixels
_APODISATION = 3.0  # pixels
_LEAST_OWN = 0.7  # a view is clear if this fraction of the power in every ring is the ring's own
_NEIGHBOURS = 24  # of each pixel. A pilot needs less whitening than a measurement, and this is far quicker.
# The expected power is the mean over simulated maps with this many pixels in all, but over 2 to 16 maps.
_SIMULATED_PIXELS = 2**18


class Comparison(NamedTuple):
    """The maps beside the present pilots. The first two have the axes [field, ring]."""

    ratio: np.ndarray  # observed over expected power
    share: np.ndarray  # the fraction of the expected power that comes from the field itself
    modes: np.ndarray  # [ring]: the number of independent modes
    is_clear: bool = False  # whether so little leaks that flattening the maps anew would show nothing more


class View(abc.ABC):
    """Independent maps [map, component, ...], with `noise_scale` times the noise of the settings."""

    most_rounds: ClassVar[int]
    tolerance: ClassVar[float]  # in log power: a pilot that moves by less, beyond its own errors, has settled

    def __init__(self, settings: Settings, maps: np.ndarray, noise_scale: float) -> None:
        self.settings = settings
        self.maps = maps
        self.noise_scale = noise_scale
        self.observation = settings.observation()
        self.rings = Rings(settings)

    @abc.abstractmethod
    def comparisons(self, spectra: list[Spectrum]) -> Iterator[Comparison]:
        """One round: flatten the maps for each field's spectrum, and compare once or more.

        The caller updates `spectra` in place after each comparison.
        """


def _autos(stokes: Stokes, lattice: Lattice, products: list[Array] | Array) -> Array:
    """[field, *modes]: the power of T, E and B, from the products of each pair of Stokes maps."""
    return combine(stokes.analysis[stokes.autos], products, stokes.harmonics(lattice.shape, lattice.spacing))


@portable()
def _periodogram(prefilter: Prefilter, aperture: Aperture, instrument: Instrument, maps: Array) -> Array:
    products = pair_products(instrument.stokes, real_product, aperture.transform(prefilter(maps)), None)
    return _autos(instrument.stokes, instrument.lattice, products)


def _noise_power(mean: MeanPeriodogram, instrument: Instrument) -> Array:
    """The mean of `_periodogram` for the noise alone."""
    products = mean.of_planes(instrument.planes(None, 1.0), roughly=True)
    if instrument.pixel_noise is not None:
        products += noise_products(mean.lattice, mean.first, instrument.pixel_noise, instrument.stokes.pairs)[0]
    return _autos(instrument.stokes, instrument.lattice, products)


class StencilView(View):
    """The expected periodogram is exact, leakage included."""

    most_rounds = 4
    tolerance = 0.7  # a smaller change would not alter the stencil

    def __init__(self, settings: Settings, maps: np.ndarray, noise_scale: float) -> None:
        super().__init__(settings, maps, noise_scale)
        self.radii = magnitude(wavenumbers(self.observation.lattice.fine_shape, settings.grid.spacing, quadrant=True))
        self.support = affordable_supports(settings, _KEPT_BY_THE_STENCIL)[-1]
        self._last: tuple[Prefilter, MeanPeriodogram] | None = None

    def _filters(self, stencil: Stencil) -> tuple[Prefilter, MeanPeriodogram]:
        """The aperture is the same in every round, unless it holds prewhitened templates."""
        window = Apodized(_APODISATION * max(self.settings.grid.spacing))
        maker = ApertureMaker.of(self.settings, window, stencil, self.observation.templates)
        if self._last is None or maker.templates is not None:
            prefilter, aperture = maker(self.settings.mask)
            self._last = prefilter, MeanPeriodogram(self.observation.lattice, aperture)
        return dataclasses.replace(self._last[0], kernel=maker.kernel), self._last[1]

    def comparisons(self, spectra: list[Spectrum]) -> Iterator[Comparison]:
        settings = self.settings
        grid = settings.grid
        radii = self.radii
        target = flatness_target(settings, settings.stokes.by_name(spectra), np.array([0.0, 2 * radii.max()]))
        prefilter, mean = self._filters(flattening_stencil(target, self.support))
        aperture = mean.first
        instrument = self.observation.instrument.filtered(prefilter.kernel)
        observed = np.mean([_periodogram(prefilter, aperture, instrument, entry) for entry in self.maps], 0)
        noise = np.zeros(())
        if instrument.has_noise:
            noise = self.noise_scale * np.asarray(_noise_power(mean, instrument))
        modes = self.rings.modes * len(self.maps) / (grid.size * np.sum(np.square(aperture.window**2)))
        gain = self.rings.mean(unfold(instrument.gain().native, grid.shape)) / grid.pixel_volume
        for _ in range(2):  # a second correction under the same stencil costs far less than a new round
            parts = [
                _part_of(mean, instrument, field, spectrum(radii) * (radii > 0))
                for field, spectrum in enumerate(spectra)
            ]
            signal = add_all(parts)
            totals = np.maximum(signal + noise, 1e-300)
            ratio = [self.rings.mean(plane) for plane in observed / totals]
            share = [self.rings.mean(part[field] / totals[field]) for field, part in enumerate(parts)]
            own = gain * np.array([spectrum(self.rings.k) for spectrum in spectra])
            is_clear = np.all(own > _LEAST_OWN * np.array([self.rings.mean(plane) for plane in signal]))
            yield Comparison(np.array(ratio), np.array(share), modes, bool(is_clear))


def _part_of(mean: MeanPeriodogram, instrument: Instrument, field: int, power: Array) -> np.ndarray:
    """What one field, with this power on the fine quadrant, adds to each field's periodogram."""
    stokes = instrument.stokes
    signal = [Sampled(np.zeros(()), power * (position == stokes.autos[field])) for position in range(len(stokes.names))]
    return np.abs(_autos(stokes, instrument.lattice, mean.of_planes(instrument.planes(signal), roughly=True)))


def _power(stokes: Stokes, lattice: Lattice, weight: Weight, maps: Array) -> Array:
    """[field, *modes]: the periodogram of the weighted maps."""
    modes = jnp.fft.rfftn(weight(blank(maps, weight.valid, weight.anchor)), axes=lattice.axes)
    return _autos(stokes, lattice, pair_products(stokes, real_product, modes, None))


_weighted_power = jax.jit(_power, static_argnums=0)


class WhitenedView(View):
    """The expected power comes from simulations. Correcting by this ratio is the EM iteration for the likelihood."""

    most_rounds = 12
    tolerance = 0.1  # the optimal method's weights follow the pilot closely, so it must be right to about 10%

    def __init__(self, settings: Settings, maps: np.ndarray, noise_scale: float) -> None:
        super().__init__(settings, maps, noise_scale)
        self.binning = make_binning(settings, self.observation.lattice)
        self.neighbours: Found = {}

    def comparisons(self, spectra: list[Spectrum]) -> Iterator[Comparison]:
        settings = self.settings
        stokes = settings.stokes
        lattice = self.observation.lattice
        valid = settings.mask > 0
        instrument = self.observation.instrument.with_noise_scaled(self.noise_scale)
        sky = settings.on_modes(stokes.by_name(spectra))
        autos = [sky[position] for position in stokes.autos]
        model = Model.of(instrument, autos, settings.mask, self.binning)
        weight = make_weight(self.observation, 0, model, most_neighbours=_NEIGHBOURS, found=self.neighbours).weight

        def ring_power(maps: Iterator[Array]) -> np.ndarray:
            power = np.mean([_weighted_power(stokes, lattice, weight, entry) for entry in maps], 0)
            return np.array([self.rings.mean(plane) for plane in power])

        def simulated(sky: list[Sampled], noise: float) -> np.ndarray:
            distribution = instrument.maps(sky, noise)
            count = np.clip(_SIMULATED_PIXELS // lattice.size, 2, 16)
            return ring_power(distribution.draw(np.random.default_rng(number)) for number in range(count))

        total = simulated(sky, 1.0)
        own = total.copy()
        if len(sky) > 1 or instrument.has_noise:
            for field, position in enumerate(stokes.autos):
                alone = [Sampled.constant(0.0)] * len(sky)
                alone[position] = sky[position]
                own[field] = simulated(alone, 0.0)[field]
        modes = self.rings.modes * len(self.maps) * valid.mean()
        yield Comparison(ring_power(iter(self.maps)) / total, own / total, modes)
