"""A smooth curve of power against wavenumber: the first guess at it, and how it is corrected."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.interpolate

from jaxspec.choices.pilot.smoothing import Curve, fit_curve
from jaxspec.choices.rings import Rings
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.spectrum import TABLE_LENGTH, Spectra, Spectrum, SpectrumLike
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.geometry.tables import where_defined
from jaxspec.runtime import numerics
from jaxspec.runtime.types import Scalar

Trend = Callable[[np.ndarray], np.ndarray]  # log power against k
_STEEPEST_START = 6  # the slope of the curve at the longest waves
_STEEPEST_UNDER_A_CUT = 2  # no ring can correct the curve there, and a steep one would be taken to leak into all

# A signal too faint to be seen would be fitted with any slope, and a steep one would put a bin's weight on a few modes.
# So a pilot stays above this fraction of the error of the modes that lie within the next distance in log k.
_UNSEEN = 0.1
_NEARBY = 0.4


class Pilot(NamedTuple):
    """One field's spectrum, and the fit at wavenumbers `k` that it came from."""

    spectrum: Spectrum
    k: np.ndarray
    curve: Curve
    is_settled: bool = False  # whether further corrections would leave it as it is


def _table(grid: AnyGrid, k: np.ndarray, log_power: np.ndarray, trend: Trend) -> Spectrum:
    """A dense table over all the fine modes. Below the rings the curve goes on as a power law."""
    nodes = np.geomspace(0.4 * grid.lowest, geometry_of(grid, True).highest, TABLE_LENGTH)
    x = np.log(k)
    y = log_power - trend(k)
    if len(k) == 1:
        return Spectrum(nodes, np.exp(y + trend(nodes)), beyond="constant")
    # The first ring may hold one mode. If that is faint by chance, every correction lowers it further.
    y[0] = max(y[0], y[1] - _STEEPEST_START * (x[1] - x[0]))
    inside = scipy.interpolate.PchipInterpolator(x, y)(np.log(nodes).clip(x[0], x[-1]))
    steepest = _STEEPEST_START if k[0] < 2 * grid.fundamental else _STEEPEST_UNDER_A_CUT
    below = max((y[1] - y[0]) / (x[1] - x[0]), -steepest) * np.minimum(np.log(nodes) - x[0], 0)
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
        k = np.geomspace(settings.grid.fundamental / 100, 2 * settings.grid.k.max(), 4 * TABLE_LENGTH)
        values = where_defined(theory, k)
        if (usable := np.isfinite(values) & (values > 0)).any():
            trends.append(lambda at: np.interp(at, k[usable], np.log(values[usable])))
    return trends


def trends_of(settings: Settings, theory: Spectra | None) -> list[list[Trend]]:
    """For each field, the curves from which its spectrum might differ smoothly."""
    theories = {} if theory is None else settings.stokes.as_dict(theory, "the theory")
    return [_trends(settings, theories.get(field * 2)) for field in settings.stokes.letters]


def _fit(
    grid: AnyGrid, k: np.ndarray, observed: np.ndarray, background: Scalar, modes: np.ndarray, trends: list[Trend]
) -> Pilot:
    observed = np.maximum(observed, 1e-300)
    fits = [(fit_curve(k, observed, background + 0 * k, modes, trend(k)), trend) for trend in trends]
    curve, trend = min(fits, key=lambda fit: fit[0].cost)
    if np.any(background):
        nearby = (np.abs(np.log(k / k[:, None])) < _NEARBY) * modes
        borne_out = nearby @ np.minimum(numerics.ratio(observed, background), 2) / nearby.sum(1)
        floor = np.log(np.maximum(_UNSEEN * background * borne_out * np.sqrt(2 / nearby.sum(1)), 1e-300))
        curve = curve._replace(log_power=np.logaddexp(2 * curve.log_power, 2 * floor) / 2)
    return Pilot(_table(grid, k, curve.log_power, trend), k, curve)


def corrected(
    pilot: Pilot, grid: AnyGrid, ratio: np.ndarray, share: np.ndarray, modes: np.ndarray, trends: list[Trend]
) -> Pilot:
    """The pilot, corrected by the `ratio` of observed to expected power in each ring.

    This field makes up the fraction `share` of the expected power; the rest is noise and other fields. The
    correction ignores leakage between rings, which repeating it makes up for.
    """
    share = np.clip(share, 1e-12, 1)
    level = np.exp(pilot.curve.log_power) / share
    return _fit(grid, pilot.k, ratio * level, (1 - share) * level, modes, trends)


def smoothed(pilot: Pilot, grid: AnyGrid, modes: np.ndarray, trends: list[Trend]) -> Pilot:
    """The pilot with only those features that would show among this many `modes` in each ring."""
    return _fit(grid, pilot.k, np.exp(pilot.curve.log_power), 0.0, modes, trends)


def first_guess(settings: Settings, rings: Rings, periodograms: np.ndarray) -> list[Pilot]:
    """From the `tapered_periodograms`. The mask mixes E and B, so both start as their mean."""
    unbeam = _trends(settings, None)[-1]
    levels = rings.mean(periodograms)
    if len(levels) > 1:
        levels[-2:] = levels[-2:].mean(0)
    levels = np.maximum(levels, 1e-30 * levels.max()) * np.exp(unbeam(rings.k))
    return [_fit(settings.grid, rings.k, level, 0.0, rings.modes / 4, [unbeam]) for level in levels]
