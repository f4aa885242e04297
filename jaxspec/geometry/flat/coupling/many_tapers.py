"""The coupling of several tapers for one isotropic scalar field on a map. It runs on the host.

With the symbols of `expectation.py`, omega_b the inverse transform of a slot's mode weights, and a its taper weights,

    M[b, c] = sum over lags of omega_b A_b xi_c,    A_b = sum_t a[t, b] A_t.

Since xi_c is even along every axis, omega_b A_b can be folded onto the quadrant. One cosine transform then gives the
row's response to every fine mode. What removing the mean takes from that is as in `responses.py`.

Each transform is taken along one axis at a time, in strips, together with the products on either side of it. A plane
named `by_row` has the axes [row, column], and one named `by_column` has them the other way round.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from jaxspec.geometry.base import Form
from jaxspec.geometry.bins import sum_by_index
from jaxspec.geometry.flat.coupling.expectation import MeanPeriodogram, flat_parts
from jaxspec.geometry.flat.lags import cosine_transform, orthants
from jaxspec.geometry.flat.lattice import Lattice, multiplicity
from jaxspec.geometry.modes import fold
from jaxspec.runtime.execution.strips import Workers
from jaxspec.runtime.numerics import add_all, real_product, sum_of_products
from jaxspec.runtime.types import Array

_NUMBERS_AT_ONCE = 2**26  # of the tapers' autocorrelations, which is 0.5 GiB


class _Slots:
    """What the rows of M start from and end with: the slots' mode weights, and their profiles. All are by column."""

    def __init__(self, form: Form, powers: Array) -> None:
        lattice, _, _ = flat_parts(form)
        binning = form.binning
        self.workers = Workers(lattice.size)
        self.count = binning.slots
        self.ends = binning.last_columns(binning.index)
        self.index = binning.index.T.copy()
        self.weights = (form.mode_weights * (lattice.size / multiplicity(lattice.shape))).T.copy()
        self.fine_index = binning.fine_index.T.copy()
        self.powers = (powers[0] * multiplicity(lattice.fine_shape)).T.copy()

    def binned(self, response: Callable[[slice], Array]) -> Array:
        """A row of M, from its response to the fine modes of the quadrant, which is asked for strip by strip."""

        def of_strip(columns: slice) -> Array:
            return sum_by_index(response(columns) * self.powers[columns], self.fine_index[columns], self.count)

        return add_all(self.workers.in_strips(of_strip, *self.powers.shape))

    def matrix(self, row: Callable[[int], Array], label: str) -> np.ndarray:
        matrix = np.zeros((self.count, self.count))
        occupied = np.flatnonzero(self.ends).tolist()
        matrix[occupied] = self.workers.run(row, occupied, label)
        return matrix


