"""Dates and clock times as people write them. A whole column is read in one format, never cell by cell."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxspec.intake.sampling import DAY, Dates
from jaxspec.io.formats.text.cells import MERIDIEM, MISSING, MONTH, WEEKDAY
from jaxspec.io.series.zones import HOURS_AHEAD

# Formats for `strptime`, once separators are spaces, by the order of their parts.
_FORMATS = {
    "ymd": (
        *("%Y %m %d", "%Y %b %d", "%Y%m%d", "%Y %m", "%Y %b", "%Y%m", "%Y %j", "%Y%j", "%G w %V %u"),
        *("%y %m %d", "%y %b %d", "%y%m%d"),
    ),
    "dmy": ("%d %m %Y", "%d %b %Y", "%d%m%Y", "%m %Y", "%b %Y", "%d %m %y", "%d %b %y", "%b %y"),
    "mdy": ("%m %d %Y", "%b %d %Y", "%m%d%Y", "%m %d %y", "%b %d %y"),
}
_COMPACT_LENGTHS = {"%Y%m%d": 8, "%Y%m": 6, "%Y%j": 7, "%y%m%d": 6, "%d%m%Y": 8, "%m%d%Y": 8}
_CLOCK = re.compile(
    rf"""
    (?: (?<!\d) (?P<digits> \d+:\d\d(?::\d\d)?(?:[.,]\d+)? | \d\d?(?=\s*{MERIDIEM}) )
      | (?: (?<=\d{{8}})[t_\s]? | (?<=-\d\d)t ) (?P<compact> (?:\d\d){{1,3}} ) (?![\d:]) )
    \s* (?P<meridiem>{MERIDIEM})? \s* (?P<zone>[a-z]{{1,5}}\b)? \s* (?P<offset>[-+]\d\d?(?::?\d\d)?)?
    """,
    re.VERBOSE | re.IGNORECASE,
)


class UnreadableDateError(ValueError):
    def __init__(self, row: int) -> None:
        self.row = row


def _read_clock(parts: re.Match[str]) -> tuple[float, float, str]:
    """Seconds since midnight, the offset from UTC, and the name of a zone whose offset is not known."""
    fields = parts["digits"].replace(",", ".").split(":") if parts["digits"] else re.findall("..", parts["compact"])
    if len(fields) == 2 and "." in fields[1]:  # a stopwatch's minutes and seconds
        fields = ["0", *fields]
    hours, minutes, seconds = (*map(float, fields), 0.0, 0.0)[:3]
    if parts["meridiem"]:
        hours = hours % 12 + 12 * (parts["meridiem"][0] in "pP")
    zone = (parts["zone"] or "z").lower()
    offset = 0.0
    if written := parts["offset"]:
        digits = written[1:].replace(":", "")
        whole, part = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
        offset = (int(whole) + int(part) / 60) * (-1 if written[0] == "-" else 1)
    return (
        3600 * hours + 60 * minutes + seconds,
        3600 * (offset or HOURS_AHEAD.get(zone, 0)),
        "" if zone in HOURS_AHEAD else zone,
    )


def split_clock(cells: Sequence[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """What each cell holds besides its clock time, that time in seconds, and its offset from UTC."""
    days = []
    readings = []
    known: dict[str, tuple[float, float, str]] = {}
    for cell in cells:
        if parts := _CLOCK.search(cell):
            if (spelled := parts[0]) not in known:
                known[spelled] = _read_clock(parts)
            days.append(cell[: parts.start()] + " " + cell[parts.end() :])
            readings.append(known[spelled])
        else:
            days.append(cell)
            readings.append((0.0, 0.0, ""))
    clock, offset, zones = zip(*readings, strict=True)
    if len(set(zones)) > 1:
        raise UnreadableDateError(next(row for row, zone in enumerate(zones) if zone != zones[0]))
    return days, np.array(clock), np.array(offset)


def _normalised(day: str) -> str:
    day = re.sub(rf"\b{WEEKDAY}|(?<=\d)(st|nd|rd|th)\b|(?<=\d)t\s*$|\bat\b", " ", day.lower())
    day = re.sub(MONTH, lambda month: f" {month[0][:3]} ", day)
    day = re.sub(r"q([1-4])", lambda quarter: f" {3 * int(quarter[1]) - 2} ", day)
    day = re.sub(r"w(\d\d)-?(\d?)", lambda week: f" w {week[1]} {week[2] or 1}", day)
    return " ".join(re.sub(r"[-/.,_]|(?<=\d)m(?=\d)", " ", day).split())


def _parse_days(days: Sequence[str], form: str) -> list[datetime.datetime]:
    """As many of the days as are in this format, up to the first that is not."""
    parsed = []
    for day in days:
        try:
            date = datetime.datetime.strptime(day, form)
        except ValueError:
            break
        is_short_year = form == "%Y %j" and len(day) != 8
        if is_short_year or (form in _COMPACT_LENGTHS and (len(day) != _COMPACT_LENGTHS[form] or date.year > 2200)):
            break
        parsed.append(date)
    return parsed


def from_parts(years: np.ndarray, months: np.ndarray | int = 1, days: np.ndarray | int = 1) -> np.ndarray:
    first = ((np.asarray(years) - 1970) * 12 + months - 1).astype(int).astype("datetime64[M]")
    return first.astype("datetime64[D]") + (np.asarray(days) - 1).astype(int)


def _iso(cells: Sequence[str]) -> Dates | None:
    """The usual case, in one call."""
    if not re.fullmatch(r"\d{4}-\d\d(-\d\d([T ][\d:.]+Z?)?)?", cells[0]):
        return None
    text = "\n".join(cells)
    if "+" in text or text.count("-") != len(cells) * cells[0].count("-"):
        return None
    try:
        times = np.array(text.replace("Z", "").split("\n"), "datetime64[us]")
    except (ValueError, UserWarning):
        return None
    days = times.astype("datetime64[D]")
    return Dates(days, (times - days) / np.timedelta64(1, "s"))


def read_dates(cells: Sequence[str]) -> dict[str, Dates]:
    """Every reading that fits the whole column, by the order of its parts: "ymd", "dmy" or "mdy"."""
    if (dates := _iso(cells)) is not None:
        return {"ymd": dates}
    spelled, clock, offset = split_clock(cells)
    numbering = {day: number for number, day in enumerate(dict.fromkeys(spelled))}
    index = np.array([numbering[day] for day in spelled])
    present = np.array([day.strip().lower() not in MISSING for day in numbering])
    days = [_normalised(day) for day, is_present in zip(numbering, present, strict=True) if is_present]
    if not days:  # clock times alone, which start again at midnight
        timed = np.array([cell.lower() not in MISSING for cell in cells])
        clock[~timed] = np.nan
        if clock[timed].max() <= DAY:
            clock[timed] = np.unwrap(clock[timed], period=DAY)
        return {"ymd": Dates(np.zeros(len(cells), "datetime64[D]"), clock, offset)}
    readings = {}
    furthest = 0
    for order, forms in _FORMATS.items():
        for form in forms:
            furthest = max(furthest, len(parsed := _parse_days(days, form)))
            if len(parsed) == len(days):
                years, months, of_month = np.array([(date.year, date.month, date.day) for date in parsed]).T
                distinct = np.full(len(numbering), "NaT", "datetime64[D]")
                # Two-digit years run on across the turn of a century.
                distinct[present] = from_parts(
                    np.unwrap(years, period=100) if "%y" in form else years, months, of_month
                )
                readings[order] = Dates(distinct[index], clock, offset)
                break
    if not readings:
        raise UnreadableDateError(int(np.argmax(index == np.flatnonzero(present)[furthest])))
    return readings
