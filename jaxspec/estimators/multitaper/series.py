"""Multitaper spectra of evenly sampled series, with SciPy's conventions."""

import dataclasses
from collections.abc import Callable
from typing import TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.multitaper.adaptive import report_weights
from jaxspec.estimators.multitaper.combining import Combiner
from jaxspec.estimators.multitaper.densities import CrossSpectralDensity, LineTest, PowerSpectralDensity, Spectrogram
from jaxspec.fields.lattice import multiplicity
from jaxspec.filters.dpss import slepian_basis
from jaxspec.filters.tapers import Slepian
from jaxspec.intake.coordinates import timed_series
from jaxspec.runtime.arrays import as_lazy_float, check_choice, float_type, namespace, parameter, whole_number
from jaxspec.runtime.execution.batching import map_in_own_precision
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.limits import MAX_PIXELS, check_limit, check_memory
from jaxspec.runtime.numerics import ratio, real_product, root
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array, ArrayLike, Scalar


class _Setup(Pytree):
    tapers: Array
    combiner: Combiner
    density: Array  # from variance per sample to power per unit frequency
    nfft: int = field(static=True)
    detrend: str | bool = field(static=True)
    one_sided: bool = field(static=True)

    def modes(self, series: Array) -> tuple[Array, Array]:
        """[taper, frequency] for the series scaled to unit variance, and that variance."""
        if self.detrend:
            series = series - jax.lax.stop_gradient(series[0])
            series = series - jnp.mean(series)
        if self.detrend == "linear":
            ramp = jnp.linspace(-1, 1, len(series), dtype=self.tapers.dtype)
            series = series - ramp * jnp.sum(ramp * series) / jnp.sum(ramp**2)
        variance = jnp.mean(real_product(series, series))
        transform = jnp.fft.rfft if self.one_sided else jnp.fft.fft
        return transform(self.tapers * (series * ratio(1.0, root(variance))), self.nfft), variance

    @property
    def sides(self) -> Array:
        """2 where a frequency stands for its negative too; DC and Nyquist do not."""
        return (multiplicity((self.nfft,)) if self.one_sided else np.ones(1)).astype(self.tapers.dtype)


@dataclasses.dataclass(frozen=True)
class _Density:
    jackknife: bool

    def __call__(self, setup: _Setup, series: Array) -> tuple[tuple[Array, ...], Array, Array]:
        modes, variance = setup.modes(series)
        spectra = real_product(modes, modes)
        power, converged, steps = setup.combiner(spectra)
        dof = setup.combiner.dof(power)
        # Real modes have one degree of freedom each, not two.
        results: tuple[Array, ...] = (
            power * (variance * setup.density) * setup.sides,
            dof * (setup.sides / 2 if setup.one_sided else 1),
        )
        if self.jackknife:
            weights = setup.combiner.weights(power)
            others = 1 - jnp.eye(len(spectra), dtype=spectra.dtype)
            partial = ratio(others @ (weights * spectra), others @ weights)
            logs = jnp.log(jnp.where(partial == 0, 1, partial))
            results += ((len(spectra) - 1) * jnp.var(logs, 0),)
        return results, converged, steps


def _cross(setup: _Setup, x: Array, y: Array) -> tuple[tuple[Array, ...], Array, Array]:
    weighted = []
    powers = []
    scale = setup.density * setup.sides
    converged = jnp.bool(True)
    for series in (x, y):
        modes, variance = setup.modes(series)
        power, settled, steps = setup.combiner(real_product(modes, modes))
        weighted.append(root(setup.combiner.weights(power)) * modes)
        powers.append(jnp.sum(real_product(weighted[-1], weighted[-1]), 0))
        scale = scale * root(variance)
        converged = converged & settled
    cross = jnp.sum(weighted[0].conj() * weighted[1], 0)
    coherency = cross * ratio(1.0, root(powers[0]) * root(powers[1]))
    phase = jnp.angle(jnp.where(coherency == 0, 1, coherency))
    return (cross * scale, real_product(coherency, coherency), phase), converged, steps


def _lines(setup: _Setup, series: Array) -> tuple[tuple[Array, ...], Array, Array]:
    modes, variance = setup.modes(series)
    sums = setup.tapers.sum(1, keepdims=True)
    freedom = len(modes) - 1
    amplitude = jnp.sum(sums * modes, 0) / jnp.sum(sums**2)
    explained = real_product(amplitude, amplitude) * jnp.sum(sums**2)
    left = modes - amplitude * sums
    residual = jnp.sum(real_product(left, left), 0) + jnp.finfo(sums.dtype).eps ** 2 * explained
    unexplained = ratio(residual, residual + explained, otherwise=1.0)
    p_value = unexplained**freedom
    if setup.one_sided:  # a real mode has half the degrees of freedom
        real = np.flatnonzero(multiplicity((setup.nfft,)) == 1)
        inside = jnp.clip(unexplained[real], 1e-12, 1 - 1e-6)
        p_value = jnp.asarray(p_value).at[real].set(jax.scipy.special.betainc(freedom / 2, 0.5, inside))
    return (
        (freedom * ratio(explained, residual), p_value, amplitude * root(variance) * setup.sides),
        jnp.array(True),
        jnp.int32(0),
    )


