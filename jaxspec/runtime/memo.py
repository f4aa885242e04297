"""Results that are kept while the large arrays that they came from live. Those arrays must never be changed."""

import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_BYTES = 2**30  # beyond this, the results that were used longest ago are dropped
_kept: dict[Hashable, tuple[Any, int, list[weakref.ref]]] = {}
_lock = threading.RLock()


def _owner(array: np.ndarray) -> np.ndarray:
    return _owner(array.base) if isinstance(array.base, np.ndarray) else array


def _identity(leaf: object) -> Hashable:
    """All the views of the same values have one."""
    if isinstance(leaf, np.ndarray):
        return leaf.ctypes.data, leaf.shape, leaf.strides, leaf.dtype
    return leaf


def _keep(key: Hashable, result: object, arrays: list[np.ndarray]) -> None:
    watched = [weakref.ref(_owner(array), lambda _: _kept.pop(key, None)) for array in arrays]
    with _lock:
        _kept[key] = result, sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(result)), watched
        while len(_kept) > 1 and sum(size for _, size, _ in list(_kept.values())) > _MOST_BYTES:
            _kept.pop(next(iter(list(_kept))), None)


def remembered(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Arrays are told apart by their memory, and other arguments by their value. JAX's arrays are never kept."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return function(*args, **kwargs)
        key = function, structure, *map(_identity, leaves)
        known = _kept.pop(key, None)
        result = function(*args, **kwargs) if known is None else known[0]
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result)):
            _keep(key, result, [leaf for leaf in leaves if isinstance(leaf, np.ndarray)])
        return result

    return run
