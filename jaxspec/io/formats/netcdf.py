"""Maps and series in NetCDF and HDF5 files, through netCDF4 and xarray."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.intake.cf import coordinate_of, is_time, label_data_array
from jaxspec.intake.labelled import Coordinate
from jaxspec.intake.sampling import DAY
from jaxspec.intake.stokes_axis import stokes_letters
from jaxspec.io.files import reading
from jaxspec.io.formats.image import Extension, Image, Part, choose_extension, from_labelled, quiet
from jaxspec.io.formats.kinds import plain_copy, require
from jaxspec.io.formats.roles import Role, role_of, stokes_in
from jaxspec.io.formats.text import Table
from jaxspec.runtime.notes import option

if TYPE_CHECKING:
    import netCDF4
    import xarray

_NOT_SPACE = ("time", "t", "valid_time", "level", "lev", "plev", "band", "channel", "stokes", "member")
_STEP_ATTRIBUTES = {"dx": 1, "xspacing": 1, "delta_t": 1, "dt": 1, "sample_rate": -1, "sampling_rate": -1}
_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


def _groups(group: "netCDF4.Dataset") -> Iterator[str]:
    yield group.path
    for child in group.groups.values():
        yield from _groups(child)


def _least_classic_size(file: "netCDF4.Dataset") -> int:
    """The bytes that a classic file's header and data take, by the format's specification."""

    def padded(size: int) -> int:
        return 4 * math.ceil(size / 4)

    def name_size(name: str) -> int:
        return 4 + padded(len(name))

    def attributes_size(owner: "netCDF4.Dataset | netCDF4.Variable") -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        sizes = {
            name: len(value) if isinstance(value, str) else np.asarray(value).nbytes for name, value in values.items()
        }
        return 8 + sum(name_size(name) + 8 + padded(size) for name, size in sizes.items())

    size = 24 + attributes_size(file) + sum(name_size(name) + 4 for name in file.dimensions)
    for name, variable in file.variables.items():
        size += name_size(name) + 16 + 4 * variable.ndim + attributes_size(variable)
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def _with_places(array: "xarray.DataArray", known: dict[str, "xarray.DataArray"]) -> "xarray.DataArray":
    """The array with the coordinates of the groups above it, and those that its file does not mark as such."""
    fitting = {
        name: entry.variable
        for name, entry in known.items()
        if name not in array.coords and name != array.name and entry.sizes.items() <= array.sizes.items()
    }
    return array.assign_coords(fitting)


def _is_place(array: "xarray.DataArray") -> bool:
    """Whether a variable tells the time or the position."""
    unit = str(array.attrs.get("units", ""))
    is_named = bool(re.fullmatch("time|lat(itude)?|lon(gitude)?", str(array.name), re.IGNORECASE))
    return is_named or unit.startswith(("degrees_n", "degrees_e")) or "grid_mapping_name" in array.attrs


def _variables(path: Path, stack: contextlib.ExitStack) -> dict[str, "xarray.DataArray"]:
    """The arrays of numbers in all groups, by their paths. They are lazy, and their times are still numbers."""
    require("xarray", f"NetCDF or HDF5, such as {path.name},", "xarray", "netCDF4")
    import netCDF4
    import xarray

    copy = plain_copy(path, stack)
    arrays = {}
    places: dict[str, dict[str, xarray.DataArray]] = {}
    with reading(path), quiet():
        with netCDF4.Dataset(copy) as file:
            groups = list(_groups(file))
            # The C library reads past the end of a classic file without an error.
            if file.data_model.startswith("NETCDF3") and copy.stat().st_size < (size := _least_classic_size(file)):
                raise ValueError(f"it has {copy.stat().st_size:,} bytes of {size:,}")
        for group in groups:
            dataset = xarray.open_dataset(
                copy, engine="netcdf4", group=group, decode_coords="all", decode_times=False, decode_timedelta=False
            )
            stack.enter_context(dataset)
            own = {str(name): dataset[name] for name in dataset.variables}
            above = places.get(group.rpartition("/")[0] or "/", {})
            places[group] = above | {
                name: entry for name, entry in own.items() if name in dataset.dims or _is_place(entry)
            }
            for name, array in dataset.data_vars.items():
                if array.dtype.kind in "biuf":
                    arrays[f"{group}/{name}".lstrip("/")] = _with_places(array, places[group]).squeeze()
    return arrays


def _role(name: str, array: "xarray.DataArray", ancillary: set[str]) -> Role:
    """What the file declares, or else what the name suggests. `ancillary` variables describe another one."""
    standard_name = str(array.attrs.get("standard_name", ""))
    if standard_name.endswith(" standard_error"):
        return "rms"
    if "flag_meanings" in array.attrs or standard_name.endswith(("_flag", " number_of_observations")):
        return "mask" if role_of(name) == "mask" else "other"
    if _is_place(array):
        return "other"
    own_name = name.rpartition("/")[2]
    # In FITS, a name that ends in "flux" is that of a derived image. Here it is a field like any other.
    suggested = role_of(own_name.lower().replace("flux", ""))
    if own_name in ancillary:
        return "other" if suggested == "data" else suggested
    is_a_quantity = standard_name and role_of(standard_name.replace("flux", "")) == "data"
    return "data" if is_a_quantity else suggested


def _is_space(array: "xarray.DataArray", dimension: str) -> bool:
    """Whether a map may extend along a dimension. Times, levels and named planes are stacked before it."""
    if dimension.lower() in _NOT_SPACE:
        return False
    if dimension not in array.coords:
        return True
    coordinate = array[dimension]
    return not (is_time(coordinate) or coordinate.dtype.kind in "OSU" or coordinate.attrs.get("axis") == "T")


def open_netcdf(path: Path, part: Part, roles: Sequence[Role], stack: contextlib.ExitStack) -> Image:
    arrays = _variables(path, stack)
    ancillary = {name for array in arrays.values() for name in str(array.attrs.get("ancillary_variables", "")).split()}
    extensions = [
        Extension(name, name, _role(name, array, ancillary), stokes_in(name))
        for name, array in arrays.items()
        if array.ndim > 1
    ]
    fitting = next(filter(None, ([entry for entry in extensions if entry.role == role] for role in roles)), extensions)
    is_polarized = {"Q", "U"} <= {entry.stokes for entry in fitting} and "V" not in {entry.stokes for entry in fitting}
    if not extensions or (part is None and len(fitting) > 1 and not is_polarized):
        names = ", ".join(entry.name for entry in extensions) or "none; for a series use jaxspec psd"
        raise ValueError(f"choose one of the maps in {path} with {option('hdu=', '--hdu or --mask-hdu')}: {names}.")
    chosen = choose_extension(extensions, part, roles, path)
    array = arrays[chosen.name]
    if len(space := [name for name in array.dims if _is_space(array, str(name))]) >= 2:
        array = array.transpose(..., *space)
    else:
        array = array.transpose(*(name for name in array.dims if str(name).lower() in _NOT_SPACE), ...)
    with reading(path):
        labelled = label_data_array(array)
        image = from_labelled(path, labelled)
    stokes = chosen.stokes if is_polarized and array.ndim == 2 else ""
    if array.ndim == 3:
        stokes = stokes_letters(labelled.coordinates[0])
    return dataclasses.replace(image, stokes=stokes, extension=chosen, extensions=tuple(extensions))


def _with_dates(array: "xarray.DataArray") -> "xarray.DataArray":
    """The array with its times decoded. Counts of months or years, which are no fixed span, stay numbers."""
    import xarray

    with contextlib.suppress(ValueError, OverflowError), quiet():
        return array.assign_coords(xarray.decode_cf(array.coords.to_dataset(), decode_timedelta=False).coords)
    return array


def _stated_times(array: "xarray.DataArray") -> Coordinate | None:
    """From a step or a rate among a series' attributes, as gwpy, GWOSC and PyCBC write them."""
    attributes = {str(name).lower(): value for name, value in array.attrs.items()}
    for name, exponent in _STEP_ATTRIBUTES.items():
        if isinstance(value := attributes.get(name), np.number | float | int) and value > 0:
            unit = attributes.get("xunit", attributes.get("xunits", "" if name in ("dx", "dt") else "s"))
            return Coordinate("time", np.arange(len(array)) * float(value) ** exponent, str(unit))
    return None


