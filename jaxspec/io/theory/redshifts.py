"""Tables of the redshifts of galaxies."""

from pathlib import Path

import numpy as np

from jaxspec.io.formats.columns import read_columns
from jaxspec.io.formats.text.cells import Decimal


def redshift_file(text: str) -> tuple[Path, str]:
    """From FILE or FILE:COLUMN to the two."""
    path, _, column = text.rpartition(":")
    return (Path(text), "") if Path(text).exists() or not path else (Path(path), column)


def read_redshifts(text: str, decimal: Decimal | None) -> tuple[np.ndarray, np.ndarray]:
    """z and n(z). The first is the column named z or z_mid, and else the first of numbers."""
    path, column = redshift_file(text)
    table = read_columns(path, decimal)
    names = [name.lower() for name in table.names or []]
    numeric = table.numeric_columns
    of_z = next((n for n in numeric if names and names[n] in ("z", "z_mid", "redshift")), next(iter(numeric), 0))
    others = [n for n in numeric if n != of_z]
    chosen = [n for n in others if not column or column.lower() in (str(n), *names[n : n + 1])]
    if len(chosen) != 1:
        listed = ", ".join(table.names[n] if table.names else str(n) for n in others) or "none"
        raise ValueError(
            f"{path} must hold z and one n(z), or be given as {path}:COLUMN; its other columns are {listed}."
        )
    order = np.argsort(table.numbers(of_z))
    return table.numbers(of_z)[order], table.numbers(chosen[0])[order]
