"""A smooth curve through noisy binned power: a penalised fit of log power against log wavenumber.

The penalty is on curvature, so with little evidence the curve is a power law. Its strength maximises the
marginal likelihood, first over the whole curve and then locally, so that a sharp peak is not smoothed away.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_STRENGTHS = 10.0 ** np.arange(-7.0, 4.1, 0.5)  # of the penalty; from a curve through every ring to a pure power law
_MOST_STEPS = 40  # of Newton's method, which needs about five from a good start
_LOCAL_ROUNDS = 8  # in which the penalty is adapted locally
_NEIGHBOURHOOD = 1.5  # the local strength varies over this many of the fit's degrees of freedom


class Curve(NamedTuple):
    log_power: np.ndarray
    covariance: np.ndarray  # of `log_power`
    cost: float  # minus the log of the marginal likelihood, up to a constant
    converged: bool = True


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
        # |rough @ y|^2 is the integral of the squared second derivative.
        rows = np.arange(len(width))
        self.rough = np.zeros((len(width), len(k)))
        self.rough[rows, rows + np.arange(3)[:, None]] = self.taps
        # A very weak pull towards the data keeps the fit finite where the background hides everything.
        self.anchor = np.log(np.maximum(observed - background, observed / np.sqrt(1 + self.weights) / 3))
        self.pull = 1e-3 / len(k)

    def cost(self, curve: np.ndarray, strengths: np.ndarray) -> float:
        excess = self.observed / (np.exp(np.clip(curve, -700, 700)) + self.background)
        prior = strengths @ (self.rough @ (curve - self.trend)) ** 2 + self.pull * np.sum((curve - self.anchor) ** 2)
        return float(self.weights @ (excess - np.log(excess) - 1) + prior / 2)

    def curvature_variance(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of rough covariance rough', in which each row meets only three nodes."""
        nodes = np.arange(len(self.rough)) + np.arange(3)[:, None]
        return np.einsum("in,jn,ijn->n", self.taps, self.taps, covariance[nodes[:, None], nodes])

    def _factor(self, diagonal: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        bands = np.zeros((3, len(diagonal)))
        for i in range(3):
            for j in range(i, 3):
                bands[j - i, i : i + len(strengths)] += strengths * self.taps[i] * self.taps[j]
        bands[0] = bands[0] * (1 + 1e-14) + diagonal + self.pull
        return scipy.linalg.cholesky_banded(bands, lower=True)

    def solve(self, curve: np.ndarray, strengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """Newton's method from `curve`: the best curve, the Cholesky factor of its precision, and convergence."""
        for _ in range(_MOST_STEPS):
            mean = np.exp(curve) + self.background
            share = np.exp(curve) / mean
            excess = self.observed / mean
            gradient = self.weights * share * (1 - excess) + self.pull * (curve - self.anchor)
            gradient += (strengths * (self.rough @ (curve - self.trend))) @ self.rough
            factor = self._factor(self.weights * share**2 * np.maximum(excess, 0.5), strengths)
            step = scipy.linalg.cho_solve_banded((factor, True), gradient)
            before = self.cost(curve, strengths)
            step /= max(1, np.abs(step).max() / 20)
            while self.cost(curve - step, strengths) > before and np.abs(step).max() > 1e-6:
                step /= 2
            curve = curve - step
            if converged := bool(gradient @ step < 1e-4):
                break
        return curve, self._factor(self.weights * share**2, strengths), converged


def fit_curve(
    k: np.ndarray, observed: np.ndarray, background: np.ndarray, modes: np.ndarray, trend: np.ndarray
) -> Curve:
    """Fit observed ~ (exp(log_power) + background) chi^2_modes / modes, where log_power - trend is smooth."""
    if len(k) < 3:
        return Curve(np.log(np.maximum(observed - background, observed / 10)), np.diag(2 / modes), 0.0)
    problem = _Problem(k, observed, background, modes, trend)
    curve = problem.anchor
    fits = []
    for strength in _STRENGTHS:
        strengths = np.full(len(k) - 2, strength)
        curve, factor, converged = problem.solve(curve, strengths)
        cost = problem.cost(curve, strengths) + np.log(factor[0]).sum() - np.log(strengths).sum() / 2
        fits.append((cost, curve, factor, strengths))
        if cost > min(fit[0] for fit in fits) + 30:
            break
    cost, curve, factor, overall = min(fits, key=lambda fit: fit[0])
    strengths = overall
    for remaining in range(_LOCAL_ROUNDS, -1, -1):
        covariance = scipy.linalg.cho_solve_banded((factor, True), np.eye(len(k)))
        if remaining:
            # MacKay's update, over a neighbourhood: the degrees of freedom used, over the curvature found.
            used = np.maximum(1 - strengths * problem.curvature_variance(covariance), 0)
            place = np.cumsum(used) - used / 2
            near = np.exp(-(((place - place[:, None]) / _NEIGHBOURHOOD) ** 2) / 2)
            found = near @ (problem.rough @ (curve - trend)) ** 2
            strengths = (near @ used + 1) / (found + 1 / overall)
            curve, factor, converged = problem.solve(curve, strengths)
    return Curve(curve, covariance, cost, converged)
