"""Theory spectra and beams, from CAMB, CLASS, Planck and plain tables."""

import re
from typing import Any

import numpy as np

from jaxspec.fields.grid import is_sorted
from jaxspec.fields.spectrum import Spectrum, cmb_spectrum
from jaxspec.io.files import PathLike, note
from jaxspec.io.text import TextTable, read_table
from jaxspec.io.units import kelvin_per
from jaxspec.runtime.arrays import check_choice

# Kelvin per unit of the map; CLASS divides by the temperature of the CMB.
UNITS = {"uK2": 1e-6, "mK2": 1e-3, "K2": 1.0, "dimensionless": 2.7255}
FORMS = ("cl", "dl")
_WAVENUMBER = re.compile(r"(l|ell?|k|multipole|\u2113)\b")
_HINTS = {
    "dl": r"\bd_?\{?(l|ell|\u2113)|l ?\*? ?\((l|ell) ?\+ ?1\)",
    "cl": r"\bc_?\{?(l|ell|\u2113)(?![a-su-z])|\bp\(k\)|\bp_?k\b",
    "uK2": "(u|mu|micro|\u00b5|\u03bc) ?k(_?cmb)?\\W{0,2}(2|\u00b2)",
    "mK2": "\\bmk(_?cmb)?\\W{0,2}(2|\u00b2)",
    "K2": "[\\[( ]k(_?cmb)?\\W{0,2}(2|\u00b2)",
    "dimensionless": "dimensionless",
}


def _wavenumbers(table: TextTable, path: PathLike) -> tuple[int, np.ndarray]:
    column = next((n for n, name in enumerate(table.names or []) if _WAVENUMBER.match(name.lower())), 0)
    k = table.values[:, column]
    if len(k) < 2 or table.values.shape[1] < 2 or not is_sorted(np.sort(k)):
        raise ValueError(
            f"{path} needs a column of distinct, non-negative multipoles beside its values, in two rows or more."
        )
    return column, k


def _to_cl(k: np.ndarray, values: np.ndarray, form: str) -> np.ndarray:
    return (
        values if form == "cl" else np.divide(2 * np.pi * values, k * (k + 1), out=np.zeros_like(values), where=k > 0)
    )


def _resembles(k: np.ndarray, cl: np.ndarray, name: str) -> bool:
    """Whether C_ell in uK^2 is within a factor of about two of the CMB's over the acoustic peaks."""
    inside = (k >= 100) & (k <= 1500)
    if inside.sum() < 5 or np.ptp(np.log(k[inside])) < 0.7:
        return False
    expected = cmb_spectrum(name)(k[inside])
    with np.errstate(all="ignore"):
        return bool(np.mean(np.abs(np.log(cl[inside] / expected)) < 0.7) > 0.7)


def _named_column(table: TextTable, name: str) -> int | None:
    for pattern in (rf"{name}$", rf"([cd]_?(l|ell)?[_^ {{]*)?{name}\b", rf"{name}[_ (\[]"):
        found = [n for n, label in enumerate(table.names or []) if re.match(pattern, label, re.IGNORECASE)]
        if found:
            return found[0]
    return None


def _stated(table: TextTable, column: int, options: Any) -> str | None:
    """What the column's name says or, failing that, the text above the table."""
    for text in (table.names[column] if table.names else "", table.preamble):
        found = [option for option in options if re.search(_HINTS[option], text.lower())]
        if found:
            return "dl" if "dl" in found else found[0]
    return "cl" if "cl" in options and table.names and table.names[column].lower() in ("p", "power") else None