def netcdf_columns(path: Path) -> Table:
    """The variables along the longest dimension, after its coordinate."""
    with contextlib.ExitStack() as stack:
        variables = _variables(path, stack)
        arrays = {name: array for name, array in variables.items() if array.ndim == 1}
        arrays = {name: array for name, array in arrays.items() if not _is_place(array)} or arrays
        if not arrays:
            raise ValueError(f"{path} holds no series; for a map use jaxspec estimate, or select one with xarray.")
        longest = max(arrays.values(), key=len)
        arrays = {name: array for name, array in arrays.items() if array.sizes == longest.sizes}
        with reading(path):
            time = coordinate_of(_with_dates(longest), str(longest.dims[0]))
            columns: list[np.ndarray | Sequence[str]] = [
                np.asarray(label_data_array(array).values, float) for array in arrays.values()
            ]
        units = [array.attrs.get("units", array.attrs.get("unit")) for array in arrays.values()]
    names = [f"{name} ({unit})" if unit else name for name, unit in zip(arrays, units, strict=True)]
    if time is None or time.is_count:
        time = _stated_times(longest) or time
    if time is None:
        return Table([np.arange(len(longest), dtype=float), *columns], ["index", *names], path)
    if time.values.dtype.kind == "M":
        return Table([np.datetime_as_string(time.values, "us").tolist(), *columns], ["time", *names], path)
    if time.values.dtype.kind == "O" and hasattr(time.values[0], "calendar"):
        seconds = np.array([(date - time.values[0]).total_seconds() for date in time.values])
        year = DAY * _DAYS_IN_A_YEAR.get(time.values[0].calendar, 365.25)
        return Table([seconds, *columns], ["time (s)", *names], path, year=year)
    if time.values.dtype.kind not in "iuf":
        return Table(columns, names, path)
    return Table([time.values.astype(float), *columns], [f"time ({time.unit})", *names], path)
