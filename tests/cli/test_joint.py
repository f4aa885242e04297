"""`jaxspec joint` on splits and on galaxies."""

import numpy as np
import pytest
import reference
import sacc
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner

import jaxspec as js
from jaxspec.cli.main import main

GRID = js.Grid((48, 48), 2 * js.ARCMIN)
OPTIONS = "--pixel 2arcmin --bins 600:3600:1000 --method pseudo --no-cache"
MODEL = """
import jaxspec as js

def model(k, amplitude=0.8):
    return dict.fromkeys([("f090", "f090"), ("f090", "f150"), ("f150", "f150")], amplitude * js.cmb_spectrum()(k))
"""


def run(words):
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    return result.exit_code, result.stdout, result.stderr


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_splits_give_null_tests_and_a_fit(tmp_path):
    sky = reference.polarized_skies(0, 1, GRID, {"TT": js.cmb_spectrum()})[0, 0]
    splits = sky + 5 * np.random.default_rng(0).normal(size=(2, 3, *GRID.shape))
    for band, number in np.ndindex(2, 3):
        fits.writeto(f"{('f090', 'f150')[band]}_set{number}.fits", splits[band, number])
    (tmp_path / "model.py").write_text(MODEL)
    outputs = "-o all.ecsv --plot all.png --save all.npz --null f090,f150:f150,f150"
    status, printed, notes = run(
        f"joint f090_*.fits f150_*.fits --cut kx=300 --cut none --fit model.py {outputs} {OPTIONS}"
    )
    assert status == 0, notes
    assert "Null tests: 0 of 4 fail" in printed
    fields = {"f090": js.Field(splits=True, cut=js.Stripes(kx=300)), "f150": js.Field(splits=True)}
    result = js.estimate_joint(
        dict(zip(fields, splits, strict=True)), GRID, fields, np.arange(600, 3601, 1000), method="pseudo"
    )
    table = Table.read("all.ecsv")
    np.testing.assert_allclose(table["f090_x_f150"], result.power["f090", "f150"], rtol=1e-6)
    tested = table.meta["null_tests"]["f090 x f090 - f150 x f150"]
    assert tested["pte"] == pytest.approx(js.null_test(result, ("f090", "f090"), ("f150", "f150")).pte, rel=1e-3)
    assert abs(table.meta["fit"]["parameters"]["amplitude"] - 1) < 3 * table.meta["fit"]["errors"]["amplitude"]

    status, printed, _ = run("fit all.npz --fit-spectrum f150,f090 --plot fit.png --no-cache")
    assert (status, "slope" in printed) == (0, True)
    with pytest.warns(js.AssumptionWarning, match="fits badly"):
        above, _ = js.plot.fit(js.fit(result, "powerlaw", spectra=list(result.power)))
    assert (above.get_xscale(), above.get_yscale()) == ("log", "log")
    for words, message in (
        ("--null a,b", "--null must be"),
        ("--cut k=3", "--cut must name"),
        ("--fit x", "Python file"),
    ):
        status, _, notes = run(f"joint f090_*.fits f150_*.fits {words} {OPTIONS}")
        assert (status, message in notes) == (1, True)


def test_galaxies_are_written_as_firecrown_reads_them(tmp_path):
    for name, pixels in zip(
        ("d", "g1", "g2", "k"), np.random.default_rng(0).normal(size=(4, *GRID.shape)), strict=True
    ):
        np.save(name, pixels)
    (tmp_path / "nz.csv").write_text("z,near,far\n0.1,1,0\n0.5,3,1\n1.0,0,4\n")
    fields = "d.npy g1.npy,g2.npy k.npy --name lens0 --name src0 --name kappa --convention array"
    fields += " --components T --components QU --components T --tracer counts --tracer shear --tracer convergence"
    status, _, notes = run(f"joint {fields} --nz nz.csv --nz nz.csv --nz none -o g.sacc {OPTIONS}")
    assert (status, "its other columns are near, far" in notes) == (1, True)
    status, _, notes = run(f"joint {fields} --nz nz.csv:near --nz nz.csv:2 --nz none -o g.sacc --save g.npz {OPTIONS}")
    assert status == 0, notes

    data, result = sacc.Sacc.load_fits("g.sacc"), js.load("g.npz")
    np.testing.assert_array_equal([data.tracers["lens0"].nz, data.tracers["src0"].nz], [[1, 3, 0], [0, 1, 4]])
    assert [own.quantity for own in data.tracers.values()] == ["galaxy_density", "galaxy_shear", "cmb_convergence"]
    assert set(data.get_data_types()) <= set(dir(sacc.standard_types))
    for kind, tracers, pair in [
        ("galaxy_density_cl", ("lens0", "lens0"), ("lens0", "lens0")),
        ("galaxy_shearDensity_cl_e", ("src0", "lens0"), ("src0.E", "lens0")),
        ("galaxy_shear_cl_ee", ("src0", "src0"), ("src0.E", "src0.E")),
        ("cmbGalaxy_convergenceDensity_cl", ("kappa", "lens0"), ("kappa", "lens0")),
        ("cmbGalaxy_convergenceShear_cl_e", ("kappa", "src0"), ("kappa", "src0.E")),
        ("cmb_convergence_cl", ("kappa", "kappa"), ("kappa", "kappa")),
    ]:
        _, power, covariance, rows = data.get_ell_cl(kind, *tracers, return_cov=True, return_ind=True)
        window = data.get_bandpower_windows(rows)
        np.testing.assert_allclose(window.weight.sum(0), 1)
        expected = result.estimator.predict({pair: lambda k: 1e-7 * np.exp(-k / 900)})[pair]
        pulls = (power - 1e-7 * np.exp(-window.values / 900) @ window.weight) / np.diag(covariance) ** 0.5
        np.testing.assert_allclose(pulls, (result.power[pair] - expected) / result.error[pair], atol=1e-3)


def test_tracers_refuse_what_they_cannot_be():
    for arguments, message in [(("shear",), "needs the redshifts"), (("counts", [1, 0], [1, 1]), "increasing")]:
        with pytest.raises(ValueError, match=message):
            js.Tracer(*arguments)
