"""A smooth curve through noisy binned power: a penalised fit of log power against log wavenumber.

The penalty is on curvature, so with little evidence the curve is a power law. Its strength maximises the
marginal likelihood, first over the whole curve and then locally, so that a sharp peak is not smoothed away.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_STRENGTHS = 10.0 ** np.arange(-7.0, 4.1, 0.5)  # of the penalty; from a curve through every ring to a pure power law
_MOST_STEPS = 40  # of Newton's method, which needs about five from a good start
_CONVERGED = 1e-2  # a step that lowers chi-squared by less than this is the last
_LOCAL_ROUNDS = 8  # the most in which the penalty is adapted locally
_STEADY = 0.2  # they end once the curve moves by less than this fraction of its error
_NEIGHBOURHOOD = 1.5  # the local strength varies over this many of the fit's degrees of freedom


class Curve(NamedTuple):
    log_power: np.ndarray
    covariance: np.ndarray  # of `log_power`
    cost: float  # minus the log of the marginal likelihood, up to a constant
    converged: bool = True


class _Fit(NamedTuple):
    cost: float  # as in `Curve`
    curve: np.ndarray
    factor: np.ndarray  # the bands of the Cholesky factor of its precision
    strengths: np.ndarray
    converged: bool


class _Problem:
    def __init__(
        self,
        k: np.ndarray,
        observed: np.ndarray,
        background: np.ndarray,
        modes: np.ndarray,
        trend: np.ndarray,
    ) -> None:
        self.observed = observed
        self.background = background
        self.weights = modes / 2
        self.trend = trend
        steps = np.diff(np.log(k))
        left = 1 / steps[:-1]
        right = 1 / steps[1:]
        width = (steps[:-1] + steps[1:]) / 2
        self.taps = np.array([left, -left - right, right]) / np.sqrt(width)
        # A very weak pull towards the data keeps the fit finite where the background hides everything.
        self.anchor = np.log(np.maximum(observed - background, observed / np.sqrt(1 + self.weights) / 3))
        self.pull = 1e-3 / len(k)

    def roughness(self, curve: np.ndarray) -> np.ndarray:
        """Values whose squares sum to the integral of the squared second derivative, once the trend is taken off."""
        curve = curve - self.trend
        return self.taps[0] * curve[:-2] + self.taps[1] * curve[1:-1] + self.taps[2] * curve[2:]

    def cost(self, curve: np.ndarray, strengths: np.ndarray) -> float:
        excess = self.observed / (np.exp(curve.clip(-700, 700)) + self.background)
        away = curve - self.anchor
        prior = strengths @ self.roughness(curve) ** 2 + self.pull * (away @ away)
        return float(self.weights @ (excess - np.log(excess) - 1) + prior / 2)

    def roughness_variance(self, bands: np.ndarray) -> np.ndarray:
        """The variance of each value of `roughness`. It meets only three nodes, so three `bands` of covariance do."""
        left, middle, right = self.taps
        variance, with_next, with_second = bands
        squares = left**2 * variance[:-2] + middle**2 * variance[1:-1] + right**2 * variance[2:]
        mixed = left * middle * with_next[:-2] + middle * right * with_next[1:-1] + left * right * with_second[:-2]
        return squares + 2 * mixed

    def _penalty(self, strengths: np.ndarray) -> np.ndarray:
        """The lower bands of the prior's precision."""
        bands = np.zeros((3, len(self.observed)))
        for i in range(3):
            bands[: 3 - i, i : i + len(strengths)] += strengths * self.taps[i] * self.taps[i:]
        bands[0] = bands[0] * (1 + 1e-14) + self.pull
        return bands

    def solve(self, curve: np.ndarray, strengths: np.ndarray) -> _Fit:
        """Newton's method from `curve`."""
        penalty = self._penalty(strengths)
        cost = self.cost(curve, strengths)
        for _ in range(_MOST_STEPS):
            power = np.exp(curve)
            share = power / (power + self.background)
            excess = self.observed / (power + self.background)
            gradient = self.weights * share * (1 - excess) + self.pull * (curve - self.anchor)
            for i, part in enumerate(self.taps * (strengths * self.roughness(curve))):
                gradient[i : i + len(part)] += part
            step = _solved(_factor(penalty, self.weights * share**2 * np.maximum(excess, 0.5)), gradient)
            step /= max(1, np.abs(step).max() / 20)
            before = cost
            while (cost := self.cost(curve - step, strengths)) > before and np.abs(step).max() > 1e-6:
                step /= 2
            curve = curve - step
            if converged := bool(gradient @ step < _CONVERGED):
                break
        factor = _factor(penalty, self.weights * share**2)
        return _Fit(cost + np.log(factor[0]).sum() - np.log(strengths).sum() / 2, curve, factor, strengths, converged)


