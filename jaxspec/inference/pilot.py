"""A smooth spectrum found from the data, to serve as the fiducial.

A strongly tapered periodogram gives a first curve. Holes leak in spite of tapers, so the curve is then refined: the
maps are prewhitened for it, and it is corrected until its exact expected periodogram matches theirs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.fft
import scipy.interpolate

from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.plan import Plan
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.coupling import eigenspectrum_mean
from jaxspec.estimators.settings import Settings
from jaxspec.fields.bins import ring_of
from jaxspec.fields.grid import Grid, magnitude, wavenumbers
from jaxspec.fields.lattice import Lattice, Sampled, multiplicity
from jaxspec.fields.spectrum import Spectra, Spectrum, SpectrumLike, where_defined
from jaxspec.fields.stokes import Stokes, combine
from jaxspec.filters.aperture import Aperture, Prefilter
from jaxspec.filters.tapers import Apodized
from jaxspec.inference.choices import affordable_supports, flatness_target, flattening_stencil
from jaxspec.inference.smoothing import Curve, fit_curve
from jaxspec.runtime.notes import warn_unconverged
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.progress import working
from jaxspec.runtime.types import Array, Scalar

Trend = Callable[[np.ndarray], np.ndarray]  # log power against k

_RING_WIDTH, _MOST_RINGS, _TABLE_LENGTH = 0.01, 250, 4096
_MOST_ROUNDS, _STEPS_PER_ROUND = 4, 2
_FIRST_NW = 2.5  # of the first window; its sidelobes are 60 dB down
_SETTLED = 0.7  # in log power; a smaller change would not alter the stencil


class Pilot(NamedTuple):
    """One field's spectrum, and the fit at wavenumbers `k` that it came from."""

    spectrum: Spectrum
    k: np.ndarray
    curve: Curve
    is_settled: bool = False  # whether the last round of corrections left it as it was


class Rings:
    """Narrow rings of the native modes, on the host."""

    def __init__(self, settings: Settings) -> None:
        grid, k = settings.grid, settings.grid.k
        first, last = k[k > 0].min(), k.max()
        growth = max(_RING_WIDTH, np.log(last / first) / _MOST_RINGS / 1.5)
        edges = [0.75 * first]
        while edges[-1] <= last:
            edges.append(edges[-1] + max(min(grid.fundamental, 0.5 * edges[-1]), growth * edges[-1]))
        self.weights = ((k > 0) * multiplicity(grid.shape) * (1 if settings.cut is None else ~settings.cut)).ravel()
        self.index = np.maximum(ring_of(k, np.array(edges)), 0).ravel()
        modes = np.bincount(self.index, self.weights)
        self.filled, self.modes = modes > 0, modes[modes > 0]
        self.k = np.exp(self.mean(np.log(np.maximum(k, first))))

    def mean(self, plane: Array) -> np.ndarray:
        return np.bincount(self.index, self.weights * np.ravel(plane))[self.filled] / self.modes


def _autos(stokes: Stokes, lattice: Lattice, products: list[Array] | Array) -> Array:
    return combine(stokes.analysis[stokes.autos], products, stokes.harmonics(lattice.shape, lattice.spacing))


@jax.jit
def _periodogram(prefilter: Prefilter, aperture: Aperture, instrument: Instrument, maps: Array) -> Array:
    modes = aperture.transform(prefilter(maps))
    products = [real_product(modes[i], modes[j]) for i, j in instrument.stokes.pairs]
    return _autos(instrument.stokes, instrument.lattice, products)


@jax.jit
def _expected(aperture: Aperture, instrument: Instrument, signal: list[Sampled] | None) -> Array:
    """The mean of `_periodogram` for this signal alone or, without one, for the noise alone."""
    planes = instrument.planes(signal, 1.0 if signal is None else None)
    noise = instrument.pixel_noise if signal is None else None
    products = eigenspectrum_mean(instrument.lattice, aperture, None, planes, noise, tuple(instrument.stokes.autos))
    return _autos(instrument.stokes, instrument.lattice, products(0))


def _table(grid: Grid, k: np.ndarray, log_power: np.ndarray, trend: Trend) -> Spectrum:
    """A dense table over all the fine modes. Below the rings the curve goes on as a power law."""
    lowest = min(np.pi / (size * step) for size, step in zip(grid.shape, grid.spacing, strict=True))
    nodes = np.geomspace(0.8 * lowest, np.hypot.reduce(np.pi / np.array(grid.spacing), initial=0), _TABLE_LENGTH)
    x, y = np.log(k), log_power - trend(k)
    if len(k) == 1:
        return Spectrum(nodes, np.exp(y + trend(nodes)), beyond="constant")
    inside = scipy.interpolate.PchipInterpolator(x, y)(np.clip(np.log(nodes), x[0], x[-1]))
    below = np.clip((y[1] - y[0]) / (x[1] - x[0]), -6, 6) * np.minimum(np.log(nodes) - x[0], 0)
    return Spectrum(nodes, np.exp(np.minimum(inside + below + trend(nodes), 650)), beyond="constant")


