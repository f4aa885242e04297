"""One series from a text, FITS or NumPy table, on its even grid."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspec.intake.fill import Fill, equals_fill, find_marks
from jaxspec.intake.sampling import DAY, Dates, Sampling, UnevenTimesError, find_sampling, sampling_of_dates
from jaxspec.io.files import PathLike
from jaxspec.io.formats.columns import read_columns
from jaxspec.io.formats.text import TextTable
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.series.dates import UnreadableDateError
from jaxspec.io.series.time_columns import TimeFinder, Times, holds_times
from jaxspec.runtime.notes import note

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "hour": 3600.0, "day": DAY}
SECONDS |= {"month": 365.25 * DAY / 12, "year": 365.25 * DAY}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_WITHOUT_TIMES = "to take the rows as evenly spaced, give --time none"
_STATED_FILL = re.compile(r"(?:missing|no.?data|fill.?value)[a-z_ ]{0,30}?[\s:=,;(\"]+(-?\d+(?:\.\d+)?)(?![\d-])", re.I)


class Series(NamedTuple):
    values: np.ndarray  # in the order of time, with NaN in the gaps
    step: float | None = None  # between samples, if the table tells the time
    unit: str = ""  # of the step, among `SECONDS`, if it is known
    months: int = 0  # the step, if it is a number of calendar months
    first_gap: str = ""  # where in the file it begins

    def sampling_frequency(self, unit: str) -> float:
        """Samples per `unit` of time. A step in an unknown unit is taken to be in seconds."""
        assert self.step is not None
        step = self.step * SECONDS[self.unit or "s"]
        if self.months and unit in ("month", "year"):
            step = self.months * SECONDS["month"]
        return SECONDS[unit] / step


def _column_named(wanted: str, table: TextTable, names: list[str]) -> int | None:
    for spelled in (names, [name.split(" (")[0] for name in names], list(map(str, range(len(names))))):
        matches = [n for n, name in enumerate(spelled) if name == wanted]
        matches = matches or [n for n, name in enumerate(spelled) if name.lower() == wanted.lower()]
        if matches:
            return matches[0]
    return None


def _dates_sampling(readings: dict[str, Dates], rows: np.ndarray, order: str | None, path: Path) -> Sampling:
    """The sampling under the one order of day and month that spaces the dates evenly."""
    if order is not None and order not in readings and len(readings) > 1:
        raise ValueError(f"the dates in {path} do not fit --date-order {order}; give {' or '.join(readings)}.")
    samplings = {}
    failure = None
    for name in [order] if order in readings else readings:
        days, clock, offset = readings[name]
        try:
            samplings[name] = sampling_of_dates(
                Dates(days[rows], clock[rows], np.broadcast_to(offset, rows.shape)[rows])
            )
        except UnevenTimesError as error:
            failure = failure or error
    if not samplings:
        assert failure is not None
        raise failure

    def merit(sampling: Sampling) -> float:
        steps = np.diff(sampling.positions)
        return sampling.filled * (1 if np.all(steps > 0) or np.all(steps < 0) else 0.4)

    name, best = max(samplings.items(), key=lambda entry: merit(entry[1]))
    least = merit(best) if best.filled == 1 else merit(best) / 2
    rivals = [other for other, sampling in samplings.items() if merit(sampling) >= least and sampling.step != best.step]
    if rivals:
        raise ValueError(
            f"the dates in {path} can be read {_ORDERS[name]} or {_ORDERS[rivals[0]]}; give --date-order {name} or "
            f"--date-order {rivals[0]}."
        )
    if len(readings) > 1 and order is None:
        note(f"the dates in {path} are read {_ORDERS[name]}, which spaces them evenly; --date-order changes that.")
    return best


def _sampling(times: Times, table: TextTable, order: str | None, path: Path) -> tuple[np.ndarray, Sampling]:
    """The rows that have a time, and their sampling."""
    if times.dates is not None:
        dates = next(iter(times.dates.values()))
        rows = ~np.isnat(dates.days) & np.isfinite(dates.clock)
    else:
        assert times.numbers is not None
        rows = np.isfinite(times.numbers)
    if rows.sum() < 3:
        raise ValueError(f"fewer than three rows of {path} have a time; {_WITHOUT_TIMES}.")
    if not rows.all():
        note(f"rows of {path} without a time are left out, the first at {table.place(int(np.argmin(rows)))}.")
    try:
        if times.dates is not None:
            return rows, _dates_sampling(times.dates, rows, order, path)
        assert times.numbers is not None
        return rows, find_sampling(times.numbers[rows])
    except UnevenTimesError as error:
        place = table.place(np.flatnonzero(rows)[error.row])
        if error.repeated:
            raise ValueError(
                f"the time at {place} of {path} repeats an earlier one. Keep one row for each time, and write local "
                f"times with their offset from UTC; {_WITHOUT_TIMES}."
            ) from None
        raise ValueError(
            f"the times in {path} are not evenly spaced, even allowing for gaps (see {place}), and jaxspec needs a "
            f"regular grid. Use a Lomb-Scargle periodogram, such as astropy's; {_WITHOUT_TIMES}."
        ) from None


def _without_fill(values: np.ndarray, fill: Fill, table: TextTable, path: Path) -> np.ndarray:
    values = np.where(np.isfinite(values), values, np.nan)
    if not isinstance(fill, str):
        return values if fill is None else np.where(equals_fill(values, fill), np.nan, values)
    stated = [float(number) for number in _STATED_FILL.findall(table.preamble)]
    marks = [mark for mark in stated if mark != 0 and mark in (np.nanmin(values), np.nanmax(values))]
    marks += [mark for mark in find_marks(values) if mark not in marks]
    # Counts and other quantities that cannot be negative often use -1 or -9.
    lowest = np.nanmin(values)
    others = values[values > np.nanmin(values)]
    if lowest in (-1, -9) and lowest not in marks and len(others) and others.min() >= 0:
        steps = np.abs(np.diff(values))
        at_edge = np.diff(values == lowest)
        if np.nanmedian(steps[at_edge]) > 3 * np.nanmedian(steps[~at_edge & (steps > 0)].tolist() or [np.inf]):
            marks.append(lowest)
    for mark in marks:
        note(f"{mark:.7g} in {path} is taken to mark missing samples. If it is data, give --fill none.")
    return np.where(np.isin(values, marks), np.nan, values)


def _bare_column(values: np.ndarray, table: TextTable, path: Path) -> np.ndarray:
    """A series without times, in which only the order of the lines tells where a sample belongs."""
    if 0 < len(table.blank_lines) < len(values) - 1:
        raise ValueError(
            f"line {table.blank_lines[0]} of {path} is blank, and no column of times shows whether a sample is "
            "missing there. Write nan on that line if it is, or delete the line."
        )
    if len(values) < 8 or not np.isfinite(values).all():
        return values
    steps = np.abs(np.diff(values))
    if list(table.first_row) == ["0"] and not table.names and steps[0] > 3 * steps[1:].max():
        note(f"the 0 that begins {path} is taken as a header, as pandas writes it; write 0.0 if it is a sample.")
        return values[1:]
    if np.isclose(values[-1], values[:-1].sum(), rtol=1e-4, atol=0) and steps[-1] > 3 * steps[:-1].max():
        note(f"the last number in {path} is the sum of the others, and is left out as a total.")
        return values[:-1]
    return values


def _trimmed(values: np.ndarray, path: Path) -> slice:
    """Missing samples at either end are no gap."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 3:
        raise ValueError(f"{path} has fewer than three samples in that column; check --column.")
    if ends := len(values) - 1 - known[-1] + known[0]:
        note(f"the missing samples at the ends of {path} ({ends}) are left out.")
    return slice(known[0], known[-1] + 1)


