import jax
import numpy as np
import pytest
import reference
from test_covariance import assert_centred, assert_describes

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


def test_a_sky_without_b_has_no_bb(estimator):
    assert_centred(estimator(reference.polarized_skies(1, 4000, GRID, NO_B))["BB"], 0)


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
    assert np.sum(tuning.columns()["after"] ** 2) <= np.sum(tuning.columns()["before"] ** 2)


def test_bad_spectra_are_named(estimator):
    with pytest.raises(ValueError, match="unknown keys"):
        estimator.predict({"ee": SPECTRA["EE"]})
    with pytest.raises(ValueError, match="exceeds the geometric mean"):
        js.simulate(KEY, GRID, {**SPECTRA, "TE": SPECTRA["TT"]})
