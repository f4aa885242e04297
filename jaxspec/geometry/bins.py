"""Assigning modes to the user's bins, and to hidden guard bins that cover the rest of the plane."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.fields.spectrum import is_sorted
from jaxspec.geometry.modes import fold, unfold
from jaxspec.runtime.arrays import concrete, namespace
from jaxspec.runtime.limits import MAX_BINS, check_limit
from jaxspec.runtime.numerics import lookup
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array, ArrayLike

if TYPE_CHECKING:
    from jaxspec.geometry.base import Geometry
    from jaxspec.geometry.kinds import AnyGrid

# The numbers of guard bins are fixed, so that new edges of the same length need no new compilation.
GUARDS_BELOW = 3
GUARDS_ABOVE = 4
# A mode that lies on an edge belongs to the upper bin, whichever way its wavenumber was rounded.
_ON_EDGE = 1 + 1e-12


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


def _with_guards(edges: np.ndarray, corner: float, resolution: float) -> np.ndarray:
    """The edges, extended by guard bins to cover all wavenumbers up to the `corner`, which is the highest.

    The guards grow wider away from the user's bins. Those for which there is no room have zero width.
    """
    below = [edges[0]]
    width = max(edges[1] - edges[0], resolution)
    for _ in range(GUARDS_BELOW - 1):
        below.append(below[-1] - width if below[-1] - width >= resolution else 0.0)
        width = max(2 * width, 0.7 * below[-1])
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
    multiplicity: Array  # as in `Modes`
    counts: Array  # per slot: the counted modes, in the full plane
    live: Array  # per slot: whether it holds a measured mode
    distant: Array  # per slot: whether it lies above the first upper guard
    sectors: int = field(static=True)

    @classmethod
    def of(
        cls,
        geometry: "Geometry",
        edges: np.ndarray,
        *,
        resolution: float,
        remove_mean: bool,
        guard_bins: bool = True,
        sectors: int = 1,
        cut: np.ndarray | None = None,
    ) -> "Binning":
        check_limit("bins", (len(edges) - 1) * sectors, MAX_BINS, "use wider bins or fewer sectors")
        all_edges = _with_guards(edges, geometry.highest, resolution)
        native_slots, fine_slots = geometry.slots(all_edges, sectors)
        index = np.asarray(unfold(native_slots, geometry.layout))
        counted = ~(geometry.is_mean & remove_mean)
        measured = counted if cut is None else counted & ~cut
        ring = np.repeat(np.arange(len(all_edges) - 1), sectors)
        is_reported = (ring >= GUARDS_BELOW) & (ring <= ring[-1] - GUARDS_ABOVE)
        if not guard_bins:
            measured = measured & is_reported[index]
        live = np.bincount(index[measured], minlength=len(ring)) > 0
        # A guard that holds only the Nyquist mode has no profile if the fine grid is odd, and so lacks that mode.
        live &= is_reported | (np.bincount(fine_slots.ravel(), minlength=len(ring)) > 0)
        # Power in a guard without modes of its own is attributed to its neighbour nearer the user's bins.
        target = np.arange(len(ring), dtype=np.int32).reshape(-1, sectors)
        if guard_bins:
            outward = [(row, row + 1) for row in reversed(range(GUARDS_BELOW))]
            for row, inner in outward + [(row, row - 1) for row in range(-GUARDS_ABOVE, 0)]:
                target[row] = np.where(live[target[row]], target[row], target[inner])
        counts = sum_by_index(counted * geometry.multiplicity, index, len(ring))
        distant = ring > ring[-1] - GUARDS_ABOVE + 1
        fine_index = lookup(target.ravel(), fine_slots)
        return cls(index, fine_index, counted, measured, geometry.multiplicity, counts, live, distant, sectors)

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

    def mean(self, values: Array) -> Array:
        """The plain mean over each slot's modes; zero for an empty slot."""
        return self.total(unfold(values, self.index.shape) * self.multiplicity * self.counted) / self.counts.clip(1)

    @property
    def weights(self) -> Array:
        """The number of measured modes that each entry of the layout stands for."""
        return self.measured * self.multiplicity

    @property
    def modes(self) -> Array:
        """The number of measured modes in each of the user's bins."""
        return self.total(self.weights)[self.reported]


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


def check_filled(filled: np.ndarray, edges: np.ndarray, grid: "AnyGrid", hint: str = "", width: float = 0.0) -> None:
    """Name the first of the user's bins that holds no modes."""
    if not filled.all():
        first = int(np.argmin(filled.reshape(len(edges) - 1, -1).all(axis=1)))
        raise ValueError(
            f"the bin [{edges[first]:.6g}, {edges[first + 1]:.6g}) is empty{hint}. This grid's modes run from "
            f"k = {grid.lowest:.6g} to {grid.k.max():.6g}; keep the edges in that range, at least "
            f"{1.3 * max(width, grid.fundamental):.2g} apart."
        )


def in_range(k: np.ndarray, k_range: tuple[float, float] | None) -> np.ndarray:
    """Which of the bins with these mean wavenumbers a user has chosen."""
    if k_range is None:
        return np.ones(len(k), bool)
    if len(k_range) != 2 or not k_range[0] < k_range[1]:
        raise ValueError(f"k_range must be the lowest and the highest wavenumber, not {k_range}.")
    return (k >= k_range[0]) & (k <= k_range[1])


def between_nodes(k: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node below each k, and how far k lies towards the next. Beyond the ends it counts as the end."""
    position = np.interp(k, nodes, np.arange(len(nodes)))
    lower = position.astype(np.int32)
    return lower, position - lower


def sum_between_nodes(total: Callable[[Array], Array], values: Array, fraction: Array) -> Array:
    """Sums [..., node] in which each value is shared between two nodes. `total` sums by the lower one."""
    xp = namespace(values, fraction)
    sums = total(xp.stack([values * (1 - fraction), values * fraction], -1 - fraction.ndim))
    return sums[..., 0, :] + namespace(sums).roll(sums[..., 1, :], 1, -1)
