"""The Gaussian covariance of quadratic estimates, from their gradients.

For estimates y' Q_b y of maps with covariance C, Cov[b, c] = 2 E[(Q_b y)' C (Q_c y)]. Each draw of y averages
over all modes, so a few draws do the work of thousands of simulations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.instrument import PrewhitenedMaps
from jaxspec.estimators.measure import Plan
from jaxspec.runtime.batching import map_items
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.pytree import Array

MAX_DRAWS = 1024
Problem = tuple[Plan, PrewhitenedMaps]


def _estimate_of(plan: Plan, maps: Array) -> Callable[[Array], Array]:
    if len(maps) > len(plan.form.stokes.components):
        return lambda both: plan.decoupled(both[:1], both[1:])
    return plan.decoupled


def covariance_draw(problem: Problem, key: Array) -> Array:
    plan, distribution = problem
    maps = distribution.draw(key)
    estimate, linear = jax.linearize(_estimate_of(plan, maps), maps)
    transpose = jax.linear_transpose(linear, maps)
    columns = jax.lax.map(
        lambda unit: linear(distribution.covariance_times(*transpose(unit))), jnp.eye(len(estimate))
    )
    return (columns + columns.T) / 4


def summed_variance_draw(problem: tuple[Plan, PrewhitenedMaps, Array], key: Array) -> Array:
    """An unbiased estimate of the sum of variances times `scales` squared, for the price of one column."""
    plan, distribution, scales = problem
    map_key, sign_key = jax.random.split(key)
    signs = jax.random.rademacher(sign_key, scales.shape, scales.dtype)
    gradient = jax.grad(lambda maps: plan.decoupled(maps) @ (signs * scales))(distribution.draw(map_key))
    return jnp.sum(gradient * distribution.covariance_times(gradient)) / 2


def _precise(sums: tuple[Array, Array, Array], precision: float, xp: Any) -> Array:
    """Whether the standard error of the worst error bar is below `precision`."""
    total, squares, count = sums
    mean = xp.diagonal(total) / count
    scatter = xp.maximum(squares / count - mean**2, 0) / xp.maximum(count - 1, 1)
    return xp.all(~(scatter > (2 * precision * mean) ** 2))


def average_covariance(problem: Problem, key: Array, precision: float, draws: int | None, mesh: Any) -> Array:
    """Draw in rounds until the error bars have this relative precision, or make exactly `draws`."""
    pixels = problem[0].form.first.window.size
    # A round has enough draws to judge their scatter by; a large map has many modes in each draw.
    size = 8 if pixels < 2**19 else 4 if pixels < 2**22 else 2
    if draws is not None:
        return map_items(covariance_draw, problem, jax.random.split(key, draws), mesh=mesh).mean(0)
    keys = jax.random.split(key, (MAX_DRAWS // size, size))

    def add_round(sums: Any, keys: Array, xp: Any = jnp) -> Any:
        results = xp.asarray(map_items(covariance_draw, problem, keys, mesh=mesh))
        return sums[0] + results.sum(0), sums[1] + (xp.diagonal(results, 0, 1, 2) ** 2).sum(0), sums[2] + size

    sums = add_round((0.0, 0.0, 0.0), keys[0], jnp if is_traced(problem, key) else np)
    if is_traced(problem, key):

        def step(sums: Any, keys: Array) -> tuple[Any, None]:
            return jax.lax.cond(
                _precise(sums, precision, jnp), lambda sums, _: sums, add_round, sums, keys
            ), None

        sums = jax.lax.scan(jax.checkpoint(step), sums, keys[1:])[0]
        return ratio(sums[0], sums[2])
    for number in track(range(1, len(keys)), "covariance"):
        if _precise(sums, precision, np):
            break
        sums = add_round(sums, keys[number], np)
    return jnp.asarray(sums[0] / sums[2])
