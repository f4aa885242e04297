"""Columns of numbers, from a file of any format."""

import contextlib
import warnings
from pathlib import Path

import numpy as np

from jaxspec.io.files import PathLike, check_input, reading
from jaxspec.io.formats.fits_tables import fits_columns
from jaxspec.io.formats.kinds import kind_of, plain_copy
from jaxspec.io.formats.netcdf import netcdf_columns
from jaxspec.io.formats.opening import open_image
from jaxspec.io.formats.text import Table, read_table
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.formats.text.workbooks import read_workbook


def _sound(path: Path) -> Table:
    """The channels as they are stored, after their times."""
    import scipy.io.wavfile

    with (
        contextlib.ExitStack() as stack,
        reading(path),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        rate, samples = scipy.io.wavfile.read(plain_copy(path, stack))
        if cut_short := [entry for entry in caught if "prematurely" in str(entry.message)]:
            raise ValueError(cut_short[0].message)
        channels = list(samples.reshape(len(samples), -1).T.astype(float))
    names = ["left", "right"] if len(channels) == 2 else [f"channel{n + 1}" for n in range(len(channels))]
    return Table([np.arange(len(samples)) / rate, *channels], ["time (s)", *names], path)


def read_columns(path: PathLike, decimal: Decimal | None = None, sheet: str | None = None) -> Table:
    """A single row, or an array that is wider than long, is turned on its side."""
    path = check_input(path)
    kind = kind_of(path)
    if kind == "workbook":
        return read_workbook(path, sheet, "--sheet")
    if sheet is not None:
        raise ValueError(f"{path} is no workbook; leave out --sheet.")
    if kind == "text":
        table = read_table(path, decimal)
        return Table(list(table.values), None, path) if table.length == 1 and not table.labels else table
    if kind == "netcdf":
        return netcdf_columns(path)
    if kind == "wav":
        return _sound(path)
    if kind == "fits" and (found := fits_columns(path)) is not None:
        return found
    with open_image(path) as image:
        if len(image.shape) > 2:
            raise ValueError(f"{path} has shape {image.shape}; a table has one or two axes.")
        values = image.read().reshape(image.shape[0], -1)
    return Table(list(values if len(values) < values.shape[1] else values.T), None, path)
