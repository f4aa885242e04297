"""HEALPix and CAR files as archives, healpy and pixell write them."""

import healpy as hp
import numpy as np
import pytest
import skies
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner
from pixell import enmap

import jaxspec as js
from jaxspec.cli.main import main

SPHERE, MASK, EDGES = js.Healpix(16), skies.galactic_mask(16, 2), [2, 12, 22, 32]
MAPS = skies.healpix_sky(np.random.default_rng(0), 16, skies.spectra(47))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, float32_mode):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def clean():
    return js.estimate(MAPS, SPHERE, MASK, EDGES, components="TQU")


def command(*arguments):
    outcome = CliRunner().invoke(main, ["estimate", *map(str, arguments), "-o", "out.ecsv", "--overwrite"])
    assert outcome.exit_code == 0, outcome.output
    return Table.read("out.ecsv")


def write(name, maps, nest=False, **options):
    hp.write_map(name, hp.reorder(maps, r2n=True) if nest else maps, nest=nest, dtype=np.float64, **options)


FORMS = {
    "nested": lambda: write("map.fits", np.where(MASK, MAPS, hp.UNSEEN), nest=True),
    "partial": lambda: write("map.fits", np.where(MASK, MAPS, hp.UNSEEN), partial=True),
    "one value a row": lambda: write("map.fits", np.where(MASK, MAPS, np.nan), fits_IDL=False),
    "IAU": lambda: write(
        "map.fits", np.where(MASK, MAPS * [[1], [1], [-1]], np.nan), extra_header=[("POLCCONV", "IAU")]
    ),
    "hits": lambda: write(
        "map.fits",
        [*(MAPS + 5 * ~MASK), 7.0 * MASK, 0 * MASK + 1.0],
        column_names=["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV"],
    ),
    "zeros": lambda: write("map.fits", MAPS * MASK),
}


@pytest.mark.filterwarnings("ignore:0 fills")
@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_what_clean_maps_give(form, clean):
    FORMS[form]()
    found = js.estimate(js.read_map("map.fits"), edges=EDGES, components="TQU")
    table = command("map.fits", "--components", "TQU", "--bins", "2:32:10")
    for name, expected in clean.power.items():
        np.testing.assert_allclose(found.power[name], expected, rtol=1e-5)
        np.testing.assert_allclose(table[name], expected, rtol=1e-5)
        np.testing.assert_allclose(clean.estimator(js.read_map("map.fits"))[name], expected, rtol=1e-5)


@pytest.mark.parametrize(("nside", "nest"), [(16, True), (64, False), (32, True), (8, False)])
def test_a_mask_takes_the_maps_nside_and_ordering(nside, nest):
    mask = skies.galactic_mask(nside, 2) * 1.0
    write("mask.fits", mask, nest=nest)
    write("map.fits", MAPS[0], column_units="mK")
    expected = js.estimate(MAPS[0], SPHERE, hp.ud_grade(mask, 16) == 1, EDGES).power
    found = js.estimate(js.read_map("map.fits"), mask=js.read_map("mask.fits"), edges=EDGES)
    assert found.unit == "mK"
    for power in (
        found.power,
        js.estimate(MAPS[0], SPHERE, mask, EDGES).power,
        found.estimator.replace(mask=js.read_map("mask.fits"))(MAPS[0]),
        command("map.fits", "--mask", "mask.fits", "--bins", "2:32:10")["power"],
    ):
        np.testing.assert_allclose(power, expected, rtol=1e-6)


def test_variance_columns_are_the_noise():
    variance = np.multiply.outer([1, 2, 3], 0.01 + 0.01 * MASK)
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "II_COV", "IQ_COV", "QQ_COV", "UU_COV"]
    columns = [*MAPS, variance[0], 0 * MASK, *variance[1:]]
    write("map.fits", np.array(columns), column_names=names, column_units=["K_CMB"] * 3 + ["(K_CMB)^2"] * 4)
    table = command("map.fits", "--components", "TQU", "--noise", "map.fits", "--bins", "2:32:10")
    expected = js.estimate(MAPS, SPHERE, None, EDGES, components="TQU", noise=variance)
    np.testing.assert_allclose(table["EE"], expected.power["EE"], rtol=1e-6)


def test_what_cannot_be_matched_is_refused():
    write("map.fits", MAPS[0], coord="G")
    write("turned.fits", MASK * 1.0, coord="C")
    write("small.fits", hp.ud_grade(MAPS[0], 8))
    sky = js.read_map("map.fits")
    with pytest.raises(ValueError, match=r"equatorial coordinates.*rotate"):
        js.estimate(sky, mask=js.read_map("turned.fits"))
    assert "rotate" in CliRunner().invoke(main, ["estimate", "map.fits", "--mask", "turned.fits"]).output
    with pytest.raises(ValueError, match="nside 8"):
        js.estimate(sky, second=js.read_map("small.fits"))
    fits.delval("map.fits", "ORDERING", ext=1)
    with pytest.raises(ValueError, match="ORDERING"):
        js.read_map("map.fits")


def test_a_car_file_gives_what_its_map_gives():
    shape, wcs = enmap.fullsky_geometry(res=np.radians(4))
    maps = skies.car_sky(np.random.default_rng(0), shape, wcs, skies.spectra(40))
    mask = enmap.enmap(1.0 * (np.abs(maps.posmap()[0]) < 1), wcs)
    enmap.write_map("map.fits", maps)
    enmap.write_map("mask.fits", mask)
    expected = js.estimate(maps, mask=mask, edges=EDGES, components="TQU")
    table = command(
        "map.fits",
        "--mask",
        "mask.fits",
        "--bins",
        "2:32:10",
        "--components",
        "TQU",
        "--convention",
        "cosmo",
        "--plot",
        "a.png",
    )
    assert js.read_map("mask.fits").grid == expected.estimator.grid
    np.testing.assert_allclose(table["TE"], expected.power["TE"], rtol=1e-5)


def test_wmap_agrees_with_namaster(data):
    folder = data / "sphere"
    low, _, theirs = np.loadtxt(folder / "wmap_namaster.txt", unpack=True)
    bins = ",".join(f"{edge:g}" for edge in [*low, 64])
    table = command(folder / "wmap_W.fits", "--mask", folder / "wmap_mask.fits", "--bins", bins, "--plot", "wmap.png")
    assert np.all(np.abs(table["power"] - theirs) < table["error"])
