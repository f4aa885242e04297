"""The even grid on which times lie, with its gaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

DAY = 86_400.0
YEAR = 365.25 * DAY
# Times are often rounded, and those of a light curve are shifted by the light's travel time. So, in units of the step,
# one interval may differ from the usual by this much.
_STEP_TOLERANCE = 0.4
_GAP_TOLERANCE = 0.3  # a gap may differ from a whole number of steps by this much
_DRIFT_TOLERANCE = 0.5  # and a time may lie this far from its place on the grid
# A grid with a smaller fraction of its places filled is refused, since even random times would fit it.
_LEAST_FILLED = 0.05


class Dates(NamedTuple):
    """Calendar times. Rows without a date have NaT and NaN."""

    days: np.ndarray  # datetime64[D]
    clock: np.ndarray  # seconds since the local midnight
    offset: np.ndarray | float = 0.0  # seconds by which the clock is ahead of UTC


class Sampling(NamedTuple):
    positions: np.ndarray  # of each row on the grid
    step: float  # in the unit of the times; seconds for dates
    months: int = 0  # the step, if it is a number of calendar months

    @property
    def filled(self) -> float:
        return len(self.positions) / (self.positions.max() + 1)


class UnevenTimesError(ValueError):
    def __init__(self, row: int, *, repeated: bool = False) -> None:
        self.row = row
        self.repeated = repeated


def _counts(steps: np.ndarray) -> tuple[np.ndarray, float]:
    """The whole number of grid steps in each step between rows, and the length of one."""
    step = np.quantile(steps, 0.1)
    for _ in range(3):
        step = steps[(steps < 1.5 * step) & (steps > 0.5 * step)].mean() if steps.min() < 1.5 * step else step
    return np.maximum(np.round(steps / step), 1).astype(np.int64), float(step)


def find_sampling(times: np.ndarray) -> Sampling:
    """Rows may come in any order."""
    order = np.argsort(times, kind="stable")
    times = times[order] - times[order[0]]
    steps = np.diff(times)
    if not steps.all():
        raise UnevenTimesError(int(order[np.argmin(steps) + 1]), repeated=True)
    places = np.arange(len(times))
    step = times[-1] / len(steps)
    is_even = np.abs(steps - np.median(steps)).max() < _STEP_TOLERANCE * step
    if not (is_even and np.abs(times - step * places).max() < _DRIFT_TOLERANCE * step):
        counts, step = _counts(steps)
        places = np.r_[0, np.cumsum(counts)]
        step = times[-1] / places[-1]
        misses = np.abs(steps / step - counts)
        drift = times / step - places
        if misses.max() > _GAP_TOLERANCE or np.ptp(drift) > 2 * _DRIFT_TOLERANCE:
            raise UnevenTimesError(int(order[np.argmax(misses) + 1]))
        if len(times) < _LEAST_FILLED * places[-1]:
            raise UnevenTimesError(int(order[np.argmax(steps) + 1]))
    positions = np.empty_like(places)
    positions[order] = places
    return Sampling(positions, float(step))


def sampling_of_dates(dates: Dates) -> Sampling:
    """Calendar months and years are even steps, and so are local days across a change of the clocks."""
    local = (dates.days - dates.days[0]) / np.timedelta64(1, "s") + dates.clock
    steps = np.diff(np.sort(local))
    months = dates.days.astype("datetime64[M]")
    numbers = months.astype(int)
    if steps.min() >= 27 * DAY and len(np.unique(numbers)) == len(numbers) and np.ptp(steps) > 0:
        of_month = (dates.days - months).astype(int)
        if np.ptp(of_month) <= 3:
            stride = int(np.gcd.reduce(numbers - numbers.min()))
            positions = (numbers - numbers.min()) // stride
            starts = months.astype("datetime64[s]")
            return Sampling(positions, float(np.ptp(starts) / np.timedelta64(1, "s") / positions.max()), stride)
    return find_sampling(local if not (steps % DAY).any() and steps.all() else local - dates.offset)


def filled_steps(series: Sequence[np.ndarray]) -> slice | None:
    """If only every n-th sample along the last axis is ever filled, the slice that takes those."""
    if series[0].shape[-1] < 3 or np.isfinite(np.asarray(series[0][..., :2])).reshape(-1, 2).any(0).all():
        return None
    places = np.flatnonzero(np.isfinite(series).reshape(-1, series[0].shape[-1]).any(0))
    stride = int(np.gcd.reduce(np.diff(places))) if len(places) > 2 else 1
    return slice(places[0] % stride, None, stride) if stride > 1 else None
