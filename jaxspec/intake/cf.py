"""What a DataArray declares, by the CF conventions. xarray is imported only once there is such an array."""

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspec.intake.labelled import Coordinate, Direction, Labelled, Swath, direction_of
from jaxspec.intake.lazy import LazyArray, Slices
from jaxspec.intake.projections import Placement, system_of, unit_of_system, unknown_system
from jaxspec.intake.units import size_of
from jaxspec.runtime.notes import note

if TYPE_CHECKING:
    from xarray import DataArray

_ENCODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_MAPPING_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
# Bytes have no default, since all their values are in use.
_DEFAULT_FILLS = {"i2": 1 - 2**15, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 15 * 2**119)
# Flags take a few values. An array that was computed from a stored one, and has more than this many outside its
# valid range, has only inherited that attribute.
_MOST_FLAGS = 16


def _unpacked(array: "DataArray") -> "DataArray":
    """The array as xarray would have opened it, if it still carries its encoding as attributes."""
    import xarray

    if not _ENCODING & set(array.attrs):
        return array
    variable = array.variable.copy(deep=False)
    variable.encoding = {}
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        dataset = xarray.Dataset({"stored values": variable})
        return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords=False)[
            "stored values"
        ]


def _valid_range(array: "DataArray") -> tuple[float, float]:
    """In the unpacked values. CF gives it in the stored ones, but many files do not, as its type then shows."""
    stated = [array.attrs.get("valid_min", -np.inf), array.attrs.get("valid_max", np.inf)]
    stated = list(np.ravel(array.attrs.get("valid_range", stated)))
    if len(stated) != 2 or any(isinstance(end, str) for end in stated):
        return -np.inf, np.inf
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    is_whole = all(np.asarray(end).dtype.kind in "iu" for end in stated if np.isfinite(end))
    low, high = map(float, stated)
    if stored.kind not in "iu":
        rounding = 1e-7 * max((abs(end) for end in (low, high) if np.isfinite(end)), default=0)
    else:
        rounding = 0.5 if is_whole else 0
    if is_whole and str(array.encoding.get("_Unsigned")).lower() == "true" and high < 0:
        high += 2 ** (8 * stored.itemsize)
    scale = float(array.encoding.get("scale_factor", 1))
    if stored.kind in "iu" and not is_whole:
        margin = abs(scale) / 2 if "scale_factor" in array.encoding else 0
        return low - margin, high + margin
    ends = np.array([low - rounding, high + rounding]) * scale + float(array.encoding.get("add_offset", 0))
    return ends.min(), ends.max()


def _default_fill(array: "DataArray") -> tuple[float, float]:
    """What NetCDF stores for missing data where no _FillValue is declared: unpacked, and with its tolerance."""
    stored = np.dtype(array.encoding.get("dtype", "i1"))
    is_of_netcdf = "rasterio_dtype" not in array.encoding and "_Unsigned" not in array.encoding
    if array.encoding.get("_FillValue") is not None or not is_of_netcdf or stored.str[1:] not in _DEFAULT_FILLS:
        return np.nan, 0.0
    scale = float(array.encoding.get("scale_factor", 1))
    fill = _DEFAULT_FILLS[stored.str[1:]] * scale + float(array.encoding.get("add_offset", 0))
    return fill, max(abs(scale) / 2, 2e-7 * abs(fill))


def _values(array: "DataArray") -> LazyArray:
    low, high = _valid_range(array)
    fill, tolerance = _default_fill(array)
    is_as_stored = "dtype" in array.encoding or array.dtype.kind in "iu"
    name = "the array" if array.name in (None, "stored values") else array.name

    def fetch(slices: Slices) -> np.ndarray:
        values = np.asarray(array.variable[slices])
        if (
            values.dtype.kind in "iuf"
            and tolerance
            and (is_fill := np.abs(values - np.float64(fill)) < tolerance).any()
        ):
            values = np.where(is_fill, np.nan, values)
        if values.dtype.kind not in "iuf" or not np.isfinite([low, high]).any():
            return values
        outside = (values < low) | (values > high)
        if not outside.any():
            return values
        if not is_as_stored and len(np.unique(values[outside])) > _MOST_FLAGS:
            note(
                f"{name} has many values outside its valid range. They are kept, as that attribute seems to be "
                "inherited from another array; to leave them out, set them to NaN."
            )
            return values
        note(f"the values of {name} outside its declared valid range are masked as missing data.")
        return np.ma.array(values, mask=outside)

    return LazyArray(array.shape, fetch)


