"""The choice of a method, and the pilot under scattered gaps."""

import jax
import numpy as np
import pytest
import reference
import scipy.ndimage

import jaxspec as js

GRID, EDGES = js.Grid((48, 48), 1.0), np.linspace(0.3, 3.0, 6)
MASK = np.random.default_rng(0).random(GRID.shape) > 0.3


def steep(k):
    return k ** (-11 / 3)


SKIES = reference.skies(0, 12, GRID, steep, factor=3)


@pytest.fixture(scope="module")
def results():
    return [js.estimate(np.where(MASK, sky, np.nan), 1.0, edges=EDGES) for sky in SKIES]


def test_scattered_gaps_get_the_optimal_method_and_honest_errors(results):
    truth = reference.bin_means(steep, GRID, EDGES)
    assert {result.settings["method"] for result in results} == {"optimal"}
    assert "times smaller" in results[0].settings["method_note"]
    pulls = [(result.power - truth) / result.error for result in results]
    assert abs(np.mean(pulls)) < 0.35
    assert 0.75 < np.std(pulls) < 1.25
    assert np.sqrt(np.mean([(r.error / truth) ** 2 * r.estimator.modes / 2 for r in results])) < 1.5


def test_programs_written_for_the_paper_s_method_keep_working(results, tmp_path):
    result = results[0]
    estimator = result.estimator
    assert (repr(estimator.tapers), repr(estimator.prewhitener)) == (
        result.settings["tapers"],
        result.settings["prewhitener"],
    )
    np.testing.assert_allclose(estimator(SKIES[0]), result.power)
    assert (estimator.replace(tapers=js.Boxcar()).method, estimator.replace(noise=None).method) == ("pseudo", "optimal")
    assert np.isfinite(js.WhittleLikelihood(estimator, SKIES[0])(steep))
    tuning = js.tune(estimator, steep, jax.random.key(0), steps=0, freeze=("tapers", "prewhitener"))
    assert tuning.estimator.method == "optimal"  # the paper's method cannot do better under this mask
    js.save(result, tmp_path / "saved")
    assert js.load(tmp_path / "saved").settings == result.settings


def test_what_only_the_paper_s_method_can_honour_selects_it():
    settings = js.estimate(SKIES[0], 1.0, MASK, EDGES, tapers=js.Boxcar(), errors="gaussian", precision=0.1).settings
    assert (settings["method"], "were given" in settings["method_note"]) == ("pseudo", True)


def test_a_slope_in_the_weights_costs_nothing(results):
    sloped = js.estimate(SKIES[0], 1.0, MASK * np.linspace(1, 1.01, 48), EDGES)
    np.testing.assert_allclose(sloped.error, results[0].error, rtol=0.05)


def test_a_band_limited_map_without_gaps_is_spared_the_optimal_method():
    sky = reference.skies(0, 1, GRID, lambda k: steep(k) * (k < 1.7))[0]
    result = js.estimate(sky, 1.0, edges=EDGES, fiducial=lambda k: steep(k) * np.where(k < 1.7, 1, 1e-9), precision=0.1)
    assert (result.settings["method"], "band limit" in result.settings["method_note"]) == ("pseudo", True)


def test_a_smoothed_map_is_spared_it_too_and_nothing_is_planned_to_find_that(compilations):
    smooth = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(150, 160)), 3)[30:120, 30:130]
    assert js.estimate(smooth, 1.0).settings["method"] == "pseudo"
    assert not compilations


def test_auto_goes_on_if_the_pseudo_method_cannot_be_planned(monkeypatch):
    def refuse(*_, **__):
        raise ValueError("the bins are too narrow")

    monkeypatch.setattr("jaxspec.choices.method.best_plan", refuse)
    settings = js.estimate(SKIES[0], 1.0, MASK, EDGES).settings
    assert settings["method"] == "optimal"
    assert "cannot be planned: the bins are too narrow" in settings["method_note"]
    with pytest.raises(ValueError, match="too narrow"):
        js.estimate(SKIES[0], 1.0, MASK, EDGES, method="pseudo")


def test_a_pilot_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr("jaxspec.choices.pilot.views.StencilView.tolerance", -np.inf)
    monkeypatch.setattr("jaxspec.choices.pilot.refinement._STEADY", -np.inf)
    monkeypatch.setattr("jaxspec.choices.pilot.refinement._SMALL_MOVE", -np.inf)
    with pytest.warns(js.ConvergenceWarning, match="pilot"):
        js.estimate(SKIES[0], 1.0, edges=EDGES, method="pseudo", precision=0.1)


def test_no_soft_window_is_taken_where_leakage_through_scattered_gaps_swamps_every_design():
    grid, edges = js.Grid((40, 44), 1.0), np.linspace(0.4, 3.1, 7)
    mask = np.random.default_rng(0).random(grid.shape) > 0.3

    def spectrum(k):
        return (k**2 + 0.05**2) ** (-11 / 6)

    skies = reference.skies(0, 400, grid, spectrum)
    chosen = js.estimate(skies[0], grid, mask, edges, method="pseudo", fiducial=spectrum, errors="gaussian").estimator
    sharp = chosen.replace(tapers=js.Boxcar())
    assert np.all(np.std(chosen(skies), 0) < 1.05 * np.std(sharp(skies), 0))
