"""Files as astronomers' own tools write them: CAMB, CLASS, healpy, netCDF4, the X-ray archives and gwpy."""

import healpy
import netCDF4
import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.io.formats.opening import open_image
from jaxspec.io.formats.text import read_table
from jaxspec.io.maps.noise import describe_noise
from jaxspec.io.series import read_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
ELL = np.arange(2.0, 2001)
FACTOR = ELL * (ELL + 1)
CMB = {name: js.cmb_spectrum(name)(ELL) for name in ("TT", "EE", "BB", "TE")}
POTENTIAL = 1e-7 / FACTOR**2
WITH_T = 1e-3 / FACTOR**1.5  # in uK
SECONDS = np.arange(512.0)
GOOD = SECONDS % 128 < 90


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def theory(header, *columns):
    np.savetxt("cl.dat", np.transpose([ELL, *(column / (2 * np.pi) for column in columns)]), header=header)
    return lambda name, **options: js.read_spectrum("cl.dat", name, **options)(ELL)


def test_the_lensing_columns_of_camb():
    cmb = [power * FACTOR for power in CMB.values()]
    read = theory("L TT EE BB TE PP PT", *cmb, POTENTIAL * FACTOR**2, WITH_T * FACTOR**1.5)
    np.testing.assert_allclose(read("PP", map_unit="K"), POTENTIAL)
    np.testing.assert_allclose(read("PT", map_unit="mK"), WITH_T / 1e3)
    for header, name in (("L TT EE TE PP", "PP"), ("L TT EE BB W1xW1", "W1xW1")):
        read = theory(header, *cmb)
        with pytest.raises(ValueError, match=r"convention of the column .* is not known"):
            read(name)
        np.testing.assert_allclose(read(name, form="dl"), CMB["TE"])


def test_the_lensing_and_number_counts_of_class():
    title = "dimensionless total [l(l+1)/2pi] C_l's\n\n"
    columns = CMB["TT"] / 2.7255e6**2, POTENTIAL, WITH_T / 2.7255e6
    read = theory(title + "1:l 2:TT 3:phiphi 4:TPhi", *(column * FACTOR for column in columns))
    np.testing.assert_allclose([read("TT"), read("phiphi"), read("TPhi")], [CMB["TT"], POTENTIAL, WITH_T])
    read = theory(title + "1:l 2:dens[1]-dens[1]", POTENTIAL * FACTOR)
    np.testing.assert_allclose([read(None), read("dens[1]-dens[1]")], [POTENTIAL] * 2)


def test_the_tables_of_healpy():
    beams = healpy.gauss_beam(5 * js.ARCMIN, 2000) ** np.c_[[1, 1.1, 1.2]]
    healpy.write_cl("teb.fits", beams, column_names=["T", "E", "B"])
    healpy.write_cl(
        "window.fits", beams[:2], column_names=["TEMPERATURE", "POLARIZATION"], extra_header=[("NSIDE", 512)]
    )
    np.savetxt("teb.txt", beams.T)
    for name in ("teb.fits", "window.fits", "teb.txt"):
        np.testing.assert_allclose(js.read_beam(name).power, beams[0])
    np.testing.assert_allclose(js.read_beam("teb.fits", column="B").power, beams[2])
    healpy.write_cl("cl.fits", [np.pad(power, (2, 0)) for power in (*CMB.values(), CMB["BB"] / 9, 0 * ELL)])
    with pytest.raises(ValueError, match="EB and then TB"):
        js.read_spectrum("cl.fits", "EB")
    np.testing.assert_allclose(js.read_spectrum("cl.fits", "C-T")(ELL), CMB["BB"] / 9)


def test_a_matrix_of_inverse_variances_is_inverted():
    matrix = np.array([[2, 0.1, 0], [0.1, 1, 0.7], [0, 0.7, 1]])
    weights = matrix[..., None, None] * np.ones((4, 5))
    weights[:, :, 0, 0] = 0
    weights[:, :, 0, 1] = np.diag([2, 0, 0])
    fits.writeto("div.fits", weights, fits.Header({"BUNIT": "mK^-2"}))
    with open_image("div.fits") as image:
        variance = describe_noise(image, "uK", None).variance(None, None)
    np.testing.assert_allclose(variance[:, 2, 2], 1e6 * np.diag(np.linalg.inv(matrix)))
    np.testing.assert_allclose(variance[:, 0, :2].T, [[np.inf] * 3, [5e5, np.inf, np.inf]])


