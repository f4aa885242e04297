"""Which columns of a table tell the time, and in what unit."""

import calendar
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.intake.sampling import Dates, UnevenTimesError, find_sampling
from jaxspec.io.formats.text import Table
from jaxspec.io.formats.text.cells import CLOCK, MONTH, kind_of_cell
from jaxspec.io.formats.text.dialect import spread
from jaxspec.io.series.dates import UnreadableDateError, from_parts, read_dates, split_clock
from jaxspec.io.series.time_units import unit_named
from jaxspec.io.series.zones import STATED_ZONE, are_zones, offsets_of

_TIME = re.compile(r"(time|timestamp|date|datetime|year|month|day|[mbh]?jd|bk?jd|btjd|sec|seconds?|epoch|zeit)s?(\b|_)")
_TIME_OR_NOT = re.compile(r"(t|hours?|minutes?|ms|elapsed)(\b|_)|.*(\b|_)(time|date)(\b|_)")  # T may be a temperature
_INDEX = re.compile(r"|#|n|i|no\.?|nr\.?|id|idx|row|index|sample|unnamed: ?\d+|(index|sample|record)(\b|_).*")
_PARTS = {
    "year": r"years?|yr|y{1,4}|jahr",
    "month": r"months?|mon?|mm?|monat",
    "day": r"days?|dd?|dy|da|tag|doy|day.?of.?year",
    "hour": r"hours?|hr|hh?|time|hhmm(ss)?",
    "minute": r"minutes?|min?|mm|mn",
    "second": r"seconds?|sec|ss?",
}
MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr)}
_SPREADSHEET_DAYS = (10_000, 80_000)  # 1927 to 2119, counted from 1900
_YEARS = (1000, 2300)  # whole numbers in this range may be calendar years


class Times(NamedTuple):
    """Either `dates`, in each reading that is possible, or `numbers`."""

    columns: list[int]
    dates: dict[str, Dates] | None = None
    numbers: np.ndarray | None = None
    unit: str = ""  # of the numbers, if it is known; "sample" for an index
    is_calendar: bool = False  # whether the numbers stand for dates, and so give frequencies in Hz
    is_zoned: bool = False  # whether the dates state their offset from UTC


def _is_whole(values: np.ndarray, low: float, high: float) -> bool:
    return bool(np.all((values >= low) & (values <= high) & (values == np.round(values))))


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 0 and bool(np.all(steps > 0) or np.all(steps < 0))


def _is_on_grid(values: np.ndarray) -> bool:
    try:
        return _is_monotonic(values) and find_sampling(values[np.isfinite(values)]).filled > 0.5
    except UnevenTimesError:
        return False


def _repeats(dates: Dates) -> bool:
    dated = ~np.isnat(dates.days)
    seconds = dates.days[dated].astype("datetime64[s]").astype(float) + dates.clock[dated]
    return len(np.unique(seconds)) < len(seconds)


def holds_times(table: Table, column: int) -> bool:
    name = table.names[column].lower() if table.names else ""
    return bool(_TIME.match(name)) and _is_monotonic(table.peek(column))


