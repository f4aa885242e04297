"""An array with what its owner declares about it. Files and the arrays of other libraries all take this form."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import Healpix
from jaxspec.intake.curvature import Curvature
from jaxspec.intake.lazy import Sliceable, transposed
from jaxspec.intake.projections import Placement
from jaxspec.intake.wcs import Geometry

Direction: TypeAlias = Literal["latitude", "longitude", ""]

_DIRECTIONS: dict[Direction, str] = {
    "latitude": r"(x|g|r|nav_|grid_)?lat(itude)?|dec(lination)?|degrees?_?n(orth)?",
    "longitude": r"(x|g|r|nav_|grid_)?lon(g|gitude)?|ra|degrees?_?e(ast)?",
}
_CELESTIAL = re.compile(r"dec(lination)?|ra|gl(at|on)\w*", re.IGNORECASE)
_SAME_POINT = 0.2  # headers are rounded, so positions within this fraction of a pixel count as equal


class Coordinate(NamedTuple):
    name: str
    values: np.ndarray  # numbers, datetime64, timedelta64, or the dates of a climate model's calendar
    unit: str = ""
    direction: Direction = ""
    placement: Placement | None = None  # in the reference system of a planet, if one is declared

    @property
    def is_count(self) -> bool:
        """Whether it only numbers the rows, as pandas and xarray do by default."""
        is_plain = self.values.dtype.kind in "iu" and not self.unit and not self.direction
        return is_plain and np.array_equal(self.values, np.arange(len(self.values)))

    @property
    def is_on_earth(self) -> bool:
        """Whether it is an angle on the Earth or another planet, and not on the sky."""
        return bool(self.direction) and not _CELESTIAL.fullmatch(self.name)


def direction_of(*words: str) -> Direction:
    """Whether one of these names or units is that of a latitude or of a longitude."""
    for direction, pattern in _DIRECTIONS.items():
        if any(re.fullmatch(pattern, word.lower()) for word in words):
            return direction
    return ""


class Declared(NamedTuple):
    """What a header says of a map of the sky."""

    geometry: Geometry | None = None
    convention: str = ""  # of Q and U: "iau" or "cosmo"
    is_flat: bool = False  # whether Q and U refer to the array's vertical instead of north
    beam: tuple[float, float] | None = None  # the full widths at half maximum along its two axes, in radians
    usual: str = ""  # the convention of the library that holds the map, for where none is stated
    healpix: Healpix | None = None
    frame: str = ""  # of a HEALPix map's coordinates


def check_same_sky(ours: Geometry | None, theirs: Geometry | None, shape: tuple[int, ...], name: str) -> None:
    """Refuse a map of this `shape` that goes with the data, if both have a projection and those differ."""
    if ours is not None and theirs is not None and (offset := ours.offset_from(theirs, shape)) > _SAME_POINT:
        size = f"by up to {offset:.3g} pixels" if np.isfinite(offset) else "in its coordinate system"
        raise ValueError(
            f"the WCS of {name} differs from the map's {size}; reproject it onto the map's pixels, for example with "
            "reproject.reproject_interp."
        )


class StatedGrid(NamedTuple):
    """The grid that a file's reader has already found."""

    grid: AnyGrid
    unit: str
    is_on_earth: bool
    curvature: Curvature | None = None


class Swath(NamedTuple):
    """The latitude and the longitude of every pixel, in degrees."""

    latitude: Sliceable
    longitude: Sliceable
    dims: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Labelled:
    """`dims` and `coordinates` have an entry for each axis, or none at all for a plain array."""

    values: Sliceable  # decoded: NaN where they are declared missing, and unpacked
    dims: tuple[str, ...] = ()
    coordinates: tuple[Coordinate | None, ...] = ()
    unit: str = ""
    swath: Swath | None = None
    assumption: str = ""  # about the coordinates; it becomes a note if they are used
    doubt: str = ""  # likewise, but it becomes an error
    stated: StatedGrid | None = None
    declared: Declared = Declared()  # noqa: RUF009

    def transposed(self, order: Sequence[int]) -> "Labelled":
        """The axes in this order, without those of length 1 that it leaves out."""
        return dataclasses.replace(
            self,
            values=transposed(self.values, order),
            dims=tuple(self.dims[axis] for axis in order),
            coordinates=tuple(self.coordinates[axis] for axis in order),
        )

    def squeezed(self) -> "Labelled":
        if not self.dims:
            return self
        return self.transposed([axis for axis, size in enumerate(self.values.shape) if size != 1])

    def axis_names(self) -> list[str]:
        """Names by which the axes of two arrays are matched. All latitudes have one name, however they are spelled."""
        return [
            (coordinate and coordinate.direction) or name
            for name, coordinate in zip(self.dims, self.coordinates, strict=True)
        ]

    def transposed_like(self, other: "Labelled") -> "Labelled":
        """The axes that both arrays have come last, in the other's order. With fewer in common, nothing moves."""
        ours = self.axis_names()
        theirs = other.axis_names()
        shared = [ours.index(name) for name in dict.fromkeys(theirs) if name in ours]
        if not ours or not set(theirs[-2:]) <= set(ours) or len(set(ours)) < len(ours):
            return self
        return self.transposed([*(axis for axis in range(len(ours)) if axis not in shared), *shared])
