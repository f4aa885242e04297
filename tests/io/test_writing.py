"""Tables, archives and plots."""

import csv
import dataclasses
import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from astropy.io import fits
from astropy.table import Table

import jaxspec as js
from jaxspec.results.tuning import Tuning

GRID, CMB, EDGES = js.Grid((24, 24), 3 * js.ARCMIN), js.cmb_spectrum(), np.array([500.0, 1800, 3100])
SKY = reference.skies(0, 1, GRID, CMB)[0]
VERSION_1 = Path(__file__).with_name("saved") / "result_v1.jaxspec"


def measure(estimator, maps, spectrum):
    covariance = estimator.covariance(spectrum, jax.random.key(0), draws=2)
    return js.Result(estimator.k, EDGES, estimator(maps), covariance, estimator, unit="uK_CMB", spacing_unit="rad")


@pytest.fixture(scope="module")
def result():
    options = {
        "prewhitener": js.DiscDifference(js.ARCMIN),
        "fiducial": lambda k: CMB(k),
        "beam": js.GaussianBeam(js.ARCMIN),
    }
    estimator = js.Estimator(
        GRID, EDGES, tapers=js.Apodized(9 * js.ARCMIN), cut=js.Stripes(kx=10), noise=2.0, **options
    )
    return measure(estimator, SKY, CMB)


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "fits"])
def test_tables_hold_values_units_and_settings(result, tmp_path, suffix):
    js.write_table(result, path := tmp_path / f"out.{suffix}")
    table = Table.read(path, hdu=1) if suffix == "fits" else Table.read(path)
    np.testing.assert_array_equal([table["power"], table["error"]], [result.power, result.error])
    if suffix == "csv":
        assert json.loads(table["units"][0])["power"] == "uK2 sr"
    else:
        assert table["power"].unit == "uK2 sr"
        np.testing.assert_array_equal(
            fits.getdata(path, "COVARIANCE") if suffix == "fits" else table.meta["covariance"],
            result.covariance,
        )
    settings = (
        table.meta
        if suffix == "ecsv"
        else json.loads(table["settings"][0] if suffix == "csv" else table.meta["SETTINGS"])
    )
    assert settings["tapers"] == repr(result.estimator.tapers)


def test_header_text_stays_text(result, tmp_path):
    hostile = dataclasses.replace(result, unit="=1+1 $\\frac{$ <b>")
    for suffix in ("ecsv", "fits", "csv"):
        js.write_table(hostile, tmp_path / f"out.{suffix}")
    assert Table.read(tmp_path / "out.ecsv").meta["map_unit"] == hostile.unit
    assert not any(
        cell.startswith("=") for row in csv.reader((tmp_path / "out.csv").read_text().splitlines()) for cell in row
    )
    assert "<b>" not in hostile._repr_html_()
    js.plot.bandpowers(hostile).figure.savefig(tmp_path / "out.png")
    plt.close("all")


def test_a_result_is_saved_whole_and_never_replaced_unasked(result, tmp_path, monkeypatch):
    js.save(result, path := tmp_path / "saved.jaxspec")
    loaded = js.load(path)
    assert (repr(loaded), loaded.settings) == (repr(result), result.settings)
    np.testing.assert_allclose(loaded.estimator(SKY), result.power, rtol=1e-12)
    before = path.read_bytes()
    with pytest.raises(FileExistsError):
        js.save(result.estimator, path)

    def fail(file, **_):
        file.write(b"half")
        raise OSError("the disk is full")

    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="full"):
        js.save(result, path, overwrite=True)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_version_1_opens_and_newer_versions_do_not(tmp_path):
    loaded = js.load(VERSION_1)
    pixels = np.sin(np.arange(24 * 24.0) ** 2).reshape(24, 24)
    np.testing.assert_allclose(loaded.estimator(pixels), loaded.power, rtol=1e-9)
    assert (loaded.unit, loaded.covariance.shape, loaded.estimator.tapers.count) == ("uK", (2, 2), 2)
    with (tmp_path / "newer").open("wb") as file:
        np.savez(file, description=np.frombuffer(b'{"version": 99}', np.uint8))
    with pytest.raises(ValueError, match="upgrade jaxspec"):
        js.load(tmp_path / "newer")
    (tmp_path / "cut").write_bytes(VERSION_1.read_bytes()[:900])
    with pytest.raises(ValueError, match="truncated"):
        js.load(tmp_path / "cut")


def test_every_kind_of_file_of_version_1_opens_whole():
    def pixels(*shape):
        return np.sin(np.arange(np.prod(shape), dtype=float) ** 2).reshape(shape)

    scalar, polarized, survey, tuning = (
        js.load(VERSION_1.with_name(f"{kind}_v1.jaxspec")) for kind in ("scalar", "polarized", "survey", "tuning")
    )
    np.testing.assert_allclose(scalar.estimator(pixels(24, 24)), scalar.power, rtol=1e-9)
    power, noise = polarized.estimator.splits(pixels(2, 3, 24, 24) + 2 * pixels(3, 24, 24)[:, ::-1])
    assert list(polarized.power) == list(power)
    np.testing.assert_allclose(
        [*power.values(), *noise.values()], [*polarized.power.values(), *polarized.noise.values()]
    )
    np.testing.assert_allclose(survey.power, [3.40414782e-07, 4.00346773e-07])
    assert (survey.settings["patches"], survey.estimator) == (4, None)
    np.testing.assert_allclose(tuning.estimator(pixels(24, 24)), [-4.77418075e-08, 4.13548473e-07], rtol=1e-6)


