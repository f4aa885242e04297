"""Beams, from text and FITS tables."""

import re

import numpy as np

from jaxspec.fields.spectrum import Spectrum
from jaxspec.io.files import PathLike
from jaxspec.io.formats.text import Table
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.theory.table import as_spectrum, read_multipole_table
from jaxspec.runtime.notes import note, option

_HIGHEST_PEAK = 1.2
_BEAM = re.compile(r"t$|b(_?\{?(l|ell)|eam|\b|_)|temperature|w_?(l|ell)\b")
_ERROR = re.compile(r"err|sig|unc|std|^d_?b")
# A channel's number, as in B_ell_217 or bl_2, is not a power.
_SQUARED = re.compile(r"(\^|\*\*)\s*\{?2(?!\d)|\u00b2|^b(_?l|_?ell)?2$|squared?|(\b|_)sq(\b|_)|^w_?(l|ell)\b")


def _beam_column(table: Table, candidates: list[int]) -> int:
    names = [name.lower() for name in table.names or [""] * table.width]
    candidates = [n for n in candidates if not _ERROR.search(names[n])] or candidates
    return next((n for n in candidates if _BEAM.match(names[n])), candidates[0])


def _is_squared(name: str) -> bool:
    return bool(_SQUARED.search(name.lower()))


def read_beam(
    path: PathLike, *, beyond: str | None = None, column: str | int | None = None, decimal: Decimal | None = None
) -> Spectrum:
    """Read a beam's amplitude B_ell from a text table, or from FITS as healpy writes it.

    Args:
        path: The file. Without a column of multipoles, its rows count from ell = 0.
        beyond: What lies past the last row, as in `Spectrum`.
        column: The beam's column among several, by name or counted from 0. It is taken as B_ell squared only
            if its name says so, as `B_ell^2` does.
        decimal: `"point"` or `"comma"`: the decimal mark of a text file whose numbers do not show it.

    Returns:
        The amplitude against the multipole, to give as `beam=`.

    Raises:
        FileNotFoundError: If the file does not exist.
        ValueError: If it has no such column, or the beam does not peak near 1.
    """
    table, k, others = read_multipole_table(path, decimal, _HIGHEST_PEAK)
    names = table.names or [f"column {n}" for n in range(table.width)]
    wanted = [n for n in others if column is None or str(column).lower() in (names[n].lower(), str(n))]
    if not wanted:
        raise ValueError(f"{path} has no beam {column!r}; its columns are {', '.join(names)}.")
    chosen = _beam_column(table, wanted)
    values = table.numbers(chosen)
    label = names[chosen]
    if _is_squared(label):
        note(f"{label} of {path} is taken as the beam's power, B_ell squared; name it B_ell if it is the amplitude.")
        values = np.sqrt(np.maximum(values, 0))
    elif len(wanted) > 1:
        note(
            f"{label} of {path} is taken as the beam's amplitude; {option('column=', '--beam-column')} chooses another."
        )
    elif not table.names:
        note(f"{label} of {path} is taken as the beam's amplitude; if it is squared, add the header '# ell B_ell^2'.")
    if not 0.8 < np.nanmax(values) < _HIGHEST_PEAK:
        raise ValueError(f"the beam in {path} peaks at {values.max():.3g}; normalise it to 1 at low multipoles.")
    return as_spectrum(k, values, beyond, path)
