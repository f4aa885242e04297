"""Results in the hands of sacc, candl and xarray."""

import dataclasses

import candl
import jax
import numpy as np
import pytest
import reference
import sacc
import xarray

import jaxspec as js

GRID, EDGES = js.Grid((24, 24), 3 * js.ARCMIN), np.array([500.0, 1800, 3100])
SPECTRA = {name: js.cmb_spectrum(name) for name in ("TT", "TE", "EE", "BB")}
MODEL = {name: lambda k, s=spectrum: s(k) * (k / 1500 + 1e-9) ** 0.2 for name, spectrum in SPECTRA.items()}


def d_ell(name, ell):
    return MODEL[name](ell) * ell * (ell + 1) / (2 * np.pi) if name in MODEL else 0.0 * ell


@pytest.fixture(scope="module")
def result():
    estimator = js.PolarizedEstimator(
        GRID, EDGES, mask=reference.holes(0, GRID.shape, 2, 2.0), tapers=js.Boxcar(), fiducial=SPECTRA
    )
    power = estimator(reference.polarized_skies(0, 1, GRID, SPECTRA)[0])
    covariance = estimator.covariance(SPECTRA, jax.random.key(0), draws=30)
    return js.Result(estimator.k, EDGES, power, covariance, estimator, unit="uK_CMB", spacing_unit="rad")


def test_sacc_holds_the_windows_between_spectra(result, tmp_path):
    js.write_table(result, tmp_path / "out.sacc")
    stored = sacc.Sacc.load_fits(str(tmp_path / "out.sacc"))
    _, power, covariance, rows = stored.get_ell_cl(
        "cl_bb", "polarization", "polarization", return_cov=True, return_ind=True
    )
    np.testing.assert_array_equal(power, result.power["BB"])
    np.testing.assert_array_equal(covariance, result.covariance[10:, 10:])
    own, points = stored.get_bandpower_windows(rows), [stored.data[row] for row in rows]
    from_e = [point["window"].weight[:, point["window_ind_from_ee"]] for point in points]
    for name, windows in (("BB", own.weight.T), ("EE", from_e)):
        table = js.Spectrum(own.values, MODEL[name](own.values), beyond="constant")
        np.testing.assert_allclose(windows @ table.power, result.estimator.predict({name: table})["BB"], rtol=1e-8)


def test_sacc_as_the_simons_observatory_reads_it(result, tmp_path):
    """The names, the order of TE's tracers and the use of D_ell are those of MFLike 1.0.2."""
    js.write_table(result, tmp_path / "out.sacc", tracer="LAT_93", frequency=93)
    stored = sacc.Sacc.load_fits(str(tmp_path / "out.sacc"))
    assert [(name, tracer.nu[0], tracer.bandpass[0]) for name, tracer in stored.tracers.items()] == [
        ("LAT_93_s0", 93, 1),
        ("LAT_93_s2", 93, 1),
    ]
    ell, power, rows = stored.get_ell_cl("cl_0e", "LAT_93_s0", "LAT_93_s2", return_ind=True)
    windows, factor = stored.get_bandpower_windows(rows), ell * (ell + 1) / (2 * np.pi)
    np.testing.assert_allclose(power, factor * result.power["TE"])
    theory = d_ell("TE", np.arange(9001.0))[windows.values]
    np.testing.assert_allclose(theory @ windows.weight, factor * result.estimator.predict(MODEL)["TE"], rtol=1e-3)


def test_candl_agrees_with_our_likelihood(result, tmp_path):
    theirs = candl.Like(js.write_candl(result, tmp_path / "set"), add_logdet=False)
    ours, ell = (
        js.BandpowerLikelihood(result.estimator, result.power, result.covariance),
        np.asarray(theirs.ells, float),
    )
    peak = js.BandpowerLikelihood(result.estimator, result.estimator.predict(MODEL), result.covariance)(MODEL)
    value = theirs.log_like({"Dl": {name: d_ell(name, ell) for name in result.power}})
    assert value == pytest.approx(float(ours(MODEL) - peak), abs=1e-3)
    with pytest.raises(FileExistsError):
        js.write_candl(result, tmp_path / "set")
    assert candl.Like(js.write_candl(result, tmp_path / "set", lmax=4000, overwrite=True)).ell_max == 4000


def test_a_result_converts_to_xarray_and_netcdf(result, tmp_path):
    result.to_xarray().to_netcdf(tmp_path / "out.nc")
    dataset = xarray.load_dataset(tmp_path / "out.nc")
    np.testing.assert_array_equal(dataset["BB"].sel(k=result.k), result.power["BB"])
    np.testing.assert_array_equal(dataset["covariance"], result.covariance)
    assert (dataset["EE_error"].units, dataset.method) == ("(uK_CMB)^2 sr", "pseudo")


@pytest.mark.parametrize("selection", ["BB only", ["TB remove", "EB remove"], "ell>1800 remove"])
def test_candl_can_leave_spectra_out(result, tmp_path, selection):
    exact = dataclasses.replace(result, power=result.estimator.predict(MODEL))
    theirs = candl.Like(js.write_candl(exact, tmp_path / "set"), data_selection=selection)
    theory = {name: d_ell(name, np.asarray(theirs.ells, float)) for name in result.power}
    assert theirs.N_bins_total < 12
    assert theirs.log_like({"Dl": theory}) == pytest.approx(0, abs=1e-3)
    assert np.isfinite(theirs.log_like({"Dl": {name: theory[name] for name in theirs.spec_types}}))
