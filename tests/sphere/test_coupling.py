"""The sphere's estimator against 3j symbols, sums over every harmonic, and NaMaster."""

import math
import runpy
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skies

import jaxspec as js
from jaxspec.geometry.sphere.laplacian import Laplacian
from jaxspec.geometry.sphere.transforms import analyse, synthesise

PLAIN = {"tapers": js.Boxcar(), "remove_mean": False, "guard_bins": False}
CAR = js.Cylindrical((24, 48), np.radians([-86.25, 86.25]), np.radians([183.75, -168.75]))
CUT_OUT = js.Cylindrical((20, 30), np.radians([-20, -58]), np.radians([10, 77]), equal_area=True)


def three_j(a, b, c, m):
    """(a b c; m -m 0), by Racah's formula in whole numbers."""
    if not abs(a - b) <= c <= a + b or min(a, b) < m:
        return 0.0
    f = math.factorial
    terms = range(max(0, b - c - m, a - c - m), min(a + b - c, a - m, b - m) + 1)
    total = sum(
        (-1) ** t / (f(t) * f(c - b + t + m) * f(c - a + t + m) * f(a + b - c - t) * f(a - t - m) * f(b - t - m))
        for t in terms
    )
    triangle = f(a + b - c) * f(a - b + c) * f(b + c - a) / f(a + b + c + 1)
    return (-1) ** (a - b) * total * math.sqrt(triangle * f(a + m) * f(a - m) * f(b + m) * f(b - m)) * f(c)


def test_the_coupling_is_the_sum_over_3j_symbols():
    sphere, mask = js.Healpix(4), np.random.default_rng(0).uniform(0.5, 1, 192)
    ell = np.arange(12)
    estimator = js.PolarizedEstimator(sphere, np.arange(2, 13), mask=mask, purify=False, **PLAIN)
    window = (2 * ell + 1) * hp.anafast(mask, iter=0) / (4 * np.pi) / np.mean(mask**2)
    zero, two = (
        np.array([[[three_j(a, b, c, m) for c in range(12)] for b in range(12)] for a in range(12)]) for m in (0, 2)
    )
    is_odd = np.indices((12, 12, 12)).sum(0) % 2
    kernels = {(0, 0): zero**2, (1, 1): zero * two, (3, 3): two**2 * (1 - is_odd), (5, 3): two**2 * is_odd}
    kernels[4, 4] = kernels[3, 3] - kernels[5, 3]
    coupling = np.reshape(estimator.coupling, (6, 10, 6, 10))
    for (row, column), kernel in kernels.items():
        np.testing.assert_allclose(coupling[row, :, column], (kernel @ window * (2 * ell + 1))[2:, 2:], atol=1e-11)


def test_bandpowers_are_those_of_a_dense_calculation():
    sphere, edges = js.Healpix(8), np.array([0, 4, 9, 15, 24])
    rng = np.random.default_rng(0)
    mask, pixels = skies.galactic_mask(8, 1) * rng.uniform(0.5, 1, 768), rng.normal(size=768)
    ell, alm = skies.harmonics(8, 23)
    harmonics = np.array([hp.alm2map(own, 8) for own in alm])
    members = np.digitize(ell, edges) == np.arange(1, 5)[:, None]
    pseudo = members @ (harmonics @ (mask * pixels)) ** 2
    window = hp.alm2cl(hp.map2alm(mask, iter=0)) * (2 * np.arange(24) + 1) / (4 * np.pi)
    cosines, weights = np.polynomial.legendre.leggauss(40)
    legendre = np.polynomial.legendre.legvander(cosines, 23)
    by_bin = members @ legendre[:, ell].T
    coupling = by_bin * weights * (legendre @ window) @ by_bin.T / 2
    expected = np.linalg.solve(coupling, pseudo * sphere.pixel_volume**2)
    np.testing.assert_allclose(js.Estimator(sphere, edges, mask=mask, **PLAIN)(pixels), expected, rtol=1e-9)