def _log_of(function: SpectrumLike, exponent: int) -> Trend:
    def trend(k: np.ndarray) -> np.ndarray:
        values = np.abs(np.asarray(function(k), float)) + 0 * k
        return exponent * np.log(np.maximum(values, 1e-110))

    return trend


def _trends(settings: Settings, theory: SpectrumLike | None) -> list[Trend]:
    """Curves from which the spectrum might differ smoothly; the data choose among them."""
    trends: list[Trend] = [np.zeros_like]
    if settings.beam is not None:
        trends.append(_log_of(settings.beam, -2))
    if theory is not None:
        k = np.geomspace(settings.grid.fundamental / 100, 2 * settings.grid.k.max(), 4 * _TABLE_LENGTH)
        values = where_defined(theory, k)
        if (usable := np.isfinite(values) & (values > 0)).any():
            trends.append(lambda at: np.interp(at, k[usable], np.log(values[usable])))
    return trends


def trends_of(settings: Settings, theory: Spectra | None) -> list[list[Trend]]:
    """Those of each field."""
    theories = {} if theory is None else settings.stokes.as_dict(theory, "the theory")
    return [_trends(settings, theories.get(field * 2)) for field in settings.stokes.fields]


def _fit(
    grid: Grid, k: np.ndarray, observed: np.ndarray, background: Scalar, modes: np.ndarray, trends: list[Trend]
) -> Pilot:
    observed = np.maximum(observed, 1e-300)
    fits = [(fit_curve(k, observed, background + 0 * k, modes, trend(k)), trend) for trend in trends]
    curve, trend = min(fits, key=lambda fit: fit[0].cost)
    return Pilot(_table(grid, k, curve.log_power, trend), k, curve)


def corrected(
    pilot: Pilot, grid: Grid, ratio: np.ndarray, share: np.ndarray, modes: np.ndarray, trends: list[Trend]
) -> Pilot:
    """The pilot after a look at each ring's observed over its expected power, of which the field has a `share`.

    Each ring is rescaled as if the field's own part of it came from that ring alone.
    """
    share = np.clip(share, 1e-12, 1)
    level = np.exp(pilot.curve.log_power) / share
    return _fit(grid, pilot.k, ratio * level, (1 - share) * level, modes, trends)


def has_settled(before: list[Pilot], after: list[Pilot], tolerance: float) -> bool:
    """Whether log power has moved by less than two errors plus the `tolerance`, everywhere."""
    moves = [
        np.abs(new.curve.log_power - old.curve.log_power) - 2 * np.sqrt(np.diag(new.curve.covariance))
        for old, new in zip(before, after, strict=True)
    ]
    return bool(np.max(moves) < tolerance)


def as_settled(pilots: list[Pilot]) -> list[Pilot]:
    return [pilot._replace(is_settled=pilot.curve.converged) for pilot in pilots]


def judged_by_the_map(pilots: list[Pilot], ratios: list[np.ndarray], edges: np.ndarray) -> list[Pilot]:
    """Pilots that are still moving count as settled if that no longer shows in the map's expected power.

    Where a ring holds only leakage, its own power falls in every round, to no effect. `ratios` holds the observed
    over the expected power of the rings, for each field at each step so far.
    """
    before, after = np.reshape(ratios, (-1, len(pilots), len(pilots[0].k)))[-2:]
    in_bins = (pilots[0].k >= edges[0]) & (pilots[0].k < edges[-1])
    is_steady = (np.abs(np.log(after / before)) < _SETTLED)[:, in_bins].all()
    return as_settled(pilots) if is_steady else pilots


def warn_if_unsettled(pilots: list[Pilot]) -> None:
    if not all(pilot.is_settled for pilot in pilots):
        warn_unconverged(
            "the pilot spectrum, which sets the weights and the error bars, was still changing in its last round, so "
            "the error bars are rough. That happens where power leaks over many decades, as beyond a band limit."
        )


def _tapered_periodogram(plane: np.ndarray, grid: Grid, mask: np.ndarray) -> np.ndarray:
    """Under a Kaiser window, which is close to the first Slepian taper. It runs on the host, and compiles nothing."""
    factors = (np.kaiser(size + 2, np.pi * min(_FIRST_NW, size / 4))[1:-1] for size in grid.shape)
    window = math.prod(np.ix_(*factors), start=mask)
    modes = scipy.fft.rfftn(window * (plane - np.average(plane, weights=window)), workers=-1)
    return np.abs(modes) ** 2 * grid.pixel_volume / np.sum(window**2)


def _first_guess(settings: Settings, rings: Rings, maps: np.ndarray) -> list[Pilot]:
    """E and B both start as the mean of Q and U."""
    grid, unbeam = settings.grid, _trends(settings, None)[-1]
    levels = np.array([rings.mean(_tapered_periodogram(plane, grid, settings.mask)) for plane in maps])
    if len(maps) > 1:
        levels[-2:] = levels[-2:].mean(0)
    levels = np.maximum(levels, 1e-30 * levels.max()) * np.exp(unbeam(rings.k))
    return [_fit(grid, rings.k, level, 0.0, rings.modes / 4, [unbeam]) for level in levels]


