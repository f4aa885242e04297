"""Unbinned multitaper spectra, before any decoupling."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.multitaper.adaptive import report_weights
from jaxspec.estimators.multitaper.combining import Combiner
from jaxspec.fields.masks import check_finite, check_mask, check_shape
from jaxspec.filters.tapers import Slepian, separable_factors
from jaxspec.geometry.averages import bin_average
from jaxspec.geometry.bins import check_edges, ring_of
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.grid import Grid, half_shape
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.geometry.kinds import flat
from jaxspec.geometry.windows import Prefilter
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, flag
from jaxspec.runtime.execution.batching import map_in_own_precision
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.scaling import Wide, near_one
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
    norms: Array  # of each masked taper
    pixel_volume: Wide
    combiner: Combiner


@functools.partial(jax.jit, static_argnums=3)
def _aperture(mask: Array, axes: tuple[Array, ...], leakage: Array, remove_mean: bool) -> tuple[Aperture, Array, Array]:
    aperture = Aperture.of(mask, axes, remove_mean)
    return aperture, leakage.ravel(), aperture.overlaps(aperture)


def _setup(
    data: Array,
    grid: Grid,
    tapers: Slepian,
    mask: ArrayLike | None,
    remove_mean: bool,
    weighting: str = "eigenvalue",
    tol: float = 0.0,
    max_iter: int = 1,
) -> _Setup:
    flat(grid, "Slepian tapers", "use js.estimate")
    check_shape(data.shape, grid.shape, "the data")
    count = tapers.count**grid.ndim
    check_memory(f"Holding {count} eigenspectra", 16.0 * count * grid.size, "lower count")
    remove_mean = flag(remove_mean, "remove_mean")
    mask = check_mask(decoded(mask), grid.shape)
    valid = mask > 0
    check_finite(data, valid, "the data")
    with float64(tapers, needed_by="Computing Slepian tapers") as deliver:
        axes, leakage = separable_factors(tapers, grid.shape, margins=(0,) * grid.ndim)
        aperture, leakage, norms = deliver(_aperture(mask, axes, leakage, remove_mean))
    anchor = np.array(np.argmax(valid), np.int32) if remove_mean else None
    prefilter = Prefilter(valid, None, anchor)
    combiner = Combiner.of(leakage, weighting, tol, max_iter)
    return _Setup(prefilter, aperture, norms, Wide.of(np.array(grid.pixel_volume)), combiner)


def _scaled_eigenspectra(setup: _Setup, data: Array) -> tuple[Array, Wide]:
    """Eigenspectra [last taper, other tapers, column, other axes...] over that of white noise, and that level."""
    aperture = setup.aperture
    data, exponent = near_one(data, setup.prefilter.valid)
    windowed = aperture.projected(setup.prefilter(data[None])) * aperture.window
    variance = jnp.sum(windowed**2)
    scales = ratio(1.0, setup.norms.reshape(-1, aperture.counts[-1]).T * variance)

    def group(last: Array) -> Array:
        modes = aperture.transform_group(windowed, last, data.shape[-1] // 2 + 1)
        return jnp.concatenate([real_product(row, row) * scales[last, taper] for taper, row in enumerate(modes)])

    level = Wide(variance * setup.pixel_volume.mantissa, 2 * exponent + setup.pixel_volume.exponent)
    return jax.lax.map(group, jnp.arange(aperture.counts[-1])), level


def _eigenspectra(setup: _Setup, data: Array) -> Array:
    spectra, level = _scaled_eigenspectra(setup, data)
    return level.times(jnp.moveaxis(spectra.swapaxes(0, 1), 2, -1).reshape(-1, *half_shape(data.shape)))


def _combined(setup: _Setup, data: Array) -> Multitaper:
    spectra, level = _scaled_eigenspectra(setup, data)
    layout = spectra.shape[2:]
    leakage = setup.combiner.leakage.reshape(-1, len(spectra)).T.ravel()  # in the order of those eigenspectra
    combiner = dataclasses.replace(setup.combiner, leakage=leakage)
    power, converged, steps = combiner(spectra.reshape(len(leakage), -1))
    power, dof = (jnp.moveaxis(values.reshape(layout), 0, -1) for values in (level.times(power), combiner.dof(power)))
    return Multitaper(power, dof, converged, steps)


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

    Returns:
        The power, in the data's unit squared times the pixel volume, and its degrees of freedom. Both have the shape
        `(..., *modes)` of `numpy.fft.rfftn`.

    Raises:
        ValueError: If the shape does not match the grid, an unmasked pixel is not finite, or the tapers do not fit.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(32, 48))
        >>> result = js.multitaper(noise, js.Grid(noise.shape, 1.0))
        >>> result.power.shape, bool(result.converged)
        ((32, 25), True)
    """
    data = as_float(decoded(data))
    tapers = Slepian(nw, count)
    with float64(data, tapers) as deliver:
        setup = _setup(data, grid, tapers, mask, remove_mean, weighting, tol, max_iter)
        result = map_in_own_precision(_combined, setup, data, item_ndim=grid.ndim).results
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
    """The spectrum under each Slepian taper, before they are combined.

    Args:
        data: Maps `(..., *grid.shape)`.
        grid: Their grid.
        nw: The half-bandwidth, in fundamentals.
        count: Tapers per axis; by default `2 * nw - 1`, rounded down.
        mask: Pixel weights.
        remove_mean: Whether to remove the mean first.

    Returns:
        The spectra `(..., count ** ndim, *modes)`, in the units of `multitaper`, and the eigenvalue of each taper.
        Tapers are numbered in C order over the axes.

    Raises:
        ValueError: As for `multitaper`.
    """
    data = as_float(decoded(data))
    tapers = Slepian(nw, count)
    with float64(data, tapers) as deliver:
        setup = _setup(data, grid, tapers, mask, remove_mean)
        spectra = map_in_own_precision(_eigenspectra, setup, data, item_ndim=grid.ndim).results
        return deliver((spectra, (1 - setup.combiner.leakage).astype(spectra.dtype)))


def binned_dof(dof: Array, grid: Grid, edges: ArrayLike, *, nw: float) -> Array:
    """The paper's degrees of freedom of a bin of a 2-D spectrum: 1 / nu_b = 2 nw^2 / N^2 * sum(1 / nu).

    N is the number of the bin's modes in the full plane. The formula holds only for bins much narrower than
    the tapers' band, and overstates the precision of wider ones. Take errors from `Estimator.covariance`.

    Args:
        dof: The degrees of freedom nu of each mode, as `multitaper` gives them.
        grid: The grid.
        edges: Bin edges.
        nw: The tapers' half-bandwidth, in fundamentals.

    Returns:
        The degrees of freedom nu_b, `(..., bins)`.

    Raises:
        ValueError: If a bin is empty.
    """
    edges = check_edges(edges)
    k = grid.k
    modes = np.bincount(ring_of(k, edges).ravel() + 1, ((k > 0) * multiplicity(grid.shape)).ravel(), len(edges) + 1)
    return modes[1:-1] / (2 * nw**2 * bin_average(1 / dof, grid, edges))
