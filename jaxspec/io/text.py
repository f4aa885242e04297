"""Tables of numbers in text files, whatever wrote them."""

import codecs
import collections
import csv
import gzip
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspec.io.files import PathLike, check_input, note, reading
from jaxspec.runtime.limits import check_memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error values begin with # too, but mark a damaged row.
_COMMENT = re.compile(r'\s*"?(?!#(DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!))(#|%|!|//)+')
_MISSING = {"", "na", "n/a", "null", "none", "--"}
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dD]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
_SAMPLE = 200


class TextTable(NamedTuple):
    values: np.ndarray  # [row, column], with NaN for what is missing
    names: list[str] | None
    preamble: str  # the text above the numbers
    labels: dict[int, list[str]]  # the columns that hold text


def _decode(path: Path) -> str:
    check_memory(f"Reading {path}", 30.0 * path.stat().st_size, "store the data as .npy or FITS")
    raw = path.read_bytes()
    with reading(path):
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
        if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
            encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            text = raw.decode(encoding or "latin-1")
    if "\0" in text:
        raise ValueError(f"{path} is neither a text table nor a known binary format; use FITS, .npy, .npz or text.")
    return text.replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a")


def _number(cell: str, decimal_comma: bool) -> float | None:
    cell = cell.replace(",", ".") if decimal_comma else cell
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        if parts := _FORTRAN.fullmatch(cell):
            return float("e".join(filter(None, parts.groups())))
        return np.nan if cell.lower() in _MISSING else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip("\"'") for cell in line.split()]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def _has_one_column(lines: list[str], names: list[str]) -> bool:
    """Whether rows such as `1,5` are single numbers: no header has a comma, and they do not begin with a count."""
    rows = [re.fullmatch(r'\s*"?([-+]?\d+)(,\d+)?([eEdD][-+]?\d+)?"?\s*', line) for line in lines]
    starts = [float(row[1]) for row in rows if row]
    counted = all(row and row[2] for row in rows) and np.all(np.diff(starts) > 0)
    return all(rows) and not counted and not any("," in line for line in names[-1:])


def _dialect(lines: list[str]) -> tuple[str | None, bool]:
    """The separator (None for white space) and whether commas are decimal, judged by the last lines."""
    sample = [line for line in lines if re.search(r"\d", line)][-_SAMPLE:]

    def mostly(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line.strip())) for line in sample) > len(sample) / 2

    if mostly(";"):
        return ";", True
    if mostly(r",\s|,.*\d\.\d|\d\.\d.*,|\",|,\"") or (mostly(",") and not mostly(r"\d\s+[-+\d]")):
        return ",", mostly(r'"[-+]?\d+,\d')
    return ("\t" if mostly("\t") and not mostly(r" |\t\t") else None), True


def _names(preamble: list[str], separator: str | None, count: int) -> list[str] | None:
    for line in reversed(preamble[-3:]):
        line = _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line
        # Units in brackets belong to the name before them.
        for cells in (_split(line, separator), re.findall(r"[^\s,;(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)):
            cells = cells[:count] if not any(cells[count:]) else cells
            if len(cells) == count and any(re.search("[^\\W\\d_]", cell) for cell in cells):
                return [re.sub(r"^\d+:", "", cell) for cell in cells]
    return None


def read_table(path: PathLike) -> TextTable:
    """Numbers under an optional title and header. A row that does not fit the others is an error."""
    path = check_input(path)
    lines = re.split(r"\r\n|\r|\n", _decode(path))
    content = {
        n: line.split(" #")[0] for n, line in enumerate(lines) if line.strip(' \t,;"\xa0') and not _COMMENT.match(line)
    }
    separator, decimal_comma = _dialect(list(content.values()))
    start = next((n for n, line in content.items() if re.fullmatch(r"[-+\d\s,.eEdD\"]*\d\W*", line)), 0)
    if separator == "," and _has_one_column(
        [line for n, line in content.items() if n >= start], [line for line in lines[:start] if line]
    ):
        note(f"{path} is read as one column with decimal commas; add a header if it has two columns.")
        separator, decimal_comma = ";", True
    cells = {n: _split(line, separator) for n, line in content.items()}
    rows = {n: [_number(cell, decimal_comma) for cell in row] for n, row in cells.items()}
    layouts = {n: tuple(value is not None for value in row) for n, row in rows.items()}
    numeric = [
        n for n in rows if any(value is not None and cell for value, cell in zip(rows[n], cells[n], strict=True))
    ]
    if not numeric:
        raise ValueError(f"{path} holds no table of numbers; use FITS, .npy, .npz or columns of text.")
    layout = collections.Counter(layouts[n] for n in reversed(numeric)).most_common(1)[0][0]
    first = next(n for n in numeric if layouts[n] == layout or (all(layouts[n]) and all(cells[n])))
    # A row above that with decimal numbers in it is damaged data, not a header.
    above = [n for n in rows if n < first and len(rows[n]) == len(layout)]
    if above and any(re.fullmatch(r"[-+]?\d*[.,]\d\S*", cell) for cell in cells[above[-1]]):
        first = above[-1]
    body = [n for n in rows if n >= first]
    if odd := [n for n in body if layouts[n] != layout]:
        raise ValueError(
            f"line {odd[0] + 1} of {path} ({lines[odd[0]].strip()[:40]!r}) does not match the {len(layout)} "
            "columns of the other rows; mend or remove it."
        )
    preamble = [line for line in lines[:first] if line.strip(" \t,;#-=")]
    width, names = len(layout), _names(preamble, separator, len(layout))
    if width > 1 and not any(cells[n][-1] for n in body) and not (names and names[-1]):  # a separator ends each row
        width, names = width - 1, _names(preamble, separator, width - 1)
    values = np.array([rows[n][:width] for n in body], dtype=float)
    labels = {column: [cells[n][column] for n in body] for column in range(width) if not layout[column]}
    return TextTable(values, names, "\n".join(preamble), labels)
