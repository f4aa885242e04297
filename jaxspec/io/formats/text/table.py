"""The table in a text file, told from the title, the header, the notes and the footer around it."""

import collections
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspec.io.files import PathLike, check_input
from jaxspec.io.formats.text import cells as spelling
from jaxspec.io.formats.text.cells import Decimal, Kind, kind_of_cell
from jaxspec.io.formats.text.dialect import (
    COMMENT,
    find_separator,
    is_one_column_of_decimals,
    read_lines,
    split_rows,
    spread,
)
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import note, option

Row = list[str]
_SAMPLE_CELLS = 4000  # the kinds of the columns are judged on about this many cells
_TOTAL = re.compile(
    r"\b((sub|grand )?totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?|max(imum)?|std|stdev|count)\b"
    r"|\d+ (rows|records|lines|samples)",
    re.IGNORECASE,
)


class TextTable(NamedTuple):
    values: np.ndarray  # [row, column], with NaN for what is missing or is not a number
    names: list[str] | None
    preamble: str = ""  # the text above the numbers
    labels: dict[int, Sequence[str]] = {}  # noqa: RUF012  # the columns that hold dates or text
    lines: Sequence[int] = ()  # where each row stands in the file, counted from 1
    blank_lines: Sequence[int] = ()  # between the rows
    first_row: Sequence[str] = ()  # as it is spelled

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if len(self.lines) else f"row {row + 1}"

    @property
    def numeric_columns(self) -> list[int]:
        """Those that hold data. An instrument's settings beside the first rows are not data."""
        filled = ~np.isnan(self.values)
        unnamed = [not (self.names and self.names[column]) for column in range(filled.shape[1])]
        aside = unnamed & ~filled[len(filled) // 2 :].any(0)
        return np.flatnonzero(filled.any(0) & ~aside).tolist()


class _Layout:
    """The kind of each column, judged by a sample of the rows."""

    def __init__(self, rows: Sequence[Row]) -> None:
        later = rows[len(rows) // 3 :]
        sample = spread(later, max(_SAMPLE_CELLS // len(later[len(later) // 2]), 5))
        judged = [(row, [kind_of_cell(cell) for cell in row]) for row in sample]
        judged = [(row, kinds) for row, kinds in judged if "number" in kinds]
        widths = collections.Counter(len(row) for row, _ in reversed(judged))
        self.width = widths.most_common(1)[0][0] if judged else 0
        self.sample = [row for row, _ in judged if len(row) == self.width]
        columns = zip(*(kinds for row, kinds in judged if len(row) == self.width), strict=True)
        self.kinds: list[Kind] = [self._prevailing(column) for column in columns]

    @staticmethod
    def _prevailing(column: Sequence[Kind]) -> Kind:
        counts = collections.Counter(kind for kind in reversed(column) if kind != "missing")
        return counts.most_common(1)[0][0] if counts else "missing"

    def misfits(self, row: Row) -> list[str]:
        """The cells that are not what their columns hold."""
        return [
            cell
            for cell, kind in zip(row, self.kinds, strict=False)
            if kind in ("number", "date") and kind_of_cell(cell) not in (kind, "missing")
        ]

    def has_room_for(self, row: Row) -> bool:
        """A row may lack the remarks at its end, or have more of them."""
        if len(row) <= self.width:
            return all(kind in ("text", "missing") for kind in self.kinds[len(row) :])
        return not row[self.width] or kind_of_cell(row[self.width]) == "text"

    def fits(self, row: Row) -> bool:
        if not self.has_room_for(row) or self.misfits(row):
            return False
        data = [cell for cell, kind in zip(row, self.kinds, strict=False) if kind in ("number", "date")]
        return any(data) or not any(row)

    def is_damaged(self, row: Row) -> bool:
        """Whether a row that does not fit, at either end of the table, is data all the same."""
        if len(row) != self.width or self.width == 1:
            return False
        sound = [
            cell
            for cell, kind in zip(row, self.kinds, strict=True)
            if kind_of_cell(cell) == kind and (kind == "date" or (kind == "number" and re.search(r"\d[.,]\d", cell)))
        ]
        is_spoilt = any(re.search(r"\d[.,]\d|\s\d|^\d|^#", cell) for cell in self.misfits(row))
        begins_well = kind_of_cell(row[0]) == self.kinds[0] == "number"
        return row[0] in sound or (is_spoilt and (begins_well or bool(sound)))


def _start(rows: Sequence[Row], layout: _Layout) -> int:
    """The first row of data."""
    first = next((n for n, row in enumerate(rows) if layout.fits(row) and any(row)), 0)
    # Among an instrument's notes, a line or two may happen to fit.
    following = rows[first : first + 40] if first else []
    fitting = "".join("+" if layout.fits(row) else "-" for row in following)
    scattered = re.match(r"(\+{1,2}-+)+(?=\+{10})", fitting)
    if scattered and first + scattered[0].count("-") > 2:
        end = first + scattered.end()
        if all(kind_of_cell(cell) != "number" for cell in rows[end - 1]) and not layout.is_damaged(rows[end - 1]):
            first = end
    is_under_header = first > 1 and len(rows[first - 2]) == len(rows[first - 1]) == layout.width > 1
    if first and (layout.is_damaged(rows[first - 1]) or (is_under_header and rows[first - 1][0].isdecimal())):
        return first - 1
    return first


def _end(rows: Sequence[Row], layout: _Layout, start: int) -> int:
    """The row after the last one of data."""
    end = len(rows)
    while end > start + 1 and not layout.fits(row := rows[end - 1]):
        is_total = any(_TOTAL.search(text) for text in (*layout.misfits(row), " ".join(row[:2])))
        numbers = [kind_of_cell(cell) in ("number", "date") for cell in row]
        is_cut_short = numbers[0] and (all(numbers) or len(row) == layout.width)
        if not is_total and (is_cut_short or layout.is_damaged(row) or (len(row) == layout.width and sum(numbers) > 1)):
            break
        end -= 1
    # A total fits the table if it is named in a column of text.
    while end > start + 2 and _names_a_total(rows[end - 1]) and not _names_a_total(rows[(start + end) // 2 - 1]):
        end -= 1
    return end


def _names_a_total(row: Row) -> bool:
    return any(_TOTAL.fullmatch(cell.rstrip(":")) for cell in row)


def _is_numbered_header(rows: Sequence[Row]) -> bool:
    """Whether the first row is that of a data frame whose columns have numbers for names, such as `,0,1,2`."""
    first = rows[0]
    if len(rows) < 3 or len(first) < 2:
        return False
    if first[0] == "":
        counted = first[1:] in ([str(n + origin) for n in range(len(first) - 1)] for origin in (0, 1))
        return counted and all(row[0] for row in rows[1:])
    whole = all(cell.isdecimal() for row in rows[1:4] for cell in row)
    return first == [str(n) for n in range(len(first))] and len(first) > 2 and not whole


def _names(preamble: Sequence[str], separator: str | None, kinds: Sequence[Kind]) -> list[str] | None:
    """The names in the header, with the units of a row below them."""
    headers = []
    for line in preamble[-3:]:
        line = COMMENT.sub("", line, count=1) if COMMENT.match(line) else line
        # Units in brackets belong to the name before them.
        spellings = (split_rows([line], separator)[0], re.findall(r"[^\s,;(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line))
        for cells in spellings:
            cells = cells[: len(kinds)] if not any(cells[len(kinds) :]) else cells
            if len(cells) == len(kinds) - 1 and list(kinds[:2]) == ["date", "date"]:
                cells = [cells[0], "", *cells[1:]]
            is_setting = any(re.fullmatch(r"[-+]?\d*[.,]\d\S*", cell) for cell in cells)
            if len(cells) == len(kinds) and not is_setting and any(re.search(r"[^\W\d_]", cell) for cell in cells):
                headers.append([re.sub(r"^\d+:", "", cell) for cell in cells])
                break
    if len(headers) > 1 and _are_units(headers[-1]):
        pairs = zip(headers[-2], headers[-1], strict=True)
        return [f"{name} ({unit.strip('()[]')})" if unit.strip("()[]-") else name for name, unit in pairs]
    return headers[-1] if headers else None


def _are_units(cells: Sequence[str]) -> bool:
    unit = r"|-|[(\[].*[)\]]|[mu\u00b5n]?s|sec(ond)?s?|min|days?|yr|utc|[mu\u00b5]?k\W*2|units?"
    return any(cell and re.fullmatch(unit, cell, re.IGNORECASE) for cell in cells) and (
        bool(re.fullmatch(unit, cells[0], re.IGNORECASE))
    )


def _decimal(columns: Mapping[int, Sequence[str]], column: int, separator: str | None, path: Path) -> Decimal:
    """A column's own cells decide its decimal mark, then the other columns, and last the separator."""
    cells = columns[column]
    if not any(mark in text for text in ["".join(cells)] for mark in ".,"):
        return "point"
    decimal = spelling.evident_decimal(spread(cells, 20)) or spelling.evident_decimal(set(cells))
    decimal = decimal or spelling.evident_grouping(cells)
    example = next(cell for cell in cells if "." in cell or "," in cell)
    if decimal or ("." in example and separator != ";"):
        return decimal or "point"
    if decimal := spelling.evident_decimal(cell for other in columns.values() for cell in spread(other, 20)):
        return decimal
    decimal, other = ("comma", "point") if "," in example and separator != "," else ("point", "comma")
    value = spelling.to_number(example, decimal, spelling.unit_in(example))
    if value is not None:
        remedy = option(f"decimal={other!r}", f"--decimal {other}")
        note(f"in {path}, {example} is read as {value:g}; give {remedy} for the other reading.")
    return decimal


def _to_numbers(cells: Sequence[str], decimal: Decimal) -> np.ndarray | int:
    """The column's values, or the position of the first cell that has none."""
    if (values := spelling.plain_numbers(cells, decimal)) is not None:
        return values
    unit = collections.Counter(map(spelling.unit_in, spread(cells, 20))).most_common(1)[0][0]
    known: dict[str, float | None] = {}
    for cell in set(cells):
        try:
            known[cell] = float(cell) if decimal == "point" and "_" not in cell else None
        except ValueError:
            known[cell] = None
        if known[cell] is None:
            known[cell] = spelling.to_number(cell, decimal, unit)
    numbers = [known[cell] for cell in cells]
    return numbers.index(None) if None in numbers else np.array(numbers, float)


def read_table(path: PathLike, decimal: Decimal | None = None) -> TextTable:
    """The table in a file. A row inside it that does not fit the others is an error."""
    check_choice(decimal, "decimal", (None, "point", "comma"))
    path = check_input(path)
    lines = read_lines(path)
    places = [n for n, line in enumerate(lines) if line.strip(' \t,;|"\xa0-=`') and not COMMENT.match(line)]
    content = [lines[n].partition(" #")[0] for n in places]
    no_table = ValueError(f"{path} holds no table of numbers; use FITS, .npy, .npz or columns of text.")
    if not any(map(str.strip, content)):
        raise no_table
    separator = find_separator(lines, [line for line in content if line.strip()])
    if separator == "," and decimal != "point" and is_one_column_of_decimals(lines, [lines[n] for n in places]):
        if decimal is None:
            remedy = option("decimal='point'", "--decimal point")
            note(f"{path} is read as one column of numbers with commas; give {remedy} if it has two.")
        separator = ";"
    rows = [row or [""] for row in split_rows(content, separator)]
    layout = _Layout(rows)
    if "number" not in layout.kinds:
        raise no_table
    start = _start(rows, layout)
    end = _end(rows, layout, start)
    start += _is_numbered_header(rows[start:end])
    header = rows[start - 1] if start else None
    body = [n for n in range(start, end) if rows[n] != header]  # joined files repeat their header

    def mismatch(row: int) -> ValueError:
        return ValueError(
            f"line {places[row] + 1} of {path} ({lines[places[row]].strip()[:40]!r}) does not match the "
            f"{layout.width} columns of the other rows; mend or remove it."
        )

    for n in body:
        if len(rows[n]) != layout.width:
            if not layout.has_room_for(rows[n]):
                raise mismatch(n)
            rows[n] = (rows[n] + [""] * layout.width)[: layout.width]
    if not body:
        raise no_table
    columns = dict(enumerate(zip(*(rows[n] for n in body), strict=True)))
    preamble = [line for line in lines[: places[start]] if line.strip(" \t,;|#-=:`")]
    names = _names(preamble, separator, layout.kinds)
    while len(columns) > 1 and not any(columns[len(columns) - 1]) and not (names and names[-1]):
        if layout.width - len(columns) == 1 and layout.kinds.count("number") > 4:
            break  # one separator may end each row; more blank columns are part of a map
        columns.popitem()
        names = _names(preamble, separator, layout.kinds[: len(columns)])
    numeric = {n: cells for n, cells in columns.items() if layout.kinds[n] in ("number", "missing")}
    values = np.full((len(body), len(columns)), np.nan)
    for n, cells in list(numeric.items()):
        numbers = _to_numbers(cells, decimal or _decimal(numeric, n, separator, path))
        if not isinstance(numbers, int):
            values[:, n] = numbers
        elif cells.count("") > len(cells) / 2:  # remarks beside the data
            del numeric[n]
        else:
            raise mismatch(body[numbers])
    if end < len(rows):
        note(f"{path} is taken to end before line {places[end] + 1} ({lines[places[end]].strip()[:40]!r}).")
    if (
        start
        and names is None
        and re.search(r"\d[.,]\d", content[start - 1])
        and not _is_numbered_header(rows[start - 1 :])
    ):
        note(f"{path} is taken to begin after line {places[start - 1] + 1} ({content[start - 1].strip()[:40]!r}).")
    first = places[start]
    last = places[end - 1]
    blank = [] if last - first < len(body) else [n + 1 for n in range(first, last) if not lines[n].strip(' \t,;"-')]
    labels: dict[int, Sequence[str]] = {n: cells for n, cells in columns.items() if n not in numeric}
    return TextTable(values, names, "\n".join(preamble), labels, [places[n] + 1 for n in body], blank, rows[body[0]])
