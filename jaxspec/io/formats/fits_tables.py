"""Tables in FITS files: spectra and beams as HEALPix writes them, and light curves as the X-ray archives do."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.io.files import reading
from jaxspec.io.formats.healpix import is_healpix
from jaxspec.io.formats.text import Table

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU

_LEAST_EXPOSED = 0.9  # a bin with less than this fraction of the usual exposure is a gap


def _lists_good_times(hdu: "BinTableHDU") -> bool:
    is_named = "GTI" in hdu.name or hdu.header.get("HDUCLAS1") == "GTI"
    return is_named and {"START", "STOP"} <= {name.upper() for name in hdu.columns.names}


def _offset(hdu: "BinTableHDU") -> float:
    return float(sum(hdu.header.get(card, 0) for card in ("TIMEZERO", "TIMEZERI", "TIMEZERF")))


def _in_good_times(hdu: "BinTableHDU", intervals: list["BinTableHDU"], is_whole_needed: bool) -> np.ndarray:
    """Whether each row's bin, or else its centre, lies in one of the intervals."""
    width = hdu.header.get("TIMEDEL", 0)
    centres = hdu.data["TIME"] + _offset(hdu) + (0.5 - hdu.header.get("TIMEPIXR", 0.5)) * width
    reach = is_whole_needed * (_LEAST_EXPOSED - 0.5) * width
    starts, stops = (np.concatenate([own.data[end] + _offset(own) for own in intervals]) for end in ("START", "STOP"))
    order = np.argsort(starts)
    last = np.searchsorted(starts[order], centres - reach, side="right") - 1
    return (last >= 0) & (centres + reach <= np.maximum.accumulate(stops[order])[last])


def _observed(hdu: "BinTableHDU", intervals: list["BinTableHDU"]) -> np.ndarray:
    """The rows of a light curve that its exposure and its good-time intervals do not mark as gaps."""
    names = {name.upper() for name in hdu.columns.names}
    is_observed = np.ones(len(hdu.data), bool)
    exposures = [np.reshape(hdu.data[name], (len(hdu.data), -1)).min(1) for name in names & {"FRACEXP", "EXPOSURE"}]
    for exposure in exposures:
        is_observed &= exposure >= _LEAST_EXPOSED * np.median(exposure[exposure > 0])
    if intervals := [own for own in intervals if len(own.data)]:
        is_observed &= _in_good_times(hdu, intervals, is_whole_needed=not exposures)
    return is_observed


def _numbers(hdu: "BinTableHDU") -> dict[tuple[str, str], np.ndarray]:
    """[row, entry] under the name and the unit of each column of numbers."""
    columns = {}
    for column in hdu.columns:
        if hdu.data[column.name].dtype.kind in "iuf":
            values = np.array(hdu.data[column.name], float).reshape(len(hdu.data), -1)
            if isinstance(column.null, int):
                values[values == column.null * (column.bscale or 1) + (column.bzero or 0)] = np.nan
            unit = column.unit or (column.name.upper() == "TIME" and hdu.header.get("TIMEUNIT"))
            columns[column.name, f" ({unit})" if unit else ""] = values
    return columns


def fits_columns(path: Path) -> Table | None:
    """The first table's columns of numbers. One with several entries a row, as for energy bands, gives one for each."""
    from astropy.io import fits

    with reading(path), warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
        tables = [hdu for hdu in hdus if not hdu.is_image and hdu.data is not None]
        hdu = next((hdu for hdu in tables if len(hdu.data) and not _lists_good_times(hdu)), None)
        if hdu is None or is_healpix(hdu) or not (stored := _numbers(hdu)):
            return None
        is_observed = None
        if any(name.upper() == "TIME" for name, _ in stored):
            is_observed = _observed(hdu, list(filter(_lists_good_times, tables)))
        creator = str(hdu.header.get("CREATOR", ""))
    if is_observed is not None and not is_observed.any():
        raise ValueError(f"no row of {path} is exposed and lies in its good-time intervals; check their TIMEZERO.")
    if len({values.shape for values in stored.values()}) == 1:  # healpy packs many values into each row
        stored = {title: values.reshape(-1, 1) for title, values in stored.items()}
    columns = {}
    for (name, unit), values in stored.items():
        if is_observed is not None and len(is_observed) == len(values) and not re.search("TIME", name, re.IGNORECASE):
            values[~is_observed] = np.nan
        for number, entries in enumerate(values.T):
            columns[name + f"[{number}]" * (values.shape[1] > 1) + unit] = entries
    return Table(list(columns.values()), list(columns), path, creator=creator)
