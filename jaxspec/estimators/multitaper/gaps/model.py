"""The smooth spectrum by which the gaps of one series are filled.

Filled with their conditional mean, the gaps lack a share of the power at each frequency. Simulations with the same
gaps show how much. So the spectrum of the filled series, corrected for that share and smoothed, is the next model.
This has the fixed point of Guinness's iteration (2019, Biometrika 106, 267), and needs fewer rounds.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.estimators.multitaper.gaps.conditional import Circle, Conditional
from jaxspec.estimators.multitaper.gaps.smoothing import Smoother
from jaxspec.estimators.multitaper.kernels import Setup, plain_spectrum

MOST_ROUNDS = 60
# The rounds end when log power changes by less than this, at all but the next fraction of frequencies.
_TOLERANCE = 0.05
_RESTLESS_FRACTION = 0.02
_WHOLE_STEPS = 5  # most series settle in so many rounds
_SIMULATED_SAMPLES = 2**15  # a series shorter than this is simulated several times, but no more than the next number
_MOST_SIMULATIONS = 8
_RANGE = 1e14  # of the model; the solver could not resolve a larger one in float64


class Model(NamedTuple):
    """Spectra are two-sided, and per sample of the series divided by `scale`."""

    trend: np.ndarray
    scale: float
    filled: np.ndarray  # on the circle, without the trend: the conditional mean
    deviation: np.ndarray  # what a draw of the missing samples adds to it
    measured: np.ndarray  # the adaptive spectrum of `filled`
    power: np.ndarray  # the smooth spectrum
    kept: np.ndarray  # the share of that which a filled series has
    settled: bool

    def restored(self, series: np.ndarray) -> np.ndarray:
        """From the circle to the length and the units of the data."""
        return self.trend + self.scale * series[: len(self.trend)]


def smoother_for(setup: Setup, nw: float) -> Smoother:
    return Smoother(2 * nw * setup.nfft / setup.tapers.shape[1], "mirror" if setup.one_sided else "wrap")


def _trend(series: np.ndarray, seen: np.ndarray, is_linear: bool) -> np.ndarray:
    terms = np.vander(np.linspace(-1, 1, len(series)), 1 + is_linear)
    first = series[seen][0]
    return first + terms @ np.linalg.lstsq(terms[seen], series[seen] - first)[0]


def fit_model(series: np.ndarray, setup: Setup, smoother: Smoother) -> Model:
    """`series` has NaN in its gaps, and `setup` has adaptive weights."""
    seen = np.isfinite(series)
    circle = Circle(seen[None], setup.one_sided)
    trend = _trend(series, seen, setup.detrend == "linear")
    scale = float(np.abs(series - trend)[seen].max())
    if scale == 0:
        nothing = np.zeros(circle.length)
        ones = np.ones_like(plain_spectrum(setup, trend)[0])
        return Model(trend, 0.0, nothing, nothing, ones, ones, ones, True)

    def spectrum(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the rows, and its degrees of freedom."""
        powers, dofs = zip(*(plain_spectrum(setup, row[0, : len(series)]) for row in rows), strict=True)
        return np.mean(powers, 0) + 1e-100, np.sum(dofs, 0)

    values = (series - trend)[seen] / scale
    filled = np.interp(np.arange(circle.length), np.flatnonzero(seen), values, period=circle.length)[None, None]
    white = circle.white_modes(int(np.clip(_SIMULATED_SAMPLES // len(series), 1, _MOST_SIMULATIONS)))
    power = smoother.of_power(*spectrum(filled))
    for number in range(MOST_ROUNDS):
        power = np.maximum(power, power.max() / _RANGE)
        amplitude = np.exp(circle.interpolated(np.log(power), setup.nfft) / 2)
        conditional = Conditional(circle, 1 / amplitude[None, None])
        filled = conditional.mean(filled)
        deviations = conditional.deviations(white)
        lost, _ = spectrum(deviations)
        left, simulated_dof = spectrum(circle.series(white * amplitude) - deviations)
        kept = 1 / (1 + smoother.of_power(lost / power, simulated_dof) / smoother.of_power(left / power, simulated_dof))
        measured, dof = spectrum(filled)
        previous = power
        # A narrow feature of the model partly reproduces itself, so the rounds would amplify noise by 1 / kept.
        power = smoother.of_power(measured / kept, dof * kept**2)
        change = np.abs(np.log(np.maximum(power, power.max() / _RANGE) / previous))
        if settled := bool(np.mean(change > _TOLERANCE) < _RESTLESS_FRACTION):
            break
        # Whole steps can circle around the fixed point.
        power = previous * (power / previous) ** min(_WHOLE_STEPS / (number + 1), 1)
    return Model(trend, scale, filled[0, 0], deviations[0, 0], measured, power, kept, settled and conditional.converged)
