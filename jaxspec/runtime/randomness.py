"""Random numbers, from a JAX key in compiled code, and from a NumPy generator on the host."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.types import Array

Source: TypeAlias = Array | np.random.Generator


def as_keys(key: Array) -> Array:
    """Typed keys, from those of `jax.random.key` or `jax.random.PRNGKey`."""
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(jnp.asarray(key))


def key_or_default(key: Array | None) -> Array:
    """The default equals `jax.random.key(0)`, which would compile two programs."""
    if key is not None:
        return as_keys(key)
    return jax.random.wrap_key_data(jax.device_put(np.zeros(2, np.uint32)), impl="threefry2x32")


def generator(key: Array, number: int) -> np.random.Generator:
    """The host's counterpart of `jax.random.fold_in`."""
    return np.random.default_rng([number, *np.ravel(jax.random.key_data(key)).tolist()])


def signs(source: Source, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Independent values of 1 and -1."""
    if isinstance(source, np.random.Generator):
        return (1 - 2 * source.integers(2, size=shape, dtype=bool).view(np.int8)).astype(dtype)
    return jax.random.rademacher(source, shape, dtype)
