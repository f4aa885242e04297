"""From coordinates to an even grid, and to its steps in one unit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.intake.labelled import Coordinate, Swath
from jaxspec.intake.sampling import Dates, Sampling, UnevenTimesError, find_sampling, sampling_of_dates
from jaxspec.runtime.notes import note, option

_RADIANS = {"deg": math.pi / 180, "degree": math.pi / 180, "arcmin": math.pi / 10_800, "arcsec": math.pi / 648_000}
_RADIANS |= {"rad": 1.0, "radian": 1.0}
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3, "cm": 1e-2, "mm": 1e-3}
_METRES |= {"um": 1e-6, "nm": 1e-9, "ft": 0.3048}
SAME_PIXELS = 1e-3  # headers round their pixel sizes, so sizes within this fraction count as equal
_EARTH_RADIUS = 6371.0  # km
_TOLERATED_STRETCH = 0.02  # a note says by how much the pixels change across a map, if it is more than this fraction
_SWATH_SAMPLES = 5  # along each axis, at which the pixels of a swath are measured


class Axis(NamedTuple):
    coordinate: Coordinate
    sampling: Sampling  # with rows in the order in which they are stored, unless that is scrambled
    unit: str
    ends: tuple[float, float] = (0.0, 0.0)  # of a coordinate of plain numbers

    @property
    def rows(self) -> np.ndarray:
        return rows_at(self.sampling.positions)

    def on_grid(self) -> Coordinate | None:
        """The coordinate in the order of the grid, unless it skips."""
        return self.coordinate._replace(values=self.coordinate.values[self.rows]) if self.sampling.filled == 1 else None


def rows_at(positions: np.ndarray) -> np.ndarray:
    """The stored row at each place of a grid, or -1, given the place of each row."""
    rows = np.full(positions.max() + 1, -1)
    rows[positions] = np.arange(len(positions))
    return rows


def _sampling(values: np.ndarray) -> Sampling:
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")
        return sampling_of_dates(Dates(days, (values - days) / np.timedelta64(1, "s")))
    return find_sampling(values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float))


def is_measurable(coordinate: Coordinate) -> bool:
    return coordinate.values.dtype.kind in "Mmfiu" or hasattr(coordinate.values[0], "calendar")


def read_axis(coordinate: Coordinate, instead: str = "") -> Axis:
    """`instead` names the option that takes the samples as even; by default it is the spacing."""
    name, values = coordinate[:2]
    instead = instead or option("spacing=", "--pixel")
    if not is_measurable(coordinate):
        raise ValueError(f"the coordinate {name} holds neither numbers nor times; convert it, or give {instead}.")
    if values.dtype.kind == "O":  # a climate model's calendar, from cftime
        values = np.array([value - values[0] for value in values], "timedelta64[us]")
    if not np.isfinite(values).all():
        raise ValueError(f"the coordinate {name} has missing values; drop those rows, or give {instead}.")
    if coordinate.direction == "longitude":
        values = np.unwrap(values.astype(float), period=360)
    try:
        sampling = _sampling(values)
    except UnevenTimesError as error:
        raise ValueError(
            f"the coordinate {name} {'repeats' if error.repeated else 'is not evenly spaced'} at {values[error.row]}; "
            f"resample the data onto a grid, or give {instead} to take the samples as even."
        ) from None
    if values.dtype.kind in "Mm":
        return Axis(coordinate, sampling, "s")
    if np.all(np.diff(sampling.positions) < 0):  # a map is left as it is stored
        sampling = sampling._replace(positions=sampling.positions.max() - sampling.positions)
    return Axis(coordinate, sampling, coordinate.unit, (float(values.min()), float(values.max())))


def _size(unit: str, table: dict[str, float]) -> float | None:
    """Words may be in the plural, or in capitals. Symbols may not: ms and Mm are not metres and millimetres."""
    is_word = len(unit) > 2 or unit.isupper()
    return table.get(unit.lower().removesuffix("s") if is_word else unit)


def _note_arcs(steps: Sequence[float], is_on_earth: bool, remark: str, stretch: float) -> None:
    strain = f" The pixels change by up to {stretch:.0%} across the map." if stretch > _TOLERATED_STRETCH else ""
    remedy = f"give {option('spacing=', '--pixel')} for lengths"
    if is_on_earth:
        first, second = (f"{step * _EARTH_RADIUS:.4g}" for step in steps)
        example = option(f"spacing=[{first}, {second}] * astropy.units.km", f"--pixel {first}km,{second}km")
        remedy = f"to measure against distance on the Earth, give {example}"
    note(f"{remark}, and k is per radian of arc; {remedy}.{strain}")


def _on_the_sphere(axes: Sequence[Axis]) -> list[float]:
    """Steps in radians of arc. A degree of longitude shrinks with the cosine of the latitude."""
    if sorted(axis.coordinate.direction for axis in axes) != ["latitude", "longitude"]:
        raise ValueError(
            f"the axes {', '.join(axis.coordinate.name for axis in axes)} are not a latitude and a longitude alone, so "
            "their steps cannot be compared; select one of the others, or give the spacing in one unit of length."
        )
    latitude = next(axis for axis in axes if axis.coordinate.direction == "latitude")
    radians = _size(latitude.unit, _RADIANS) or _RADIANS["deg"]
    shrinking = np.cos(np.mean(latitude.ends) * radians)
    steps = [axis.sampling.step * radians * (1 if axis is latitude else shrinking) for axis in axes]
    remark = f"a degree of longitude is taken as {shrinking:.3f} of a degree of latitude, as at the centre"
    stretch = np.abs(np.cos(np.array(latitude.ends) * radians) / shrinking - 1).max()
    _note_arcs(steps, latitude.coordinate.is_on_earth, remark, stretch)
    return steps


def spacing_of(axes: Sequence[Axis]) -> tuple[list[float], str]:
    """The steps in one unit, and that unit."""
    if len(axes) > 1 and any(axis.coordinate.direction for axis in axes):
        return _on_the_sphere(axes), "rad"
    steps = [axis.sampling.step for axis in axes]
    units = [axis.unit for axis in axes]
    for table, common in ((_RADIANS, "rad"), (_METRES, units[0])):
        sizes = [size for unit in units if (size := _size(unit, table))]
        if len(sizes) == len(axes):
            return [step * size / (_size(common, table) or 1) for step, size in zip(steps, sizes, strict=True)], common
    if len(set(units)) > 1:
        listing = ", ".join(f"{axis.coordinate.name} in {axis.unit or 'no unit'}" for axis in axes)
        raise ValueError(f"the coordinates are in units that cannot be compared ({listing}); give the spacing.")
    return steps, units[0]


def _arcs(swath: Swath, row: int, column: int, reach: np.ndarray) -> np.ndarray:
    """[axis, 3]: the change of the unit vector for each pixel, over `reach` pixels from this one."""
    box = slice(row, row + reach[0] + 1), slice(column, column + reach[1] + 1)
    latitude, longitude = (np.radians(np.asarray(angles[box], float)) for angles in swath[:2])
    points = np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1
    )
    return (points[[-1, 0], [0, -1]] - points[0, 0]) / reach[:, None]


def spacing_of_swath(swath: Swath, dims: Sequence[str]) -> list[float]:
    """The median steps along these two dimensions, in radians of arc."""
    shape = np.array(swath.latitude.shape)
    reach = np.clip(shape // _SWATH_SAMPLES, 1, 16)  # over several pixels, since the positions are rounded
    rows, columns = np.linspace(0, shape - 1 - reach, _SWATH_SAMPLES).astype(int).T
    arcs = np.array([_arcs(swath, row, column, reach) for row in rows for column in columns])
    arcs = arcs[np.isfinite(arcs).all((1, 2))]
    sizes = np.linalg.norm(arcs, axis=-1)
    if not len(sizes) or not sizes.all():
        raise ValueError(f"the latitudes and longitudes are missing or repeat; give {option('spacing=', '--pixel')}.")
    typical = np.median(sizes, 0)
    shear = np.median(np.abs(np.sum(arcs[:, 0] * arcs[:, 1], -1)) / sizes.prod(1))
    if np.ptp(typical) < SAME_PIXELS * typical[0]:
        typical[:] = typical.mean()
    steps = [float(typical[swath.dims.index(name)]) for name in dims]
    remark = "the pixel size is the median of those that the latitudes and longitudes give"
    if shear > _TOLERATED_STRETCH:
        remark += f"; a shear of {np.degrees(np.arcsin(min(shear, 1))):.1f} deg is ignored"
    _note_arcs(steps, True, remark, np.abs(sizes / typical - 1).max())
    return steps
