"""Gradient descent over the parameters of tapers and prewhiteners, in coordinates of similar sensitivity."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxspec.fields.grid import Grid
from jaxspec.filters.prewhiteners import Prewhitener, Stencil
from jaxspec.filters.tapers import Tapers
from jaxspec.inference.flatness import Target, flattest_stencil
from jaxspec.runtime.pytree import Array, Pytree, evolve, static

Point = dict[str, Array]


class Design(NamedTuple):
    """The parts of an estimator that tuning may change."""

    tapers: Tapers
    prewhitener: Prewhitener | None


class Coordinates(Pytree):
    """Each scalar runs from 0 to 1 over the log of its range; a stencil moves along given directions."""

    origin: Design
    ranges: dict[str, Array]
    directions: Array | None
    owners: tuple[tuple[str, int], ...] = static()

    @classmethod
    def around(cls, design: Design, grid: Grid, target: Target, frozen: set[str]) -> "Coordinates":
        ranges, owners, directions = {}, [], None
        for owner, part in enumerate(design):
            for name, bounds in (part._ranges(grid) if part else {}).items():
                if name not in frozen and bounds[0] < bounds[1]:
                    ranges[name] = np.log(bounds)
                    owners.append((name, owner))
        if isinstance(stencil := design.prewhitener, Stencil) and "weights" not in frozen:
            shape = stencil.weights.shape
            best, directions = flattest_stencil(
                target, sum(shape) if stencil.support is None else stencil.support, shape
            )
            directions = directions * np.linalg.norm(stencil.weights) / np.linalg.norm(best)
        return cls(design, ranges, directions, tuple(owners))

    def start(self) -> Point:
        point = {
            name: np.interp(np.log(max(getattr(self.origin[owner], name), 1e-300)), self.ranges[name], [0.0, 1.0])
            for name, owner in self.owners
        }
        return point if self.directions is None else {**point, "weights": np.zeros(len(self.directions))}

    def design(self, point: Point) -> Design:
        parts: list[Any] = list(self.origin)
        for name, owner in self.owners:
            low, high = self.ranges[name]
            parts[owner] = evolve(parts[owner], **{name: jnp.exp(low + (high - low) * point[name])})
        if self.directions is not None:
            parts[1] = evolve(parts[1], weights=parts[1].weights + jnp.tensordot(point["weights"], self.directions, 1))
        return Design(*parts)

    def settled(self, point: Point) -> Design:
        """The design at a concrete point, with plain numbers in it."""
        return jax.tree.map(lambda leaf: np.asarray(leaf) if np.ndim(leaf) else float(leaf), self.design(point))


@functools.cache
def default_optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.05, max(steps, 1), 0.05), b1=0.6, b2=0.9)


@functools.partial(jax.jit, static_argnums=0)
def _advance(optimizer: optax.GradientTransformation, point: Point, gradient: Point, state: Any) -> tuple[Point, Any]:
    updates, state = optimizer.update(gradient, state, point)
    point = optax.apply_updates(point, updates)
    return {name: value if name == "weights" else jnp.clip(value, 0, 1) for name, value in point.items()}, state


def descend(
    value_and_grad: Callable[[Point], tuple[Array, Point]],
    point: Point,
    optimizer: optax.GradientTransformation,
    steps: Any,
) -> list[tuple[float, Point]]:
    """The loss at each point visited. It stops early at a point where the loss or its gradient is not finite."""
    point = jax.tree.map(lambda value: jnp.asarray(np.asarray(value, float)), point)
    visited, state = [], optimizer.init(point)
    for _ in steps if point else []:
        value, gradient = value_and_grad(point)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradient))):
            break
        visited.append((float(value), point))
        point, state = _advance(optimizer, point, gradient, state)
    return visited
