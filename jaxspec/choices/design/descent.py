"""Gradient descent over the parameters of tapers and prewhiteners, in coordinates of similar sensitivity."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from equinox import field

from jaxspec.choices.design.flatness import Target, flattest_stencil
from jaxspec.choices.design.search import Design
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.geometry.flat.grid import Grid
from jaxspec.runtime.notes import warn_unconverged
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

Point = dict[str, Array]

_DIFFERENCE_STEP = 0.005  # in the coordinates; a tenth of the default optimiser's first step
# A descent that may end early does so once this many losses in a row lie within this distance of the least.
_FLAT_STEPS = 3
_FLAT = 2e-3


class Coordinates(Pytree):
    """Each scalar parameter runs from 0 to 1 over the log of its range. A stencil moves along given directions."""

    origin: Design
    ranges: dict[str, Array]  # the logs of the bounds
    directions: Array | None
    owners: tuple[tuple[str, int, str], ...] = field(static=True)  # each coordinate's name, part and field

    @classmethod
    def around(cls, design: Design, grid: Grid, target: Target, frozen: set[str]) -> "Coordinates":
        ranges: dict[str, Array] = {}
        owners = []
        directions = None
        for owner, (kind, part) in enumerate(zip(Design._fields, design, strict=True)):
            for name, bounds in (part.ranges(grid) if part else {}).items():
                if not {name, kind} & frozen and bounds[0] < bounds[1]:
                    label = f"{kind}.{name}" if name in (*ranges, "weights", "loss") else name
                    ranges[label] = np.log(bounds)
                    owners.append((label, owner, name))
        if isinstance(stencil := design.prewhitener, Stencil) and "weights" not in frozen:
            shape = stencil.weights.shape
            best, directions = flattest_stencil(
                target, sum(shape) if stencil.support is None else stencil.support, shape
            )
            directions = directions * np.linalg.norm(stencil.weights) / np.linalg.norm(best)
        return cls(design, ranges, directions, tuple(owners))

    def values(self, design: Design) -> dict[str, float]:
        return {label: getattr(design[owner], name) for label, owner, name in self.owners}

    def start(self) -> Point:
        point: Point = {
            label: np.asarray(np.interp(np.log(max(value, 1e-300)), self.ranges[label], [0.0, 1.0]))
            for label, value in self.values(self.origin).items()
        }
        return point if self.directions is None else {**point, "weights": np.zeros(len(self.directions))}

    def design(self, point: Point) -> Design:
        changes: tuple[dict[str, Array], ...] = ({}, {})
        for label, owner, name in self.owners:
            low, high = self.ranges[label]
            changes[owner][name] = jnp.exp(low + (high - low) * point[label])
        tapers, prewhitener = self.origin
        if self.directions is not None and isinstance(prewhitener, Stencil):
            changes[1]["weights"] = prewhitener.weights + jnp.tensordot(point["weights"], self.directions, 1)
        return Design(
            dataclasses.replace(tapers, **changes[0]), prewhitener and dataclasses.replace(prewhitener, **changes[1])
        )

    def settled(self, point: Point) -> Design:
        """The design at a concrete point, with plain numbers in it."""
        return jax.tree.map(lambda leaf: np.asarray(leaf) if np.ndim(leaf) else float(leaf), self.design(point))


@functools.cache
def default_optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.05, max(steps, 1), 0.05), b1=0.6, b2=0.9)


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    optimizer: optax.GradientTransformation, point: Point, gradient: Point, state: optax.OptState
) -> tuple[Point, optax.OptState]:
    updates, state = optimizer.update(gradient, state, point)
    point = optax.apply_updates(point, updates)
    return {name: value if name == "weights" else jnp.clip(value, 0, 1) for name, value in point.items()}, state


def by_differences(loss: Callable[[Point], float]) -> Callable[[Point], tuple[Array, Point]]:
    """Like `jax.value_and_grad`, for a loss that is quicker to evaluate a few times on the host than to compile."""

    def value_and_grad(point: Point) -> tuple[Array, Point]:
        value = loss(point)
        gradient: Point = {}
        for name, values in point.items():
            step = -_DIFFERENCE_STEP if np.mean(values) > 0.5 else _DIFFERENCE_STEP  # it stays inside the range
            units = np.eye(np.size(values)).reshape(-1, *np.shape(values))
            changes = [loss({**point, name: np.asarray(values) + step * unit}) - value for unit in units]
            gradient[name] = np.reshape(changes, np.shape(values)) / step
        return np.asarray(value), gradient

    return value_and_grad


def _is_flat(losses: list[float]) -> bool:
    return len(losses) > _FLAT_STEPS and max(losses[-_FLAT_STEPS:]) < min(losses) + _FLAT


def descend(
    value_and_grad: Callable[[Point], tuple[Array, Point]],
    point: Point,
    optimizer: optax.GradientTransformation,
    steps: Iterable[int],
    *,
    until_flat: bool = False,
) -> list[tuple[float, Point]]:
    """The loss at each point visited. It stops early at a point where the loss or its gradient is not finite."""
    point = jax.tree.map(lambda value: jnp.asarray(np.asarray(value, float)), point)
    visited: list[tuple[float, Point]] = []
    state = optimizer.init(point)
    for _ in steps if point else []:
        value, gradient = value_and_grad(point)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradient))):
            warn_unconverged(
                f"tuning stopped after {len(visited)} steps, where the loss or its gradient is not finite."
            )
            break
        visited.append((float(value), point))
        if until_flat and _is_flat([loss for loss, _ in visited]):
            break
        point, state = _advance(optimizer, point, gradient, state)
    return visited
