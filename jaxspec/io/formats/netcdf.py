"""Maps and series in NetCDF files, through xarray."""

import contextlib
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.intake.coordinates import axis_of, spacing_of
from jaxspec.io.files import reading
from jaxspec.io.formats.image import Extension, Image, Part, check_size, choose_extension, quiet
from jaxspec.io.formats.roles import Role, role_of, stokes_in
from jaxspec.io.formats.text import TextTable
from jaxspec.runtime.notes import option

if TYPE_CHECKING:
    import xarray

_NOT_SPACE = ("time", "t", "valid_time", "level", "lev", "plev", "band", "channel", "stokes", "member")


def _open(path: Path, stack: contextlib.ExitStack) -> "xarray.Dataset":
    if not all(map(importlib.util.find_spec, ("xarray", "netCDF4"))):
        raise ValueError("reading NetCDF needs an extra: pip install 'jaxspec-multitaper[xarray]'")
    import xarray

    with reading(path), quiet():
        return stack.enter_context(xarray.open_dataset(path, decode_coords="all"))


def _numeric(dataset: "xarray.Dataset") -> dict[str, "xarray.DataArray"]:
    return {str(name): array.squeeze() for name, array in dataset.data_vars.items() if array.dtype.kind in "biuf"}


def open_netcdf(path: Path, part: Part, roles: Sequence[Role], stack: contextlib.ExitStack) -> Image:
    arrays = _numeric(_open(path, stack))
    extensions = [
        Extension(name, name, role_of(name), stokes_in(name)) for name, array in arrays.items() if array.ndim > 1
    ]
    fitting = [entry for entry in extensions if entry.role in roles] or extensions
    is_polarized = {"Q", "U"} <= {entry.stokes for entry in fitting} and "V" not in {entry.stokes for entry in fitting}
    if not extensions or (part is None and len(fitting) > 1 and not is_polarized):
        names = ", ".join(entry.name for entry in extensions) or "none; for a series use jaxspec psd"
        raise ValueError(f"choose one of the maps in {path} with {option('hdu=', '--hdu or --mask-hdu')}: {names}.")
    chosen = choose_extension(extensions, part, roles, path)
    array = arrays[chosen.name]
    array = array.transpose(*(name for name in array.dims if str(name).lower() in _NOT_SPACE), ...)
    check_size(array.shape, path)

    def pixel_size() -> tuple[list[float], str]:
        axes = tuple(axis_of(array, position) for position in (-2, -1))
        if any(axis.sampling.filled < 1 or np.any(np.diff(axis.sampling.positions) < 0) for axis in axes):
            raise ValueError(f"the coordinates of {path} skip or are out of order; sort and reindex them with xarray.")
        return spacing_of(axes)

    return Image(
        path=path,
        shape=array.shape,
        fetch=lambda index: array[index].to_numpy(),
        unit=str(array.attrs.get("units", "")),
        linear=pixel_size,
        stokes=chosen.stokes if is_polarized and array.ndim == 2 else "",
        extension=chosen,
        extensions=tuple(fitting),
        coordinates=array,
    )


def netcdf_columns(path: Path) -> TextTable:
    """The variables along one dimension, after its coordinate."""
    with contextlib.ExitStack() as stack:
        arrays = {name: array for name, array in _numeric(_open(path, stack)).items() if array.ndim == 1}
        if not arrays:
            raise ValueError(f"{path} holds no series; for a map use jaxspec estimate.")
        dimension = max(arrays.values(), key=len).dims[0]
        arrays = {name: array for name, array in arrays.items() if array.dims[0] == dimension}
        first = next(iter(arrays.values()))
        times = np.asarray(first[dimension])
        unit = first[dimension].attrs.get("units", "")
        labels: dict[int, Sequence[str]] = {}
        if times.dtype.kind == "M":
            labels[0] = np.datetime_as_string(times, "us").tolist()
            times = np.full(len(times), np.nan)
        elif times.dtype.kind in "mO":
            times = np.array(times - times[0], "timedelta64[us]") / np.timedelta64(1, "s")
            unit = "s"
        name = "index" if dimension not in first.coords else f"time ({unit})"
        return TextTable(
            np.transpose([times, *(np.asarray(a, float) for a in arrays.values())]), [name, *arrays], "", labels
        )