def read_spectrum(
    path: PathLike,
    name: str = "TT",
    *,
    form: str | None = None,
    unit: str | None = None,
    map_unit: str = "uK",
    beyond: str | None = None,
) -> Spectrum:
    """Read a theory table as C_ell.

    What neither the header nor the arguments say is found by comparing the values with the CMB's, and
    announced by an `AssumptionWarning`. If that fails too, the table is refused.

    Args:
        path: A text table with a column of multipoles.
        name: The spectrum's column, such as `"TT"` or `"EE"`. A table of two columns needs none.
        form: Whether the table holds `"cl"` or `"dl"`, which is ell (ell + 1) C_ell / 2 pi.
        unit: The table's unit: `"uK2"`, `"mK2"`, `"K2"`, `"dimensionless"` (as in CLASS), or `"map"` for the
            square of the map's own.
        map_unit: The unit of the map, to whose square the table is converted.
        beyond: What lies past the last row, as in `Spectrum`, which warns if it is needed and left out.
    """
    check_choice(form, "form", (None, *FORMS))
    check_choice(unit, "unit", (None, "map", *UNITS))
    table = read_table(path)
    first, k = _wavenumbers(table, path)
    others = [n for n in range(table.values.shape[1]) if n != first]
    labelled = any(_named_column(table, known) is not None for known in ("TT", "EE", "BB", "TE"))
    column = _named_column(table, name)
    column = others[0] if column is None and len(others) == 1 and not labelled else column
    if column is None and labelled:
        raise ValueError(f"{path} has no column {name}; its columns are {', '.join(table.names or [])}.")
    given = (form, unit)
    form = form or _stated(table, others[0] if column is None else column, FORMS)
    unit = unit or _stated(table, others[0] if column is None else column, UNITS)
    # Temperature is the surest guide to the whole table's form and unit.
    guides = [(guide, n) for guide in ("TT", name) if guide in ("TT", "EE", "BB", "TE") for n in others]
    matches = [
        (trial_form, trial_unit)
        for guide, n in guides
        for trial_form in ([given[0]] if given[0] else FORMS)
        for trial_unit in ([unit] if unit in UNITS else UNITS)
        if _named_column(table, guide) in (n, None)
        and (guide != "TT" or n == others[0] or labelled)
        and (guide == "TT" or n == column)
        if _resembles(k, _to_cl(k, table.values[:, n], trial_form) * (UNITS[trial_unit] * 1e6) ** 2, guide)
    ]
    if matches and (form, unit or "") != matches[0] and not all(given):
        form, unit = matches[0][0], unit or matches[0][1]
        note(
            f"{path} is read as {'D_ell' if form == 'dl' else 'C_ell'} in {unit}, since its values then match the "
            "CMB's."
        )
    if form is None:
        raise ValueError(f"{path} does not say whether it holds C_ell or D_ell; give --theory-form cl or dl (form=).")
    if unit is None:
        note(f"{path} does not give its unit; the square of the map's is assumed. --theory-unit (unit=) changes that.")
    size = UNITS.get(unit or "map")
    if column is None:
        found = [
            n
            for n in others
            if size
            and name in ("TT", "EE", "BB", "TE")
            and _resembles(k, _to_cl(k, table.values[:, n], form) * (size * 1e6) ** 2, name)
        ]
        if not found:
            raise ValueError(f"{path} has no header that names a column {name}; add a line such as '# L TT EE BB TE'.")
        column = found[0]
        note(f"{path} has no header; column {column + 1} is taken as {name}, since it matches the CMB's.")
    values = _to_cl(k, table.values[:, column], form)
    if size is not None:
        if (target := kelvin_per(map_unit)) is None:
            raise ValueError(
                f"{path} is in {unit}, which cannot be converted to the map's unit {map_unit!r}; give "
                "--theory-unit map "
                "if they agree."
            )
        values = values * (size / target) ** 2
    return _spectrum(k, values, beyond, path)


def _spectrum(k: np.ndarray, values: np.ndarray, beyond: str | None, path: PathLike) -> Spectrum:
    if not np.isfinite(values).all():
        raise ValueError(f"{path} has no value at k = {k[~np.isfinite(values)][0]:g}; fill or remove that row.")
    return Spectrum(np.sort(k), values[np.argsort(k)], beyond=beyond)


def read_beam(path: PathLike, *, beyond: str | None = None) -> Spectrum:
    """Read a beam's amplitude B_ell from a table of multipoles and values. `beyond` is as in `Spectrum`."""
    table = read_table(path)
    if table.values.shape[1] == 1:
        note(f"{path} has one column, which is taken as B_ell from ell = 0.")
        table = table._replace(values=np.c_[np.arange(len(table.values)), table.values], names=None)
    first, k = _wavenumbers(table, path)
    others = [n for n in range(table.values.shape[1]) if n != first]
    column = next(
        (n for n in others if table.names and re.match(r"b(_?(l|ell)|eam|\b)", table.names[n].lower())),
        others[0],
    )
    values, label = table.values[:, column], table.names[column] if table.names else f"column {column + 1}"
    if re.search("(l|ell|b|\\))(\\^|\\*\\*|_)?(2|\u00b2)|squared|^w_?(l|ell)", label.lower()):
        note(f"{label} of {path} is taken as the beam's power, B_ell squared.")
        values = np.sqrt(np.maximum(values, 0))
    elif len(others) > 1 or not table.names:
        note(f"{label} of {path} is taken as the beam's amplitude B_ell, not its square.")
    if not 0.8 < values.max() < 1.2:
        raise ValueError(f"the beam in {path} peaks at {values.max():.3g}; normalise it to 1 at low multipoles.")
    return _spectrum(k, values, beyond, path)
