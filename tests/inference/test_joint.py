"""Several fields with no settings, and what becomes of their result."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
import sacc
from astropy.table import Table

import jaxspec as js

GRID, EDGES = js.Grid((48, 48), 2 * js.ARCMIN), [700, 1800, 3200, 4800]


def red(k):
    return 1e4 * (k**2 + 400.0**2) ** -1.4


SPECTRA = {
    **{("a", "a"): red, ("b", "b"): lambda k: 4 * red(k), ("p.E", "p.E"): red, ("p.B", "p.B"): lambda k: 0.5 * red(k)},
    **{("a", "b"): lambda k: 1.9 * red(k) / (1 + (k / 3000) ** 2), ("a", "p.E"): lambda k: -0.2 * red(k)},
}
FIELDS = {
    "a": js.Field(mask=reference.holes(0, GRID.shape, 2, 2.0)),
    "p": js.Field(mask=reference.holes(1, GRID.shape, 1, 2.0), components="QU"),
    "b": js.Field(mask=reference.holes(2, GRID.shape, 2, 2.0)),
}


def sky(seed):
    return {
        name: np.asarray(values, float) for name, values in js.simulate(jax.random.key(seed), GRID, SPECTRA).items()
    }


@pytest.fixture(scope="module")
def result():
    maps = {name: js.Map(values, GRID, "uK" if name == "b" else "K", "rad") for name, values in sky(0).items()}
    return js.estimate_joint(maps, None, FIELDS, EDGES, method="pseudo")


@pytest.mark.filterwarnings("ignore:the power varies")
def test_pulls_and_chi_square():
    pulls, chi2 = [], []
    for seed in range(16):
        result = js.estimate_joint(sky(seed), GRID, FIELDS, EDGES, method="pseudo")
        spectra = [SPECTRA.get(pair, SPECTRA.get(pair[::-1], np.zeros_like)) for pair in result.power]
        misses = np.ravel(list(result.power.values())) - np.ravel(
            [reference.bin_means(own, GRID, EDGES) for own in spectra]
        )
        pulls.append(misses / np.ravel(list(result.error.values())))
        chi2.append(misses @ np.linalg.solve(result.covariance, misses) / len(misses))
    assert abs(np.mean(pulls)) < 0.15
    assert 0.85 < np.std(pulls) < 1.15
    assert 0.85 < np.mean(chi2) < 1.25


def test_it_agrees_with_one_field_and_with_two(result):
    maps = sky(0)
    cross = js.estimate(
        maps["a"], GRID, FIELDS["a"].mask, EDGES, second=maps["b"], second_mask=FIELDS["b"].mask, method="pseudo"
    )
    alone = js.estimate(maps["a"], GRID, FIELDS["a"].mask, EDGES, method="pseudo")
    both = js.estimate_joint(
        {name: maps[name] for name in "ab"}, GRID, {name: FIELDS[name] for name in "ab"}, EDGES, method="pseudo"
    )
    np.testing.assert_array_equal([both.power["a", "b"], both.error["a", "b"]], [cross.power, cross.error])
    for pair, other in ((("a", "a"), alone), (("a", "a"), cross.autos[0]), (("b", "a"), cross)):
        np.testing.assert_allclose(result.power[pair], other.power, rtol=1e-9)
        np.testing.assert_allclose(result.error[pair], other.error, rtol=0.07)  # draws are good to 2%
    np.testing.assert_allclose(result.estimator(maps)["p.B", "b"], result.power["p.B", "b"], rtol=1e-9)


def test_faint_b_modes_are_measured_as_well_as_alone():
    spectra = SPECTRA | {("p.B", "p.B"): lambda k: 1e-3 * red(k)}
    maps = {name: np.asarray(values) for name, values in js.simulate(jax.random.key(0), GRID, spectra).items()}
    alone = js.estimate(maps["p"], GRID, FIELDS["p"].mask, EDGES, components="QU")
    joint = js.estimate_joint({name: maps[name] for name in "ap"}, GRID, {name: FIELDS[name] for name in "ap"}, EDGES)
    assert joint.settings["fields"]["p"]["method"] == "optimal"
    np.testing.assert_allclose(joint.power["p.B", "p.B"], alone.power["BB"], rtol=1e-9)
    np.testing.assert_allclose(joint.error["p.B", "p.B"], alone.error["BB"], rtol=0.1)


def model(k, level, ratio):
    return {("a", "a"): level * red(k), ("b", "b"): ratio * level * red(k), ("p.E", "a"): -0.2 * level * red(k)}


def test_a_fit_is_the_peak_of_the_likelihood(result):
    fit = js.fit(result, model, {"level": 2.0, "ratio": 1.0})
    assert (fit.converged, fit.dof, list(fit.residuals)) == (True, 7, [("a", "a"), ("a", "p.E"), ("b", "b")])
    for name, truth in {"level": 1, "ratio": 4}.items():
        assert abs(fit.parameters[name] - truth) < 3 * fit.errors[name]
    likelihood = js.BandpowerLikelihood(result, spectra=list(fit.residuals))

    def log_likelihood(values):
        return likelihood({pair: lambda k, pair=pair: model(k, *values)[pair] for pair in model(1.0, *values)})

    best = np.array(list(fit.parameters.values()))
    covariance = np.linalg.inv(-jax.hessian(log_likelihood)(best))
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(errors, list(fit.errors.values()), rtol=0.05)
    # The fit takes the fiducial outside the bins, and the likelihood the model.
    assert np.all(np.abs(covariance @ jax.grad(log_likelihood)(best)) < 0.2 * errors)
    one = js.fit(result, "powerlaw", name=("b", "b"), k_range=(1000, 5000))
    assert abs(one.parameters["slope"] + 2.65) < 3 * one.errors["slope"]
    assert (
        js.plot.fit(fit, name=("b", "b"))[1].lines[-1].get_ydata().ravel().tolist() == fit.residuals["b", "b"].tolist()
    )
    plt.close("all")
    with pytest.raises(ValueError, match="does not give"):
        js.fit(result, model, fit.parameters, spectra=[("a", "b")])


def test_a_saved_result_is_fitted_and_exported_without_planning(result, tmp_path, monkeypatch):
    js.save(result, tmp_path / "saved")
    monkeypatch.setattr("jaxspec.estimators.planning.plan_recipe", None)
    loaded = js.load(tmp_path / "saved")
    start = {"level": 1.0, "ratio": 4.0}
    assert js.fit(loaded, model, start).parameters == js.fit(result, model, start).parameters
    js.write_table(loaded, tmp_path / "a.sacc")
    js.plot.triangle(loaded, theory=SPECTRA)
    plt.close("all")


def test_sectors_and_xarray():
    maps = {name: sky(0)[name] for name in "ab"}
    result = js.estimate_joint(maps, GRID, edges=EDGES, sectors=2, method="pseudo")
    alone = js.estimate(maps["b"], GRID, edges=EDGES, sectors=2, method="pseudo")
    dataset = result.to_xarray()
    assert dataset["b_x_b"].dims == ("k", "angle")
    np.testing.assert_allclose(dataset["b_x_b"], alone.power, rtol=1e-9)
    np.testing.assert_allclose(dataset["b_x_b_error"], alone.error, rtol=0.07)


def test_uneven_fields_get_larger_errors():
    maps = sky(1)
    uneven = {name: maps[name] * (1 + 0.7 * np.sin(np.arange(48) / 5)) for name in "ab"}
    with pytest.warns(js.AssumptionWarning, match="the errors grew"):
        result = js.estimate_joint(uneven, GRID, edges=EDGES)
    assert np.diag(result.covariance)[-1] > 2 * np.diag(result.gaussian_covariance)[-1]
    np.testing.assert_array_equal(
        js.estimate_joint(uneven, GRID, edges=EDGES, errors="gaussian").covariance, result.gaussian_covariance
    )


def test_files_and_the_plot(result, tmp_path):
    js.save(result, tmp_path / "saved")
    loaded = js.load(tmp_path / "saved")
    assert (repr(loaded), loaded.units, loaded.settings) == (repr(result), result.units, result.settings)
    np.testing.assert_allclose(loaded.estimator(sky(0))["a", "p.E"], result.power["a", "p.E"], rtol=1e-9)

    js.write_table(result, tmp_path / "a.ecsv")
    table = Table.read(tmp_path / "a.ecsv")
    np.testing.assert_array_equal(table["p.E_x_b_error"], result.error["b", "p.E"])
    assert (table["a_x_b"].unit, np.shape(table.meta["covariance"])) == ("K uK sr", (30, 30))

    js.write_table(result, tmp_path / "a.sacc")
    stored = sacc.Sacc.load_fits(str(tmp_path / "a.sacc"))
    assert {name: tracer.spin for name, tracer in stored.tracers.items()} == {"a": 0, "p": 2, "b": 0}
    _, power, covariance, rows = stored.get_ell_cl("cl_0b", "b", "p", return_cov=True, return_ind=True)
    np.testing.assert_array_equal(
        [power, np.diag(covariance) ** 0.5], [result.power["b", "p.B"], result.error["b", "p.B"]]
    )
    windows = stored.get_bandpower_windows(rows)
    np.testing.assert_allclose(
        red(windows.values) @ windows.weight, result.estimator.predict({("b", "p.B"): red})["b", "p.B"], rtol=1e-3
    )

    axes = js.plot.triangle(result, theory=SPECTRA)
    assert (axes[3, 1].get_title(), axes[1, 3]) == ("p.E \u00d7 b", None)
    np.testing.assert_array_equal(axes[3, 0].containers[0][0].get_ydata(), result.power["a", "b"])
    plt.close("all")


def test_bad_input_is_named():
    maps = sky(0)
    coarser = js.Map(maps["b"], js.Grid(GRID.shape, 3 * js.ARCMIN), "", "rad")
    for given, spacing, fields, message in (
        ({"a": maps["a"], "b": maps["b"][1:]}, GRID, None, r"field 'b', the map has shape \(47, 48\)"),
        ({"a": js.Map(maps["a"], GRID, "", "rad"), "b": coarser}, None, None, "has pixels of"),
        ({"a": maps["a"], "b": maps["a"].copy()}, GRID, None, "hold the same map"),
        ({"a": maps["a"], "c": maps["b"]}, GRID, FIELDS, "give one for each"),
        ({"a.x": maps["a"]}, GRID, None, "without a dot"),
    ):
        with pytest.raises(ValueError, match=message):
            js.estimate_joint(given, spacing, fields)
