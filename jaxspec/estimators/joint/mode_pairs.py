"""Sums of a window's kernel over all pairs of modes from two slots, for many kernels at once.

Slots are rings, so the number of pairs that a step q joins depends on little but |q|. Each kernel is therefore summed
in rings of q, and the pairs are counted once for each of those rings.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.fft

from jaxspec.fields.bins import Binning, ring_of
from jaxspec.fields.grid import Grid, magnitude, wavenumbers
from jaxspec.fields.lags import to_lags
from jaxspec.fields.lattice import multiplicity, unfold
from jaxspec.runtime.execution.threads import in_threads

_RING_RATIO = 1.35  # between the outer and the inner radius of a ring of steps


def _step_rings(grid: Grid) -> np.ndarray:
    """On the quadrant. The step zero has a ring of its own."""
    steps = magnitude(wavenumbers(grid.shape, grid.spacing, quadrant=True))
    least = steps[steps > 0].min()
    edges = 0.99 * least * _RING_RATIO ** np.arange(np.log(steps.max() / least) / np.log(_RING_RATIO))
    return np.unique(ring_of(steps, edges), return_inverse=True)[1].reshape(steps.shape)


def _pair_counts(grid: Grid, binning: Binning, rings: np.ndarray) -> np.ndarray:
    """[ring, slot, slot]: the mean over a ring's steps q of the number of modes k with k and k + q in those slots."""
    quadrant = tuple(map(slice, rings.shape))
    images = functools.reduce(np.multiply.outer, (multiplicity((size,)) for size in grid.shape))
    slots = np.where(binning.measured, binning.index, -1)[quadrant]

    def lags_of(modes: np.ndarray) -> np.ndarray:
        return np.asarray(to_lags(modes.astype(np.float32), grid.shape), np.float32).ravel()

    of_slots = np.array(in_threads(lambda slot: lags_of(slots == slot), range(binning.slots), grid.size))

    def of_ring(ring: int) -> np.ndarray:
        weights = lags_of(rings == ring) * (images.ravel() * grid.size**2 / images[rings == ring].sum()).astype(
            np.float32
        )
        return of_slots * weights @ of_slots.T

    return np.array(in_threads(of_ring, range(rings.max() + 1), grid.size), float)


def kernel_sums(grid: Grid, binning: Binning, products: Sequence[np.ndarray]) -> np.ndarray:
    """[slot, slot, g, h]: the sum of G_g(k - k') conj G_h(k - k') over k and k' in two slots.

    G is the transform of one of these `products` of two windows.
    """
    rings = _step_rings(grid)
    index = unfold(rings, grid.shape).ravel()
    order = np.argsort(index, kind="stable")
    roots = np.sqrt(multiplicity(grid.shape)).astype(np.float32)
    kernels = np.array([(scipy.fft.rfftn(product) * roots).ravel()[order] for product in products]).view(float)
    parts = np.split(kernels, 2 * np.cumsum(np.bincount(index))[:-1], axis=1)
    return np.tensordot(_pair_counts(grid, binning, rings), np.array([part @ part.T for part in parts]), (0, 0))
