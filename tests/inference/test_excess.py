"""Errors from the map itself, against the scatter of fields that are not Gaussian."""

import warnings

import numpy as np
import pytest
import reference
import scipy.ndimage

import jaxspec as js

SIDE, EDGES = 64, np.linspace(0.4, 3.0, 4)
GREW = "the errors grew to .* Variation beyond the patch cannot be seen"
growth_allowed = pytest.mark.filterwarnings("ignore:the power varies")


def gaussian(random, shape=(SIDE, SIDE), count=()):
    white = random.normal(size=(*count, *shape))
    return white + 2 * scipy.ndimage.gaussian_filter(white, 1.0, axes=range(-len(shape), 0))


def envelope(random, shape=(SIDE, SIDE), width=3):
    smooth = scipy.ndimage.gaussian_filter(random.normal(size=shape), width, mode="wrap")
    return 1 + 0.5 * smooth * (2 * width * np.sqrt(np.pi)) ** (len(shape) / 2)


def modulated(seed, shape=(SIDE, SIDE), count=(), width=3):
    random = np.random.default_rng(seed)
    return gaussian(random, shape, count) * envelope(random, shape, width)


def growth(result):
    return np.sqrt(np.diag(result.covariance) / np.diag(result.gaussian_covariance))


@growth_allowed
def test_errors_match_the_scatter_of_uneven_fields():
    results = [js.estimate(modulated(seed), 1.0, edges=EDGES, method="pseudo") for seed in range(60)]
    power = np.array([result.power for result in results])
    misses = (np.log(power) - np.log(power).mean(0)) * power
    assert 0.8 < np.std(misses / [result.error for result in results]) < 1.35
    assert np.std(misses / np.sqrt([np.diag(result.gaussian_covariance) for result in results])) > 2


def test_the_three_choices():
    uneven, plain = modulated(0), gaussian(np.random.default_rng(0))
    with pytest.warns(js.AssumptionWarning, match=GREW) as notes:
        result = js.estimate(uneven, 1.0, edges=EDGES)
    assert len(notes) == 1
    assert "mask" not in str(notes[0].message)
    np.testing.assert_array_equal(
        js.estimate(uneven, 1.0, edges=EDGES, errors="gaussian").covariance, result.gaussian_covariance
    )
    assert np.linalg.eigvalsh(result.covariance - result.gaussian_covariance).min() > -1e-12
    np.testing.assert_array_equal(growth(js.estimate(plain, 1.0, edges=EDGES)), 1)
    assert growth(js.estimate(plain, 1.0, edges=EDGES, errors="empirical")).max() < 1.3
    with pytest.raises(ValueError, match="errors must be one of"):
        js.estimate(plain, 1.0, errors="true")


KINDS = {
    "optimal": ((SIDE, SIDE), (), {"method": "optimal", "precision": 0.1}),
    "series": ((4096,), (), {}),
    "cube": ((20, 20, 20), (), {}),
    "polarisation": ((SIDE, SIDE), (2,), {"components": "QU"}),
    "splits": ((SIDE, SIDE), (), {"splits": True}),
    "cross": ((SIDE, SIDE), (), {"second": True}),
    "survey": ((SIDE, 2 * SIDE), (), {"patch": SIDE}),
}


def measured(kind, seed, is_uneven):
    shape, count, options = KINDS[kind]
    random = np.random.default_rng(seed)
    data = gaussian(random, shape, count) * (
        envelope(random, shape, {1: 20, 2: 3, 3: 2}[len(shape)]) if is_uneven else 1
    )
    if kind == "splits":
        data = data + 0.5 * random.normal(size=(2, *shape))
    if kind == "cross":
        options = {"second": data + 0.5 * random.normal(size=shape)}
    return (js.survey if kind == "survey" else js.estimate)(data, 1.0, edges=EDGES, **{"method": "pseudo", **options})


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_measurement_finds_an_excess_only_where_there_is_one(kind):
    np.testing.assert_array_equal(growth(measured(kind, 0, False)), 1)
    with pytest.warns(js.AssumptionWarning, match=GREW) as notes:
        assert growth(measured(kind, 0, True)).max() > 1.5
    assert len(notes) == 1


def test_known_uneven_noise_and_weights_are_no_excess():
    random = np.random.default_rng(0)
    variance = np.geomspace(0.1, 30, SIDE) * np.ones((SIDE, 1))
    data = gaussian(random) + np.sqrt(variance) * random.normal(size=variance.shape)
    mask = (random.random(variance.shape) > 0.01) * np.linspace(0.2, 1, SIDE)[:, None]
    np.testing.assert_array_equal(growth(js.estimate(data, 1.0, mask, EDGES, noise=variance, method="pseudo")), 1)
    with pytest.warns(js.AssumptionWarning, match=GREW):
        js.estimate(data, 1.0, mask, EDGES, method="pseudo")


@growth_allowed
def test_fits_and_files_carry_the_excess(tmp_path):
    result, plain = (js.estimate(modulated(0), 1.0, errors=errors) for errors in ("auto", "gaussian"))
    shape = result.estimator.fiducial
    with_excess, without = (js.fit(entry, lambda k, a: a * shape(k), {"a": 1.0}) for entry in (result, plain))
    assert with_excess.errors["a"] > 2 * without.errors["a"]
    js.save(result, tmp_path / "a.jaxspec")
    loaded = js.load(tmp_path / "a.jaxspec")
    np.testing.assert_array_equal(
        [loaded.covariance, loaded.gaussian_covariance], [result.covariance, plain.covariance]
    )
    np.testing.assert_array_equal(result.columns()["error"], np.sqrt(np.diag(result.covariance)))


@growth_allowed
@pytest.mark.filterwarnings("ignore:the model fits badly")
def test_a_fit_stays_among_the_bandpowers_however_large_their_common_error():
    def white(k, level):
        return level + 0 * k

    for seed in range(12):
        random = np.random.default_rng(seed)
        result = js.estimate(random.normal(size=(SIDE, SIDE)) * np.exp(2 * envelope(random)), 1.0, method="pseudo")
        fit = js.fit(result, white, {"level": 1.0})
        assert fit.converged
        assert result.power.min() < fit.parameters["level"] < result.power.max()


STATIONARY = {
    "stretched": lambda ky, kx: (0.01 + kx**2 + 9 * ky**2) ** -1.5,
    "band-limited": lambda ky, kx: 1.0 * (np.hypot(ky, kx) < 1.6),
}


@pytest.mark.parametrize("kind", STATIONARY)
def test_stationary_gaussian_fields_get_true_errors_without_an_excess(kind):
    power = STATIONARY[kind](*reference.wavevectors((3 * SIDE,) * 2, 1.0))
    white = np.random.default_rng(0).normal(size=(40, *power.shape))
    skies = np.fft.ifft2(np.fft.fft2(white) * np.sqrt(power)).real[:, :SIDE, :SIDE]
    with warnings.catch_warnings(action="ignore"):
        results = [js.estimate(sky, 1.0, edges=EDGES, method="pseudo") for sky in skies]
    assert np.mean([growth(result).max() > 1 for result in results]) <= 0.05
    misses = np.array([result.power[:2] for result in results])
    assert 0.7 < np.std((misses - misses.mean(0)) / [result.error[:2] for result in results]) < 1.25
