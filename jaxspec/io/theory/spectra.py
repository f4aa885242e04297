"""Theory spectra, from CAMB, CLASS, Planck and plain tables."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxspec.fields.spectrum import Spectrum, cmb_spectrum
from jaxspec.intake.units import kelvin_per
from jaxspec.io.files import PathLike
from jaxspec.io.formats.text import Table
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.theory.other_columns import convention_of, is_of_class, to_cl
from jaxspec.io.theory.table import HEALPY_NAMES, as_spectrum, read_multipole_table
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import note, option

# Kelvin per unit of the map; CLASS divides by the temperature of the CMB.
UNITS = {"uK2": 1e-6, "mK2": 1e-3, "K2": 1.0, "dimensionless": 2.7255}
FORMS = ("cl", "dl")
_CMB = ("TT", "EE", "BB", "TE")
_HINTS = {
    "dl": r"\bd_?\{?(l|ell|\u2113)|l ?\*? ?\((l|ell) ?\+ ?1\)",
    "cl": r"\bc_?\{?(l|ell|\u2113)(?![a-su-z])|\bp\(k\)|\bp_?k\b",
    "uK2": "(u|mu|micro|\u00b5|\u03bc) ?k(_?cmb)?\\W{0,2}(2|\u00b2)",
    "mK2": "\\bmk(_?cmb)?\\W{0,2}(2|\u00b2)",
    "K2": "[\\[( ]k(_?cmb)?\\W{0,2}(2|\u00b2)",
    "dimensionless": "dimensionless",
}


def _to_cl(k: np.ndarray, values: np.ndarray, form: str) -> np.ndarray:
    return values if form == "cl" else to_cl(k, values, 1)


def _resembles(k: np.ndarray, cl: np.ndarray, name: str) -> bool:
    """Whether C_ell in uK^2 is within a factor of about two of the CMB's over the acoustic peaks."""
    inside = (k >= 100) & (k <= 1500)
    if inside.sum() < 5 or np.ptp(np.log(k[inside])) < 0.7:
        return False
    expected = cmb_spectrum(name)(k[inside])
    with np.errstate(all="ignore"):
        return bool(np.mean(np.abs(np.log(cl[inside] / expected)) < 0.7) > 0.7)


def _named_column(table: Table, name: str) -> int | None:
    titles = [label.lower().split(" (")[0] for label in table.names or []]
    if name.lower() in titles:
        return titles.index(name.lower())
    labels = [HEALPY_NAMES.get(title, label) for title, label in zip(titles, table.names or [], strict=True)]
    name = re.escape(name)
    for pattern in (rf"{name}$", rf"([cd]_?(l|ell)?[_^ {{]*)?{name}\b", rf"(.*[_ ]|[cd](l|ell)?)?{name}([_ (\[]|$)"):
        found = [n for n, label in enumerate(labels) if re.match(pattern, label, re.IGNORECASE)]
        if found := [n for n in found if not re.search("err|sig", labels[n].lower()) or re.search("err|sig", name)]:
            return found[0]
    return None


def _check_only_column(k: np.ndarray, values: np.ndarray, name: str, context: str, path: PathLike) -> None:
    """A table of one unnamed spectrum is not given out as another."""
    mentioned = [known for known in _CMB if re.search(rf"(?<![a-z])([cd]l)?{known}(?![a-z])", context, re.IGNORECASE)]
    like = [
        known
        for known in _CMB
        for form in FORMS
        for size in UNITS.values()
        if _resembles(k, _to_cl(k, values, form) * (size * 1e6) ** 2, known)
    ]
    held = mentioned if len(mentioned) == 1 else like
    if name not in held and (held or name != "TT"):
        content = f"seems to be {held[0]}" if held else "does not say what it is"
        raise ValueError(
            f"{path} has no column {name}: its one spectrum {content}. If it is {name}, give it the header "
            f"'# ell {name}', or ask for no name."
        )


def _stated(table: Table, column: int, options: Collection[str]) -> str | None:
    """What the column's name says or, failing that, the text above the table."""
    for text in (table.names[column] if table.names else "", table.preamble):
        found = [option for option in options if re.search(_HINTS[option], text.lower())]
        if found:
            return "dl" if "dl" in found else found[0]
    return "cl" if "cl" in options and table.names and table.names[column].lower() in ("p", "power") else None


def _is_cmb(label: str) -> bool:
    return label.lower().split(" (")[0] in HEALPY_NAMES or bool(
        re.search(r"(?<![A-Za-z])([cdCD]l)?(?i:[TEB]x?[TEB])(?![A-Za-z])", label)
    )


def _in_map_unit(size: float, unit: str | None, map_unit: str, path: PathLike) -> float:
    if (target := kelvin_per(map_unit)) is None:
        raise ValueError(
            f"{path} is in {unit}, which cannot be converted to the map's unit {map_unit!r}; give "
            + option("unit='map'", "--theory-unit map")
            + " if they agree."
        )
    return size / target


