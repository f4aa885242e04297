"""Maps as people have them."""

import gzip
import warnings

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspec as js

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
        with pytest.raises(ValueError, match="spacing="):
            js.read_map(path)
        result = js.read_map(path, spacing="93m,0.074km")
        np.testing.assert_array_equal(result.data, PIXELS)
        assert (result.grid.spacing, result.spacing_unit) == (pytest.approx((93, 74)), "m")


def test_unusable_files_are_named(tmp_path):
    whole = write(tmp_path / "whole.fits", np.tile(PIXELS, (9, 9)), **STEPS).read_bytes()
    huge = whole.replace(b"NAXIS1  =                  144", b"NAXIS1  =          99999999999")
    fits.BinTableHDU.from_columns([fits.Column("T", "E", array=np.zeros(13))]).writeto(tmp_path / "table.fits")
    np.save(tmp_path / "pickle.npy", np.array([{}, {}]), allow_pickle=True)
    cases = [
        (b"", "empty"),
        (whole[:9000], "truncated"),
        (whole[:1000], "truncated"),
        (gzip.compress(whole)[:-200], "truncated"),
        (huge, "limit"),
    ]
    cases += [
        ((tmp_path / "table.fits").read_bytes(), "only tables"),
        ((tmp_path / "pickle.npy").read_bytes(), "damaged"),
        (b"no map\n", "no table"),
    ]
    for content, message in cases:
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            js.read_map(tmp_path / "bad")


@pytest.mark.parametrize(
    ("name", "shape", "arcmin"),
    [
        ("planck/planck143_clean_tan_2arcmin.fits", (160, 160), 2.0),
        ("planck/planck143_galplane_car_2arcmin.fits.gz", (900, 1920), (2.0, 1.9697)),
        ("fields/gc_bolocam_gps.fits", (638, 640), 0.12),
        ("fields/l1448_13co.fits", (53, 105, 105), 0.3836),
        ("fields/MSX_E.fits.gz", (599, 599), 0.1),
        ("fields/comp.fits", (300, 440), 7 / 60),
        ("masks/mask_lss_flat.fits.gz", (300, 1034), 0.6),
    ],
)
def test_public_maps(data, name, shape, arcmin):
    result = js.read_map(data / name)
    assert result.data.shape == shape
    np.testing.assert_allclose(result.grid.spacing, np.multiply(arcmin, js.ARCMIN), rtol=0.005)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(result.data, fits.getdata(data / name), rtol=1e-6)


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


@pytest.mark.parametrize(
    ("axes", "cards"),
    [
        ((3, 1), {"CTYPE3": "STOKES", "CRVAL3": 1.0, "CTYPE4": "FREQ", "CRVAL4": 1.4e9, "CDELT4": 1e6}),
        ((1, 3), {"CTYPE3": "VELO-LSR", "CUNIT3": "M/S", "CDELT3": 50.0, "CTYPE4": "STOKES", "CDELT4": 0.0}),
        ((1,), {"CTYPE3": "FREQ", "CDELT3": 0.0}),
        ((3,), {"CTYPE3": "WAVE", "CUNIT3": "Angstroms per pixel"}),
        ((), {"WCSAXES": 4, "CTYPE3": "FREQ", "CUNIT3": "HZ", "CTYPE4": "STOKES", "CDELT4": 0.0}),
    ],
)
@pytest.mark.parametrize("steps", [STEPS, {"CD1_1": -2 / 60, "CD2_2": 3 / 60}])
def test_other_axes_do_not_spoil_the_sky(tmp_path, axes, cards, steps):
    cube = np.multiply.outer(1 + np.arange(np.prod(axes, dtype=int)).reshape(axes), PIXELS)
    result = js.read_map(write(tmp_path / "a.fits", cube, **steps, **cards))
    np.testing.assert_array_equal(result.data, cube.squeeze())
    np.testing.assert_allclose(result.grid.spacing, [3 * js.ARCMIN, 2 * js.ARCMIN], rtol=1e-7)


def test_an_extension_inherits_the_primary_header(tmp_path):
    primary = fits.PrimaryHDU(header=fits.Header({**CENTRE, **STEPS, "BUNIT": "K"}))
    fits.HDUList([primary, fits.ImageHDU(PIXELS, fits.Header({"INHERIT": True}))]).writeto(tmp_path / "a.fits")
    result = js.read_map(tmp_path / "a.fits")
    assert (result.unit, result.grid.spacing) == ("K", pytest.approx((3 * js.ARCMIN, 2 * js.ARCMIN)))


@quick
@given(
    header=st.sampled_from([None, "{}", "x{}", "{}.5"]),
    index=st.sampled_from([None, "{}", "row{}", "{}.25"]),
    separator=st.sampled_from(",;\t"),
    scale=st.sampled_from([1, 0.37]),
)
@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_a_text_map_may_have_a_header_and_an_index(tmp_path_factory, header, index, separator, scale):
    rows = [([index.format(n)] if index else []) + [f"{x:.10g}" for x in row] for n, row in enumerate(scale * PIXELS)]
    above = [[""] * bool(index) + [header.format(n) for n in range(16)]] if header else []
    (path := tmp_path_factory.getbasetemp() / "map.csv").write_text("\n".join(map(separator.join, above + rows)))
    np.testing.assert_allclose(js.read_map(path, spacing=1.0).data, scale * PIXELS)