def read_series(
    path: PathLike,
    column: str | None = None,
    *,
    time: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: Decimal | None = None,
    fill: Fill = "auto",
) -> Series:
    """The arguments are the options of `jaxspec psd`. Columns are chosen by name, or by a number counted from 0."""
    path = Path(path)
    table = read_columns(path, decimal)
    count = table.values.shape[1]
    names = [name or str(number) for number, name in enumerate(table.names or [""] * count)]
    listing = f"{path} has the columns {', '.join(names[:30])}"
    chosen = None if column is None else _column_named(column, table, names)
    if column is not None and (chosen is None or chosen in table.labels):
        raise ValueError(f"{listing}; choose a column of numbers with --column.")
    allowed = [n for n in range(count) if n != chosen]
    if time is not None:
        named = [_column_named(part, table, names) for part in time.split(",") if time.lower() != "none"]
        if None in named:
            raise ValueError(f"{listing}; choose among them with --time, or give --time none.")
        allowed = [n for n in named if n is not None]
    try:
        times = TimeFinder(table, allowed).find()
    except UnreadableDateError as error:
        cells = " ".join(cells[error.row] for cells in table.labels.values())
        raise ValueError(
            f"the date at {table.place(error.row)} of {path} ({cells[:40]!r}) is not understood, or is spelled unlike "
            f"those before it. Write dates as 2019-01-31T13:00; {_WITHOUT_TIMES}."
        ) from None
    if times is None and time is not None and allowed:
        times = Times(allowed[:1], numbers=table.values[:, allowed[0]])
    if chosen is None:
        finder = TimeFinder(table, table.numeric_columns)
        timing = finder.find() if times is None and time is not None else times
        choices = [n for n in table.numeric_columns if not timing or n not in timing.columns]
        choices = [n for n in choices if n not in finder.index_columns()] or choices
        if len(choices) != 1:
            example = f", such as --column '{names[choices[0]]}'" if choices else ""
            raise ValueError(f"{listing}; choose a column of numbers with --column{example}.")
        chosen = choices[0]
        if times is None and holds_times(table, chosen):
            raise ValueError(f"{path} holds times, but no values beside them; give --column {chosen} if they are data.")
    values = _without_fill(table.values[:, chosen], fill, table, path)
    if times is None:
        values = _bare_column(values, table, path)
        kept = _trimmed(values, path)
        gaps = np.flatnonzero(np.isnan(values[kept]))
        return Series(values[kept], first_gap=f"at {table.place(kept.start + gaps[0])}" if len(gaps) else "")

    rows, sampling = _sampling(times, table, date_order, path)
    timing_names = ", ".join(names[n] for n in times.columns)
    note(f"the time in {path} is taken from column {timing_names} (--time), and the series from {names[chosen]}.")
    gridded = np.full(sampling.positions.max() + 1, np.nan)
    source = np.zeros(sampling.positions.max() + 1, int)
    gridded[sampling.positions] = values[rows]
    source[sampling.positions] = np.flatnonzero(rows)
    kept = _trimmed(gridded, path)
    gaps = np.flatnonzero(np.isnan(gridded[kept]))
    first_gap = f"after {table.place(source[kept][gaps[0] - 1])}" if len(gaps) else ""
    unit = "s" if times.dates else time_unit or times.unit
    step = sampling.step
    if unit == "sample":
        return Series(gridded[kept], None if step == 1 else step, first_gap=first_gap)
    if unit and (times.is_calendar or SECONDS[unit] < 1):
        if times.is_calendar and time_unit is None:
            note(f"column {timing_names} of {path} is taken to count in the unit {unit}; --time-unit changes that.")
        step *= SECONDS[unit]
        unit = "s"
    return Series(gridded[kept], step, unit, sampling.months, first_gap)
