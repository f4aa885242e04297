"""What one random map tells of the Gaussian covariance of quadratic estimates, through their gradients.

For estimates y' Q_b y of maps with covariance C, Cov[b, c] = 2 E[(Q_b y)' C (Q_c y)]. Each draw of y averages
over all modes, so a few draws do the work of thousands of simulations. With adaptive weights the estimate is not
quite quadratic. The same formula then takes its whole gradient, weights included, and errs high by a few percent.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.covariance.formula import Formula
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.observation.instrument import FilteredMaps
from jaxspec.runtime.execution.batching import map_items
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.types import Array

Problem: TypeAlias = tuple[Meter, FilteredMaps]


def _estimate_of(meter: Meter, maps: Array) -> Callable[[Array], Array]:
    if len(maps) > len(meter.method.stokes.components):
        return lambda both: meter.decoupled(both[:1], both[1:])[0].ravel()
    return lambda maps: meter.decoupled(maps)[0].ravel()


def covariance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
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


def draw_on_host(
    problem: Problem, formula: Formula, generator: np.random.Generator, wanted: np.ndarray
) -> tuple[Array, Array]:
    """`covariance_draw` without JAX, and how loud the draw is in each bin, which is 1 on average.

    A column is nearly in proportion to that, so dividing by it takes out most of the scatter between draws.
    """
    meter, distribution = problem
    method = meter.method.with_formula
    assert method is not None
    loudness, change, gradient = method.linearised(distribution.draw(generator), formula.power)
    rows = meter.decoupler.matrix.reshape(len(wanted), *loudness.shape)
    columns = np.zeros((len(wanted),) * 2)
    for place in np.flatnonzero(wanted):
        columns[place] = meter.decoupler(change(distribution.covariance_times(gradient(rows[place])))).ravel() / 2
    return columns, 1 + formula.shares @ (loudness.ravel() - 1)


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
        shared = jax.device_put(shared)
        values = [map_items(_summed_variance_draw, shared, np.array([number])) for number in range(draws)]
        return np.asarray(np.mean(values))
    return map_items(_summed_variance_draw, shared, np.arange(draws), mesh=mesh).mean()
