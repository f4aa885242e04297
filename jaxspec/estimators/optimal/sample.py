"""The probes that have been drawn so far: what they give for the coupling, and how noisy that is.

They come from several *sources*: the columns of each slot, and last the sum of the columns for the fiducial. Each
source has its own number of probes.
"""

import numpy as np

from jaxspec.estimators.optimal.traces import Prober, calibration
from jaxspec.geometry.bins import Binning

_COST_OF_THE_SUM = 2  # in columns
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
        self.costs = np.r_[np.full(binning.slots, len(powers)), _COST_OF_THE_SUM]
        self.columns: list[list[np.ndarray]] = [[] for _ in range(binning.slots)]  # each [spectrum, slot, spectrum]
        self.sums: list[np.ndarray] = []  # each [spectrum, slot]
        self.squares: list[np.ndarray] = []  # the x' Q x that go with them

    @property
    def counts(self) -> np.ndarray:
        """[source]."""
        return np.array([*map(len, self.columns), len(self.sums)])

    def extend(self, counts: np.ndarray) -> None:
        """Draw probes until each source has so many."""
        binning = self.binning
        fiducial = np.zeros_like(self.powers)
        fiducial[self.autos] = self.powers[self.autos] * binning.live[binning.fine_index]
        for number in range(self.counts.min(), counts.max()):
            wanted = (self.counts == number) & (number < counts)
            if wanted[:-1].any():
                live = binning.live & wanted[:-1]
                coupling, square = map(
                    np.asarray, self.prober.coupling(np.int32(number), self.powers, binning.fine_index, live)
                )
                for slot in np.flatnonzero(wanted[:-1]):
                    self.columns[slot].append(coupling[..., slot])
            if wanted.all():
                self.sums.append(coupling[:, :, self.autos].sum((2, 3)))
                self.squares.append(square)
            elif wanted[-1]:
                sums, square = map(np.asarray, self.prober.summed_columns(np.int32(number), fiducial))
                self.sums.append(sums)
                self.squares.append(square)

    def _coupling(self) -> np.ndarray:
        return np.stack([np.mean(columns, 0) for columns in self.columns], -1)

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
        """[bandpower]: what the probes add to its variance, over its own. All sources must have equally many."""
        by_slot = np.array(self.columns)[..., self.autos].sum(-1)
        return self._jackknife(np.tensordot(self._sky(mismatch), by_slot, 1))

    def variance_by_source(self, mismatch: float) -> np.ndarray:
        """[source, bandpower]. Given the sum, a column adds noise only if its slot's level differs from a row's."""
        sky = self._sky(mismatch)
        coupling = self._coupling()[:, :, self.autos].sum(2)
        sums = coupling @ sky
        totals = coupling.sum(-1)
        ratios = np.divide(sums, totals, out=np.ones_like(totals), where=totals > 0)
        levels = np.array([(ratios[a] + ratios[b]) / 2 for a, b in self.prober.kind.scales])
        variances = []
        for level, columns in zip(sky, self.columns, strict=True):
            of_mean = np.var(np.array(columns)[..., self.autos].sum(-1), 0, ddof=1) / len(columns)
            variances.append(self._relative(of_mean * (level - levels) ** 2, sums))
        return np.array([*variances, self._jackknife(np.array(self.sums))])

    def calibrated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coupling, the calibration that was applied to it, and that for the probes of the sum."""
        kind = self.prober.kind
        coupling = self._coupling()
        of_sum = calibration(kind, self.exact, np.mean(self.squares, 0))
        first = calibration(kind, self.exact, np.mean(self.squares[: self.counts.min()], 0))
        sampled = _mixed(first, coupling[:, :, self.autos].sum((2, 3)))
        second = calibration(kind, _mixed(of_sum, np.mean(self.sums, 0)), sampled)
        of_columns = np.einsum("xyb,yzb->xzb", second, first)
        return _mixed(of_columns, coupling), of_columns, of_sum
