"""Linear algebra that cannot deadlock. Traced code calls LAPACK through this module alone, which ruff checks.

On a CPU, jaxlib 0.10 hands a batch of matrices to XLA's thread pool, and waits for it from inside that same pool.
Two such calls at once, as in the gradient of a Cholesky factor, block a pool of two threads for ever. Here LAPACK
never sees a batch: `vmap` becomes a loop over single matrices, and derivatives are written as matrix products.
"""

import functools

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxspec.runtime.types import Array

_product = functools.partial(jnp.matmul, precision="highest")


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of one square matrix."""
    return sequential_vmap(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -_product(_product(result, tangents[0]), result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_cholesky(matrix: Array, rows: int) -> Array:
    """The last `rows` rows of L^-1, where L is lower triangular and L L' is the positive definite `matrix`."""

    @sequential_vmap
    def of_one(matrix: jax.Array) -> Array:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        last_columns = jnp.eye(len(matrix), dtype=matrix.dtype)[:, -rows:]
        return jax.scipy.linalg.solve_triangular(factor, last_columns, lower=True, trans="T").T

    return of_one(matrix)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(rows: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With G = L^-1, dG = -T(G dK G') G, where T keeps the lower triangle and halves the diagonal."""
    size = len(primals[0])
    whole = inverse_cholesky(primals[0], size)
    change = _product(_product(whole[-rows:], tangents[0]), whole.T)
    triangle = jnp.tri(size, dtype=whole.dtype) - jnp.eye(size, dtype=whole.dtype) / 2
    return whole[-rows:], -_product(change * triangle[-rows:], whole)


def solve_tridiagonal(diagonal: Array, off_diagonal: Array, right: Array) -> Array:
    """The vector x for which T x = `right`, where T is symmetric and tridiagonal."""
    below = jnp.pad(off_diagonal, (1, 0))
    above = jnp.pad(off_diagonal, (0, 1))

    def multiply(x: Array) -> Array:
        return below * jnp.roll(x, 1) + diagonal * x + above * jnp.roll(x, -1)

    @sequential_vmap
    def solve(below: jax.Array, diagonal: jax.Array, above: jax.Array, right: jax.Array) -> Array:
        return jax.lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]

    return jax.lax.custom_linear_solve(
        multiply, right, lambda _, right: solve(below, diagonal, above, right), symmetric=True
    )
