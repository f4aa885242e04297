"""Tuning and likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
import scipy.stats

import jaxspec as js

pytestmark = pytest.mark.float64

GRID, CMB = js.Grid((64, 64), 1.5 * js.ARCMIN), js.cmb_spectrum()
EDGES, MASK, KEY = np.arange(700, 5000, 850), reference.holes(0, GRID.shape, 4, 2.5), jax.random.key(0)


def start(radius=0.5, alpha=0.005, **options):
    prewhitener = js.DiscDifference(radius * js.ARCMIN, alpha, support=1)
    usual = {"edges": EDGES, "mask": MASK, "tapers": js.Boxcar(), "prewhitener": prewhitener, "fiducial": CMB}
    return js.Estimator(GRID, **usual | options)


def rms(tuning, name):
    return np.sqrt(np.mean(tuning.columns()[name] ** 2))


def model(x):
    return lambda k: x[0] * CMB(k) * (k / 2500) ** x[1]


@pytest.fixture(scope="module")
def skies():
    return reference.skies(0, 2000, GRID, CMB)


@pytest.fixture(scope="module")
def measured(skies):
    estimator = start()
    return estimator, estimator(skies), estimator.covariance(CMB, KEY)


@pytest.mark.long
def test_poor_starts_end_at_the_same_errors(skies):
    tunings = [js.tune(start(*poor), CMB, KEY, steps=6) for poor in ((2.0, 0.02), (1.0, 0.5))]
    for tuning in tunings:
        assert rms(tuning, "after") < 0.85 * rms(tuning, "before")
        assert len(tuning.history["loss"]) == len(tuning.history["alpha"]) == 6
    assert rms(tunings[0], "after") == pytest.approx(rms(tunings[1], "after"), rel=0.03)
    np.testing.assert_allclose(tunings[0].errors_after, np.std(tunings[0].estimator(skies), 0), rtol=0.06)
    k, weights = tunings[0].estimator.windows()
    own = (k >= EDGES[:-1, None]) & (k < EDGES[1:, None])
    assert np.all(np.sum(own * weights * CMB(k), 1) > 0.9 * (weights @ CMB(k)))


@pytest.mark.parametrize("weighting", ["fiducial", "adaptive"])
@pytest.mark.long
def test_radius_alpha_and_nw_all_move_from_a_poor_start(weighting):
    discs = js.DiscDifference(0.35 * js.ARCMIN, 0.5, support=2)
    poor = start(tapers=js.Slepian(3.5, 2), prewhitener=discs, weighting=weighting, edges=[700, 2000, 3300, 4600])
    tuning = js.tune(poor, CMB, KEY, freeze=("count", "support", "smoothing"))
    tuned, history = tuning.estimator, tuning.history
    assert tuned.tapers.nw < 2
    assert abs(tuned.prewhitener.radius / discs.radius - 1) > 0.05
    assert tuned.prewhitener.alpha < 0.01
    # The fit for flatness takes alpha to the end of its range, where it is best. The descent moves the other two.
    assert all(history[name].max() / history[name].min() > 1.05 for name in ("radius", "nw"))
    assert history["loss"][-1] < history["loss"][0] - 0.5
    assert rms(tuning, "after") < min(1.6, rms(tuning, "before") / 4)


def test_frozen_parameters_stay_and_a_wild_optimizer_does_no_harm():
    frozen = ("tapers", "radius", "support")
    tuning = js.tune(
        start(alpha=0.5), CMB, KEY, steps=3, freeze=frozen, optimizer=optax.sgd(-1e3), bin_weights=[0, 0, 1, 1, 1]
    )
    assert type(tuning.estimator.tapers) is js.Boxcar
    assert tuning.estimator.prewhitener.radius == 0.5 * js.ARCMIN
    assert tuning.history["loss"][-1] > tuning.history["loss"][0]
    assert np.all(tuning.errors_after[2:] < tuning.errors_before[2:] / 2)
    with pytest.raises(ValueError, match="freeze"):
        js.tune(start(), CMB, KEY, freeze=("R",))


def test_a_descent_that_meets_nan_says_so():
    def loss(trial):
        return jnp.sqrt(trial.prewhitener.alpha * 0)

    with pytest.warns(js.ConvergenceWarning, match="not finite"):
        js.tune(start(), CMB, KEY, loss=loss, freeze=("tapers", "support"))


def test_flatness_fits_a_free_stencil_and_a_custom_loss_is_followed():
    flattened = js.tune(start(prewhitener=js.Stencil(np.pad([[1.0]], 1))), CMB, KEY, loss="flatness", steps=3)
    assert rms(flattened, "after") < 1.4 < rms(flattened, "before")
    custom = js.tune(
        start(),
        CMB,
        KEY,
        loss=lambda trial: jnp.log(trial.prewhitener.alpha / 0.1) ** 2,
        freeze=("tapers", "support"),
        steps=25,
    )
    assert custom.estimator.prewhitener.alpha == pytest.approx(0.1, rel=0.1)


def test_the_two_forms_equal_their_densities(measured):
    estimator, powers, covariance = measured
    trial = model([1.1, 0.2])
    mean = np.asarray(estimator.predict(trial))
    expected = (
        scipy.stats.multivariate_normal.logpdf(powers[0] / mean, mean / mean, covariance / np.outer(mean, mean))
        - np.log(mean).sum()
    )
    assert js.BandpowerLikelihood(estimator, powers[0], covariance)(trial) == pytest.approx(expected, rel=1e-9)
    chi2 = js.BandpowerLikelihood(estimator, powers[0], np.diag(np.diag(covariance)), form="chi2")
    dof = 2 * estimator.predict(CMB) ** 2 / np.diag(covariance)
    densities = [
        scipy.stats.chi2.logpdf(powers[0], dof, scale=estimator.predict(spectrum) / dof).sum()
        for spectrum in (trial, CMB)
    ]
    assert chi2(trial) - chi2(CMB) == pytest.approx(densities[0] - densities[1], rel=1e-8)


@pytest.mark.parametrize("form", ["gaussian", "chi2", "whittle"])
@pytest.mark.long
def test_fits_are_unbiased_with_the_right_errors(measured, skies, form):
    estimator, powers, covariance = measured

    def fit(data):
        likelihood = (
            js.WhittleLikelihood(estimator, data)
            if form == "whittle"
            else js.BandpowerLikelihood(estimator, data, covariance, form=form)
        )

        def newton(x, _):
            curvature = -jax.hessian(lambda x: likelihood(model(x)))(x)
            return x + jnp.linalg.solve(curvature, jax.grad(lambda x: likelihood(model(x)))(x)), curvature

        x, curvatures = jax.lax.scan(newton, jnp.array([0.95, 0.0]), length=5)
        return x, jnp.sqrt(jnp.diag(jnp.linalg.inv(curvatures[-1])))

    fits, errors = jax.jit(lambda data: jax.lax.map(fit, data, batch_size=4))(
        (skies if form == "whittle" else powers)[:300]
    )
    assert np.all(np.abs(fits.mean(0) - np.array([1, 0])) < 0.25 * fits.std(0))
    np.testing.assert_allclose(errors.mean(0), fits.std(0), rtol=0.15)


def test_invalid_models_and_covariances(measured, skies):
    estimator, powers, covariance = measured
    likelihoods = [js.BandpowerLikelihood(estimator, powers[0], covariance, form=form) for form in ("gaussian", "chi2")]
    for likelihood in [*likelihoods, js.WhittleLikelihood(estimator, skies[0])]:
        traced = jax.jit(lambda likelihood, x: likelihood(model(x)))
        assert likelihood(lambda k: CMB(k) - 1e-7) == traced(likelihood, jnp.array([jnp.nan, 0])) == -np.inf
        assert traced(likelihood, jnp.array([1.0, 0])) == pytest.approx(float(likelihood(CMB)))
    assert "fft" not in str(jax.make_jaxpr(lambda x: likelihoods[1](model(x)))(jnp.ones(2)))
    for bad in (np.ones((5, 5)), -covariance, covariance + np.triu(covariance, 1)):
        with pytest.raises(ValueError, match="positive definite"):
            js.BandpowerLikelihood(estimator, powers[0], bad)


def test_a_likelihood_works_in_float32_mode_for_any_unit(measured):
    _, powers, covariance = measured
    expected = jax.grad(lambda x: js.BandpowerLikelihood(start(), powers[0], covariance)(model(x)))(
        jnp.array([1.0, 0.1])
    )
    power, covariance = np.asarray(powers[0]) * 1e-24, np.asarray(covariance) * 1e-48
    with jax.enable_x64(False):
        likelihood = js.BandpowerLikelihood(start(), power, covariance)
        gradient = jax.jit(jax.grad(lambda x: likelihood(lambda k: 1e-24 * model(x)(k))))(jnp.array([1.0, 0.1]))
    np.testing.assert_allclose(gradient, expected, rtol=1e-3)


def test_a_cross_spectrum_may_be_negative(measured):
    estimator, powers, covariance = measured
    expected = js.BandpowerLikelihood(estimator, powers[0], covariance)(CMB)
    with pytest.warns(js.AssumptionWarning, match="taken as a cross-spectrum"):
        unsaid = js.BandpowerLikelihood(estimator, -powers[0], covariance)
    for likelihood in (
        unsaid,
        js.BandpowerLikelihood(start(second_mask=MASK), -powers[0], covariance),
        js.BandpowerLikelihood(estimator, -powers[0], covariance, cross=True),
    ):
        assert likelihood(lambda k: -CMB(k)) == pytest.approx(expected)
        assert likelihood(lambda k: np.nan * k) == -np.inf
    assert np.isfinite(js.BandpowerLikelihood(estimator, 0 * powers[0], covariance, cross=True)(lambda k: -CMB(k)))


@pytest.mark.parametrize("noise", [9.0, np.full(GRID.shape, 9.0)], ids=["level", "map"])
def test_a_model_may_dip_below_zero_by_less_than_the_noise(measured, skies, noise):
    beam = js.GaussianBeam(2 * js.ARCMIN)
    estimator, sky = start(noise=noise, beam=beam), skies[0]
    likelihoods = [
        js.BandpowerLikelihood(estimator, estimator(sky), measured[2]),
        js.WhittleLikelihood(estimator, sky),
        js.PixelLikelihood(GRID, sky, MASK, noise, beam, neighbours=3),
    ]
    for likelihood in likelihoods:
        low, middle, high, impossible = (
            likelihood(lambda k, variance=variance: CMB(k) + variance * GRID.pixel_volume / beam(k) ** 2)
            for variance in (-0.05, 0.0, 0.05, -10.0)
        )
        assert middle - low == pytest.approx(float(high - middle), rel=0.1)
        assert impossible == -np.inf
        assert len(repr(likelihood)) < 200
    assert "5 bandpowers" in repr(likelihoods[0])
    assert len(repr(estimator.windows())) < 80


def test_models_that_windows_cannot_follow_are_named(measured):
    estimator, powers, covariance = measured
    likelihood, ell = js.BandpowerLikelihood(estimator, powers[0], covariance), np.arange(2.0, 2500)
    with pytest.warns(UserWarning, match="ends at k = 2499"):
        jax.jit(jax.grad(lambda amplitude: likelihood(js.Spectrum(ell, amplitude * CMB(ell)))))(1.0)
    with pytest.raises(ValueError, match="anisotropic"):
        likelihood(js.Anisotropic(lambda ky, kx: 1 + 0 * kx))


def test_a_fit_sees_a_model_that_has_changed(measured):
    estimator, powers, covariance = measured
    result, gain = js.Result(estimator.k, EDGES, powers[0], covariance, estimator), [1.0]

    def scaled(k, amplitude):
        return gain[0] * amplitude * CMB(k)

    first = js.fit(result, scaled, {"amplitude": 1.0}).parameters["amplitude"]
    gain[0] = 2.0
    assert js.fit(result, scaled, {"amplitude": 1.0}).parameters["amplitude"] == pytest.approx(first / 2, rel=1e-3)


def test_a_likelihood_is_built_under_jit_from_a_traced_covariance(measured):
    estimator, powers, covariance = measured

    def log_likelihood(amplitude):
        return js.BandpowerLikelihood(estimator, powers[0], amplitude**2 * covariance)(model([amplitude, 0.0]))

    np.testing.assert_allclose(jax.jit(log_likelihood)(1.1), log_likelihood(1.1), rtol=1e-9)
