"""Results that are kept while the large arrays that they came from live. Those arrays must never be changed."""

import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Beyond this, the results that were used longest ago are kept only while something else holds them.
_MOST_BYTES = 3 * 2**29


@dataclasses.dataclass
class _Entry:
    held: Any  # the result, or None once it is let go
    find: Callable[[], Any]  # gives it, or None if it is gone
    size: int
    watched: list[weakref.ref]  # the arguments, each of which removes the entry when it goes


_entries: dict[Hashable, _Entry] = {}
_lock = threading.RLock()


def _owner(array: np.ndarray) -> np.ndarray:
    return _owner(array.base) if isinstance(array.base, np.ndarray) else array


def _identity(leaf: object) -> Hashable:
    """All the views of the same values have one."""
    if isinstance(leaf, np.ndarray):
        return leaf.ctypes.data, leaf.shape, leaf.strides, leaf.dtype
    return leaf


def _finder(result: object) -> Callable[[], Any]:
    leaves, structure = jax.tree.flatten(result)
    references = [weakref.ref(leaf) if isinstance(leaf, np.ndarray) else lambda leaf=leaf: leaf for leaf in leaves]

    def find() -> Any:
        found = [reference() for reference in references]
        return None if any(leaf is None for leaf in found) else jax.tree.unflatten(structure, found)

    return find


def _keep(key: Hashable, result: object, arguments: list[np.ndarray]) -> None:
    watched = [weakref.ref(_owner(array), functools.partial(_entries.pop, key)) for array in arguments]
    size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(result))
    with _lock:
        _entries.pop(key, None)  # the latest comes last
        _entries[key] = _Entry(result, _finder(result), size, watched)
        total = 0
        for entry in reversed(list(_entries.values())):
            total += entry.size * (entry.held is not None)
            if total > max(_MOST_BYTES, size):
                entry.held = None


def remembered(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Arrays are told apart by their memory, and other arguments by their value. JAX's arrays are never kept."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return function(*args, **kwargs)
        key = function, structure, *map(_identity, leaves)
        entry = _entries.get(key)
        if entry is None or (result := entry.find()) is None:
            result = function(*args, **kwargs)
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result)):
            _keep(key, result, [leaf for leaf in leaves if isinstance(leaf, np.ndarray)])
        return result

    return run
