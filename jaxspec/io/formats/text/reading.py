"""From the lines of a text file to the table among them."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from jaxspec.io.files import PathLike, check_input
from jaxspec.io.formats.text.cells import Decimal, kind_of_cell
from jaxspec.io.formats.text.dialect import (
    COMMENT,
    find_separator,
    is_one_column_of_decimals,
    join_quoted_lines,
    read_lines,
    split_rows,
)
from jaxspec.io.formats.text.headers import column_names, header_rows
from jaxspec.io.formats.text.ipac import is_ipac, read_ipac
from jaxspec.io.formats.text.layout import Layout, end_row, first_row, is_numbered_header
from jaxspec.io.formats.text.table import Table
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import note, option


def _separator(
    lines: Sequence[str], places: list[int], content: list[str], decimal: Decimal | None, path: Path
) -> str | None:
    separator = find_separator(lines, list(filter(str.strip, content)))
    if separator != "," or decimal == "point" or not is_one_column_of_decimals(lines, [lines[n] for n in places]):
        return separator
    # Only the digits of a fraction begin with 0.
    if decimal is None and not any(re.search(r",0\d", line) for line in content):
        comma, point = (option(f"decimal='{mark}'", f"--decimal {mark}") for mark in ("comma", "point"))
        raise ValueError(
            f"{path} holds one column with decimal commas, or two of whole numbers; give {comma} or {point}."
        )
    return ";"


def _holds_remarks(cells: Sequence[str]) -> bool:
    """Whether a column that is mostly blank has words in it."""
    is_sparse = cells.count("") > len(cells) / 2
    return is_sparse and any(kind_of_cell(cell) not in ("number", "missing") for cell in set(cells))


def _without_comment(line: str) -> str:
    before = line.partition(" #")[0]
    return line if before.count('"') % 2 else before


def table_in(lines: Sequence[str], path: Path, decimal: Decimal | None, separator: str | None = None) -> Table:
    """A row inside the table that has too few or too many cells is an error. By default the separator is found."""
    lines = join_quoted_lines(lines)
    places = [n for n, line in enumerate(lines) if line.strip(' \t,;|"\xa0-=`') and not COMMENT.match(line)]
    content = [_without_comment(lines[n]) if " #" in lines[n] else lines[n] for n in places]
    no_table = ValueError(f"{path} holds no table of numbers; use FITS, .npy, .npz or columns of text.")
    if not any(map(str.strip, content)):
        raise no_table
    separator = separator or _separator(lines, places, content, decimal, path)
    rows = [row or [""] for row in split_rows(content, separator)]
    layout = Layout(rows)
    if "number" not in layout.kinds:
        raise no_table
    start = first_row(rows, layout)
    end = end_row(rows, layout, start)
    start += is_numbered_header(rows[start:end])
    above = rows[max(start - 4, 0) : start]
    body = [n for n in range(start, end) if rows[n] not in above]  # joined files repeat their header
    for n in body:
        if len(rows[n]) != layout.width:
            if not layout.has_room_for(rows[n]):
                raise ValueError(
                    f"line {places[n] + 1} of {path} ({lines[places[n]].strip()[:40]!r}) does not match the "
                    f"{layout.width} columns of the other rows; mend or remove it."
                )
            rows[n] = (rows[n] + [""] * layout.width)[: layout.width]
    if not body:
        raise no_table

    cells = list(itertools.chain.from_iterable(map(rows.__getitem__, body)))
    columns = [cells[n :: layout.width] for n in range(layout.width)]
    preamble = [line for line in lines[: places[start]] if line.strip(" \t,;|#-=:`")]
    headers = header_rows(preamble, separator, layout.kinds)
    while len(columns) > 1 and not any(columns[-1]) and not any(header[-1] for header in headers):
        if layout.width - len(columns) == 1 and layout.kinds.count("number") > 4:
            break  # one separator may end each row; more blank columns are part of a map
        columns.pop()
        headers = header_rows(preamble, separator, layout.kinds[: len(columns)])

    if end < len(rows):
        note(f"{path} is taken to end before line {places[end] + 1} ({lines[places[end]].strip()[:40]!r}).")
    follows_numbers = start and not headers and re.search(r"\d[.,]\d", content[start - 1])
    if follows_numbers and not is_numbered_header(rows[start - 1 :]):
        note(f"{path} is taken to begin after line {places[start - 1] + 1} ({content[start - 1].strip()[:40]!r}).")
    span = range(places[start], places[end - 1])
    textual = {n for n in range(len(columns)) if layout.kinds[n] in ("date", "text")}
    if "" in cells:
        textual |= {n for n, column in enumerate(columns) if _holds_remarks(column)}
    return Table(
        columns,
        column_names(headers),
        path,
        textual=frozenset(textual),
        preamble="\n".join(preamble),
        headers=headers,
        lines=[places[n] + 1 for n in body],
        blank_lines=[] if len(span) < len(body) else [n + 1 for n in span if not lines[n].strip(' \t,;"-')],
        separator=separator,
        decimal=decimal,
    )


def read_table(path: PathLike, decimal: Decimal | None = None) -> Table:
    check_choice(decimal, "decimal", (None, "point", "comma"))
    path = check_input(path)
    lines = read_lines(path)
    return read_ipac(lines, path) if is_ipac(lines) else table_in(lines, path, decimal)
