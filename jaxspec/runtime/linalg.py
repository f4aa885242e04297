"""Linear algebra that cannot deadlock. Traced code calls LAPACK through this module alone, which ruff checks.

On a CPU, jaxlib 0.10 hands a batch of matrices to XLA's thread pool, and waits for it from inside that same pool.
Two such calls at once, as in the gradient of a Cholesky factor, block a pool of two threads for ever. Here LAPACK
never sees a batch: `vmap` becomes a loop over single matrices, and derivatives are written as matrix products. Other
platforms have no such fault, and get the whole batch.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.custom_batching import sequential_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, xla

from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import ratio, root
from jaxspec.runtime.types import Array

_product = functools.partial(jnp.matmul, precision="highest")


def _matrix_primitive(of_one: Callable[..., Array], derivative: Callable[..., tuple[Array, Array]]) -> Primitive:
    """An operation on square matrices [..., n, n] that applies `of_one` to each in turn, and gives [..., rows, n].

    `jax.custom_jvp` would not do: JAX drops its rule inside a loop that is differentiated twice.
    """
    primitive = Primitive(f"jaxspec{of_one.__name__}")

    def applied(matrices: Array, *, rows: int, in_turn: bool) -> Array:
        *batch, size, _ = matrices.shape
        one, stack = functools.partial(of_one, rows=rows), matrices.reshape(-1, size, size)
        return (jax.lax.map(one, stack) if in_turn else jax.vmap(one)(stack)).reshape(*batch, rows, size)

    def batched(arguments: tuple[Array], axes: tuple[int], *, rows: int) -> tuple[Array, int]:
        return primitive.bind(jnp.moveaxis(arguments[0], axes[0], 0), rows=rows), 0

    primitive.def_impl(functools.partial(xla.apply_primitive, primitive))
    primitive.def_abstract_eval(lambda given, *, rows: given.update(shape=(*given.shape[:-2], rows, given.shape[-1])))
    for platform in ("cpu", None):
        lowering = mlir.lower_fun(functools.partial(applied, in_turn=platform == "cpu"), multiple_results=False)
        mlir.register_lowering(primitive, lowering, platform)
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = lambda primals, tangents, *, rows: derivative(*primals, *tangents, rows)
    return primitive


def _inverse(matrix: jax.Array, rows: int) -> Array:
    return jnp.linalg.inv(matrix)


def _inverse_derivative(matrix: Array, change: Array, rows: int) -> tuple[Array, Array]:
    result = inverse(matrix)
    return result, -_product(_product(result, change), result)


def _inverse_cholesky(matrix: jax.Array, rows: int) -> Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    last_columns = jnp.eye(len(matrix), dtype=matrix.dtype)[:, -rows:]
    return jax.scipy.linalg.solve_triangular(factor, last_columns, lower=True, trans="T").T


def _inverse_cholesky_derivative(matrix: Array, change: Array, rows: int) -> tuple[Array, Array]:
    """With G = L^-1, dG = -T(G dK G') G, where T keeps the lower triangle and halves the diagonal."""
    size = matrix.shape[-1]
    whole = inverse_cholesky(matrix, size)
    last = whole[..., -rows:, :]
    triangle = jnp.tri(size, dtype=whole.dtype) - jnp.eye(size, dtype=whole.dtype) / 2
    return last, -_product(_product(_product(last, change), whole.mT) * triangle[-rows:], whole)


_INVERSE = _matrix_primitive(_inverse, _inverse_derivative)
_INVERSE_CHOLESKY = _matrix_primitive(_inverse_cholesky, _inverse_cholesky_derivative)


def inverse(matrix: Array) -> Array:
    """The inverse of a square matrix."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.inv(matrix)
        except np.linalg.LinAlgError:  # as in JAX, a singular matrix gives NaN
            return np.full(matrix.shape, np.nan)
    return _INVERSE.bind(matrix, rows=matrix.shape[-1])


def inverse_cholesky(matrix: Array, rows: int) -> Array:
    """The last `rows` rows of L^-1, where L is lower triangular and L L' is the positive definite `matrix`."""
    if isinstance(matrix, np.ndarray):
        return scipy.linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)[-rows:]
    return _INVERSE_CHOLESKY.bind(matrix, rows=rows)


def solve_tridiagonal(diagonal: Array, off_diagonal: Array, right: Array) -> Array:
    """The vector x for which T x = `right`, where T is symmetric and tridiagonal."""
    below = jnp.pad(off_diagonal, (1, 0))
    above = jnp.pad(off_diagonal, (0, 1))

    def multiply(x: Array) -> Array:
        return below * jnp.roll(x, 1) + diagonal * x + above * jnp.roll(x, -1)

    def solve(below: jax.Array, diagonal: jax.Array, above: jax.Array, right: jax.Array) -> Array:
        return jax.lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]

    def by_platform(_: object, right: Array) -> Array:
        return jax.lax.platform_dependent(below, diagonal, above, right, cpu=sequential_vmap(solve), default=solve)

    return jax.lax.custom_linear_solve(multiply, right, by_platform, symmetric=True)


def lower_factor(matrix: Sequence[Sequence[Array]]) -> list[list[Array]]:
    """The rows of the Cholesky factor of a matrix whose entries are arrays. It may be singular, as without B modes."""
    factor: list[list[Array]] = []
    for i, row in enumerate(matrix):
        factor.append([])
        for j in range(i):
            remainder = row[j] - sum(factor[i][m] * factor[j][m] for m in range(j))
            factor[i].append(ratio(remainder, factor[j][j]))
        pivot = row[i]
        if i > 0:
            pivot = pivot - sum(entry**2 for entry in factor[i])
            pivot = namespace(pivot).where(pivot < 64 * jnp.finfo(pivot.dtype).eps * abs(row[i]), 0, pivot)
        factor[i].append(root(pivot))
    return factor


def lower_factors(matrices: Array) -> Array:
    """`lower_factor` of each of some matrices [matrix, row, column]."""
    xp = namespace(matrices)
    rows = lower_factor([list(row) for row in matrices.transpose(1, 2, 0)])
    return xp.stack([xp.stack(row + [0 * row[0]] * (len(rows) - len(row)), -1) for row in rows], 1)
