"""Least squares with a covariance that follows the model.

With m(theta) the model's expected bandpowers, the fit solves J' C(theta)^-1 (data - m) = 0, where J = dm / dtheta.
That equation is unbiased, and for bins with few modes it is that of their chi-square likelihood. A covariance taken
from the data would favour the points that came out low.

Each round is a least-squares fit on a scale where the errors are constant, which for power is nearly logarithmic. On
a linear scale, a model that misses the shape of strongly correlated bandpowers does best by shrinking to zero.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy  # which loads `scipy.optimize` on first use, so that commands without a fit start sooner

from jaxspec.estimators.core.windows import Response
from jaxspec.inference.likelihood.bandpowers import whitening_of

_MOST_ROUNDS = 100  # of rescaling the covariance; a model that fits needs fewer than ten
_RESCALINGS = 2  # for several spectra; each leaves a small part of the bias that the last one did
_SETTLED = 1e-3  # the parameters must move by less than this fraction of their errors
_LONGEST_MOVE = 1.0  # of the log of a bandpower, in one round
_HUGE = 1e100  # a misfit that stands for infinity, and whose square is still finite
# The data do not determine the parameters if the scaled Jacobian's singular values span more than this.
_DEGENERATE = 1e-9


class Problem(NamedTuple):
    """The fitted bandpowers. Their expectation is the model's through the `response`, plus the `offset`."""

    response: Response
    offset: np.ndarray
    data: np.ndarray
    covariance: np.ndarray
    reference: np.ndarray  # the expectation for which that covariance holds
    noise: np.ndarray
    floor: np.ndarray  # the errors follow the `size`
    rescaling: Callable[[np.ndarray], np.ndarray] | None  # for several spectra, the covariance at an expectation

    def size(self, expected: np.ndarray) -> np.ndarray:
        return np.hypot(expected + self.noise, self.floor)

    def stabilised(self, expected: np.ndarray) -> np.ndarray:
        """The integral of 1 / size."""
        return np.arcsinh((expected + self.noise) / self.floor)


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
    problem: Problem, whitening: np.ndarray, evaluate: Evaluate, start: np.ndarray, target: np.ndarray
) -> "scipy.optimize.OptimizeResult":
    """The parameters whose stabilised bandpowers are nearest to the `target`."""

    def jacobian(values: np.ndarray) -> np.ndarray:
        expected, slopes = evaluate(values)
        return whitening @ (slopes / problem.size(expected)[:, None])

    return scipy.optimize.least_squares(
        lambda values: _misfit(whitening, problem.stabilised(evaluate(values)[0]) - target),
        start,
        jacobian,
        x_scale="jac",
        method="lm",  # its tolerances do not depend on the units of the parameters
        xtol=1e-12,
        ftol=1e-12,
        gtol=1e-12,
        max_nfev=2000,
    )


def _follow_the_model(
    problem: Problem, whitening: np.ndarray, evaluate: Evaluate, step: "scipy.optimize.OptimizeResult"
) -> "scipy.optimize.OptimizeResult | None":
    """Fit the misses of the last fit, until they no longer move the model. None if they always do."""
    share = 1.0
    last_move = np.zeros(len(problem.data))
    for _ in range(_MOST_ROUNDS):
        if not step.success or not np.isfinite(step.jac).all():
            break
        expected = evaluate(step.x)[0]
        misses = (problem.data - expected) / problem.size(expected)
        within_reach = scipy.linalg.orth(_with_unit_columns(step.jac)[0], _DEGENERATE)
        pull = within_reach @ (within_reach.T @ whitening @ misses)
        if np.linalg.norm(pull) < _SETTLED:
            return step
        move = np.linalg.lstsq(whitening, pull)[0]
        # A model that fits badly can swing between two sides of the data. Shorter moves settle it.
        if move @ last_move < -0.5 * last_move @ last_move:
            share /= 2
        last_move = move
        target = problem.stabilised(expected) + move * min(share, _LONGEST_MOVE / np.abs(move).max())
        step = _least_squares(problem, whitening, evaluate, step.x, target)
    return None


def _with_unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    return matrix / norms, norms


@np.errstate(over="ignore", invalid="ignore")
def _solve(problem: Problem, evaluate: Evaluate, start: np.ndarray) -> Solution:
    """If the covariance cannot follow the model, the fit to the stabilised data is given, as not converged."""
    sizes = problem.size(problem.reference)
    relative = problem.covariance / np.outer(sizes, sizes)
    whitening = np.asarray(whitening_of(relative, len(relative))[0])
    first = _least_squares(problem, whitening, evaluate, start, problem.stabilised(problem.data))
    settled = _follow_the_model(problem, whitening, evaluate, first)
    step = settled or first
    jacobian, norms = _with_unit_columns(step.jac)
    _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    is_determined = bool(strengths[-1] > _DEGENERATE * strengths[0])
    root = directions / norms / np.maximum(strengths, _DEGENERATE)[:, None]
    expected = evaluate(step.x)[0]
    sizes = problem.size(expected)
    chi2 = float(np.sum((whitening @ ((problem.data - expected) / sizes)) ** 2))
    errors = np.sqrt(np.diag(relative)) * sizes
    return Solution(step.x, root.T @ root, chi2, settled is not None and is_determined, expected, errors)


def solve(problem: Problem, evaluate: Evaluate, start: np.ndarray) -> Solution:
    solution = _solve(problem, evaluate, start)
    for _ in range(_RESCALINGS):
        if problem.rescaling is not None and solution.converged:
            problem = problem._replace(covariance=problem.rescaling(solution.expected))
            solution = _solve(problem, evaluate, solution.values)
    return solution
