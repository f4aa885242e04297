import jax
import numpy as np
import pytest
import reference
from checks import assert_centred, assert_describes

import jaxspec as js

GRID, EDGES = js.Grid((33, 39), (2.5 * js.ARCMIN, 2 * js.ARCMIN)), [600, 2000, 3400]
MASK, KEY = reference.holes(0, GRID.shape, 3, 1.5), jax.random.key(0)
SPECTRA = {name: js.cmb_spectrum(name) for name in ("TT", "TE", "EE", "BB")}
NO_B = {name: SPECTRA[name] for name in ("TT", "TE", "EE")}


def rows(estimator, spectra):
    return np.concatenate([spectra[name] for name in estimator.names], -1)


@pytest.fixture(scope="module")
def estimator():
    prewhitener = js.DiscDifference(js.ARCMIN, 0.1)
    return js.PolarizedEstimator(
        GRID, EDGES, mask=MASK, tapers=js.Slepian(1.5, 2), prewhitener=prewhitener, fiducial=SPECTRA
    )


@pytest.mark.long
def test_means_and_joint_covariance(estimator):
    powers = rows(estimator, estimator(reference.polarized_skies(0, 4000, GRID, SPECTRA)))
    assert_centred(powers, rows(estimator, estimator.predict(SPECTRA)))
    assert_describes(estimator.covariance(SPECTRA, KEY), powers)
    np.testing.assert_allclose(
        estimator.predict(SPECTRA)["BB"], reference.bin_means(SPECTRA["BB"], GRID, EDGES), rtol=1e-9
    )


def test_te_is_close_to_its_plain_mean_although_it_changes_sign(estimator):
    error = np.sqrt(
        np.prod([reference.bin_means(SPECTRA[name], GRID, EDGES) for name in ("TT", "EE")], 0) / estimator.modes
    )
    assert np.all(
        np.abs(estimator.predict(SPECTRA)["TE"] - reference.bin_means(SPECTRA["TE"], GRID, EDGES)) < 0.5 * error
    )


@pytest.mark.long
def test_a_sky_without_b_has_no_bb(estimator):
    assert_centred(estimator(reference.polarized_skies(1, 4000, GRID, NO_B))["BB"], 0)


@pytest.mark.long
def test_simulate_draws_correlated_stokes_maps(estimator):
    spectra = {**SPECTRA, "EB": lambda k: 0.5 * np.sqrt(SPECTRA["EE"](k) * SPECTRA["BB"](k))}
    powers = estimator(js.simulate(jax.random.split(KEY, 4000), GRID, spectra))
    assert_centred(rows(estimator, powers), rows(estimator, estimator.predict(spectra)))


def test_q_and_u_alone_with_noise_and_the_likelihood():
    noise = {"Q": 2.0, "U": np.full(GRID.shape, 3.0)}
    estimator = js.PolarizedEstimator(
        GRID, EDGES, components="QU", mask=MASK, tapers=js.Boxcar(), noise=noise, fiducial=SPECTRA
    )
    maps = reference.polarized_skies(2, 2000, GRID, SPECTRA)[:, 1:]
    powers = estimator(maps + np.sqrt([2, 3])[:, None, None] * np.random.default_rng(0).normal(size=maps.shape))
    assert list(powers) == ["EE", "EB", "BB"]
    assert_centred(rows(estimator, powers), rows(estimator, estimator.predict(SPECTRA)))
    covariance = estimator.covariance(SPECTRA, KEY)
    likelihood = js.BandpowerLikelihood(estimator, estimator.predict(SPECTRA), covariance)
    change = rows(estimator, estimator.predict({"BB": SPECTRA["BB"]}))
    assert likelihood(SPECTRA) - likelihood(NO_B) == pytest.approx(change @ np.linalg.solve(covariance, change) / 2)
    assert likelihood({**SPECTRA, "EB": SPECTRA["EE"]}) == -np.inf
    tuning = js.tune(estimator, NO_B, KEY, steps=0, freeze=("prewhitener",))
    assert np.sum(tuning.columns()["after"] ** 2) < 0.9 * np.sum(tuning.columns()["before"] ** 2)


def test_bad_spectra_are_named(estimator):
    with pytest.raises(ValueError, match="unknown keys"):
        estimator.predict({"ee": SPECTRA["EE"]})
    with pytest.raises(ValueError, match="exceeds the geometric mean"):
        js.simulate(KEY, GRID, {**SPECTRA, "TE": SPECTRA["TT"]})


