"""The geometry of each kind of grid."""

from jaxspec.geometry.base import Geometry
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.plane import Plane


def geometry_of(grid: Grid, periodic: bool) -> Geometry:
    return Plane.of(grid, periodic)
