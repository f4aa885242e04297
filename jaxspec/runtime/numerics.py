"""Divisions and roots whose values and derivatives stay finite at zero."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.types import Array, Scalar


def ratio(numerator: Scalar, denominator: Scalar, *, otherwise: float = 0.0) -> Array:
    xp = namespace(numerator, denominator)
    empty = denominator == 0
    return xp.where(empty, otherwise, numerator / xp.where(empty, 1, denominator))


def root(value: Scalar) -> Array:
    """The square root: zero at zero, NaN for negative input."""
    if namespace(value) is np:
        return np.sqrt(value)
    empty = value == 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, value)))


def absolute(value: Array) -> Array:
    return namespace(value).abs(value)


def sign(value: Array) -> Array:
    """-1 for a negative value, and else 1."""
    return 1 - 2 * (value < 0)


def held_constant(value: Array) -> Array:
    """The value, with no gradient."""
    return value if namespace(value) is np else jax.lax.stop_gradient(value)


def real_product(first: Array, second: Array) -> Array:
    """Re(first * conj(second)), without forming the imaginary part."""
    products = first.real * second.real
    products += first.imag * second.imag
    return products


def tensordot(first: Array, second: Array, axes: int) -> Array:
    """In full precision, which is not the default on a GPU. NumPy arrays stay on the host, and compile nothing."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.tensordot(first, second, axes)
    return jnp.tensordot(first, second, axes, precision="highest")


def lookup(table: Array, index: Array) -> Array:
    """table[..., index] for indices known to be in range; the bounds checks cost more than the look-up."""
    if namespace(table, index) is np:
        return np.take(table, index, -1, mode="clip")
    return jnp.asarray(table).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_all(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays, written out, so that it fuses with the operations that make them."""
    return functools.reduce(operator.add, terms)


def sum_of_products(firsts: Iterable[Array], seconds: Iterable[Array]) -> Array:
    """As `add_all`, for products of one shape. NumPy adds them in place."""
    return functools.reduce(operator.iadd, (a * b for a, b in zip(firsts, seconds, strict=True)))


def add_multiple(total: Array, factor: Scalar, term: Array) -> Array:
    """total + factor term. On the host it overwrites `total`, since fresh memory costs more than the sum."""
    if namespace(total, factor, term) is jnp or total.dtype != term.dtype:
        return total + factor * term
    axpy = scipy.linalg.get_blas_funcs("axpy", (total,))
    return axpy(term.ravel(), total.ravel(), a=factor).reshape(total.shape)


def multiply_all(factors: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, factors)


def mean_product(
    product: Callable[[Array, Array], Array], modes: Sequence[Array], pairs: Sequence[tuple[int, int]]
) -> Array:
    """The mean of the products of these pairs of entries."""
    total = add_all(product(modes[i], modes[j]) for i, j in pairs)
    return total if len(pairs) == 1 else total / len(pairs)
