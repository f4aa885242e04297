"""How good a plan is: the mean square of its errors, in units of those from mode counting."""

import dataclasses

import numpy as np

from jaxspec.choices.design.candidates import observed_power
from jaxspec.estimators.core.checks import make_binning
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.covariance.assembly import fiducial_formula, scene_of
from jaxspec.estimators.covariance.gradients import summed_variance
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.method import mean_periodograms
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Tapers
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.tables import Tabulated
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array

# Each draw of a large map has many modes, so plans are compared on no more draws than hold this many pixels.
_SCORING_PIXELS = 2**19
_MOST_DRAWS = 4  # all designs see the same draws, so a few are enough to rank them
# A bin this far below the one before it lies beyond the map's band limit, and no plan can measure it well.
_CLIFF = 1e-5
_CLIFF_WIDTH = 1.1  # a fall of that size within this factor in k is far steeper than any beam's or power law's
# On smoothed maps of 100 pixels a side, the optimal method's errors are twice those of mode counting where power falls
# as k to minus this power. If it also falls by the next factor in all, they are no better than the pseudo method's.
_PLUNGE = 20
_DEEP = 1e9


def _has_band_limit(plan: Plan) -> bool:
    """Whether the fiducial falls off a cliff inside the bins. That can be spread over two bins, and show in neither."""
    settings = plan.settings
    k = np.geomspace(max(settings.edges[0], settings.grid.fundamental), settings.edges[-1], 256)
    sky = settings.fiducial or {}
    if settings.relief is not None:
        tables = [own.as_arrays(plan.geometry) for own in plan.fiducial_sky(in_relief=True)]
        sky = settings.stokes.by_name(
            [Tabulated(tables[n].native, tables[n].fine, settings.grid, settings.periodic) for n in plan.labels.autos]
        )
    before, after = observed_power(settings, sky, "TEB", np.r_[k / _CLIFF_WIDTH, k]).reshape(2, -1)
    return bool(np.any(after < _CLIFF * before))


class Scorer:
    """Scores plans that have the same bins and fiducial as this one."""

    def __init__(self, plan: Plan, key: Array, splits: int, *, only_above_cliffs: bool = False) -> None:
        self.key = key
        self.splits = splits
        self.draws = int(np.clip(_SCORING_PIXELS // plan.geometry.size, 2, _MOST_DRAWS))
        counting = plan.counting_errors(plan.bin_means(plan.fiducial_sky()), [splits])
        by_bin = counting.reshape(len(plan.labels.pairs), len(plan.settings.edges) - 1, -1)
        falls = np.diff(np.log(np.maximum(by_bin, 1e-300)), axis=1, prepend=-np.inf) < np.log(_CLIFF)
        self.has_cliff = bool(falls.any()) or _has_band_limit(plan)
        levels = np.log(np.maximum(by_bin * np.sqrt(plan.modes).reshape(by_bin.shape[1:]), 1e-300))
        lowest = np.minimum.accumulate(levels, 1)
        self._slopes = (
            -np.diff(lowest, axis=1, prepend=lowest[:, :1]) / np.diff(np.log(plan.k), prepend=-np.inf)[:, None]
        )
        is_deep = lowest[:, 0] - lowest[:, -1] > np.log(_DEEP)
        self.plunges = self.has_cliff or bool(np.any(is_deep & (self._slopes.max(1) > _PLUNGE)))
        counted = (counting > 0) & ~(np.logical_or.accumulate(falls, 1).ravel() & only_above_cliffs)
        if not isinstance(plan.settings.purify, bool | str):  # pure B modes are the same under every design
            counted &= np.repeat(["B" not in key for key in plan.labels.keys], len(plan.modes))
        self.scales = np.divide(counted.sum() ** -0.5, counting, out=np.zeros_like(counting), where=counted)

    def optimal_score(self, settings: Settings) -> float:
        """That to expect of the optimal method. It loses the masked area, and more where the power plunges."""
        growth = 1 + (np.maximum.accumulate(self._slopes, 1) / _PLUNGE) ** 2
        return area_score(settings, settings.mask > 0) * float(np.mean(growth.ravel()[self.scales > 0] ** 2))

    def __call__(self, plan: Plan) -> float:
        """By the closed form if there is one. It ranks designs rightly unless leakage swamps them all."""
        if plan.meter.is_single_window:
            return float(np.abs(fiducial_formula(plan, self.splits).covariance.diagonal()) @ self.scales**2)
        return self.by_draws(plan)

    def by_draws(self, plan: Plan) -> float:
        scene = scene_of(plan, plan.fiducial_sky(), [self.splits])
        return float(summed_variance((scene.meter, scene.maps()), self.scales, self.key, self.draws))


class Screen:
    """Scores single windows on a flat grid without planning them, as if there were no decoupling and no mean."""

    def __init__(self, settings: Settings, splits: int) -> None:
        self.settings = settings
        self.instrument = settings.instrument().with_noise_scaled(1 / splits)
        self.binning = make_binning(settings)
        self.fiducial = settings.assumed(self.instrument).fiducial or ()

    def __call__(self, tapers: Tapers, prewhitener: Prewhitener | None) -> float:
        settings, binning = self.settings, self.binning
        stokes, geometry = settings.stokes, self.instrument.geometry
        try:
            channel = dataclasses.replace(ApertureMaker.of(settings, tapers, prewhitener, None), remove_mean=False)(
                settings.mask
            )
        except ValueError:  # no pixel is left
            return np.inf
        instrument = self.instrument.filtered(channel.filter.stencil)
        sky = stokes.with_autos(self.fiducial, Sampled.constant(0.0))
        seen = np.abs(mean_periodograms(geometry.leakage(channel.aperture), channel.aperture, instrument, sky))
        totals = instrument.totals(self.fiducial, channel.window)
        own = np.array([total.on_native(geometry) for total in totals]) / geometry.pixel_volume
        excess = []
        for part in stokes.parts:
            weights = ratio(1.0, seen[part.span].mean(0))
            signal = own[part.span].mean(0) * weights * binning.weights
            squares = binning.total(signal**2 / binning.multiplicity * (seen[part.span] * weights) ** 2)
            means = binning.total(signal * own[part.span] * weights)
            excess += list(ratio(np.sqrt(squares * binning.total(binning.weights)), means)[:, binning.reported])
        products = [excess[a] * excess[b] for a, b in stokes.pairs]
        return float(np.mean(products)) / geometry.coverage(np.asarray(channel.window))


def area_score(settings: Settings, mask: np.ndarray) -> float:
    """The score of a method that loses nothing but the masked area."""
    return 1 / settings.geometry.coverage(mask * np.sqrt(settings.geometry.areas))
