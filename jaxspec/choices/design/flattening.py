"""Fitting the parameters of a prewhitener so that it flattens a spectrum. No maps are simulated for that."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.choices.design.candidates import flattening_stencil
from jaxspec.choices.design.descent import Coordinates, Point, default_optimizer, descend
from jaxspec.choices.design.flatness import Target, flattest_stencil, unevenness
from jaxspec.choices.design.search import Design
from jaxspec.filters.prewhiteners import DiscDifference, Prewhitener, Stencil
from jaxspec.filters.tapers import Boxcar
from jaxspec.geometry.flat.grid import Grid
from jaxspec.runtime.types import Array

_STEPS = 80  # of Adam; each takes a millisecond, and the flatness has stopped changing by then
# Flatness has several local minima, so its descent starts from the best point of this grid of coordinates.
_STARTS = {"radius": np.linspace(0.05, 0.95, 6), "alpha": np.linspace(0.05, 0.95, 9), "smoothing": np.r_[0, 0.6, 0.8]}


@functools.partial(jax.jit, static_argnums=3)
@jax.value_and_grad
def unevenness_at(point: Point, coordinates: Coordinates, target: Target, grid: Grid) -> Array:
    """The unevenness of the prewhitened spectrum at a point, and its gradient."""
    prewhitener = coordinates.design(point).prewhitener
    return jnp.zeros(()) if prewhitener is None else unevenness(target, prewhitener.kernel(grid))


def flattened(
    prewhitener: Prewhitener | None, support: int | None, grid: Grid, target: Target, frozen: set[str]
) -> Prewhitener | None:
    """A prewhitener of the same kind and of this support, fitted to the target. A user's own kind is left alone."""
    if isinstance(prewhitener, DiscDifference):
        return _flattened_discs(dataclasses.replace(prewhitener, support=support), grid, target, frozen)
    if not isinstance(prewhitener, Stencil) or "weights" in frozen:
        return prewhitener
    if support is None:
        shape = prewhitener.weights.shape
        return Stencil(flattest_stencil(target, sum(shape), shape)[0])
    return flattening_stencil(target, support)


def _flattened_discs(discs: DiscDifference, grid: Grid, target: Target, frozen: set[str]) -> Prewhitener | None:
    coordinates = Coordinates.around(Design(Boxcar(), discs), grid, target, frozen)

    def value_and_grad(point: Point) -> tuple[Array, Point]:
        return unevenness_at(point, coordinates, target, grid)

    levels = [_STARTS[name] for name in coordinates.ranges]
    points: list[Point] = [
        dict(zip(coordinates.ranges, map(jnp.float64, row), strict=True)) for row in itertools.product(*levels)
    ]
    best = min(points, key=lambda point: float(value_and_grad(point)[0]))
    if visited := descend(value_and_grad, best, default_optimizer(_STEPS), range(_STEPS)):
        best = min(visited, key=lambda visit: visit[0])[1]
    return coordinates.settled(best).prewhitener
