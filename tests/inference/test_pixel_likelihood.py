"""The likelihood of the pixels, against the dense Gaussian one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import reference

import jaxspec as js

pytestmark = pytest.mark.float64

GRID = js.Grid((20, 22), 1.0)
MASK = np.random.default_rng(0).random(GRID.shape) > 0.25


def model(x):
    return lambda k: jnp.exp(x[0]) * k ** x[1]


def dense_log_likelihood(dense, data):
    pixels, projected = np.ravel(data)[dense.used], dense.unknown.T @ np.linalg.solve(dense.total, dense.unknown)
    constant = (len(pixels) - len(projected)) * np.log(2 * np.pi)
    return (
        -(
            pixels @ dense.inverse @ pixels
            + np.linalg.slogdet(dense.total)[1]
            + np.linalg.slogdet(projected)[1]
            + constant
        )
        / 2
    )


@pytest.mark.parametrize("components", ["T", "QU"])
def test_with_every_pixel_as_a_neighbour_it_is_the_dense_likelihood(components):
    grid, random = js.Grid((5, 7), (1.0, 0.8)), np.random.default_rng(0)
    mask, variance, beam = random.random(grid.shape) > 0.2, random.uniform(0.1, 1, grid.shape), js.GaussianBeam(0.9)
    levels = {"TT": 2.0} if components == "T" else {"EE": 2.0, "EB": 0.4, "BB": 0.5}
    spectra = {name: lambda k, level=level: level * (k < 3.1) / (0.2 + k**2) for name, level in levels.items()}
    beamed = {name: lambda k, spectrum=spectrum: spectrum(k) * beam(k) ** 2 for name, spectrum in spectra.items()}
    data = random.normal(size=(len(components), *grid.shape)).squeeze() + 5
    likelihood = js.PixelLikelihood(
        grid, np.where(mask, data, np.nan), None, variance, beam, components=components, neighbours=35
    )
    expected = dense_log_likelihood(reference.Dense(grid, beamed, mask, components, variance), data)
    assert likelihood(spectra) == pytest.approx(expected, rel=1e-9)


def test_rows_that_share_a_pattern_are_compressed_exactly():
    """An AR(1) series needs one neighbour, and almost all of its samples have the same pattern."""
    grid, data = js.Grid(120, 1.0), np.random.default_rng(0).normal(size=120)

    def spectrum(k):
        return 1 / (1.25 - jnp.cos(k))

    dense = reference.Dense(grid, {"TT": spectrum}, np.ones(120))
    assert js.PixelLikelihood(grid, data, neighbours=12)(spectrum) == pytest.approx(
        dense_log_likelihood(dense, data), abs=0.05
    )


@pytest.mark.long
def test_fits_scatter_as_little_as_the_bound_allows():
    truth = np.array([0.0, -3.0])
    dense = reference.Dense(GRID, {"TT": model(truth)}, MASK)
    fisher = dense.fisher([dense.signal, dense.covariance({"TT": lambda k: k**-3 * np.log(k)})])
    bound = np.sqrt(np.diag(np.linalg.inv(fisher)))
    gradient = jax.jit(jax.grad(lambda x, likelihood: likelihood(model(x))))
    hessian = jax.jit(jax.hessian(lambda x, likelihood: likelihood(model(x))))
    likelihoods = [js.PixelLikelihood(GRID, sky + 100, MASK) for sky in reference.skies(0, 300, GRID, model(truth))]
    curvature = -np.mean([hessian(truth, likelihood) for likelihood in likelihoods[:40]], 0)
    steps = np.linalg.solve(curvature, np.transpose([gradient(truth, likelihood) for likelihood in likelihoods]))
    assert np.all(np.abs(steps.mean(1)) < 0.2 * bound)
    np.testing.assert_allclose(steps.std(1), bound, rtol=0.1)
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(curvature))), bound, rtol=0.05)


def test_derivatives_invalid_models_and_numpyro():
    likelihood, x = (
        js.PixelLikelihood(GRID, reference.skies(0, 1, GRID, model([0, -3]))[0], MASK),
        jnp.array([0.1, -2.9]),
    )

    def along(t):
        return likelihood(model(x + t))

    assert jax.grad(along)(0.0) == pytest.approx(float(reference.central_difference(along, 0.0, 1e-4)), rel=1e-6)
    assert likelihood(lambda k: 1 - k) == -np.inf

    def posterior():
        numpyro.factor(
            "pixels",
            likelihood(
                model(
                    numpyro.sample(
                        "x", numpyro.distributions.ImproperUniform(numpyro.distributions.constraints.real, (), (2,))
                    )
                )
            ),
        )

    assert numpyro.infer.util.log_density(posterior, (), {}, {"x": x})[0] == pytest.approx(float(along(0.0)))
