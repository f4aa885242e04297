"""Divisions and roots whose values and derivatives stay finite at zero."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.types import Array, Scalar


def ratio(numerator: Scalar, denominator: Scalar, *, otherwise: float = 0.0) -> Array:
    empty = denominator == 0
    return jnp.where(empty, otherwise, numerator / jnp.where(empty, 1, denominator))


def root(value: Scalar) -> Array:
    """The square root: zero at zero, NaN for negative input."""
    empty = value == 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, value)))


def real_product(first: Array, second: Array) -> Array:
    """Re(first * conj(second)), without forming the imaginary part."""
    return first.real * second.real + first.imag * second.imag


def tensordot(first: Array, second: Array, axes: int) -> Array:
    """In full precision, which is not the default on a GPU. NumPy arrays stay on the host, and compile nothing."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.tensordot(first, second, axes)
    return jnp.tensordot(first, second, axes, precision="highest")


def lookup(table: Array, index: Array) -> Array:
    """table[..., index] for indices known to be in range; the bounds checks cost more than the look-up."""
    return jnp.asarray(table).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_all(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays, written out, so that it fuses with the operations that make them."""
    return functools.reduce(operator.add, terms)


def multiply_all(factors: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, factors)
