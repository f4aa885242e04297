"""Unbinned multitaper spectra, before any decoupling."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.multitaper.adaptive import degrees_of_freedom, fixed_point, report_weights
from jaxspec.fields.bins import bin_average, check_edges, ring_of
from jaxspec.fields.grid import Grid, check_shape
from jaxspec.fields.lattice import half_shape, multiplicity
from jaxspec.fields.masks import check_finite, check_mask
from jaxspec.filters.aperture import Aperture, Prefilter
from jaxspec.filters.tapers import Slepian, separable_factors
from jaxspec.runtime.arrays import as_float, check_choice, flag, parameter, whole_number
from jaxspec.runtime.batching import map_batch
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.precision import exceeds_float32, float64, in_precision, is_traced
from jaxspec.runtime.pytree import Value
from jaxspec.runtime.types import Array, ArrayLike, Scalar


class Multitaper(NamedTuple):
    """The result of `multitaper`. Batch axes lead.

    Attributes:
        power: The spectrum, in the layout of `numpy.fft.rfftn`.
        dof: The degrees of freedom of each mode.
        converged: Whether every mode settled.
        iterations: The number of steps that the slowest mode took.
    """

    power: Array
    dof: Array
    converged: Array
    iterations: Array


class _Setup(NamedTuple):
    prefilter: Prefilter
    aperture: Aperture
    leakage: Array
    norms: Array
    pixel_volume: Array
    tol: Array
    max_iter: Array


@functools.partial(jax.jit, static_argnums=3)
def _aperture(mask: Array, axes: tuple[Array, ...], leakage: Array, remove_mean: bool) -> tuple[Aperture, Array, Array]:
    aperture = Aperture.of(mask, axes, remove_mean)
    return aperture, leakage.ravel(), aperture.overlaps(aperture)


def _setup(
    data: Array, grid: Grid, tapers: Slepian, mask: ArrayLike | None, remove_mean: bool, tol: Scalar, max_iter: int
) -> _Setup:
    check_shape(data.shape, grid.shape, "the data")
    check_memory(
        f"Holding {tapers.count**grid.ndim} eigenspectra",
        16.0 * tapers.count**grid.ndim * grid.size,
        "lower count",
    )
    remove_mean = flag(remove_mean, "remove_mean")
    mask = check_mask(mask, grid.shape)
    valid = mask > 0
    check_finite(data, valid, "the data")
    with float64(tapers, needed_by="Computing Slepian tapers") as deliver:
        aperture, leakage, norms = deliver(
            _aperture(mask, *separable_factors(tapers, grid.shape, (0,) * grid.ndim), remove_mean)
        )
    prefilter = Prefilter(valid, None, np.array(np.argmax(valid), np.int32) if remove_mean else None, False)
    setup = _Setup(
        prefilter,
        aperture,
        leakage,
        norms,
        np.array(grid.pixel_volume),
        np.array(tol, float),
        np.array(max_iter, np.int32),
    )
    return setup


def _run(function: Callable[[_Setup, Array], Value], setup: _Setup, data: Array, ndim: int) -> tuple[Value, _Setup]:
    """In the precision of the data, or in float64 if their power is out of float32's range."""
    for dtype in (jax.dtypes.canonicalize_dtype(data.dtype), np.dtype(np.float64)):
        result = map_batch(function, cast := in_precision(setup, dtype), data, item_ndim=ndim, dtype=dtype)
        if not exceeds_float32(jax.tree.leaves(result)[0], [data], ndim):
            break
    return result, cast


