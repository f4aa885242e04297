"""The Gaussian covariance of quadratic estimates, from their gradients.

For estimates y' Q_b y of maps with covariance C, Cov[b, c] = 2 E[(Q_b y)' C (Q_c y)]. Each draw of y averages
over all modes, so a few draws do the work of thousands of simulations. With adaptive weights the estimate is not
quite quadratic. The same formula then takes its whole gradient, weights included, and errs high by a few percent.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.method import Method
from jaxspec.estimators.observation.instrument import FilteredMaps
from jaxspec.fields.simulate import as_keys
from jaxspec.runtime.arrays import namespace, parameter, whole_number
from jaxspec.runtime.batching import map_items
from jaxspec.runtime.convergence import report_convergence
from jaxspec.runtime.notes import option, warn_unconverged
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array, Scalar

MAX_DRAWS = 1024  # only bins that leakage swamps need this many, so reaching it gets a warning
_DRAWS_TO_JUDGE_BY = 8  # the scatter of fewer draws is too poorly known to stop on
_LARGE_MAP = 2**17  # pixels; from this size on, most bins are precise after a few draws
# Columns may come from different draws only if the correlation matrix has no eigenvalue below this, so that their noise
# cannot make it indefinite.
_LEAST_EIGENVALUE = 0.3
Problem: TypeAlias = tuple[Meter, FilteredMaps]


class Draws(NamedTuple):
    """How many maps to draw: this `number`, or else as many as give the error bars this relative `precision`."""

    key: Array
    precision: Scalar
    number: int | None = None
    mesh: Mesh | None = None


def checked_draws(key: Array, precision: float, count: int | None, mesh: Mesh | None) -> Draws:
    count = None if count is None else whole_number(count, "draws")
    return Draws(as_keys(key), parameter(precision, "precision"), count, mesh)


class _Sums(NamedTuple):
    total: Array  # [column, row]
    squares: Array  # the root of the sum of the diagonal's squares, which themselves could overflow
    draws: Array  # of each column

    @classmethod
    def empty(cls, size: int) -> "_Sums":
        return cls(np.zeros((size, size)), np.zeros(size), np.zeros(size))

    def add(self, columns: Array, wanted: Array) -> "_Sums":
        columns = columns * wanted[:, None]
        return _Sums(
            self.total + columns, namespace(columns).hypot(self.squares, columns.diagonal()), self.draws + wanted
        )

    def mean(self) -> Array:
        return (self.total + self.total.T) / (self.draws + self.draws[:, None])

    def are_enough(self, least: int | np.ndarray, precision: Scalar) -> Array:
        """Whether the standard error of each error bar is below `precision`; that of its variance is double."""
        return (self.draws >= least) & (self.relative_variance() <= (self.draws - 1) * (2 * precision) ** 2)

    def relative_variance(self) -> Array:
        """That of one draw of each diagonal entry."""
        total = self.total.diagonal()
        return self.draws * (self.squares / (total + (total == 0))) ** 2 - 1

    def is_far_from_singular(self) -> bool:
        """Whether the matrix stays positive if its columns come from different draws."""
        errors = np.sqrt(np.maximum(self.mean().diagonal(), 1e-300))
        correlation = self.mean() / errors / errors[:, None]
        return bool(np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE)


def _estimate_of(meter: Meter, maps: Array) -> Callable[[Array], Array]:
    if len(maps) > len(meter.method.stokes.components):
        return lambda both: meter.decoupled(both[:1], both[1:])[0].ravel()
    return lambda maps: meter.decoupled(maps)[0].ravel()


def _covariance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
    """[c, b]: g_b' C g_c / 2 for the `wanted` columns c, with the gradients g_b = 2 Q_b y."""
    (meter, distribution), key, wanted = shared
    maps = distribution.draw(jax.random.fold_in(key, number))
    estimate, linear = jax.linearize(_estimate_of(meter, maps), maps)
    transpose = jax.linear_transpose(linear, maps)

    def column(item: tuple[Array, Array]) -> Array:
        unit, is_wanted = item
        return jax.lax.cond(
            is_wanted, lambda: linear(distribution.covariance_times(*transpose(unit))) / 2, lambda: 0 * unit
        )

    return jax.lax.map(column, (jnp.eye(len(estimate)), wanted))


def _summed_variance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
    (meter, distribution), scales, key = shared
    map_key, sign_key = jax.random.split(jax.random.fold_in(key, number))
    signs = jax.random.rademacher(sign_key, scales.shape, scales.dtype)
    maps = distribution.draw(map_key)
    gradient = jax.grad(lambda maps: _estimate_of(meter, maps)(maps) @ (signs * scales))(maps)
    return jnp.sum(gradient * distribution.covariance_times(gradient)) / 2


