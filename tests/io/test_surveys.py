"""Surveys from Python."""

import jax.numpy as jnp
import numpy as np
import pytest
import reference
from astropy.io import fits

import jaxspec as js
from jaxspec.inference.survey.run import Survey

GRID, EDGES = js.Grid((96, 144), 2 * js.ARCMIN), np.arange(600, 3601, 1000)
MASK = reference.holes(0, GRID.shape, 8, 2.0)


def steep(k):
    return 1e6 * k**-3.0


def test_an_array_a_memory_map_and_a_file_agree_resume_and_can_be_fitted(tmp_path, monkeypatch):
    sky, options = reference.skies(0, 1, GRID, steep)[0], {"edges": EDGES, "patch": 48, "method": "pseudo"}
    result = js.survey(sky, 2 * js.ARCMIN, MASK, **options)
    assert result.settings["patches"] == 6
    assert np.all(
        np.abs(result.power - reference.bin_means(steep, js.Grid((48, 48), GRID.spacing), EDGES)) < 3.5 * result.error
    )
    js.save(result, tmp_path / "saved")
    fit = js.fit(js.load(tmp_path / "saved"))
    assert abs(fit.parameters["slope"] + 3) < 3.5 * fit.errors["slope"]
    k = reference.radii((48, 48), GRID.spacing)
    logs = np.log(k[(k >= EDGES[0]) & (k < EDGES[-1])])
    assert 1 < fit.errors["slope"] * logs.std() * np.sqrt(6 * len(logs) / 2) < 1.5  # over mode counting

    np.save(tmp_path / "sky.npy", sky)
    np.save(tmp_path / "mask.npy", MASK)
    fits.writeto(
        tmp_path / "sky.fits",
        sky,
        fits.Header({"CDELT1": 2.0, "CDELT2": 2.0, "CUNIT1": "arcmin", "CUNIT2": "arcmin", "BUNIT": "K"}),
    )
    from_file = js.survey(tmp_path / "sky.fits", mask=tmp_path / "mask.npy", **options)
    np.testing.assert_allclose(from_file.power, result.power, rtol=1e-6)
    assert (from_file.unit, from_file.spacing_unit) == ("K", "rad")

    original, calls = Survey.measure_patch, []

    def stop_at_the_third(*inputs):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return original(*inputs)

    monkeypatch.setattr(Survey, "measure_patch", stop_at_the_third)
    arguments = np.load(tmp_path / "sky.npy", mmap_mode="r"), 2 * js.ARCMIN, MASK
    with pytest.raises(KeyboardInterrupt):
        js.survey(*arguments, resume=tmp_path / "parts", **options)
    np.testing.assert_array_equal(js.survey(*arguments, resume=tmp_path / "parts", **options).power, result.power)
    assert (len(calls), (tmp_path / "parts").exists()) == (7, False)


def test_splits_of_polarisation():
    grid, spectra = js.Grid((48, 96), GRID.spacing), {"EE": steep, "BB": lambda k: steep(k) / 2}
    splits = reference.polarized_skies(0, 1, grid, spectra)[:, 1:] + 10 * np.random.default_rng(0).normal(
        size=(2, 2, *grid.shape)
    )
    result = js.survey(
        splits, grid, edges=EDGES, patch=48, components="QU", splits=True, method="pseudo", precision=0.1
    )
    truth = reference.bin_means(steep, js.Grid((48, 48), GRID.spacing), EDGES)
    for name, share in (("EE", 1), ("EB", 0), ("BB", 0.5)):
        assert np.all(np.abs(result.power[name] - share * truth) < 3.5 * result.error[name])
    # The first bin spans a steep fall of the fiducial, so its bandpower of white noise is not the plain mean.
    np.testing.assert_allclose(result.noise["BB"][1:], 100 * grid.pixel_volume, rtol=0.3)
    fit = js.fit(result, name="BB")
    assert abs(fit.parameters["slope"] + 3) < 3.5 * fit.errors["slope"]


def interrupted(monkeypatch, *arguments, **options):
    """Stop a survey after its first patch."""
    original = Survey.measure_patch

    def first_only(self, common, number, precision):
        if number:
            raise KeyboardInterrupt
        return original(self, common, number, precision)

    with monkeypatch.context() as patched:
        patched.setattr(Survey, "measure_patch", first_only)
        with pytest.raises(KeyboardInterrupt):
            js.survey(*arguments, **options)


def test_parts_are_not_reused_after_a_change_or_damage(tmp_path, monkeypatch):
    sky = np.ma.array(reference.skies(0, 1, js.Grid((32, 64), 1.0), lambda k: k**-2.0)[0], mask=False)
    options = {"edges": [0.5, 1.5, 3.0], "patch": 32, "method": "pseudo", "noise": lambda k: 0.01 + 0 * k}
    folder = {"resume": tmp_path / "parts"}
    holed = np.ma.array(sky, mask=reference.holes(0, sky.shape, 4, 2.0) == 0)
    for data, changes in ((holed, {}), (sky, {"noise": lambda k: 0.01 + 0.05 * (abs(k - 2.0) < 0.02)})):
        interrupted(monkeypatch, sky, 1.0, **options, **folder)
        unbroken = js.survey(data, 1.0, **options | changes)
        np.testing.assert_array_equal(js.survey(data, 1.0, **options | changes, **folder).power, unbroken.power)
    (part,) = folder["resume"].glob("*patch0*")
    part.write_bytes(part.read_bytes()[:500])
    with pytest.warns(js.AssumptionWarning, match="computed again"):
        np.testing.assert_array_equal(
            js.survey(sky, 1.0, **options, **folder).power, js.survey(sky, 1.0, **options).power
        )


def test_patches_that_differ_raise_the_errors():
    levels = np.kron(np.random.default_rng(0).uniform(0.5, 1.5, (3, 4)), np.ones((32, 32)))
    sky = levels * np.random.default_rng(1).normal(size=levels.shape)
    with pytest.warns(js.AssumptionWarning, match="the errors grew"):
        result = js.survey(sky, 1.0, edges=[0.5, 1.5, 3.0], patch=32, method="pseudo")
    np.testing.assert_allclose(result.error, np.std(levels**2) / np.sqrt(11), rtol=0.25)
    with pytest.warns(js.AssumptionWarning, match="times their Gaussian errors"):
        js.survey(sky, 1.0, edges=[0.5, 1.5, 3.0], patch=32, method="pseudo", errors="gaussian")


@pytest.mark.long
def test_the_pooled_pilot_finds_the_shape_inside_wide_bins():
    def wavy(k):
        return (1.3 + jnp.cos(5 * k)) / (0.3 + k) ** 3

    edges = [0.3, 1.5, 2.7]
    truth = reference.bin_means(wavy, js.Grid((32, 32), 1.0), edges)
    misses = []
    for sky in reference.skies(0, 10, js.Grid((224, 256), 1.0), wavy):
        result = js.survey(sky, 1.0, edges=edges, patch=32, method="pseudo", errors="gaussian", precision=0.05)
        # The windows give the mean over all skies, so what is left is the pilot's doing.
        fit = js.fit(result, lambda k, amplitude: amplitude * wavy(k), {"amplitude": 1.0})
        misses.append((fit.expected / fit.parameters["amplitude"] - truth) / result.error)
    assert np.all(np.sqrt(np.mean(np.square(misses), 0)) < 1.2)
