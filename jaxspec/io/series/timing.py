"""The times of a table's rows, as the options choose them, and the even grid on which they lie."""

import datetime
from pathlib import Path

import numpy as np

from jaxspec.intake.sampling import (
    Dates,
    Sampling,
    UnevenTimesError,
    find_sampling,
    sampling_of_dates,
)
from jaxspec.io.formats.text import Table
from jaxspec.io.series.dates import UnreadableDateError
from jaxspec.io.series.time_columns import TimeFinder, Times
from jaxspec.io.series.zones import AbsentTimeError, fixed_offset, offsets_in, zone_named
from jaxspec.runtime.notes import note

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_WITHOUT_TIMES = "to take the rows as evenly spaced, give --time none"


def column_named(wanted: str, table: Table, names: list[str]) -> int | None:
    numbers = list(map(str, range(len(names))))
    for spelled in (names, [name.split(" (")[0] for name in names], numbers, *table.headers):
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


def sampling_of(times: Times, table: Table, order: str | None, path: Path) -> tuple[np.ndarray, Sampling]:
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
                f"the time at {place} of {path} repeats an earlier one. Keep one row for each time, or name the zone "
                f"of a clock that goes back, as in --time-zone Europe/Paris; {_WITHOUT_TIMES}."
            ) from None
        raise ValueError(
            f"the times in {path} are not evenly spaced, even allowing for gaps (see {place}), and jaxspec needs a "
            f"regular grid. Use a Lomb-Scargle periodogram, such as astropy's; {_WITHOUT_TIMES}."
        ) from None


def _in_zone(times: Times | None, name: str, table: Table) -> Times:
    """Local dates with the offsets of the zone that the user named."""
    offset = fixed_offset(name)
    zone = zone_named(name) if offset is None else datetime.timezone(datetime.timedelta(seconds=offset))
    if zone is None:
        raise ValueError(f"--time-zone {name} is not known; give a name such as America/Chicago or Europe/Paris.")
    if times is None or times.dates is None:
        raise ValueError(f"{table.path} has no dates by a local clock; leave out --time-zone.")
    if times.is_zoned:
        note(f"the times in {table.path} state their own zone, which is believed over --time-zone.")
        return times
    readings = {}
    for order, dates in times.dates.items():
        try:
            readings[order] = dates._replace(offset=offsets_in(zone, dates))
        except AbsentTimeError:
            if not readings and order == list(times.dates)[-1]:
                raise
    return times._replace(dates=readings, is_zoned=True)


def note_skipped_hour(times: Times, rows: np.ndarray, path: Path) -> None:
    """An hour that is absent on a Sunday night in spring is more often a change of the clocks than a gap."""
    if times.dates is None or times.is_zoned:
        return
    days, clock, _ = next(iter(times.dates.values()))
    local = np.sort(days[rows].astype("datetime64[s]").astype(float) + clock[rows])
    steps = np.diff(local)
    after = local[1:][steps == np.median(steps) + 3600]
    for time in (datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds) for seconds in after):
        if time.weekday() == 6 and time.month in (3, 4, 9, 10) and 1 <= time.hour <= 4:
            note(f"the hour before {time} is absent from {path}. If the clocks went forward then, give --time-zone.")
            return


def find_times(table: Table, names: list[str], time: str | None, zone: str | None, chosen: int | None) -> Times | None:
    allowed = [n for n in range(table.width) if n != chosen]
    if time is not None:
        named = [column_named(part, table, names) for part in time.split(",") if time.lower() != "none"]
        if None in named:
            raise ValueError(f"{listing(table, names)}; choose among them with --time, or give --time none.")
        allowed = [n for n in named if n is not None]
    try:
        times = TimeFinder(table, allowed).find()
        if times is None and time is not None and allowed:
            times = Times(allowed[:1], numbers=table.peek(allowed[0]))
        return times if zone is None else _in_zone(times, zone, table)
    except UnreadableDateError as error:
        cells = " ".join(cells[error.row] for cells in table.labels.values())
        raise ValueError(
            f"the date at {table.place(error.row)} of {table.path} ({cells[:40]!r}) is not understood, or is spelled "
            f"unlike those before it. Write dates as 2019-01-31T13:00; {_WITHOUT_TIMES}."
        ) from None
    except AbsentTimeError as error:
        raise ValueError(
            f"the clocks of that zone skip the time at {table.place(error.row)} of {table.path}. If the file's clock "
            "ignores summer time, leave out the zone."
        ) from None


def listing(table: Table, names: list[str]) -> str:
    return f"{table.path} has the columns {', '.join(names[:30])}"
