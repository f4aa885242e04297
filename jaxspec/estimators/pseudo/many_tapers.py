"""The coupling of several tapers for one isotropic scalar field on a map. It runs on the host.

With the symbols of `expectation.py`, omega_b the inverse transform of a slot's mode weights, and a its taper weights,

    M[b, c] = sum over lags of omega_b A_b xi_c,    A_b = sum_t a[t, b] A_t.

Since xi_c is even along every axis, omega_b A_b can be folded onto the quadrant. One cosine transform then gives the
row's response to every fine mode. What removing the mean takes from that is as in `responses.py`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft

from jaxspec.estimators.pseudo.expectation import MeanPeriodogram
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.lags import orthants, to_half_lags, to_lags
from jaxspec.fields.lattice import Lattice, fold, multiplicity
from jaxspec.runtime.execution.threads import Result, in_threads
from jaxspec.runtime.numerics import add_all, real_product
from jaxspec.runtime.types import Array

_NUMBERS_AT_ONCE = 5 * 2**23  # of the tapers' autocorrelations, which is 0.3 GB
_LARGEST_THREADED = 2**21  # pixels; on a larger map, a second thread's planes would add too much to the memory


def _each(function: Callable[[int], Result], items: Sequence[int], lattice: Lattice, label: str) -> list[Result]:
    return in_threads(function, items, lattice.size if lattice.size <= _LARGEST_THREADED else 0, label=label)


def _rows(form: QuadraticForm, mean: MeanPeriodogram, powers: Array, groups: list[np.ndarray]) -> np.ndarray:
    """The part of M that comes from these groups of tapers. Those in one group have equal weights."""
    lattice = form.lattice
    binning = form.binning
    counts = [min(size, fine // 2 + 1) for size, fine in zip(lattice.shape, lattice.fine_shape, strict=True)]
    autocorrelations = np.empty((2 ** (len(counts) - 1), len(groups), *counts))

    def transform(place: int) -> None:
        power = add_all(mean.window_power(taper) for taper in groups[place])
        autocorrelations[:, place] = orthants(to_half_lags(power, lattice.fine_shape), counts)

    _each(transform, range(len(groups)), lattice, "tapers")
    taper_weights = form.taper_weights[0, [group[0] for group in groups]] / len(autocorrelations)
    mode_weights = form.mode_weights[0] * (lattice.size / multiplicity(lattice.shape))
    ends = binning.last_columns(binning.index)

    def row(slot: int) -> Array:
        own = np.where(binning.index[..., : ends[slot]] == slot, mode_weights[..., : ends[slot]], 0)
        parts = zip(orthants(scipy.fft.irfftn(own, lattice.shape), counts), autocorrelations, strict=True)
        folded = add_all(omega * np.tensordot(taper_weights[:, slot], lags, 1) for omega, lags in parts)
        return sum_by_index(to_lags(folded, lattice.fine_shape) * powers, binning.fine_index, binning.slots)

    matrix = np.zeros((binning.slots,) * 2)
    slots = np.flatnonzero(ends).tolist()
    matrix[slots] = _each(row, slots, lattice, "coupling")
    return matrix


def _mean_loss(form: QuadraticForm, mean: MeanPeriodogram, powers: Array, dtype: type[np.floating]) -> np.ndarray:
    """Row b is Re F(v_b - D sum(v_b) / 2) conj F(D), doubled, where v_b = sum_t a[t, b] w_t (omega_b * w_t)."""
    lattice = form.lattice
    binning = form.binning
    aperture = form.first
    assert aperture.axes is not None
    along_columns, along_rows = (factors.astype(dtype) for factors in aperture.axes)
    window = aperture.window.astype(dtype)
    dual = window / window.sum()
    dual_modes = mean.dual_modes[0][0, 0].astype(np.result_type(dtype, 1j), copy=False)
    # F(w_t), with the axes [factor along the rows, factor along the columns, column of modes, row of modes].
    # Rounding it is harmless, since each mode keeps its own relative precision.
    modes = np.empty((len(along_rows), len(along_columns), *binning.index.shape[::-1]), np.complex64)

    def transform(taper: int) -> None:
        modes[divmod(taper, len(along_rows))[::-1]] = scipy.fft.rfftn(aperture.taper(taper)).T

    _each(transform, range(aperture.count), lattice, "tapers")
    weights = (form.mode_weights[0] * (lattice.size / multiplicity(lattice.shape))).T.astype(dtype, "C")
    index = binning.index.T.copy()
    ends = binning.last_columns(binning.index)

    def row(slot: int) -> Array:
        columns = ends[slot]
        omega = np.where(index[:columns] == slot, weights[:columns], 0)
        table = form.taper_weights[0, :, slot].reshape(aperture.counts).astype(dtype)
        v = np.zeros(lattice.shape, dtype)
        for j in np.flatnonzero(table.any(0)):
            parts = (scipy.fft.ifft(omega * own[:columns], overwrite_x=True) for own in modes[j])
            partial = add_all(
                part * factor for part, factor in zip(parts, table[:, j, None] * along_columns, strict=True)
            )
            v += scipy.fft.irfft(partial.T, lattice.shape[1]) * along_rows[j]
        v *= window
        response = real_product(lattice.to_fine(v - dual * (v.sum(dtype=float) / 2).astype(dtype)), dual_modes)
        response = fold(response, 2) * (2 * multiplicity(lattice.fine_shape) / lattice.fine_size)
        return sum_by_index(response * powers[0], binning.fine_index, binning.slots)

    matrix = np.zeros((binning.slots,) * 2)
    slots = np.flatnonzero(ends).tolist()
    matrix[slots] = _each(row, slots, lattice, "mean")
    return matrix


def many_taper_coupling(
    form: QuadraticForm, mean: MeanPeriodogram, powers: Array, loss_dtype: type[np.floating]
) -> np.ndarray:
    """[slot, slot], for the profiles `powers` on the quadrant."""
    lattice = form.lattice
    _, kinds = np.unique(form.taper_weights[0], axis=0, return_inverse=True)
    groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    rounds = min(math.ceil(len(groups) * lattice.fine_size / 2 / _NUMBERS_AT_ONCE), len(groups))
    per_mode = math.prod(np.ix_(*(multiplicity((size,)) for size in lattice.fine_shape)), start=powers[0])
    matrix = np.sum([_rows(form, mean, per_mode, groups[start::rounds]) for start in range(rounds)], 0)
    return matrix - _mean_loss(form, mean, powers, loss_dtype) if form.first.remove_mean else matrix