def read_spectrum(
    path: PathLike,
    name: str | None = None,
    *,
    form: str | None = None,
    unit: str | None = None,
    map_unit: str = "uK",
    beyond: str | None = None,
    decimal: Decimal | None = None,
) -> Spectrum:
    """Read a theory table as C_ell.

    What neither the header nor the arguments say is found by comparing the values with the CMB's, and
    announced by an `AssumptionWarning`. If that fails too, the table is refused.

    Args:
        path: A text or FITS table with a column of multipoles.
        name: The spectrum's column, such as `"TT"` or `"EE"`. By default TT, or the only one. The lensing and
            number counts of CAMB and CLASS have their own factors; a column whose factor is not known is refused.
        form: Whether the table holds `"cl"` or `"dl"`, which is ell (ell + 1) C_ell / 2 pi.
        unit: The table's unit: `"uK2"`, `"mK2"`, `"K2"`, `"dimensionless"` (as in CLASS), or `"map"` for the
            square of the map's own.
        map_unit: The unit of the map, to whose square the table is converted.
        beyond: What lies past the last row, as in `Spectrum`, which warns if it is needed and left out.
        decimal: `"point"` or `"comma"`: the decimal mark of a text file whose numbers do not show it.

    Returns:
        C_ell against the multipole, in the square of `map_unit` times steradians.

    Raises:
        FileNotFoundError: If the file does not exist.
        ValueError: If it has no such column, its form cannot be told, or its unit cannot be converted.
    """
    check_choice(form, "form", (None, *FORMS))
    check_choice(unit, "unit", (None, "map", *UNITS))
    table, k, others = read_multipole_table(path, decimal)
    labelled = any(_named_column(table, known) is not None for known in (*_CMB, "TB", "EB", "PP", "TxT"))
    column = _named_column(table, name or "TT")
    if column is None and len(others) == 1 and not labelled:
        column = others[0]
        if name in (*_CMB, "TB", "EB"):
            _check_only_column(k, table.numbers(column), str(name), f"{Path(path).stem} {table.preamble}", path)
    name = name or "TT"
    if column is None and labelled:
        raise ValueError(f"{path} has no column {name}; its columns are {', '.join(table.names or [])}.")
    if table.creator == "healpy" and name in ("TB", "EB"):
        raise ValueError(
            f"healpy wrote {path}, and calls its last two columns C-T and C-G, for TB and EB, although anafast gives "
            "it EB and then TB. Ask for the column C-T or C-G by that name."
        )
    label = table.names[column] if table.names and column is not None else ""
    is_foreign = column is not None and not _is_cmb(label) and (labelled or is_of_class(label))
    if is_foreign and form:  # the user has said what it is
        is_foreign = False
        unit = unit or "map"
    given = (form, unit)
    form = form or _stated(table, others[0] if column is None else column, FORMS)
    unit = unit or _stated(table, others[0] if column is None else column, UNITS)
    # Temperature is the surest guide to the whole table's form and unit.
    guides = [(guide, n) for guide in ("TT", name) if guide in _CMB for n in others]
    matches = [
        (trial_form, trial_unit)
        for guide, n in guides
        for trial_form in ([given[0]] if given[0] else FORMS)
        for trial_unit in ([unit] if unit in UNITS else UNITS)
        if _named_column(table, guide) in (n, None)
        and (guide != "TT" or n == others[0] or labelled)
        and (guide == "TT" or n == column)
        if _resembles(k, _to_cl(k, table.peek(n), trial_form) * (UNITS[trial_unit] * 1e6) ** 2, guide)
    ]
    if matches and is_foreign:
        unit = unit or matches[0][1]
    if matches and (form, unit or "") != matches[0] and not all(given) and not is_foreign:
        form = matches[0][0]
        unit = unit or matches[0][1]
        note(
            f"{path} is read as {'D_ell' if form == 'dl' else 'C_ell'} in {unit}, since its values then match the "
            "CMB's."
        )
    if is_foreign:
        assert column is not None
        exponent, temperatures = convention_of(table, column, path)
        values = to_cl(k, table.numbers(column), exponent)
        if temperatures and unit != "map":
            if unit is None:
                raise ValueError(f"{path} does not give its unit; give {option('unit=', '--theory-unit')}.")
            values *= _in_map_unit(UNITS[unit], unit, map_unit, path)
        return as_spectrum(k, values, beyond, path)
    if form is None:
        remedy = option("form='cl' or form='dl'", "--theory-form cl or dl")
        raise ValueError(f"{path} does not say whether it holds C_ell or D_ell; give {remedy}.")
    if unit is None:
        note(
            f"{path} does not give its unit; the square of the map's is assumed. "
            f"{option('unit=', '--theory-unit')} changes that."
        )
    size = UNITS.get(unit or "map")
    if column is None:
        found = [
            n
            for n in others
            if size and name in _CMB and _resembles(k, _to_cl(k, table.peek(n), form) * (size * 1e6) ** 2, name)
        ]
        if not found:
            raise ValueError(f"{path} has no header that names a column {name}; add a line such as '# L TT EE BB TE'.")
        column = found[0]
        note(f"{path} has no header; column {column + 1} is taken as {name}, since it matches the CMB's.")
    values = _to_cl(k, table.numbers(column), form)
    if size is not None:
        values = values * _in_map_unit(size, unit, map_unit, path) ** 2
    return as_spectrum(k, values, beyond, path)