@pytest.mark.parametrize(
    ("kind", "scale"), [("i2", 1e-3), ("i2", None), ("u2", 1e-3), ("i4", 1e-6), ("f4", 2.0), ("f8", None)]
)
def test_the_default_fill_of_netcdf_is_missing_data(kind, scale):
    values = np.random.default_rng(0).uniform(281, 290, size=(24, 24))
    with netCDF4.Dataset("a.nc", "w") as file:
        variable = file.createVariable("height", kind, [file.createDimension(name, 24) for name in "yx"])
        if scale:
            variable.setncatts({"scale_factor": scale, "add_offset": 280.0})
        variable[:] = np.ma.array(values, mask=np.eye(24))
    np.testing.assert_array_equal(np.isnan(js.read_map("a.nc", spacing=1.0).data), np.eye(24))
    with xr.open_dataset("a.nc") as dataset:
        result = js.estimate(dataset["height"], 1.0, method="pseudo", fill=None, errors="gaussian")
    assert result.settings["unmasked_fraction"] == pytest.approx(23 / 24)


def light_curve(rate, intervals=None, cards=(), **more):
    columns = {"TIME": SECONDS * units.s, "RATE": rate * units.count / units.s, **more}
    parts = [fits.PrimaryHDU(), fits.table_to_hdu(Table(columns, meta=dict(cards)))]
    if intervals is not None:
        parts.insert(1, fits.table_to_hdu(Table({"START": intervals, "STOP": intervals + 90}, meta={"EXTNAME": "GTI"})))
    fits.HDUList(parts).writeto("curve.fits", overwrite=True)
    return "curve.fits"


def test_good_times_and_exposure_mark_gaps():
    rate, starts = 100.0 + SECONDS % 7, 128 * np.arange(4.0)
    expected = np.where(GOOD, rate, np.nan)[: 384 + 90]
    for arguments in (
        {"intervals": starts - 0.5},
        {"intervals": starts + 1e4, "cards": {"TIMEZERO": 1e4, "TIMEDEL": 1.0, "TIMEPIXR": 0.0}},
        {"FRACEXP": np.where(GOOD, 0.85, 0.2 * (SECONDS % 2))},
    ):
        np.testing.assert_array_equal(read_series(light_curve(rate * GOOD, **arguments), "RATE").values, expected)
    bands = light_curve(np.outer(rate, [1, 2, 3]))
    np.testing.assert_array_equal(read_series(bands, "RATE[1]").values, 2 * rate)
    with pytest.raises(ValueError, match=r"RATE\[2\]"):
        read_series(bands, "RATE")


def test_the_power_of_a_series_keeps_its_unit():
    name = light_curve(np.random.default_rng(0).normal(size=512))
    assert CliRunner().invoke(main, ["psd", name, "-o", "out.fits", "--frequency-unit", "day"]).exit_code == 0
    assert Table.read("out.fits")["power"].unit == (units.count / units.s) ** 2 * units.day


@pytest.mark.parametrize(
    "stated", [{"dx": 0.25, "xunit": "s"}, {"Xspacing": 0.25, "Xunits": "second"}, {"sample_rate": 4}]
)
def test_a_step_in_an_attribute_is_believed(stated):
    with netCDF4.Dataset("strain.h5", "w") as file:
        strain = file.createVariable("strain", "f8", [file.createDimension("sample", 512)])
        strain[:] = np.sin(SECONDS)
        strain.setncatts(stated)
    assert read_series("strain.h5").sampling_frequency("s") == pytest.approx(4)


def test_times_beside_the_settings_of_an_instrument(tmp_path):
    settings = ["Record Length,5.120000e+02", "Sample Interval,2.000000e-04", "Source,CH2"]
    rows = [f"{settings[n] if n < 3 else ','},,{2e-4 * (n - 200):.9f},{np.sin(n):.5f},\n" for n in range(512)]
    (tmp_path / "scope.csv").write_text("".join(rows))
    assert [read_series("scope.csv", column).step for column in ("4", None)] == pytest.approx([2e-4] * 2)


@pytest.mark.parametrize("rows", [3, 3000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_every_usual_encoding_gives_the_same_table(encoding, rows, tmp_path):
    lines = ["time (\u00b5s);temp\u00e9rature (\u00b0C)", *(f"{n};{n / 8}" for n in range(rows))]
    (tmp_path / "a.csv").write_bytes("\r\n".join(lines).encode(encoding))
    table = read_table("a.csv")
    assert (table.names, table.values[-1].tolist()) == (lines[0].split(";"), [rows - 1, (rows - 1) / 8])
