"""Results as ECSV, CSV, FITS and SACC tables."""

import csv
import importlib.util
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec import __version__
from jaxspec.estimators.estimator import plan_of
from jaxspec.fields.stokes import in_order
from jaxspec.inference.result import Result
from jaxspec.io.files import PathLike, writing
from jaxspec.io.units import parse_unit, power_unit
from jaxspec.runtime.types import Array

_SACC_FIELDS = {"T": "0", "E": "e", "B": "b"}


def table_format(path: PathLike, formats: Sequence[str] = ("sacc", "ecsv", "csv", "fits")) -> str:
    name = Path(path).name.lower().replace(".sacc.fits", ".sacc")
    kind = next((kind for kind in formats if name.endswith("." + kind)), None)
    if kind is None:
        raise ValueError(f"the name {path} does not tell the format; end it in .{', .'.join(formats)}.")
    if kind == "sacc" and importlib.util.find_spec("sacc") is None:
        raise ValueError("writing SACC needs an extra: pip install 'jaxspec-multitaper[sacc]'")
    return kind


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _write_csv(path: Path, columns: dict[str, np.ndarray], units: dict[str, str], settings: dict[str, Any]) -> None:
    """Readers of CSV agree on no comment syntax, so the units and settings are two more cells of the first row."""
    rows = [[*row, "", ""] for row in zip(*(values.tolist() for values in columns.values()), strict=True)]
    rows[0][-2:] = (
        json.dumps(units),
        json.dumps(settings),
    )  # JSON begins with a brace, so it is never a formula
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([[*columns, "units", "settings"], *rows])


def write_columns(
    path: PathLike,
    columns: dict[str, np.ndarray],
    units: dict[str, str],
    settings: dict[str, Any],
    covariance: Array | None = None,
    *,
    overwrite: bool,
) -> None:
    from astropy.io import fits
    from astropy.table import Table

    kind = table_format(path, ("ecsv", "csv", "fits"))
    settings = {"jaxspec": __version__, **settings}
    units = {name: _printable(unit) for name, unit in units.items() if unit}
    table = Table(columns, units={name: parse_unit(unit) for name, unit in units.items()})
    with writing(path, overwrite) as draft, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # units that FITS cannot express are kept as text
        if kind == "csv":
            _write_csv(draft, columns, units, settings)
        elif kind == "ecsv":
            table.meta.update(settings, units=units)
            if covariance is not None:
                table.meta["covariance"] = np.asarray(covariance).tolist()
            table.write(draft, format="ascii.ecsv")
        else:
            hdus = [fits.PrimaryHDU(), fits.table_to_hdu(table)]
            hdus[1].name = "SPECTRUM"
            hdus[1].header["SETTINGS"] = json.dumps({**settings, "units": units})
            extra = [] if covariance is None else [fits.ImageHDU(np.asarray(covariance), name="COVARIANCE")]
            fits.HDUList(hdus + extra).writeto(draft)


def _write_sacc(result: Result, path: PathLike, overwrite: bool) -> None:
    import sacc

    estimator = result.estimator
    if estimator is None or estimator.grid.ndim != 2 or plan_of(estimator).settings.sectors > 1:
        raise ValueError("SACC holds the isotropic spectra of one 2-D patch; write this result as .ecsv or .fits.")
    top = np.ceil(estimator.grid.k.max()) + 1
    ell = np.arange(top) if 100 < top < 1e5 else np.linspace(0, top, 20_000)
    spectra = result.power if isinstance(result.power, dict) else {"TT": result.power}
    names = list(in_order(spectra))
    weights = np.reshape(estimator.windows(ell).weights, (len(names), len(result.k), len(names), len(ell)))
    data = sacc.Sacc()
    for tracer, spin, quantity in (
        ("temperature", 0, "cmb_temperature"),
        ("polarization", 2, "cmb_polarization"),
    ):
        if any((field == "T") == (spin == 0) for name in names for field in name):
            data.add_tracer("Map", tracer, quantity=quantity, spin=spin, ell=ell, beam=np.ones(len(ell)))
    for position, name in enumerate(names):
        tracers = ("temperature" if field == "T" else "polarization" for field in name)
        window = sacc.BandpowerWindow(ell, weights[position, :, position].T)
        data.add_ell_cl(
            "cl_" + "".join(map(_SACC_FIELDS.__getitem__, name)),
            *tracers,
            result.k,
            spectra[name],
            window=window,
        )
    data.add_covariance(np.asarray(result.covariance))
    data.metadata.update(jaxspec=__version__, settings=json.dumps({**result.settings, "unit": result.unit}))
    with writing(path, overwrite) as draft:
        data.save_fits(str(draft))


def _stacked(results: Sequence[Result]) -> np.ndarray:
    """[result, bandpower, bandpower], padded with NaN for a result that has fewer bins than the others."""
    size = max(len(result.covariance) for result in results)
    return np.array([np.pad(r.covariance, (0, size - len(r.covariance)), constant_values=np.nan) for r in results])


def write_table(result: Result | Sequence[Result], path: PathLike, *, overwrite: bool = False) -> None:
    """Write bandpowers with their units and settings, as `.ecsv`, `.csv`, `.fits` or `.sacc`.

    All but CSV hold the covariance too, and SACC the bandpower windows. Several results, such as those of a
    cube's planes, go into one table with a `plane` column, and their covariances into one stack.
    An existing file is kept unless `overwrite` is set.
    """
    results = [result] if isinstance(result, Result) else list(result)
    first = results[0]
    if table_format(path) == "sacc":
        if len(results) > 1:
            raise ValueError("SACC holds one result; choose one --plane, or write .ecsv or .fits.")
        return _write_sacc(first, path, overwrite)
    parts, settings = (
        [entry.columns() for entry in results],
        {**first.settings, "map_unit": _printable(first.unit)},
    )
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    k_unit = "" if first.spacing_unit in ("", "rad") else f"1 / {first.spacing_unit}"
    power = power_unit(first.unit, first.spacing_unit, len(settings["shape"]))
    units = {name: k_unit if name in ("k", "low", "high") else "deg" if name == "angle" else power for name in columns}
    if len(results) > 1:
        planes = [entry.settings.get("plane", number) for number, entry in enumerate(results)]
        columns = {"plane": np.repeat(planes, [len(part["k"]) for part in parts]), **columns}
        settings = {"planes": [entry.settings for entry in results], "map_unit": settings["map_unit"]}
    return write_columns(
        path,
        columns,
        units,
        settings,
        first.covariance if len(results) == 1 else _stacked(results),
        overwrite=overwrite,
    )
