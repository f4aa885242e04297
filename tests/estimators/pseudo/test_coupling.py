"""The exact mean, against dense pixel covariances, simulations and NaMaster."""

import numpy as np
import pytest
import reference
from astropy.io import fits

import jaxspec as js

GRID = js.Grid((15, 18), (1.0, 0.8))
EDGES = [0.5, 1.7, 2.9]
MASK = reference.holes(1, GRID.shape, 2, 1.0) * np.linspace(1, 2, 18)
DISCS = js.DiscDifference(0.45, 0.1, support=1)


def fiducial(k):
    return 1 / (0.3 + k**2)


def truth(k):
    return (2 + np.sin(3 * np.asarray(k))) / (0.1 + np.asarray(k) ** 3)


def dense_rows(grid, power_of, factor=2):
    wide = tuple(factor * n for n in grid.shape)
    covariance = reference.pixel_covariance(power_of(*reference.wavevectors(wide, grid.spacing)), grid)
    return reference.square_root(covariance).reshape(-1, *grid.shape)


def isotropic(spectrum):
    return lambda *k: spectrum(np.sqrt(sum(component**2 for component in k)))


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (GRID, {"tapers": js.Slepian(1.5, 2), "prewhitener": DISCS, "fiducial": fiducial}),
        (GRID, {"tapers": js.Apodized(2.0), "prewhitener": DISCS, "slope": 2.0}),
        (GRID, {"tapers": js.Boxcar(), "prewhitener": DISCS, "periodic": True, "remove_mean": False}),
        (GRID, {"tapers": js.Boxcar(), "cut": js.Stripes(kx=0.3), "sectors": 2}),
        (js.Grid(101, 1.0), {"tapers": js.Slepian(2.0, 3), "prewhitener": DISCS, "fiducial": fiducial}),
        (js.Grid((8, 7, 9), 1.0), {"tapers": js.Slepian(1.2, 2), "fiducial": fiducial}),
    ],
)
def test_predict_and_windows_equal_the_dense_mean(grid, options):
    mask = MASK if grid is GRID else reference.holes(2, grid.shape, 2, 1.0)
    estimator = js.Estimator(grid, EDGES if grid.ndim < 3 else [1.0, 3.5], mask=mask, **options)
    dense = estimator(dense_rows(grid, isotropic(truth), 1 if options.get("periodic") else 2)).sum(0)
    np.testing.assert_allclose(estimator.predict(truth), dense, rtol=1e-10)
    k, weights = estimator.windows()
    np.testing.assert_allclose(weights @ truth(k), dense, rtol=1e-10)


def test_the_fiducial_is_recovered_as_its_plain_bin_mean():
    estimator = js.Estimator(GRID, EDGES, mask=MASK, tapers=js.Slepian(1.5, 2), prewhitener=DISCS, fiducial=fiducial)
    np.testing.assert_allclose(estimator.predict(fiducial), reference.bin_means(fiducial, GRID, EDGES), rtol=1e-10)
    table = js.Spectrum([0.2, 1.0, 2.0, 4.0], [5.0, 1.0, 2.0, 0.5], beyond="constant")
    np.testing.assert_allclose(estimator.windows(table.k).weights @ table.power, estimator.predict(table), rtol=1e-10)


def test_distant_modes_measured_with_one_taper_stay_exact():
    grid = js.Grid((12, 60), (2.5, 0.5))
    estimator = js.Estimator(grid, [0.3, 1.0], tapers=js.Slepian(1.5, 2), fiducial=fiducial)
    np.testing.assert_allclose(
        estimator.predict(truth), estimator(dense_rows(grid, isotropic(truth))).sum(0), rtol=1e-10
    )
    np.testing.assert_allclose(estimator.predict(fiducial), reference.bin_means(fiducial, grid, [0.3, 1.0]), rtol=1e-10)


def test_beam_pixel_window_and_transfer_are_divided_out():
    def transfer(ky, kx):
        return 1 - 0.8 * np.exp(-(np.asarray(kx) ** 2))

    def observed(ky, kx):
        k = np.hypot(ky, kx)
        pixel = np.sinc(ky * 1.0 / (2 * np.pi)) * np.sinc(kx * 0.8 / (2 * np.pi))
        return fiducial(k) * np.exp(-(k**2) * 1.1**2 / (8 * np.log(2))) * pixel**2 * transfer(ky, kx)

    options = {"beam": js.GaussianBeam(1.1), "pixel_window": True, "transfer": transfer, "fiducial": fiducial}
    estimator = js.Estimator(GRID, EDGES, mask=MASK, tapers=js.Boxcar(), **options)
    mean = estimator(dense_rows(GRID, observed)).sum(0)
    np.testing.assert_allclose(mean, reference.bin_means(fiducial, GRID, EDGES), rtol=1e-10)


