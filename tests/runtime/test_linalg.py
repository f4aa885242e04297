"""Solves that never give LAPACK a batch, against JAX's own and against NumPy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js
from jaxspec.runtime import linalg

ROOTS = np.random.default_rng(0).normal(size=(3, 5, 5))


def matrix(x, root):
    return (root + x) @ (root + x).T + jnp.eye(5)


def tridiagonal(m):
    return jnp.triu(jnp.tril(m, 1), -1)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (linalg.inverse, jnp.linalg.inv),
        (lambda m: linalg.inverse_cholesky(m, 2), lambda m: jnp.linalg.inv(jnp.linalg.cholesky(m))[-2:]),
        (
            lambda m: linalg.solve_tridiagonal(jnp.diag(m), jnp.diag(m, 1), m[0]),
            lambda m: jnp.linalg.solve(tridiagonal(m), m[0]),
        ),
    ],
    ids=["inverse", "cholesky", "tridiagonal"],
)
def test_values_and_two_derivatives_equal_those_of_jax(ours, theirs):
    def derivatives(solve):
        def value(x, root):
            return jnp.sin(solve(matrix(x, root))).sum()

        return jax.jit(jax.vmap(lambda root: (*jax.value_and_grad(value)(0.3, root), jax.hessian(value)(0.3, root))))

    np.testing.assert_allclose(derivatives(ours)(ROOTS), derivatives(theirs)(ROOTS), rtol=1e-9)


def lapack_batches(function):
    """For each call of LAPACK in the batched gradient, whether it is given several problems at once."""
    text = jax.jit(jax.vmap(jax.grad(function))).lower(np.ones(7)).as_text()
    return [bool(re.search(r": \(tensor<7x\d+x", line)) for line in text.splitlines() if "@lapack" in line]


def test_no_batch_reaches_lapack():
    grid, random = js.Grid((12, 14), 1.0), np.random.default_rng(0)
    sky, templates = random.normal(size=grid.shape), random.normal(size=(2, *grid.shape))
    pixels = js.PixelLikelihood(grid, sky, neighbours=4)

    def everything(x):
        options = {"tapers": js.Slepian(x, 2), "prewhitener": js.DiscDifference(0.5, x, support=1)}
        adaptive = js.Estimator(grid, [0.5, 3.0], templates=templates, weighting="adaptive", **options)
        return adaptive(sky).sum() + pixels(lambda k: x + 0 * k)

    assert any(lapack_batches(lambda x: jnp.linalg.inv(x * ROOTS[0]).sum()))
    batches = lapack_batches(everything)
    assert len(batches) > 4
    assert not any(batches)
