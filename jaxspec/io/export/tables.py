"""Results as ECSV, CSV, FITS and SACC tables."""

import csv
import importlib.util
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec import __version__
from jaxspec.intake.units import parse_unit, power_unit
from jaxspec.io.export.names import for_fits, for_spreadsheets, printable
from jaxspec.io.export.sacc import write_sacc
from jaxspec.io.export.tracers import Tracer
from jaxspec.io.files import PathLike, writing
from jaxspec.results.base import column_units, record_of
from jaxspec.results.joint import JointResult
from jaxspec.results.result import Result
from jaxspec.runtime.notes import option
from jaxspec.runtime.types import Array

_FITS_CARD = 68  # characters of text


def table_format(path: PathLike, formats: Sequence[str] = ("sacc", "ecsv", "csv", "fits")) -> str:
    name = Path(path).name.lower().replace(".sacc.fits", ".sacc")
    kind = next((kind for kind in formats if name.endswith("." + kind)), None)
    if kind is None:
        raise ValueError(f"the name {path} does not tell the format; end it in .{', .'.join(formats)}.")
    if kind == "sacc" and importlib.util.find_spec("sacc") is None:
        raise ValueError("writing SACC needs an extra: pip install 'jaxspec-multitaper[sacc]'")
    return kind


def _write_csv(path: Path, columns: dict[str, np.ndarray], units: dict[str, str], settings: dict[str, Any]) -> None:
    """Readers of CSV agree on no comment syntax, so the units and settings are two more cells of the first row."""
    rows = [[*row, "", ""] for row in zip(*(values.tolist() for values in columns.values()), strict=True)]
    rows[0][-2:] = (
        json.dumps(units),
        json.dumps(settings),
    )  # JSON begins with a brace, so it is never a formula
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([[*map(for_spreadsheets, columns), "units", "settings"], *rows])


def write_columns(
    path: PathLike,
    columns: dict[str, np.ndarray],
    units: dict[str, str],
    settings: dict[str, Any],
    matrices: dict[str, Array],
    *,
    overwrite: bool,
) -> None:
    from astropy.io import fits
    from astropy.table import Table

    kind = table_format(path, ("ecsv", "csv", "fits"))
    settings = {"jaxspec": __version__, **settings}
    units = {name: printable(unit) for name, unit in units.items() if unit}
    spelled = {name: for_fits(name, _FITS_CARD) if kind == "fits" else printable(name) for name in columns}
    if renamed := {spelling: name for name, spelling in spelled.items() if spelling != name}:
        settings["column_names"] = renamed
    table = Table(list(columns.values()), names=list(spelled.values()))
    for name, unit in units.items():
        table[spelled[name]].unit = parse_unit(unit)
    with writing(path, overwrite) as draft, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # units that FITS cannot express are kept as text
        if kind == "csv":
            _write_csv(draft, columns, units, settings)
        elif kind == "ecsv":
            table.meta.update(settings, units=units)
            table.meta.update({name: np.asarray(matrix).tolist() for name, matrix in matrices.items()})
            with draft.open("w", encoding="utf-8", newline="") as file:
                table.write(file, format="ascii.ecsv")
        else:
            hdus = [fits.PrimaryHDU(), fits.table_to_hdu(table)]
            hdus[1].name = "SPECTRUM"
            hdus[1].header["SETTINGS"] = json.dumps({**settings, "units": units})
            extra = [fits.ImageHDU(np.asarray(matrix), name=name.upper()) for name, matrix in matrices.items()]
            fits.HDUList(hdus + extra).writeto(draft)


def _stacked(matrices: Sequence[Array]) -> Array:
    """One matrix as it is, or several as a stack. That of a result with fewer bins is padded with NaN."""
    size = max(map(len, matrices))
    padded = [np.pad(matrix, (0, size - len(matrix)), constant_values=np.nan) for matrix in matrices]
    return padded[0] if len(padded) == 1 else np.array(padded)


def _write_joint(result: JointResult, path: PathLike, overwrite: bool, tracers: Mapping[str, Tracer]) -> None:
    if table_format(path) == "sacc":
        return write_sacc(record_of(result), path, overwrite, None, None, tracers)
    units = column_units(result, power_unit)
    matrices = {"covariance": result.covariance}
    if not np.array_equal(result.gaussian_covariance, result.covariance):
        matrices["gaussian_covariance"] = result.gaussian_covariance
    settings = {**result.settings, "map_units": {name: printable(unit) for name, unit in result.units.items()}}
    return write_columns(path, result.columns(), units, settings, matrices, overwrite=overwrite)


def write_table(
    result: Result | JointResult | Sequence[Result],
    path: PathLike,
    *,
    overwrite: bool = False,
    tracer: str | tuple[str, str] | Mapping[str, Tracer] | None = None,
    frequency: float | tuple[float, float] | None = None,
) -> None:
    """Write bandpowers with their units and settings.

    All formats but CSV hold the covariance too, and SACC holds the bandpower windows.

    Args:
        result: One result or several, such as those of a cube's planes. Several go into one table with a `plane`
            column, and their covariances into one stack. A joint result has one tracer for each field in SACC.
        path: The file to write. Its ending gives the format: `.ecsv`, `.csv`, `.fits` or `.sacc`.
        overwrite: Whether to replace an existing file.
        tracer: A name such as `"LAT_93"`, to write SACC as the Simons Observatory's likelihoods read it: D_ell in uK^2,
            with the tracers `LAT_93_s0` and `LAT_93_s2`. A cross-spectrum takes two names. For a joint result it is
            a dict with a `Tracer` for each field of galaxies, shear or convergence, and SACC is as firecrown reads it.
        frequency: The frequency of each tracer, in GHz.

    Raises:
        FileExistsError: If the file exists, and `overwrite` is not set.
        ValueError: If the ending is not known, or SACC cannot hold this result.
    """
    if (tracer is not None or frequency is not None) and table_format(path) != "sacc":
        raise ValueError("a tracer and a frequency are for a .sacc file; leave them out.")
    if isinstance(result, JointResult):
        if frequency is not None or not isinstance(tracer, Mapping | None):
            raise ValueError(
                "for a joint result, tracer is a dict such as {'src0': js.Tracer('shear', z, nz)}, with no frequency."
            )
        return _write_joint(result, path, overwrite, tracer or {})
    if isinstance(tracer, Mapping):
        raise ValueError("a dict of tracers is for a result of estimate_joint, which may have a single field.")
    results = [result] if isinstance(result, Result) else list(result)
    first = results[0]
    if table_format(path) == "sacc":
        if len(results) > 1:
            raise ValueError(
                f"SACC holds one result; {option('pass one', 'choose one --plane')}, or write .ecsv or .fits."
            )
        return write_sacc(record_of(first), path, overwrite, tracer, frequency, {})
    parts = [entry.columns() for entry in results]
    settings = {**first.settings, "map_unit": printable(first.unit)}
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    units = column_units(first, power_unit)
    if len(results) > 1:
        planes = [entry.settings.get("plane", number) for number, entry in enumerate(results)]
        columns = {"plane": np.repeat(planes, [len(part["k"]) for part in parts]), **columns}
        settings = {"planes": [entry.settings for entry in results], "map_unit": settings["map_unit"]}
    matrices = {"covariance": _stacked([entry.covariance for entry in results])}
    if any(entry.gaussian_covariance is not entry.covariance for entry in results):
        matrices["gaussian_covariance"] = _stacked([entry.gaussian_covariance for entry in results])
    return write_columns(path, columns, units, settings, matrices, overwrite=overwrite)
