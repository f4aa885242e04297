"""What a Gaussian field adds to its errors if its power depends on direction.

The pilot depends on |k| alone. If the true power is A times as large, with a mean of 1 around each bin, fewer modes
carry the bandpower, and its variance is larger by the mean of A^2. That is no excess, and must not be taken for one.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxspec.fields.masks import independent_fraction
from jaxspec.geometry.bins import Binning, sum_by_index
from jaxspec.geometry.flat.grid import Grid, wavenumbers
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.types import Array

_DIRECTIONS = {2: 16, 3: 24}  # by the number of axes
_FALSE_ALARMS = 1e-3  # the chance that one test finds a pattern in an isotropic bin
_LEAST_GROWTH = 0.04  # of a variance; a pattern that adds less is ignored
_POOLS = (0, 1, 3)  # a bin that shows no pattern by itself is pooled with so many neighbours on each side


def _direction_of_modes(grid: Grid) -> np.ndarray:
    """The nearest of some evenly spread axes. In a cube those lie on a Fibonacci spiral."""
    count = _DIRECTIONS[grid.ndim]
    components = [component.astype(np.float32) for component in wavenumbers(grid.shape, grid.spacing)]
    if grid.ndim == 2:
        return np.rint(np.arctan2(*components) * (count / np.pi)).astype(np.int32) % count
    height = (np.arange(count) + 0.5) / count
    turn = np.pi * (3 - 5**0.5) * np.arange(count)
    axes = np.array([height, np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn)], np.float32)
    return np.abs(np.stack(np.broadcast_arrays(*components), -1) @ axes).argmax(-1)


def _deviance(observed: np.ndarray, model: np.ndarray | float, modes: np.ndarray) -> np.ndarray:
    """[slot]: twice the log-likelihood that a model of the cells [slot, direction] loses. It is like a chi-square."""
    relative = np.maximum(ratio(observed, model, otherwise=1.0), 1e-30)
    return np.sum(modes * (relative - 1 - np.log(relative)), -1)


def _pattern(observed: np.ndarray, expected: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A[slot, direction], which is 1 where the data allow that, and the number of modes that each entry rests on."""
    shares = np.asarray(ratio(expected, expected.sum(-1, keepdims=True)))
    own = np.asarray(ratio(ratio(observed, observed.sum(-1, keepdims=True)), shares, otherwise=1.0))
    pattern = np.ones_like(own)
    support = np.full(own.shape, np.inf)
    distances = np.abs(np.subtract.outer(*[np.arange(len(own))] * 2))
    for reach in reversed(_POOLS):
        counts = (distances <= reach) @ modes
        pooled = np.asarray(ratio((distances <= reach) @ (modes * own), counts, otherwise=1.0))
        pooled = np.asarray(ratio(pooled, np.sum(shares * pooled, -1, keepdims=True), otherwise=1.0))
        chance = scipy.special.chdtrc(np.count_nonzero(counts, -1).clip(2) - 1, _deviance(pooled, 1.0, counts))
        is_found = (chance < _FALSE_ALARMS) & (_deviance(own, pooled, modes) < _deviance(own, 1.0, modes))
        is_found &= np.sum(shares * pooled**2, -1) > 1 + _LEAST_GROWTH
        pattern[is_found] = pooled[is_found]
        support[is_found] = counts[is_found]
    return pattern, support


class Anisotropy(NamedTuple):
    """The first three have the axes [field, slot, direction]."""

    pattern: np.ndarray  # A
    support: np.ndarray  # the number of modes that it rests on
    variances: np.ndarray  # what each cell adds to the variance of its slot for an isotropic field, up to a factor
    cells: np.ndarray  # of each mode, among the flattened [slot, direction]
    reported: slice

    def tempered(self) -> tuple[np.ndarray, "Anisotropy"]:
        """Factors [field, *modes] that turn the loud directions down to the mean, and the pattern that they leave.

        The quiet ones are not turned up, since they may hold little but leakage.
        """
        cut = np.maximum(self.pattern, 1)
        weights = np.sqrt(self.variances)
        left = self.pattern / cut
        left = left * ratio(weights.sum(-1, keepdims=True), np.sum(weights * left, -1, keepdims=True))
        return (cut**-0.5).reshape(len(cut), -1)[:, self.cells], self._replace(pattern=left)

    def growth(self, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
        """The factors on the covariance of the spectra of these pairs of fields."""
        factors = []
        for a, b in pairs:
            weights = np.sqrt(self.variances[a]) * np.sqrt(self.variances[b])
            # The noise of a pattern adds to its square.
            squares = self.pattern[a] * self.pattern[b] / (1 + (a == b) * ratio(2.0, self.support[a]))
            factors.append(ratio(np.sum(weights * squares, -1), weights.sum(-1), otherwise=1.0)[self.reported])
        return np.outer(*[np.sqrt(np.maximum(np.ravel(factors), 1))] * 2)


def find_anisotropy(
    grid: Grid,
    binning: Binning,
    windows: Sequence[np.ndarray],
    observed: np.ndarray,
    responses: Sequence[Array],
    simulated: Iterable[np.ndarray],
    is_striped: np.ndarray,
) -> Anisotropy | None:
    """From the modes [field, *modes] of weighted maps; None if they are as isotropic as their `simulated` counterparts.

    Nothing is simulated if the `responses` of the prewhiteners explain all that the maps show. The bins where the noise
    `is_striped` [field, bin] are left out, as that is allowed for already.
    """
    if grid.ndim == 1:
        return None
    count = _DIRECTIONS[grid.ndim]
    cells = np.asarray(binning.index) * count + _direction_of_modes(grid)
    weights = binning.weights

    def sums(planes: Array) -> np.ndarray:
        return np.reshape(sum_by_index(planes * weights, cells, binning.slots * count), (-1, binning.slots, count))

    def patterns(expected: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return np.array([_pattern(*own) for own in zip(seen, expected, modes, strict=True)]).swapaxes(0, 1)

    scales = np.abs(observed).reshape(len(observed), -1).max(1).reshape(-1, *(1,) * grid.ndim)
    seen = sums(real_product(observed, observed))
    coverage = np.reshape([independent_fraction(window) for window in windows], (-1, 1, 1))
    guards = (binning.reported.start, binning.slots - binning.reported.stop)
    modes = coverage * sums(np.ones(weights.shape)) * ~np.pad(is_striped, [(0, 0), guards], "edge")[..., None]
    if np.all(patterns(sums(np.square(responses)), modes)[0] == 1):
        return None
    totals = np.array([[sums(power := np.abs(draw / scales) ** 2), sums(power**2)] for draw in simulated])
    expected, squares = totals.mean(0)
    # Where a few modes are loud, a cell scatters as if it had fewer. Each mode's mean square is twice its squared mean.
    modes = np.minimum(modes, 2 * coverage * ratio(expected**2, squares))
    pattern, support = patterns(expected, modes / (1 + 1 / len(totals)))
    if np.all(pattern[:, binning.reported] == 1):
        return None
    return Anisotropy(pattern, support, squares, cells, binning.reported)
