"""The whitening matrix G, held as one stencil for the pixels far from any gap, and a row each for the others."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
from equinox import field

from jaxspec.estimators.optimal.conditionals import Patterns, batches, conditional_rows
from jaxspec.estimators.optimal.neighbours import Neighbours
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import as_complex, fft_for
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import add_all, lookup
from jaxspec.runtime.progress import track
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

# Applying the common stencil costs four FFTs. That pays if it serves at least this fraction of the pixels.
_LEAST_SHARE = 0.15
_ENTRIES_AT_ONCE = 2**18  # of the rows, so that their products stay in the CPU's cache


class Rows(NamedTuple):
    """Rows of G in equal batches. A row's last index is its own pixel, and padding has zero weights."""

    indices: Array  # [batch, place, row]
    weights: Array  # [batch, component of the residual, component, place, row]


class Whitening(Internal):
    """G for the components of one kind: T, or Q and U. Maps and residuals are both [component, *shape]."""

    rows: Rows
    stencil: Array | None  # [real and imaginary, component of the residual, component, *modes]
    regular: Array  # the pixels whose row is the stencil
    shape: tuple[int, ...] = field(static=True)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.shape) + 1))

    @property
    def _fft_shape(self) -> tuple[int, ...]:
        return fast_shape(self.shape)

    def _filter(self, maps: Array, transposed: bool) -> Array:
        assert self.stencil is not None
        real = self.stencil[0]
        imag = self.stencil[1]
        gain = as_complex(real.swapaxes(0, 1), -imag.swapaxes(0, 1)) if transposed else as_complex(real, imag)
        fft = fft_for(gain, maps)
        modes = fft.rfftn(maps, self._fft_shape, self._axes)
        mixed = sum((gain[:, j] * modes[j] for j in range(1, len(maps))), gain[:, 0] * modes[0])
        return fft.irfftn(mixed, self._fft_shape, self._axes)[(slice(None), *map(slice, self.shape))]

    def whiten(self, maps: Array) -> tuple[Array, Array]:
        """G d: the residuals of the stencil, [component, *shape], and those of the rows, [batch, component, row]."""
        flat = maps.reshape(len(maps), -1)
        xp = namespace(maps, *self.rows)
        if xp is np:
            residuals = (_sparse(self.rows, flat.shape[1]) @ flat.ravel()).reshape(
                len(self.rows.indices), len(maps), -1
            )
        else:
            residuals = jax.lax.map(lambda rows: _row_residuals(rows, flat), self.rows)
        if self.stencil is None:
            return xp.zeros_like(maps), residuals
        return xp.where(self.regular, self._filter(maps, False), 0), residuals

    def split(self, residuals: Array) -> tuple[Array, Array]:
        """Residuals [component, *shape] in the form that `whiten` gives."""
        by_row = lookup(residuals.reshape(len(residuals), -1), self.rows.indices[:, -1])
        return namespace(by_row).where(self.regular, residuals, 0), by_row.swapaxes(0, 1)

    def transposed(self, of_stencil: Array, of_rows: Array) -> Array:
        """G' z, for z in the form that `whiten` gives."""
        start = of_stencil if self.stencil is None else self._filter(of_stencil, True)
        if namespace(start, of_rows, *self.rows) is np:
            return start + (_sparse(self.rows, start[0].size).T @ of_rows.ravel()).reshape(start.shape)
        flat = jax.lax.scan(_add_rows, start.reshape(len(start), -1), (self.rows, of_rows))[0]
        return flat.reshape(start.shape)


@remembered
def _sparse(rows: Rows, pixels: int) -> scipy.sparse.csr_array:
    """The same rows as one matrix, for the host."""
    weights = np.moveaxis(np.asarray(rows.weights), -1, 2)
    components, places = weights.shape[-2:]
    starts = pixels * np.arange(components, dtype=np.int32)[:, None]
    columns = np.broadcast_to(rows.indices.mT[:, None, :, None] + starts, weights.shape)
    ends = np.arange(0, weights.size + 1, components * places, dtype=np.int32)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), ends), (len(ends) - 1, components * pixels))


def _row_residuals(rows: Rows, flat: Array) -> Array:
    return jnp.sum(rows.weights * lookup(flat, rows.indices), (1, 2))


