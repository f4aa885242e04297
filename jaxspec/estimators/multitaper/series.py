"""Multitaper spectra of evenly sampled series, with SciPy's conventions."""

import functools
from collections.abc import Callable
from typing import TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.multitaper import kernels
from jaxspec.estimators.multitaper.adaptive import report_weights
from jaxspec.estimators.multitaper.combining import Combiner
from jaxspec.estimators.multitaper.densities import CrossSpectralDensity, LineTest, PowerSpectralDensity, Spectrogram
from jaxspec.estimators.multitaper.gaps.spectra import GapFiller, Outcome
from jaxspec.filters.dpss import slepian_basis
from jaxspec.filters.tapers import Slepian
from jaxspec.intake.fill import Fill
from jaxspec.intake.series import Timed, take_series
from jaxspec.runtime.arrays import check_choice, float_type, namespace, whole_number
from jaxspec.runtime.execution.batching import map_in_own_precision
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.limits import MAX_PIXELS, check_limit, check_memory
from jaxspec.runtime.types import Array, ArrayLike, Scalar


def _run(
    kernel: kernels.Kernel,
    with_gaps: Callable[..., Outcome],
    series: Timed,
    tapers: Slepian,
    detrend: str | bool,
    nfft: int | None,
    weighting: str = "eigenvalue",
    tol: float = 1e-6,
    max_iter: int = 5000,
) -> tuple[Array, list[Array], Array, Array]:
    """The frequencies, the arrays that `kernel` gives for each series, its convergence and its steps.

    `with_gaps` is the method of `GapFiller` that stands in for the kernel where samples are missing.
    """
    check_choice(detrend, "detrend", ("constant", "linear", False))
    length = whole_number(series.values[0].shape[series.axis], "the number of samples", minimum=3)
    nfft = length if nfft is None else whole_number(nfft, "nfft, the padded length,", minimum=length)
    check_limit("samples", nfft, MAX_PIXELS, "lower nfft")
    check_memory(f"Transforming {nfft:,} samples", 64.0 * nfft * tapers.count, "lower nfft or count")
    with float64(tapers, needed_by="Computing Slepian tapers") as deliver:
        rows, leakage = deliver(slepian_basis(length, tapers.nw, tapers.count))
    with float64(series.values, tapers, series.fs) as deliver:
        arrays = [namespace(array).moveaxis(array, series.axis, -1) for array in series.values]
        setup = kernels.Setup(
            tapers=rows,
            combiner=Combiner.of(leakage, weighting, tol, max_iter),
            density=jnp.asarray(1 / series.fs),
            nfft=nfft,
            detrend=detrend,
            one_sided=np.result_type(*map(float_type, arrays)).kind != "c",
        )
        frequency = (np.fft.rfftfreq(nfft) if setup.one_sided else np.fft.fftfreq(nfft)) * series.fs
        output = map_in_own_precision(kernel, setup, *arrays, item_ndim=1).results
        if not is_traced(output) and not np.isfinite(np.asarray(output[0][0])[..., 1]).all():
            filler = GapFiller(setup, float(tapers.nw), np.asarray(frequency))
            output = jax.tree.map(np.array, output)
            filler.mend(functools.partial(with_gaps, filler, kernel), list(map(np.asarray, arrays)), output)
            output = jax.device_put(output)
        results, converged, steps = output
        if kernel is kernels.cross and setup.combiner.adaptive:
            report_weights(converged, 'use weighting="eigenvalue"')
        elif not is_traced(converged):  # under jit, the result's `converged` is the report
            report_weights(converged, "raise max_iter or tol")
        if series.axis != arrays[0].ndim - 1:
            results = [jnp.moveaxis(result, -1, series.axis) for result in results]
        return deliver((frequency, list(results), converged, steps))


def _at_least_two(tapers: Slepian, purpose: str) -> Slepian:
    if tapers.count < 2:
        raise ValueError(f"{purpose} compares tapers, so count must be at least 2.")
    return tapers


