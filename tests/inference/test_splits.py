"""Fields that come as splits: their noise, their errors and their null tests."""

import itertools

import jax
import numpy as np
import pytest
import reference
import scipy.stats

import jaxspec as js

pytestmark = pytest.mark.float64

GRID, EDGES = js.Grid((64, 64), 1.0), np.array([0.4, 1.0, 1.6, 2.2, 2.8])
MASK = reference.holes(0, GRID.shape, 4, 2.0)
FIELDS = dict.fromkeys("ab", js.Field(mask=MASK, splits=True))
KY, KX = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(128)] * 2, indexing="ij")
K = np.hypot(KY, KX)


def power(k):
    return 3 / (0.2 + k) ** 3


def coloured(random, spectrum, *batch):
    white = np.fft.fft2(random.normal(size=(*batch, *K.shape)))
    return np.fft.ifft2(white * np.sqrt(spectrum)).real[..., :64, :64]


def observed(seed, kind, *batch):
    random = np.random.default_rng(seed)
    spectrum = {"white": 2 + 0 * K, "uneven": 2 + 1 / (0.2 + K) ** 2, "striped": 2 + 40 * np.exp(-((KX / 0.15) ** 2))}
    depth = np.exp(0.8 * np.cos(np.linspace(0, 5, 64))) if kind == "uneven" else 1
    sky = coloured(random, power(K), *batch, 1)
    return {name: sky + depth * coloured(random, spectrum[kind], *batch, 4) for name in FIELDS}


def rows(spectra):
    return np.concatenate([np.asarray(own) for own in spectra.values()], -1)


def test_auto_spectra_are_the_mean_over_pairs_of_splits():
    maps = observed(0, "white")
    fields = {"a": js.Field(mask=MASK, splits=True), "b": js.Field()}
    found = js.JointEstimator(GRID, EDGES, fields)({"a": maps["a"], "b": maps["b"][0]})
    plain = js.JointEstimator(GRID, EDGES, {"a": js.Field(mask=MASK), "b": js.Field()})
    single = js.Estimator(GRID, EDGES, mask=MASK, tapers=js.Boxcar())
    crossed = np.mean([single.cross(*pair) for pair in itertools.combinations(maps["a"], 2)], 0)
    np.testing.assert_allclose(found["a", "a"], crossed, rtol=1e-8)
    of_means = plain({"a": maps["a"].mean(0), "b": maps["b"][0]})
    np.testing.assert_allclose([found["a", "b"], found["b", "b"]], [of_means["a", "b"], of_means["b", "b"]], rtol=1e-8)


@pytest.mark.parametrize("kind", ["white", "uneven", "striped"])
def test_errors_follow_the_noise_as_it_is(kind):
    """Each of a few skies gives a covariance, which is held against the scatter of many under its own estimator."""
    others = observed(99, kind, 300)
    ratios = []
    for seed in range(4):
        result = js.estimate_joint(observed(seed, kind), 1.0, FIELDS, EDGES, method="pseudo")
        scatter = np.cov(rows(result.estimator(others)).T)
        ratios.append(np.trace(np.linalg.solve(result.covariance, scatter)) / len(scatter))
    assert 0.85 < np.mean(ratios) < 1.2


def test_correlated_q_and_u_tie_the_errors_of_ee_to_those_of_bb():
    """For a correlation r, EE and BB have the variance 1 + r^2 / 2 of even noise, and the covariance r^2 / 2."""
    q, other = np.random.default_rng(0).normal(size=(2, 4, 192, 192))
    found = []
    for r in (0.0, 0.8):
        maps = np.stack([q, r * q + (1 - r**2) ** 0.5 * other], 1)
        result = js.estimate(maps, 1.0, None, [1.0, 3.0], components="QU", splits=True, method="pseudo")
        found.append(result.covariance)
    np.testing.assert_allclose(
        found[1][[0, 1, 0], [0, 1, 2]] / found[0][[0, 1, 0], [0, 1, 0]], [1.32, 1, 0.32], atol=0.06
    )


@pytest.mark.parametrize("direction", [0, 1])
def test_stripes_on_the_sphere_count_along_parallels_and_along_meridians(direction):
    import healpy

    sphere, edges = js.Healpix(32), [8, 36, 64]
    lines = (healpy.pix2ang(32, np.arange(sphere.size))[direction] * 64 / np.pi).astype(int)
    random = np.random.default_rng(0)
    noise = random.normal(size=(150, 4, sphere.size)) + 0.5 * random.normal(size=(150, 4, 128))[..., lines]
    results = [js.estimate(own, sphere, None, edges, splits=True) for own in noise[:4]]
    scatter = np.std(results[0].estimator.splits(noise).power, 0)
    np.testing.assert_allclose(np.mean([own.error for own in results], 0) / scatter, 1, atol=0.25)