def _factor(bands: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """LAPACK is called directly, since on arrays this small SciPy's checks would take most of the time."""
    bands = bands.copy("F")
    bands[0] += diagonal
    factor, failed = scipy.linalg.lapack.dpbtrf(bands, lower=True, overwrite_ab=True)
    if failed or not np.isfinite(factor[0]).all():
        raise ValueError("no smooth spectrum can be fitted to this map's power; give one as fiducial=.")
    return factor


def _solved(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dpbtrs(factor, values, lower=True)[0]


def bands_of_inverse(factor: np.ndarray) -> np.ndarray:
    """The diagonal of the inverse of L L^T, and the two beside it, by Takahashi's recursion from the last row up."""
    rows = []
    next_variance = next_covariance = second_variance = 0.0
    for diagonal, near, far in factor.T[::-1].tolist():
        with_next = -(near * next_variance + far * next_covariance) / diagonal
        with_second = -(near * next_covariance + far * second_variance) / diagonal
        variance = (1 / diagonal - near * with_next - far * with_second) / diagonal
        rows.append((variance, with_next, with_second))
        second_variance = next_variance
        next_variance = variance
        next_covariance = with_next
    return np.array(rows[::-1]).T


def fit_curve(
    k: np.ndarray, observed: np.ndarray, background: np.ndarray, modes: np.ndarray, trend: np.ndarray
) -> Curve:
    """Fit observed ~ (exp(log_power) + background) chi^2_modes / modes, where log_power - trend is smooth."""
    if len(k) < 3:
        return Curve(np.log(np.maximum(observed - background, observed / 10)), np.diag(2 / modes), 0.0)
    problem = _Problem(k, observed, background, modes, trend)
    best = fit = problem.solve(problem.anchor, np.full(len(k) - 2, _STRENGTHS[0]))
    for strength in _STRENGTHS[1:]:
        fit = problem.solve(fit.curve, np.full(len(k) - 2, strength))
        best = min(best, fit, key=lambda fit: fit.cost)
        if fit.cost > best.cost + 30:
            break
    fit = best
    bands = bands_of_inverse(fit.factor)
    for _ in range(_LOCAL_ROUNDS):
        # MacKay's update, over a neighbourhood: the degrees of freedom used, over the curvature found.
        used = np.maximum(1 - fit.strengths * problem.roughness_variance(bands), 0)
        place = (np.cumsum(used) - used / 2) / _NEIGHBOURHOOD
        near = np.exp(-np.minimum((place - place[:, None]) ** 2, 100) / 2)  # underflow is slow
        found = near @ problem.roughness(fit.curve) ** 2
        before = fit.curve
        fit = problem.solve(before, (near @ used + 1) / (found + 1 / best.strengths))
        bands = bands_of_inverse(fit.factor)
        if np.all((fit.curve - before) ** 2 < _STEADY**2 * bands[0]):
            break
    return Curve(fit.curve, _solved(fit.factor, np.eye(len(k))), best.cost, fit.converged)
