"""One series from a table of any format, on its even grid."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspec.intake.fill import Fill, without_marks
from jaxspec.intake.sampling import (
    DAY,
    YEAR,
    filled_steps,
)
from jaxspec.io.files import PathLike
from jaxspec.io.formats.columns import read_columns
from jaxspec.io.formats.text import Table
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.series.months import by_month
from jaxspec.io.series.time_columns import TimeFinder, Times, holds_times
from jaxspec.io.series.time_units import SECONDS, seconds_in
from jaxspec.io.series.timing import column_named, find_times, listing, note_skipped_hour, sampling_of
from jaxspec.runtime.notes import note

_STATED_FILL = re.compile(r"(?:missing|no.?data|fill.?value)[a-z_ ]{0,30}?[\s:=,;(\"]+(-?\d+(?:\.\d+)?)(?![\d-])", re.I)


class Series(NamedTuple):
    values: np.ndarray  # in the order of time, with NaN in the gaps
    step: float | None = None  # between rows, if the table tells the time
    unit: str = ""  # of the step, among `SECONDS`, if it is known
    months: int = 0  # the step, if it is a number of calendar months
    first_gap: str = ""  # where in the file it begins
    year: float = YEAR  # in seconds
    stride: int = 1  # the steps between two of the `values`, if the column is not filled at each
    value_unit: str = ""

    def sampling_frequency(self, unit: str) -> float:
        """Rows per `unit` of time. A step in an unknown unit is taken to be in seconds."""
        assert self.step is not None
        step = self.step * seconds_in(self.unit or "s", self.year)
        if self.months and SECONDS[unit] > DAY:
            step = self.months * seconds_in("month", self.year)
        return seconds_in(unit, self.year) / step


def _without_fill(values: np.ndarray, fill: Fill, table: Table, path: Path) -> np.ndarray:
    values = np.where(np.isfinite(values), values, np.nan)
    if fill != "auto":
        return without_marks(values, fill, str(path))
    stated = [float(number) for number in _STATED_FILL.findall(table.preamble)]
    marks = [mark for mark in stated if mark != 0 and mark in (np.nanmin(values), np.nanmax(values))]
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
    return without_marks(np.where(np.isin(values, marks), np.nan, values), fill, str(path))


def _bare_column(values: np.ndarray, table: Table, path: Path) -> np.ndarray:
    """A series without times, in which only the order of the lines tells where a sample belongs."""
    if 0 < len(table.blank_lines) < len(values) - 1:
        raise ValueError(
            f"line {table.blank_lines[0]} of {path} is blank, and no column of times shows whether a sample is "
            "missing there. Write nan on that line if it is, or delete the line."
        )
    if len(values) < 8 or not np.isfinite(values).all():
        return values
    steps = np.abs(np.diff(values))
    if table.width == 1 and table.columns[0][0] == "0" and not table.names and steps[0] > 3 * steps[1:].max():
        note(f"the 0 that begins {path} is taken as a header, as pandas writes it; write 0.0 if it is a sample.")
        return values[1:]
    if np.isclose(values[-1], values[:-1].sum(), rtol=1e-4, atol=0) and steps[-1] > 3 * steps[:-1].max():
        note(f"the last number in {path} is the sum of the others, and is left out as a total.")
        return values[:-1]
    return values


def _only_series(table: Table, names: list[str], times: Times | None, is_time_given: bool) -> int:
    """The one column of numbers that is no time, index or constant."""
    finder = TimeFinder(table, table.numeric_columns)
    timing = finder.find() if times is None and is_time_given else times
    choices = [n for n in table.numeric_columns if not timing or n not in timing.columns]
    index = finder.index_columns()
    choices = [n for n in choices if n not in index] or choices
    choices = [n for n in choices if not table.is_constant(n)] or choices
    choices = [n for n in choices if not (timing and holds_times(table, n))] or choices  # such as each interval's end
    if len(choices) != 1:
        example = f", such as --column '{names[choices[0]]}'" if choices else ""
        raise ValueError(f"{listing(table, names)}; choose a column of numbers with --column{example}.")
    if times is None and holds_times(table, choices[0]):
        raise ValueError(
            f"{table.path} holds times, but no values beside them; give --column {choices[0]} if they are data."
        )
    return choices[0]


def _filled_part(values: np.ndarray, path: Path) -> slice:
    """The samples from the first that is filled to the last, in the column's own step."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 3:
        raise ValueError(f"{path} has fewer than three samples in that column; check --column.")
    stride = steps.step if (steps := filled_steps([values])) else 1
    if stride > 1:
        note(f"that column of {path} is filled only in one row of {stride}, and is measured with that step.")
    if ends := (len(values) - 1 - known[-1]) // stride + known[0] // stride:
        note(f"the missing samples at the ends of {path} ({ends}) are left out.")
    return slice(known[0], known[-1] + 1, stride)


def read_series(
    path: PathLike,
    column: str | None = None,
    *,
    time: str | None = None,
    time_unit: str | None = None,
    time_zone: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    decimal: Decimal | None = None,
    fill: Fill = "auto",
) -> Series:
    """The arguments are the options of `jaxspec psd`. Columns are chosen by name, or by a number counted from 0."""
    path = Path(path)
    table = read_columns(path, decimal, sheet)
    table = by_month(table) if column is None and time is None else table
    names = [name or str(number) for number, name in enumerate(table.names or [""] * table.width)]
    chosen = None if column is None else column_named(column, table, names)
    if column is not None and (chosen is None or np.isnan(table.peek(chosen)).all()):
        raise ValueError(f"{listing(table, names)}; choose a column of numbers with --column.")
    times = find_times(table, names, time, time_zone, chosen)
    chosen = _only_series(table, names, times, time is not None) if chosen is None else chosen
    values = _without_fill(table.samples(chosen), fill, table, path)
    if times is None:
        values = _bare_column(values, table, path)
        kept = _filled_part(values, path)
        gaps = np.arange(len(values))[kept][np.isnan(values[kept])]
        first_gap = f"at {table.place(gaps[0])}" if len(gaps) else ""
        return Series(values[kept], first_gap=first_gap, stride=kept.step, value_unit=table.unit(chosen))

    rows, sampling = sampling_of(times, table, date_order, path)
    timing_names = ", ".join(names[n] for n in times.columns)
    note(f"the time in {path} is taken from column {timing_names} (--time), and the series from {names[chosen]}.")
    if sampling.filled < 1:
        note_skipped_hour(times, rows, path)
    gridded = np.full(sampling.positions.max() + 1, np.nan)
    source = np.zeros(sampling.positions.max() + 1, int)
    gridded[sampling.positions] = values[rows]
    source[sampling.positions] = np.flatnonzero(rows)
    kept = _filled_part(gridded, path)
    gaps = np.flatnonzero(np.isnan(gridded[kept]))
    first_gap = f"after {table.place(source[kept][gaps[0] - 1])}" if len(gaps) else ""
    unit = "s" if times.dates else time_unit or times.unit
    step = sampling.step
    series = Series(gridded[kept], first_gap=first_gap, stride=kept.step, value_unit=table.unit(chosen))
    if unit == "sample":
        return series._replace(step=None if step == 1 else step)
    if unit and (times.is_calendar or SECONDS[unit] < 1):
        if times.is_calendar and time_unit is None:
            note(f"column {timing_names} of {path} is taken to count in the unit {unit}; --time-unit changes that.")
        step *= SECONDS[unit]
        unit = "s"
    return series._replace(step=step, unit=unit, months=sampling.months, year=table.year)
