"""Maps in the formats of the earth sciences, against the arrays that were written into them."""

import gzip
import pickle
import warnings
import zipfile

import astropy.units as u
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from astropy.io import fits
from astropy.table import Table

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
HEIGHTS = np.round(200 + 20 * np.random.default_rng(0).normal(size=(20, 24)), 1)
HEIGHTS[4:6, 7:10] = np.nan


def assert_read(path, steps, unit, expected=HEIGHTS, **options):
    found = js.read_map(path, **options)
    np.testing.assert_allclose(found.data, expected, rtol=1e-6)
    assert (found.grid.spacing, found.spacing_unit) == (pytest.approx(steps, rel=1e-4), unit)


@pytest.mark.parametrize(
    ("crs", "step", "top", "spacing", "unit"),
    [
        ("EPSG:32632", 30, 5e6, (30, 30), "m"),
        ("EPSG:2263", 10, 2e5, (3.048, 3.048), "m"),
        ("EPSG:4326", 0.01, 60.1, np.radians([0.01, 0.005]), "rad"),
    ],
)
def test_geotiff(tmp_path, crs, step, top, spacing, unit):
    layout = {"height": 20, "width": 24, "count": 1, "dtype": "int16", "nodata": 0, "compress": "deflate"}
    with rasterio.open(
        tmp_path / "a.tif", "w", crs=crs, transform=rasterio.Affine(step, 0, 9, 0, -step, top), **layout
    ) as file:
        file.write(np.nan_to_num(np.round(10 * HEIGHTS)).astype("i2"), 1)
        file.scales = [0.1]
    assert_read(tmp_path / "a.tif", tuple(spacing), unit)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:-300])
    with pytest.raises(ValueError, match="truncated or damaged"):
        js.read_map(tmp_path / "cut.tif")


def test_ascii_grid(tmp_path):
    def write(corner, size, rows=20):
        cards = f"NCOLS 24\nNROWS {rows}\nXLLCORNER 9\nYLLCORNER {corner}\nCELLSIZE {size}\nNODATA_value 0"
        np.savetxt(tmp_path / "a.asc", np.nan_to_num(HEIGHTS).reshape(-1, 10), "%g", header=cards, comments="")
        return tmp_path / "a.asc"

    assert_read(write(5e6, 25), (25, 25), "m")
    assert_read(write(59.9, 0.01), tuple(np.radians([0.01, 0.005])), "rad")
    with pytest.raises(ValueError, match="metres or degrees"):
        js.read_map(write(40, 0.25))
    (tmp_path / "a.prj").write_text(pyproj.CRS(32632).to_wkt("WKT1_ESRI"))
    assert_read(write(59.9, 0.01), (0.01, 0.01), "m")
    with pytest.raises(ValueError, match="21 by 24 numbers"):
        js.read_map(write(5e6, 25, rows=21))


def test_a_list_of_x_y_and_z(tmp_path):
    y, x = np.indices(HEIGHTS.shape) * np.array([3, 2])[:, None, None]
    rows = np.c_[x.ravel(), y.ravel(), HEIGHTS.ravel()]
    np.savetxt(tmp_path / "a.csv", rows[np.isfinite(rows[:, 2])], "%g", ",", header="x (km),y (km),z", comments="")
    assert_read(tmp_path / "a.csv", (3, 2), "km")


def test_groups_take_the_coordinates_above_them(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.h5", "w") as file:
        for name, size in zip("yx", HEIGHTS.shape, strict=True):
            file.createDimension(name, size)
            axis = file.createVariable(name, "f4", (name,))
            axis[:], axis.units = 7 * np.arange(size), "m"
        for name in ("first", "second"):
            file.createGroup(name).createVariable("echo", "f8", ("y", "x"))[:] = HEIGHTS * (name == "second")
    assert_read(tmp_path / "a.h5", (7, 7), "m", hdu="/second/echo")
    with pytest.raises(ValueError, match="first/echo, second/echo"):
        js.read_map(tmp_path / "a.h5")


def test_which_variable_is_taken_is_said(tmp_path):
    dims = ("y", "x")
    variables = {"heat_flux": (dims, HEIGHTS), "state": (dims, 0 * HEIGHTS, {"flag_meanings": "good bad"})}
    xarray.Dataset(variables, {"time": ((), 6.5, {"units": "months since 1960-01-01"})}).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(js.AssumptionWarning, match=r"a.nc\[heat_flux\] is read.* state"):
        assert_read(tmp_path / "a.nc", (1, 1), "", spacing=1.0)
    xarray.Dataset({**variables, "ice": (dims, HEIGHTS)}).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match="heat_flux, state, ice"):
        js.read_map(tmp_path / "b.nc")


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_classic_netcdf_is_read_whole_or_refused(tmp_path, version):
    xarray.DataArray(HEIGHTS, dims=("y", "x"), name="z", attrs={"units": "m"}).to_netcdf(
        tmp_path / "a.nc", format=version
    )
    whole = (tmp_path / "a.nc").read_bytes()
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(whole))
    assert_read(tmp_path / "a.nc.gz", (1, 1), "", spacing=1.0)
    (tmp_path / "a.nc").write_bytes(whole[:-16])
    with pytest.raises(ValueError, match="truncated"):
        js.read_map(tmp_path / "a.nc", spacing=1.0)


