"""Plain means over bins."""

from collections.abc import Callable

import numpy as np

from jaxspec.geometry.bins import check_edges, check_filled, sum_by_index
from jaxspec.geometry.flat.grid import Grid, half_shape
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.geometry.flat.rings import rings_of_modes
from jaxspec.geometry.tables import call_spectrum
from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.types import Array, ArrayLike


def bin_average(values: ArrayLike | Callable[..., ArrayLike], grid: Grid, edges: ArrayLike) -> Array:
    """The plain mean over each bin's modes in the full Fourier plane, leaving out k = 0.

    Args:
        values: A function of |k|, or an array in the layout of `numpy.fft.rfftn`, with any leading axes.
        grid: The grid.
        edges: Bin edges; bins are `[low, high)`.

    Returns:
        The means, `(..., bins)`, in the units of the values.

    Raises:
        ValueError: If a bin is empty, or the array does not have that layout.

    Example:
        >>> js.bin_average(lambda k: k, js.Grid(8, 2 * np.pi / 8), [1, 3]).tolist()
        [1.5]
    """
    edges = check_edges(edges)
    k = grid.k
    index = rings_of_modes(grid, edges) + 1
    weights = (k > 0) * multiplicity(grid.shape)
    counts = sum_by_index(weights, index, len(edges) + 1)[1:-1]
    check_filled(np.asarray(counts) > 0, edges, grid)
    planes = as_float(
        call_spectrum(values, [np.where(k > 0, k, k.flat[1])], "the function") if callable(values) else values
    )
    if planes.shape[-grid.ndim :] != k.shape:
        raise ValueError(f"the values have shape {planes.shape}, but must end in {half_shape(grid.shape)} (rfftn).")
    return sum_by_index(planes * weights, index, len(edges) + 1)[..., 1:-1] / counts
