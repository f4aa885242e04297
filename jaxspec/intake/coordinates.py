"""From coordinates to an even grid, and to its steps in one unit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.sphere.grids import Cylindrical
from jaxspec.intake.curvature import Curvature
from jaxspec.intake.labelled import Coordinate, Swath
from jaxspec.intake.projections import Placement, ground_steps
from jaxspec.intake.sampling import Dates, Sampling, UnevenTimesError, find_sampling, sampling_of_dates
from jaxspec.intake.units import size_of
from jaxspec.intake.wcs import check_shear
from jaxspec.runtime.notes import note, option

SAME_PIXELS = 1e-3  # headers round their pixel sizes, so sizes within this fraction count as equal
_EARTH_RADIUS = 6371.0  # km; for where no file names the planet
_TRUE_ENOUGH = 0.005  # coordinates that are distances to within this fraction, as in UTM, are taken as they are
_SWATH_SAMPLES = 5  # a step of a swath is measured over at most one over this of its side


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
    unit = coordinate.unit
    if coordinate.direction and values.dtype.kind in "fiu":
        values = values.astype(float) * _degrees_per(coordinate)
        values = np.unwrap(values, period=360) if coordinate.direction == "longitude" else values
        unit = "deg"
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
    return Axis(coordinate, sampling, unit, (float(values.min()), float(values.max())))


def _degrees_per(coordinate: Coordinate) -> float:
    """The size of the unit of a latitude or a longitude. Hours of right ascension are angles."""
    if not coordinate.unit or coordinate.unit.lower().startswith("deg"):  # CF appends the direction
        return 1.0
    hours = size_of(coordinate.unit, "hour") if coordinate.direction == "longitude" else None
    if not (size := size_of(coordinate.unit, "deg") or (hours and 15 * hours)):
        raise ValueError(
            f"the coordinate {coordinate.name} is in {coordinate.unit}, which is no angle; mend its unit, or give "
            f"{option('spacing=', '--pixel')}."
        )
    return size


def _note_arcs(steps: Sequence[float], radius: float | None, remark: str) -> None:
    """`radius` is that of the planet in km, if the map is of one."""
    remedy = f"give {option('spacing=', '--pixel')} for lengths"
    if radius:
        first, second = (f"{step * radius:.4g}" for step in steps)
        example = option(f"spacing=[{first}, {second}] * astropy.units.km", f"--pixel {first}km,{second}km")
        remedy = f"to measure against distance on the ground, give {example}"
    note(f"{remark}, and k is per radian of arc; {remedy}.")


def _rows_of_latitude(latitude: Axis, longitude: Axis) -> Cylindrical | None:
    ends = []
    shape = len(latitude.rows), len(longitude.rows)
    for axis in (latitude, longitude):
        first, second = axis.coordinate.values[axis.rows[axis.rows >= 0][:2]] * _degrees_per(axis.coordinate)
        ends.append(np.radians(axis.ends[:: 1 if (second - first) % 360 < 180 else -1]))
    return Cylindrical(shape, ends[0], ends[1]) if min(shape) >= 5 and np.abs(latitude.ends).max() <= 90 else None


def _on_the_sphere(axes: Sequence[Axis]) -> Curvature:
    """Steps in radians of arc. A degree of longitude shrinks with the cosine of the latitude."""
    if sorted(axis.coordinate.direction for axis in axes) != ["latitude", "longitude"]:
        raise ValueError(
            f"the axes {', '.join(axis.coordinate.name for axis in axes)} are not a latitude and a longitude alone, so "
            "their steps cannot be compared; select one of the others, or give the spacing in one unit of length."
        )
    latitude = next(axis for axis in axes if axis.coordinate.direction == "latitude")
    middle = np.mean(latitude.ends)
    steps = [
        math.radians(axis.sampling.step) * (1 if axis is latitude else np.cos(np.radians(middle))) for axis in axes
    ]
    place = axes.index(latitude)
    values = latitude.coordinate.values[latitude.rows[[0, -1]]]

    def steps_at(*places: np.ndarray) -> np.ndarray:
        degrees = np.interp(
            places[place], [0, len(latitude.rows) - 1], latitude.ends[:: 1 if values[1] > values[0] else -1]
        )
        lengths = [1 + 0 * degrees if axis is latitude else np.cos(np.radians(degrees)) for axis in axes]
        return np.array(lengths)[..., None] * np.eye(2)[:, None, None]

    sphere = _rows_of_latitude(*axes) if place == 0 else None
    curvature = Curvature.of([len(axis.rows) for axis in axes], steps_at, steps, sphere)
    radius = _EARTH_RADIUS if latitude.coordinate.is_on_earth else None
    if (placement := latitude.coordinate.placement) is not None and (body := placement.system.ellipsoid):
        radius = (2 * body.semi_major_metre + body.semi_minor_metre) / 3e3
    if isinstance(grid := curvature.grid, Grid):
        shrinking = grid.spacing[1 - place] / math.radians(axes[1 - place].sampling.step)
        _note_arcs(grid.spacing, radius, f"a degree of longitude is taken as {shrinking:.3f} of a degree of latitude")
    return curvature


def _on_the_ground(axes: Sequence[Axis], placements: Sequence[Placement]) -> tuple[Curvature, str]:
    """The true steps of a projected map, in the unit of its coordinates if that is a length."""
    steps = [axis.sampling.step for axis in axes]

    def steps_at(*places: np.ndarray) -> np.ndarray:
        ends = (axis.coordinate.values[axis.rows[[0, -1]]] for axis in axes)
        values = [
            np.interp(at.ravel(), [0, len(axis.rows) - 1], own)
            for at, axis, own in zip(places, axes, ends, strict=True)
        ]
        return np.moveaxis(ground_steps(placements, values, steps), 1, 0).reshape(2, *places[0].shape, 2)

    vectors = ground_steps(placements, [np.mean(axis.ends, keepdims=True) for axis in axes], steps)
    sizes = np.linalg.norm(vectors, axis=-1)
    if not np.all(sizes[0] > 0):
        raise ValueError(
            f"the centre of the map lies outside its projection; mend that, or give {option('spacing=', '--pixel')}."
        )
    check_shear(np.dot(*vectors[0]) / sizes[0].prod())
    unit = axes[0].unit if size_of(axes[0].unit, "m") else "m"
    true = sizes[0] / (size_of(unit, "m") or 1)
    central = steps if np.allclose(true, steps, rtol=_TRUE_ENOUGH, atol=0) else true
    return Curvature.of([len(axis.rows) for axis in axes], steps_at, central), unit


def spacing_of(axes: Sequence[Axis]) -> tuple[list[float] | Curvature, str]:
    """The steps in one unit, or those of each place if they lie on a planet; and that unit."""
    if len(axes) > 1 and any(axis.coordinate.direction for axis in axes):
        return _on_the_sphere(axes), "rad"
    placements = [own for axis in axes if (own := axis.coordinate.placement) and own.system.is_projected]
    if len(placements) == len(axes) == 2:
        return _on_the_ground(axes, placements)
    steps = [axis.sampling.step for axis in axes]
    units = [axis.unit for axis in axes]
    for base, common in (("rad", "rad"), ("m", units[0])):
        sizes = [size for unit in units if (size := size_of(unit, base))]
        if len(sizes) == len(axes):
            return [step * size / (size_of(common, base) or 1) for step, size in zip(steps, sizes, strict=True)], common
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


def curvature_of_swath(swath: Swath, dims: Sequence[str]) -> Curvature:
    """With the steps along these two dimensions, in radians of arc."""
    shape = np.array(swath.latitude.shape)
    order = [swath.dims.index(name) for name in dims]
    reach = np.clip(shape // _SWATH_SAMPLES, 1, 16)  # over several pixels, since the positions are rounded

    def steps_at(*places: np.ndarray) -> np.ndarray:
        corners = np.clip(np.stack([places[n] for n in order], -1) - reach / 2, 0, shape - 1 - reach).astype(int)
        arcs = np.array([[_arcs(swath, corner[0], corner[1], reach)[order] for corner in row] for row in corners])
        return np.moveaxis(arcs, 2, 0)

    curvature = Curvature.of(shape[order].tolist(), steps_at)
    arcs = curvature.steps[:, np.isfinite(curvature.steps).all((0, -1))]
    sizes = np.linalg.norm(arcs, axis=-1)
    if not sizes.size or not sizes.all():
        raise ValueError(f"the latitudes and longitudes are missing or repeat; give {option('spacing=', '--pixel')}.")
    check_shear(np.median(np.abs(np.sum(arcs[0] * arcs[1], -1)) / sizes.prod(0)))
    remark = "the pixel size is the mean of those that the latitudes and longitudes give"
    _note_arcs(curvature.flat().spacing, _EARTH_RADIUS, remark)
    return curvature
