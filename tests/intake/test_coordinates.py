"""Spacings and units from the coordinates of DataArrays, Series and NetCDF files."""

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxspec as js
from jaxspec.intake.located import locate
from jaxspec.io.series import read_series

PIXELS = np.random.default_rng(0).normal(size=(32, 32))
STEPS = np.arange(32.0)


def labelled(**axes):
    coordinates = {name: (name, values, {"units": unit}) for name, (values, unit) in axes.items()}
    return xarray.DataArray(PIXELS, coordinates, list(axes), "height", {"units": "m"})


def test_a_data_array_gives_what_its_values_give(tmp_path):
    array = labelled(y=(-93 * STEPS, "m"), x=(0.074 * STEPS, "km"))
    options = {"edges": [0.01, 0.03], "method": "pseudo", "precision": 0.1}
    result = js.estimate(array, mask=(array < 3).T, **options)
    np.testing.assert_allclose(result.power, js.estimate(PIXELS, (93, 74), PIXELS < 3, **options).power)
    assert (result.unit, result.spacing_unit) == ("m", "m")
    array.expand_dims(time=1).where(array < 2).to_netcdf(tmp_path / "a.nc", encoding={"height": {"_FillValue": -999}})
    stored = js.read_map(tmp_path / "a.nc")
    np.testing.assert_array_equal(stored.data, np.where(PIXELS < 2, PIXELS, np.nan))
    assert (stored.grid.spacing, stored.unit, stored.spacing_unit) == (pytest.approx((93, 74)), "m", "m")
    with pytest.raises(ValueError, match="coordinate x differs; reproject"):
        js.estimate(array, second=array.assign_coords(x=array.x + 1))


def test_a_degree_of_longitude_is_not_one_of_latitude():
    array = labelled(
        lat=(60 + 0.01 * (STEPS - 15.5), "degrees_north"), lon=((359.9 + 0.01 * STEPS) % 360, "degrees_east")
    )
    with pytest.warns(js.AssumptionWarning, match="0.500 of a degree of latitude"):
        assert locate(array, None).spacing.spacing == pytest.approx([0.01 * js.DEGREE, 0.005 * js.DEGREE])
    for axes, message in (
        ({"y": (STEPS, "m"), "x": (STEPS, "s")}, "cannot be compared"),
        ({"y": (STEPS, "m"), "x": (STEPS, "ms")}, "cannot be compared"),
        ({"depth": (STEPS, ""), "lon": (STEPS, "")}, "not a latitude and a longitude"),
        ({"y": (STEPS, "m"), "x": (STEPS**1.3, "m")}, "not evenly spaced"),
    ):
        with pytest.raises(ValueError, match=message):
            locate(labelled(**axes), None)


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_series(tmp_path):
    series = pd.Series(PIXELS[:2].ravel(), pd.date_range("2020-03-28", periods=64, freq="h", tz="Europe/Paris"))
    expected = js.psd(series.to_numpy(), 1 / 3600)
    for same in (series, series[::-1], series.tz_convert(None).to_xarray()):
        np.testing.assert_allclose(js.psd(same).power, expected.power)
    dataset = js.psd(series).to_xarray()
    np.testing.assert_allclose([dataset.frequency, dataset.power], [expected.frequency, expected.power])
    assert dataset.frequency.units == "Hz"
    gapped = series.drop(series.index[[5, 6]])
    np.testing.assert_allclose(js.psd(gapped).power, js.psd(gapped.reindex(series.index).to_numpy(), 1 / 3600).power)
    np.testing.assert_array_equal(locate(gapped, None).values, series.where(series.index.isin(gapped.index)))
    gapped.tz_convert(None).rename_axis("time").to_xarray().to_dataset(name="flow").to_netcdf(tmp_path / "a.nc")
    stored = read_series(tmp_path / "a.nc")
    np.testing.assert_array_equal(stored.values, locate(gapped, None).values)
    assert stored.step == 3600
