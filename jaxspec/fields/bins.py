"""Assigning modes to the user's bins, and to hidden guard bins that cover the rest of the plane."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.fields.grid import Grid, is_sorted, magnitude, wavenumbers
from jaxspec.fields.lattice import Lattice, fold, half_shape, is_origin, multiplicity, unfold
from jaxspec.fields.spectrum import call_spectrum
from jaxspec.runtime.arrays import as_float, concrete, namespace, parameter
from jaxspec.runtime.limits import MAX_BINS, check_limit
from jaxspec.runtime.numerics import lookup
from jaxspec.runtime.pytree import Internal, Pytree
from jaxspec.runtime.types import Array, ArrayLike

# The numbers of guard bins are fixed, so that new edges of the same length need no new compilation.
GUARDS_BELOW = 3
GUARDS_ABOVE = 4
# A mode that lies on an edge belongs to the upper bin, whichever way its wavenumber was rounded.
_ON_EDGE = 1 + 1e-12


class Stripes(Pytree):
    """A cut that drops the modes along the axes, where a scan leaves stripes. Give it as `cut=`.

    Args:
        kx: Drop the modes whose |kx| is below this; x is the last axis.
        ky: Drop those whose |ky| is below this.

    Raises:
        ValueError: If either is negative.
    """

    kx: float = field(static=True)
    ky: float = field(static=True)

    def __init__(self, *, kx: float = 0.0, ky: float = 0.0) -> None:
        self.kx = float(parameter(kx, "kx", allow_zero=True))
        self.ky = float(parameter(ky, "ky", allow_zero=True))

    def __call__(self, *components: np.ndarray) -> np.ndarray:
        """Say which modes are dropped.

        Args:
            *components: The wavevector's components, in array order.

        Returns:
            A boolean array of their common shape, which is True for the modes to drop.
        """
        across = np.abs(components[-2]) < self.ky if len(components) > 1 else False
        return (np.abs(components[-1]) < self.kx) | across


def check_edges(edges: ArrayLike, name: str = "the bin edges", *, limited: bool = True) -> np.ndarray:
    edges = np.array(concrete(edges, name))
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"{name} must be a list of at least two wavenumbers, not of shape {edges.shape}.")
    if limited:
        check_limit("bins", len(edges) - 1, MAX_BINS, "use wider bins")
    if not is_sorted(edges):
        raise ValueError(f"{name} must be finite, non-negative and strictly increasing; sort them.")
    return edges


def ring_of(k: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The index of the bin [low, high) that holds each k; -1 below the edges and len(edges) - 1 above."""
    return np.searchsorted(edges, k * _ON_EDGE, side="right").astype(np.int32) - 1


def _rings_on_quadrant(components: list[np.ndarray], edges: np.ndarray) -> np.ndarray:
    """`ring_of` the magnitude. k rises along each row, so it is quicker to find where the row crosses each edge."""
    along = components[-1].ravel()
    if len(components) == 1 or len(edges) > len(along):
        return ring_of(magnitude(components), edges)
    across = sum(component**2 for component in components[:-1])
    crossings = np.searchsorted(along**2, (edges / _ON_EDGE) ** 2 - across)
    lengths = np.diff(crossings, prepend=0, append=len(along))
    rings = np.broadcast_to(np.arange(-1, len(edges), dtype=np.int32), lengths.shape)
    return np.repeat(rings, lengths.ravel()).reshape(*lengths.shape[:-1], len(along))


def rings_of_modes(grid: Grid, edges: np.ndarray) -> np.ndarray:
    """`ring_of(grid.k, edges)`, looked up on one quadrant alone."""
    return np.asarray(unfold(_slots(grid.shape, grid, edges, 1), grid.shape))


