"""The same patch with fewer and larger pixels. Its Fourier modes are the lowest of the original's."""

import numpy as np

from jaxspec.fields.lattice import Lattice, Sampled, unfold
from jaxspec.runtime.types import Array


def coarse_lattice(lattice: Lattice, shape: tuple[int, ...]) -> Lattice:
    fine_shape = shape if lattice.periodic else tuple(2 * size for size in shape)
    return Lattice(shape, fine_shape, np.asarray(lattice.spacing) * np.divide(lattice.shape, shape))


def block_means(maps: Array, shape: tuple[int, ...]) -> np.ndarray:
    """The mean over each large pixel. A small pixel that straddles two is shared between them."""
    means = np.asarray(maps)
    for axis, count in reversed(list(enumerate(shape, -len(shape)))):
        rows = np.moveaxis(means, axis, -1)
        size = rows.shape[-1]
        edges = np.linspace(0, size, count + 1)
        last = np.minimum(edges.astype(int), size - 1)
        up_to_edges = np.cumsum(rows, -1)[..., last] - (last + 1 - edges) * rows[..., last]
        means = np.moveaxis(np.diff(up_to_edges) * (count / size), -1, axis)
    return means


def lowest_modes(values: Array, source: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Values on the modes of a `source` grid, cropped to those of a smaller one, in the layout of `rfftn`."""
    if np.ndim(values) == 0:
        return np.asarray(values)
    cropped = np.asarray(unfold(values[..., : shape[-1] // 2 + 1], source))
    for axis, size in enumerate(shape[:-1], -len(shape)):
        cropped = cropped.take(np.r_[: (size + 1) // 2, -(size // 2) : 0], axis)
    return cropped


def coarse_table(table: Sampled, lattice: Lattice, coarse: Lattice) -> Sampled:
    native = lowest_modes(table.native, lattice.shape, coarse.shape)
    return Sampled(native, lowest_modes(table.fine, lattice.fine_shape, coarse.fine_shape))
