"""IPAC tables, as the infrared and exoplanet archives serve them, through astropy."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxspec.io.files import reading
from jaxspec.io.formats.text.table import Table


def is_ipac(lines: Sequence[str]) -> bool:
    """Keywords begin with a backslash. Then bars divide the header's columns, but not those of the data."""
    content = (line.strip() for line in lines if line.strip() and not line.startswith("\\"))
    first_lines = list(itertools.islice(content, 5))  # the header has up to four
    has_bars = bool(first_lines) and first_lines[0].startswith("|") and first_lines[0].endswith("|")
    return has_bars and "|" not in first_lines[-1] and first_lines[-1].strip("+-=") != ""


def read_ipac(lines: Sequence[str], path: Path) -> Table:
    """The names carry the declared units, and the declared null values become NaN."""
    import astropy.io.ascii

    with reading(path), warnings.catch_warnings(action="ignore"):
        table = astropy.io.ascii.read(list(lines), format="ipac", guess=False)
    columns: list[np.ndarray | Sequence[str]] = []
    for column in table.itercols():
        if column.dtype.kind in "iuf":
            columns.append(np.ma.filled(np.ma.array(column, float), np.nan).view(np.ndarray))
        else:
            columns.append([cell or "" for cell in column.tolist()])
    names = [f"{column.name} ({column.unit})" if column.unit else column.name for column in table.itercols()]
    return Table(columns, names, path)
