"""Float64 where the mathematics needs it, without changing the user's JAX settings.

The rule: concrete work runs in a local float64 context. While the user's own mode is float32, float64
results are handed back as NumPy arrays, because JAX would silently truncate them at their next use.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.pytree import Tree


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def is_traced(*trees: Any) -> bool:
    """Whether any value is being traced. A function of k counts if it closes over a tracer."""
    leaves = jax.tree.leaves(trees)
    values = (leaf(jnp.ones(2)) if callable(leaf) else leaf for leaf in leaves)
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _to_numpy(tree: Tree) -> Tree:
    def convert(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and leaf.dtype.itemsize >= 8 else leaf

    return jax.tree.map(convert, tree)


def _unchanged(tree: Tree) -> Tree:
    return tree


@contextlib.contextmanager
def float64(*inputs: Any, needed_by: str | None = None) -> Iterator[Callable[[Any], Any]]:
    """Run a block in float64, and yield the function through which its results must leave.

    Traced inputs are bound to the user's mode. If that is float32, the block runs in float32, unless
    `needed_by` names work for which that would give wrong numbers.
    """
    if is_traced(*inputs):
        if needed_by and not x64_enabled():
            raise ValueError(
                f"{needed_by} under jit, grad or vmap needs float64. Switch it on at the start of the program "
                'with jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
            )
        yield _unchanged
        return
    deliver = _unchanged if x64_enabled() else _to_numpy
    # Inside a user's jit, concrete work is done once, now, so that it can be checked and kept in float64.
    with jax.core.eval_context(), jax.enable_x64(True):
        yield deliver
