"""Maps, tables, theories and series as people have them."""

import gzip
import warnings

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.io.series import read_series
from jaxspec.io.text import read_table

PIXELS = np.random.default_rng(0).integers(-999, 999, (12, 16)).astype(float)
CENTRE = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRPIX1": 8.5,
    "CRPIX2": 6.5,
    "CRVAL1": 30.0,
    "CRVAL2": -55.0,
}
STEPS = {"CDELT1": -2 / 60, "CDELT2": 3 / 60}
COS, SIN = np.cos(0.6), np.sin(0.6)
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def write(path, data=PIXELS, **cards):
    fits.PrimaryHDU(data, fits.Header({**CENTRE, **cards})).writeto(path)
    return path


@pytest.mark.parametrize(
    "cards",
    [
        STEPS,
        {**STEPS, "CROTA2": 34.0},
        {"CDELT1": -120.0, "CDELT2": 180.0, "CUNIT1": "ARCSEC", "CUNIT2": "arcsec"},
        {"CD1_1": -2 / 60 * COS, "CD1_2": -3 / 60 * SIN, "CD2_1": -2 / 60 * SIN, "CD2_2": 3 / 60 * COS},
        {"CDELT1": 1.0, "CDELT2": 1.0, "PC1_1": -2 / 60, "PC2_2": 3 / 60},
        {**STEPS, "CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN"},
        {
            "CTYPE1": "RA---CAR",
            "CTYPE2": "DEC--CAR",
            "CRVAL2": 0.0,
            "CRPIX2": 6.5 + 1100,
            "CDELT2": 3 / 60,
            "CDELT1": -2 / 60 / np.cos(np.radians(55)),
        },
    ],
)
def test_the_pixel_size_is_the_true_step(tmp_path, cards):
    np.testing.assert_allclose(
        js.read_map(write(tmp_path / "a.fits", **cards)).grid.spacing,
        [3 * js.ARCMIN, 2 * js.ARCMIN],
        rtol=1e-7,
    )


@pytest.mark.parametrize(
    "kind", ["extension", "gzip", "tiles", "scaled", "scaled tiles", "unsigned", "degenerate", "unseen"]
)
def test_storage_does_not_matter(tmp_path, kind):
    header, expected = fits.Header({**CENTRE, **STEPS, "BUNIT": "uK"}), PIXELS.copy()
    stored = {
        "degenerate": PIXELS[None, None],
        "tiles": PIXELS.astype("i4"),
        "unseen": PIXELS.astype("f4"),
    }.get(kind, PIXELS)
    if "scaled" in kind:
        stored, expected = PIXELS.astype("i2"), PIXELS * 0.25 + 100
    if kind == "unsigned":
        stored, expected = (PIXELS + 40_000).astype("u2"), PIXELS + 40_000
    if "scaled" in kind or kind == "unseen":
        stored[2, 3], expected[2, 3] = -32768 if "scaled" in kind else -1.6375e30, np.nan
    hdu = (fits.CompImageHDU if "tiles" in kind else fits.ImageHDU)(stored, header)
    path = tmp_path / ("a.fits.gz" if kind == "gzip" else "a.fits")
    if "scaled" in kind:
        hdu.header.update(BSCALE=0.25, BZERO=100, BLANK=-32768)
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(), hdu]).writeto(path)
    result = js.read_map(path)
    np.testing.assert_array_equal(result.data, expected)
    assert (result.unit, result.spacing_unit) == ("uK", "rad")


def test_cubes_keep_the_sky_on_the_last_axes(tmp_path):
    cube = np.stack([PIXELS, 2 * PIXELS, 3 * PIXELS])
    path = write(tmp_path / "a.fits", cube, **STEPS)
    np.testing.assert_array_equal(js.read_map(path).data, cube)
    np.testing.assert_array_equal(js.read_map(path, plane=2).data, cube[2])
    shifted = {key[:-1] + str(int(key[-1]) + 1): value for key, value in {**CENTRE, **STEPS}.items()}
    fits.PrimaryHDU(cube.transpose(1, 2, 0), fits.Header({"CTYPE1": "VRAD", **shifted})).writeto(tmp_path / "b.fits")
    moved = js.read_map(tmp_path / "b.fits")
    np.testing.assert_array_equal(moved.data, cube)
    np.testing.assert_allclose(moved.grid.spacing, js.read_map(path).grid.spacing)
    with pytest.raises(ValueError, match="from 0 to 2"):
        js.read_map(path, plane=3)


def test_arrays_need_a_pixel_size(tmp_path):
    np.save(tmp_path / "a.npy", PIXELS.astype(">i2"))
    np.savez(tmp_path / "a.npz", dx=3.0, elevation=PIXELS)
    np.savetxt(tmp_path / "a.csv", PIXELS, delimiter=",")
    for path in (tmp_path / "a.npy", tmp_path / "a.npz", tmp_path / "a.csv", write(tmp_path / "a.fits")):
        with pytest.raises(ValueError, match="--pixel"):
            js.read_map(path)
        result = js.read_map(path, spacing="93m,0.074km")
        np.testing.assert_array_equal(result.data, PIXELS)
        assert (result.grid.spacing, result.spacing_unit) == (pytest.approx((93, 74)), "m")


