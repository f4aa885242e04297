"""The optimal method, against dense Fisher matrices, dense means and simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from checks import assert_centred, assert_describes

import jaxspec as js

GRID, EDGES, KEY = js.Grid((26, 30), 1.0), np.linspace(0.5, 3.1, 5), jax.random.key(0)
Y, X = np.indices(GRID.shape)
SCATTERED = np.random.default_rng(0).random(GRID.shape) > 0.3
UNEVEN = 0.003 * 1000 ** (X / 29)


def steep(k):
    return (k**2 + 0.05**2) ** (-11 / 6)


def other(k):
    """Far from the fiducial: 20 times its power at the last edge, and with ripples."""
    return steep(k) * (1 + 2 * k**2) * (1 + 0.4 * np.sin(3 * np.asarray(k)))


def build(grid=GRID, edges=EDGES, **options):
    return js.Estimator(grid, edges, **{"method": "optimal", "mask": SCATTERED, "fiducial": steep, **options})


def errors(estimator, spectrum):
    return np.sqrt(np.diag(estimator.covariance(spectrum, KEY, draws=300)))


def rms(values):
    return np.sqrt(np.mean(np.square(values), -1))


@pytest.fixture(scope="module")
def estimator():
    return build()


@pytest.mark.parametrize(
    ("grid", "mask", "noise"),
    [
        (GRID, SCATTERED, None),
        pytest.param(GRID, np.random.default_rng(1).random(GRID.shape) > 0.5, None, marks=pytest.mark.long),
        (GRID, Y % 7 > 1, None),
        pytest.param(GRID, reference.holes(0, GRID.shape, 4, 2.5), UNEVEN, marks=pytest.mark.long),
        (js.Grid(700, 1.0), np.random.default_rng(2).random(700) > 0.3, None),
        pytest.param(
            js.Grid((9, 10, 11), 1.0), np.random.default_rng(3).random((9, 10, 11)) > 0.2, 0.05, marks=pytest.mark.long
        ),
    ],
    ids=["30%", "50%", "stripes", "holes and uneven noise", "series", "cube"],
)
def test_errors_reach_the_bound_without_bias_or_mixing(grid, mask, noise):
    edges = EDGES if grid.ndim < 3 else np.array([1.0, 2.4, 3.8])
    estimator = build(grid, edges, mask=mask, noise=noise)
    dense = reference.Dense(grid, {"TT": steep}, mask, noise=0.0 if noise is None else noise)
    stated = {spectrum: errors(estimator, spectrum) for spectrum in (steep, other)}
    predicted = {spectrum: estimator.predict(spectrum) for spectrum in (steep, other)}
    assert 0.96 < rms(stated[steep] / dense.bound(edges)) < 1.03
    np.testing.assert_allclose(predicted[steep], reference.bin_means(steep, grid, edges), rtol=1e-9)
    for spectrum in (steep, other):
        rows = dense.rows(dense.covariance({"TT": spectrum}) + dense.noise)
        mean = estimator(rows).sum(0) + (len(rows) - 1) * estimator.noise_bias
        assert np.all(np.abs(mean - predicted[spectrum]) < 0.1 * stated[spectrum])
    k, weights = estimator.windows()
    np.testing.assert_allclose(weights @ other(k), predicted[other], rtol=1e-9)
    own = (k >= edges[:-1, None]) & (k < edges[1:, None])
    np.testing.assert_allclose(np.sum(own * weights * steep(k), 1), predicted[steep], rtol=1e-9)


@pytest.mark.long
def test_e_and_b_reach_the_bound():
    grid, edges = js.Grid((20, 22), 3 * js.ARCMIN), np.array([700, 2000, 3300])
    spectra, mask = {name: js.cmb_spectrum(name) for name in ("EE", "BB")}, reference.holes(0, (20, 22), 2, 1.5)
    estimator = js.PolarizedEstimator(grid, edges, components="QU", mask=mask, fiducial=spectra, method="optimal")
    dense, stated = reference.Dense(grid, spectra, mask, "QU"), errors(estimator, spectra).reshape(3, -1)
    assert np.all(rms(stated[[0, 2]] / dense.bound(edges)) < 1.1)
    sky = {"EE": spectra["EE"], "BB": lambda k: 2 * spectra["BB"](k), "EB": lambda k: spectra["BB"](k)}
    means, predicted = estimator(dense.rows(dense.covariance(sky))), estimator.predict(sky)
    for name, error in zip(estimator.names, errors(estimator, sky).reshape(3, -1), strict=True):
        assert np.all(np.abs(means[name].sum(0) - predicted[name]) < 0.1 * error)


@pytest.mark.long
def test_stated_errors_with_a_wrong_fiducial_and_splits():
    estimator = build(noise=UNEVEN)
    skies = reference.skies(0, 4000, GRID, other)[:, None]
    splits = skies + np.sqrt(UNEVEN) * np.random.default_rng(0).normal(size=(4000, 2, *GRID.shape)) + 1e4
    for powers, count in ((estimator(splits[:, 0]), None), (estimator.splits(splits).power, 2)):
        assert_centred(powers, estimator.predict(other))
        assert_describes(estimator.covariance(other, KEY, splits=count), powers)


@pytest.mark.parametrize(
    "options",
    [
        {"cut": js.Stripes(kx=0.25), "sectors": 2, "pixel_window": True},
        {"second_mask": Y % 9 > 0, "second_beam": js.GaussianBeam(1.2), "templates": [X, np.cos(Y)]},
    ],
)
def test_filters_cuts_templates_and_two_fields(options):
    def transfer(ky, kx):
        return 1 - 0.6 * np.exp(-(np.asarray(kx) ** 2))

    beam = js.GaussianBeam(0.7)
    estimator = build(beam=beam, transfer=transfer, **options)
    ky, kx = reference.wavevectors((52, 60), 1.0)
    k = np.hypot(ky, kx)
    pixel = (np.sinc(ky / (2 * np.pi)) * np.sinc(kx / (2 * np.pi))) ** (2 * options.get("pixel_window", False))
    power = reference.on_modes(steep, k) * beam(k) * options.get("second_beam", beam)(k) * transfer(ky, kx) * pixel
    rows = reference.square_root(reference.pixel_covariance(power, GRID)).reshape(-1, *GRID.shape)
    dirt = np.sum(options.get("templates", [0]), 0) * 50
    mean, expected = estimator.cross(rows + dirt, rows - dirt).sum(0), estimator.predict(steep)
    assert np.all(np.abs(mean / expected - 1) < 0.1 * np.sqrt(2 / estimator.modes))


def test_a_periodic_map_without_a_mask_reaches_mode_counting():
    estimator = build(mask=None, periodic=True)
    counting = reference.bin_means(steep, GRID, EDGES) * np.sqrt(2 / estimator.modes)
    np.testing.assert_allclose(errors(estimator, steep), counting, rtol=0.03)


def test_transformations_precision_and_saving(estimator, tmp_path):
    skies = np.where(SCATTERED, reference.skies(0, 2, GRID, steep), np.nan)
    expected, direction = estimator(skies), np.random.default_rng(0).normal(size=GRID.shape)
    np.testing.assert_allclose(jax.jit(lambda e, maps: jax.vmap(e)(maps))(estimator, skies), expected, rtol=1e-10)
    np.testing.assert_allclose(estimator(skies.astype("f4")), expected, rtol=1e-3)

    def summary(estimator, x):
        tilted = estimator.predict(lambda k: steep(k) * (1 + k) ** x)
        return jnp.log(estimator(skies[0] + x * direction) * tilted).sum()

    difference = reference.central_difference(lambda x: summary(estimator, x), 0.0, 1e-4)
    assert jax.jit(jax.grad(summary, 1))(estimator, 0.0) == pytest.approx(float(difference), rel=1e-6)
    js.save(estimator, tmp_path / "saved")
    assert js.load(tmp_path / "saved").method == "optimal"
    np.testing.assert_allclose(js.load(tmp_path / "saved")(skies), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fiducial": None}, "give one as fiducial="),
        ({"fiducial": lambda k: 1.0 * (k < 1.5)}, "is zero in bin 2.*positive fiducial"),
        ({"fiducial": lambda k: 1 - k}, "non-negative"),
        ({"mask": (Y < 2) & (X < 2)}, "too narrow|too few"),
        ({"mask": (Y == 3) & (X == 4)}, "too few"),
        ({"method": "auto"}, "one of"),
    ],
)
def test_what_cannot_work_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


def test_planning_cannot_be_traced():
    with pytest.raises(ValueError, match="planned outside jit"):
        jax.grad(lambda level: build(noise=level).noise_bias[0])(1.0)


def test_probes_that_reach_their_cap_or_nan_are_reported(monkeypatch):
    monkeypatch.setattr("jaxspec.estimators.optimal.normalisation.MOST_PROBES", 9)
    monkeypatch.setattr("jaxspec.estimators.optimal.normalisation._TOLERATED_NOISE", 1e-3)
    with pytest.warns(js.ConvergenceWarning, match="cap of 9 probes"):
        build()
    monkeypatch.setattr("jaxspec.estimators.optimal.normalisation._largest", lambda *_: np.nan)
    with pytest.raises(ValueError, match="not finite"):
        build()


@pytest.mark.long
@pytest.mark.long
def test_the_few_probes_of_a_large_map_leave_no_bias():
    grid, edges = js.Grid((360, 400), 1.0), np.linspace(0.05, 3.0, 9)
    mask = reference.holes(0, grid.shape, 60, 6.0)
    estimator = js.Estimator(grid, edges, mask=mask, fiducial=steep, noise=1.0, method="optimal")
    np.testing.assert_allclose(estimator.predict(steep), reference.bin_means(steep, grid, edges), rtol=1e-9)

    def rippled(k):
        return steep(k) * (1 + 0.3 * np.sin(5 * k))

    skies = reference.skies(0, 200, grid, rippled)
    assert_centred(
        np.asarray(estimator(skies + np.random.default_rng(1).normal(size=skies.shape))), estimator.predict(rippled)
    )
