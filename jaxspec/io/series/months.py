"""Tables with a row for each year and a column for each month."""

import dataclasses
import re

import numpy as np

from jaxspec.io.formats.text import Table
from jaxspec.io.formats.text.cells import MONTH
from jaxspec.io.series.time_columns import MONTHS
from jaxspec.runtime.notes import note


def _month_columns(table: Table) -> list[int]:
    """The columns from January to December, if there are such."""
    if table.names is None:  # climate indices often have no header
        return list(range(1, 13)) if table.width == 13 else []
    names = [name.lower().split(" (")[0] for name in table.names]
    numbers = [MONTHS[name[:3]] if re.fullmatch(MONTH, name) else name.lstrip("0") for name in names]
    months = [str(month) for month in range(1, 13)]
    spelled = list(map(str, numbers))
    return [spelled.index(month) for month in months] if set(months) <= set(spelled) else []


def by_month(table: Table) -> Table:
    """A table of years by months as one of the year, the month and the value. Any other is returned as it is."""
    months = _month_columns(table)
    others = [column for column in table.numeric_columns if column not in months]
    if not months or not others:
        return table
    named = [column for column in others if table.names and table.names[column].lower().startswith(("year", "yr"))]
    years = table.peek((named or others)[0])
    if not np.all((years == np.round(years)) & (years > 1000) & (years < 2300)):
        return table
    note(f"{table.path} is read as one series of months, year after year; --column takes a single column instead.")
    table.note_text(months)
    values = np.transpose([table.peek(column) for column in months]).ravel()
    columns = [np.repeat(years, 12), np.tile(np.arange(1.0, 13), table.length), values]
    lines = np.repeat(table.lines, 12).tolist()
    return dataclasses.replace(table, columns=columns, names=["year", "month", "value"], textual=None, lines=lines)
