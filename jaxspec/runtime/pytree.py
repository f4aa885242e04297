"""The base class of every immutable object that passes through JAX transformations."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

# A NumPy array, a JAX array or a tracer. Most of the code is indifferent, and their stubs do not mix.
Array = Any
Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """Declare a hashable field that selects the compiled program instead of being traced."""
    return dataclasses.field(metadata={"static": True}, **options)


def fresh(value: Any) -> Any:
    """New views of any NumPy arrays in a value.

    JAX remembers, by an array's identity, the precision in which it last saw it, and then fails in the other.
    """
    if type(value) in (tuple, list):
        return type(value)(map(fresh, value))
    return value.view() if isinstance(value, np.ndarray) else value


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Subclasses are frozen dataclasses and JAX pytrees.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips the constructor and its checks.
    """

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in own, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if field.name not in fixed)

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [fresh(getattr(tree, name)) for name in traced], tuple(getattr(tree, name) for name in fixed)

        def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, metadata = flatten(tree)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), metadata

        def unflatten(metadata: tuple[Any, ...], children: Iterable[Any]) -> Any:
            tree = object.__new__(cls)
            vars(tree).update(zip(fixed + traced, (*metadata, *children), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={brief(value)}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({fields})"


def brief(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return f"<array {value.shape}>"
    if isinstance(value, dict):
        return str({key: brief(entry) for key, entry in value.items()})
    if isinstance(value, float | np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return f"{float(value):.6g}"
    return repr(value)


def assign(tree: Pytree, **fields: Any) -> None:
    """Set fields from inside a constructor."""
    vars(tree).update(fields)


def evolve(tree: Tree, **changes: Any) -> Tree:
    """A copy with some fields changed, and no checks."""
    result = copy.copy(tree)
    vars(result).update(changes)
    return result


class Constant:
    """An array that can be a static field."""

    def __init__(self, value: np.ndarray) -> None:
        self.value, self._hash = value, hash(value.tobytes())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and np.array_equal(self.value, other.value)
