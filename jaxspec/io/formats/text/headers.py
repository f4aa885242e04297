"""The names of a table's columns, from a header of one row or of several."""

import re
from collections.abc import Sequence

from jaxspec.io.formats.text.cells import Kind
from jaxspec.io.formats.text.dialect import COMMENT, split_rows

_MOST_ROWS = 5  # loggers write the names, the units, the processing and more
_UNIT = re.compile(
    r"-|[(\[].*[)\]]|[mu\u00b5n]?s|sec(ond)?s?|min|days?|yr|utc|ts|[mu\u00b5]?k\W*2|units?", re.IGNORECASE
)
_FORMAT = re.compile(
    r"\d+[sdn]|y{2,4}[-/]mm.*|(dd|mm)[-/.](mm|dd)[-/.]y.*", re.IGNORECASE
)  # a width, or that of a date


def header_rows(preamble: Sequence[str], separator: str | None, kinds: Sequence[Kind]) -> list[list[str]]:
    """The lines above the data that have words, and a cell for each column."""
    headers = []
    for line in preamble[-_MOST_ROWS:]:
        line = COMMENT.sub("", line, count=1) if COMMENT.match(line) and not line.startswith('"#"') else line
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
    return headers


def _are_units(cells: Sequence[str]) -> bool:
    """The first column's is a unit of time, or is left blank."""
    return bool(_UNIT.fullmatch(cells[0]) or (not cells[0] and re.search("[/\u00b0%]|deg", "".join(cells))))


def _describes_the_row_above(cells: Sequence[str]) -> bool:
    """Names differ from each other. Units, widths and words such as Avg do not, or begin with those of a time."""
    return len(set(cells)) < len(cells) or _are_units(cells) or bool(_FORMAT.fullmatch(cells[0]))


def column_names(headers: Sequence[list[str]]) -> list[str] | None:
    """The names, with the units of a row below them."""
    if not headers:
        return None
    last = len(headers) - 1
    row = next((n for n in range(last, -1, -1) if not _describes_the_row_above(headers[n])), last)
    if row < last and _are_units(headers[row + 1]):
        pairs = zip(headers[row], headers[row + 1], strict=True)
        return [f"{name} ({unit.strip('()[]')})" if unit.strip("()[]-") else name for name, unit in pairs]
    return headers[row]