def _stated_unit(array: "DataArray") -> str:
    return str(array.attrs.get("units", array.attrs.get("unit", "")))


def _direction(array: "DataArray") -> Direction:
    return direction_of(str(array.name), _stated_unit(array), str(array.attrs.get("standard_name", "")))


def _grid_mapping(array: "DataArray") -> dict[str, Any]:
    return next(
        (dict(entry.attrs) for entry in array.coords.values() if not entry.ndim and _MAPPING_MARKS & set(entry.attrs)),
        {},
    )


def is_time(array: "DataArray") -> bool:
    is_in_a_calendar = array.dtype.kind == "O" and array.size > 0 and hasattr(array.values.flat[0], "calendar")
    return array.dtype.kind in "Mm" or is_in_a_calendar or " since " in _stated_unit(array)


def _along(array: "DataArray", dimension: str) -> "DataArray | None":
    """The dimension's own coordinate. If it has none, or that only counts, another that runs along it."""
    own = array[dimension] if dimension in array.coords else None
    others = [entry for name, entry in array.coords.items() if entry.dims == (dimension,) and name != dimension]
    if own is not None and not (own.dtype.kind in "iu" and not _stated_unit(own)):
        return own
    times = [entry for entry in others if is_time(entry)]
    if times or own is not None:
        return times[0] if times else own
    measures = [entry for entry in others if entry.dtype.kind in "iuf" and (_stated_unit(entry) or _direction(entry))]
    return measures[0] if len(measures) == 1 else None


def coordinate_of(array: "DataArray", dimension: str) -> Coordinate | None:
    entry = _along(array, dimension)
    if entry is None:
        return None
    unit = re.sub(r"\s+since\s.*", "", _stated_unit(entry))
    direction = _direction(entry)
    placement = None
    letter = str(entry.attrs.get("axis", entry.name)).lower()
    letter = {"projection_x_coordinate": "x", "projection_y_coordinate": "y"}.get(
        entry.attrs.get("standard_name", ""), letter
    )
    mapping = _grid_mapping(array)
    if mapping and (direction or letter in ("x", "y")) and (system := system_of(mapping)):
        own_unit, size = unit_of_system(system)
        if system.is_geographic:
            direction = direction or ("latitude" if letter == "y" else "longitude")
        unit = unit or (own_unit if np.isclose(size, 1) else f"{size!r} {own_unit}")
        # A geostationary satellite gives the angles at which it looks, and pyproj takes those times its height.
        metres = size_of(unit, "m") or (size_of(unit, "rad") or 0) * float(mapping.get("perspective_point_height", 0))
        scale = metres / size or 1.0
        if system.is_geographic or not direction:
            placement = Placement(system, (0.0, scale) if letter == "y" else (scale, 0.0))
    return Coordinate(str(entry.name), np.asarray(_unpacked(entry)), unit, direction, placement)


def _swath(array: "DataArray") -> Swath | None:
    maps = {_direction(entry): entry for entry in array.coords.values() if entry.ndim == 2}
    if not {"latitude", "longitude"} <= set(maps) or set(maps["latitude"].dims) != set(maps["longitude"].dims):
        return None
    dims = maps["latitude"].dims
    latitude, longitude = (_values(_unpacked(maps[name].transpose(*dims))) for name in ("latitude", "longitude"))
    return Swath(latitude, longitude, tuple(map(str, dims)))


def label_data_array(array: "DataArray") -> Labelled:
    coordinates = tuple(coordinate_of(array, name) for name in array.dims)  # type: ignore[arg-type]
    dims = tuple(map(str, array.dims))
    doubt = ""
    mapping = _grid_mapping(array)
    if any(map(mapping.get, _MAPPING_MARKS)) and not any(
        own and (own.placement or own.direction) for own in coordinates
    ):
        doubt = unknown_system("the grid mapping") if system_of(mapping) is None else ""
    return Labelled(_values(_unpacked(array)), dims, coordinates, _stated_unit(array), _swath(array), doubt=doubt)
