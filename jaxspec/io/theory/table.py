"""A table of values against multipole, whether they are a spectrum or a beam."""

import re

import numpy as np

from jaxspec.fields.spectrum import Spectrum, is_sorted
from jaxspec.io.files import PathLike
from jaxspec.io.formats.columns import read_columns
from jaxspec.io.formats.text import Table
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.runtime.notes import note

HEALPY_NAMES = {"temperature": "TT", "gradient": "EE", "curl": "BB", "g-t": "TE", "c-t": "TB", "c-g": "EB"}
_WAVENUMBER = re.compile(r"(l|ell?s?|k|multipoles?|\u2113)(\b|_?(eff|cent))")


def read_multipole_table(
    path: PathLike, decimal: Decimal | None, largest_value: float = -np.inf
) -> tuple[Table, np.ndarray, list[int]]:
    """The table, its multipoles, and its other columns of numbers. Multipoles reach beyond the `largest_value`."""
    table = read_columns(path, decimal)
    names = [name.lower() for name in table.names or []]
    columns = table.numeric_columns
    named = [n for n in columns if names and _WAVENUMBER.match(names[n])]
    are_all_values = all(np.nanmax(table.peek(n)) <= largest_value for n in columns)
    if (
        not named
        and columns
        and (len(columns) == 1 or are_all_values or (names and names[0].split(" (")[0] in HEALPY_NAMES))
    ):
        note(f"{path} has no column of multipoles, so its rows are taken to count from ell = 0.")
        return table, np.arange(table.length, dtype=float), columns
    counting = [n for n in columns if np.all(np.diff(table.peek(n)) == 1)]
    # pandas writes an unnamed index before the multipoles.
    if len(columns) > 2 and counting[:1] == [0] and (counting[1:2] == [1] or names[:1] == [""]):
        columns = columns[1:]
        counting = counting[1:]
    first = next(iter([*named, *counting, *columns]), 0)
    k = table.numbers(first)
    if len(k) < 2 or len(columns) < 2 or not is_sorted(np.sort(k)):
        raise ValueError(
            f"{path} needs a column of distinct, non-negative multipoles beside its values, in two rows or more."
        )
    return table, k, [n for n in columns if n != first]


def as_spectrum(k: np.ndarray, values: np.ndarray, beyond: str | None, path: PathLike) -> Spectrum:
    if not np.isfinite(values).all():
        raise ValueError(f"{path} has no value at k = {k[~np.isfinite(values)][0]:g}; fill or remove that row.")
    return Spectrum(np.sort(k), values[np.argsort(k)], beyond=beyond)