def psd(
    x: ArrayLike,
    fs: Scalar | None = None,
    *,
    nw: Scalar = 4.0,
    count: int | None = None,
    axis: int | None = None,
    detrend: str | bool = "constant",
    nfft: int | None = None,
    weighting: str = "adaptive",
    jackknife: bool = False,
    tol: float = 1e-6,
    max_iter: int = 5000,
    fill: Fill = "auto",
) -> PowerSpectralDensity:
    """The multitaper power spectral density: one-sided for real series, in `fftfreq` order for complex ones.

    NaN, masked entries and absent rows of an index are gaps. They cost degrees of freedom, but no frequencies. Where
    they hide a part of the spectrum, an `AssumptionWarning` says so. Under `jit`, `grad` or `vmap`, a series with
    gaps gives NaN.

    Args:
        x: One series or a batch, which may be a pandas Series or DataFrame, or a DataArray.
        fs: The sampling frequency. By default it comes from the index or the coordinate, in Hz for times, or is 1.
        nw: The time-bandwidth product.
        count: The number of tapers; by default `2 * nw - 1`, rounded down.
        axis: The axis of time. By default it is the one that has dates, or else the last.
        detrend: `"constant"`, `"linear"` or `False`.
        nfft: Pad with zeros to this length.
        weighting: `"adaptive"` or `"eigenvalue"`.
        jackknife: Whether to find the variance of log power by leaving out each taper in turn.
        tol: A frequency has settled when a step changes it by less than this fraction.
        max_iter: The most steps to take.
        fill: The value that marks missing samples, or None if there is none. By default, marks such as -9999 are
            found and taken as gaps, with an `AssumptionWarning`.

    Returns:
        The frequencies in the units of `fs`, and the power in the series' unit squared per unit of frequency. The axis
        of time is replaced by one of frequency.

    Raises:
        ValueError: If the series holds infinity, is unevenly sampled, or has too few samples for the tapers.

    Example:
        >>> result = js.psd(np.sin(2 * np.pi * 10 * np.arange(1000) / 100), fs=100)
        >>> round(float(np.sum(np.asarray(result.power)) * result.frequency[1]), 1)
        0.5
    """
    series = take_series([x], fs, axis, fill)
    tapers = _at_least_two(Slepian(nw, count), "the jackknife") if jackknife else Slepian(nw, count)
    frequency, (power, dof, *variance), converged, steps = _run(
        kernels.Density(jackknife), GapFiller.density, series, tapers, detrend, nfft, weighting, tol, max_iter
    )
    log_variance = variance[0] if jackknife else None
    labels = series.unit, series.time_unit, series.dims
    return PowerSpectralDensity(frequency, power, dof, converged, steps, log_variance, tapers.count, *labels)


def csd(
    x: ArrayLike,
    y: ArrayLike,
    fs: Scalar | None = None,
    *,
    nw: Scalar = 4.0,
    count: int | None = None,
    axis: int | None = None,
    detrend: str | bool = "constant",
    nfft: int | None = None,
    weighting: str = "adaptive",
    fill: Fill = "auto",
) -> CrossSpectralDensity:
    """The multitaper cross-spectral density of two series, with their coherence and phase.

    Args:
        x: One series or a batch.
        y: Another, of the same shape. If both carry their times, they are matched by those. The series of a
            batch are paired by their position.
        fs: The sampling frequency, as for `psd`.
        nw: The time-bandwidth product.
        count: The number of tapers; by default `2 * nw - 1`, rounded down.
        axis: The axis of time. By default it is the one that has dates, or else the last.
        detrend: `"constant"`, `"linear"` or `False`.
        nfft: Pad with zeros to this length.
        weighting: `"adaptive"` or `"eigenvalue"`.
        fill: The value that marks missing samples, as for `psd`.

    Returns:
        The frequencies; the complex power, in the product of the series' units per unit of frequency; the squared
        coherence; and the phase in radians. The axis of time is replaced by one of frequency.

    Raises:
        ValueError: If the shapes differ, or as for `psd`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=256)
        >>> bool(np.allclose(js.csd(x, 2 * x).coherence, 1))
        True
    """
    series = take_series([x, y], fs, axis, fill)
    frequency, results, _, _ = _run(
        kernels.cross, GapFiller.cross, series, Slepian(nw, count), detrend, nfft, weighting
    )
    return CrossSpectralDensity(frequency, *results)


