"""Eigenspectra, the adaptive fixed point, and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import jaxspec as js

GRID = js.Grid((33, 40), (2 * js.ARCMIN, 2.5 * js.ARCMIN))
SKY = reference.skies(0, 1, GRID, js.cmb_spectrum())[0]


@pytest.mark.parametrize(("shape", "nw", "count"), [((33, 40), 3.0, 5), ((9, 8, 10), 2.0, 4)])
def test_against_the_plain_iteration(shape, nw, count):
    grid = GRID if len(shape) == 2 else js.Grid(shape, 1.0)
    data = SKY if len(shape) == 2 else reference.skies(1, 1, grid, lambda k: k**-4)[0]
    spectra, eigenvalues = reference.eigenspectra(data, grid.spacing, nw, count)
    ours, our_eigenvalues = js.eigenspectra(data, grid, nw=nw, count=count)
    np.testing.assert_allclose(ours, spectra, rtol=1e-6, atol=1e-20)
    np.testing.assert_allclose(our_eigenvalues, eigenvalues, atol=1e-12)
    result = js.multitaper(data, grid, nw=nw, count=count, tol=1e-12)
    power, dof = reference.adaptive(spectra, eigenvalues, data.var() * grid.pixel_volume)
    assert result.converged
    np.testing.assert_allclose(result.power, power, rtol=1e-6)
    np.testing.assert_allclose(result.dof, dof, rtol=1e-6)


def test_eigenvalue_weights_and_binned_dof():
    spectra, eigenvalues = reference.eigenspectra(SKY, GRID.spacing, 3.0, 5)
    result = js.multitaper(SKY, GRID, weighting="eigenvalue")
    np.testing.assert_allclose(result.power, np.average(spectra, 0, eigenvalues), rtol=1e-8)
    k = reference.radii(GRID.shape, GRID.spacing)
    modes = np.sum((k >= 900) & (k < 1400))
    expected = modes * 2 * eigenvalues.sum() ** 2 / np.sum(eigenvalues**2) / (2 * 3.0**2)
    assert js.binned_dof(result.dof, GRID, [900, 1400], nw=3.0) == pytest.approx(expected)


def test_implicit_derivatives_match_unrolled_ones_and_differences():
    grid, data = js.Grid((12, 14), 1.0), SKY[:12, :14]
    direction = np.random.default_rng(0).normal(size=data.shape)

    def implicit(x):
        return jnp.log(js.multitaper(data + x[0] * direction, grid, nw=x[1], count=3, tol=1e-14).power).sum()

    def unrolled(x):
        pixels = data + x[0] * direction
        spectra, eigenvalues = js.eigenspectra(pixels, grid, nw=x[1], count=3)
        eigenvalues = eigenvalues[:, None, None]

        def step(_, power):
            weights = eigenvalues / (eigenvalues * power + (1 - eigenvalues) * pixels.var()) ** 2
            return (weights * spectra).sum(0) / weights.sum(0)

        return jnp.log(jax.lax.fori_loop(0, 1500, step, spectra[:2].mean(0))).sum()

    x = np.array([0.0, 2.2])
    gradient, value = jax.jit(jax.grad(implicit))(x), jax.jit(implicit)
    np.testing.assert_allclose(gradient, jax.jit(jax.jacfwd(unrolled))(x), rtol=1e-6)
    differences = [
        reference.central_difference(lambda t, unit=unit: value(x + t * unit), 0.0, 1e-5) for unit in np.eye(2)
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)


def test_units_do_not_matter_and_failure_is_reported():
    power = js.multitaper(SKY, GRID, tol=1e-12).power
    np.testing.assert_allclose(js.multitaper(SKY * 1e-12, GRID, tol=1e-12).power, power * 1e-24, rtol=1e-8)
    with pytest.warns(js.ConvergenceWarning, match="max_iter"):
        result = js.multitaper(SKY, GRID, max_iter=3)
    assert (bool(result.converged), int(result.iterations)) == (False, 3)
    assert not js.multitaper(np.full(GRID.shape, 2.7), GRID).power.any()
    with pytest.raises(ValueError, match="NaN"):
        js.multitaper(np.where(SKY > 50, np.nan, SKY), GRID)
