"""Masks on the sphere: shrinking them, their distances and extent, and an even sample of their pixels."""

import math

import numpy as np
import scipy.spatial

from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.laplacian import touching
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.limits import cores
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import ratio

SAMPLES = 2048  # they give the mean of a smooth function of position to about 1e-4
_GOLDEN = (math.sqrt(5) - 1) / 2
_PIXELS_AT_ONCE = 2**16


@remembered
def shrunk(mask: np.ndarray, grid: SphereGrid, steps: int) -> np.ndarray:
    """The pixels from which so many steps between neighbours all end on valid data."""
    return ~touching(grid, ~shrunk(mask, grid, steps - 1)) if steps else mask > 0


def spread_evenly(count: int = SAMPLES) -> np.ndarray:
    """Fractions that fill the range from 0 to 1, however few of them are taken."""
    return (np.arange(count) + 0.5) * _GOLDEN % 1


@remembered
def sample_of(mask: np.ndarray, grid: SphereGrid) -> np.ndarray:
    """The numbers of unmasked pixels that lie on a Fibonacci spiral through the mask."""
    in_rings = grid.to_rings(mask[None] > 0)[0] if grid.ndim == 1 else mask.ravel() > 0
    starts = grid.rings.ringstart.astype(int) if grid.ndim == 1 else np.arange(0, grid.size, grid.shape[1])
    counts = np.add.reduceat(in_rings, starts, dtype=np.int32)
    ring = np.searchsorted(np.cumsum(counts), (np.arange(SAMPLES) + 0.5) / SAMPLES * counts.sum(), side="right")
    rows = np.split(in_rings, starts[1:])
    places = zip(ring, (spread_evenly() * counts[ring]).astype(int), strict=True)
    return grid.numbers(starts[ring] + np.array([np.flatnonzero(rows[own])[place] for own, place in places]))


def area_of(mask: np.ndarray, grid: SphereGrid) -> float:
    """That of the unmasked pixels, in steradians."""
    return float(np.count_nonzero(mask) if grid.areas is None else np.sum((mask > 0) * grid.areas)) * grid.pixel_volume


@remembered
def coverage(window: np.ndarray, grid: SphereGrid) -> float:
    """As `Geometry.coverage`. A window holds the root of each pixel's area."""
    squares = window / window.max()
    squares *= squares
    variance = np.vdot(squares, squares if grid.areas is None else ratio(squares, grid.areas))
    return float(squares.sum() ** 2 / variance * grid.pixel_volume / (4 * math.pi))


@remembered
def extent(mask: np.ndarray, grid: SphereGrid) -> float:
    """The shorter side of a rectangle with the mask's area, and with its spread along its longest direction."""
    area = area_of(mask, grid)
    length = math.sqrt(12 * np.linalg.eigvalsh(np.cov(grid.vectors(sample_of(mask, grid)).T))[-1])
    return area / max(length, math.sqrt(area))


@remembered
def _border(usable: np.ndarray, grid: SphereGrid) -> np.ndarray:
    """The numbers of the pixels just outside the usable ones, and of those at the map's own border."""
    is_near = touching(grid, usable)
    is_near.flat[grid.rim] = True
    return np.union1d(np.flatnonzero(is_near & ~usable), grid.rim)


def _distances(tree: scipy.spatial.KDTree, grid: SphereGrid, pixels: np.ndarray, workers: int) -> np.ndarray:
    """From the centres of pixels to the boundary, which lies half a pixel before the nearest point of the `tree`."""
    chords = tree.query(grid.vectors(pixels), workers=workers)[0]
    return np.maximum(2 * np.arcsin(np.minimum(chords / 2, 1)) - min(grid.spacing) / 2, 0)


def _tree(usable: np.ndarray, grid: SphereGrid) -> scipy.spatial.KDTree:
    return scipy.spatial.KDTree(grid.vectors(_border(usable, grid)), balanced_tree=False, compact_nodes=False)


def sampled_distances(usable: np.ndarray, grid: SphereGrid) -> np.ndarray | None:
    """Those to the edge from the `sample_of` the usable pixels; None if they have no edge."""
    if not len(_border(usable, grid)):
        return None
    return _distances(_tree(usable, grid), grid, sample_of(usable, grid), cores())


def distance_to_edge(usable: np.ndarray, grid: SphereGrid, reach: float) -> np.ndarray:
    """From each pixel's centre to the boundary of the usable region. Beyond the `reach` it may be given as pi."""
    distance = usable.ravel() * np.float32(np.pi)
    distance[grid.rim] = 0
    front = _border(usable, grid)
    is_new = distance > 0
    tree = _tree(usable, grid) if len(front) else None

    def beyond(pixels: np.ndarray) -> np.ndarray:
        neighbours = grid.neighbours(pixels).ravel()
        return neighbours[is_new[neighbours] & (neighbours >= 0)]

    while len(front):  # each round takes the next layer of pixels inwards
        parts = np.array_split(front, math.ceil(len(front) / _PIXELS_AT_ONCE))
        layer = np.sort(np.concatenate(in_threads(beyond, parts, len(front))))
        layer = layer[np.diff(layer, prepend=-1) > 0]
        is_new[layer] = False
        distance[layer] = _distances(tree, grid, layer, cores())
        front = layer[distance[layer] < reach]
    return distance.reshape(grid.shape)
