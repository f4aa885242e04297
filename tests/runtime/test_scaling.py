"""Float32 programs in units that push their squares out of its range, against the same programs in units near 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js

pytestmark = pytest.mark.usefixtures("float32_mode")
SHAPE = (24, 28)
MAPS = np.random.default_rng(0).normal(size=(3, *SHAPE))
MASK = np.random.default_rng(1).random(SHAPE) > 0.03
UNITS = [(3e19, 1e-22), (1e-25, 1e22)]  # of the spacing and of the map; each gives a power that float32 holds


def red(step, unit):
    return lambda k: (unit * step) ** 2 / (k * step + 0.3) ** 2


def estimator(step, unit, kind=js.Estimator, **options):
    fiducial = red(step, unit) if kind is js.Estimator else dict.fromkeys(("TT", "EE", "BB"), red(step, unit))
    noise = 0.1 * unit**2 if kind is js.Estimator else dict.fromkeys("TQU", 0.1 * unit**2)
    edges = np.array([1.0, 2, 3]) / step
    return kind(js.Grid(SHAPE, step), edges, mask=MASK, fiducial=fiducial, noise=noise, **options)


@pytest.mark.parametrize(
    "options",
    [{"tapers": js.Boxcar()}, {"tapers": js.Slepian(1.5), "weighting": "adaptive"}, {"method": "optimal"}],
    ids=["window", "adaptive", "optimal"],
)
def test_bandpowers_and_their_gradient(options):
    @jax.jit
    def measure(estimator, maps):
        return estimator(maps), jax.grad(lambda maps: jnp.log(jnp.abs(estimator(maps)[1])))(maps)

    power, gradient = measure(estimator(1.0, 1.0, **options), MAPS[0])
    for step, unit in UNITS:
        found = jax.tree.map(np.float64, measure(estimator(step, unit, **options), unit * MAPS[0]))
        np.testing.assert_allclose(found[0] / (unit * step) ** 2, power, rtol=1e-4)
        np.testing.assert_allclose(found[1] * unit, gradient, atol=1e-3 * np.abs(gradient).max())


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        (js.Estimator, lambda own, maps: own.splits(maps)),
        (js.Estimator, lambda own, maps: own.cross(1e9 * maps[0], 1e-9 * maps[1])),
        (js.Estimator, lambda own, maps: own.coupled(maps)),
        (js.Estimator, lambda own, maps: own(0 * maps)),
        (js.PolarizedEstimator, lambda own, maps: list(own(maps).values())),
    ],
    ids=["splits", "cross", "coupled", "blank", "polarised"],
)
def test_other_measurements(kind, call):
    step, unit = UNITS[0]
    found = jax.jit(call)(estimator(step, unit, kind, tapers=js.Boxcar()), unit * MAPS)
    with jax.enable_x64(True):
        expected = np.array(call(estimator(1.0, 1.0, kind, tapers=js.Boxcar()), MAPS))
    np.testing.assert_allclose(np.float64(found) / (unit * step) ** 2, expected, atol=1e-4 * np.abs(expected).max())


def test_spectra_that_are_not_decoupled():
    series = jax.jit(lambda x: js.psd(x, 1e-20).power)(1e-22 * MAPS[0, 0])
    np.testing.assert_allclose(1e24 * series, js.psd(MAPS[0, 0]).power, rtol=1e-3)
    modes = jax.jit(lambda x: js.multitaper(x, js.Grid(SHAPE, 1e22), nw=1.5).power)(1e-22 * MAPS[0])
    np.testing.assert_allclose(modes, js.multitaper(MAPS[0], js.Grid(SHAPE, 1.0), nw=1.5).power, rtol=1e-3)


def test_simulations():
    key = jax.random.key(0)
    expected = js.simulate(key, js.Grid(SHAPE, 1.0), red(1.0, 1.0))
    for step, unit in UNITS:
        np.testing.assert_allclose(js.simulate(key, js.Grid(SHAPE, step), red(step, unit)) / unit, expected, atol=1e-4)


def test_power_that_float32_cannot_hold_is_never_zero():
    strain = (1e-24 * MAPS[0]).astype(np.float32)
    own = estimator(1.0, 1e-24, tapers=js.Boxcar())
    assert np.isnan(jax.jit(own)(strain)).all()
    assert np.isnan(jax.jit(lambda x: js.psd(x).power)(strain[0])).all()
    assert np.isnan(jax.jit(lambda a: own.predict(lambda k: a * red(1.0, 1e-24)(k)))(1.0)).all()
    np.testing.assert_allclose(1e48 * own(strain), estimator(1.0, 1.0, tapers=js.Boxcar())(MAPS[0]), rtol=1e-5)


@pytest.mark.parametrize("form", ["gaussian", "chi2"])
def test_a_likelihood_whose_model_leaves_the_range(form):
    def derivatives(step, unit):
        own, spectrum = estimator(step, unit, tapers=js.Boxcar()), red(step, unit)
        likelihood = js.BandpowerLikelihood(
            own, own.predict(spectrum), own.covariance(spectrum, using="both"), form=form
        )

        def value(x):
            return likelihood(lambda k: x[0] * spectrum(k) * (k * step) ** x[1]) - likelihood(spectrum)

        at = jnp.array([[1.1, 0.0], [0.9, 0.1]])
        return [jax.jit(jax.vmap(f))(at) for f in (value, jax.grad(value), jax.hessian(value))] + [
            jax.grad(value)(at[0])
        ]

    expected = derivatives(1.0, 1.0)
    for units in ((1e-9, 1e-14), (1e9, 1e14)):
        for found, true in zip(derivatives(*units), expected, strict=True):
            np.testing.assert_allclose(found, true, rtol=1e-3)
