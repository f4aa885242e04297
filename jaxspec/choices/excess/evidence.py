"""The covariance that a map shows, beside the one that a Gaussian field would show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from jaxspec.runtime.numerics import ratio

# This fraction of each variance is added to the Gaussian covariance before it is compared. Otherwise the combinations
# of strongly correlated spectra that hardly vary would magnify every approximation in the local power.
_RIDGE = 0.1
# The largest eigenvalue of n-dimensional noise from K draws is near (1 + sqrt(n / K))^2. An excess must beat that by
# this factor, which a Gaussian field does once in a hundred maps.
MARGIN = 1.15
_SIMULATIONS = 6  # of Gaussian maps, where the mask or the noise makes even those uneven

# How far the variance of a pattern may fall, as a logarithm, from the constant to the finest one. Each is as likely.
_FALLS = np.linspace(0, 2.5, 11)[:, None] ** 2


def _level_at_zero(variances: np.ndarray, squared_wavenumbers: np.ndarray) -> float:
    """The variance that a constant pattern would have. Broad variations load the lowest patterns more than the others.

    The variances are modelled as level / (1 + fall k^2 / 2)^2, and the level is averaged over the falls that fit.
    """
    shapes = (1 + _FALLS * squared_wavenumbers / 2) ** -2
    levels = np.mean(variances / shapes, 1)
    log_likelihoods = -np.sum(np.log(levels[:, None] * shapes), 1) / 2
    return float(scipy.special.softmax(log_likelihoods) @ levels)


class Evidence(NamedTuple):
    """Both matrices are in the units of the bandpowers' covariance."""

    scatter: np.ndarray  # the mean outer product of draws of the errors
    baseline: np.ndarray  # its mean for a Gaussian field
    freedom: float  # the number of independent draws

    @classmethod
    def of(cls, draws: np.ndarray, baseline: np.ndarray, freedom: float) -> "Evidence":
        return cls(draws.T @ draws / max(len(draws), 1), baseline, max(freedom, 1.0))

    def _decomposed(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and vectors V, such that the baseline is V V' and the scatter is V diag(values) V'."""
        errors = np.sqrt(np.maximum(self.baseline.diagonal(), 1e-300))
        baseline = self.baseline / errors / errors[:, None] + _RIDGE * np.eye(len(errors))
        values, vectors = scipy.linalg.eigh(self.scatter / errors / errors[:, None], baseline)
        return values, errors[:, None] * (baseline @ vectors)

    @property
    def _largest_by_chance(self) -> float:
        return float(1 + np.sqrt(len(self.scatter) / self.freedom)) ** 2

    def is_significant(self, margin: float = MARGIN) -> bool:
        return bool(self._decomposed()[0][-1] > margin * self._largest_by_chance)

    def extrapolated(self, draws: np.ndarray, squared_wavenumbers: np.ndarray) -> "Evidence":
        """With the significant eigenvalues of the scatter extrapolated to the scale of the patch."""
        values, vectors = self._decomposed()
        chosen = values > MARGIN * self._largest_by_chance
        amplitudes = np.linalg.solve(vectors, draws.T)[chosen]
        added = [_level_at_zero(row**2, squared_wavenumbers) - np.mean(row**2) for row in amplitudes]
        return self._replace(scatter=self.scatter + vectors[:, chosen] * np.maximum(added, 0) @ vectors[:, chosen].T)

    def _excess_directions(self) -> tuple[np.ndarray, np.ndarray]:
        """With fewer draws than bandpowers, the Gaussian scatter is gathered into as few directions, and is larger."""
        values, vectors = self._decomposed()
        return np.maximum(values - max(len(values) / self.freedom, 1), 0), vectors

    def excess(self) -> np.ndarray:
        """The positive part of the scatter less the baseline."""
        values, vectors = self._excess_directions()
        return vectors * values @ vectors.T

    def excess_draws(self, draws: np.ndarray) -> np.ndarray:
        """F[bandpower, draw], such that F F' is the `excess`. Those of other spectra on the same `draws` line up."""
        values, vectors = self._excess_directions()
        amplitudes = np.linalg.solve(vectors, draws.T)
        return vectors @ (amplitudes * np.sqrt(ratio(values, np.sum(amplitudes**2, 1)))[:, None])


def examine(
    draws: np.ndarray,
    simulated: Callable[[int], np.ndarray],
    gaussian: np.ndarray,
    count: float,
    squared_wavenumbers: np.ndarray,
) -> tuple[Evidence, np.ndarray]:
    """The evidence of `draws` [pattern, bandpower], of which `count` are independent, and the draws that it rests on.

    The local power of a Gaussian field follows the squared window, unless its noise is uneven or its edges leak. So a
    finding is checked on the draws of a `simulated` map. If that is uneven too, the map is compared with several.
    """
    evidence = Evidence.of(draws, gaussian, count)
    if not evidence.is_significant(margin=1):
        return evidence, draws
    if Evidence.of(simulated(0), gaussian, count).is_significant(margin=1 / MARGIN):
        others = np.array([simulated(number) for number in range(_SIMULATIONS)])
        deviations = np.concatenate(others - others.mean(0)) * np.sqrt(_SIMULATIONS / (_SIMULATIONS - 1))
        baseline = gaussian + Evidence.of(deviations, gaussian, (_SIMULATIONS - 1) * count).excess()
        draws = draws - others.mean(0)
        return Evidence.of(draws, baseline * (1 + 1 / _SIMULATIONS), count), draws
    return evidence.extrapolated(draws, squared_wavenumbers), draws
