"""Pixel sizes on the ground and on the sky, against closed forms and PROJ's own scale factors."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from pixell import enmap

import jaxspec as js

PIXELS = np.random.default_rng(0).normal(size=(24, 32))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def raster(system, transform):
    layout = {"height": 24, "width": 32, "count": 1, "dtype": "float64", "crs": system}
    with rasterio.open("map.tif", "w", transform=transform, **layout) as file:
        file.write(PIXELS, 1)
    return js.read_map("map.tif")


def centred(system, longitude, latitude, step=1000.0):
    x, y = pyproj.Transformer.from_crs(4326, system, always_xy=True).transform(longitude, latitude)
    return rasterio.Affine(step, 0, x - 16 * step, 0, -step, y + 12 * step)


def as_netcdf(mapping, x, y, unit):
    axes = {"y": ("y", y, {"units": unit}), "x": ("x", x, {"units": unit}), "crs": ((), 0, mapping)}
    xr.DataArray(PIXELS, axes, ("y", "x"), "height").to_netcdf("map.nc")
    return js.read_map("map.nc")


@pytest.mark.parametrize(("code", "latitude"), [(6933, 60), (3395, 60), (3413, 85), (3035, 40)])
def test_projected_maps_get_their_true_steps_in_any_format(code, latitude):
    scales = pyproj.Proj(code).get_factors(10, latitude)
    expected = 1000 / np.array([scales.meridional_scale, scales.parallel_scale])
    transform = centred(code, 10, latitude)
    np.testing.assert_allclose(raster(code, transform).grid.spacing, expected, rtol=1e-3)
    x, y = transform.c + 1000 * (np.arange(32) + 0.5), transform.f - 1000 * (np.arange(24) + 0.5)
    sky = as_netcdf(pyproj.CRS(code).to_cf(), x / 1000, y / 1000, "km")
    assert sky.spacing_unit == "km"
    np.testing.assert_allclose(sky.grid.spacing, expected / 1000, rtol=1e-3)


def test_a_turned_raster_and_one_in_feet():
    turned = rasterio.Affine(86.6, -50, 1.1e6, -50, -86.6, 8.363e6)
    np.testing.assert_allclose(raster(3395, turned).grid.spacing, 50.1, rtol=2e-3)
    sky = raster(2263, centred(2263, -74, 40.7, 10))
    assert (sky.grid.spacing, sky.spacing_unit) == (pytest.approx((3.048, 3.048), rel=1e-5), "m")


def test_a_geostationary_view_is_measured_on_the_ground():
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}
    mapping |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}
    sky = as_netcdf(mapping, 56e-6 * np.arange(32), 56e-6 * np.arange(24), "rad")
    assert (sky.grid.spacing, sky.spacing_unit) == (pytest.approx((2004, 2004), rel=1e-3), "m")


@pytest.mark.parametrize(
    ("system", "transform"),
    [
        (32632, rasterio.Affine(10, 10, 5e5, 0, -10, 5e6)),
        (None, rasterio.Affine(10, 10, 5e5, 0, -10, 5e6)),
        ("ESRI:54008", centred("ESRI:54008", 100, 40)),
    ],
)
def test_sheared_pixels_are_refused(system, transform):
    with pytest.raises(ValueError, match=r"sheared by 4\d deg.*Reproject"):
        raster(system, transform)


def test_another_planet_has_its_own_kilometres():
    with pytest.warns(js.AssumptionWarning, match=r"\[5.927, 5.927\]"):
        raster("+proj=longlat +R=3396190", rasterio.Affine(0.1, 0, 10, 0, -0.1, 1.2))


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
@pytest.mark.parametrize(
    ("unit", "degrees"), [("hourangle", 15), ("hours", 15), ("arcmin", 1 / 60), ("rad", 180 / np.pi)]
)
def test_each_angle_has_its_own_unit(unit, degrees):
    axes = {"dec": ("dec", 0.05 * (np.arange(24) - 11.5), {"units": "deg"})}
    axes["ra"] = ("ra", (359.2 + 0.05 * np.arange(32)) % 360 / degrees, {"units": unit})
    xr.DataArray(PIXELS, axes, ("dec", "ra"), "sky").to_netcdf("sky.nc")
    np.testing.assert_allclose(js.read_map("sky.nc").grid.spacing, 3 * js.ARCMIN, rtol=1e-6)


def test_a_pixell_cut_out_across_twelve_hours_keeps_its_polarisation():
    def spectra(centre):
        box = np.radians([[-1.2, centre + 1.2], [1.2, centre - 1.2]])
        wcs = enmap.subgeo(*enmap.fullsky_geometry(res=3 * js.ARCMIN), box=box)[1]
        sky = enmap.enmap(np.random.default_rng(0).normal(size=(2, 48, 48)), wcs)
        return js.estimate(sky, edges=[600, 3000], components="QU", method="pseudo").power["EE"]

    np.testing.assert_allclose(spectra(179.8), spectra(10.0), rtol=1e-6)
