"""Any ordinary name can be written, and what cannot be written says so."""

import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import sacc
from astropy.table import Table

import jaxspec as js

MAPS = np.random.default_rng(0).normal(size=(6, 24, 24))
GRID = js.Grid((24, 24), 10 * js.ARCMIN)
NAMES = ["\u03ba", "=temp\u00e9rature", "#1: it's <b>", "\u6e29\u5ea6" * 20, "a", "A"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def joint():
    maps = {name: js.Map(pixels, GRID, "\u00b5K", "rad") for name, pixels in zip(NAMES, MAPS, strict=True)}
    return js.estimate_joint(maps, edges=[200, 1000], errors="gaussian", precision=0.3)


def refusal(*words, limit=""):
    program = f"import resource as r, runpy; {limit and f'r.setrlimit({limit});'} runpy.run_module('jaxspec')"
    done = subprocess.run([sys.executable, "-B", "-c", program, *words], capture_output=True, text=True)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    return done.stderr.splitlines()[-1]


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_names_stay_text_in_every_table(joint):
    columns = joint.columns()
    for ending in ("ecsv", "fits", "csv"):
        js.write_table(joint, "\u6e29" * 80 + f".{ending}")
    ecsv = Table.read("\u6e29" * 80 + ".ecsv", encoding="utf-8")
    assert ecsv.colnames == list(columns)
    stored = Table.read("\u6e29" * 80 + ".fits", hdu=1)
    renamed = json.loads(stored.meta["SETTINGS"])["column_names"]
    assert {renamed.get(name, name): stored[name][0] for name in stored.colnames} == {
        n: v[0] for n, v in columns.items()
    }
    with open("\u6e29" * 80 + ".csv", encoding="utf-8", newline="") as file:
        header = next(csv.reader(file))
    assert [name.removeprefix("'") for name in header[:-2]] == list(columns)
    assert not [name for name in header if name.startswith("=")]
    assert "<b>" not in joint._repr_html_()


def test_sacc_has_whole_multipoles_units_and_any_name(joint):
    js.write_table(joint, "joint.sacc")
    js.write_table(js.estimate(js.Map(MAPS[0], GRID, "uK", "rad"), edges=[200, 1000], method="pseudo"), "one.sacc")
    for name, count in (("joint.sacc", len(NAMES)), ("one.sacc", 1)):
        stored = sacc.Sacc.load_fits(name)
        assert [tracer.map_unit for tracer in stored.tracers.values()] == ["uK"] * count
        assert np.arange(10_000)[stored.get_bandpower_windows([0]).values][7] == 7
    np.testing.assert_allclose(sacc.Sacc.load_fits("joint.sacc").mean, np.ravel(list(joint.power.values())))


def test_what_a_format_cannot_hold_is_refused_before_the_measurement():
    np.save("flat.npy", np.ones((24, 24, 24)))  # measuring it would end in another message
    assert "2-D maps" in refusal("estimate", "flat.npy", "--pixel", "1,1,1", "-o", "out.sacc")
    np.save("flat.npy", np.ones((24, 24)))
    assert "temperature" in refusal("estimate", "flat.npy", "--pixel", "2arcmin", "--unit", "Jy", "--candl", "set")


@on_linux
@pytest.mark.parametrize("output", ["--plot out.pdf", "-o out.fits", "--save out.jaxspec", "--candl out"])
def test_a_failed_write_names_its_file_and_leaves_nothing(output):
    np.save("map.npy", MAPS[0] * 100)
    words = f"estimate map.npy --pixel 10arcmin --method pseudo {output}".split()
    assert f"{words[-1]} could not be written" in refusal(*words, limit="r.RLIMIT_FSIZE, (2000, 2000)")
    assert os.listdir() == ["map.npy"]


@on_linux
def test_a_file_that_does_not_fit_in_memory_is_not_called_damaged():
    np.lib.format.open_memmap("big.npy", "w+", "f4", (46000, 46000))
    assert "does not fit in the memory" in refusal(
        "estimate", "big.npy", "--pixel", "1", limit="r.RLIMIT_AS, (2**33, 2**33)"
    )
