"""Cutting a large map into tiles, and the patch of data in each."""

import math
from typing import NamedTuple

import numpy as np

from jaxspec.estimators.core.options import SharedOptions
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.inference.estimate.inputs import usable_weights

LEAST_COVERAGE = 0.05  # a patch with data in a smaller fraction of its pixels is mostly edge, and is left out


class Tile(NamedTuple):
    """A box of pixels. The last tiles along each axis overlap their neighbours, so that all have one shape."""

    box: tuple[slice, slice]
    shared: tuple[int, int]  # the numbers of leading rows and columns that belong to earlier tiles

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.box)


class Patch(NamedTuple):
    """A map or a part of one, with the arguments of `estimate` that go with it."""

    data: np.ndarray
    grid: AnyGrid
    mask: np.ndarray
    options: SharedOptions

    def usable(self) -> "Patch | None":
        """The patch with its missing pixels masked, or None if it is nearly empty."""
        mask = usable_weights(self.data, self.mask, None, "a patch")
        if np.mean(mask > 0) < LEAST_COVERAGE or np.ptp(self.data[..., mask > 0]) == 0:
            return None
        return self._replace(mask=mask)


def tiles(shape: tuple[int, ...], size: int) -> list[Tile]:
    """Tiles of one shape, at most `size` on a side, so that all share their compiled code."""
    axes = []
    for length in shape:
        side = math.ceil(length / math.ceil(length / size))
        side = min(8 * math.ceil(side / 8), size, length)
        starts = [(min(start, length - side), start) for start in range(0, length, side)]
        axes.append([(slice(start, start + side), wanted - start) for start, wanted in starts])
    return [Tile((rows, columns), (above, left)) for rows, above in axes[0] for columns, left in axes[1]]
