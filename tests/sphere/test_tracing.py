"""jit, vmap and derivatives on the sphere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import skies

import jaxspec as js

SPHERE, EDGES, MASK = js.Healpix(8), [2, 8, 16], skies.galactic_mask(8, 0) | (np.arange(768) < 500)
ARRAYS = skies.spectra(23, 3.0)
SKY = skies.tables(ARRAYS)
MAPS = np.array([skies.healpix_sky(np.random.default_rng(seed), 8, ARRAYS) for seed in range(3)])
DISCS = js.DiscDifference(0.06, 0.2, support=1)


@pytest.fixture(scope="module")
def polarized():
    options = {"prewhitener": DISCS, "noise": {"T": 0.1 + 0.1 * MASK}, "templates": MAPS[2:], "purify": True}
    return js.PolarizedEstimator(SPHERE, EDGES, mask=MASK, fiducial=SKY, **options)


def test_compiled_batches_agree_with_the_host(polarized):
    expected = polarized(MAPS[:2])
    found = jax.jit(lambda estimator, maps: jax.vmap(estimator)(maps))(polarized, MAPS[:2])
    with jax.enable_x64(False):
        single = jax.jit(polarized)(MAPS[:2].astype(np.float32))
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9)
        np.testing.assert_allclose(single[name], values, rtol=0, atol=1e-3 * np.abs(values).max())
        assert single[name].dtype == np.float32


def test_derivatives_in_the_pixels_are_those_of_a_quadratic(polarized):
    def total(maps):
        return sum(values.sum() for values in polarized(maps).values())

    point, step = MAPS[:2]
    up, middle, down = (total(point + sign * step) for sign in (1, 0, -1))
    gradient, change = jax.jit(lambda x: jax.jvp(jax.grad(total), (x,), (step,)))(point)
    assert np.vdot(gradient, step) == pytest.approx((up - down) / 2)
    assert np.vdot(change, step) == pytest.approx(up + down - 2 * middle)
    assert not np.any(gradient[:, ~MASK])


def test_derivatives_in_the_prewhitener_and_the_spectrum():
    def loss(values):
        radius, alpha, slope = values
        discs = js.DiscDifference(0.1 * radius, alpha, support=1)

        def spectrum(ell):
            return (1 + ell) ** -slope

        estimator = js.Estimator(SPHERE, EDGES, mask=MASK, fiducial=spectrum, prewhitener=discs, noise=0.01)
        errors = jnp.diag(estimator.covariance(spectrum, jax.random.key(0), draws=2))
        return jnp.log(estimator(MAPS[0, 0]) * estimator.predict(SKY["TT"]) * errors).sum()

    start = np.array([0.4, 0.3, 2.0])
    compiled = jax.jit(jax.value_and_grad(loss))
    value, gradient = compiled(start)
    assert value == pytest.approx(float(loss(start)))
    curvature = jax.jit(jax.hessian(loss))(start)
    for step, slope, row in zip(np.eye(3), gradient, curvature, strict=True):
        for order, expected in ((0, slope), (1, row)):
            found = reference.central_difference(lambda t, n=order, s=step: compiled(start + t * s)[n], 0.0, 1e-4)
            np.testing.assert_allclose(expected, found, rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:too much power leaks")
def test_the_closed_form_is_traced(polarized):
    def errors(level):
        return jnp.log(jnp.diag(polarized.covariance(SKY | {"BB": lambda ell: level * SKY["BB"](ell)}))).sum()

    value, slope = jax.jit(jax.value_and_grad(errors))(1.0)
    assert value == pytest.approx(float(errors(1.0)))
    assert slope == pytest.approx(float(reference.central_difference(errors, 1.0, 1e-3)), rel=1e-3)


def test_simulated_skies_have_their_spectra_and_their_gradient():
    keys = jax.random.split(jax.random.key(0), 300)
    maps = np.asarray(js.simulate(keys, SPHERE, SKY))
    power = np.mean([hp_spectra(own) for own in maps], 0)
    for name, row in zip(("TT", "EE", "BB", "TE"), power, strict=False):
        assert np.mean(row[2:12] / ARRAYS[name][2:12]) == pytest.approx(1, abs=0.05)

    def variance(level):
        return jnp.mean(js.simulate(keys[0], SPHERE, lambda ell: level * SKY["TT"](ell)) ** 2)

    assert jax.grad(variance)(2.0) == pytest.approx(float(variance(1.0)))


def hp_spectra(maps):
    return skies.hp.anafast(maps, lmax=15)