def test_unusable_files_are_named(tmp_path):
    whole = write(tmp_path / "whole.fits", np.tile(PIXELS, (9, 9)), **STEPS).read_bytes()
    huge = whole.replace(b"NAXIS1  =                  144", b"NAXIS1  =          99999999999")
    table = fits.BinTableHDU.from_columns(
        [fits.Column("T", "E", array=np.zeros(12))], fits.Header({"PIXTYPE": "HEALPIX"})
    )
    table.writeto(tmp_path / "sphere.fits")
    np.save(tmp_path / "pickle.npy", np.array([{}, {}]), allow_pickle=True)
    cases = [
        (b"", "empty"),
        (whole[:9000], "truncated"),
        (whole[:1000], "truncated"),
        (gzip.compress(whole)[:-200], "truncated"),
        (huge, "limit"),
    ]
    cases += [
        ((tmp_path / "sphere.fits").read_bytes(), "Reproject"),
        ((tmp_path / "pickle.npy").read_bytes(), "damaged"),
        (b"no map\n", "no table"),
    ]
    for content, message in cases:
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            js.read_map(tmp_path / "bad")


@pytest.mark.parametrize(
    ("name", "shape", "arcmin", "warning"),
    [
        ("planck/planck143_clean_tan_2arcmin.fits", (160, 160), 2.0, None),
        ("planck/planck143_galplane_car_2arcmin.fits.gz", (900, 1920), 2.0, "changes by up to 5.7%"),
        ("fields/gc_bolocam_gps.fits", (638, 640), 0.12, None),
        ("fields/l1448_13co.fits", (53, 105, 105), 0.3836, "sheared by 3.2 deg"),
        ("fields/MSX_E.fits.gz", (599, 599), 0.1, None),
        ("fields/comp.fits", (300, 440), 7 / 60, None),
        ("masks/mask_lss_flat.fits.gz", (300, 1034), 0.6, None),
    ],
)
def test_public_maps(data, name, shape, arcmin, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = js.read_map(data / name)
    assert [warning in str(entry.message) for entry in caught] == [True] * bool(warning)
    assert result.data.shape == shape
    np.testing.assert_allclose(result.grid.spacing, arcmin * js.ARCMIN, rtol=0.005)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(result.data, fits.getdata(data / name), rtol=1e-6)


@quick
@given(
    rows=st.lists(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3), min_size=2, max_size=6),
    dialect=st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ",")]),
    exponent=st.sampled_from("eED"),
    ending=st.sampled_from(["\n", "\r", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    title=st.sampled_from([[], ["Best fit of 2018, run 2"], ["# a comment"]]),
    comment=st.sampled_from(["", "#", "# "]),
)
def test_text_dialects(tmp_path_factory, rows, dialect, exponent, ending, encoding, title, comment):
    separator, decimal = dialect
    lines = [
        separator.join(f"{value:.17e}".replace("e", exponent).replace(".", decimal) for value in row) for row in rows
    ]
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes(ending.join([*title, comment + separator.join(["L", "TT", "EE"]), *lines]).encode(encoding))
    table = read_table(path)
    np.testing.assert_array_equal(table.values, rows)
    assert table.names == ["L", "TT", "EE"]


@quick
@given(
    content=st.binary(max_size=60) | st.text('0123456789.,; \n\r\t#eD-"', max_size=60).map(str.encode),
    start=st.sampled_from([b"", b"SIMPLE  =", b"PK", b"\x93NUMPY", b"\x1f\x8b"]),
)
@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_any_bytes_give_a_map_or_a_clear_error(tmp_path_factory, content, start):
    path = tmp_path_factory.getbasetemp() / "bytes"
    path.write_bytes(start + content)
    try:
        outcome = js.read_map(path, spacing=1.0).data.dtype.kind == "f"
    except ValueError as error:
        outcome = str(path) in str(error)
    assert outcome


def test_a_damaged_row_is_named(tmp_path):
    for row in ("3 4", "3 4 x"):
        (tmp_path / "a.txt").write_text(f"1 2 3\n2 3 4\n{row}\n4 5 6\n")
        with pytest.raises(ValueError, match="line 3"):
            read_table(tmp_path / "a.txt")
    for row in ("about 1,2.5", "#VALUE!,2.5"):
        (tmp_path / "a.txt").write_text(f"t,x\n{row}\n2,3.5\n3,1.5\n")
        with pytest.raises(ValueError, match="line 2"):
            read_table(tmp_path / "a.txt")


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
def test_series(tmp_path):
    path = tmp_path / "series.csv"
    path.write_text("date,level,flow\n" + "".join(f"2020-01-01T00:0{n}:00,{n % 3},{n % 2}.5\n" for n in range(8)))
    with pytest.raises(ValueError, match="--column"):
        read_series(path)
    values, fs = read_series(path, "flow")
    assert (values.tolist(), fs) == ([0.5, 1.5] * 4, pytest.approx(1 / 60))
    path.write_text("height\n1,5\n-2,25\n0,5\n3\n")
    assert read_series(path).values.tolist() == [1.5, -2.25, 0.5, 3]
    path.write_text("0 5\n1 3\n2 4\n4 1\n5 2\n")
    with pytest.raises(ValueError, match="not evenly spaced"):
        read_series(path)