def test_coupling_and_covariance_equal_the_dense_ones():
    """Each bandpower is a quadratic form d' A d, whose mean is tr(A C), and covariance 2 tr(A C A' C)."""
    grid, edges = js.Grid((9, 11), (1.0, 0.8)), [0.6, 3.0]
    mask = reference.holes(3, grid.shape, 1, 1.0) * np.linspace(1, 2, 11)
    levels = {"TT": 4.0, "TE": 1.0, "TB": 0.2, "EE": 2.0, "EB": -0.3, "BB": 0.5}
    # The sky has no power on the Nyquist modes, whose handedness is a matter of convention.
    spectra = {
        name: lambda k, level=level, n=n: (
            level * (1 + 0.1 * np.cos(n * np.asarray(k))) * (np.asarray(k) < 3.1) / (0.2 + k**2)
        )
        for n, (name, level) in enumerate(levels.items())
    }
    fiducial = dict.fromkeys(("TT", "EE", "BB"), lambda k: 1 / (0.3 + k**2))
    noise = {"T": 0.3, "Q": 0.1 + mask / 10, "U": 0.05}
    estimator = js.PolarizedEstimator(
        grid,
        edges,
        mask=mask,
        tapers=js.Boxcar(),
        prewhitener=js.DiscDifference(0.45, 0.3, support=1),
        fiducial=fiducial,
        noise=noise,
    )
    dense = reference.Dense(grid, spectra, np.ones(grid.shape), "TQU", np.broadcast_arrays(*noise.values()))
    hessians = jax.jit(jax.hessian(estimator))(np.zeros((3, *grid.shape)))
    forms = np.concatenate([hessians[name].reshape(-1, 297, 297) / 2 for name in estimator.names])
    np.testing.assert_allclose(
        rows(estimator, estimator.predict(spectra)), np.sum(forms * dense.signal, (1, 2)), rtol=1e-9
    )
    np.testing.assert_allclose(rows(estimator, estimator.noise_bias), np.sum(forms * dense.noise, (1, 2)), atol=1e-12)
    k, weights = estimator.windows()
    through_windows = np.tensordot(weights, [reference.on_modes(spectra[name], k) for name in estimator.names], 2)
    np.testing.assert_allclose(through_windows.ravel(), np.sum(forms * dense.signal, (1, 2)), rtol=1e-9)
    exact = 2 * np.einsum("aij,bji->ab", forms @ dense.total, forms @ dense.total)
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(estimator.covariance(spectra, KEY, draws=3000) / scale, exact / scale, atol=0.03)


def test_dicts_keep_one_order_and_one_noise_level_serves_q_and_u(float32_mode):
    maps = reference.polarized_skies(0, 1, GRID, SPECTRA)[0, 1:]
    options = {"components": "QU", "tapers": js.Boxcar(), "prewhitener": None, "fiducial": SPECTRA}
    result = js.estimate(maps, GRID, MASK, EDGES, noise=2.0, precision=0.1, **options)
    in_order = [result.power, result.error, result.estimator.noise_bias, result.estimator.predict(SPECTRA)]
    assert [list(spectra) for spectra in in_order] == [["EE", "EB", "BB"]] * 4
    assert list(result.estimator.fiducial) == ["TT", "TE", "EE", "BB"]
    by_pixel = result.estimator.replace(noise={"Q": 2.0, "U": np.full(GRID.shape, 2.0)})
    np.testing.assert_allclose(rows(by_pixel, by_pixel(maps)), rows(by_pixel, result.power), rtol=1e-9)


def test_a_prediction_is_linear_for_negative_spectra_too():
    estimator = js.PolarizedEstimator(js.Grid((16, 18), 1.0), [0.5, 3.0], components="QU", tapers=js.Boxcar())
    np.testing.assert_allclose(estimator.predict({"EE": lambda k: -2 + 0 * k})["EE"], -2)


def test_the_likelihood_of_some_spectra_and_bins():
    grid, spectra = js.Grid((16, 16), 1.0), {"EE": np.ones_like, "BB": lambda k: 0.5 + 0 * k}
    estimator = js.PolarizedEstimator(grid, [0.6, 1.6, 2.8], components="QU", tapers=js.Boxcar())
    power = {name: values + 0.2 for name, values in estimator.predict(spectra).items()}
    variances = np.arange(1, 7) / 100
    part = js.BandpowerLikelihood(estimator, power, np.diag(variances), spectra=["BB"], k_range=(2, 3))
    assert float(part(spectra)) == pytest.approx(-(0.2**2 / 0.06 + np.log(2 * np.pi * 0.06)) / 2)
    with pytest.raises(ValueError, match="not among the estimator's spectra"):
        js.BandpowerLikelihood(estimator, power, np.diag(variances), spectra=["TT"])
