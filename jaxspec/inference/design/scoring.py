"""How good a plan is: the mean square of its errors, in units of those from mode counting."""

from typing import cast

import numpy as np

from jaxspec.estimators.core.covariance.gradients import summed_variance
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.masks import independent_fraction
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.inference.design.candidates import observed_power
from jaxspec.runtime.types import Array

# Each draw of a large map has many modes, so plans are compared on no more draws than hold this many pixels.
_SCORING_PIXELS = 2**19
# A bin this far below the one before it lies beyond the map's band limit, and no plan can measure it well.
_CLIFF = 1e-5
_CLIFF_WIDTH = 1.1  # a fall of that size within this factor in k is far steeper than any beam's or power law's


def _has_band_limit(settings: Settings) -> bool:
    """Whether the fiducial falls off a cliff inside the bins. That can be spread over two bins, and show in neither."""
    k = np.geomspace(max(settings.edges[0], settings.grid.fundamental), settings.edges[-1], 256)
    if settings.fiducial is None:
        return False
    sky = cast(dict[str, SpectrumLike], settings.in_relief(settings.fiducial))
    before, after = observed_power(settings, sky, "TEB", np.r_[k / _CLIFF_WIDTH, k]).reshape(2, -1)
    return bool(np.any(after < _CLIFF * before))


class Scorer:
    """Scores plans that have the same bins and fiducial as this one."""

    def __init__(self, plan: Plan, key: Array, splits: int, draws: int, *, only_above_cliffs: bool = False) -> None:
        self.key = key
        self.splits = splits
        self.draws = draws
        counting = plan.fiducial_errors(splits)
        by_bin = counting.reshape(len(plan.stokes.names), len(plan.settings.edges) - 1, -1)
        falls = np.diff(np.log(np.maximum(by_bin, 1e-300)), axis=1, prepend=-np.inf) < np.log(_CLIFF)
        self.has_cliff = bool(falls.any()) or _has_band_limit(plan.settings)
        counted = (counting > 0) & ~(np.logical_or.accumulate(falls, 1).ravel() & only_above_cliffs)
        self.scales = np.divide(counted.sum() ** -0.5, counting, out=np.zeros_like(counting), where=counted)

    def __call__(self, plan: Plan) -> float:
        """By the closed form if there is one. It ranks designs rightly unless leakage swamps them all."""
        if plan.settings.autos is None and (formula := plan.fiducial_formula(self.splits)) is not None:
            return float(np.abs(formula.covariance.diagonal()) @ self.scales**2)
        return self.by_draws(plan)

    def by_draws(self, plan: Plan) -> float:
        return float(summed_variance((plan.meter, plan.fiducial_maps(self.splits)), self.scales, self.key, self.draws))


def scoring_draws(settings: Settings, most: int) -> int:
    """The number of draws on which to compare two plans."""
    return int(np.clip(_SCORING_PIXELS // settings.grid.size, 2, most))


def area_score(mask: np.ndarray) -> float:
    """The score of a method that loses nothing but the masked area."""
    return 1 / independent_fraction(mask)
