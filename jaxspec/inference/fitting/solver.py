"""Least squares with a covariance that follows the model.

With m(theta) the model's expected bandpowers, the fit solves J' C(theta)^-1 (data - m) = 0, where J = dm / dtheta.
The covariance is held fixed within each step, so the equation is unbiased, and for bins with few modes it is that
of their chi-square likelihood. A covariance taken from the data would favour the points that came out low.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy  # which loads `scipy.optimize` on first use, so that commands without a fit start sooner

from jaxspec.inference.likelihood.bandpowers import whitening_of

_MOST_ROUNDS = 100  # of rescaling the covariance; a model that fits needs fewer than ten
_SETTLED = 1e-3  # the parameters and the errors must move by less than this fraction of the errors
_LONGEST_MOVE = 1.0  # of the log of a bandpower's error, in one round
_HUGE = 1e100  # a misfit that stands for infinity, and whose square is still finite
# The data do not determine the parameters if the scaled Jacobian's singular values span more than this.
_DEGENERATE = 1e-9


class Problem(NamedTuple):
    """The fitted bandpowers. Their expectation is `windows @ model(k) + offset`."""

    k: np.ndarray
    windows: np.ndarray
    offset: np.ndarray
    data: np.ndarray
    covariance: np.ndarray
    error_scale: Callable[[np.ndarray], np.ndarray]  # from expected bandpowers to their errors over those given


class Solution(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    converged: bool
    expected: np.ndarray
    errors: np.ndarray  # of the bandpowers


def _misfit(whitening: np.ndarray, difference: np.ndarray) -> np.ndarray:
    """A trial step to where the model is not finite gets a huge misfit, so that it is shortened."""
    return whitening @ difference if np.all(np.abs(difference) < _HUGE) else np.full(len(difference), _HUGE)


Evaluate: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the model's bandpowers, and its Jacobian


def _least_squares(
    data: np.ndarray, covariance: np.ndarray, evaluate: Evaluate, start: np.ndarray
) -> "scipy.optimize.OptimizeResult":
    whitening = np.asarray(whitening_of(covariance, len(covariance))[0])
    with np.errstate(over="ignore", invalid="ignore"):
        return scipy.optimize.least_squares(
            lambda x: _misfit(whitening, evaluate(x)[0] - data),
            start,
            lambda x: whitening @ evaluate(x)[1],
            x_scale="jac",
            method="lm",  # its tolerances do not depend on the units of the parameters
            xtol=1e-12,
            ftol=1e-12,
            gtol=1e-12,
            max_nfev=2000,
        )


def _follow_the_model(
    problem: Problem, evaluate: Evaluate, values: np.ndarray
) -> tuple["scipy.optimize.OptimizeResult", np.ndarray] | None:
    """Rescale the covariance to the model, and fit again, until the two agree. None if they never do."""
    scale = np.ones(len(problem.data))
    share = 1.0
    last_move = np.zeros(len(problem.data))
    for _ in range(_MOST_ROUNDS):
        move = np.log(np.maximum(problem.error_scale(evaluate(values)[0]), 1e-300) / scale)
        # A model that fits badly can swing between two sides of the data. Shorter moves settle it.
        if move @ last_move < -0.5 * last_move @ last_move:
            share /= 2
        scale = scale * np.exp(share * np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE))
        last_move = move
        covariance = problem.covariance * np.outer(scale, scale)
        step = _least_squares(problem.data, covariance, evaluate, values)
        if not step.success:
            break
        if np.linalg.norm(step.jac @ (step.x - values)) < _SETTLED and np.abs(move).max() < _SETTLED:
            return step, covariance
        values = step.x
    return None


def solve(problem: Problem, evaluate: Evaluate, start: np.ndarray) -> Solution:
    """If the covariance cannot follow the model, the fit under the result's own is given, as not converged."""
    first = _least_squares(problem.data, problem.covariance, evaluate, start)
    settled = _follow_the_model(problem, evaluate, first.x)
    step, covariance = settled or (first, problem.covariance)
    norms = np.maximum(np.linalg.norm(step.jac, axis=0), 1e-300)
    _, strengths, directions = np.linalg.svd(step.jac / norms, full_matrices=False)
    is_determined = bool(strengths[-1] > _DEGENERATE * strengths[0])
    root = directions / norms / np.maximum(strengths, _DEGENERATE)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        return Solution(
            step.x,
            root.T @ root,
            2 * float(step.cost),
            settled is not None and is_determined,
            evaluate(step.x)[0],
            np.sqrt(np.diag(covariance)),
        )