def _with_guards(edges: np.ndarray, grid: Grid, resolution: float) -> np.ndarray:
    """The edges, extended by guard bins to cover all wavenumbers.

    The guards grow wider away from the user's bins. Those for which there is no room have zero width.
    """
    below = [edges[0]]
    width = max(edges[1] - edges[0], resolution)
    for _ in range(GUARDS_BELOW - 1):
        below.append(below[-1] - width if below[-1] - width >= resolution else 0.0)
        width = max(2 * width, 0.7 * below[-1])
    corner = math.hypot(*(math.pi / step for step in grid.spacing))
    above = [edges[-1]]
    width = max(edges[-1] - edges[-2], resolution)
    growth = max(2.0, (corner / width) ** (1 / GUARDS_ABOVE))
    for _ in range(GUARDS_ABOVE - 1):
        # The corners hold too few modes to make a bin of their own.
        above.append(above[-1] + width if above[-1] + width <= corner - 2 * resolution else np.inf)
        width *= growth
    return np.concatenate([[0.0], below[:0:-1], edges, above[1:], [np.inf]])


class Binning(Internal):
    """Modes sorted into *slots*: the user's bins with guard bins on both sides, each split into sectors."""

    index: Array  # the slot of each native mode
    fine_index: Array  # the slot of each fine mode; only on the quadrant, unless there are sectors
    counted: Array  # the native modes that a bandpower averages over
    measured: Array  # those of them that are not cut
    counts: Array  # per slot: the counted modes, in the full plane
    live: Array  # per slot: whether it holds a measured mode
    distant: Array  # per slot: whether it lies above the first upper guard
    sectors: int = field(static=True)

    @classmethod
    def of(
        cls,
        grid: Grid,
        lattice: Lattice,
        edges: np.ndarray,
        *,
        resolution: float,
        remove_mean: bool,
        guard_bins: bool = True,
        sectors: int = 1,
        cut: np.ndarray | None = None,
    ) -> "Binning":
        check_limit("bins", (len(edges) - 1) * sectors, MAX_BINS, "use wider bins or fewer sectors")
        all_edges = _with_guards(edges, grid, resolution)
        native_slots, fine_slots = lattice.on_both(lambda shape: _slots(shape, grid, all_edges, sectors))
        index = np.asarray(unfold(native_slots, lattice.shape))
        counted = ~is_origin(grid.shape) if remove_mean else np.ones(index.shape, bool)
        measured = counted if cut is None else counted & ~cut
        ring = np.repeat(np.arange(len(all_edges) - 1), sectors)
        is_reported = (ring >= GUARDS_BELOW) & (ring <= ring[-1] - GUARDS_ABOVE)
        if not guard_bins:
            measured = measured & is_reported[index]
        live = np.bincount(index[measured], minlength=len(ring)) > 0
        # A guard that holds only the Nyquist mode has no profile if the fine grid is odd, and so lacks that mode.
        if not lattice.is_doubled:
            live &= is_reported | (np.bincount(fine_slots.ravel(), minlength=len(ring)) > 0)
        # Power in a guard without modes of its own is attributed to its neighbour nearer the user's bins.
        target = np.arange(len(ring), dtype=np.int32).reshape(-1, sectors)
        if guard_bins:
            outward = [(row, row + 1) for row in reversed(range(GUARDS_BELOW))]
            for row, inner in outward + [(row, row - 1) for row in range(-GUARDS_ABOVE, 0)]:
                target[row] = np.where(live[target[row]], target[row], target[inner])
        counts = sum_by_index(counted * multiplicity(grid.shape), index, len(ring))
        distant = ring > ring[-1] - GUARDS_ABOVE + 1
        return cls(index, lookup(target.ravel(), fine_slots), counted, measured, counts, live, distant, sectors)

    @property
    def slots(self) -> int:
        return len(self.live)

    @property
    def reported(self) -> slice:
        """The slots that are the user's bins."""
        return slice(GUARDS_BELOW * self.sectors, self.slots - GUARDS_ABOVE * self.sectors)

    def last_columns(self, index: Array) -> np.ndarray:
        """For each slot, one more than the last column that it reaches in `index` or `fine_index`; 0 if it is empty."""
        rows = np.asarray(index).reshape(-1, index.shape[-1])
        if self.sectors == 1:  # along the last axis, a ring ends where a later one begins
            is_filled = np.bincount(rows.ravel(), minlength=self.slots) > 0
            return np.searchsorted(np.maximum.accumulate(rows[0]), np.arange(self.slots), side="right") * is_filled
        ends = np.zeros(self.slots, int)
        # Both are flat, since `ufunc.at` reads past the end of values that it has to broadcast.
        np.maximum.at(ends, rows.ravel(), np.tile(np.arange(1, rows.shape[-1] + 1), len(rows)))
        return ends

    def total(self, planes: Array) -> Array:
        """Sums over the native modes of each slot, for any leading axes."""
        if self.sectors > 1 or namespace(planes, self.index) is np:
            return sum_by_index(planes, self.index, self.slots)
        # Mirrored modes share a ring, and adding them first spares XLA half of a slow scatter.
        quadrant = self.index[tuple(slice(size // 2 + 1) for size in self.index.shape[:-1])]
        return sum_by_index(fold(planes, self.index.ndim), quadrant, self.slots)

    def mean(self, values: Array, shape: tuple[int, ...]) -> Array:
        """The plain mean over each slot's modes in the full plane; zero for an empty slot."""
        return self.total(unfold(values, shape) * multiplicity(shape) * self.counted) / self.counts.clip(1)

    def modes(self, shape: tuple[int, ...]) -> np.ndarray:
        """The number of measured modes of the full plane in each of the user's bins."""
        return np.asarray(self.total(self.measured * multiplicity(shape)))[self.reported]


def _slots(shape: tuple[int, ...], grid: Grid, edges: np.ndarray, sectors: int) -> np.ndarray:
    ring = _rings_on_quadrant(wavenumbers(shape, grid.spacing, quadrant=True), edges)
    if sectors == 1:
        return ring
    ring = np.asarray(unfold(ring, shape))
    turns = np.arctan2(*wavenumbers(shape, grid.spacing)) / np.pi
    return ring * sectors + np.floor(turns * sectors + 0.5 + 1e-12).astype(np.int32) % sectors


def sum_by_index(planes: Array, index: Array, length: int) -> Array:
    """Sums of the trailing axes of `planes`, grouped by an index array of their shape."""
    leading = planes.shape[: planes.ndim - index.ndim]
    rows = planes.reshape(-1, index.size)
    if namespace(planes, index) is np:
        # Neighbouring modes mostly share an index, and adding up such runs is faster than sorting each mode.
        flat = index.ravel()
        starts = np.r_[0, np.flatnonzero(flat[1:] != flat[:-1]) + 1]
        runs = (np.add.reduceat(row, starts, dtype=float) for row in rows)
        return np.reshape([np.bincount(flat[starts], row, length) for row in runs], (*leading, length))

    def one(plane: Array) -> Array:
        sums = jnp.zeros(length, plane.dtype).at[index.ravel()]
        return sums.add(plane, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.vmap(one)(rows).reshape(*leading, length)


def check_filled(filled: np.ndarray, edges: np.ndarray, grid: Grid, hint: str = "", width: float = 0.0) -> None:
    """Name the first of the user's bins that holds no modes."""
    if not filled.all():
        first = int(np.argmin(filled.reshape(len(edges) - 1, -1).all(axis=1)))
        k = grid.k
        raise ValueError(
            f"the bin [{edges[first]:.6g}, {edges[first + 1]:.6g}) is empty{hint}. This grid's modes run from "
            f"k = {k[k > 0].min():.6g} to {k.max():.6g}; keep the edges in that range, at least "
            f"{1.3 * max(width, grid.fundamental):.2g} apart."
        )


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


def in_range(k: np.ndarray, k_range: tuple[float, float] | None) -> np.ndarray:
    """Which of the bins with these mean wavenumbers a user has chosen."""
    if k_range is None:
        return np.ones(len(k), bool)
    if len(k_range) != 2 or not k_range[0] < k_range[1]:
        raise ValueError(f"k_range must be the lowest and the highest wavenumber, not {k_range}.")
    return (k >= k_range[0]) & (k <= k_range[1])
