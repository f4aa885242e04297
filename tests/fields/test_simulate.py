"""Random fields and masks."""

import jax
import numpy as np
import pytest
import reference

import jaxspec as js
from jaxspec.fields.stokes import SCALAR
from jaxspec.geometry.flat.gaussian import GaussianField
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Sampled

GRID = js.Grid((33, 40), (2 * js.ARCMIN, 2.5 * js.ARCMIN))
SKY = reference.skies(0, 1, GRID, js.cmb_spectrum())[0]


def test_simulated_maps_have_the_covariance_of_a_patch():
    grid = js.Grid((6, 7), (1.0, 0.7))

    def spectrum(k):
        return 1 / (0.2 + k**2)

    maps = js.simulate(jax.random.split(jax.random.key(0), 20_000), grid, spectrum).reshape(20_000, -1)
    expected = reference.pixel_covariance(spectrum(reference.radii((12, 14), grid.spacing)), grid)
    np.testing.assert_allclose(np.cov(maps.T), expected, atol=5 * expected[0, 0] * np.sqrt(2 / 20_000))


def test_simulation_is_differentiable_in_a_power_law():
    def variance(slope):
        return js.simulate(jax.random.PRNGKey(0), js.Grid((6, 7), 1.0), lambda k: k**slope).var()

    assert jax.grad(variance)(-3.0) == pytest.approx(
        float(reference.central_difference(variance, -3.0, 1e-3)), rel=1e-7
    )


def test_source_mask_covers_the_fraction_asked_for():
    assert 0.05 <= 1 - js.source_mask(jax.random.key(0), js.Grid((300, 200), 1.0), fraction=0.05).mean() < 0.053


@pytest.mark.parametrize("shape", [(5, 3), (7,)])
def test_draws_with_fixed_amplitudes_keep_the_covariance(shape):
    lattice = Lattice.of(js.Grid(shape, 1.0), periodic=False)
    power = 1 / (0.3 + js.Grid(lattice.fine_shape, 1.0).k)
    field, count = GaussianField.of(lattice, SCALAR, [Sampled(np.zeros(()), power)]), 20_000
    draw = jax.vmap(lambda key: field.draw_phases(key).ravel())
    maps = draw(jax.random.split(jax.random.key(0), count))
    correlation = np.fft.irfftn(power, lattice.fine_shape, range(len(shape)))
    expected = correlation[tuple(np.subtract.outer(row, row) for row in np.indices(shape).reshape(len(shape), -1))]
    np.testing.assert_allclose(maps.T @ maps / count, expected, atol=5 * expected.max() * np.sqrt(2 / count))
