"""Theories and beams."""

import healpy
import numpy as np
import pytest

import jaxspec as js


@pytest.mark.parametrize("pattern", ["COM_*", "cosmo2017_*", "CAMB_*"])
def test_public_theories(data, pattern):
    for name in ("TT", "EE", "TE"):
        with pytest.warns(js.AssumptionWarning):
            spectrum = js.read_spectrum(next((data / "theory").glob(pattern)), name, map_unit="K_CMB")
        assert spectrum(300) == pytest.approx(1e-12 * js.cmb_spectrum(name)(300), rel=0.15, abs=0)


def test_forms_and_units_are_never_guessed_silently(tmp_path):
    ell, path = np.arange(2.0, 2000), tmp_path / "theory.txt"
    tt, ee = js.cmb_spectrum()(ell), js.cmb_spectrum("EE")(ell)
    factor = ell * (ell + 1) / (2 * np.pi) / 2.7255e6**2
    np.savetxt(
        path,
        np.c_[ell, factor * ee, factor * tt],
        header="dimensionless total [l(l+1)/2pi] C_l's\n\n1:l 2:EE 3:TT",
    )
    np.testing.assert_allclose(js.read_spectrum(path).power, tt)
    with pytest.raises(ValueError, match="no column BB"):
        js.read_spectrum(path, "BB")
    with pytest.raises(ValueError, match="Jy/beam"):
        js.read_spectrum(path, map_unit="Jy/beam")
    with pytest.warns(UserWarning, match="ends at k = 1999"):
        js.Estimator(js.Grid((16, 16), js.ARCMIN), [2000, 9000], tapers=js.Boxcar(), fiducial=js.read_spectrum(path))
    np.savetxt(path, np.c_[ell, tt * 1e-12])
    with pytest.warns(js.AssumptionWarning, match="C_ell in K2"):
        np.testing.assert_allclose(js.read_spectrum(path).power, tt)
    np.savetxt(path, np.c_[ell, ell**-2])
    with pytest.raises(ValueError, match="C_ell or D_ell"):
        js.read_spectrum(path)
    np.testing.assert_allclose(js.read_spectrum(path, form="dl", unit="map").power, 2 * np.pi / ell**3 / (ell + 1))


def test_beams(tmp_path):
    ell, path = np.arange(3000.0), tmp_path / "beam.csv"
    amplitude = js.GaussianBeam(7 * js.ARCMIN)(ell)
    np.savetxt(path, np.c_[amplitude, ell], delimiter=",", header="B_ell,ell", comments="")
    np.testing.assert_allclose(js.read_beam(path)(ell), amplitude)
    np.savetxt(path, np.c_[ell, amplitude**2], header="l bl^2")
    with pytest.warns(js.AssumptionWarning, match="squared"):
        np.testing.assert_allclose(js.read_beam(path)(ell), amplitude)


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_one_spectrum_is_never_returned_as_another(tmp_path):
    ell, path = np.arange(2.0, 2000), tmp_path / "theory.txt"
    for held, asked in (("TT", "EE"), ("EE", "TT"), ("EE", "BB")):
        np.savetxt(path, np.c_[ell, js.cmb_spectrum(held)(ell)], header="ell C_ell")
        np.testing.assert_allclose(js.read_spectrum(path, held).power, js.cmb_spectrum(held)(ell))
        with pytest.raises(ValueError, match=f"no column {asked}: its one spectrum seems to be {held}"):
            js.read_spectrum(path, asked)
    np.savetxt(path, np.c_[ell, ell**-2], header="ell C_ell")
    with pytest.raises(ValueError, match="'# ell EE', or ask for no name"):
        js.read_spectrum(path, "EE")
    np.testing.assert_allclose(js.read_spectrum(path).power, ell**-2)


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
@pytest.mark.parametrize(
    ("name", "power"),
    [("B_ell_217", 1), ("bl_220", 1), ("b_2", 1), ("f220", 1), ("B_ell**2", 2), ("bl2", 2), ("beam_sq", 2)],
)
def test_a_beam_is_squared_only_if_its_name_says_so(tmp_path, name, power):
    ell = np.arange(3000.0)
    amplitude = np.exp(-((ell / 2000) ** 2))
    np.savetxt(tmp_path / "beam.txt", np.c_[ell, amplitude**power], header=f"ell {name}")
    np.testing.assert_allclose(js.read_beam(tmp_path / "beam.txt")(ell), amplitude)


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_beams_and_spectra_as_healpy_writes_them(tmp_path):
    ell, beams = np.arange(2001), healpy.gauss_beam(7 * js.ARCMIN, 2000, pol=True).T
    healpy.write_cl(tmp_path / "one.fits", beams[0])
    healpy.write_cl(tmp_path / "all.fits", beams)
    for name in ("one.fits", "all.fits"):
        np.testing.assert_allclose(js.read_beam(tmp_path / name)(ell), beams[0])
    np.testing.assert_allclose(js.read_beam(tmp_path / "all.fits", column="gradient")(ell), beams[1])
    healpy.write_cl(tmp_path / "cl.fits", [js.cmb_spectrum(name)(ell) for name in ("TT", "EE", "BB", "TE")])
    np.testing.assert_allclose(js.read_spectrum(tmp_path / "cl.fits", "BB")(ell), js.cmb_spectrum("BB")(ell))
