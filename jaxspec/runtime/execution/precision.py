"""Float64 where the mathematics needs it, without changing the user's JAX settings.

The rule: concrete work runs in a local float64 context. While the user's own mode is float32, float64
results are handed back as NumPy arrays, because JAX would silently truncate them at their next use.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Protocol

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import DTypeLike

from jaxspec.runtime.execution.threads import cores_for_ffts
from jaxspec.runtime.pytree import Tree, map_leaves
from jaxspec.runtime.types import Array


class Deliver(Protocol):
    def __call__(self, tree: Tree, /) -> Tree: ...


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def is_traced(*trees: object) -> bool:
    """Whether any array in the trees is being traced. A function is judged by the values that it has returned."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_transforming() -> bool:
    """Whether the caller runs inside `jit`, `grad`, `vmap` or the like. Outside them nothing can be traced."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def in_best_precision(evaluate: Callable[[], Array]) -> Array:
    """Evaluate a user's function: in float64, unless it turns out to be traced while JAX is in float32 mode."""
    if is_transforming():
        with jax.ensure_compile_time_eval():
            values = evaluate()
        if x64_enabled() or is_traced(values):
            return values
    with float64():
        return evaluate()


def _to_numpy(tree: Tree, /) -> Tree:
    def convert(leaf: object) -> object:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and leaf.dtype.itemsize >= 8 else leaf

    return map_leaves(convert, tree)


def for_the_user(values: Array) -> Array:
    """A JAX array, unless JAX is in float32 mode and would truncate it."""
    return jax.device_put(values) if x64_enabled() and not isinstance(values, jax.Array) else values


def _unchanged(tree: Tree, /) -> Tree:
    return tree


@contextlib.contextmanager
def float64(*inputs: object, needed_by: str | None = None) -> Iterator[Deliver]:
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
    with jax.core.eval_context(), jax.enable_x64(True), cores_for_ffts():
        yield deliver


@functools.partial(jax.jit, static_argnums=1)
def _cast(leaves: list[Array], dtype: DTypeLike) -> list[Array]:
    return [leaf.astype(dtype) for leaf in leaves]


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """A pytree with its floats cast to `dtype`."""
    leaves, structure = jax.tree.flatten(tree)
    wanted = [i for i, leaf in enumerate(leaves) if leaf.dtype.kind == "f" and leaf.dtype != dtype]
    for position, leaf in zip(wanted, _cast([leaves[i] for i in wanted], dtype) if wanted else [], strict=True):
        leaves[position] = leaf
    return jax.tree.unflatten(structure, leaves)


def in_float32(tree: Tree) -> Tree:
    """The same for NumPy's arrays, complex ones included."""
    kinds = {"f": np.float32, "c": np.complex64}
    return jax.tree.map(
        lambda leaf: leaf.astype(kinds[leaf.dtype.kind]) if np.ndim(leaf) and leaf.dtype.kind in kinds else leaf, tree
    )
