"""Two ways to see through a mask's leakage: flatten the map for the present pilot, and compare with what is expected.

`StencilView` uses one stencil, as the pseudo method does, and is quick. `WhitenedView` uses the optimal method's
weights, which reach across gaps, and so copes with any mask.
"""

import abc
import dataclasses
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from jaxspec.choices.design.candidates import affordable_supports, flatness_target, flattening_stencil
from jaxspec.choices.rings import Rings
from jaxspec.estimators.core.checks import make_binning
from jaxspec.estimators.core.method import Channel
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.skies import filtered_maps
from jaxspec.estimators.optimal.inverse_covariance import Found, make_weight
from jaxspec.estimators.optimal.model import Model
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.method import Pseudo, mean_periodograms
from jaxspec.estimators.pseudo.sphere import sphere_channel
from jaxspec.fields.spectrum import Spectrum, magnitude
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.tapers import soft_edge
from jaxspec.geometry.base import Geometry, Leakage, auto_power
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import flat
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.runtime.execution.portable import fft_for, portable
from jaxspec.runtime.notes import method_option
from jaxspec.runtime.numerics import add_all
from jaxspec.runtime.types import Array

_KEPT_BY_THE_STENCIL = 0.7  # the widest stencil is used that leaves this fraction of the pixels
_OCTAVES = 12
_LEAST_OWN = 0.7  # a view is clear if this fraction of the power in every ring is the ring's own
ROUGH_NEIGHBOURS = 24  # of each pixel. A pilot needs less whitening than a measurement, and this is far quicker.
# The expected power is the mean over simulated maps with this many pixels in all, but over 2 to 16 maps.
_SIMULATED_PIXELS = 2**18


class Comparison(NamedTuple):
    """The maps beside the present pilots. The first three have the axes [field, ring]."""

    ratio: np.ndarray  # observed over expected power
    share: np.ndarray  # the fraction of the expected power that comes from the field itself
    modes: np.ndarray  # the number of independent modes
    is_clear: bool = False  # whether so little leaks that flattening the maps anew would show nothing more


class View(abc.ABC):
    """Independent maps [map, component, ...], with `noise_scale` times the noise of the settings."""

    most_rounds: ClassVar[int]
    tolerance: ClassVar[float]  # in log power: a pilot that moves by less, beyond its own errors, has settled

    def __init__(
        self, settings: Settings, maps: np.ndarray, noise_scale: float, *, may_be_striped: bool = False
    ) -> None:
        self.settings = settings
        self.may_be_striped = may_be_striped
        self.maps = maps
        self.windows: list[Array] = [settings.mask] * len(settings.components)  # of each label, in the last round
        self.noise_scale = noise_scale
        self.instrument = settings.instrument()
        is_used = ~self.instrument.geometry.is_mean & (True if settings.dropped is None else ~settings.dropped)
        grid = settings.grid
        step = grid.fundamental if isinstance(grid, Grid) else np.pi / settings.geometry.extent(settings.mask)
        self.rings = Rings.for_a_pilot(grid, is_used * self.instrument.geometry.multiplicity, step)

    def counted(self, modes: np.ndarray, squares: np.ndarray, expected: np.ndarray | None = None) -> np.ndarray:
        """[field, ring]: the `modes` that count, from the mean `squares` of those of each field and their model."""
        if not self.may_be_striped:
            return np.broadcast_to(modes, (len(squares), len(modes)))
        geometry = self.instrument.geometry
        of_mask = geometry.own_concentration(*[self.settings.mask**2] * 2)
        return modes / np.maximum(self.rings.concentration(geometry, squares, len(self.maps), expected) / of_mask, 1)

    @abc.abstractmethod
    def comparisons(self, spectra: list[Spectrum]) -> Iterator[Comparison]:
        """One round: flatten the maps for each field's spectrum, and compare once or more.

        The caller updates `spectra` in place after each comparison.
        """


