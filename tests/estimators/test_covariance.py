"""Error bars, against the scatter of independent simulations."""

import jax
import numpy as np
import pytest
import reference
from checks import assert_centred, assert_describes

import jaxspec as js

GRID, CMB = js.Grid((40, 48), 2 * js.ARCMIN), js.cmb_spectrum()
EDGES, MASK = np.arange(600, 4300, 1200), reference.holes(0, GRID.shape, 4, 2.0)
DISCS, KEY = js.DiscDifference(js.ARCMIN, 0.02), jax.random.key(0)
SINGLE = {"mask": MASK, "tapers": js.Boxcar(), "prewhitener": DISCS, "fiducial": CMB}


@pytest.fixture(scope="module")
def skies():
    return reference.skies(0, 4000, GRID, CMB)


@pytest.mark.parametrize(
    "options", [{"tapers": js.Slepian(2.0, 3)}, {"prewhitener": None}], ids=["multitaper", "leaky"]
)
def test_errors_and_correlations(skies, options):
    estimator = js.Estimator(GRID, EDGES, **{**SINGLE, **options})
    assert_describes(estimator.covariance(CMB, KEY), estimator(skies))


def test_precision_and_tracing():
    estimator = js.Estimator(GRID, EDGES, **SINGLE)
    variances = [np.diag(estimator.covariance(CMB, jax.random.key(seed), precision=0.003)) for seed in range(8)]
    assert np.all(np.std(variances, 0) / np.mean(variances, 0) / 2 < 0.006)

    def total(amplitude):
        return estimator.covariance(lambda k: amplitude * CMB(k), KEY).trace()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    assert (value, slope) == (pytest.approx(float(total(1.0))), pytest.approx(2 * float(value)))


def test_a_variance_map_with_inverse_variance_weights(skies):
    variance = np.broadcast_to(np.geomspace(50, 2000, 48), GRID.shape)
    estimator = js.Estimator(GRID, EDGES, **{**SINGLE, "mask": MASK / variance, "noise": variance})
    powers = estimator(skies + np.sqrt(variance) * np.random.default_rng(1).normal(size=skies.shape))
    assert_centred(powers, estimator.predict(CMB))
    assert_describes(estimator.covariance(CMB, KEY), powers)


def test_splits(skies):
    estimator = js.Estimator(GRID, EDGES, **SINGLE, noise=400.0)
    splits = skies[:, None] + 20 * np.random.default_rng(1).normal(size=(len(skies), 3, *GRID.shape))
    power, noise = estimator.splits(splits)
    pairs = estimator.cross(splits[0, [0, 0, 1]], splits[0, [1, 2, 2]])
    np.testing.assert_allclose(power[0], pairs.mean(0), rtol=1e-10)
    assert_centred(power, estimator.predict(CMB))
    assert_centred(noise, estimator.noise_bias)
    assert_describes(estimator.covariance(CMB, KEY, splits=3), power)


def test_cross_covariance_of_two_fields(skies):
    estimator = js.Estimator(GRID, EDGES, **SINGLE, second_mask=reference.holes(1, GRID.shape, 3, 2.0))
    powers = estimator.cross(skies, 0.6 * skies + 0.8 * np.roll(skies, 1, 0))
    assert_describes(estimator.cross_covariance(lambda k: 0.6 * CMB(k), KEY, autos=(CMB, CMB)), powers)


def test_coherence_and_phase_of_a_delayed_series():
    grid, edges = js.Grid(4096, 1.0), np.linspace(0.2, 1.0, 5)
    series, other = np.random.default_rng(0).normal(size=(2, 4096))
    estimator = js.Estimator(grid, edges, tapers=js.Apodized(50.0))
    coherence, phase = estimator.coherence(series, np.roll(series, 2) + 0.5 * other)
    np.testing.assert_allclose(coherence, 0.8, atol=0.08)
    streamed = estimator.coherence(iter([series, series]), iter([series, np.roll(series, 2) + 0.5 * other]))
    np.testing.assert_allclose(streamed.coherence, [np.ones(4), coherence])
    np.testing.assert_allclose(phase, -2 * estimator.k, atol=0.12)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_stopping_at_the_cap_on_draws_is_reported(transform):
    estimator = js.Estimator(js.Grid(24, 1.0), [0.8, 3.0], tapers=js.Boxcar())
    with pytest.warns(js.ConvergenceWarning, match="cap of 1,024 draws"):
        transform(lambda key: estimator.covariance(np.ones_like, key, precision=1e-6))(KEY).block_until_ready()


def test_a_long_series_redraws_only_its_imprecise_bins_and_keeps_the_covariance():
    grid = js.Grid(2**17, 1.0)
    edges = grid.fundamental * np.array([10.5, 40.5, 300.5, 2e4, 6e4])
    estimator = js.Estimator(grid, edges, mask=np.arange(grid.size) % 50_000 > 3000, tapers=js.Boxcar())
    exact = estimator.covariance(np.ones_like, using="formula")  # it is exact for a white field
    drawn = estimator.covariance(np.ones_like, KEY)
    np.testing.assert_array_equal(drawn, drawn.T)
    assert np.all(np.abs(drawn - exact) < 0.06 * np.sqrt(np.outer(np.diag(exact), np.diag(exact))))  # 3 x 2 x 1%


@pytest.mark.parametrize(
    "options",
    [{}, {"mask": MASK, "prewhitener": DISCS}],
    ids=["leaky", "prewhitened"],
)
@pytest.mark.long
def test_the_covariance_of_adaptive_weights_is_theirs(skies, options):
    estimator = js.Estimator(GRID, EDGES, tapers=js.Slepian(2.0, 3), weighting="adaptive", **options)
    errors = np.sqrt(np.diag(estimator.covariance(CMB, KEY, precision=0.015)))
    scatter = np.std(estimator(skies), 0)
    np.testing.assert_allclose(errors, scatter, rtol=0.1)
    if not options:
        fixed = np.sqrt(np.diag(estimator.replace(weighting="fiducial").covariance(CMB, KEY, precision=0.05)))
        assert fixed[-1] > 1.5 * scatter[-1]


def test_without_a_key_or_a_formula_the_draws_are_fixed():
    estimator = js.Estimator(js.Grid((24, 24), 1.0), [0.8, 1.8, 3.0], tapers=js.Slepian(2.0, 2))
    covariance = np.asarray(estimator.covariance(np.ones_like))
    np.testing.assert_array_equal(estimator.covariance(np.ones_like), covariance)
    assert_describes(covariance, np.asarray(estimator(np.random.default_rng(0).normal(size=(4000, 24, 24)))))
