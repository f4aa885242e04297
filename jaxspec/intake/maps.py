"""A map together with its grid and units."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from jaxspec.geometry.kinds import AnyGrid
from jaxspec.intake.curvature import Curvature


@dataclasses.dataclass(frozen=True)
class Map:
    """What `read_map` returns. `estimate` and `survey` take it as it is, and NumPy takes it as its pixels.

    A map from a FITS file keeps its WCS, its beam and its convention for Q and U. Its `data` are as they were stored.

    Attributes:
        data: The pixels `(..., *grid.shape)`, with NaN where they are missing. Leading axes are a cube's planes.
        grid: The grid of one plane. It is a `Healpix`, or for a wide CAR or CEA map a `Cylindrical`, or else flat.
        unit: The unit of the pixels, such as the header's BUNIT; empty if it is not known.
        spacing_unit: The unit of the grid's spacing: `"rad"` for angles.
        is_on_earth: Whether the grid came from geographic latitudes and longitudes, so that k is no multipole.
    """

    data: np.ndarray
    grid: AnyGrid
    unit: str
    spacing_unit: str
    is_on_earth: bool = dataclasses.field(default=False, kw_only=True)
    # The names and the coordinates of the axes, if the file lists them, by which other arrays are aligned with this.
    _axes: tuple[tuple[str, object], ...] = dataclasses.field(default=(), kw_only=True, repr=False)
    # What the header declares, with the shape of the plane that its WCS describes.
    _declared: tuple[object, tuple[int, ...]] = dataclasses.field(default=(None, ()), kw_only=True, repr=False)
    # How its pixels differ from a flat grid's, with the grid that it was read with.
    _curvature: tuple[Curvature | None, AnyGrid | None] = dataclasses.field(
        default=(None, None), kw_only=True, repr=False
    )
    # Reads the Stokes maps with these letters, if its file has further columns.
    _stokes: "Callable[[Map, str], np.ndarray] | None" = dataclasses.field(default=None, kw_only=True, repr=False)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype=dtype, copy=copy)


def axes_of(sky: Map) -> tuple[tuple[str, object], ...]:
    return sky._axes  # noqa: SLF001


def curvature_of(sky: Map) -> Curvature | None:
    curvature, grid = sky._curvature  # noqa: SLF001
    return curvature if grid == sky.grid else None


def with_stokes(data: object, components: str) -> object:
    """A HEALPix map with the Q and U of its file, if they are asked for."""
    if not isinstance(data, Map) or "Q" not in components or (read := data._stokes) is None:  # noqa: SLF001
        return data
    return dataclasses.replace(data, data=read(data, components), _stokes=None)


def declared_by(sky: Map) -> tuple[object, tuple[int, ...]]:
    return sky._declared  # noqa: SLF001
