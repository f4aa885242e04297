"""The smooth spectrum by which the gaps of a series are filled.

Filled with their conditional mean, the gaps lack a share of the power at each frequency. Simulations with the same
gaps show how much. So the spectrum of the filled series, corrected for that share and smoothed, is the next model.
This has the fixed point of Guinness's iteration (2019, Biometrika 106, 267), and needs fewer rounds.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.estimators.multitaper.gaps.conditional import Circle, Conditional
from jaxspec.estimators.multitaper.gaps.smoothing import Smoother
from jaxspec.estimators.multitaper.kernels import Density, Setup, in_chunks
from jaxspec.runtime.numerics import ratio

MOST_ROUNDS = 60
# The rounds end when log power changes by less than this, at all but the next fraction of frequencies.
_TOLERANCE = 0.05
_RESTLESS_FRACTION = 0.02
_WHOLE_STEPS = 5  # most series settle in so many rounds
_SIMULATED_SAMPLES = 2**15  # a series shorter than this is simulated several times, but no more than the next number
_MOST_SIMULATIONS = 8
_SIMULATIONS_IF_ALL_MISSING = 80  # few gaps lose little power, which then need not be known as well
_RANGE = 1e14  # of the model; the solver could not resolve a larger one in float64


class Model(NamedTuple):
    """Each array may have an axis of items first. Spectra are two-sided, and per sample of the series over `scale`."""

    trend: np.ndarray
    scale: np.ndarray
    filled: np.ndarray  # on the circle, without the trend: the conditional mean
    deviation: np.ndarray  # what a draw of the missing samples adds to it
    measured: np.ndarray  # the adaptive spectrum of `filled`
    power: np.ndarray  # the smooth spectrum
    kept: np.ndarray  # the share of that which a filled series has
    settled: np.ndarray

    def restored(self, series: np.ndarray) -> np.ndarray:
        """From the circle to the length and the units of the data."""
        return self.trend + self.scale * series[..., : self.trend.shape[-1]]


def smoother_for(setup: Setup, nw: float) -> Smoother:
    return Smoother(2 * nw * setup.nfft / setup.tapers.shape[1], "mirror" if setup.one_sided else "wrap")


def _trend(series: np.ndarray, seen: np.ndarray, is_linear: bool) -> np.ndarray:
    terms = np.vander(np.linspace(-1, 1, series.shape[1]), 1 + is_linear)
    first = np.take_along_axis(series, seen.argmax(1)[:, None], 1)
    gram = np.einsum("it,ta,tb->iab", seen, terms, terms, optimize=True)
    return first + np.linalg.solve(gram, (np.where(seen, series - first, 0) @ terms)[..., None])[..., 0] @ terms.T


def simulations_for(seen: np.ndarray) -> np.ndarray:
    """For each series [item, time], the number that show what its gaps lose."""
    most = np.clip(_SIMULATED_SAMPLES // seen.shape[1], 1, _MOST_SIMULATIONS)
    return np.clip(np.round(_SIMULATIONS_IF_ALL_MISSING * (1 - seen.mean(1))), 1, most).astype(int)


def fit_model(series: np.ndarray, setup: Setup, smoother: Smoother, chunk: int) -> Model:
    """`series` [item, time] have NaN in their gaps, and `setup` has adaptive weights. `chunk` is for `in_chunks`."""
    seen = np.isfinite(series)
    circle = Circle(seen[:, None], setup.one_sided)
    trend = _trend(series, seen, setup.detrend == "linear")
    scale = np.nanmax(np.abs(series - trend), 1, keepdims=True)

    def spectrum(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the draws of [draw, item, 1, circle], and its degrees of freedom."""
        found = in_chunks(Density(jackknife=False), setup, chunk, rows.reshape(-1, circle.length)[:, : circle.samples])
        powers, dofs = (own.reshape(*rows.shape[:2], -1) for own in found[0])
        return np.asarray(powers.mean(0) / (setup.density * setup.sides) + 1e-100), np.asarray(dofs.sum(0))

    values = np.asarray(ratio(series - trend, scale))
    places = np.arange(circle.length)
    each = zip(values, seen, strict=True)
    filled = np.array([np.interp(places, np.flatnonzero(own), row[own], period=circle.length) for row, own in each])
    white = circle.white_modes(simulations_for(seen).max())
    start = smoother.of_power(*spectrum(filled[None, :, None]))
    is_blank = scale[:, 0] == 0
    start[is_blank] = 1
    model = Model(trend, scale, filled, 0 * filled, start.copy(), start, np.ones(start.shape), is_blank)
    items = np.flatnonzero(~is_blank)
    for number in range(MOST_ROUNDS):
        if not len(items):
            break
        previous = _within_range(model.power[items])
        amplitude = np.exp(circle.interpolated(np.log(previous), setup.nfft) / 2)[:, None]
        conditional = Conditional(Circle(seen[items, None], setup.one_sided), 1 / amplitude[:, None])
        mean = conditional.mean(model.filled[None, items, None])
        deviations = conditional.deviations(white)
        lost, _ = spectrum(deviations)
        left, simulated_dof = spectrum(circle.series(white * amplitude) - deviations)
        lost, left = (smoother.of_power(own / previous, simulated_dof) for own in (lost, left))
        kept = 1 / (1 + lost / left)
        measured, dof = spectrum(mean)
        # A narrow feature of the model partly reproduces itself, so the rounds would amplify noise by 1 / kept.
        power = smoother.of_power(measured / kept, dof * kept**2)
        settled = np.mean(np.abs(np.log(_within_range(power) / previous)) > _TOLERANCE, 1) < _RESTLESS_FRACTION
        # Whole steps can circle around the fixed point.
        power[~settled] = (previous * (power / previous) ** min(_WHOLE_STEPS / (number + 1), 1))[~settled]
        found = mean[0, :, 0], deviations[0, :, 0], measured, power, kept, settled & conditional.converged
        for whole, part in zip(model[2:], found, strict=True):
            whole[items] = part
        items = items[~settled]
    return model


def _within_range(power: np.ndarray) -> np.ndarray:
    return np.maximum(power, power.max(1, keepdims=True) / _RANGE)
