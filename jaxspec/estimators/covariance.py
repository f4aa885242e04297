"""The Gaussian covariance of quadratic estimates, from their gradients.

For estimates y' Q_b y of maps with covariance C, Cov[b, c] = 2 E[(Q_b y)' C (Q_c y)]. Each draw of y averages
over all modes, so a few draws do the work of thousands of simulations.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.measure import Meter
from jaxspec.estimators.multitaper.adaptive import ConvergenceWarning
from jaxspec.estimators.observation.instrument import FilteredMaps
from jaxspec.runtime.batching import map_items
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array, Scalar

MAX_DRAWS = 1024
Problem: TypeAlias = tuple[Meter, FilteredMaps]


class Draws(NamedTuple):
    """How many maps to draw: this `number`, or else as many as give the error bars this relative `precision`."""

    key: Array
    precision: Scalar
    number: int | None = None
    mesh: Mesh | None = None


class _Sums(NamedTuple):
    total: Array
    squares: Array  # of the diagonals
    draws: Scalar

    def add(self, draw: Array) -> "_Sums":
        return _Sums(self.total + draw, self.squares + draw.diagonal() ** 2, self.draws + 1)

    def are_enough(self, least: int, precision: Scalar) -> Array | np.bool:
        """Whether the standard error of the worst error bar is below `precision`; that of its variance is double."""
        mean = self.total.diagonal() / self.draws
        scatter = self.squares / self.draws - mean**2
        return (self.draws >= least) & ~(scatter > (self.draws - 1) * (2 * precision * mean) ** 2).any()


def _estimate_of(meter: Meter, maps: Array) -> Callable[[Array], Array]:
    if len(maps) > len(meter.method.stokes.components):
        return lambda both: meter.decoupled(both[:1], both[1:])
    return meter.decoupled


def _covariance_draw(shared: tuple[Problem, Array], number: Array) -> Array:
    """With the gradients g_b = 2 Q_b y, this is g_b' C g_c / 2, made symmetric."""
    (meter, distribution), key = shared
    maps = distribution.draw(jax.random.fold_in(key, number))
    estimate, linear = jax.linearize(_estimate_of(meter, maps), maps)
    transpose = jax.linear_transpose(linear, maps)
    columns = jax.lax.map(lambda unit: linear(distribution.covariance_times(*transpose(unit))), jnp.eye(len(estimate)))
    return (columns + columns.T) / 4


def _summed_variance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
    (meter, distribution), scales, key = shared
    map_key, sign_key = jax.random.split(jax.random.fold_in(key, number))
    signs = jax.random.rademacher(sign_key, scales.shape, scales.dtype)
    maps = distribution.draw(map_key)
    gradient = jax.grad(lambda maps: _estimate_of(meter, maps)(maps) @ (signs * scales))(maps)
    return jnp.sum(gradient * distribution.covariance_times(gradient)) / 2


def summed_variance(problem: Problem, scales: Array, key: Array, draws: int, mesh: Mesh | None = None) -> Array:
    """An unbiased estimate of the sum of the variances times `scales` squared. A draw costs one column."""
    return map_items(_summed_variance_draw, (problem, scales, key), np.arange(draws), mesh=mesh).mean()


def _fewest_draws(pixels: int) -> int:
    """A few draws are needed to judge their scatter by; fewer on a large map, where each has many modes."""
    if pixels < 2**17:
        return 8
    return 4 if pixels < 2**21 else 2


def _traced_sums(problem: Problem, draws: Draws, least: int) -> _Sums:
    first = map_items(_covariance_draw, (problem, draws.key), np.arange(least), mesh=draws.mesh)
    sums = _Sums(first.sum(0), jnp.sum(jnp.diagonal(first, 0, 1, 2) ** 2, 0), float(least))

    def step(sums: _Sums, number: Array) -> tuple[_Sums, None]:
        def draw_again() -> _Sums:
            return sums.add(_covariance_draw((problem, draws.key), number))

        return jax.lax.cond(sums.are_enough(least, draws.precision), lambda: sums, draw_again), None

    return sums if draws.number else jax.lax.scan(jax.checkpoint(step), sums, np.arange(least, MAX_DRAWS))[0]


def average_covariance(problem: Problem, draws: Draws) -> Array:
    least = draws.number or _fewest_draws(problem[0].method.lattice.size)
    if is_traced(problem, draws.key):
        sums = _traced_sums(problem, draws, least)
        return sums.total / sums.draws
    sums, together = _Sums(np.zeros(()), np.zeros(()), 0.0), 1 if draws.mesh is None else draws.mesh.size
    for number in track(range(draws.number or MAX_DRAWS), "covariance"):
        if number % together == 0:
            numbers = number + np.arange(together)
            batch = np.asarray(map_items(_covariance_draw, (problem, draws.key), numbers, mesh=draws.mesh))
        sums = sums.add(batch[number % together])
        if sums.are_enough(least, draws.precision):
            break
    else:
        if not draws.number:
            scatter = np.nanmax(sums.squares * sums.draws / sums.total.diagonal() ** 2 - 1)
            reached = np.sqrt(scatter / (sums.draws - 1)) / 2
            warnings.warn(
                f"the covariance stopped at its cap of {MAX_DRAWS:,} draws, with error bars good to {reached:.2g} and "
                f"not to the precision of {draws.precision:g} that was asked for; accept that, or give draws= to "
                "Estimator.covariance.",
                ConvergenceWarning,
                stacklevel=4,
            )
    return jax.device_put(sums.total / sums.draws)
