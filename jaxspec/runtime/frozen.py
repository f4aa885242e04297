"""Arrays that pass through `jit` and `vmap`, but that no optimiser takes for parameters.

Equinox and optax train every floating-point array in a model, and weight decay shrinks even those whose gradient is
zero. A plan is not a parameter, so `Frozen` shows each of its floats to JAX as the 32-bit words that it is made of.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Generic, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.execution.precision import is_traced, x64_enabled
from jaxspec.runtime.pytree import Tree
from jaxspec.runtime.types import Array

# What a leaf was: "number" for a Python float, the name of an array's dtype, or None if it is held as it is.
Kind: TypeAlias = str | None
Layout: TypeAlias = tuple[jax.tree_util.PyTreeDef, tuple[Kind, ...]]


def _kind(leaf: object) -> Kind:
    """A traced float stays one, so that gradients reach the parameters that a plan was made from."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.dtype.name if leaf.dtype in (np.float32, np.float64) and not is_traced(leaf) else None
    return "number" if isinstance(leaf, float) else None


def _to_words(leaf: Array) -> np.ndarray:
    """[..., word], sharing the leaf's memory."""
    return np.asarray(leaf)[..., None].view(np.uint32)


def _from_words(words: Array, kind: str) -> np.ndarray | float:
    values = np.ascontiguousarray(words).view(np.float32 if kind == "float32" else np.float64)[..., 0]
    return float(values) if kind == "number" else values


@functools.partial(jax.jit, static_argnums=1)
def _from_traced_words(words: Array, has_float64: bool) -> Array:
    if words.shape[-1] == 1:
        return jax.lax.bitcast_convert_type(words[..., 0], np.float32)
    if has_float64:
        return jax.lax.bitcast_convert_type(words, np.float64)
    # JAX is in float32 mode, so the sign, exponent and fraction of IEEE 754 are read one by one.
    low, high = jnp.unstack(words, axis=-1)
    exponent = (high >> 20 & 0x7FF).astype(np.int32) - 1023
    fraction = (high << 12 | low >> 20).astype(np.float32) * 2.0**-32
    power_of_two = jax.lax.bitcast_convert_type(jnp.clip(exponent + 127, 0, 255) << 23, np.float32)
    return jnp.where(high >> 31, -1, 1) * (1 + fraction) * power_of_two


@jax.tree_util.register_pytree_node_class
class Frozen(Generic[Tree]):
    """A pytree whose concrete floats cannot be trained. `value` gives it back."""

    def __init__(self, value: Tree) -> None:
        self._value: Tree | None = value
        self._flat: tuple[list[Array], Layout] | None = None
        self._make: Callable[[], Tree] | None = None

    @classmethod
    def later(cls, make: Callable[[], Tree]) -> "Frozen[Tree]":
        """One whose value is made when it is first needed. JAX takes it for a constant, and so does not ask for it."""
        frozen = cls(cast(Tree, None))
        frozen._make = functools.cache(make)
        return frozen

    @property
    def value(self) -> Tree:
        if self._make is not None:
            return self._make()
        if self._value is not None:
            return self._value
        leaves, (structure, kinds) = cast(tuple[list[Array], Layout], self._flat)

        def restored(leaf: Array, kind: Kind) -> Array | float:
            if kind is None:
                return leaf
            return _from_traced_words(leaf, x64_enabled()) if is_traced(leaf) else _from_words(leaf, kind)

        return jax.tree.unflatten(structure, map(restored, leaves, kinds))

    def tree_flatten(self) -> tuple[list[Array], Layout | Callable[[], Tree]]:
        if self._make is not None:
            return [], self._make
        if self._flat is None:
            leaves, structure = jax.tree.flatten(self.value)
            kinds = tuple(map(_kind, leaves))
            leaves = [leaf if kind is None else _to_words(leaf) for leaf, kind in zip(leaves, kinds, strict=True)]
            self._flat = leaves, (structure, kinds)
        return self._flat

    @classmethod
    def tree_unflatten(cls, layout: Layout | Callable[[], Tree], leaves: Iterable[Array]) -> "Frozen[Tree]":
        frozen = cls(cast(Tree, None))
        if callable(layout):
            frozen._make = layout
        else:
            frozen._flat = list(leaves), layout
        return frozen

    def __reduce__(self) -> tuple[type, tuple[Tree]]:
        return Frozen, (self.value,)