def test_namasters_assumptions_give_its_bandpowers():
    here = Path(__file__).parent
    setting = runpy.run_path(here / "namaster.py")
    masks, maps = setting["inputs"]()
    fields = {name: js.Field(mask=mask, components="TQU", purify=False) for name, mask in zip("ab", masks, strict=True)}
    estimator = js.JointEstimator(js.Healpix(16), setting["EDGES"], fields, prewhitener=None, **PLAIN)
    power = estimator(dict(zip("ab", maps, strict=True)))
    ours = [power[f"a.{a}", f"b.{b}"] for a, b in ("TT", "TE", "TB", "ET", "BT", "EE", "EB", "BE", "BB")]
    theirs = np.loadtxt(here / "namaster.txt")
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8 * np.abs(theirs).max())


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"purify": False}, 0.004),
        ({"purify": False, "templates": True}, 0.004),
        ({"purify": 0.35, "prewhitener": js.DiscDifference(0.04, 0.1, support=1), "beam": js.GaussianBeam(0.05)}, 0.02),
    ],
    ids=["plain", "templates", "whitened and pure"],
)
def test_the_prediction_is_the_sum_over_every_harmonic(options, tolerance):
    sphere, arrays = js.Healpix(12), skies.spectra(24, 4.0) | {"TE": np.zeros(25)}
    sky = {name: js.Spectrum(np.arange(26), np.r_[own, 0]) for name, own in arrays.items()}
    height = hp.pix2vec(12, np.arange(sphere.size))[0]
    if "templates" in options:
        options = options | {"templates": skies.healpix_sky(np.random.default_rng(0), 12, arrays)[None]}
    estimator = js.PolarizedEstimator(sphere, [2, 7, 13, 20], mask=height > -0.4, fiducial=sky, **options)
    ell, alm = skies.harmonics(12, 24)
    beam = np.exp(-ell * (ell + 1) * 0.05**2 / 16 / np.log(2) * ("beam" in options))
    means = dict.fromkeys(estimator.names, 0.0)
    for label, name in enumerate(("TT", "EE", "BB")):
        maps = [hp.alm2map(np.eye(3)[label, :, None] * own, 12) for own in alm]
        for key, values in estimator(np.array(maps)).items():
            means[key] += (arrays[name][ell] * beam**2) @ np.asarray(values)
    predicted = estimator.predict(sky)
    for name, source in (("TT", "TT"), ("EE", "EE"), ("BB", "EE")):  # what leaks from E is pixelised too
        misses = np.abs(means[name] - predicted[name])
        assert np.all(misses < tolerance * predicted[name] + 1e-4 * predicted[source])


@pytest.mark.parametrize("grid", [js.Healpix(8), js.Healpix(8, nested=True), js.Healpix(6), CAR, CUT_OUT], ids=str)
@pytest.mark.parametrize("spin", [0, 2])
def test_the_linear_steps_have_their_transposes(grid, spin):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 1 + spin // 2, *grid.shape))
    laplacian = Laplacian(grid, spin)
    assert np.vdot(laplacian(first), second) == pytest.approx(np.vdot(first, laplacian(second, transposed=True)))
    alm = analyse(grid, second, grid.lmax, spin)
    product = np.vdot(analyse(grid, first, grid.lmax, spin), alm).real
    assert product == pytest.approx(np.vdot(first, synthesise(grid, alm, spin)))


@pytest.mark.parametrize("kept", [slice(0), slice(1), slice(100, 300), slice(500, None)], ids=str)
def test_a_map_with_empty_rings_has_the_modes_that_healpy_finds(kept):
    sphere, maps = js.Healpix(8), np.zeros((3, 768))
    maps[2, kept] = np.random.default_rng(0).normal(size=768)[kept]
    weights = np.where(hp.Alm.getlm(sphere.lmax)[1], 2**0.5, 1) / sphere.pixel_volume
    np.testing.assert_allclose(
        analyse(sphere, maps[1:], sphere.lmax, 2), hp.map2alm(maps, iter=0)[1:] * weights, atol=1e-10
    )


@pytest.mark.parametrize("nested", [False, True])
def test_the_laplacian_multiplies_a_harmonic_by_its_eigenvalue(nested):
    sphere = js.Healpix(64, nested)
    alm = skies.coefficients(
        np.random.default_rng(0), dict.fromkeys(("TT", "EE", "BB"), np.eye(5)[4]) | {"TE": np.zeros(5)}
    )
    maps = hp.alm2map(alm, 64)
    maps = np.array(hp.reorder(maps, r2n=True)) if nested else maps
    for part, spin in ((maps[:1], 0), (maps[1:], 2)):
        misses = Laplacian(sphere, spin)(part) / sphere.pixel_volume - 20 * part
        assert misses.std() < 0.01 * 20 * part.std()


def test_the_pixel_window_is_that_of_averaging():
    sphere, edges = js.Healpix(16), [2, 12, 22, 32]
    arrays = dict.fromkeys(("TT", "EE", "BB"), 1.0 * (np.arange(40) > 1)) | {"TE": np.zeros(40)}
    alm = [skies.coefficients(np.random.default_rng(seed), arrays)[0] for seed in range(10)]
    sampled, averaged = (np.array([hp.ud_grade(hp.alm2map(own, nside), 16) for own in alm]) for nside in (16, 128))
    plain = js.Estimator(sphere, edges)
    np.testing.assert_allclose(plain.replace(pixel_window=True)(averaged).mean(0), plain(sampled).mean(0), rtol=0.003)
    assert np.all(plain(averaged).mean(0)[-1] < 0.8 * plain(sampled).mean(0)[-1])


@pytest.mark.parametrize("grid", [js.Healpix(8), CAR], ids=str)
def test_the_noise_bias_is_the_sum_over_every_pixel(grid):
    height = grid.vectors(np.arange(grid.size))[:, 0].reshape(grid.shape)
    variance = np.multiply.outer([1, 2, 2], 1 + height**2)
    discs = js.DiscDifference(0.05, 0.3, support=1)
    estimator = js.PolarizedEstimator(
        grid, [2, 8, 16], mask=height > -0.6, noise=variance, prewhitener=discs, pixel_window=True, purify=False
    )
    alone = (np.eye(variance.size) * variance.ravel() ** 0.5).reshape(-1, *variance.shape)
    total = estimator.replace(noise=None)(alone)
    for name in ("TT", "EE", "BB"):
        np.testing.assert_allclose(total[name].sum(0), estimator.noise_bias[name], rtol=0.025)
