"""A table whose columns are converted to numbers only when they are asked for."""

import collections
import dataclasses
import functools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxspec.intake.sampling import YEAR
from jaxspec.io.formats.text import cells as spelling
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.formats.text.dialect import spread
from jaxspec.runtime.notes import note, option


def _decimal(cells: Sequence[str], others: Iterable[Sequence[str]], separator: str | None, path: Path) -> Decimal:
    """A column's own cells decide its decimal mark, then the other columns, and last the separator."""
    text = "".join(cells)
    if "," not in text and ("." not in text or spelling.readings(cells[0]) == ["point"]):
        return "point"
    decimal = spelling.evident_decimal(spread(cells, 20)) or spelling.evident_decimal(set(cells))
    decimal = decimal or spelling.evident_grouping(cells)
    example = next(cell for cell in cells if "." in cell or "," in cell)
    if decimal or ("." in example and separator != ";"):
        return decimal or "point"
    if decimal := spelling.evident_decimal(cell for other in others for cell in spread(other, 20)):
        return decimal
    decimal, other = ("comma", "point") if "," in example and separator != "," else ("point", "comma")
    value = spelling.to_number(example, decimal, spelling.unit_in(example))
    if value is not None:
        remedy = option(f"decimal={other!r}", f"--decimal {other}")
        if "." in example or separator not in (",", ";"):  # or else the separator shows the writer's custom
            raise ValueError(
                f"in {path}, {example} has a decimal mark or a separator of thousands, and no cell shows which; give "
                f"{option(f'decimal={decimal!r}', f'--decimal {decimal}')} to read it as {value:g}, or else {remedy}."
            )
        note(f"in {path}, {example} is read as {value:g}; give {remedy} for the other reading.")
    return decimal


def _to_numbers(cells: Sequence[str], decimal: Decimal) -> tuple[np.ndarray, list[int]]:
    """The column's values, with NaN for text, and the rows that hold such text."""
    if (values := spelling.plain_numbers(cells, decimal)) is not None:
        return values, []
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
    return np.array(numbers, float), [row for row, number in enumerate(numbers) if number is None]


@dataclasses.dataclass
class Table:
    """Each column is an array of numbers, or its cells as they are spelled."""

    columns: Sequence[np.ndarray | Sequence[str]]
    names: list[str] | None
    path: Path
    _: dataclasses.KW_ONLY
    textual: frozenset[int] | None = None  # the columns of dates or words; by default all that are not arrays
    preamble: str = ""  # the text above the numbers
    headers: Sequence[Sequence[str]] = ()  # every row of the header, by any of which a column may be chosen
    lines: Sequence[int] = ()  # where each row stands in the file, counted from 1
    blank_lines: Sequence[int] = ()  # between the rows
    creator: str = ""  # the program that wrote it, if the file says
    separator: str | None = None
    decimal: Decimal | None = None
    year: float = YEAR  # in seconds; a climate model's calendar has its own

    def __post_init__(self) -> None:
        self.width = len(self.columns)
        self.length = len(self.columns[0])
        self._spelled = {n: cells for n, cells in enumerate(self.columns) if not isinstance(cells, np.ndarray)}
        self.labels = {n: cells for n, cells in self._spelled.items() if self.textual is None or n in self.textual}
        self._converted: dict[int, tuple[np.ndarray, list[int]]] = {}

    def unit(self, column: int) -> str:
        """What the brackets after a column's name hold, or what an ECSV header declares for it."""
        name = self.names[column] if self.names else ""
        declared = re.search(rf"name: '?{re.escape(name)}'?, unit: '?([^,'}}]+)", self.preamble)
        stated = declared or re.search(r"\((.*)\)$", name) or re.search(r"\[(\D.*)\]$", name)
        return stated[1].strip() if stated else ""

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if len(self.lines) else f"row {row + 1}"

    def _convert(self, column: int) -> tuple[np.ndarray, list[int]]:
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return cells, []
        if column not in self._converted:
            others = (own for n, own in self._spelled.items() if n not in self.labels)
            decimal = self.decimal or _decimal(cells, others, self.separator, self.path)
            self._converted[column] = _to_numbers(cells, decimal)
        return self._converted[column]

    def peek(self, column: int) -> np.ndarray:
        """The numbers in a column, with NaN for anything else, to judge what it holds."""
        return self._convert(column)[0]

    def numbers(self, column: int) -> np.ndarray:
        """A column in which text is an error."""
        values, rows = self._convert(column)
        if rows:
            raise ValueError(
                f"{self.place(rows[0])} of {self.path} has {self.columns[column][rows[0]][:40]!r} in a column of "
                "numbers; mend or remove it."
            )
        return values

    def note_text(self, columns: Iterable[int]) -> None:
        """Say that text in these columns is taken to mark missing samples, if there is any."""
        found = sorted((row, self.columns[n][row][:20]) for n in columns for row in self._convert(n)[1])
        if found:
            marks = list(dict.fromkeys(repr(mark) for _, mark in found))
            note(
                f"text among the numbers of {self.path} ({', '.join(marks[:3])}) is taken to mark missing samples: "
                f"{len(found)} of them, the first at {self.place(found[0][0])}."
            )

    def samples(self, column: int) -> np.ndarray:
        """A column in which text marks a missing sample."""
        self.note_text([column])
        return self.peek(column)

    @property
    def values(self) -> np.ndarray:
        """[row, column], of all the `numbers`. A column of dates or words is NaN."""
        nothing = np.full(self.length, np.nan)
        return np.transpose([nothing if n in self.labels else self.numbers(n) for n in range(self.width)])

    def is_constant(self, column: int) -> bool:
        cells = self.columns[column]
        return all(cell == cells[0] for cell in cells)

    def _has_numbers(self, column: int, start: int) -> bool:
        cells = self.columns[column][start:]
        if isinstance(cells, np.ndarray):
            return not np.isnan(cells).all()
        return any(spelling.kind_of_cell(cell) == "number" for cell in cells if cell)

    @functools.cached_property
    def numeric_columns(self) -> list[int]:
        """Those that hold data. An instrument's settings, which stand unnamed beside the first rows, are not data."""
        is_named = [bool(self.names and self.names[n]) for n in range(self.width)]
        candidates = [n for n in range(self.width) if n not in self.labels]
        return [n for n in candidates if self._has_numbers(n, 0 if is_named[n] else self.length // 2)]
