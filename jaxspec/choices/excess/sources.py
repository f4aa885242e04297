"""Finding the one bright source, if there is one, that causes most of a map's excess covariance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxspec.choices.excess.local_power import LocalPower, Terms
from jaxspec.geometry.flat.grid import Grid
from jaxspec.runtime.notes import option

_LEAST_PEAK = 6.5  # in standard deviations; a Gaussian map of a million pixels has such a peak once in 10,000
_WAVELENGTHS = 2.5  # the radius of a source, in the shortest wavelengths of the bins; its ringing has faded there
_LEAST_RADIUS = 3  # pixels


class Source(NamedTuple):
    field: int
    peak: float  # in standard deviations
    place: tuple[int, ...]
    radius: int  # in pixels

    def advice(self, name: str = "", corner: Sequence[int] | int = 0) -> str:
        """`name` tells the map among several, and `corner` is where it begins in a larger one."""
        place = np.add(self.place, corner).tolist()
        where = ", ".join(f"{axis} = {index}" for axis, index in zip("xyz", place[::-1], strict=False))
        flag = f"with --hole {place[1]},{place[0]},{self.radius}" if len(place) == 2 else "with --mask"
        remedy = option(f"by setting mask= to 0 within {self.radius} pixels of it", flag)
        return (
            f"Most of that is one bright source or spike of {self.peak:.0f} sigma at pixel {where} (from 0)"
            f"{name and f' of {name}'}; if it is not signal, mask it {remedy}."
        )


def dominant_source(local: LocalPower, observed: Terms, windows: Sequence[np.ndarray], reach: float) -> Source | None:
    """The highest peak, if it makes over half of the excess in the fourth moment. The bins end at k = `reach`."""
    grid = local.grid
    if not isinstance(grid, Grid):
        return None
    reported = local.binning.reported
    is_in_the_bins = (local.binning.index >= reported.start) & (local.binning.index < reported.stop)
    radius = math.ceil(max(_WAVELENGTHS * 2 * math.pi / reach / min(grid.spacing), _LEAST_RADIUS))
    sources = []
    sky = observed[0][1]
    for field, squares in enumerate(scipy.fft.irfftn(sky * local.gains(sky) * is_in_the_bins, grid.shape) ** 2):
        place = tuple(map(int, np.unravel_index(np.argmax(squares), grid.shape)))
        near = tuple(slice(max(index - radius, 0), index + radius + 1) for index in place)
        weights = windows[field] ** 2
        variance = (squares.sum() - squares[near].sum()) / weights.sum()
        excess = np.sum(squares**2) - 3 * variance**2 * np.sum(weights**2)
        usual = variance * weights.max()
        if squares[place] > _LEAST_PEAK**2 * usual > 0 and np.sum(squares[near] ** 2) > excess / 2:
            sources.append(Source(field, math.sqrt(squares[place] / usual), place, radius))
    return max(sources, key=lambda source: source.peak, default=None)