def _scaled_eigenspectra(setup: _Setup, data: Array) -> tuple[Array, Array]:
    """Eigenspectra [last taper, other tapers, column, other axes...] over the variance, and its power."""
    aperture = setup.aperture
    windowed = aperture.projected(setup.prefilter(data[None])) * aperture.window
    variance = jnp.sum(windowed**2)
    scales = ratio(1.0, setup.norms.reshape(-1, aperture.counts[-1]).T * variance)

    def group(last: Array) -> Array:
        modes = aperture.transform_group(windowed, last, data.shape[-1] // 2 + 1)
        return jnp.concatenate([real_product(row, row) * scales[last, taper] for taper, row in enumerate(modes)])

    return jax.lax.map(group, jnp.arange(aperture.counts[-1])), variance * setup.pixel_volume


def _eigenspectra(setup: _Setup, data: Array) -> Array:
    spectra, level = _scaled_eigenspectra(setup, data)
    return jnp.moveaxis(spectra.swapaxes(0, 1), 2, -1).reshape(-1, *half_shape(data.shape)) * level


def _combined(setup: _Setup, data: Array, adaptive: bool) -> Multitaper:
    spectra, level = _scaled_eigenspectra(setup, data)
    layout, leakage = spectra.shape[2:], setup.leakage.reshape(-1, len(spectra)).T.ravel()
    spectra = spectra.reshape(len(leakage), -1)
    if adaptive:
        power, converged, steps = fixed_point(spectra, leakage, setup.tol, setup.max_iter)
        dof = degrees_of_freedom(power, leakage)
    else:
        weights = (1 - leakage) / jnp.sum(1 - leakage)
        power, converged, steps = (
            jnp.matmul(weights, spectra, precision="highest"),
            jnp.array(True),
            jnp.int32(0),
        )
        dof = jnp.full_like(power, 2 / jnp.sum(weights**2))
    power, dof = (jnp.moveaxis(values.reshape(layout), 0, -1) for values in (power * level, dof))
    return Multitaper(power, dof, converged, steps)


_COMBINE = {name: functools.partial(_combined, adaptive=name == "adaptive") for name in ("adaptive", "eigenvalue")}


def multitaper(
    data: ArrayLike,
    grid: Grid,
    *,
    nw: Scalar = 3.0,
    count: int | None = None,
    weighting: str = "adaptive",
    tol: float = 1e-6,
    max_iter: int = 5000,
    mask: ArrayLike | None = None,
    remove_mean: bool = True,
) -> Multitaper:
    """The multitaper spectrum of every mode. It is differentiable in the data and in `nw`.

    The adaptive weights are b^2 = lambda P^2 / (lambda P + (1 - lambda) sigma^2)^2, where sigma^2 is the
    variance times the pixel volume. Failure to converge is returned, and raises a `ConvergenceWarning`.

    Args:
        data: Maps `(..., *grid.shape)`.
        grid: Their grid.
        nw: The half-bandwidth, in fundamentals.
        count: Tapers per axis; by default `2 * nw - 1`, rounded down.
        weighting: `"adaptive"` or `"eigenvalue"`.
        tol: A mode has settled when a step changes it by less than this fraction.
        max_iter: The most steps to take.
        mask: Pixel weights. Leakage through holes is not corrected; `Estimator` does that.
        remove_mean: Whether to remove the mean first.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(32, 48))
        >>> result = js.multitaper(noise, js.Grid(noise.shape, 1.0))
        >>> result.power.shape, bool(result.converged)
        ((32, 25), True)
    """
    check_choice(weighting, "weighting", tuple(_COMBINE))
    data, tapers = as_float(data), Slepian(nw, count)
    with float64(data, tapers) as deliver:
        setup = _setup(
            data,
            grid,
            tapers,
            mask,
            remove_mean,
            parameter(tol, "tol", allow_zero=True),
            whole_number(max_iter, "max_iter"),
        )
        result, _ = _run(_COMBINE[weighting], setup, data, grid.ndim)
        if not is_traced(result):  # under jit, `result.converged` is the report
            report_weights(result.converged, "raise max_iter or tol")
        return deliver(result)


def eigenspectra(
    data: ArrayLike,
    grid: Grid,
    *,
    nw: Scalar = 3.0,
    count: int | None = None,
    mask: ArrayLike | None = None,
    remove_mean: bool = True,
) -> tuple[Array, Array]:
    """The spectrum under each taper, `(..., count ** ndim, *modes)`, and each taper's eigenvalue.

    Tapers are in C order over the axes, and the arguments are those of `multitaper`.
    """
    data, tapers = as_float(data), Slepian(nw, count)
    with float64(data, tapers) as deliver:
        setup = _setup(data, grid, tapers, mask, remove_mean, 0.0, 1)
        spectra, setup = _run(_eigenspectra, setup, data, grid.ndim)
        return deliver((spectra, 1 - setup.leakage))


def binned_dof(dof: Array, grid: Grid, edges: ArrayLike, *, nw: float) -> Array:
    """The paper's degrees of freedom of a bin of a 2-D spectrum: 1 / nu_b = 2 nw^2 / N^2 * sum(1 / nu).

    N is the number of the bin's modes in the full plane. The formula holds only for bins much narrower than
    the tapers' band, and overstates the precision of wider ones. Take errors from `Estimator.covariance`.
    """
    edges, k = check_edges(edges), grid.k
    modes = np.bincount(ring_of(k, edges).ravel() + 1, ((k > 0) * multiplicity(grid.shape)).ravel(), len(edges) + 1)
    return modes[1:-1] / (2 * nw**2 * bin_average(1 / dof, grid, edges))
