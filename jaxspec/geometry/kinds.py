"""The kinds of grid, and the geometry of each."""

from typing import TypeAlias

from jaxspec.geometry.base import Geometry
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.plane import Plane
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.sphere import Sphere

AnyGrid: TypeAlias = Grid | SphereGrid


class FlatOnlyError(ValueError):
    """An option does not exist on the sphere."""


def geometry_of(grid: AnyGrid, periodic: bool) -> Geometry:
    return Sphere.of(grid) if isinstance(grid, SphereGrid) else Plane.of(grid, periodic)


def flat(grid: AnyGrid, what: str, remedy: str = "leave that out") -> Grid:
    """The grid, for `what` exists on the plane alone."""
    if isinstance(grid, SphereGrid):
        raise FlatOnlyError(f"{what} cannot be used on the sphere, only on a flat grid; {remedy}.")
    return grid