def summed_variance(problem: Problem, scales: Array, key: Array, draws: int, mesh: Mesh | None = None) -> Array:
    """An unbiased estimate of the sum of the variances times `scales` squared. A draw costs one column."""
    shared = problem, scales, key
    if mesh is None and not is_traced(shared):  # one program then serves any number of draws
        values = [map_items(_summed_variance_draw, shared, np.array([number])) for number in range(draws)]
        return np.asarray(np.mean(values))
    return map_items(_summed_variance_draw, shared, np.arange(draws), mesh=mesh).mean()


def _fewest_by_bin(method: Method, precision: Scalar) -> np.ndarray:
    """The fewest draws from which each bin's scatter can be judged. N modes give an error bar to 1 / sqrt(2 N)."""
    pixels = method.lattice.size
    fewest = _DRAWS_TO_JUDGE_BY
    if pixels >= _LARGE_MAP:  # each draw then has many modes in most bins
        fewest = 4 if pixels < 16 * _LARGE_MAP else 2
    modes = np.tile(method.binning.modes(method.lattice.shape), len(method.stokes.names))
    return np.clip(np.ceil(1 / (2 * modes * precision**2)), fewest, _DRAWS_TO_JUDGE_BY)


def _traced_sums(problem: Problem, draws: Draws, least: int, size: int) -> _Sums:
    everything = np.ones(size, bool)
    shared = problem, draws.key, everything
    first = map_items(_covariance_draw, shared, np.arange(least), mesh=draws.mesh)
    sums = _Sums(first.sum(0), functools.reduce(jnp.hypot, jnp.diagonal(first, 0, 1, 2)), jnp.full(size, float(least)))

    def step(sums: _Sums, number: Array) -> tuple[_Sums, None]:
        def draw_again() -> _Sums:
            return sums.add(_covariance_draw(shared, number), everything)

        return jax.lax.cond(sums.are_enough(least, draws.precision).all(), lambda: sums, draw_again), None

    if draws.number:
        return sums
    sums = jax.lax.scan(jax.checkpoint(step), sums, np.arange(least, MAX_DRAWS))[0]
    report_convergence(
        sums.are_enough(least, draws.precision),
        f"the covariance is NaN, or stopped at its cap of {MAX_DRAWS:,} draws before it had the precision that was "
        "asked for; check the spectrum, or give draws= to Estimator.covariance.",
    )
    return sums


def _warn_of_the_cap(sums: _Sums, precision: Scalar) -> None:
    reached = np.sqrt(np.max(sums.relative_variance() / (sums.draws - 1))) / 2
    warn_unconverged(
        f"the covariance stopped at its cap of {MAX_DRAWS:,} draws, with error bars good to {reached:.2g} and not to "
        f"the precision of {precision:g} that was asked for; accept that, or "
        + option("raise precision=, or give draws= to Estimator.covariance.", "raise --precision.")
    )


def average_covariance(problem: Problem, draws: Draws) -> Array:
    """The covariance, averaged over draws. On a large map, later draws serve only the bins that are still imprecise."""
    pixels = problem[0].method.lattice.size
    size = problem[0].decoupler.scales.size
    if is_traced(problem, draws.key):
        return _traced_sums(problem, draws, draws.number or _DRAWS_TO_JUDGE_BY, size).mean()
    least = draws.number or _fewest_by_bin(problem[0].method, draws.precision)
    sums = _Sums.empty(size)
    wanted = np.ones(size, bool)
    together = 1 if draws.mesh is None else draws.mesh.size
    for number in track(range(draws.number or MAX_DRAWS), "covariance"):
        if number % together == 0:
            numbers = number + np.arange(together)
            batch = np.asarray(map_items(_covariance_draw, (problem, draws.key, wanted), numbers, mesh=draws.mesh))
        sums = sums.add(batch[number % together], wanted)
        if not np.isfinite(sums.total).all():
            raise ValueError("the covariance overflows float64; rescale the maps, so that their power is nearer 1.")
        unsettled = wanted & ~np.asarray(sums.are_enough(least, draws.precision))
        if not draws.number and not unsettled.any():
            break
        if not draws.number and pixels >= _LARGE_MAP and sums.is_far_from_singular():
            wanted = unsettled
    else:
        if not draws.number:
            _warn_of_the_cap(sums, draws.precision)
    return jax.device_put(sums.mean())
