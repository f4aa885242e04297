"""The probes that have been drawn so far: what they give for the coupling, and how noisy that is.

Most of their noise is in the sum of the columns, which is the expectation of the fiducial. That is cheap to probe
alone, so it has more probes than the columns do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxspec.estimators.optimal.traces import Prober, calibration
from jaxspec.geometry.bins import Binning
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.types import Array

_MODES_OF_A_PEAK = 32  # at most; the sums of the loud modes scatter at least as much as so many would


def _mixed(mixing: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("xyb,yb...->xb...", mixing, values)


class Sample:
    """For the profiles with these `powers`. `exact` is the true mean of x' Q x, and `known` is as in `normalise`."""

    def __init__(
        self, prober: Prober, exact: np.ndarray, powers: np.ndarray, binning: Binning, known: np.ndarray
    ) -> None:
        self.prober = prober
        self.exact = exact
        self.powers = powers
        self.binning = binning
        self.autos = prober.kind.leading
        self.loud = known.sum((2, 3))[:, binning.reported]
        self.modes = binning.modes
        self.columns: list[np.ndarray] = []  # each [spectrum, slot, spectrum, slot]
        self.sums: list[np.ndarray] = []  # each [spectrum, slot]
        self.squares: list[np.ndarray] = []  # the x' Q x that go with them

    def _each(self, probe: Callable[[Array], Any], numbers: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return in_threads(probe, list(numbers), self.prober.lattice.fine_size)

    def add_columns(self, count: int) -> None:
        """Draw probes until the columns have so many."""
        numbers = np.arange(len(self.columns), count, dtype=np.int32)
        probed = self._each(lambda number: self.prober.coupling(number, self.powers, self.binning), numbers)
        for number, (coupling, square) in zip(numbers, probed, strict=True):
            self.columns.append(coupling)
            if number == len(self.sums):
                self.sums.append(coupling[:, :, self.autos].sum((2, 3)))
                self.squares.append(square)

    def add_sums(self, count: int) -> None:
        """The same for their sum."""
        fiducial = np.zeros_like(self.powers)
        fiducial[self.autos] = self.powers[self.autos] * self.binning.live[self.binning.fine_index]
        numbers = np.arange(len(self.sums), count, dtype=np.int32)
        for sums, square in self._each(lambda number: self.prober.summed_columns(number, fiducial), numbers):
            self.sums.append(sums)
            self.squares.append(square)

    def _sky(self, mismatch: float) -> np.ndarray:
        """[slot]: a sky that is this factor above and below the fiducial, in alternate rings."""
        return mismatch ** (-1.0) ** (np.arange(self.binning.slots) // self.binning.sectors)

    def _relative(self, variance: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The variance of the user's sums in one row, over their own from one map to the next.

        The sums of a slot with n modes scatter by sqrt(2 / n) of their mean. Decoupling amplifies that and the probes'
        noise alike, so the two are compared before it.
        """
        reported = self.binning.reported
        scatter = np.hypot(sums[:, reported] / np.sqrt(self.modes), self.loud / np.sqrt(_MODES_OF_A_PEAK))
        own = np.array([scatter[a] * scatter[b] * (1 + (a == b)) for a, b in self.prober.kind.scales])
        return (variance[:, reported] / own).ravel()

    def _jackknife(self, sums: np.ndarray) -> np.ndarray:
        """The `_relative` variance of the calibrated mean of sums [probe, spectrum, slot]."""
        others = len(sums) - 1
        squares = np.array(self.squares)
        left_out = [
            _mixed(calibration(self.prober.kind, self.exact, square), own)
            for own, square in zip((sums.sum(0) - sums) / others, (squares.sum(0) - squares) / others, strict=True)
        ]
        return self._relative(others * np.var(left_out, 0), np.mean(left_out, 0))

    def variance(self, mismatch: float) -> np.ndarray:
        """[bandpower]: what the probes add to its variance, over its own."""
        return self._jackknife(np.array(self.columns)[:, :, :, self.autos].sum(3) @ self._sky(mismatch))

    def variances_apart(self, mismatch: float) -> np.ndarray:
        """That of the columns, and that of their sum. Given the sum, a column adds noise only if its level differs."""
        sky = self._sky(mismatch)
        columns = np.array(self.columns)[:, :, :, self.autos].sum(3)
        sums = columns.mean(0) @ sky
        totals = columns.mean(0).sum(-1)
        ratios = np.divide(sums, totals, out=np.ones_like(totals), where=totals > 0)
        levels = np.array([(ratios[a] + ratios[b]) / 2 for a, b in self.prober.kind.scales])
        of_columns = np.sum(columns.var(0, ddof=1) * (sky - levels[..., None]) ** 2, -1) / len(columns)
        return np.array([self._relative(of_columns, sums), self._jackknife(np.array(self.sums))])

    def calibrated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coupling, the calibration that was applied to it, and that for the probes of the sum."""
        kind = self.prober.kind
        coupling = np.mean(self.columns, 0)
        of_sum = calibration(kind, self.exact, np.mean(self.squares, 0))
        first = calibration(kind, self.exact, np.mean(self.squares[: len(self.columns)], 0))
        sampled = _mixed(first, coupling[:, :, self.autos].sum((2, 3)))
        second = calibration(kind, _mixed(of_sum, np.mean(self.sums, 0)), sampled)
        of_columns = np.einsum("xyb,yzb->xzb", second, first)
        return _mixed(of_columns, coupling), of_columns, of_sum