def line_test(
    x: ArrayLike,
    fs: Scalar | None = None,
    *,
    nw: Scalar = 4.0,
    count: int | None = None,
    axis: int | None = None,
    detrend: str | bool = "constant",
    nfft: int | None = None,
    fill: Fill = "auto",
) -> LineTest:
    """Thomson's F-test for a pure sinusoid at each frequency.

    The p-value is that of one frequency: to search N of them at some level, compare it with level / N.

    Args:
        x: One series or a batch.
        fs: The sampling frequency, as for `psd`.
        nw: The time-bandwidth product.
        count: The number of tapers; by default `2 * nw - 1`, rounded down.
        axis: The axis of time. By default it is the one that has dates, or else the last.
        detrend: `"constant"`, `"linear"` or `False`.
        nfft: Pad with zeros to this length.
        fill: The value that marks missing samples, as for `psd`.

    Returns:
        The frequencies, the F statistic, its p-value, and the line's complex amplitude in the series' unit. The axis of
        time is replaced by one of frequency.

    Raises:
        ValueError: If there are fewer than two tapers, or as for `psd`.
    """
    tapers = _at_least_two(Slepian(nw, count), "the F-test")
    series = take_series([x], fs, axis, fill)
    frequency, results, _, _ = _run(kernels.lines, GapFiller.lines, series, tapers, detrend, nfft)
    return LineTest(frequency, *results)


class _DensityOptions(TypedDict, total=False):
    nw: Scalar
    count: int | None
    detrend: str | bool
    nfft: int | None
    weighting: str
    jackknife: bool
    tol: float
    max_iter: int


def spectrogram(
    x: ArrayLike,
    fs: Scalar | None = None,
    *,
    nperseg: int = 256,
    noverlap: int | None = None,
    axis: int | None = None,
    fill: Fill = "auto",
    **options: Unpack[_DensityOptions],
) -> Spectrogram:
    """The multitaper spectra of overlapping segments of a series.

    Args:
        x: One series or a batch.
        fs: The sampling frequency, as for `psd`.
        nperseg: The number of samples in a segment.
        noverlap: The number that it shares with the next; by default half.
        axis: The axis of time. By default it is the one that has dates, or else the last.
        fill: The value that marks missing samples, as for `psd`.
        **options: Further arguments of `psd`.

    Returns:
        The frequencies, the times of the segments' centres, and the power `(..., frequency, time)` in the units of
        `psd`.

    Raises:
        ValueError: If a segment is longer than the series or no longer than the overlap, or as for `psd`.
    """
    series = take_series([x], fs, axis, fill)
    x = series.values[0]
    fs = series.fs
    axis = series.axis
    nperseg = whole_number(nperseg, "nperseg", minimum=3)
    step = nperseg - (nperseg // 2 if noverlap is None else whole_number(noverlap, "noverlap", minimum=0))
    if step < 1 or nperseg > x.shape[axis]:
        raise ValueError(f"nperseg must exceed noverlap, and fit in a series of shape {x.shape}.")
    starts = np.arange(0, x.shape[axis] - nperseg + 1, step)
    if isinstance(x, jax.Array):
        segments: Array = jnp.moveaxis(x, axis, -1)[..., starts[:, None] + np.arange(nperseg)]
    else:
        segments = np.lib.stride_tricks.sliding_window_view(np.moveaxis(x, axis, -1), nperseg, -1)[..., ::step, :]
    result = psd(segments, fs, fill=None, **options)
    return Spectrogram(result.frequency, (starts + nperseg / 2) / fs, result.power.swapaxes(-1, -2))