def _without_templates(observation: Observation, maps: np.ndarray) -> np.ndarray:
    if observation.templates is None:
        return maps
    amplitudes = np.tensordot(maps, np.moveaxis(observation.templates, 0, -1), observation.grid.ndim)
    return maps - np.tensordot(amplitudes, observation.templates, 1) / np.count_nonzero(observation.masks[0])


@working("pilot")
def find_pilot(
    settings: Settings, maps: np.ndarray, *, theory: Spectra | None = None, noise_scale: float = 1.0
) -> list[Pilot]:
    """The spectrum of each field, from independent maps [map, component, ...] with `noise_scale` times the noise."""
    observation, rings = settings.observation(), Rings(settings)
    grid, lattice, stokes = settings.grid, observation.lattice, settings.stokes
    trends = trends_of(settings, theory)
    pilots = _first_guess(settings, rings, _without_templates(observation, maps[0]))
    support = affordable_supports(settings, 0.7)[-1]
    radii = magnitude(wavenumbers(lattice.fine_shape, grid.spacing, quadrant=True))
    everything = np.array([0.0, 2 * radii.max()])
    ratios = []
    for _ in range(_MOST_ROUNDS):
        before = list(pilots)
        target = flatness_target(settings, stokes.by_name([pilot.spectrum for pilot in pilots]), everything)
        stencil = flattening_stencil(target, support)
        maker = ApertureMaker.of(settings, Apodized(3.0 * max(grid.spacing)), stencil, observation.templates)
        prefilter, aperture = maker(settings.mask)
        instrument = observation.instrument.filtered(maker.kernel)
        observed = np.mean([_periodogram(prefilter, aperture, instrument, entry) for entry in maps], 0)
        noise = 0.0 if settings.noise is None else noise_scale * np.asarray(_expected(aperture, instrument, None))
        modes = rings.modes * len(maps) / (grid.size * np.sum(np.asarray(aperture.window) ** 4))
        for _ in range(_STEPS_PER_ROUND):
            parts = [
                _part_of(aperture, instrument, field, pilot.spectrum(radii) * (radii > 0))
                for field, pilot in enumerate(pilots)
            ]
            totals = np.maximum(sum(parts) + noise, 1e-300)
            for field, (pilot, total) in enumerate(zip(pilots, totals, strict=True)):
                ratio, share = rings.mean(observed[field] / total), rings.mean(parts[field][field] / total)
                ratios.append(ratio)
                pilots[field] = corrected(pilot, grid, ratio, share, modes, trends[field])
        if has_settled(before, pilots, _SETTLED):
            return as_settled(pilots)
    return judged_by_the_map(pilots, ratios, settings.edges)


def _part_of(aperture: Aperture, instrument: Instrument, field: int, power: Array) -> np.ndarray:
    """What one field with this power on the fine quadrant adds to each field's periodogram."""
    stokes = instrument.stokes
    signal = [Sampled(np.zeros(()), power * (position == stokes.autos[field])) for position in range(len(stokes.names))]
    return np.abs(np.asarray(_expected(aperture, instrument, signal)))


def shape_covariance(plan: Plan, pilots: list[Pilot]) -> np.ndarray:
    """What the uncertainty of the pilot's shape inside the bins adds to the covariance.

    A bandpower stands for the plain mean over its bin, but weighs the modes otherwise. The two agree for the
    true shape, and differ where a steep spectrum's slope is not well known.
    """
    binning, stokes, grid = plan.binning, plan.stokes, plan.settings.grid
    k = grid.k.ravel()
    reported, slot = binning.reported, np.ravel(binning.index)
    bins = reported.stop - reported.start
    covariance = np.zeros((len(stokes.names), bins) * 2)
    counted = np.ravel(binning.counted * multiplicity(grid.shape))
    for position, pilot, emphasis in zip(stokes.autos, pilots, np.asarray(plan.emphasis), strict=False):
        power, nodes = pilot.spectrum(k), len(pilot.k)
        place = np.interp(np.log(np.maximum(k, pilot.k[0])), np.log(pilot.k), np.arange(nodes))
        lower = place.astype(int)
        # Each mode's power is shared between the two nodes of the curve around it.
        cells = np.r_[slot * nodes + lower, slot * nodes + np.minimum(lower + 1, nodes - 1)]
        shares = np.r_[1 - place + lower, place - lower] * np.tile(power, 2)
        plain, weighted = (
            np.bincount(cells, shares * np.tile(weights, 2), binning.slots * nodes).reshape(-1, nodes)[reported]
            for weights in (counted, emphasis.ravel())
        )
        change = plain - weighted / np.maximum(weighted.sum(1, keepdims=True), 1e-300) * plain.sum(1, keepdims=True)
        change /= np.bincount(slot, counted, binning.slots)[reported, None]
        covariance[position, :, position] = change @ pilot.curve.covariance @ change.T
    return covariance.reshape(len(stokes.names) * bins, -1)