def test_a_side_angle_gives_the_pixel_size(tmp_path):
    fits.writeto(tmp_path / "a.fits", HEIGHTS[:, :20], fits.Header({"ANGLE": 2.0}))
    assert_read(tmp_path / "a.fits", (0.1 * js.DEGREE,) * 2, "rad", HEIGHTS[:, :20])


def test_formats_that_are_not_read_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("heights.csv", "1,2")
    contents = {"GRIB": b"GRIB\0\0\0\2", "Parquet": b"PAR1\x15", "pickle": pickle.dumps(HEIGHTS)}
    for name, content in {**contents, "zip archive of heights.csv": (tmp_path / "a").read_bytes()}.items():
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(ValueError, match=name):
            js.read_map(tmp_path / "a")


@pytest.mark.parametrize(
    ("unit", "spacing_unit", "of_power", "of_k"),
    [
        ("K", "Mpc / h", u.Unit("K2 Mpc2 / h2"), u.Unit("h / Mpc")),
        ("", "Mpc / h", u.Unit("Mpc2 / h2"), u.Unit("h / Mpc")),
        ("mag(AB)", "rad", None, None),
        ("Tcmb", "rad", None, None),
    ],
)
def test_units_in_tables(tmp_path, unit, spacing_unit, of_power, of_k):
    estimator = js.Estimator(js.Grid((16, 16), 1.0), [0.5, 3.0], tapers=js.Boxcar())
    result = js.Result(estimator.k, estimator.edges, np.ones(1), np.eye(1), estimator, None, unit, spacing_unit)
    js.write_table(result, tmp_path / "a.ecsv")
    table = Table.read(tmp_path / "a.ecsv")
    assert (table["power"].unit, table["k"].unit) == (of_power, of_k)
    assert of_power is not None or table.meta["units"]["power"] == f"({unit})^2 sr"


KILOMETRES = {name: (name, 1.0 * np.arange(size), {"units": "km"}) for name, size in zip("yx", (20, 24), strict=True)}


def test_what_netcdf_declares_about_a_variable_beats_its_name(tmp_path):
    described = {"standard_name": "divergence_of_wind", "ancillary_variables": "spread"}
    maps = {"spread": (("y", "x"), 0 * HEIGHTS), "div": (("y", "x"), HEIGHTS, described)}
    xarray.Dataset(maps, KILOMETRES).to_netcdf(tmp_path / "a.nc")
    assert_read(tmp_path / "a.nc", (1, 1), "km")


@pytest.mark.parametrize("planes", [np.array(["2000", "2001"], "datetime64[ns]"), ("run", [5, 50], {"axis": "T"})])
def test_times_are_planes_wherever_they_are_stored(tmp_path, planes):
    cube = xarray.DataArray(np.dstack([0 * HEIGHTS, HEIGHTS]), {**KILOMETRES, "run": planes}, ("y", "x", "run"), "z")
    cube.to_netcdf(tmp_path / "a.nc")
    assert_read(tmp_path / "a.nc", (1, 1), "km", plane=1)


def test_an_incomplete_grid_mapping_is_refused():
    system = xarray.DataArray(0, attrs={"grid_mapping_name": "geostationary"})
    axes = {name: (name, 1e-4 * steps, {"units": "rad"}) for name, steps, _ in KILOMETRES.values()}
    with pytest.raises(ValueError, match=r"grid mapping is incomplete.*spacing="):
        js.estimate(xarray.DataArray(HEIGHTS, {**axes, "crs": system}, ("y", "x")))


def test_rasters_in_two_systems_are_refused(tmp_path):
    def raster(code):
        layout = {"height": 20, "width": 24, "count": 1, "dtype": "float64", "crs": f"EPSG:{code}"}
        with rasterio.open(tmp_path / "a.tif", "w", transform=rasterio.Affine(30, 0, 0, 0, -30, 0), **layout) as file:
            file.write(np.abs(HEIGHTS), 1)
        return js.read_map(tmp_path / "a.tif")

    with warnings.catch_warnings(action="error"):  # UTM is a transverse Mercator, and true to 0.1%
        first, second = raster(32632), raster(32633)
    with pytest.raises(ValueError, match=r"33N, but the data are in .* 32N"):
        js.estimate(first, mask=second, method="pseudo")


def test_a_zarr_store_is_named(tmp_path):
    (tmp_path / "zarr.json").write_text("{}")
    with pytest.raises(IsADirectoryError, match="open_zarr"):
        js.read_map(tmp_path)