def _run(
    function: Callable[..., tuple[tuple[Array, ...], Array, Array]],
    series: tuple[ArrayLike, ...],
    fs: Scalar,
    tapers: Slepian,
    axis: int,
    detrend: str | bool,
    nfft: int | None,
    weighting: str = "eigenvalue",
    tol: float = 1e-6,
    max_iter: int = 5000,
) -> tuple[Array, list[Array], Array, Array]:
    """The frequencies, the arrays that `function` gives for each series, its convergence and its steps."""
    check_choice(detrend, "detrend", ("constant", "linear", False))
    fs = parameter(fs, "fs")
    arrays = [as_lazy_float(entry, "the series", allow_complex=True) for entry in series]
    shape = arrays[0].shape
    if not -len(shape) <= axis < len(shape) or any(array.shape != shape for array in arrays):
        raise ValueError(
            f"the series must be arrays of one shape that have an axis {axis}, not {[a.shape for a in arrays]}."
        )
    length = whole_number(shape[axis], "the number of samples", minimum=3)
    nfft = length if nfft is None else whole_number(nfft, "nfft, the padded length,", minimum=length)
    check_limit("samples", nfft, MAX_PIXELS, "lower nfft")
    check_memory(f"Transforming {nfft:,} samples", 64.0 * nfft * tapers.count, "lower nfft or count")
    with float64(tapers, needed_by="Computing Slepian tapers") as deliver:
        rows, leakage = deliver(slepian_basis(length, tapers.nw, tapers.count))
    with float64(arrays, tapers, fs) as deliver:
        dtype = np.result_type(*map(float_type, arrays))
        arrays = [namespace(array).moveaxis(array, axis, -1) for array in arrays]
        setup = _Setup(
            tapers=rows,
            combiner=Combiner.of(leakage, weighting, tol, max_iter),
            density=jnp.asarray(1 / fs),
            nfft=nfft,
            detrend=detrend,
            one_sided=dtype.kind != "c",
        )
        results, converged, steps = map_in_own_precision(function, setup, *arrays, item_ndim=1)
        if not is_traced(results) and not np.isfinite(np.asarray(results[0])[..., 1]).all():
            raise ValueError(
                "the series holds NaN or infinity, or its power overflows. For a series with gaps use "
                "js.estimate(series, 1 / fs), which masks them."
            )
        if function is _cross and setup.combiner.adaptive:
            report_weights(converged, 'use weighting="eigenvalue"')
        elif not is_traced(converged):  # under jit, the result's `converged` is the report
            report_weights(converged, "raise max_iter or tol")
        results = [
            result if axis % len(shape) == len(shape) - 1 else jnp.moveaxis(result, -1, axis) for result in results
        ]
        per_sample = np.fft.rfftfreq(nfft) if setup.one_sided else np.fft.fftfreq(nfft)
        return deliver((per_sample * fs, results, converged, steps))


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
    axis: int = -1,
    detrend: str | bool = "constant",
    nfft: int | None = None,
    weighting: str = "adaptive",
    jackknife: bool = False,
    tol: float = 1e-6,
    max_iter: int = 5000,
) -> PowerSpectralDensity:
    """The multitaper power spectral density: one-sided for real series, in `fftfreq` order for complex ones.

    Args:
        x: One series or a batch, which may be a pandas Series or a DataArray.
        fs: The sampling frequency. By default it comes from the index or the coordinate, in Hz for times, or is 1.
        nw: The time-bandwidth product.
        count: The number of tapers; by default `2 * nw - 1`, rounded down.
        axis: The axis of time.
        detrend: `"constant"`, `"linear"` or `False`.
        nfft: Pad with zeros to this length.
        weighting: `"adaptive"` or `"eigenvalue"`.
        jackknife: Whether to find the variance of log power by leaving out each taper in turn.
        tol: A frequency has settled when a step changes it by less than this fraction.
        max_iter: The most steps to take.

    Returns:
        The frequencies in the units of `fs`, and the power in the series' unit squared per unit of frequency. The axis
        of time is replaced by one of frequency.

    Raises:
        ValueError: If the series holds NaN, has gaps in its coordinate, or is too short for the tapers.

    Example:
        >>> result = js.psd(np.sin(2 * np.pi * 10 * np.arange(1000) / 100), fs=100)
        >>> round(float(np.sum(np.asarray(result.power)) * result.frequency[1]), 1)
        0.5
    """
    x, fs, units = timed_series(x, fs, axis)
    tapers = _at_least_two(Slepian(nw, count), "the jackknife") if jackknife else Slepian(nw, count)
    frequency, results, converged, steps = _run(
        _Density(jackknife), (x,), fs, tapers, axis, detrend, nfft, weighting, tol, max_iter
    )
    return PowerSpectralDensity(
        frequency, results[0], results[1], converged, steps, results[2] if jackknife else None, tapers.count, *units
    )


