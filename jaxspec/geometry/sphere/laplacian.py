"""A Laplacian on each pixel's eight neighbours, times minus the mean area of a pixel.

The weights are the smallest that are exact for a quadratic. For Q + iU each carries the phase of parallel transport,
and a constant is added, so that a field of either spin is multiplied by l (l + 1) at low multipoles. The grid's
symmetries give most pixels the weights of others, so only those of one wedge are stored.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.runtime.execution.linear import Linear
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.linalg import lower_factor
from jaxspec.runtime.numerics import ratio

_PIXELS_AT_ONCE = 2**17  # they stay in the CPU's cache
_FEWEST_NEIGHBOURS = 7  # a pixel at the border has too few for a quadratic, and gets no weights
_RIDGE = 1e-12  # keeps its equations solvable all the same


class Surroundings(NamedTuple):
    """Arrays are [neighbour, pixel]. A neighbour that does not exist is the pixel itself, with no weight."""

    neighbours: np.ndarray
    offsets: np.ndarray  # south + i east, in the side of a pixel
    weights: np.ndarray
    phases: np.ndarray | float


def _bearings(origin: np.ndarray, target: np.ndarray) -> np.ndarray:
    """south + i east: where one unit vector lies in the plane that touches the sphere at another."""
    x, y, z = origin
    radius = np.maximum(np.hypot(x, y), 1e-100)
    south = z / radius * (x * target[0] + y * target[1]) - radius * target[2]
    return south + 1j * ((x * target[1] - y * target[0]) / radius)


def surroundings(grid: SphereGrid, pixels: np.ndarray, spin: int = 0) -> Surroundings:
    neighbours = np.ascontiguousarray(grid.neighbours(pixels).T)
    exists = neighbours >= 0
    neighbours = np.where(exists, neighbours, pixels)
    centres, around = (np.moveaxis(grid.vectors(own), -1, 0) for own in (pixels, neighbours))
    offsets = _bearings(centres, around) * (exists / math.sqrt(grid.pixel_volume))
    x, y = offsets.real.copy(), offsets.imag.copy()
    moments = [x, y, x * y, x * x, y * y]
    squares = moments[3] + moments[4]
    # With this preference for near neighbours, square pixels get the Laplacian that is isotropic to fourth order.
    ease = ratio(1.0, (squares > 1e-12) * squares * squares * squares)
    eased = [ease * moment for moment in moments]
    gram = [[np.einsum("np,np->p", own, other) for other in moments[: n + 1]] for n, own in enumerate(eased)]
    for n, row in enumerate(gram):
        row[n] *= 1 + _RIDGE
    factor = lower_factor(gram)
    solved: list[np.ndarray] = []
    for n, row in enumerate(factor):
        solved.append(np.asarray(ratio(2.0 * (n > 2) - sum(row[m] * solved[m] for m in range(n)), row[n])))
    for n in reversed(range(5)):
        solved[n] = np.asarray(ratio(solved[n] - sum(factor[m][n] * solved[m] for m in range(n + 1, 5)), factor[n][n]))
    weights = sum(own * part for own, part in zip(eased, solved, strict=True)) * (exists.sum(0) >= _FEWEST_NEIGHBOURS)
    if not spin:
        return Surroundings(neighbours, offsets, np.asarray(weights), 1.0)
    turns = (offsets * _bearings(around, centres).conj()) ** 2
    return Surroundings(neighbours, offsets, np.asarray(weights), np.asarray(ratio(turns, np.abs(turns))))


class _Run(NamedTuple):
    """A run of the wedge, with all its copies."""

    sources: np.ndarray  # [pixel, copy]: the numbers of its own pixels, and then of their other neighbours
    places: np.ndarray  # [own pixel, 9]: where it and its neighbours stand among those
    weights: np.ndarray  # [own pixel, 9]


def _members(own: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The pixels with their neighbours, and a function that gives the places of pixels among those."""
    low = min(neighbours.min(), own[0])
    places = np.zeros(max(neighbours.max(), own[-1]) + 1 - low, np.int32)
    places[neighbours - low] = 1
    places[own - low] = 0
    members = np.r_[own, np.flatnonzero(places) + low]
    places[members - low] = np.arange(len(members))
    return members, lambda pixels: places.take(pixels - low)


