"""Maps that bring a header into Python: their Q and U, and their beam. The truth is in the array's axes."""

import subprocess
import sys

import astropy.wcs
import numpy as np
import pytest
import reference
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from pixell import enmap

import jaxspec as js

GRID = js.Grid((48, 48), 3 * js.ARCMIN)
QUICK = {"edges": [600, 1700, 3000], "method": "pseudo", "precision": 0.2, "errors": "gaussian"}
WCS = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -0.05, "CDELT2": 0.05, "CRPIX1": 24.5, "CRPIX2": 24.5}
SPECTRA = {"TT": lambda k: 1 / k, "TE": lambda k: 0.8 / k, "EE": lambda k: 1 / k, "BB": lambda k: 0.1 / k}
SKY = reference.polarized_skies(0, 1, GRID, SPECTRA)[0]  # in the array's axes
IAU = SKY * [[[1]], [[-1]], [[1]]]  # with north up and east to the left
COSMO = SKY * [[[1]], [[-1]], [[-1]]]
MASK = reference.holes(0, GRID.shape, 3, 3.0)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hdu(data, **cards):
    return fits.PrimaryHDU(data, fits.Header({**WCS, **cards}))


def stored(data, name="a.fits", **cards):
    hdu(data, **cards).writeto(name, overwrite=True)
    return js.read_map(name)


def spectra(data, spacing=None, mask=MASK, call=js.estimate, **options):
    return np.array(list(call(data, spacing, mask, components="TQU", **QUICK, **options).power.values()))


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, atol=2e-3 * np.abs(expected).max())


@pytest.fixture(scope="module")
def truth():
    return spectra(SKY, GRID)


def test_every_holder_of_a_header_gives_the_spectra_of_the_sky(truth):
    stokes = {"CTYPE3": "STOKES", "CRVAL3": 3, "CDELT3": -1, "CRPIX3": 1, "POLCCONV": "IAU"}
    for sky in (
        stored(IAU, POLCCONV="IAU"),
        stored(IAU[::-1], **stokes),
        hdu(COSMO, POLCCONV="COSMO"),
        [hdu(IAU[0]), hdu(IAU[1]), hdu(IAU[2], POLCCONV="IAU")],
        enmap.enmap(COSMO, astropy.wcs.WCS(WCS)),
    ):
        assert_close(spectra(sky), truth)
    assert_close(spectra(COSMO, GRID, convention="cosmo"), truth)
    assert_close(spectra(stored(SKY), convention="array"), truth)
    with pytest.warns(js.AssumptionWarning, match="COSMO convention.*isotropic.*array"):
        assert_close(spectra(stored(COSMO)), truth)


def test_a_mirrored_sky_is_flipped_with_its_mask_and_its_noise():
    variance = np.linspace(0.1, 1, 48) * np.ones((48, 1)) * SKY.var() / 10
    noise = {"T": variance, "Q": variance, "U": 2 * variance}
    sky = stored(IAU[..., ::-1], POLCCONV="IAU", CDELT1=0.05)
    with pytest.warns(js.AssumptionWarning, match="mirrored"):
        got = spectra(sky, mask=MASK[:, ::-1], noise={name: part[:, ::-1] for name, part in noise.items()})
    assert_close(got, spectra(SKY, GRID, noise=noise))
    with pytest.raises(ValueError, match="mirrored"):
        js.PolarizedEstimator(GRID, QUICK["edges"], tapers=js.Boxcar())(sky)


def test_surveys_joint_analyses_and_estimators_turn_q_and_u_too(truth):
    sky = stored(IAU, POLCCONV="IAU")
    assert_close(spectra(sky, call=js.survey), spectra(SKY, GRID.spacing, call=js.survey))
    estimator = js.estimate(SKY, GRID, MASK, components="TQU", **QUICK).estimator
    assert_close(list(estimator(sky).values()), truth)

    def joint(maps, spacing=None):
        fields = {"t": js.Field(), "p": js.Field(components="QU")}
        return list(js.estimate_joint(maps, spacing, fields, **QUICK).power.values())

    mirrored = {"POLCCONV": "IAU", "CDELT1": 0.05}
    with pytest.warns(js.AssumptionWarning, match="mirrored"):
        got = joint({"t": hdu(IAU[0, :, ::-1], **mirrored), "p": hdu(IAU[1:, :, ::-1], **mirrored)})
    assert_close(got, joint({"t": SKY[0], "p": SKY[1:]}, GRID))


def test_python_and_the_command_agree_on_a_rotated_grid():
    sky = stored(IAU, POLCCONV="IAU", CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL2=60.0, CROTA2=25.0)
    words = "estimate a.fits --components TQU --bins 600,1700,3000 --method pseudo --precision 0.2 -o out.ecsv"
    subprocess.run([sys.executable, "-m", "jaxspec", *words.split()], check=True, capture_output=True)
    table = Table.read("out.ecsv")
    np.testing.assert_allclose(
        spectra(sky, mask=None), [table[name] for name in ("TT", "TE", "TB", "EE", "EB", "BB")], rtol=1e-6
    )


def beamed(seed=0):
    beam = js.GaussianBeam(9 * js.ARCMIN)
    return reference.skies(seed, 1, js.Grid((96, 96), GRID.spacing), lambda k: k**-3.0 * beam(k) ** 2)[0]


def test_a_declared_beam_stays_in_the_bandpowers_and_is_applied_in_a_fit():
    options = {"edges": np.arange(200, 1601, 200), "method": "pseudo"}
    sky = stored(beamed(), BMAJ=0.15, BUNIT="uK")
    result = js.estimate(sky, **options)
    np.testing.assert_array_equal(result.power, js.estimate(sky.data, sky.grid, **options).power)
    js.save(result, "saved")
    ccd = CCDData.read("a.fits")
    for own in (js.load("saved"), js.estimate(ccd, **options), js.survey("a.fits", **options)):
        fit = js.fit(own)
        assert abs(fit.parameters["slope"] + 3) < 3 * fit.errors["slope"] < 0.4
        assert "beam" in own.caption()
    assert "beam" in js.plot.bandpowers(result).get_ylabel()
    js.write_table(result, "out.ecsv")
    np.testing.assert_allclose(Table.read("out.ecsv").meta["beam_still_in"], [[9 * js.ARCMIN] * 2])
    divided = js.estimate(sky, beam=js.GaussianBeam(9 * js.ARCMIN), **options)
    assert "beam_still_in" not in divided.settings
    assert js.fit(divided).parameters["slope"] == pytest.approx(js.fit(result).parameters["slope"], abs=0.1)


def test_elliptical_beams_and_those_of_two_maps():
    first, second = stored(beamed(), BMAJ=0.2, BMIN=0.1), stored(beamed(1), "b.fits")
    k, angles = 900.0, np.linspace(0, np.pi, 360, endpoint=False)
    widths = np.hypot(0.2 * np.cos(angles), 0.1 * np.sin(angles)) * js.DEGREE
    around = np.mean(np.exp(-((k * widths) ** 2) / (8 * np.log(2))))
    cross = js.estimate(first, second=second, **QUICK)
    assert [own.beam_power(k) for own in (*cross.autos, cross)] == pytest.approx([around, 1, around**0.5])
    assert "the beam of a is" in js.estimate_joint({"a": first, "b": second}, **QUICK).caption()
