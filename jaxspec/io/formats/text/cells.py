"""How numbers, dates and missing values are spelled in one cell."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np

Decimal: TypeAlias = Literal["point", "comma"]
Kind: TypeAlias = Literal["missing", "number", "date", "text"]

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "nat", "null", "none", "missing", "-", "--", "---", "?", "."}
    | {"\u2013", "\u2014", "\\n"}
)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
MERIDIEM = r"[ap]\.?m\b\.?"
CLOCK = rf"\d+:\d\d(?::\d\d)?(?:\.\d+)?(?:\s*{MERIDIEM})?|\d\d?\s*{MERIDIEM}"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
NAMED_DAY = rf"(?:{WEEKDAY},?\s+)?(?:{_DAY}\s+{MONTH},?\s+\d{{4}}|{MONTH}\s+{_DAY},?\s+(?:{CLOCK})?\s*\d{{4}})"
_DATE = re.compile(
    rf"""
    (?:{WEEKDAY},?\s+)? \d{{1,4}} (?: [-/]\d\d?[-/] | \.\s?\d\d?\.\s? ) \d{{1,4}} \.?
    | \d{{4}} (?: [-/]\d{{1,3}} | \s?-?[qm]\d\d? | -?w\d\d(?:-?\d)? | \d{{4}}t\d+z? | -\d\d-\d\dt\d\dz? )
    | (?:\d\d?[-/]|q\d[-\s/]?)\d{{4}}
    | (?=.*\d) (?:{WEEKDAY},?\s+)? (?:\d{{1,4}}(?:st|nd|rd|th)?[-/.\s]*)? {MONTH} (?:[-/,\s]*\d+(?:st|nd|rd|th)?){{0,2}}
    | (?:[^:]*[\dt\s,_])?? (?:{CLOCK}) (?:,\d+)? (?:\s*[a-z]{{0,5}}\s*(?:[-+]\d\d?(?::?\d\d)?)?) (?:\s\d{{4}})?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_GROUP = "[ '\u2019\xa0\u202f\u2009]"
_CURRENCY = "[$\u20ac\u00a3\u00a5]"
# Accountants bracket a negative number or end it with its sign. Fortran writes D for E, and drops the letter
# before a three-digit exponent.
_NUMBER = re.compile(
    rf"""
    (?P<bracket>\()? (?P<sign>[-+]?) {_CURRENCY}?\s? (?P<late_sign>-?)
    (?P<digits> \d{{1,3}} (?:{_GROUP}\d{{3}})+ (?:[.,]\d*)? | [\d.,]*\d[.]? )
    (?: [ed](?P<exponent>[-+]?\d+) | (?<=\.\d)(?P<short>[-+]\d{{3}}) | (?<=\d{{3}})(?P<long>[-+]\d{{3}}) )?
    (?P<minus>-)? (?(bracket)\))
    (?: \s? (?P<unit> {_CURRENCY} | % | \u00b0[cf]? ) | \s (?P<word> [^\W\d][\w/^\u00b2\u00b3]{{0,7}} ) )?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_DIGITS = {
    "point": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?"),
    "comma": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?"),
}
_INFINITY = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)
_BARE_DECIMAL = re.compile(r"[-+]?\d+\.\d+(?:[eE][-+]?\d+)?")  # most cells are such, and need no further look


def _spelling(cell: str) -> re.Match[str] | None:
    parts = _NUMBER.fullmatch(cell)
    # Without a decimal point, 2019-001 is a day of the year and not a Fortran number.
    return None if parts and parts["long"] and "." not in parts["digits"] else parts


def _digits(parts: re.Match[str]) -> str:
    return re.sub(_GROUP, "", parts["digits"])


def readings(cell: str) -> list[Decimal]:
    """The decimal marks under which a cell is a number."""
    parts = _spelling(cell)
    marks: list[Decimal] = ["point", "comma"]
    return [mark for mark in marks if parts and _DIGITS[mark].fullmatch(_digits(parts))]


def kind_of_cell(cell: str) -> Kind:
    if cell.lower() in MISSING:
        return "missing"
    if cell.isdecimal() or _BARE_DECIMAL.fullmatch(cell) or _INFINITY.fullmatch(cell):
        return "number"
    if _DATE.fullmatch(cell):
        return "date"
    return "number" if readings(cell) else "text"


def unit_in(cell: str) -> str:
    """The unit written after a number, if any."""
    parts = _spelling(cell)
    return (parts and (parts["unit"] or parts["word"])) or ""


def to_number(cell: str, decimal: Decimal, unit: str = "") -> float | None:
    """NaN for a missing value, and None for anything but a number that is bare or in the column's `unit`."""
    if cell.lower() in MISSING:
        return np.nan
    if _INFINITY.fullmatch(cell):
        return float(cell)
    parts = _spelling(cell)
    if not parts or (parts["unit"] or parts["word"] or unit) != unit:
        return None
    if not _DIGITS[decimal].fullmatch(digits := _digits(parts)):
        return None
    digits = digits.replace(",", "") if decimal == "point" else digits.replace(".", "").replace(",", ".")
    value = float(f"{digits}e{parts['exponent'] or parts['short'] or parts['long'] or 0}")
    negative = parts["bracket"] or parts["minus"] or "-" in parts["sign"] + parts["late_sign"]
    return -value if negative else value


def plain_numbers(cells: Sequence[str], decimal: Decimal) -> np.ndarray | None:
    """A whole column at once, if every cell is a bare number or is blank."""
    text = "\n".join(cells)
    if "_" in text or (decimal == "comma" and "." in text):
        return None
    if decimal == "comma":
        cells = text.replace(",", ".").split("\n")
    elif "d" in text or "D" in text:
        cells = text.replace("d", "e").replace("D", "e").split("\n")
    try:
        return np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
    except ValueError:
        return None


def evident_decimal(cells: Iterable[str]) -> Decimal | None:
    """The decimal mark that most of the unambiguous cells show, such as 0,5 or 1,234.5; 1,234 shows neither."""
    votes = [marks[0] for cell in cells if not cell.isdecimal() and len(marks := readings(cell)) == 1]
    if not votes:
        return None
    return "comma" if votes.count("comma") > len(votes) / 2 else "point"


def evident_grouping(cells: Sequence[str]) -> Decimal | None:
    """The decimal mark of a column such as 987 and 1,012, whose one mark must group thousands."""
    sizes = [cell.lstrip("+-") for cell in cells]
    hundreds = [int(size) for size in sizes if size.isdecimal() and len(size) == 3]
    marked = [size for size in sizes if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", size)]
    if not hundreds or not marked or any(size.isdecimal() and len(size) > 3 for size in sizes):
        return None
    # Decimals whose trailing zeros were dropped would be as large as the whole numbers among them.
    if np.median([int(size[:-4]) for size in marked]) > np.median(hundreds) / 5:
        return None
    return "point" if "," in marked[0] else "comma"