def _with_neighbours(grid: SphereGrid, own: np.ndarray) -> np.ndarray:
    """[pixel, 9]."""
    neighbours = grid.neighbours(own)
    return np.c_[own, np.where(neighbours >= 0, neighbours, own[:, None])]


@functools.lru_cache(2)
def _layout(grid: SphereGrid) -> list[tuple[np.ndarray, np.ndarray]]:
    """The `sources` and the `places` of each run."""
    rings = grid.in_rings

    def of_run(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        neighbours = _with_neighbours(rings, own)
        members, place_of = _members(own, neighbours)
        return grid.numbers(rings.copies(members)).astype(np.int32, copy=False), place_of(neighbours)

    return in_threads(of_run, rings.wedge(_PIXELS_AT_ONCE), grid.size)


def _taps(grid: SphereGrid, pixels: np.ndarray, spin: int) -> np.ndarray:
    """[pixel, 9]. Single precision halves their memory, and moves the transfer function by 1e-7."""
    found = surroundings(grid, pixels, spin)
    diagonal = found.weights.sum(0) + spin**2 * grid.pixel_volume
    return np.c_[diagonal, -(found.weights * found.phases).T].astype(np.complex64 if spin else np.float32)


@functools.lru_cache(4)
def _weights(grid: SphereGrid, spin: int, transposed: bool) -> list[np.ndarray]:
    """The `_taps` of each run."""

    def of_run(own: np.ndarray) -> np.ndarray:
        if not transposed:
            distinct, places = np.unique(grid.alike(own), return_inverse=True)
            return _taps(grid, distinct, spin)[places]
        # Each pixel takes the weight that each of its neighbours gives to it.
        members, place_of = _members(own, neighbours := _with_neighbours(grid, own))
        others = place_of(neighbours)
        is_back = _with_neighbours(grid, members)[others] == own[:, None, None]
        return np.sum(_taps(grid, members, spin)[others] * is_back, -1).conj() * (
            np.r_[True, [False] * 8] | (others != others[:, :1])
        )

    return in_threads(of_run, grid.wedge(_PIXELS_AT_ONCE), grid.size)


def largest_nearby(grid: SphereGrid, values: np.ndarray) -> np.ndarray:
    """Of each pixel and its neighbours."""
    given = values.ravel()
    result = given.copy()

    def of_run(run: tuple[np.ndarray, np.ndarray]) -> None:
        sources, places = run
        own = given.take(sources)
        result[sources[: len(places)]] = functools.reduce(np.maximum, (own.take(row, 0) for row in places.T))

    in_threads(of_run, _layout(grid), grid.size)
    return result.reshape(grid.shape)


def touching(grid: SphereGrid, flags: np.ndarray) -> np.ndarray:
    """The pixels that are flagged, or have a neighbour that is. The border counts as flagged."""
    result = largest_nearby(grid, flags)
    result.flat[grid.rim] = True
    return result


@dataclasses.dataclass(frozen=True)
class Laplacian(Linear):
    """For maps [component, *shape]: one of spin 0, or Q and U."""

    grid: SphereGrid
    spin: int

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return ((2 if self.spin else 1, *self.grid.shape),) * 2

    def _apply(self, maps: np.ndarray, transposed: bool) -> np.ndarray:
        given = maps.reshape(len(maps), -1)
        result = np.zeros(given.shape, given.dtype)

        def of_run(run: _Run) -> None:
            sources = run.sources.astype(np.intp)
            values = given[0].take(sources, mode="wrap")
            if self.spin:
                values = values + 1j * given[1].take(sources, mode="wrap")
            starts = np.arange(0, run.places.size + 1, 9, dtype=np.int32)
            entries = run.weights.astype(values.dtype).ravel(), run.places.ravel(), starts
            found = scipy.sparse.csr_array(entries, (len(run.places), len(sources))) @ values
            for target, part in zip(result, (found.real, found.imag) if self.spin else (found,), strict=True):
                target[sources[: len(found)]] = part

        weights = _weights(self.grid.in_rings, self.spin, transposed)
        in_threads(
            of_run, [_Run(*own, row) for own, row in zip(_layout(self.grid), weights, strict=True)], self.grid.size
        )
        return result.reshape(maps.shape)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._apply(values, False)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return self._apply(values, True)
