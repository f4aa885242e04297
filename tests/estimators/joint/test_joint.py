"""Several fields at once, against dense algebra, NaMaster and simulations."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from checks import assert_centred, assert_describes

import jaxspec as js

SMALL, SMALL_EDGES = js.Grid((13, 16), (1.0, 0.9)), [0.6, 1.6, 2.8]
GRID, EDGES = js.Grid((48, 48), 1.0), [0.4, 1.0, 1.8, 2.8]


def red(k):
    return (k**2 + 0.05) ** -1.5


def times(factor):
    return lambda k: factor * red(k)


def row(power):
    return np.concatenate([np.asarray(values) for values in power.values()], -1)


def dense_covariance(spectra, beams):
    """Of the maps a, b, and Q and U of p, each flattened."""
    wide = tuple(2 * n for n in SMALL.shape)
    k, phi = reference.radii(wide, SMALL.spacing), np.arctan2(*reference.wavevectors(wide, SMALL.spacing))
    cos, sin = np.cos(2 * phi), np.sin(2 * phi)
    parts = [{"a": 1}, {"b": 1}, {"p.E": cos, "p.B": sin}, {"p.E": -sin, "p.B": cos}]

    def block(first, second):
        power = np.zeros(wide)
        for (a, left), (b, right) in itertools.product(first.items(), second.items()):
            if spectrum := spectra.get((a, b), spectra.get((b, a))):
                power += left * right * reference.on_modes(spectrum, k) * beams[a[0]](k) * beams[b[0]](k)
        return reference.pixel_covariance(power, SMALL)

    return np.block([[block(first, second) for second in parts] for first in parts])


def as_maps(rows):
    planes = rows.reshape(-1, 4, *SMALL.shape)
    return {"a": planes[:, 0], "b": planes[:, 1], "p": planes[:, 2:]}


SPECTRA = {
    **{("a", "a"): red, ("b", "b"): times(4), ("p.E", "p.E"): red, ("p.B", "p.B"): times(0.4)},
    **{("a", "b"): times(-1.2), ("p.E", "a"): lambda k: 0.4 * np.cos(2 * k) * red(k), ("b", "p.B"): times(0.3)},
}


@pytest.mark.parametrize("remove_mean", [True, False])
def test_the_mean_and_the_windows_equal_the_dense_ones(remove_mean):
    beams = {"a": js.GaussianBeam(0.8), "b": js.GaussianBeam(0.0), "p": js.GaussianBeam(0.5)}
    masks = [reference.holes(seed, SMALL.shape, 1, 1.2) for seed in range(3)]
    fields = {
        "a": js.Field(
            mask=masks[0], beam=beams["a"], templates=np.random.default_rng(0).normal(size=(2, *SMALL.shape))
        ),
        "b": js.Field(mask=masks[1]),
        "p": js.Field(mask=masks[2], beam=beams["p"], components="QU"),
    }
    spectra = {pair: lambda k, own=own: own(k) * (k > 0) for pair, own in SPECTRA.items()}
    design = {
        "tapers": {"b": js.Apodized(2.0)},
        "prewhitener": {"a": js.DiscDifference(0.4, 0.1), "b": None, "p": None},
    }
    estimator = js.JointEstimator(SMALL, SMALL_EDGES, fields, fiducial=spectra, remove_mean=remove_mean, **design)
    mean = row(estimator(as_maps(reference.square_root(dense_covariance(spectra, beams))))).sum(0)
    # The sine of a Nyquist mode of the doubled grid has no sign, which the dense matrix and the plan treat differently.
    np.testing.assert_allclose(row(estimator.predict(spectra)), mean, rtol=1e-6, atol=2e-4)
    k, weights = estimator.windows()
    values = [spectra.get(pair, spectra.get(pair[::-1], np.zeros_like))(k) for pair in estimator.pairs]
    np.testing.assert_allclose(np.tensordot(weights, values, 2).ravel(), row(estimator.predict(spectra)), atol=1e-10)
    for pair, spectrum in spectra.items():
        means = reference.bin_means(spectrum, SMALL, SMALL_EDGES)
        np.testing.assert_allclose(estimator.predict(spectra)[pair], means, rtol=1e-6)


def test_namaster_under_two_masks():
    grid, edges = js.Grid((45, 63), (0.002, 0.0015)), np.arange(100.0, 1501, 280)
    y, x = np.indices(grid.shape)
    masks = np.hypot(y - x / 2 - 5, x - 30) > 5, (np.hypot(y - 25, x + y - 40) > 4) * np.sin(np.pi * (x + 1) / 64)
    maps = np.sin(0.7 * y * x + np.arange(3)[:, None, None] * y) + np.cos(0.3 * x - 0.2 * y)
    fields = {"a": js.Field(mask=masks[0]), "p": js.Field(mask=masks[1], components="QU")}
    estimator = js.JointEstimator(
        grid, edges, fields, periodic=True, remove_mean=False, guard_bins=False, parity_mixing=False
    )
    expected = np.loadtxt(Path(__file__).with_name("namaster.txt"))
    np.testing.assert_allclose(row(estimator({"a": maps[0], "p": maps[1:]})), expected.ravel(), rtol=1e-8)


def test_t_with_e_of_another_map_is_not_its_reverse():
    fields = {name: js.Field(components="TQU") for name in "xy"}
    estimator = js.JointEstimator(SMALL, SMALL_EDGES, fields)
    spectra = {(label, label): np.ones_like for label in ("x.T", "x.E", "x.B", "y.T", "y.E", "y.B")}
    power = estimator.predict(
        {**spectra, ("x.T", "y.E"): lambda k: 0.5 + 0 * k, ("y.E", "x.B"): lambda k: -0.2 + 0 * k}
    )
    for pair, value in {("x.T", "y.E"): 0.5, ("x.E", "y.T"): 0, ("x.B", "y.E"): -0.2, ("x.E", "y.B"): 0}.items():
        np.testing.assert_allclose(power[pair], value, atol=1e-9)
    maps = np.random.default_rng(0).normal(size=(2, 3, *SMALL.shape))
    alone = js.PolarizedEstimator(SMALL, SMALL_EDGES, tapers=js.Boxcar())(maps[1])
    np.testing.assert_allclose(estimator({"x": maps[0], "y": maps[1]})["y.T", "y.B"], alone["TB"])


VARIANCE = np.linspace(0.02, 0.3, 48) * np.ones((48, 1))
FIELDS = {
    "a": js.Field(mask=reference.holes(0, GRID.shape, 2, 2.0), noise=VARIANCE),
    "b": js.Field(mask=reference.holes(1, GRID.shape, 2, 2.0) * (np.arange(48) > 7), noise=0.1),
    "p": js.Field(mask=reference.holes(2, GRID.shape, 2, 2.0), components="QU"),
}


@pytest.fixture(scope="module")
def estimator():
    return js.JointEstimator(GRID, EDGES, FIELDS, fiducial=SPECTRA)


def observed(count):
    maps = js.simulate(jax.random.split(jax.random.key(0), count), GRID, SPECTRA)
    noise = np.random.default_rng(0).normal(size=(2, count, *GRID.shape))
    return {"a": maps["a"] + VARIANCE**0.5 * noise[0], "b": maps["b"] + 0.1**0.5 * noise[1], "p": maps["p"]}


@pytest.mark.long
def test_the_covariance_describes_simulations(estimator):
    power = row(estimator(observed(8000)))
    assert_centred(power, row(estimator.predict(SPECTRA)))
    for precision in (0.02, 0.01):  # with the formula, and without
        assert_describes(np.asarray(estimator.covariance(SPECTRA, precision=precision)), power)


def test_the_covariance_equals_the_dense_one():
    masks = [reference.holes(seed, SMALL.shape, 1, 1.2) for seed in range(3)]
    variance = np.linspace(0.1, 1, 16) * np.ones((13, 1))
    fields = {
        "a": js.Field(mask=masks[0], noise=variance),
        "b": js.Field(mask=masks[1]),
        "p": js.Field(mask=masks[2], components="QU"),
    }
    estimator = js.JointEstimator(SMALL, SMALL_EDGES, fields, fiducial=SPECTRA)
    covariance = dense_covariance(SPECTRA, dict.fromkeys("abp", np.ones_like))
    covariance[: SMALL.size, : SMALL.size] += np.diag(variance.ravel())
    forms = jax.hessian(lambda pixels: jnp.concatenate(list(estimator(as_maps(pixels)).values()), -1)[0])(
        np.zeros(len(covariance))
    )
    products = np.asarray(forms) @ covariance / 2
    exact = 2 * np.einsum("xij,yji->xy", products, products, optimize=True)
    errors = np.sqrt(np.diag(exact))
    np.testing.assert_allclose(
        estimator.covariance(SPECTRA) / errors / errors[:, None], exact / errors / errors[:, None], atol=0.1
    )


def test_the_formula_agrees_with_the_draws(estimator):
    formula, drawn = (np.asarray(estimator.covariance(SPECTRA, precision=value)) for value in (0.02, 0.015))
    errors = np.sqrt(np.diag(drawn))
    assert np.all(formula[2::3, 2::3] != drawn[2::3, 2::3])
    np.testing.assert_allclose(formula / errors / errors[:, None], drawn / errors / errors[:, None], atol=0.1)


def test_maps_that_are_nearly_alike_keep_their_small_differences():
    spectra = {("a", "a"): red, ("b", "b"): red, ("a", "b"): red}
    mask = FIELDS["a"].mask
    fields = {"a": js.Field(mask=mask, noise=1e-3), "b": js.Field(mask=mask, noise=4e-3)}
    estimator = js.JointEstimator(GRID, EDGES, fields, fiducial=spectra)
    skies = reference.skies(0, 2000, GRID, red)
    noise = np.random.default_rng(1).normal(size=(2, *skies.shape))
    power = row(estimator({"a": skies + 1e-3**0.5 * noise[0], "b": skies + 4e-3**0.5 * noise[1]}))
    factor = np.linalg.cholesky(estimator.covariance(spectra))
    white = np.linalg.solve(factor, (power - row(estimator.predict(spectra))).T)
    np.testing.assert_allclose(np.std(white, 1), 1, rtol=0.1)


def test_transformations(estimator):
    maps = {name: np.asarray(values) for name, values in observed(2).items()}
    plain = estimator(maps)
    assert list(jax.jit(estimator)(maps)) == list(plain) == estimator.pairs
    for other in (jax.jit(lambda e, m: e(m))(estimator, maps), jax.vmap(estimator)(maps)):
        np.testing.assert_allclose(row(other), row(plain), rtol=1e-9, atol=1e-12)
    single = estimator({name: values.astype("f4") for name, values in maps.items()})
    assert single["a", "b"].dtype == np.float32
    np.testing.assert_allclose(row(single), row(plain), rtol=1e-3, atol=1e-4)

    def of_maps(step):
        return estimator({**maps, "b": maps["b"] + step * maps["a"]})["p.E", "b"].sum()

    def of_spectra(slope):
        return estimator.predict({("a", "p.E"): lambda k: (k**2 + 0.05) ** slope})["a", "p.E"].sum()

    for function in (of_maps, of_spectra):
        assert float(jax.grad(function)(-1.0)) == pytest.approx(
            float(reference.central_difference(function, -1.0, 1e-3))
        )


def test_the_likelihood_of_a_part_is_that_of_its_rows(estimator):
    power = estimator({name: values[0] for name, values in observed(1).items()})
    covariance = np.asarray(estimator.covariance(SPECTRA))
    misses = row(power) - row(estimator.predict(SPECTRA))

    def expected(rows):
        part = covariance[np.ix_(rows, rows)]
        return -(misses[rows] @ np.linalg.solve(part, misses[rows]) + np.linalg.slogdet(2 * np.pi * part)[1]) / 2

    whole = js.BandpowerLikelihood(estimator, power, covariance)
    assert float(whole(SPECTRA)) == pytest.approx(expected(np.arange(30)))
    assert whole({**SPECTRA, ("a", "b"): times(9)}) == -np.inf
    part = js.BandpowerLikelihood(estimator, power, covariance, spectra=[("b", "a")], k_range=(1.0, 3.0))
    assert float(part({("a", "b"): SPECTRA["a", "b"]})) == pytest.approx(expected(np.array([4, 5])))
    assert jnp.isfinite(jax.jit(jax.grad(lambda a: part({("a", "b"): times(a)})))(-1.0))


def test_bad_input_is_named(estimator):
    left = np.arange(48) * np.ones((48, 1)) < 24
    plain = {"a": js.Field(), "b": js.Field(), "c": js.Field()}
    triangle = {(a, b): red if a == b else times(-0.9) for a, b in itertools.combinations_with_replacement("abc", 2)}
    maps = {name: values[0] for name, values in observed(1).items()}
    for call, message in (
        (
            lambda: js.JointEstimator(GRID, EDGES, {"a": js.Field(mask=left), "b": js.Field(mask=~left)}),
            "a and b have no pixel",
        ),
        (lambda: js.JointEstimator(GRID, EDGES, {f"f{n}": js.Field() for n in range(37)}), "limit of 36"),
        (lambda: js.JointEstimator(GRID, EDGES, plain, fiducial={("a", "d"): red}), "not a pair of the labels"),
        (lambda: js.JointEstimator(GRID, EDGES, plain, tapers={"a": js.Slepian(1.5)}), "same number of tapers"),
        (lambda: js.JointEstimator(GRID, EDGES, plain, method="optimal"), "field 'a', method=.optimal. weights"),
        (lambda: js.JointEstimator(GRID, EDGES, plain).covariance(triangle), "not all together"),
        (lambda: js.simulate(jax.random.key(0), GRID, triangle), "not all together"),
        (lambda: estimator.covariance({**SPECTRA, ("a", "b"): times(3)}), "exceeds the geometric mean"),
        (lambda: estimator({"a": maps["a"], "b": maps["b"]}), "give one for each"),
        (lambda: estimator({**maps, "p": maps["a"]}), "the map 'p'"),
        (lambda: estimator({**maps, "b": maps["b"] * np.nan}), "the map 'b' has .* NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_the_cross_spectrum_of_large_maps_is_decoupled():
    grid, edges = js.Grid((350, 381), 1.0), np.linspace(0.2, 2.8, 9)
    fields = {name: js.Field(mask=reference.holes(seed, grid.shape, 30, 4.0)) for seed, name in enumerate("ab")}
    spectra = {pair: SPECTRA[pair] for pair in (("a", "a"), ("a", "b"), ("b", "b"))}
    power = js.JointEstimator(grid, edges, fields, fiducial=spectra).predict(spectra)["a", "b"]
    np.testing.assert_allclose(power, reference.bin_means(spectra["a", "b"], grid, edges), rtol=3e-5)
