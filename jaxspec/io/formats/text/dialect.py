"""From the bytes of a text file to rows of cells: its encoding, its comments and its separator."""

import collections
import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import charset_normalizer

from jaxspec.io.files import reading
from jaxspec.io.formats.kinds import unpacked
from jaxspec.io.formats.text.cells import CLOCK, MERIDIEM, MONTH, NAMED_DAY, kind_of_cell
from jaxspec.runtime.limits import check_memory

Item = TypeVar("Item")

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# Full-width letters and digits, the typeset minus, and byte-order marks left by joining files.
_PLAIN: dict[int, int | None] = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x2212: ord("-"), 0xFEFF: None}
# A spreadsheet's error values begin with # too, but stand in a row of data.
COMMENT = re.compile(r'\s*"?(?!#(DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!))(#|%|!|//)+')
_WORDS = re.compile(rf'"[^"]*"|{NAMED_DAY}(?!\S)|(?:{CLOCK})(?!\S)|\S+', re.IGNORECASE)
_SPACED_CELL = re.compile(rf'"|\b{MONTH}\s|\d\s+{MERIDIEM}', re.IGNORECASE)
_SAMPLE_CHARACTERS = 20_000  # the separator is judged on about this much of a file


def plain_text(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN)


def read_lines(path: Path) -> list[str]:
    check_memory(f"Reading {path}", 30.0 * path.stat().st_size, "store the data as .npy or FITS")
    with reading(path), unpacked(path) as file:
        readings = charset_normalizer.from_bytes(file.read(), cp_isolation=_ENCODINGS, threshold=math.inf)
    # Valid UTF-8 does not come about by chance, though a few numbers may look more like text in another encoding.
    text = str(max(readings, key=lambda own: own.encoding == "utf_8" and "\0" not in str(own)))
    if "\0" in text:
        raise ValueError(f"{path} is neither a text table nor a known binary format; use FITS, NetCDF, .npy or text.")
    return io.StringIO(plain_text(text).rstrip("\x1a"), newline=None).read().split("\n")


def join_quoted_lines(lines: Sequence[str]) -> Sequence[str]:
    """The lines, with a row whose quoted cell holds line breaks on its first one. The others become comments."""
    joined = list(lines)
    for number in [n for n, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
        separator = next((mark for mark in ";\t|," if re.search(rf'[{mark}] *"', joined[number])), ",")
        following = (joined[n] + "\n" for n in range(number, len(joined)))
        reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            width = len(next(reader))
        except csv.Error:
            continue
        parts = joined[number : number + reader.line_num]
        # Two stray quotes, such as ditto marks, stand in rows that are whole without each other.
        if not all(part.count(separator) == width - 1 for part in parts):
            joined[number : number + len(parts)] = [" ".join(parts), *"#" * (len(parts) - 1)]
    return joined


def spread(items: Sequence[Item], count: int) -> Sequence[Item]:
    """About `count` of the items, from all over."""
    return items[:: max(len(items) // count, 1)]


def split_rows(lines: Sequence[str], separator: str | None) -> list[list[str]]:
    """The cells of each line. `separator` is None for white space."""
    if separator is None:
        if any(_SPACED_CELL.search(line) or "'" in line for line in spread(lines, 20)):
            return [[cell.strip("\"'") for cell in _WORDS.findall(line)] for line in lines]
        return [line.split() for line in lines]

    def cells(line: str) -> list[str]:
        """Each line has a reader of its own, so that a stray quote cannot swallow the rows below."""
        if '"' not in line or (len(line) > csv.field_size_limit() and line.count('"') % 2):
            return line.split(separator)
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))

    return [list(map(str.strip, cells(line))) for line in lines]


def _nonsense(lines: Sequence[str], separator: str | None) -> float:
    """How much of a split makes no sense: rows of odd widths, and cells that run numbers together."""
    rows = split_rows(lines, separator)
    usual = collections.Counter(map(len, rows)).most_common(1)[0][1]

    def is_jumble(cell: str) -> bool:
        kind = kind_of_cell(cell)
        if kind == "number":
            return separator == "," and bool(re.search(r"\d \d", cell))
        if kind == "date":
            return separator is None and "," in cell and " " not in cell
        return kind == "text" and bool(re.search(r"\d[\s,]+[-+\d]|\d,$|,\"|\",|,.*\d", cell))

    return (len(rows) - usual + sum(any(map(is_jumble, row)) for row in rows)) / len(rows)


def _comma_in_header(lines: Sequence[str], sample: Sequence[str]) -> bool:
    """Whether a line of names has as many commas as the rows."""
    usual = collections.Counter(map(len, split_rows(sample, ","))).most_common(1)[0][0]
    names = [line for line in lines[:100] if re.search(r"[^\W\d]{1,}", line) and not re.search(r"\d,\d", line)]
    return any(len(row) == usual > 1 for row in split_rows(names[-3:], ","))


def find_separator(lines: Sequence[str], content: Sequence[str]) -> str | None:
    """The separator of the `content` lines, which are those of all the `lines` that are not comments."""
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return stated[1]
    count = min(max(_SAMPLE_CHARACTERS // len(content[len(content) // 2]), 5), 200)
    sample = [line for line in spread(content[len(content) // 3 :], count) if re.search(r"\d", line)] or content[-1:]

    def mostly(mark: str) -> bool:
        return sum(mark in line.strip(" ") for line in sample) > len(sample) / 2

    for mark in ";|":
        if mostly(mark):
            return mark
    if mostly("\t") and not mostly(",\t") and not (mostly("\t\t") and _nonsense(sample, "\t") > 0.1):
        indented = all(line.startswith("\t") for line in sample)
        if not indented and _nonsense(sample, "\t") <= min(_nonsense(sample, None), 0.5) + 0.1:
            return "\t"
    if mostly(",") and (_nonsense(sample, ",") <= _nonsense(sample, None) or _comma_in_header(lines, sample)):
        return ","
    return None


def is_one_column_of_decimals(lines: Sequence[str], content: Sequence[str]) -> bool:
    """Whether rows such as `1,5` are single numbers: no header has a comma, and they do not begin with a count."""
    number = re.compile(r'\s*"?([-+]?\d+)(,\d+)?([eEdD][-+]?\d+)?"?\s*')
    if not any(map(number.fullmatch, spread(content, 50))):
        return False
    start = next((n for n, line in enumerate(content) if re.fullmatch(r"[-+\d\s,.eEdD\"]*\d\W*", line)), 0)
    above = [line for line in lines[: lines.index(content[start])] if line]
    if any("," in line for line in above[-1:]) or not all(map(number.fullmatch, spread(content[start:], 50))):
        return False
    rows = [row for line in content[start:] if (row := number.fullmatch(line))]
    starts = [int(row[1]) for row in rows]
    ordered = len(set(starts)) == len(starts) and starts in (sorted(starts), sorted(starts, reverse=True))
    return not (ordered and all(row[2] for row in rows))