class TimeFinder:
    """Tries the ways in which a table can tell the time, the surest first."""

    def __init__(self, table: Table, allowed: Sequence[int]) -> None:
        self.table = table
        self.names = [name.lower().strip() for name in table.names or [""] * table.width]
        self.numeric = [n for n in table.numeric_columns if n in allowed]
        self.labels = {n: cells for n, cells in table.labels.items() if n in allowed}

    def find(self) -> Times | None:
        return self._written_dates() or self._dates_in_parts() or self._compact_dates() or self._numbers()

    def index_columns(self) -> list[int]:
        """The columns that only number the rows."""
        peek = self.table.peek
        named = [n for n in self.numeric if _INDEX.fullmatch(self.names[n]) and (self.names[n] or n == self.numeric[0])]
        return [n for n in named if _is_monotonic(peek(n)) and _is_whole(peek(n)[:-1], 0, np.inf)]

    def _mostly(self, column: int, pattern: str) -> bool:
        sample = spread(self.labels[column], 20)
        return sum(bool(re.fullmatch(pattern, cell, re.IGNORECASE)) for cell in sample) > len(sample) / 2

    def _named(self, part: str, taken: Sequence[int]) -> int | None:
        pattern = rf"#?\s*({_PARTS[part]})(\W.*)?"
        candidates = [*self.numeric, *(n for n in self.labels if part == "month" and self._mostly(n, MONTH))]
        return next((n for n in sorted(candidates) if n not in taken and re.fullmatch(pattern, self.names[n])), None)

    def _with_clock(self, columns: list[int], readings: dict[str, Dates]) -> Times:
        """Adds a column of clock times or, while the dates repeat, columns of hours, minutes and seconds."""
        first = next(iter(readings.values()))
        clock = first.clock
        offset = first.offset
        written = [n for n in self.labels if n not in columns and self._mostly(n, rf"({CLOCK})\s*[-+\w:]*")]
        if written and not clock.any():
            cells = self.labels[written[0]]
            if written[0] + 1 in self.labels and self._mostly(written[0] + 1, r"[ap]\.?m\.?"):
                cells = [" ".join(pair) for pair in zip(cells, self.labels[written[0] + 1], strict=True)]
            _, clock, offset = split_clock(cells)
            columns = [*columns, written[0]]
        for part, seconds, most in (("hour", 3600, 24), ("minute", 60, 59), ("second", 1, 60)):
            column = self._named(part, columns)
            is_needed = _repeats(first._replace(clock=clock))
            if column is None and is_needed and not any(self.names) and max(columns) + 1 in self.numeric[:-1]:
                column = max(columns) + 1
            if column is None:
                break
            values = self.table.peek(column)
            if not is_needed and np.nanmax(values) > np.nanmin(values):
                break
            if part == "hour" and np.nanmax(values) > most:  # hhmm or hhmmss
                values = values * (100 if np.nanmax(values) <= 2400 else 1)
                values = values // 10_000 + values // 100 % 100 / 60 + values % 100 / 3600
            clock = clock + np.round(seconds * values, 6)
            columns = [*columns, column]
        zones = [n for n in self.labels if n not in columns and are_zones(self.labels[n])]
        is_zoned = any(STATED_ZONE.search(self.labels[n][0]) for n in columns if n in self.labels)
        if zones and not is_zoned:
            offset = offsets_of(self.labels[zones[0]], Dates(first.days, clock))
            columns = [*columns, zones[0]]
        dated = {order: Dates(dates.days, clock, offset) for order, dates in readings.items()}
        return Times(columns, dated, is_zoned=is_zoned or bool(zones))

    def _written_dates(self) -> Times | None:
        def looks_dated(column: int) -> bool:
            sample = spread(self.labels[column], 20)
            dated = sum(kind_of_cell(cell) == "date" for cell in sample) > len(sample) / 2
            return dated or (bool(_TIME.match(self.names[column])) and self._mostly(column, r".*\d.*"))

        dated = [n for n in self.labels if looks_dated(n)]
        days = [n for n in dated if not self._mostly(n, rf"({CLOCK})\s*[-+\w:]*")]
        if not days and (in_numbers := self._dates_in_parts() or self._compact_dates()):
            return in_numbers
        # A date that never changes, such as that of the export, serves only together with a clock.
        changing = [n for n in days if len(set(self.labels[n])) > 1]
        column = next(iter(changing or days or dated), None)
        if column is None or (len(dated) == 1 and len(set(self.labels[column])) == 1 and self._numbers()):
            return None
        return self._with_clock([column], read_dates(self.labels[column]))

    def _part_values(self, column: int) -> np.ndarray:
        if column not in self.labels:
            return self.table.peek(column)
        return np.array([MONTHS.get(cell[:3].lower()) or np.nan for cell in self.labels[column]])

    def _arrangements(self) -> list[tuple[str, list[int]]]:
        """The columns of the year, the month and the day, as they are named or as they might be."""
        if (year := self._named("year", [])) is not None:
            columns = [year]
            for part in ("month", "day"):
                if (column := self._named(part, columns)) is not None:
                    columns.append(column)
            return [("ymd", columns)]
        months = [n for n in self.labels if self._mostly(n, MONTH)]
        leading = sorted([*self.numeric[:-1], *months])[:3]
        if any(self.names) or len(leading) < 2:
            return []
        orders = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)} if len(leading) == 3 else {}
        full = [(order, [leading[place] for place in places]) for order, places in orders.items()]
        return [("ymd", leading[:2]), ("dmy", leading[1::-1]), *full]

    def _dates_in_parts(self) -> Times | None:
        readings: dict[str, Dates] = {}
        used: list[int] = []
        for order, columns in self._arrangements():
            parts = np.array([self._part_values(column) for column in columns])
            dated = np.isfinite(parts).all(0)
            years, *rest = parts[:, dated]
            if any(self.names) and _is_whole(years, 0, 99):
                years = 2000 + np.unwrap(years, period=100)
            by_day = len(rest) == 1 and not re.fullmatch(_PARTS["month"], self.names[columns[1]]) and rest[0].max() > 12
            limits = [366] if by_day else [12, 31]
            if not (rest and dated.any() and _is_whole(years, *_YEARS)):
                continue
            if not all(_is_whole(values, 1, most) for values, most in zip(rest, limits, strict=False)):
                continue
            days = np.full(len(dated), "NaT", "datetime64[D]")
            days[dated] = from_parts(years, 1, rest[0]) if by_day else from_parts(years, *rest)
            dates = Dates(days, np.zeros(len(days)))
            if len(columns) > len(used) and all(_repeats(other) for other in readings.values()):
                readings = {}
                used = columns
            if len(columns) == len(used) and len(set(years)) < len(years):
                readings[order] = dates
        return self._with_clock(used, readings) if readings else None

    def _compact_dates(self) -> Times | None:
        """Whole numbers such as 20190131 and 201901311200."""
        for column in self.numeric[: len(self.numeric) - 1] + self.numeric[-1:] * bool(any(self.names)):
            if not re.search("date|time|ym|stamp", self.names[column]) and column not in self.numeric[:2]:
                continue
            values = self.table.peek(column)
            known = values[np.isfinite(values)]
            if not _is_whole(known, 1e5, 1e14):
                continue
            length = len(str(int(known.max())))
            first_year = int(str(int(known[0]))[:4])
            is_counter = length not in (8, 12, 14) and np.ptp(np.diff(known)) == 0
            if is_counter or not (1800 <= first_year <= 2200 or (length in (6, 8) and "date" in self.names[column])):
                continue
            cells = [f"{value:0{length}.0f}" if np.isfinite(value) else "" for value in values]
            try:
                return self._with_clock([column], read_dates(cells))
            except UnreadableDateError:
                continue
        return None

    def _numbers(self) -> Times | None:
        peek = self.table.peek
        if len(self.numeric) < 1 or len(self.table.numeric_columns) < 2:
            return None
        index = self.index_columns()
        others = [n for n in self.numeric if n not in index]
        candidates = itertools.chain(
            (n for n in others if _TIME.match(self.names[n]) and _is_monotonic(peek(n))),
            (n for n in others if _TIME_OR_NOT.match(self.names[n]) and _is_monotonic(peek(n))),
            (n for n in others if _TIME.match(self.names[n])),
            (n for n in others[:2] if len(self.table.numeric_columns) - len(index) > 1 and _is_on_grid(peek(n))),
            index,
            (n for n in self.numeric[:1] if self._is_nearly_ordered(n)),
        )
        column = next(candidates, None)
        if column is None:
            return None
        is_index = column in index and (any(self.names) or np.nanmin(np.abs(np.diff(peek(column)))) == 1)
        unit, is_calendar = self._unit(column)
        if is_index and not unit:
            unit = "sample"
        return Times([column], None, peek(column), unit, is_calendar)

    def _is_nearly_ordered(self, column: int) -> bool:
        """Times with a row repeated or out of place are times still, and must not be passed over."""
        steps = np.diff(self.table.peek(column))
        is_first = column == 0 or bool(_TIME_OR_NOT.match(self.names[column]))
        rises = bool(np.mean(steps > 0) > 0.95)
        falls = bool(np.mean(steps < 0) > 0.95)
        return is_first and (rises or (falls and not self.names[column]))

    def _unit(self, column: int) -> tuple[str, bool]:
        """The unit of a column of numbers, and whether they stand for dates."""
        name = self.names[column]
        values = self.table.peek(column)
        if (unit := unit_named(f"{name} {self.table.unit(column).lower()}")) is not None:
            return unit, False
        low = np.nanmin(values)
        high = np.nanmax(values)
        for unit, scale in (("s", 1.0), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
            if 5e8 * scale < low and high < 5e9 * scale:  # counted from 1970
                return unit, True
        if "date" in name and _SPREADSHEET_DAYS[0] < low and high < _SPREADSHEET_DAYS[1]:
            return "day", True
        if low > 1600 and high < _YEARS[1]:
            return "year", False
        return "", False
