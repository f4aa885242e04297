"""A map together with its grid and units."""

import dataclasses

import numpy as np
from numpy.typing import DTypeLike

from jaxspec.geometry.flat.grid import Grid


@dataclasses.dataclass(frozen=True)
class Map:
    """What `read_map` returns. `estimate` and `survey` take it as it is, and NumPy takes it as its pixels.

    A map from a FITS file keeps its WCS, its beam and its convention for Q and U. Its `data` are as they were stored.

    Attributes:
        data: The pixels `(..., *grid.shape)`, with NaN where they are missing. Leading axes are a cube's planes.
        grid: The grid of one plane.
        unit: The unit of the pixels, such as the header's BUNIT; empty if it is not known.
        spacing_unit: The unit of the grid's spacing: `"rad"` for angles.
        is_on_earth: Whether the grid came from geographic latitudes and longitudes, so that k is no multipole.
    """

    data: np.ndarray
    grid: Grid
    unit: str
    spacing_unit: str
    is_on_earth: bool = dataclasses.field(default=False, kw_only=True)
    # The names and the coordinates of the axes, if the file lists them, by which other arrays are aligned with this.
    _axes: tuple[tuple[str, object], ...] = dataclasses.field(default=(), kw_only=True, repr=False)
    # What the header declares, with the shape of the plane that its WCS describes.
    _declared: tuple[object, tuple[int, ...]] = dataclasses.field(default=(None, ()), kw_only=True, repr=False)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype=dtype, copy=copy)


def axes_of(sky: Map) -> tuple[tuple[str, object], ...]:
    return sky._axes  # noqa: SLF001


def declared_by(sky: Map) -> tuple[object, tuple[int, ...]]:
    return sky._declared  # noqa: SLF001
