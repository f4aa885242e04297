"""What the command makes of its files, before anything is measured. Each must give what its clean twin gives."""

import numpy as np
import pytest
import reference
from astropy.io import fits

import jaxspec as js
from jaxspec.cli.inputs import open_inputs
from jaxspec.cli.main import estimate
from jaxspec.cli.options import MapOptions

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
GRID = js.Grid((48, 48), 3 * js.ARCMIN)
SPECTRA = {"TT": lambda k: 1e4 * k**-2, "EE": lambda k: 1e2 * k**-2, "BB": lambda k: 20 * k**-2}
T, Q, U = SKY = reference.polarized_skies(0, 1, GRID, SPECTRA)[0]
VARIANCE = 1 + np.indices(GRID.shape)[1] / 48
WCS = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -0.05, "CDELT2": 0.05, "CRPIX1": 24.5, "CRPIX2": 24.5}
COSMO = SKY * [[[1]], [[-1]], [[-1]]]  # the estimator's Q and U are those of a sky in this convention, negated


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(name, data, **cards):
    fits.writeto(name, data, fits.Header({**WCS, "BUNIT": "uK", **cards}), overwrite=True)
    return name


def extensions(name, primary=(), **planes):
    parts = [fits.ImageHDU(data, fits.Header({**WCS, "BUNIT": "uK"}), name=label) for label, data in planes.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(dict(primary))), *parts]).writeto(name, overwrite=True)
    return name


def read(*words):
    with open_inputs(MapOptions.taken_from(estimate.make_context("estimate", list(words)).params)) as inputs:
        return inputs.read_whole(inputs.planes()[0])


def assert_gives(words, expected=SKY):
    np.testing.assert_allclose(read(*words).data, expected, atol=1e-6 * np.nanmax(np.abs(expected)))


def test_stokes_extensions_are_found_by_name():
    t, q, u = COSMO
    stated = {"POLCCONV": "COSMO"}
    name = extensions(
        "a.fits", stated, WEIGHT=VARIANCE, U_ERR=VARIANCE, U=u, STOKES_I=t, I_VAR=VARIANCE, Q=q, HITS=VARIANCE
    )
    assert_gives([name, "--components", "TQU"])
    assert_gives([name, "--components", "QU"], SKY[1:])
    assert_gives([name], T)
    np.savez("a.npz", U=U, ivar=VARIANCE, Q=Q)
    assert_gives(["a.npz", "--components", "QU", "--pixel", "3arcmin"], SKY[1:])
    with pytest.raises(ValueError, match="whole sets of TQU"):
        read(extensions("b.fits", Q=q, U=u, MASK=VARIANCE), "--components", "TQU")


def test_errors_and_other_stokes_maps_are_never_splits():
    for other in (extensions("b.fits", ERR=VARIANCE), image("a_ivar.fits", VARIANCE)):
        with pytest.raises(ValueError, match="not a split"):
            read(image("a.fits", T), other)
    with pytest.raises(ValueError, match="different Stokes"):
        read(image("a.fits", T[None], CTYPE3="STOKES", CRVAL3=1), image("b.fits", Q[None], CTYPE3="STOKES", CRVAL3=2))


def test_every_file_can_state_the_convention():
    q, u = np.random.default_rng(0).normal(size=(2, 48, 48))  # E and B are equal, so the data cannot tell
    cosmo, iau = np.array([-q, -u]), np.array([-q, u])
    assert_gives([image("q.fits", q), image("u.fits", u, POLCCONV="COSMO")], cosmo)
    assert_gives([image("q.fits", q, POLCCONV="COSMO"), image("u.fits", u, POLCCONV="IAU")], iau)
    assert_gives([image("u.fits", u), image("q.fits", q, POLCCONV="COSMO")], cosmo)
    axes = [image(f"{n}.fits", x[None], CTYPE3="STOKES", CRVAL3=n) for n, x in ((3, u), (2, q))]
    with pytest.warns(js.AssumptionWarning, match="cannot tell"):
        assert_gives(axes, iau)
    splits = [image("a.fits", np.array([q, u]), POLCCONV="COSMO"), image("b.fits", np.array([q, -u]), POLCCONV="IAU")]
    assert_gives([*splits, "--components", "QU"], [cosmo, cosmo])


def test_the_data_tell_an_unstated_sign_of_u():
    for sign, name in ((1, "COSMO"), (-1, "IAU")):
        with pytest.warns(js.AssumptionWarning, match=f"{name} convention.*isotropic"):
            assert_gives([image("a.fits", COSMO * [[[1]], [[1]], [[sign]]]), "--components", "TQU"])