def test_version_2_opens_with_the_optimal_method_templates_and_two_fields():
    loaded = js.load(VERSION_1.with_name("cross_v2.jaxspec"))
    first, second = (np.sin(np.arange(24 * 24.0) ** power).reshape(24, 24) for power in (2, 2.1))
    assert loaded.estimator.method == "optimal"
    np.testing.assert_allclose(loaded.estimator.cross(first, first + second), loaded.power, rtol=1e-6)
    np.testing.assert_allclose(loaded.correlation, 0.5**0.5, atol=0.15)


def test_plots_draw_their_data_on_the_given_axes(result, tmp_path):
    figure, axes = plt.subplots(8)
    tuning = Tuning(
        result.estimator,
        {"loss": np.array([2.0, 1]), "alpha": np.array([0.1, 0.2])},
        result.error,
        result.error,
        result.error,
    )
    js.save(tuning, tmp_path / "tuning")
    drawn = [
        js.plot.bandpowers(result, theory=CMB, dl=True, ax=axes[0]),
        js.plot.residuals(result, CMB, ax=axes[1]),
        js.plot.patch(SKY, GRID, mask=SKY > 0, ax=axes[2]),
        js.plot.tapers(50, 3.0, 4, spectral=True, ax=axes[3]),
        js.plot.windows(result.estimator, ax=axes[4]),
        js.plot.coupling(result.estimator, ax=axes[5]),
        js.plot.correlation(result.covariance, ax=axes[6]),
        js.plot.history(js.load(tmp_path / "tuning"), ax=axes[7]),
    ]
    assert drawn == list(axes)
    np.testing.assert_allclose(
        axes[0].containers[0][0].get_ydata().astype(float),
        result.power * result.k * (result.k + 1) / (2 * np.pi),
    )
    np.testing.assert_allclose(
        axes[1].lines[-1].get_ydata(), (result.power - reference.bin_means(CMB, GRID, EDGES)) / result.error
    )
    np.testing.assert_array_equal(axes[2].images[0].get_array().mask, SKY <= 0)
    np.testing.assert_allclose(np.diag(axes[6].images[0].get_array()), 1)
    assert axes[7].lines[0].get_ydata().tolist() == [2, 1]
    plt.close(figure)


def test_a_method_that_version_2_stored_as_auto_is_the_optimal_one(tmp_path):
    result = js.load(Path(__file__).parent / "saved/automatic_v2.jaxspec")
    js.save(result, tmp_path / "again")
    assert b'"method": "auto"' not in np.load(tmp_path / "again")["description"].tobytes()
    estimator = js.load(tmp_path / "again").estimator
    np.testing.assert_allclose(estimator(np.random.default_rng(0).normal(size=(16, 18))), result.power, rtol=1e-6)
    assert (estimator.method, estimator.replace(tapers=js.Boxcar()).method) == ("optimal", "pseudo")


def test_version_3_keeps_an_excess_and_several_fields():
    y, x = np.indices((24, 26))
    scalar = np.sin((y * 26.0 + x) ** 2) * (1 + 0.9 * np.sin(x / 3))
    polarized = np.array([np.sin((y * 26.0 + x + n) ** 2 / 3) for n in (1, 2)]) + 0.3 * scalar
    alone, joint = (js.load(Path(__file__).parent / f"saved/{name}_v3.jaxspec") for name in ("excess", "joint"))
    np.testing.assert_allclose(alone.estimator(scalar), alone.power, rtol=1e-6)
    again = joint.estimator({"a": scalar, "p": polarized})
    np.testing.assert_allclose(list(again.values()), list(joint.power.values()), rtol=1e-6)
    for result in (alone, joint):
        assert np.trace(result.covariance) > np.trace(result.gaussian_covariance)


@pytest.mark.parametrize("width", [3.5, 6.4])
@pytest.mark.parametrize("span", [(1e-4, 8e-3), (0.05, 1.2), (200, 9000), (1, 3000)])
def test_the_labels_of_the_wavenumber_axis_stand_apart(width, span):
    edges = np.geomspace(*span, 9)
    made_up = js.Result(np.sqrt(edges[1:] * edges[:-1]), edges, np.ones(8), np.eye(8), None, spacing_unit="km")
    figure, ax = plt.subplots(figsize=(width, 3), layout="constrained")
    js.plot.bandpowers(made_up, ax=ax)
    figure.canvas.draw()
    low, high = ax.get_xlim()
    shown = [
        text for text in ax.get_xticklabels(which="both") if text.get_text() and low <= text.get_position()[0] <= high
    ]
    ends = np.ravel(sorted(tuple(text.get_window_extent().intervalx) for text in shown))
    assert len(shown) > 1
    assert np.all(np.diff(ends) > 0)
    plt.close(figure)


def test_weights_that_the_optimal_method_ignored_in_version_3_stay_ignored():
    result = js.load(Path(__file__).parent / "saved/weights_v3.jaxspec")
    np.testing.assert_allclose(result.estimator(np.sin(np.arange(576.0) ** 2).reshape(24, 24)), result.power, rtol=1e-6)


def test_version_4_opens():
    result = js.load(Path(__file__).parent / "saved/wave_v4.jaxspec")
    pixels = np.sin(np.arange(1024.0) ** 2).reshape(32, 32) + 9 * np.cos(1.6 * np.arange(32))
    np.testing.assert_allclose(result.estimator(pixels), result.power, rtol=1e-6)


def test_version_5_opens():
    result = js.load(Path(__file__).parent / "saved/joint_v5.jaxspec")
    pixels = np.sin(np.arange(3 * 576.0) ** 2).reshape(3, 24, 24)
    again = result.estimator({"a": pixels[0], "p": pixels[1:] + pixels[0]})
    np.testing.assert_allclose(list(again.values()), list(result.power.values()), atol=1e-6)
    assert js.fit(result, lambda k, level: level + 0 * k, {"level": 1.0}, name=("a", "a")).converged