def csd(
    x: ArrayLike,
    y: ArrayLike,
    fs: Scalar = 1.0,
    *,
    nw: Scalar = 4.0,
    count: int | None = None,
    axis: int = -1,
    detrend: str | bool = "constant",
    nfft: int | None = None,
    weighting: str = "adaptive",
) -> CrossSpectralDensity:
    """The multitaper cross-spectral density of two series, with their coherence and phase.

    Args:
        x: One series or a batch.
        y: Another, of the same shape.
        fs: The sampling frequency.
        nw: The time-bandwidth product.
        count: The number of tapers; by default `2 * nw - 1`, rounded down.
        axis: The axis of time.
        detrend: `"constant"`, `"linear"` or `False`.
        nfft: Pad with zeros to this length.
        weighting: `"adaptive"` or `"eigenvalue"`.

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
    frequency, results, _, _ = _run(_cross, (x, y), fs, Slepian(nw, count), axis, detrend, nfft, weighting)
    return CrossSpectralDensity(frequency, *results)


def line_test(
    x: ArrayLike,
    fs: Scalar = 1.0,
    *,
    nw: Scalar = 4.0,
    count: int | None = None,
    axis: int = -1,
    detrend: str | bool = "constant",
    nfft: int | None = None,
) -> LineTest:
    """Thomson's F-test for a pure sinusoid at each frequency.

    The p-value is that of one frequency: to search N of them at some level, compare it with level / N.

    Args:
        x: One series or a batch.
        fs: The sampling frequency.
        nw: The time-bandwidth product.
        count: The number of tapers; by default `2 * nw - 1`, rounded down.
        axis: The axis of time.
        detrend: `"constant"`, `"linear"` or `False`.
        nfft: Pad with zeros to this length.

    Returns:
        The frequencies, the F statistic, its p-value, and the line's complex amplitude in the series' unit. The axis of
        time is replaced by one of frequency.

    Raises:
        ValueError: If there are fewer than two tapers, or as for `psd`.
    """
    frequency, results, _, _ = _run(
        _lines, (x,), fs, _at_least_two(Slepian(nw, count), "the F-test"), axis, detrend, nfft
    )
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
    fs: Scalar = 1.0,
    *,
    nperseg: int = 256,
    noverlap: int | None = None,
    axis: int = -1,
    **options: Unpack[_DensityOptions],
) -> Spectrogram:
    """The multitaper spectra of overlapping segments of a series.

    Args:
        x: One series or a batch.
        fs: The sampling frequency.
        nperseg: The number of samples in a segment.
        noverlap: The number that it shares with the next; by default half.
        axis: The axis of time.
        **options: Further arguments of `psd`.

    Returns:
        The frequencies, the times of the segments' centres, and the power `(..., frequency, time)` in the units of
        `psd`.

    Raises:
        ValueError: If a segment is longer than the series or no longer than the overlap, or as for `psd`.
    """
    x = as_lazy_float(x, "the series", allow_complex=True)
    nperseg = whole_number(nperseg, "nperseg", minimum=3)
    step = nperseg - (nperseg // 2 if noverlap is None else whole_number(noverlap, "noverlap", minimum=0))
    if step < 1 or x.ndim == 0 or nperseg > x.shape[axis]:
        raise ValueError(f"nperseg must exceed noverlap, and fit in a series of shape {x.shape}.")
    starts = np.arange(0, x.shape[axis] - nperseg + 1, step)
    if isinstance(x, jax.Array):
        segments: Array = jnp.moveaxis(x, axis, -1)[..., starts[:, None] + np.arange(nperseg)]
    else:
        segments = np.lib.stride_tricks.sliding_window_view(np.moveaxis(x, axis, -1), nperseg, -1)[..., ::step, :]
    result = psd(segments, fs, **options)
    return Spectrogram(result.frequency, (starts + nperseg / 2) / fs, result.power.swapaxes(-1, -2))
