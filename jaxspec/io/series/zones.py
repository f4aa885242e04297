"""The offsets from UTC of local clocks: by a zone's abbreviation, or by its rules."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np

from jaxspec.intake.sampling import Dates

HOURS_AHEAD: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1}
HOURS_AHEAD |= {"cest": 2, "mez": 1}
HOURS_AHEAD |= {"mesz": 2, "eet": 2, "eest": 3, "ast": -4, "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
HOURS_AHEAD |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "hdt": -9, "nst": -3.5}
HOURS_AHEAD |= {"ndt": -2.5, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13}
STATED_ZONE = re.compile(rf":\d\d(\.\d+)?\s*([ap]m\s*)?([-+]\d|({'|'.join(HOURS_AHEAD)})\b)", re.IGNORECASE)
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?)(?::?(\d\d))?", re.IGNORECASE)


class AbsentTimeError(ValueError):
    """A time that the clocks of a zone skip."""

    def __init__(self, row: int) -> None:
        self.row = row


def zone_named(name: str) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None


def fixed_offset(name: str) -> float | None:
    """The seconds by which a zone such as CDT or +05:30 is ahead of UTC."""
    if parts := _OFFSET.fullmatch(name):
        return (3600 * int(parts[2]) + 60 * int(parts[3] or 0)) * (-1 if parts[1] == "-" else 1)
    return 3600 * HOURS_AHEAD[name.lower()] if name.lower() in HOURS_AHEAD else None


def are_zones(cells: Sequence[str]) -> bool:
    """Whether a column holds fixed offsets, or one zone's name. Z alone is more often a flag."""
    if fixed_offset(cells[0]) is None:
        return "/" in cells[0] and len(set(cells)) == 1 and zone_named(cells[0]) is not None
    return all(fixed_offset(name) is not None and len(name) > 1 for name in set(cells) - {""})


def offsets_of(cells: Sequence[str], dates: Dates) -> np.ndarray:
    """Those of each row, from a column that `are_zones` accepts."""
    if fixed_offset(cells[0]) is None:
        return offsets_in(zoneinfo.ZoneInfo(cells[0]), dates)
    known = {name: fixed_offset(name or cells[0]) for name in set(cells)}
    return np.array([known[name] for name in cells], float)


def _offset(zone: datetime.tzinfo, seconds: float, fold: int) -> float:
    time = datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(seconds=seconds)
    return (time.replace(fold=fold).utcoffset() or datetime.timedelta()).total_seconds()


def offsets_in(zone: datetime.tzinfo, dates: Dates) -> np.ndarray:
    """Those of each row. When the clocks go back, the order of the rows tells the first pass from the second."""
    rows = np.flatnonzero(~np.isnat(dates.days) & np.isfinite(dates.clock))
    local = dates.days[rows].astype("datetime64[s]").astype(float) + dates.clock[rows]
    if len(rows) and local[0] > local[-1]:
        rows = rows[::-1]
        local = local[::-1]
    # Clocks change only on a quarter of an hour.
    quarters, index = np.unique(local // 900 * 900, return_inverse=True)
    first, second = (np.array([_offset(zone, quarter, fold) for quarter in quarters])[index] for fold in (0, 1))
    if (first < second).any():
        raise AbsentTimeError(int(rows[np.argmax(first < second)]))
    is_second_pass = False
    for n in np.flatnonzero(first > second):
        is_new_night = n == 0 or local[n] - local[n - 1] > 7200 or first[n - 1] == second[n - 1]
        is_second_pass = not is_new_night and (is_second_pass or local[n] <= local[n - 1])
        second[n] = second[n] if is_second_pass else np.nan
    offsets = np.zeros(len(dates.days))
    offsets[rows] = np.where(np.isnan(second), first, second)
    return offsets