def _lag_counts(lattice: Lattice) -> list[int]:
    """Along each axis, the number of lags from 0 that pairs of pixels can have."""
    return [min(size, fine // 2 + 1) for size, fine in zip(lattice.shape, lattice.fine_shape, strict=True)]


def _autocorrelations(form: Form, groups: list[np.ndarray]) -> np.ndarray:
    """The sum of A_t over each group of tapers, with the axes [orthant, group, *lags]."""
    lattice, aperture, _ = flat_parts(form)
    assert aperture.axes is not None
    along_columns, along_rows = aperture.axes
    fine_height, fine_width = lattice.fine_shape
    counts = _lag_counts(lattice)
    workers = Workers(lattice.size)
    autocorrelations = np.zeros((2, len(groups), *counts))

    def add_taper(place: int, i: int, j: int) -> None:
        def across(rows: slice) -> Array:
            return scipy.fft.rfft(aperture.window[rows] * along_rows[j], fine_width)

        def down_and_back(columns: slice) -> Array:
            modes = scipy.fft.fft(by_column[columns] * along_columns[i], fine_height)
            return scipy.fft.ihfft(real_product(modes, modes))[:, : counts[0]]

        def back_across(rows: slice) -> None:
            autocorrelations[:, place, rows] += orthants(scipy.fft.irfft(by_row[rows], fine_width), counts)

        by_column = workers.transposed(across, (fine_width // 2 + 1, lattice.shape[0]), complex)
        by_row = workers.transposed(down_and_back, (counts[0], fine_width // 2 + 1), complex)
        workers.in_strips(back_across, *by_row.shape)

    def add_group(place: int) -> None:
        for taper in groups[place]:
            add_taper(place, *divmod(taper, len(along_rows)))

    workers.run(add_group, range(len(groups)), "tapers")
    return autocorrelations


def _rows(form: Form, slots: _Slots, groups: list[np.ndarray]) -> np.ndarray:
    """The part of M that comes from these groups of tapers. Those in one group have equal weights."""
    lattice, _, _ = flat_parts(form)
    fine_height, fine_width = lattice.fine_shape
    counts = _lag_counts(lattice)
    autocorrelations = _autocorrelations(form, groups)
    taper_weights = form.taper_weights[[group[0] for group in groups]] / 2  # the two orthants are averaged
    mirrored = multiplicity((fine_height,))

    def row(slot: int) -> Array:
        def down(columns: slice) -> Array:
            weights = np.where(slots.index[columns] == slot, slots.weights[columns], 0)
            return scipy.fft.ifft(weights)[:, : counts[0]]

        def across(rows: slice) -> Array:
            omega = orthants(scipy.fft.irfft(by_row[rows], lattice.shape[1]), counts)
            strip = autocorrelations[:, :, rows]
            weighted = taper_weights[:, slot] @ strip.reshape(2, len(groups), -1)
            return cosine_transform(sum_of_products(omega, list(weighted.reshape(2, -1, counts[1]))), (fine_width,))

        by_row = slots.workers.transposed(down, (counts[0], slots.ends[slot]), complex)
        by_column = slots.workers.transposed(across, (fine_width // 2 + 1, counts[0]), float)
        return slots.binned(lambda columns: cosine_transform(by_column[columns], (fine_height,)) * mirrored)

    return slots.matrix(row, "coupling")


def _mean_loss(form: Form, slots: _Slots, dual_modes: Array, dtype: type[np.floating]) -> np.ndarray:
    """Row b is Re F(v_b - D sum(v_b) / 2) conj F(D), doubled, where v_b = sum_t a[t, b] w_t (omega_b * w_t)."""
    lattice, aperture, _ = flat_parts(form)
    height, width = lattice.shape
    fine_height, fine_width = lattice.fine_shape
    assert aperture.axes is not None
    along_columns, along_rows = (factors.astype(dtype) for factors in aperture.axes)
    window = aperture.window.astype(dtype, copy=False)
    modes = _taper_modes(form)
    complex_dtype = np.result_type(dtype, 1j)

    def against_the_dual(fine_modes: Callable[[slice], Array]) -> Array:
        def response(columns: slice) -> Array:
            products = real_product(fine_modes(columns), dual_modes[:, columns].T.copy())
            return fold(products.T, 2).T

        return slots.binned(response) * (2 / lattice.fine_size)

    of_dual = against_the_dual(lambda columns: dual_modes[:, columns].T)

    def row(slot: int) -> Array:
        table = form.taper_weights[:, slot].reshape(aperture.counts).astype(dtype)
        used = np.flatnonzero(table.any(0))
        factors = table.T[:, :, None] * along_columns.repeat(2, -1)

        def down(columns: slice) -> Array:
            is_own = slots.index[columns] == slot  # a thin ring, so its modes are picked out before they are weighted
            places = np.flatnonzero(is_own)
            weights = slots.weights[columns].take(places)
            partials = np.empty((len(used), *is_own.shape), complex_dtype)
            for j, partial in zip(used, partials, strict=True):
                parts = np.zeros((len(along_columns), *is_own.shape), complex_dtype)
                for part, own in zip(parts, modes[j], strict=True):
                    part.ravel()[places] = own[columns].take(places) * weights
                parts = scipy.fft.ifft(parts, overwrite_x=True)
                # Real and imaginary parts take the same factors, and NumPy is twice as fast if it sees real numbers.
                np.einsum("icr,ir->cr", parts.view(dtype), factors[j], out=partial.view(dtype))
            return partials

        def across(rows: slice) -> Array:
            v = sum_of_products(scipy.fft.irfft(by_row[:, rows], width), list(along_rows[used]))
            return scipy.fft.rfft(v * window[rows], fine_width)

        by_row = slots.workers.transposed(down, (len(used), height, slots.ends[slot]), complex_dtype)
        by_column = slots.workers.transposed(across, (fine_width // 2 + 1, height), complex_dtype)
        total = by_column[0].real.sum(dtype=float)
        return against_the_dual(lambda columns: scipy.fft.fft(by_column[columns], fine_height)) - of_dual * total / 2

    return slots.matrix(row, "mean")


def _taper_modes(form: Form) -> np.ndarray:
    """F(w_t) by column, with the leading axes [factor along the rows, factor along the columns].

    Rounding it to single precision is harmless, since each mode keeps its own relative precision.
    """
    lattice, aperture, _ = flat_parts(form)
    assert aperture.axes is not None
    along_columns, along_rows = aperture.axes
    workers = Workers(lattice.size)
    shape = form.binning.index.shape[::-1]
    modes = np.empty((len(along_rows), len(along_columns), *shape), np.complex64)

    def transform(j: int) -> None:
        def across(rows: slice) -> Array:
            return scipy.fft.rfft(aperture.window[rows] * along_rows[j])

        def down(columns: slice) -> None:
            for own, factor in zip(modes[j], along_columns, strict=True):
                own[columns] = scipy.fft.fft(by_column[columns] * factor, overwrite_x=True)

        by_column = workers.transposed(across, shape, complex)
        workers.in_strips(down, *shape)

    workers.run(transform, range(len(along_rows)), "tapers")
    return modes


def many_taper_coupling(form: Form, mean: MeanPeriodogram, powers: Array, loss_dtype: type[np.floating]) -> np.ndarray:
    """[slot, slot], for the profiles `powers` on the quadrant."""
    _, kinds = np.unique(form.taper_weights, axis=0, return_inverse=True)
    groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    rounds = min(math.ceil(len(groups) * 2 * math.prod(_lag_counts(mean.lattice)) / _NUMBERS_AT_ONCE), len(groups))
    slots = _Slots(form, powers)
    matrix = np.sum([_rows(form, slots, groups[start::rounds]) for start in range(rounds)], 0)
    if form.first.remove_mean:
        matrix -= _mean_loss(form, slots, mean.dual_modes[0][0, 0], loss_dtype)
    return matrix
