"""An array with what its owner declares about it. Files and the arrays of other libraries all take this form."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxspec.intake.lazy import Sliceable, transposed

Direction: TypeAlias = Literal["latitude", "longitude", ""]

_DIRECTIONS: dict[Direction, str] = {
    "latitude": r"(x|g|r|nav_|grid_)?lat(itude)?|dec(lination)?|degrees?_?n(orth)?",
    "longitude": r"(x|g|r|nav_|grid_)?lon(g|gitude)?|ra|degrees?_?e(ast)?",
}
_CELESTIAL = re.compile(r"dec(lination)?|ra|gl(at|on)\w*", re.IGNORECASE)


class Coordinate(NamedTuple):
    name: str
    values: np.ndarray  # numbers, datetime64, timedelta64, or the dates of a climate model's calendar
    unit: str = ""
    direction: Direction = ""

    @property
    def is_count(self) -> bool:
        """Whether it only numbers the rows, as pandas and xarray do by default."""
        is_plain = self.values.dtype.kind in "iu" and not self.unit and not self.direction
        return is_plain and np.array_equal(self.values, np.arange(len(self.values)))

    @property
    def is_on_earth(self) -> bool:
        return bool(self.direction) and not _CELESTIAL.fullmatch(self.name)


def direction_of(*words: str) -> Direction:
    """Whether one of these names or units is that of a latitude or of a longitude."""
    for direction, pattern in _DIRECTIONS.items():
        if any(re.fullmatch(pattern, word.lower()) for word in words):
            return direction
    return ""


def unit_of_system(well_known_text: str) -> str:
    """The unit of a map's coordinate system, which its WKT names last."""
    units = re.findall(r'UNIT\["([^"]+)"', well_known_text)
    unit = units[-1].lower() if units else ""
    if "foot" in unit:
        return "ft"
    return {"metre": "m", "meter": "m", "degree": "deg"}.get(unit, unit)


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
