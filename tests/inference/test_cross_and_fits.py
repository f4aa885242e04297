"""Cross-spectra, and fits through the windows."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference

import jaxspec as js

GRID, EDGES = js.Grid((48, 48), 1.0), np.array([0.25, 0.6, 1.2, 2.0, 3.0])
MASKS = reference.holes(0, GRID.shape, 3, 2.5), reference.holes(1, GRID.shape, 3, 2.0)
BEAM = js.GaussianBeam(1.0)


def steep(k):
    return 2 * k**-3.0


def smoothed(seed, count):
    return reference.skies(seed, count, GRID, lambda k: steep(k) * BEAM(k) ** 2)


@pytest.mark.parametrize(("method", "count"), [("pseudo", 12), pytest.param("optimal", 4, marks=pytest.mark.long)])
def test_a_negative_cross_spectrum_of_two_maps(method, count, tmp_path):
    firsts, seconds = (
        reference.skies(0, count, GRID, steep),
        1e3 * (0.8 * smoothed(1, count) - 0.6 * smoothed(0, count)),
    )
    options = {"second_mask": MASKS[1], "second_beam": BEAM, "method": method, "precision": 0.05}
    results = [js.estimate(a, 1.0, MASKS[0], EDGES, second=b, **options) for a, b in zip(firsts, seconds, strict=True)]
    truth = reference.bin_means(steep, GRID, EDGES)
    pulls = np.array([(result.power + 600 * truth) / result.error for result in results])
    assert abs(pulls.mean()) < 3 / np.sqrt(pulls.size)
    assert abs(pulls.std() - 1) < 2.2 / np.sqrt(pulls.size)
    np.testing.assert_allclose(np.mean([result.correlation for result in results], 0)[1:], -0.6, atol=0.08)
    result = results[0]
    assert np.all(np.abs(result.autos[1].power - 1e6 * truth) < 4 * result.autos[1].error)
    fit = js.fit(result)
    assert abs(fit.parameters["amplitude"] + 1200) < 4 * fit.errors["amplitude"]
    js.save(result, tmp_path / "saved")
    loaded = js.load(tmp_path / "saved")
    np.testing.assert_allclose(loaded.estimator.cross(firsts[0], seconds[0]), result.power, rtol=1e-9)
    np.testing.assert_array_equal(loaded.columns()["correlation"], result.correlation)
    ax = js.plot.bandpowers(result)
    assert ax.get_ylim()[0] < result.power.min() < 0
    plt.close("all")


@pytest.mark.long
def test_masks_that_differ_do_not_bend_the_shape_of_an_optimal_cross_spectrum():
    first, other = reference.skies(0, 2, GRID, steep)
    second = 0.8 * first + 0.6 * other
    result = js.estimate(first, 1.0, MASKS[0], EDGES, second=second, second_mask=MASKS[1], method="optimal")
    k = np.array([0.25, 0.6, 3.0])
    autos = np.prod([auto.estimator.fiducial(k) for auto in result.autos], 0)
    np.testing.assert_allclose(result.estimator.fiducial(k) / np.sqrt(autos), 0.8, atol=0.05)


def test_maps_on_different_grids_are_refused():
    with pytest.raises(ValueError, match=r"shape \(48, 47\).*reproject"):
        js.estimate(MASKS[0], 1.0, second=MASKS[1][:, 1:])
    with pytest.raises(TypeError, match="second="):
        js.estimate(MASKS[0], 1.0, second_mask=MASKS[1])


def results_for(spectrum, count, edges=EDGES, fiducial=lambda k: k**-2.5):
    """Many skies under one estimator, whose fiducial has the wrong slope."""
    prewhitener = js.DiscDifference(0.45, 0.05, support=1)
    estimator = js.Estimator(GRID, edges, mask=MASKS[0], tapers=js.Boxcar(), prewhitener=prewhitener, fiducial=fiducial)
    covariance = np.asarray(estimator.covariance(fiducial, jax.random.key(0)))
    return [
        js.Result(estimator.k, edges, p, covariance, estimator)
        for p in np.asarray(estimator(reference.skies(0, count, GRID, spectrum)))
    ]


@pytest.mark.filterwarnings("ignore:the model fits badly")
def test_a_power_law_through_four_wide_bins_is_unbiased():
    fits = [js.fit(result) for result in results_for(steep, 200)]
    for name, truth in (("slope", -3), ("amplitude", 2)):
        pulls = np.array([(fit.parameters[name] - truth) / fit.errors[name] for fit in fits])
        assert abs(pulls.mean()) < 0.2
        assert abs(pulls.std() - 1) < 0.12
    assert {fit.dof for fit in fits} == {2}
    assert np.mean([fit.chi2 for fit in fits]) == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    ("model", "start", "truth", "spectrum"),
    [
        (
            "broken",
            None,
            {"amplitude": 2, "slope": -1.5, "high_slope": -4, "k_break": 1.1},
            lambda k: 2 * k**-1.5 * np.maximum(k / 1.1, 1) ** -2.5,
        ),
        ("powerlaw+noise", None, {"amplitude": 2, "slope": -3, "noise": 0.3}, lambda k: steep(k) + 0.3),
        (
            lambda k, a, scale: a * jnp.exp(-k / scale),
            {"a": 1, "scale": 1},
            {"a": 5, "scale": 0.7},
            lambda k: 5 * np.exp(-k / 0.7),
        ),
    ],
)
def test_each_model_recovers_itself_from_its_own_expectation(model, start, truth, spectrum):
    (result,) = results_for(spectrum, 1, np.linspace(0.25, 3.0, 8), fiducial=spectrum)
    fit = js.fit(dataclasses.replace(result, power=np.asarray(result.estimator.predict(spectrum))), model, start)
    assert fit.parameters == pytest.approx(truth, rel=2e-3)
    np.testing.assert_allclose(fit(result.k), spectrum(result.k), rtol=2e-3)


def test_ranges_bad_fits_and_plots():
    def bent(k):
        return 2 * k**-1.0 * np.maximum(k / 1.2, 1) ** -5

    (result,) = results_for(bent, 1, fiducial=bent)
    with pytest.warns(js.AssumptionWarning, match="fits badly"):
        js.fit(result)
    with pytest.warns(js.AssumptionWarning, match="as many parameters as there are bandpowers"):
        fit = js.fit(result, k_range=(1.2, 3))
    assert (fit.used.tolist(), abs(fit.parameters["slope"] + 6) < 3 * fit.errors["slope"]) == (
        [False, False, True, True],
        True,
    )
    _, below = js.plot.fit(fit)
    np.testing.assert_allclose(below.lines[-1].get_ydata(), fit.residuals)
    plt.close("all")
    with pytest.warns(js.ConvergenceWarning, match="do not determine"), pytest.warns(js.AssumptionWarning):
        assert not js.fit(result, lambda k, a, b: a * b * k**-6, {"a": 1, "b": 2}, k_range=(1.2, 3)).converged
    with pytest.raises(ValueError, match="1 bins cannot determine 2"):
        js.fit(result, k_range=(2, 3))


@pytest.mark.parametrize(("fall", "rise"), [(-3.0, 3.0), (-4.0, 5.0)])
def test_a_power_law_through_a_valley_settles_and_is_called_bad(fall, rise):
    def valley(k):
        return k**fall + 0.02 * k**rise

    sky = reference.skies(0, 1, GRID, valley)[0]
    with pytest.warns(js.AssumptionWarning, match="fits badly"):
        fit = js.fit(js.estimate(sky, 1.0, MASKS[0], EDGES, method="pseudo", fiducial=valley, precision=0.05))
    assert fit.converged
    assert fall < fit.parameters["slope"] < rise


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_a_fit_of_real_dust_passes_through_its_strongly_correlated_bandpowers(data):
    result = js.estimate(js.read_map(data / "fields/gc_bolocam_gps.fits"))
    fit = js.fit(result, k_range=(1000, 15000))
    k, power = result.k[fit.used], result.power[fit.used]
    assert fit.converged
    local_slopes = np.diff(np.log(power / result.beam_power(k))) / np.diff(np.log(k))
    assert local_slopes.min() < fit.parameters["slope"] < local_slopes.max()
    assert np.median(power / fit.expected) == pytest.approx(1, abs=0.5)


@pytest.mark.filterwarnings("ignore:the model fits badly")
def test_a_fit_that_runs_away_is_stopped_and_says_so():
    (result,) = results_for(steep, 1, fiducial=steep)
    with pytest.warns(js.ConvergenceWarning):
        fit = js.fit(result, lambda k, a: steep(k) * (3 + 1 / (1 + a**2) ** 0.01), {"a": 1.0})  # best at a = infinity
    assert not fit.converged


def test_a_model_in_plain_numpy_gets_a_remedy():
    result = js.estimate(reference.skies(0, 1, GRID, steep)[0], 1.0, edges=EDGES)
    with pytest.raises(TypeError, match=r"write it with jax\.numpy"):
        js.fit(result, lambda k, scale: np.exp(-k / scale), {"scale": 1.0})