def test_an_anisotropic_spectrum_is_predicted_in_each_sector():
    def ridged(ky, kx):
        return 1 / (0.5 + (kx + 0.5 * ky) ** 2 * np.exp(-((np.hypot(ky, kx) / 1.5) ** 8)))

    estimator = js.Estimator(GRID, EDGES, mask=MASK, tapers=js.Boxcar(), sectors=4)
    predicted = estimator.predict(js.Anisotropic(lambda ky, kx: ridged(np.asarray(ky), np.asarray(kx))))
    np.testing.assert_allclose(predicted, estimator(dense_rows(GRID, ridged)).sum(0), rtol=1e-10)
    assert predicted[0, 3] > predicted[0, 2] > predicted[0, 0]


def test_two_fields_with_their_own_masks_and_beams():
    beams = js.GaussianBeam(1.0), js.GaussianBeam(0.4)
    estimator = js.Estimator(
        GRID, EDGES, mask=MASK, second_mask=reference.holes(5, GRID.shape, 2, 1.2), beam=beams[0], second_beam=beams[1],
        tapers=js.Slepian(1.5, 2), prewhitener=DISCS, fiducial=fiducial,
    )  # fmt: skip

    def dense(spectrum):
        rows = dense_rows(GRID, isotropic(lambda k: spectrum(k) * beams[0](k) * beams[1](k)))
        return estimator.cross(rows + 3.0, rows - 7.0).sum(0)

    np.testing.assert_allclose(estimator.predict(truth), dense(truth), rtol=1e-10)
    np.testing.assert_allclose(dense(fiducial), reference.bin_means(fiducial, GRID, EDGES), rtol=1e-10)
    with pytest.raises(ValueError, match="only cross"):
        estimator(MASK)


@pytest.mark.parametrize("kind", ["white", "spectrum", "map", "map with a wide stencil"])
def test_noise_bias_is_subtracted_exactly(kind):
    variance = np.random.default_rng(0).uniform(0.1, 3, GRID.shape)
    noise, rows = {
        "white": (2.0, np.sqrt(2.0) * np.eye(GRID.size)),
        "spectrum": (truth, dense_rows(GRID, isotropic(truth))),
    }.get(kind, (np.where(MASK > 0, variance, np.inf), np.diag(np.sqrt(variance.ravel()))))
    # Zeros around a stencil make it wide enough to be applied by FFT.
    prewhitener = js.Stencil(np.pad(DISCS.kernel(GRID), 4), support=1) if "wide" in kind else DISCS
    estimator = js.Estimator(
        GRID,
        EDGES,
        mask=MASK,
        tapers=js.Slepian(1.5, 2),
        prewhitener=prewhitener,
        noise=noise,
        fiducial=fiducial,
    )
    rows = rows.reshape(-1, *GRID.shape)
    np.testing.assert_allclose(-estimator(np.zeros(GRID.shape)), estimator.cross(rows, rows).sum(0), rtol=1e-10)


@pytest.mark.long
def test_simulations_with_nan_and_an_offset_average_to_predict():
    grid, cmb = js.Grid((63, 81), (2.5 * js.ARCMIN, 2 * js.ARCMIN)), js.cmb_spectrum()
    mask = reference.holes(3, grid.shape, 8, 2.5)

    def sky(k):
        return cmb(k) * (1 + k / 900) ** 1.5

    estimator = js.Estimator(
        grid,
        np.arange(300, 4000, 900),
        mask=mask,
        prewhitener=js.DiscDifference(1.5 * js.ARCMIN),
        fiducial=cmb,
    )
    powers = estimator(np.where(mask > 0, reference.skies(0, 1000, grid, sky, factor=3) + 2.7e6, np.nan))
    assert np.all(np.abs(powers.mean(0) - estimator.predict(sky)) < (0.1 + 3 / np.sqrt(1000)) * powers.std(0))


def namaster_options(data):
    grid = js.Grid((89, 119), (0.5216534982855727 / 89, 0.69727386656159 / 119))
    options = {"tapers": js.Boxcar(), "periodic": True, "remove_mean": False, "guard_bins": False}
    return (grid, np.arange(2, 503, 20)), {"mask": fits.getdata(data / "namaster/msk_flat.fits"), **options}


def test_namaster_scalar(data):
    arguments, options = namaster_options(data)
    power = js.Estimator(*arguments, **options)(fits.getdata(data / "namaster/mps_sp1_flat.fits"))
    np.testing.assert_allclose(power, np.loadtxt(data / "namaster/bm_f_sp1_c00.txt")[:, 1], rtol=1e-8)


def test_namaster_polarized(data):
    arguments, options = namaster_options(data)
    spectra = js.PolarizedEstimator(*arguments, **options)(
        [fits.getdata(data / "namaster/mps_flat.fits", i) for i in range(3)]
    )
    columns = dict(
        zip(
            ["TT", "TE", "TB", "EE", "EB", "BE", "BB"],
            np.loadtxt(data / "namaster/tqu_namaster.txt").T[2:],
            strict=True,
        )
    )
    for name, expected in columns.items():
        np.testing.assert_allclose(spectra[name.replace("BE", "EB")], expected, rtol=1e-8)