def test_null_tests_are_uniform_and_catch_a_gain():
    chances = []
    for seed in range(20):
        result = js.estimate_joint(observed(seed, "white"), 1.0, FIELDS, EDGES, method="pseudo")
        chances += [js.null_test(result, ("a", "a"), ("b", "b")).pte, js.null_test(result, ("a", "a")).pte]
    assert scipy.stats.kstest(chances, "uniform").pvalue > 0.01

    sky = coloured(np.random.default_rng(51), power(K))
    bright = {name: own + 5 * sky for name, own in observed(50, "white").items()}
    result = js.estimate_joint(bright | {"b": 1.05 * bright["b"]}, 1.0, FIELDS, EDGES, method="pseudo")
    test = js.null_test(result, ("b", "b"), ("a", "a"))
    np.testing.assert_allclose(test.power, result.power["b", "b"] - result.power["a", "a"])
    assert (test.pte < 1e-6, test.dof, js.null_test(result, ("b", "b")).pte > 1e-3) == (True, 4, True)


@pytest.mark.parametrize("method", ["pseudo", "optimal"])
def test_a_test_of_splits_shows_which_is_off(method, tmp_path):
    random = np.random.default_rng(0)
    maps = coloured(random, 30 * power(K)) + np.reshape([1, 1, 2, 0.5], (4, 1, 1)) * random.normal(size=(4, 64, 64))
    assert js.null_test(js.estimate(maps, 1.0, MASK, EDGES, splits=True, method=method)).pte > 0.01
    maps[1] *= 1.1
    result = js.estimate(maps, 1.0, MASK, EDGES, splits=True, method=method)
    test = js.null_test(result)
    crossed = {pair: result.estimator.cross(*maps[list(pair)]) for pair in itertools.combinations(range(4), 2)}
    with_it, without = (np.mean([own for pair, own in crossed.items() if (1 in pair) == flag], 0) for flag in (1, 0))
    np.testing.assert_allclose(test.power[1], with_it - without, rtol=1e-6)
    assert (test.pte < 1e-6, test.dof, np.argmax((test.power / test.error).sum(1))) == (True, 12, 1)
    if method == "pseudo":
        js.save(result, tmp_path / "result")
        assert js.null_test(js.load(tmp_path / "result")).chi2 == pytest.approx(test.chi2, rel=1e-6)
        assert js.plot.null_tests(test).get_yticklabels()[0].get_text() == "the splits of TT"


def test_each_field_has_its_own_cut():
    maps = observed(0, "white")
    maps["a"] = maps["a"] + np.random.default_rng(1).normal(size=(4, 64, 1))
    fields = {"a": js.Field(splits=True, cut=js.Stripes(kx=0.25)), "b": js.Field(splits=True)}
    options = {"tapers": js.Boxcar(), "prewhitener": None}
    result = js.estimate_joint(maps, 1.0, fields, EDGES, **options)
    for name, field in fields.items():
        alone = js.estimate(maps[name], 1.0, None, EDGES, splits=True, cut=field.cut, **options)
        np.testing.assert_allclose(result.power[name, name], alone.power, rtol=1e-6)
        np.testing.assert_allclose(result.error[name, name], alone.error, rtol=0.1)
    assert np.all(np.abs(result.power["a", "b"] - js.bin_average(power, GRID, EDGES)) < 3 * result.error["a", "b"])


@pytest.mark.parametrize("cut", [None, js.Stripes(kx=0.15)])
def test_stripes_of_noise_are_not_taken_for_peaks_of_the_sky(cut):
    maps = observed(0, "white")["a"] + 2 * np.random.default_rng(1).normal(size=(4, 64, 1))
    result = js.estimate(maps, 1.0, MASK, EDGES, splits=True, cut=cut, method="pseudo")
    misses = result.estimator.predict(power) - js.bin_average(power, GRID, EDGES)
    assert np.all(np.abs(misses) < 0.5 * result.error)


def test_a_planned_estimator_of_splits_is_traced_and_knows_their_number():
    fields = {"a": js.Field(splits=4, noise=2.0)}
    estimator = js.JointEstimator(GRID, EDGES, fields, fiducial={("a", "a"): power})
    maps = observed(0, "white", 400)["a"]
    scatter = np.std(jax.jit(estimator)({"a": maps})["a", "a"], 0)
    np.testing.assert_allclose(np.diag(estimator.covariance({("a", "a"): power})) ** 0.5, scatter, rtol=0.12)
    with pytest.raises(ValueError, match="number of splits of 'a'"):
        estimator.replace(fields={"a": js.Field(splits=True, noise=2.0)}).covariance({("a", "a"): power})


def test_refusals():
    maps = observed(0, "white")
    with pytest.raises(ValueError, match="holds 4 splits, not 3"):
        js.estimate_joint(maps, 1.0, dict.fromkeys("ab", js.Field(splits=3)))
    with pytest.raises(ValueError, match="hold the same map"):
        js.estimate_joint({"a": maps["a"][:2], "b": maps["a"][1:]}, 1.0, FIELDS)
    with pytest.raises(ValueError, match="above the limit of 36"):
        js.estimate_joint(dict.fromkeys(map(str, range(37))), 1.0)
    result = js.estimate_joint({name: own[:2] for name, own in maps.items()}, 1.0, FIELDS, EDGES, method="pseudo")
    for arguments, message in ([("a", "a")], "three splits or more"), ([("a", "b"), ("b", "a")], "both spectra are"):
        with pytest.raises(ValueError, match=message):
            js.null_test(result, *arguments)
