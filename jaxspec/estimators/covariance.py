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
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.pytree import Array

MAX_DRAWS = 1024
Problem = tuple[Plan, PrewhitenedMaps]
Sums = tuple[Array, Array, Array]  # of the draws, of their squared diagonals, and their number


def _estimate_of(plan: Plan, maps: Array) -> Callable[[Array], Array]:
    if len(maps) > len(plan.form.stokes.components):
        return lambda both: plan.decoupled(both[:1], both[1:])
    return plan.decoupled


def covariance_draw(problem: Problem, key: Array) -> Array:
    plan, distribution = problem
    maps = distribution.draw(key)
    estimate, linear = jax.linearize(_estimate_of(plan, maps), maps)
    transpose = jax.linear_transpose(linear, maps)
    columns = jax.lax.map(lambda unit: linear(distribution.covariance_times(*transpose(unit))), jnp.eye(len(estimate)))
    return (columns + columns.T) / 4


def _summed_variance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
    (plan, distribution), scales, key = shared
    map_key, sign_key = jax.random.split(jax.random.fold_in(key, number))
    signs = jax.random.rademacher(sign_key, scales.shape, scales.dtype)
    gradient = jax.grad(lambda maps: plan.decoupled(maps) @ (signs * scales))(distribution.draw(map_key))
    return jnp.sum(gradient * distribution.covariance_times(gradient)) / 2


def summed_variance(problem: Problem, scales: Array, key: Array, draws: int, mesh: Any = None) -> Array:
    """An unbiased estimate of the sum of the variances times `scales` squared. A draw costs one column."""
    return map_items(_summed_variance_draw, (problem, scales, key), np.arange(draws), mesh=mesh).mean()


def _numbered_draw(shared: tuple[Problem, Array], number: Array) -> Array:
    return covariance_draw(shared[0], jax.random.fold_in(shared[1], number))


def _add(sums: Sums, draw: Array) -> Sums:
    return sums[0] + draw, sums[1] + draw.diagonal() ** 2, sums[2] + 1


def _enough(sums: Sums, least: int, precision: float) -> Array:
    """Whether the standard error of the worst error bar is below `precision`."""
    total, squares, count = sums
    mean = total.diagonal() / count
    return (count >= least) & ~(squares / count - mean**2 > (count - 1) * (2 * precision * mean) ** 2).any()


def average_covariance(problem: Problem, key: Array, precision: float, draws: int | None, mesh: Any) -> Array:
    """Draw until the error bars have this relative precision, or make exactly `draws`."""
    pixels = problem[0].form.first.window.size
    # A few draws are needed to judge their scatter by; fewer on a large map, where each has many modes.
    least = draws or (8 if pixels < 2**17 else 4 if pixels < 2**21 else 2)
    sums: Sums = (0.0, 0.0, 0.0)
    if is_traced(problem, key):
        first = map_items(_numbered_draw, (problem, key), np.arange(least), mesh=mesh)
        sums = (first.sum(0), jnp.sum(jnp.diagonal(first, 0, 1, 2) ** 2, 0), float(least))

        def step(sums: Sums, number: Array) -> tuple[Sums, None]:
            return jax.lax.cond(
                _enough(sums, least, precision),
                lambda: sums,
                lambda: _add(sums, _numbered_draw((problem, key), number)),
            ), None

        sums = sums if draws else jax.lax.scan(jax.checkpoint(step), sums, np.arange(least, MAX_DRAWS))[0]
        return sums[0] / sums[2]
    together = 1 if mesh is None else mesh.size
    for number in track(range(draws or MAX_DRAWS), "covariance"):
        if number % together == 0:
            batch = np.asarray(map_items(_numbered_draw, (problem, key), number + np.arange(together), mesh=mesh))
        sums = _add(sums, batch[number % together])
        if _enough(sums, least, precision):
            break
    return jax.device_put(sums[0] / sums[2])