class StencilView(View):
    """The expected periodogram is exact, leakage included."""

    most_rounds = 4
    tolerance = 0.7  # a smaller change would not alter the stencil

    def __init__(
        self, settings: Settings, maps: np.ndarray, noise_scale: float, *, may_be_striped: bool = False
    ) -> None:
        super().__init__(settings, maps, noise_scale, may_be_striped=may_be_striped)
        self.radii = np.asarray(self.instrument.geometry.sample(magnitude).fine)
        self.support = affordable_supports(settings, _KEPT_BY_THE_STENCIL)[-1]
        # On the sphere a window costs transforms, so that of the likely plan is used while the view is clear.
        self.widest = self.support
        self.support = min(self.support, 1) if isinstance(settings.grid, SphereGrid) else self.support
        self._last: tuple[Pseudo, Leakage] | None = None

    def _filters(self, stencil: Stencil, spectra: list[Spectrum]) -> tuple[Pseudo, Leakage]:
        """The aperture is the same in every round, unless it holds prewhitened templates."""
        window = soft_edge(self.settings.grid)
        if isinstance(grid := self.settings.grid, SphereGrid):
            settings = self.settings.replace(fiducial=self.settings.stokes.by_name(spectra))  # for pure B, if it pays
            channel = sphere_channel(settings, grid, window, stencil)
            return channel, self.instrument.geometry.leakage(channel.aperture)
        maker = ApertureMaker.of(self.settings, window, stencil, self.settings.template_basis())
        if self._last is None or maker.templates is not None:
            channel = maker(self.settings.mask)
            self._last = channel, self.instrument.geometry.leakage(channel.aperture)
        channel, leakage = self._last
        return dataclasses.replace(channel, filter=dataclasses.replace(channel.filter, stencil=maker.stencil)), leakage

    def comparisons(self, spectra: list[Spectrum]) -> Iterator[Comparison]:
        settings = self.settings
        grid = settings.grid
        radii = self.radii
        # A sphere has so many octaves that a stencil which served most modes would drown the lowest in leakage.
        is_sphere = isinstance(grid, SphereGrid)
        edges = np.geomspace(2, 2 * radii.max(), _OCTAVES) if is_sphere else np.array([0.0, 2 * radii.max()])
        target = flatness_target(settings, settings.stokes.by_name(spectra), edges)
        channel, leakage = self._filters(flattening_stencil(target, self.support), spectra)
        aperture = channel.aperture
        self.windows = channel.windows(len(settings.components))
        instrument = self.instrument.filtered(channel.filter.stencil)
        geometry = instrument.geometry
        stokes = instrument.stokes
        powers = []
        squares = np.zeros(len(stokes.components))
        for entry in self.maps:
            own = aperture.transform(channel.filter.of_blanked(entry))
            powers.append(auto_power(geometry, stokes, own))
            if self.may_be_striped:
                squares = (squares.T + np.abs(geometry.labelled(own)).T ** 2).T
        del own
        observed = np.mean(powers, 0)
        noise = self.noise_scale * np.array(mean_periodograms(leakage, aperture, instrument, None))
        modes = self.rings.modes * len(self.maps) * geometry.coverage(np.asarray(aperture.window))
        gain = self.rings.mean(instrument.gain().on_native(geometry)) / grid.pixel_volume

        def part_of(label: int, spectrum: Spectrum) -> np.ndarray:
            """What one label adds to each one's periodogram."""
            sky = [Sampled.constant(0.0)] * len(stokes.pairs)
            sky[stokes.autos[label]] = Sampled(np.zeros(()), spectrum(radii) * (radii > 0))
            return np.abs(mean_periodograms(leakage, aperture, instrument.without_noise(), sky))

        for _ in range(2):  # a second correction under the same stencil costs far less than a new round
            parts = [part_of(label, spectrum) for label, spectrum in enumerate(spectra)]
            signal = add_all(parts)
            totals = np.maximum(signal + noise, 1e-300)
            ratio = self.rings.mean(observed / totals)
            share = [self.rings.mean(part[field] / totals[field]) for field, part in enumerate(parts)]
            own = gain * np.array([spectrum(self.rings.k) for spectrum in spectra])
            is_clear = np.all(own > _LEAST_OWN * self.rings.mean(signal))
            if is_sphere:
                of_itself = self.rings.mean(np.array([part[field] for field, part in enumerate(parts)]))
                share = list(share * np.minimum(own / np.maximum(of_itself, 1e-300), 1))
            yield Comparison(ratio, np.array(share), self.counted(modes, squares, totals), bool(is_clear))
        self.support = self.support if is_clear else self.widest


@portable("stokes", heavy=True)
def _weighted_power(stokes: Stokes, geometry: Geometry, channel: Channel, maps: Array) -> list[Array]:
    """The periodogram of each label of the weighted maps."""
    return auto_power(
        geometry, stokes, fft_for(maps).rfftn(channel.weighted(channel.prefilter(maps)), None, geometry.axes)
    )


class WhitenedView(View):
    """The expected power comes from simulations. Correcting by this ratio is the EM iteration for the likelihood."""

    most_rounds = 12
    tolerance = 0.1  # the optimal method's weights follow the pilot closely, so it must be right to about 10%

    def __init__(
        self, settings: Settings, maps: np.ndarray, noise_scale: float, *, may_be_striped: bool = False
    ) -> None:
        flat(settings.grid, "the optimal method", f"use {method_option('pseudo')}")
        super().__init__(settings, maps, noise_scale, may_be_striped=may_be_striped)
        self.binning = make_binning(settings)
        self.neighbours: Found = {}

    def comparisons(self, spectra: list[Spectrum]) -> Iterator[Comparison]:
        settings = self.settings
        stokes = settings.stokes
        geometry = self.instrument.geometry
        valid = settings.mask > 0
        instrument = self.instrument.with_noise_scaled(self.noise_scale)
        sky = settings.on_modes(stokes.by_name(spectra))
        autos = [sky[position] for position in stokes.autos]
        model = Model.of(instrument, autos, settings.mask, self.binning)
        channel = make_weight(settings, model, most_neighbours=ROUGH_NEIGHBOURS, found=self.neighbours).channel

        def ring_power(maps: Iterator[Array]) -> np.ndarray:
            return self.rings.mean(np.mean([_weighted_power(stokes, geometry, channel, entry) for entry in maps], 0))

        def simulated(sky: list[Sampled], seen_through: Instrument) -> np.ndarray:
            distribution = filtered_maps(stokes, [seen_through], sky)
            count = np.clip(_SIMULATED_PIXELS // geometry.size, 2, 16)
            return ring_power(distribution.draw(np.random.default_rng(number))[0] for number in range(count))

        total = simulated(sky, instrument)
        own = total.copy()
        if len(sky) > 1 or instrument.has_noise:
            for field, position in enumerate(stokes.autos):
                alone = [Sampled.constant(0.0)] * len(sky)
                alone[position] = sky[position]
                own[field] = simulated(alone, instrument.without_noise())[field]
        modes = self.rings.modes * len(self.maps) * valid.mean()
        observed = np.mean([_weighted_power(stokes, geometry, channel, entry) for entry in self.maps], 0)
        yield Comparison(self.rings.mean(observed) / total, own / total, self.counted(modes, observed))
