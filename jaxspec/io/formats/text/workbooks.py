"""Tables in Excel workbooks, through openpyxl. A sheet's cells are spelled out, and then read as a text file's are."""

import csv
import datetime
import io
from pathlib import Path

from jaxspec.io.files import reading
from jaxspec.io.formats.image import Part, quiet
from jaxspec.io.formats.kinds import require, unpacked
from jaxspec.io.formats.text.dialect import plain_text
from jaxspec.io.formats.text.reading import table_in
from jaxspec.io.formats.text.table import Table
from jaxspec.runtime.notes import note


def _spelled(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())


def read_workbook(path: Path, sheet: Part, chooser: str) -> Table:
    """The named or numbered sheet, or else the first that holds a table. `chooser` is the option that names one."""
    require("excel", f"a workbook such as {path.name}", "openpyxl")
    import openpyxl

    with reading(path), quiet(), unpacked(path) as file:
        book = openpyxl.load_workbook(io.BytesIO(file.read()), read_only=True, data_only=True)
    names = [entry.title for entry in book.worksheets]
    wanted = [name for name in names if sheet is None or name.lower() == str(sheet).lower()]
    wanted = wanted or [name for number, name in enumerate(names) if str(number) == str(sheet)]
    if not wanted:
        raise ValueError(f"{path} has the sheets {', '.join(names)}; choose one with {chooser}.")
    for name in wanted:
        with reading(path), quiet():
            rows = list(book[name].iter_rows(values_only=True))
        with_numbers = sum(any(isinstance(value, int | float) for value in row) for row in rows)
        if with_numbers >= 3 or name == wanted[-1]:
            break
    if sheet is None and len(names) > 1:
        note(f"{path.name} has the sheets {', '.join(names)}; {name} is read. Choose with {chooser}.")
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerows([*map(_spelled, row), *[""] * (width - len(row))] for row in rows)
    # Numbers that were typed in as text may have either decimal mark.
    has_fractions = any(isinstance(value, float) for row in rows for value in row)
    return table_in(plain_text(text.getvalue()).splitlines() or [""], path, "point" if has_fractions else None, ";")
