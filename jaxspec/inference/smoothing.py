"""A smooth curve through noisy binned power: a penalised fit of log power against log wavenumber.

The penalty is on curvature, so with little evidence the curve is a power law. Its strength maximises the
marginal likelihood.
"""

from typing import NamedTuple

import numpy as np

_STRENGTHS = 10.0 ** np.arange(4.0, -5.5, -0.5)


class Curve(NamedTuple):
    log_power: np.ndarray
    covariance: np.ndarray  # of `log_power`
    cost: float  # minus the log of the marginal likelihood, up to a constant


def _curvature(x: np.ndarray) -> np.ndarray:
    """R such that |R y|^2 is the integral of the squared second derivative."""
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    return np.diff(slopes, axis=0) / np.sqrt((x[2:] - x[:-2]) / 2)[:, None]


def fit_curve(
    k: np.ndarray, observed: np.ndarray, background: np.ndarray, modes: np.ndarray, trend: np.ndarray
) -> Curve:
    """Fit observed ~ (exp(log_power) + background) chi^2_modes / modes, where log_power - trend is smooth."""
    rough = _curvature(np.log(k))
    penalty, weights = rough.T @ rough, modes / 2
    # A very weak pull towards the data keeps the fit finite where the background hides everything.
    anchor = np.log(np.maximum(observed - background, observed / np.sqrt(1 + weights) / 3))
    pull = 1e-3 / len(k)

    def cost(curve: np.ndarray, strength: float) -> float:
        mean = np.exp(np.minimum(curve, 700)) + background
        misfit = weights @ (observed / mean + np.log(mean / observed) - 1)
        return float(
            misfit
            + strength / 2 * np.sum((rough @ (curve - trend)) ** 2)
            + pull / 2 * np.sum((curve - anchor) ** 2)
        )

    curve, fits = anchor, []
    for strength in _STRENGTHS[::-1]:
        for _ in range(30):
            mean = np.exp(curve) + background
            share, excess = np.exp(curve) / mean, observed / mean
            gradient = (
                weights * share * (1 - excess)
                + strength * penalty @ (curve - trend)
                + pull * (curve - anchor)
            )
            hessian = np.diag(weights * share**2 * np.maximum(excess, 0.5) + pull) + strength * penalty
            step, before = np.linalg.solve(hessian, gradient), cost(curve, strength)
            step /= max(1, np.abs(step).max() / 20)
            while cost(curve - step, strength) > before and np.abs(step).max() > 1e-6:
                step /= 2
            curve = curve - step
            if gradient @ step < 1e-3:
                break
        hessian = np.diag(weights * share**2 + pull) + strength * penalty
        complexity = np.linalg.slogdet(hessian)[1] - len(rough) * np.log(strength)
        fits.append((cost(curve, strength) + complexity / 2, curve, hessian))
    best, curve, hessian = min(fits, key=lambda fit: fit[0])
    return Curve(curve, np.linalg.inv(hessian), best)