def _add_rows(flat: Array, batch: tuple[Rows, Array]) -> tuple[Array, None]:
    rows, residuals = batch
    parts = add_all(rows.weights[i] * residuals[i] for i in range(len(residuals)))
    add = functools.partial(_scatter_add, indices=rows.indices.ravel())
    return jnp.stack([add(total, part.ravel()) for total, part in zip(flat, parts, strict=True)]), None


def _scatter_add(total: jax.Array, values: Array, indices: Array) -> Array:
    return total.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def fast_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(scipy.fft.next_fast_len(size, real=True) for size in shape)


def _rounded_up(count: int) -> int:
    """A count rounded up by at most a quarter, so that similar masks give arrays of one shape, and share programs."""
    step = 2 ** max(int(math.log2(max(count, 1))) - 2, 5)
    return step * max(math.ceil(count / step), 1)


def solve_patterns(neighbours: Neighbours, xi: Array, variance: np.ndarray | None) -> np.ndarray:
    """[pattern, component of the residual, place, component]."""
    components = len(xi)
    numbers = batches(neighbours, len(xi))
    table = np.empty((*numbers.shape, components, neighbours.choices.shape[1], components))
    for batch, chosen in enumerate(track(numbers, "stencils")):
        table[batch] = conditional_rows(xi, Patterns.of(neighbours, chosen, variance, components))
    return table.reshape(-1, *table.shape[2:])[: len(neighbours.choices)]


def make_whitening(neighbours: Neighbours, table: np.ndarray, shape: tuple[int, ...]) -> Whitening:
    components, places = table.shape[1:3]
    commonest = np.argmax(np.bincount(neighbours.pattern))
    offsets = neighbours.offsets[neighbours.choices[commonest]]
    # A stencil that reaches around the edges of a periodic map would meet the FFT's padding instead.
    position = np.transpose(np.unravel_index(neighbours.pixels, shape))
    is_inside = np.all((position + offsets.min(0) >= 0) & (position + offsets.max(0) < shape), 1)
    is_regular = (neighbours.pattern == commonest) & is_inside
    stencil = None
    if is_regular.sum() < _LEAST_SHARE * math.prod(shape):
        is_regular[:] = False
    else:
        kernel = np.zeros((*fast_shape(shape), components, components))
        np.add.at(kernel, tuple(-offsets.T), table[commonest].swapaxes(0, 1))
        gain = np.moveaxis(scipy.fft.rfftn(kernel, axes=range(len(shape))), (-2, -1), (0, 1))
        stencil = np.stack([gain.real, gain.imag])
    regular = np.zeros(shape, bool)
    regular.flat[neighbours.pixels[is_regular]] = True

    others = np.flatnonzero(~is_regular)
    size = min(_rounded_up(len(others)), _rounded_up(_ENTRIES_AT_ONCE // (places * components**2)))
    count = math.ceil(_rounded_up(len(others)) / size)
    indices = np.zeros((count, places, size), np.int32)
    weights = np.zeros((count, components, components, places, size))
    for batch, start in enumerate(range(0, len(others), size)):
        pixels, pattern = (array[others[start : start + size]] for array in (neighbours.pixels, neighbours.pattern))
        indices[batch, :, : len(pixels)] = neighbours.indices(pixels, pattern, shape).T
        weights[batch, ..., : len(pixels)] = table[pattern].transpose(1, 3, 2, 0)
    return Whitening(Rows(indices, weights), stencil, regular, shape)


def lag_sums(neighbours: Neighbours, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A[component, component, *lags]: the sum over pixels x of W(x, x - lag), with lags modulo `shape`."""
    components = table.shape[1]
    weights = table * np.sqrt(np.bincount(neighbours.pattern))[:, None, None, None]
    columns = np.broadcast_to(neighbours.choices[:, None, :, None] * components + np.arange(components), table.shape)
    rows = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), np.arange(0, table.size + 1, table[0, 0].size)))
    products = (rows.T @ rows).tocoo()
    (first, i), (second, j) = (np.divmod(own, components) for own in (products.row, products.col))
    sums = np.zeros((components, components, *shape))
    np.add.at(sums, (i, j, *((neighbours.offsets[first] - neighbours.offsets[second]) % shape).T), products.data)
    return sums
