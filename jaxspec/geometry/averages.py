"""Plain means over bins."""

from collections.abc import Callable

import numpy as np

from jaxspec.geometry.bins import check_edges, check_filled, sum_by_index
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.geometry.tables import call_spectrum
from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.types import Array, ArrayLike


def bin_average(values: ArrayLike | Callable[..., ArrayLike], grid: AnyGrid, edges: ArrayLike) -> Array:
    """The plain mean over each bin's modes in the full Fourier plane, leaving out k = 0.

    On the sphere it is the mean over the multipoles from 2, weighted by 2 l + 1.

    Args:
        values: A function of |k|, or an array in the layout of `grid.k`, with any leading axes. On a flat grid that is
            the layout of `numpy.fft.rfftn`.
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
    geometry = geometry_of(grid, True)
    index = geometry.rings(edges) + 1
    weights = ~geometry.is_mean * geometry.multiplicity
    counts = sum_by_index(weights, index, len(edges) + 1)[1:-1]
    check_filled(np.asarray(counts) > 0, edges, grid)
    planes = as_float(
        call_spectrum(values, [np.where(k > 0, k, k.flat[1])], "the function") if callable(values) else values
    )
    if planes.shape[-k.ndim :] != k.shape:
        raise ValueError(f"the values have shape {planes.shape}, but must end in {k.shape}, as grid.k does.")
    return sum_by_index(planes * weights, index, len(edges) + 1)[..., 1:-1] / counts
