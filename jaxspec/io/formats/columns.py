"""Columns of numbers, from a text table, a FITS table or an array."""

import warnings
from pathlib import Path

import numpy as np

from jaxspec.io.files import PathLike, check_input, reading
from jaxspec.io.formats.netcdf import netcdf_columns
from jaxspec.io.formats.opening import kind_of, open_image
from jaxspec.io.formats.text import TextTable, read_table
from jaxspec.io.formats.text.cells import Decimal


def _fits_table(path: Path) -> TextTable | None:
    """The first table's columns of numbers. healpy packs many values into each row, and they are unpacked."""
    from astropy.io import fits

    with reading(path), warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
        hdu = next((hdu for hdu in hdus if not hdu.is_image and hdu.data is not None and len(hdu.data)), None)
        if hdu is None or "NSIDE" in hdu.header:
            return None
        numeric = [column for column in hdu.columns if hdu.data[column.name].dtype.kind in "iuf"]
        arrays = [np.array(hdu.data[column.name], float).ravel() for column in numeric]
    kept = [n for n, array in enumerate(arrays) if len(array) == len(arrays[0])]
    names = [numeric[n].name + (f" ({numeric[n].unit})" if numeric[n].unit else "") for n in kept]
    return TextTable(np.transpose([arrays[n] for n in kept]), names) if kept else None


def read_columns(path: PathLike, decimal: Decimal | None = None) -> TextTable:
    """A single row, or an array that is wider than long, is turned on its side."""
    path = check_input(path)
    kind = kind_of(path)
    if kind == "text":
        table = read_table(path, decimal)
        return TextTable(table.values.T, None) if len(table.values) == 1 and not table.labels else table
    if kind == "netcdf":
        return netcdf_columns(path)
    if kind == "fits" and (found := _fits_table(path)) is not None:
        return found
    with open_image(path) as image:
        if len(image.shape) > 2:
            raise ValueError(f"{path} has shape {image.shape}; a table has one or two axes.")
        values = image.read().reshape(image.shape[0], -1)
    return TextTable(values.T if len(values) < values.shape[1] else values, None)
