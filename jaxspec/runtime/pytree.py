"""The base class of every immutable object that passes through JAX transformations."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox
import jax
import numpy as np

Tree = TypeVar("Tree")
Value = TypeVar("Value")


class Pytree(equinox.Module):
    """An equinox module that is compared and hashed by identity, as `jax.jit(estimator)` needs."""

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        return f"{type(self).__name__}({', '.join(f'{name}={brief(getattr(self, name))}' for name in names)})"


class Internal(Pytree):
    """A pytree that users never meet, so that its bound methods need not be pytrees too, which are slow to make."""

    __getattribute__ = object.__getattribute__


def brief(value: object) -> str:
    if getattr(value, "ndim", 0):
        return f"<array {np.shape(value)}>"  # type: ignore[call-overload]
    if isinstance(value, dict):
        return str({key: brief(entry) for key, entry in value.items()})
    if isinstance(value, float | np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return f"{float(value):.6g}"
    return repr(value)


def map_leaves(function: Callable[[object], object], tree: Tree) -> Tree:
    """`jax.tree.map`, except that dicts which are not inside a module keep the order of their keys."""
    if type(tree) is dict:
        return {key: map_leaves(function, value) for key, value in tree.items()}  # type: ignore[attr-defined, return-value]

    def is_dict(node: object) -> bool:
        return type(node) is dict

    return jax.tree.map(
        lambda leaf: map_leaves(function, leaf) if is_dict(leaf) else function(leaf), tree, is_leaf=is_dict
    )


def fresh(tree: Tree) -> Tree:
    """New views of the NumPy arrays in a tree.

    JAX remembers, by an array's identity, the precision in which it last saw it, and then fails in the other.
    """
    return map_leaves(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def copied(tree: Tree) -> Tree:
    """A tree that shares no array with this one, so that editing either leaves the other alone."""
    return map_leaves(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


class Constant:
    """A NumPy array that can be hashed, and so can be a static field of a pytree."""

    def __init__(self, value: np.ndarray) -> None:
        self.value = value
        self.digest = hash(value.tobytes())

    def __hash__(self) -> int:
        return self.digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and np.array_equal(self.value, other.value)


class Aside(Generic[Value]):
    """A static field that JAX ignores when it decides whether to compile again.

    A compiled function may therefore return a pytree with the value from an earlier call. Check it before use.
    """

    def __init__(self, value: Value | None = None) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Aside)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Aside, ()  # it may hold functions, which cannot be pickled