def test_flat_polarisation_is_not_turned_again():
    polar = {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CRVAL2": -88.0, "POLCCONV": "COSMO"}
    assert_gives([image("a.fits", COSMO, **polar, FLATPOL=True), "--components", "TQU"])
    assert np.abs(read(image("a.fits", COSMO, **polar), "--components", "TQU").data - SKY)[1:].max() > Q.std()
    with pytest.raises(ValueError, match="remove_weights"):
        read(image("a.fits", T, WEIGHTED=True))


@pytest.mark.parametrize(
    ("values", "unit", "name"),
    [
        (VARIANCE, "uK2", "n.fits"),
        (VARIANCE * 1e-12, "K_CMB^2", "n.fits"),
        (np.sqrt(VARIANCE) * 1e-3, "mK", "n.fits"),
        (1 / VARIANCE, "uK^-2", "n.fits"),
        (1e12 / VARIANCE, "1/(K_CMB)^2", "n.fits"),
        (1 / VARIANCE, "", "map_ivar.fits"),
        (VARIANCE, "", "map_var.fits"),
    ],
)
def test_noise_maps_of_any_kind(values, unit, name):
    noise = read(image("a.fits", T), "--noise", image(name, values, BUNIT=unit)).options["noise"]
    np.testing.assert_allclose(noise, VARIANCE)


def test_noise_in_extensions_unobserved_pixels_and_doubtful_units():
    name = extensions("a.fits", I=T, Q=Q, U=U, U_ERR=3 * VARIANCE, I_ERR=VARIANCE, Q_ERR=2 * VARIANCE)
    noise = read(name, "--components", "TQU", "--noise", name).options["noise"]
    np.testing.assert_allclose([noise[key] for key in "TQU"], np.multiply.outer([1, 4, 9], VARIANCE**2))
    weights = (VARIANCE > 1.2) / VARIANCE
    np.testing.assert_array_equal(read(name, "--noise", image("w.fits", weights, BUNIT="uK-2")).mask, weights > 0)
    for doubtful in (
        image("w.fits", VARIANCE, BUNIT="Jy"),
        image("var.fits", VARIANCE),
        image("n.fits", VARIANCE, BUNIT=""),
    ):
        with pytest.raises(ValueError, match="--noise-kind"):
            read(name, "--noise", doubtful)
        np.testing.assert_allclose(
            read(name, "--noise", doubtful, "--noise-kind", "variance").options["noise"], VARIANCE
        )


def test_units_are_converted_between_splits():
    assert_gives([image("a.fits", T), image("b.fits", Q * 1e-6, BUNIT="K_CMB")], [T, Q])
    assert_gives([image("a.fits", T, BUNIT="JY/BEAM"), image("b.fits", Q * 1e3, BUNIT="mJy/beam")], [T, Q])
    with pytest.raises(ValueError, match="cannot be converted"):
        read(image("a.fits", T, BUNIT="K_CMB"), image("b.fits", Q, BUNIT="K_RJ"))


def test_padding_is_found_before_q_and_u_are_mixed(capsys):
    inside = np.indices(GRID.shape)[1] > 9
    name = image("a.fits", np.where(inside, COSMO, -9999), POLCCONV="COSMO", BMAJ=0.1)
    assert_gives([name, "--components", "TQU"], np.where(inside, SKY, np.nan))
    assert "--beam 6arcmin" in capsys.readouterr().err
    assert read(name, "--plane", "0", "--fill", "none").data.min() == -9999
    assert np.isnan(read(image("b.fits", T), "--fill", repr(float(T[3, 4]))).data[3, 4])


def test_the_noise_of_q_and_u_turns_with_them():
    """North at 45 degrees to the array swaps Q and U."""
    cards = {"POLCCONV": "IAU", "CROTA2": 45.0, "BUNIT": "uK"}
    maps = [image(f"{name}.fits", T, **cards) for name in "qu"]
    variances = np.multiply.outer([1, 4], np.ones(T.shape))
    name = image("n.fits", variances, **{**cards, "BUNIT": "uK2"})
    noise = read(*maps, "--components", "QU", "--noise", name).options["noise"]
    np.testing.assert_allclose([noise["Q"], noise["U"]], variances[::-1], rtol=1e-3)


def test_a_noise_level_that_a_map_without_a_unit_cannot_hold_is_refused():
    name = image("a.fits", 1e-6 * T, BUNIT="")
    with pytest.raises(ValueError, match="--unit K"):
        read(name, "--noise", "30uK-arcmin")
    assert read(name, "--noise", "30uK-arcmin", "--unit", "K").options["noise"] == pytest.approx(1e-10)
    with pytest.raises(ValueError, match="states its unit"):
        read(image("a.fits", T), "--unit", "K")


@pytest.mark.parametrize("cards", [{"CDELT1": 0.05, "CDELT2": 0.05}, {"PIXSCALE": 0.05}])
def test_a_pixel_size_without_a_unit_is_a_question(cards):
    fits.writeto("a.fits", T, fits.Header(cards))
    with pytest.raises(ValueError, match=r"unit.*spacing='0\.05"):
        read("a.fits")
    assert read("a.fits", "--pixel", "0.05deg").grid.spacing == pytest.approx(GRID.spacing)
