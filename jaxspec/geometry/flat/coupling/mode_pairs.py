"""Sums of the kernels of windows over all the pairs of modes from two slots, which the covariance needs.

For one kernel G, the sum over k and k' of f(k) f(k') |G(k - k')|^2 is a sum over lags. With many kernels, each product
G_g G_h* is taken as a multiple of their mean power in each ring of steps k - k'. Only the rings then need such a sum.
"""

from collections.abc import Sequence

import numpy as np

from jaxspec.fields.spectrum import magnitude
from jaxspec.geometry.bins import Binning, sum_by_index
from jaxspec.geometry.flat.grid import mode_numbers
from jaxspec.geometry.flat.lags import from_half_lags, to_half_lags
from jaxspec.geometry.flat.lattice import Lattice, multiplicity
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import fft_for, stack_of
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.types import Array

_RING_RATIO = 2.0  # between the outer and the inner radius of a ring of steps


def _step_rings(shape: tuple[int, ...]) -> np.ndarray:
    """The step zero has a ring of its own."""
    steps = magnitude([number * (max(shape) / size) for number, size in zip(mode_numbers(shape), shape, strict=True)])
    return np.ceil(np.log(np.maximum(steps, 1 / _RING_RATIO)) / np.log(_RING_RATIO) + 1 - 1e-9).astype(np.int8)


def _in_rings(shape: tuple[int, ...], products: Sequence[Array]) -> tuple[list[Array], Array]:
    """The mean power of the kernels in each ring, and the factors [ring, g, h] on it."""
    xp = namespace(*products)
    kernels = xp.stack([fft_for(product).rfftn(product) for product in products])
    power = real_product(kernels, kernels).mean(0)
    if len(products) == 1:
        return [power], xp.ones((1, 1, 1))
    rings = _step_rings(shape)
    rows = (kernels * np.sqrt(multiplicity(shape))).reshape(len(products), -1)
    members = [np.flatnonzero(rings == ring) for ring in np.unique(rings)]
    grams = xp.stack([(rows[:, own] @ rows[:, own].conj().T).real for own in members])
    factors = ratio(grams, xp.trace(grams, axis1=1, axis2=2)[:, None, None] / len(products))
    return [power * (rings == ring) for ring in np.unique(rings)], factors


def mode_pairs(lattice: Lattice, binning: Binning, weights: Array, products: Sequence[Array]) -> tuple[Array, Array]:
    """As `Geometry.mode_pairs`."""
    shape = lattice.shape
    xp = namespace(weights, *products)
    powers, factors = _in_rings(shape, products)
    per_mode = weights * (lattice.size / lattice.multiplicity)
    # Float32 is precise enough on the host, since each slot is transformed alone and has weights near 1.
    dtype = np.float32 if xp is np else float
    overlaps = xp.stack([to_half_lags(power.astype(dtype), shape) for power in powers])
    ends = binning.last_columns(binning.index) if xp is np else None

    def row(slot: Array | int) -> Array:
        """[term, slot]. The sums are symmetric, so on the host a row stops at its own slot's last column."""
        end = None if ends is None else max(int(ends[slot]), 1)
        index = binning.index[..., :end]
        lags = to_half_lags(xp.where(index == slot, per_mode[..., :end], 0).astype(dtype), shape)
        spreads = (from_half_lags(lags * overlap, shape, end) for overlap in overlaps)
        return xp.stack([sum_by_index(weights[..., :end] * spread, index, binning.slots) for spread in spreads])

    sums = stack_of(row, binning.slots, overlaps, lattice.size).swapaxes(0, 1)
    return sums if ends is None else np.where(ends[:, None] >= ends, sums, sums.mT), factors
