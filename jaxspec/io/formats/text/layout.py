"""Which rows of a file are data, and not its title, header, notes or footer."""

import collections
import re
from collections.abc import Sequence

from jaxspec.io.formats.text.cells import Kind, kind_of_cell
from jaxspec.io.formats.text.dialect import spread

Row = list[str]
_SAMPLE_CELLS = 4000  # the kinds of the columns are judged on about this many cells
_MARK = re.compile(r"[^\da-z]+|#\S+")  # of a missing number, as MM, *** and #DIV/0! are; a word may be a title
_TOTAL = re.compile(
    r"\b((sub|grand )?totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?|max(imum)?|std|stdev|count)\b"
    r"|\d+ (rows|records|lines|samples)",
    re.IGNORECASE,
)


class Layout:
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
        if not self.has_room_for(row):
            return False
        if misfits := self.misfits(row):
            first = next(column for column, kind in enumerate(self.kinds) if kind in ("number", "date"))
            return kind_of_cell(row[first]) == self.kinds[first] and all(map(_MARK.fullmatch, misfits))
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


def first_row(rows: Sequence[Row], layout: Layout) -> int:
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


def end_row(rows: Sequence[Row], layout: Layout, start: int) -> int:
    """The row after the last one of data."""
    end = len(rows)
    while end > start + 1 and not layout.fits(row := rows[end - 1]):
        is_total = any(_TOTAL.search(text) for text in (*layout.misfits(row), " ".join(row[:2])))
        numbers = [kind_of_cell(cell) in ("number", "date") for cell in row]
        is_alone = len(row) == 1 and end < len(rows)  # as is a mark for missing values, above the notes
        is_cut_short = numbers[0] and not is_alone and (all(numbers) or len(row) == layout.width)
        if not is_total and (is_cut_short or layout.is_damaged(row) or (len(row) == layout.width and sum(numbers) > 1)):
            break
        end -= 1
    # A total fits the table if it is named in a column of text.
    while end > start + 2 and _names_a_total(rows[end - 1]) and not _names_a_total(rows[(start + end) // 2 - 1]):
        end -= 1
    return end


def _names_a_total(row: Row) -> bool:
    return any(_TOTAL.fullmatch(cell.rstrip(":")) for cell in row)


def is_numbered_header(rows: Sequence[Row]) -> bool:
    """Whether the first row is that of a data frame whose columns have numbers for names, such as `,0,1,2`."""
    first = rows[0]
    if len(rows) < 3 or len(first) < 2:
        return False
    if first[0] == "":
        counted = first[1:] in ([str(n + origin) for n in range(len(first) - 1)] for origin in (0, 1))
        return counted and all(row[0] for row in rows[1:])
    whole = all(cell.isdecimal() for row in rows[1:4] for cell in row)
    return first == [str(n) for n in range(len(first))] and len(first) > 2 and not whole
