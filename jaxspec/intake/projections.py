"""True distances in a map projection. pyproj is imported only once a map declares one."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspec.runtime.notes import option

if TYPE_CHECKING:
    from pyproj import CRS


class Placement(NamedTuple):
    """How one coordinate moves a point in a reference system: by `origin + value * direction`, in its (x, y)."""

    system: "CRS"
    direction: tuple[float, float]
    origin: tuple[float, float] = (0.0, 0.0)


def system_of(description: str | Mapping[str, object]) -> "CRS | None":
    """From a WKT, or from the attributes of a CF grid mapping. It is None if pyproj does not know it."""
    import pyproj

    try:
        return (
            pyproj.CRS.from_wkt(description) if isinstance(description, str) else pyproj.CRS.from_cf(dict(description))
        )
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def unknown_system(name: str) -> str:
    """What to say where `system_of` gave None."""
    remedy = option("spacing=", "--pixel")
    return f"{name} is incomplete, or is not known to pyproj, so distances are not known; mend it, or give {remedy}."


def unit_of_system(system: "CRS") -> tuple[str, float]:
    """Degrees or metres, and how many of those one unit of the system's coordinates is."""
    factor = system.axis_info[0].unit_conversion_factor
    return ("deg", float(np.degrees(factor))) if system.is_geographic else ("m", factor)


def _points(placements: Sequence[Placement], values: Sequence[np.ndarray | float]) -> np.ndarray:
    """[(x, y), ...] at these values of the two coordinates."""
    pairs = zip(placements, np.broadcast_arrays(*values), strict=True)
    return np.sum([np.multiply.outer(value, own.direction) + own.origin for own, value in pairs], 0).T


def ground_steps(placements: Sequence[Placement], values: Sequence[np.ndarray], steps: Sequence[float]) -> np.ndarray:
    """[point, axis, (east, north)]: one pixel along each axis in metres on the ground, or NaN off the planet."""
    import pyproj

    system = placements[0].system
    to_angles = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    ellipsoid = system.get_geod()
    assert ellipsoid is not None
    assert system.geodetic_crs is not None
    degrees = unit_of_system(system.geodetic_crs)[1]
    vectors = []
    for shift in np.diag(steps) / 2:
        ends = (to_angles.transform(*_points(placements, np.add(values, own[:, None]))) for own in (-shift, shift))
        start, end = (degrees * np.array(angles) for angles in ends)
        azimuth, _, length = ellipsoid.inv(start[0], start[1], end[0], end[1])
        vectors.append(length * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]))
    return np.transpose(vectors, (2, 0, 1))


def displacement(ours: Sequence[Placement], theirs: Placement, values: Sequence[float]) -> float:
    """How far apart two systems put the point with these values of our coordinates, in the units of ours."""
    import pyproj

    if ours[0].system.equals(theirs.system, ignore_axis_order=True):
        return 0.0
    point = _points(ours, values)
    try:
        moved = pyproj.Transformer.from_crs(theirs.system, ours[0].system, always_xy=True).transform(*point)
    except pyproj.exceptions.ProjError:  # as between two planets
        return np.inf
    return float(np.hypot(*np.subtract(moved, point)))
