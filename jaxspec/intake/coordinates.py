"""The spacing and the units of an xarray DataArray or a pandas Series, from its coordinates. Neither is imported."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from jaxspec.fields.grid import Grid
from jaxspec.fields.maps import Map
from jaxspec.intake.sampling import Dates, Sampling, UnevenTimesError, find_sampling, sampling_of_dates
from jaxspec.runtime.arrays import unit_of
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.types import ArrayLike, Scalar

_LATITUDE = re.compile(r"(x|g|nav_)?lat(itude)?|dec(lination)?|degrees?_?n(orth)?")
_LONGITUDE = re.compile(r"(x|g|nav_)?lon(g|gitude)?|ra|degrees?_?e(ast)?")
_RADIANS = {"deg": math.pi / 180, "degree": math.pi / 180, "arcmin": math.pi / 10_800, "arcsec": math.pi / 648_000}
_RADIANS |= {"rad": 1.0, "radian": 1.0}
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3, "cm": 1e-2, "mm": 1e-3}
_METRES |= {"um": 1e-6, "nm": 1e-9, "ft": 0.3048}
# A note gives the change in the length of a degree of longitude across a map, if it exceeds this fraction.
_TOLERATED_STRETCH = 0.02
SAME_PIXELS = 1e-3  # headers round their pixel sizes, so sizes within this fraction count as equal


class Axis(NamedTuple):
    name: str
    sampling: Sampling  # with rows in the order in which they are stored, unless that is scrambled
    unit: str
    ends: tuple[float, float] = (0.0, 0.0)  # of a coordinate of plain numbers

    def is_named(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.fullmatch(self.name.lower()) or pattern.fullmatch(self.unit.lower()))


class Located(NamedTuple):
    """Data on an even grid, with NaN where a coordinate skips."""

    values: ArrayLike
    spacing: Grid | ArrayLike
    unit: str
    spacing_unit: str
    axes: tuple[Axis, ...] = ()
    source: Any = None

    def aligned(self, mask: ArrayLike | None) -> ArrayLike | None:
        """A mask for the data as they were given, on the grid."""
        if hasattr(mask, "dims") and hasattr(self.source, "dims"):
            mask = mask.transpose(*(name for name in self.source.dims if name in mask.dims))  # type: ignore[union-attr]
            check_same_coordinates(self.source, mask, "the mask")
        if mask is None or np.shape(mask) != tuple(len(axis.sampling.positions) for axis in self.axes):
            return mask
        return on_grid(np.asarray(mask), self.axes)


def is_labelled(data: object) -> bool:
    return hasattr(data, "dims") or (hasattr(data, "to_numpy") and getattr(data, "ndim", 0) == 1)


def _sampling(values: np.ndarray) -> Sampling:
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")
        return sampling_of_dates(Dates(days, (values - days) / np.timedelta64(1, "s")))
    return find_sampling(values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float))


def read_axis(name: str, values: np.ndarray, unit: str) -> Axis:
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):  # a climate model's calendar, from cftime
        values = np.array([value - values[0] for value in values], "timedelta64[us]")
    if values.dtype.kind not in "Mmfiu":
        raise ValueError(f"the coordinate {name} holds neither numbers nor times; convert it, or give the spacing.")
    is_time = values.dtype.kind in "Mm"
    axis = Axis(name, Sampling(values, 0.0), unit)
    if axis.is_named(_LONGITUDE):
        values = np.unwrap(values.astype(float), period=360)
    try:
        sampling = _sampling(values)
    except UnevenTimesError as error:
        raise ValueError(
            f"the coordinate {name} {'repeats' if error.repeated else 'is not evenly spaced'} at {values[error.row]}; "
            f"resample the data onto a grid, or give {option('spacing=', '--pixel')} to take the samples as even."
        ) from None
    if np.all(np.diff(sampling.positions) < 0) and not is_time:  # a map is left as it is stored
        sampling = sampling._replace(positions=sampling.positions.max() - sampling.positions)
    return (
        Axis(name, sampling, "s") if is_time else Axis(name, sampling, unit, (float(values.min()), float(values.max())))
    )


def axis_of(data: Any, position: int) -> Axis:
    """One axis of a DataArray, or the index of a Series."""
    if hasattr(data, "dims"):
        name = data.dims[position]
        if name not in data.coords:
            raise ValueError(f"the dimension {name} has no coordinate; give it one, or give the spacing.")
        attributes = data[name].attrs
        return read_axis(str(name), np.asarray(data[name]), str(attributes.get("units", attributes.get("unit", ""))))
    index = data.index.to_timestamp() if hasattr(data.index, "to_timestamp") else data.index
    if getattr(index, "tz", None) is not None:
        local = index.tz_localize(None)
        index = local if (local == local.normalize()).all() else index.tz_convert(None)
    return read_axis(str(index.name or "index"), np.asarray(index), "")


def on_grid(values: np.ndarray, axes: tuple[Axis, ...]) -> np.ndarray:
    """Values whose last axes are these, in their places on the grid."""
    positions = [axis.sampling.positions for axis in axes]
    if all(np.array_equal(places, np.arange(len(places))) for places in positions):
        return values
    shape = (*values.shape[: values.ndim - len(axes)], *(places.max() + 1 for places in positions))
    gridded = np.full(shape, np.nan, np.result_type(values, np.float32))
    gridded[(..., *np.ix_(*positions))] = values
    return gridded


def _size(unit: str, table: dict[str, float]) -> float | None:
    return table.get(unit.lower(), table.get(unit.lower().removesuffix("s")))


def _on_the_sphere(axes: tuple[Axis, ...], latitude: Axis | None) -> list[float]:
    """Steps in radians of arc. A degree of longitude shrinks with the cosine of the latitude."""
    if latitude is None or not all(axis is latitude or axis.is_named(_LONGITUDE) for axis in axes):
        raise ValueError(
            f"the axes {', '.join(axis.name for axis in axes)} are not a latitude and a longitude alone, so their "
            "steps cannot be compared; select one of the others, or give the spacing in one unit of length."
        )
    radians = _size(latitude.unit, _RADIANS) or _RADIANS["deg"]
    middle = np.mean(latitude.ends) * radians
    stretch = np.abs(np.cos(np.array(latitude.ends) * radians) / np.cos(middle) - 1).max()
    strain = f" That length changes by up to {stretch:.0%} across the map." if stretch > _TOLERATED_STRETCH else ""
    note(
        f"a degree of longitude is taken as {np.cos(middle):.3f} of a degree of latitude, as at the centre, and k is "
        f"in radians of arc; give {option('spacing=', '--pixel')} for lengths.{strain}"
    )
    return [axis.sampling.step * radians * (1 if axis is latitude else np.cos(middle)) for axis in axes]


def spacing_of(axes: tuple[Axis, ...]) -> tuple[list[float], str]:
    """The steps in one unit, and that unit."""
    latitude = next((axis for axis in axes if axis.is_named(_LATITUDE)), None)
    if len(axes) > 1 and (latitude or any(axis.is_named(_LONGITUDE) for axis in axes)):
        return _on_the_sphere(axes, latitude), "rad"
    steps = [axis.sampling.step for axis in axes]
    units = [axis.unit for axis in axes]
    for table, common in ((_RADIANS, "rad"), (_METRES, units[0])):
        sizes = [size for unit in units if (size := _size(unit, table))]
        if len(sizes) == len(axes):
            return [step * size / (_size(common, table) or 1) for step, size in zip(steps, sizes, strict=True)], common
    if len(set(units)) > 1:
        listing = ", ".join(f"{axis.name} in {axis.unit or 'no unit'}" for axis in axes)
        raise ValueError(f"the coordinates are in units that cannot be compared ({listing}); give the spacing.")
    return steps, units[0]


def plain_values(data: Any) -> np.ndarray:
    is_nullable = not hasattr(data, "dims") and not isinstance(data.dtype, np.dtype)
    return data.to_numpy(float, na_value=np.nan) if is_nullable else np.asarray(data)


def locate(data: Any, spacing: Grid | ArrayLike | None, leading: int = 0) -> Located:
    """A given `spacing` is used as it is. The first `leading` axes are not in space or time."""
    if isinstance(data, Map) and spacing is None:
        return Located(data.data, data.grid, data.unit, data.spacing_unit)
    if isinstance(data, Map):
        return locate(data.data, spacing, leading)._replace(unit=data.unit)
    unit = str(data.attrs.get("units", data.attrs.get("unit", ""))) if is_labelled(data) else unit_of(data)
    if spacing is not None:
        first = spacing[0] if isinstance(spacing, list | tuple) else spacing
        values = plain_values(data) if is_labelled(data) else data
        return Located(values, spacing, unit, unit_of(first, angles_in_radians=True), source=data)
    if not is_labelled(data):
        raise TypeError(
            "the spacing is needed, unless the data are a Map, or a DataArray or a Series with coordinates."
        )
    axes = tuple(axis_of(data, position) for position in range(leading, data.ndim))
    steps, spacing_unit = spacing_of(axes)
    return Located(on_grid(plain_values(data), axes), steps, unit, spacing_unit, axes, data)


def _labels(data: Any) -> dict[str, np.ndarray]:
    if hasattr(data, "dims"):
        return {str(name): np.asarray(data[name]) for name in data.dims}
    return {"index": np.asarray(data.index)}


def check_same_coordinates(first: object, second: object, name: str = "the second map") -> None:
    """Require that two arrays sample the same points. For a mask, only the axes that it has count."""
    remedy = "reproject it onto the first one's pixels, for example with reproject.reproject_interp or interp_like"
    if name != "the mask" and np.shape(first) != np.shape(second):  # type: ignore[call-overload]
        raise ValueError(f"{name} has shape {np.shape(second)}, but the first has {np.shape(first)}; {remedy}.")  # type: ignore[call-overload]
    if isinstance(first, Map) and isinstance(second, Map):
        if not np.allclose(first.grid.spacing, second.grid.spacing, rtol=SAME_PIXELS, atol=0):
            raise ValueError(f"{name} has pixels of {second.grid.spacing}, not of {first.grid.spacing}; {remedy}.")
    elif is_labelled(first) and is_labelled(second):
        ours = _labels(first)
        theirs = _labels(second)
        if name != "the mask" and list(ours) != list(theirs):
            raise ValueError(f"{name} has the dimensions {list(theirs)}, but the first has {list(ours)}; transpose it.")
        for dimension, values in theirs.items():
            is_same = np.array_equal(ours[dimension], values)
            if not is_same and values.dtype.kind == "f" and values.shape == ours[dimension].shape:
                is_same = np.abs(values - ours[dimension]).max() < 0.1 * np.abs(np.diff(values)).min()
            if not is_same:
                raise ValueError(f"{name} is on another grid: its coordinate {dimension} differs; {remedy}.")


def timed_series(
    series: Any, fs: Scalar | None, axis: int
) -> tuple[ArrayLike, Scalar, tuple[str, str, tuple[str, ...]]]:
    """Values in the order of time and their sampling frequency; then their unit, the time's, and the axes' names."""
    if not is_labelled(series):
        return series, 1.0 if fs is None else fs, ("", "", ())
    values = plain_values(series)
    unit = str(series.attrs.get("units", ""))
    dims = tuple(
        "frequency" if n == axis % series.ndim else str(name) for n, name in enumerate(getattr(series, "dims", "t"))
    )
    has_coordinate = not hasattr(series, "dims") or series.dims[axis] in series.coords
    if fs is not None or not has_coordinate:
        return values, 1.0 if fs is None else fs, (unit, "", dims)
    time = axis_of(series, axis)
    if time.sampling.filled < 1:
        raise ValueError(
            f"the series has gaps in its {time.name}; js.estimate(series) measures it on its regular grid."
        )
    return np.take(values, np.argsort(time.sampling.positions), axis), 1 / time.sampling.step, (unit, time.unit, dims)
