"""The coupling of several tapers for one isotropic scalar field on a large map. It runs on the host.

With the symbols of `expectation.py`, omega_b the inverse transform of a slot's mode weights, and a its taper weights,

    M[b, c] = sum over lags of omega_b A_b xi_c,    A_b = sum_t a[t, b] A_t.

Since xi_c is even along every axis, omega_b A_b can be folded onto the quadrant. One cosine transform then gives the
row's response to every fine mode. What removing the mean takes from that is as in `responses.py`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft

from jaxspec.geometry.base import Form
from jaxspec.geometry.bins import sum_by_index
from jaxspec.geometry.flat.coupling.expectation import MeanPeriodogram, flat_parts, window_power
from jaxspec.geometry.flat.lags import cosine_transform, to_half_lags
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.geometry.modes import fold
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import add_all, real_product, sum_of_products
from jaxspec.runtime.types import Array

_NUMBERS_AT_ONCE = 2**26  # of the tapers' autocorrelations, which is 0.5 GiB


def _orthants(half_lags: Array, counts: Sequence[int]) -> list[Array]:
    """The first `counts` lags, forwards and backwards along the last axis."""
    return [half_lags[: counts[0], : counts[1]], np.roll(half_lags[: counts[0], ::-1], 1, 1)[:, : counts[1]]]


def _rows(form: Form, response: Callable[[int, Array], Array], powers: Array, label: str) -> np.ndarray:
    """M, from each slot's `response` to the fine quadrant. That takes the slot, and its weights up to their end."""
    lattice, _, _ = flat_parts(form)
    binning = form.binning
    ends = binning.last_columns(binning.index)
    weights = form.mode_weights * (lattice.size / lattice.multiplicity)
    powers = powers[0] * lattice.fine_multiplicity

    def row(slot: int) -> Array:
        omega = np.where(binning.index[:, : ends[slot]] == slot, weights[:, : ends[slot]], 0)
        return sum_by_index(response(slot, omega) * powers, binning.fine_index, binning.slots)

    matrix = np.zeros((binning.slots, binning.slots))
    matrix[ends > 0] = in_threads(row, np.flatnonzero(ends).tolist(), lattice.size, label=label)
    return matrix


def _of_groups(form: Form, groups: list[np.ndarray], counts: list[int], powers: Array) -> np.ndarray:
    """The part of M that comes from these groups of tapers. Those in one group have equal weights."""
    lattice, aperture, _ = flat_parts(form)
    autocorrelations = np.zeros((2, len(groups), *counts))

    def add_group(place: int) -> None:
        power = add_all(window_power(lattice, aperture, None, taper) for taper in groups[place])
        autocorrelations[:, place] = _orthants(to_half_lags(power, lattice.fine_shape), counts)

    in_threads(add_group, range(len(groups)), lattice.size, label="tapers")
    taper_weights = form.taper_weights[[group[0] for group in groups]] / 2  # the two orthants are averaged
    mirrored = multiplicity(lattice.fine_shape[:1])[:, None]

    def response(slot: int, omega: Array) -> Array:
        lags = _orthants(scipy.fft.irfft(scipy.fft.ifft(omega, axis=0), lattice.shape[1]), counts)
        weighted = taper_weights[:, slot] @ autocorrelations.reshape(2, len(groups), -1)
        folded = sum_of_products(lags, list(weighted.reshape(2, *counts)))
        return cosine_transform(folded, lattice.fine_shape) * mirrored

    return _rows(form, response, powers, "coupling")


def _mean_loss(form: Form, dual_modes: Array, powers: Array, dtype: type[np.floating]) -> np.ndarray:
    """Row b is Re F(v_b - D sum(v_b) / 2) conj F(D), doubled, where v_b = sum_t a[t, b] w_t (omega_b * w_t).

    Tapers that share their factor along the rows are summed between the two steps of the inverse transform.
    """
    lattice, aperture, _ = flat_parts(form)
    assert aperture.axes is not None
    along_columns, along_rows = (factors.astype(dtype) for factors in aperture.axes)
    window = aperture.window.astype(dtype, copy=False)
    dual = aperture.duals[0].astype(dtype)
    dual_modes = dual_modes.astype(np.result_type(dtype, 1j)) * (2 / lattice.fine_size)

    def transform(across: Array) -> list[Array]:
        """F(w_t) by column. Rounding it is harmless, since each mode keeps its own relative precision."""
        by_column = scipy.fft.rfft(aperture.window * across).T.copy()
        return [scipy.fft.fft(by_column * down).astype(np.complex64) for down in (aperture.axes or ())[0]]

    modes = in_threads(transform, list(aperture.axes[1]), lattice.size, label="tapers")

    def response(slot: int, omega: Array) -> Array:
        table = form.taper_weights[:, slot].reshape(aperture.counts).astype(dtype)
        by_column = np.ascontiguousarray(omega.T, dtype)
        v = np.zeros(lattice.shape, dtype)
        for j in np.flatnonzero(table.any(0)):
            parts = (scipy.fft.ifft(own[: len(by_column)] * by_column, overwrite_x=True) for own in modes[j])
            partial = sum_of_products(parts, list(table[:, j, None] * along_columns))
            v += scipy.fft.irfft(partial.T, lattice.shape[1]) * along_rows[j]
        v *= window
        v -= dual * dtype(v.sum(dtype=float) / 2)
        return fold(real_product(lattice.to_fine(v), dual_modes), 2)

    return _rows(form, response, powers, "mean")


def many_taper_coupling(form: Form, mean: MeanPeriodogram, powers: Array, loss_dtype: type[np.floating]) -> np.ndarray:
    """[slot, slot], for the profiles `powers` on the quadrant."""
    lattice = mean.lattice
    # Along each axis, the number of lags from 0 that pairs of pixels can have.
    counts = [min(size, fine // 2 + 1) for size, fine in zip(lattice.shape, lattice.fine_shape, strict=True)]
    _, kinds = np.unique(form.taper_weights, axis=0, return_inverse=True)
    groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    rounds = min(math.ceil(len(groups) * 2 * math.prod(counts) / _NUMBERS_AT_ONCE), len(groups))
    matrix = np.sum([_of_groups(form, groups[start::rounds], counts, powers) for start in range(rounds)], 0)
    if mean.first.remove_mean:
        matrix -= _mean_loss(form, mean.projections[0].dual_modes[0, 0], powers, loss_dtype)
    return matrix
