"""What a labelled array declares holds alike in every function, for the data and for what goes with them."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import xarray
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.utils.masked import Masked

import jaxspec as js
from jaxspec.intake.lazy import LazyArray, rearranged, transposed
from jaxspec.intake.located import locate
from jaxspec.runtime.arrays import as_float

RANDOM = np.random.default_rng(0)
PIXELS, DUST = RANDOM.normal(size=(2, 24, 32))
AXES = {"y": ("y", 5.0 * np.arange(24), {"units": "km"}), "x": ("x", 5.0 * np.arange(32), {"units": "km"})}
QUICK = {"edges": [0.1, 0.3, 0.6], "method": "pseudo", "errors": "gaussian"}
HOLE = np.hypot(*(np.indices(PIXELS.shape).T - [9, 20]).T) < 3
SERIES = pd.Series(RANDOM.normal(size=400), pd.date_range("2024-05-01", periods=400, freq="20ms"))
notes_allowed = pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")


def labelled(values, **attributes):
    return xarray.DataArray(values, AXES, ("y", "x"), "depth", attributes)


def test_lazy_views_give_what_numpy_gives():
    cube = RANDOM.normal(size=(4, 1, 5, 6))
    view = transposed(LazyArray(cube.shape, cube.__getitem__), [3, 0, 2])
    np.testing.assert_array_equal(view[2:5, 1], cube[1, 0, :, 2:5].T)
    moved = rearranged(view, [np.array([3, -1, 0]), np.arange(5)[::-1]])
    expected = np.stack([cube[3, 0].T, np.full((6, 5), np.nan), cube[0, 0].T], 1)[..., ::-1]
    np.testing.assert_array_equal(moved, expected)
    np.testing.assert_array_equal(moved[..., 1:2, 1:3], expected[:, 1:2, 1:3])


PACKED = np.round(100 * PIXELS).astype("i2")
ENCODINGS = {
    "fill value": (np.where(HOLE, 0.125, PACKED / 100), {"_FillValue": 0.125}),
    "packing": (np.where(HOLE, 999, PACKED).astype("i2"), {"missing_value": 999, "scale_factor": 0.01}),
    "range of packed values": (
        np.where(HOLE, 901, PACKED).astype("i2"),
        {"valid_range": np.array([-900, 900], "i2"), "scale_factor": 0.01},
    ),
    "range of unpacked values": (np.where(HOLE, 901, PACKED).astype("i2"), {"valid_max": 9.0, "scale_factor": 0.01}),
}


@notes_allowed
@pytest.mark.parametrize("kind", ENCODINGS)
def test_cf_attributes_are_decoded_in_memory_and_in_files(kind, tmp_path):
    array = labelled(ENCODINGS[kind][0], **ENCODINGS[kind][1])
    array.to_netcdf(tmp_path / "a.nc")
    expected = np.where(HOLE, np.nan, PACKED / 100)
    with xarray.open_dataarray(tmp_path / "a.nc") as opened:
        for data in (array, array.expand_dims(band=[1]), opened, js.read_map(tmp_path / "a.nc")):
            np.testing.assert_allclose(np.asarray(locate(data, None).values), expected, atol=1e-6)
    np.testing.assert_allclose(js.psd(array[9]).power, js.psd(expected[9], 0.2).power, rtol=1e-3)


def test_a_range_that_a_computed_array_has_inherited_is_not_applied():
    with pytest.warns(js.AssumptionWarning, match="inherited"):
        np.testing.assert_array_equal(locate(labelled(PIXELS, valid_range=[0.0, 100.0]), None).values, PIXELS)


@pytest.mark.parametrize("measure", [js.estimate, js.survey])
def test_companions_are_aligned_by_their_labels(measure):
    variance = np.linspace(0.1, 0.3, 32) * np.ones((24, 1))
    plain = measure(PIXELS + 5 * DUST, 5.0, ~HOLE, templates=[DUST], noise=variance, **QUICK)
    upside_down = {"y": slice(None, None, -1)}
    result = measure(
        labelled(PIXELS + 5 * DUST, units="m"),
        mask=labelled(~HOLE).T.isel(upside_down),
        templates=[labelled(DUST).roll(x=7, roll_coords=True)],
        noise=labelled(1e4 * variance, units="cm2").isel(x=slice(None, None, -1)),
        **QUICK,
    )
    np.testing.assert_allclose(result.power, plain.power, rtol=1e-6)


def test_a_second_field_is_aligned_and_other_grids_are_refused():
    first, second = labelled(PIXELS), labelled(PIXELS + DUST)
    plain = js.estimate(PIXELS, 5.0, second=PIXELS + DUST, **QUICK)
    np.testing.assert_allclose(js.estimate(first, second=second.T[::-1], **QUICK).power, plain.power, rtol=1e-6)
    with pytest.raises(ValueError, match="the template is on another grid"):
        js.estimate(first, templates=second.assign_coords(y=second.y + 2), **QUICK)
    with pytest.raises(TypeError, match=r"dataset\['depth'\]"):
        js.estimate(first.to_dataset())


def test_the_size_of_a_lazy_array_is_checked_before_it_is_read():
    def fetch(slices):
        raise AssertionError("read")

    with pytest.raises((MemoryError, ValueError), match="patch"):
        js.estimate(LazyArray((60_000, 60_000), fetch), 1.0)


def test_a_map_of_the_earth_is_no_sky():
    crs = xarray.DataArray(0, attrs={"grid_mapping_name": "latitude_longitude"})
    array = xarray.DataArray(
        PIXELS, {"y": 60.115 - 0.01 * np.arange(24), "x": 0.01 * np.arange(32), "crs": crs}, ("y", "x")
    )
    with pytest.warns(js.AssumptionWarning, match=r"distance on the ground, give spacing=\[1.112, 0.556\]"):
        result = js.estimate(array, method="pseudo")
    ax = js.plot.bandpowers(result)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("wavenumber $k$ [1 / rad]", "$P(k)$")


@notes_allowed
def test_latitudes_and_longitudes_of_every_pixel():
    y, x = np.indices(PIXELS.shape) * np.array([0.02, 0.03])[:, None, None]
    places = {"lat": (("y", "x"), 0.6 * y + 0.8 * x - 0.5), "lon": (("y", "x"), (359.9 + 0.6 * x - 0.8 * y) % 360)}
    array = xarray.DataArray(PIXELS, places, ("y", "x"))
    assert locate(array.T, None).spacing.spacing == pytest.approx(np.radians([0.03, 0.02]), rel=1e-3)


def test_every_function_of_series_reads_the_index():
    frame = pd.DataFrame({"a": SERIES, "b": SERIES**2})
    for result in (
        js.csd(SERIES, SERIES.to_numpy()),
        js.line_test(SERIES),
        js.spectrogram(SERIES),
        js.psd(frame, axis=0),
    ):
        assert result.frequency[-1] == pytest.approx(25)
    np.testing.assert_allclose(js.psd(SERIES.to_numpy(), 0.05 * u.kHz).power, js.psd(SERIES).power)
    with pytest.warns(js.AssumptionWarning, match="although dates are absent"):
        js.psd(SERIES.drop(SERIES.index[5:9]), 50.0)


def test_two_series_are_matched_by_their_times():
    with pytest.warns(js.AssumptionWarning, match="the 250 steps that both span"):
        result = js.csd(SERIES[:300], SERIES[50:][::-1])
    np.testing.assert_allclose(result.power.real, js.psd(SERIES[50:300]).power, rtol=1e-5)
    for other, message in ((SERIES[::2], "one grid of times"), (SERIES.shift(freq="1min"), "share no stretch")):
        with pytest.raises(ValueError, match=message):
            js.csd(SERIES, other)


def test_maps_from_files_and_lists_of_arrays_keep_their_labels(tmp_path):
    labelled(PIXELS).to_netcdf(tmp_path / "map.nc")
    labelled(1.0 * ~HOLE)[::-1].to_netcdf(tmp_path / "mask.nc")
    result = js.estimate(js.read_map(tmp_path / "map.nc"), mask=js.read_map(tmp_path / "mask.nc"), **QUICK)
    np.testing.assert_allclose(result.power, js.estimate(PIXELS, 5.0, ~HOLE, **QUICK).power, rtol=1e-6)
    splits = locate([labelled(PIXELS), labelled(PACKED, scale_factor=0.01).T], None, 1)
    np.testing.assert_allclose(splits.values, [PIXELS, PIXELS], atol=0.01)
    assert splits.spacing == [5, 5]


def sky_map(path, pixels, **cards):
    header = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CDELT1": -0.05,
        "CDELT2": 0.05,
        "CRPIX1": 16.5,
        "BUNIT": "uK",
    }
    fits.writeto(path, pixels, fits.Header(header | cards))
    return js.read_map(path)


def test_splits_in_a_list_are_converted_to_one_unit(tmp_path):
    first, second = PIXELS + 0.1 * DUST, PIXELS - 0.1 * DUST
    plain = js.estimate(np.array([first, second]), 5.0, splits=True, **QUICK)
    for splits, spacing in (
        ([labelled(first, units="m"), labelled(100 * second, units="cm")], None),
        ([first * u.m, 100 * second * u.cm], 5.0),
    ):
        result = js.estimate(splits, spacing, splits=True, **QUICK)
        np.testing.assert_allclose(result.power, plain.power, rtol=1e-6)
        assert result.unit == "m"
    maps = [sky_map(tmp_path / "a.fits", first), sky_map(tmp_path / "b.fits", second / 1000, BUNIT="mK")]
    located = locate(maps, None, 1)
    np.testing.assert_allclose(located.values, [first, second])
    assert (located.spacing, located.unit) == (maps[0].grid, "uK")
    with pytest.raises(ValueError, match="cannot be converted"):
        js.estimate([first * u.m, second * u.s], 5.0, splits=True)


@pytest.mark.parametrize("cards", [{"CRVAL1": 1.0}, {"CDELT1": 0.05}, {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}])
def test_maps_of_another_part_of_the_sky_are_refused(tmp_path, cards):
    sky = sky_map(tmp_path / "a.fits", PIXELS)
    other = sky_map(tmp_path / "b.fits", np.abs(DUST), **cards)
    for call in (
        lambda: js.estimate(sky, mask=other),
        lambda: js.estimate(sky, second=other),
        lambda: js.estimate(sky, templates=[other]),
        lambda: js.estimate([sky, other], splits=True),
        lambda: js.estimate_joint({"a": sky, "b": other}),
        lambda: js.survey(tmp_path / "a.fits", mask=other),
    ):
        with pytest.raises(ValueError, match=r"WCS of .* differs"):
            call()
    np.testing.assert_array_equal(locate(sky, None).mask(other.data), other.data)


def test_stokes_maps_are_taken_by_their_labels(tmp_path):
    plain = js.estimate(np.array([PIXELS, DUST]), 5.0, components="QU", **QUICK)
    stack = xarray.DataArray(
        np.dstack([DUST, HOLE, PIXELS]), {**AXES, "pol": ["U", "I", "Q"]}, ("y", "x", "pol"), "sky"
    )
    np.testing.assert_allclose(js.estimate(stack, components="QU", **QUICK).power["EB"], plain.power["EB"], rtol=1e-6)
    with pytest.raises(ValueError, match="components='TQU'"):
        js.estimate(stack)
    stack.to_netcdf(tmp_path / "a.nc")
    with pytest.warns(js.AssumptionWarning, match="convention"):
        from_file = js.survey(tmp_path / "a.nc", components="QU", **QUICK)
    expected = js.survey(np.array([PIXELS, DUST]), 5.0, components="QU", **QUICK)
    np.testing.assert_allclose(from_file.power["EB"], expected.power["EB"], rtol=1e-6)


def test_polarisation_from_a_sky_file_says_that_it_is_not_converted(tmp_path):
    with pytest.warns(js.AssumptionWarning, match="array's own axes"):
        js.estimate(sky_map(tmp_path / "a.fits", np.array([PIXELS, DUST])), components="QU", method="pseudo")


def test_wavenumbers_with_units_are_converted():
    options = {**QUICK, "edges": [1e-4, 3e-4, 6e-4] / u.m}
    result = js.estimate(labelled(PIXELS), **options)
    np.testing.assert_allclose(result.edges, QUICK["edges"])
    np.testing.assert_allclose(js.estimate_joint({"a": labelled(PIXELS)}, **options).edges, QUICK["edges"])
    np.testing.assert_allclose(js.survey(labelled(PIXELS), **options).edges, QUICK["edges"])
    in_hertz = js.estimate(SERIES, edges=[5, 20] * u.Hz, method="pseudo", errors="gaussian")
    np.testing.assert_allclose(in_hertz.edges, [10 * np.pi, 40 * np.pi])
    with pytest.raises(ValueError, match="1 bins cannot determine"):
        js.fit(result, k_range=(3e-4 / u.m, 1e-3 / u.m))
    with pytest.raises(ValueError, match="must be wavenumbers"):
        js.estimate(labelled(PIXELS), edges=[10, 50] * u.km)


def test_planned_estimators_decode_what_they_are_given():
    grid = js.Grid(PIXELS.shape, 5.0)
    packed = labelled(np.where(HOLE, 999, PACKED).astype("i2"), missing_value=999, scale_factor=0.01)
    mask = labelled(np.where(HOLE, 255, 1).astype("u1"), _FillValue=255)
    plain = js.Estimator(grid, QUICK["edges"], mask=~HOLE, tapers=js.Boxcar())
    np.testing.assert_allclose(plain.replace(mask=mask)(packed), plain(PACKED / 100), rtol=1e-5)
    np.testing.assert_allclose(
        js.multitaper(packed, grid, mask=mask).power, js.multitaper(PACKED / 100, grid, mask=~HOLE).power, rtol=1e-3
    )


@pytest.mark.parametrize(
    "measure",
    [
        lambda x, **options: js.psd(x, **options).power,
        lambda x, **options: js.csd(x, SERIES.to_numpy(), **options).power,
        lambda x, **options: js.line_test(x, **options).amplitude,
        lambda x, **options: js.spectrogram(x, **options).power,
    ],
)
def test_marks_in_a_series_are_gaps(measure):
    missing = np.isin(np.arange(400), [70, 71, 200])
    expected = measure(np.where(missing, np.nan, SERIES))
    with pytest.warns(js.AssumptionWarning, match="-9999 in the series"):
        np.testing.assert_allclose(measure(np.where(missing, -9999, SERIES)), expected)
    np.testing.assert_allclose(measure(np.where(missing, 7.0, SERIES), fill=7), expected)
    assert np.abs(measure(np.where(missing, -9999, SERIES), fill=None)).mean() > 10 * np.abs(expected).mean()


@pytest.mark.parametrize("masked", [lambda x: CCDData(x, unit="m", mask=HOLE), lambda x: Masked(x * u.m, HOLE)])
def test_the_masks_of_astropys_arrays_are_kept(masked):
    np.testing.assert_array_equal(js.estimate(masked(PIXELS), 5.0, **QUICK).estimator.mask, ~HOLE)
    splits = locate([masked(PIXELS), masked(DUST)], 5.0, 1)
    np.testing.assert_array_equal(splits.values, np.where(HOLE, np.nan, [PIXELS, DUST]))


def test_a_column_named_uncertainty_is_no_mask():
    np.testing.assert_array_equal(as_float(pd.DataFrame({"uncertainty": PIXELS[0]}))[:, 0], PIXELS[0])
