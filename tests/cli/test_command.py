"""The command, in this process where that suffices and in its own where not."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.signal
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.inference.survey import run as survey

GRID, CMB = js.Grid((48, 48), 2 * js.ARCMIN), js.cmb_spectrum()
HEADER = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRPIX1": 24.5,
    "CRPIX2": 24.5,
    "CRVAL1": 10.0,
    "CRVAL2": 60.0,
    "BUNIT": "uK",
}
BINS, EDGES = ("--bins", "600:3600:1000"), np.arange(600, 3601, 1000)
COMMAND = [sys.executable, "-m", "jaxspec"]


def run(*arguments):
    result = CliRunner().invoke(main, [*map(str, arguments), "--no-cache"], catch_exceptions=False)
    return result.exit_code, result.stdout, result.stderr


def measured(*arguments, method="pseudo"):
    status, _, notes = run("estimate", *arguments, "--method", method, "-o", "table.ecsv", "--overwrite")
    assert status == 0, notes
    return Table.read("table.ecsv"), notes


def write(name, data, matrix=((-1, 0), (0, 1)), **cards):
    steps = {f"CD{i + 1}_{j + 1}": matrix[i][j] * 2 / 60 for i in range(2) for j in range(2)}
    fits.PrimaryHDU(data, fits.Header({**HEADER, **steps, **cards})).writeto(name)
    return name


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_planck_agrees_with_namaster(data):
    table, notes = measured(
        data / "planck/planck143_clean_tan_2arcmin.fits", "--bins", "400:3100:300", "--plot", "out.png", method="auto"
    )
    assert "x = 36, y = 106" in notes
    assert "the pseudo method is used" in notes
    _, _, power, error = np.loadtxt(data / "planck/planck143_clean_namaster.txt")[1:].T
    assert np.sqrt(np.mean(((table["power"] - power) / error) ** 2)) < 1.5
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_beam_noise_theory_splits_and_planes():
    beam, random = js.GaussianBeam(3 * js.ARCMIN), np.random.default_rng(0)
    splits = reference.skies(0, 1, GRID, lambda k: CMB(k) * beam(k) ** 2) + 5 * random.normal(size=(2, 48, 48))
    np.savetxt("theory.txt", np.c_[CMB.k, CMB.power * 1e-12], header="ell C_ell[K^2]")
    truth, options = (
        reference.bin_means(CMB, GRID, EDGES),
        (*BINS, "--beam", "3arcmin", "--theory", "theory.txt"),
    )
    single, _ = measured(
        write("a.fits", splits[0]),
        *options,
        "--noise",
        "0.01mK-arcmin",
        "--plot",
        "a.pdf",
        "--save",
        "a.saved",
    )
    direct = js.estimate(
        splits[0], GRID, edges=EDGES, beam=beam, noise=25.0, method="pseudo", theory=js.read_spectrum("theory.txt")
    )
    np.testing.assert_allclose([single["power"], js.load("a.saved").power], [direct.power] * 2, rtol=1e-5)
    crossed, notes = measured("a.fits", write("b.fits", splits[1]), *options)
    assert "splits" in notes
    planes, _ = measured(
        write("cube.fits", np.stack([0 * splits[0], *splits])), *options, "--noise", "25", "--plane", "all"
    )
    np.testing.assert_allclose(np.diagonal(planes.meta["covariance"], 0, 1, 2).ravel(), planes["error"] ** 2)
    assert planes["plane"].tolist() == [1, 1, 1, 2, 2, 2]
    np.testing.assert_allclose(planes["power"][:3], single["power"], rtol=1e-5)
    for table in (single, crossed):
        assert np.all(np.abs(table["power"] - truth) < 3.5 * table["error"])


def test_polarisation_follows_the_sky_not_the_storage():
    # A pure E field: its polarisation is tangential around hot spots. With x to the west and y to the north,
    # its IAU Q and U are these derivatives of a potential.
    ky, kx = reference.wavevectors((96, 96), GRID.spacing)
    k2 = np.maximum(kx**2 + ky**2, 1)
    modes = np.fft.fft2(np.random.default_rng(0).normal(size=(96, 96))) * np.sqrt(
        js.cmb_spectrum("EE")(k2**0.5) / GRID.pixel_volume
    )
    e, q, u = np.fft.ifft2([modes, modes * (ky**2 - kx**2) / k2, modes * -2 * kx * ky / k2]).real[:, :48, :48]
    # Turning every angle by 0.1 rad from north through east makes TB and EB of known sign.
    q, u = q * np.cos(0.2) - u * np.sin(0.2), q * np.sin(0.2) + u * np.cos(0.2)
    maps, options = (
        np.stack([e + 0.1 * np.random.default_rng(1).normal(size=e.shape), q, u]),
        (*BINS, "--precision", "0.2"),
    )
    table, notes = measured(write("cube.fits", maps, CTYPE3="STOKES", CRVAL2=0.0), *options, "--plot", "all.png")
    assert "IAU convention" in notes
    np.testing.assert_allclose(table["TE"] / table["TT"], np.cos(0.2), rtol=0.1)
    np.testing.assert_allclose(table["EB"] / table["EE"], -np.tan(0.2), atol=0.06)
    forms = [
        [write("flipped.fits", maps[..., ::-1], np.eye(2), CRVAL2=0.0), "--components", "TQU"],
        [
            write("turned.fits", np.rot90(maps, 1, (1, 2)), ((0, 1), (1, 0)), CRVAL2=0.0),
            "--components",
            "TQU",
        ],
        [
            write(f"sky_{name}.fits", plane, POLCCONV="COSMO", CRVAL2=0.0)
            for name, plane in zip("IQU", maps * [[[1]], [[1]], [[-1]]], strict=True)
        ],
    ]
    for form in forms:
        other, _ = measured(*form, *options)
        for name in ("TE", "TB", "EE", "EB", "BB"):
            assert np.all(np.abs(other[name] - table[name]) < 0.1 * table[f"{name}_error"])


def test_a_survey_is_unbiased_and_resumes(monkeypatch):
    grid = js.Grid((90, 230), GRID.spacing)
    mask = reference.holes(0, grid.shape, 12, 2.0) * (np.arange(230) >= 48)
    np.save("sky.npy", reference.skies(0, 1, grid, CMB)[0])
    np.save("mask.npy", mask > 0)
    arguments = ("sky.npy", "--mask", "mask.npy", "--pixel", "2arcmin", "--patch", 48, *BINS, "--noise", "1e-6")
    table, _ = measured(*arguments)
    assert table.meta["noise"] == "1e-6"
    assert (table.meta["patches"], table.meta["skipped_patches"]) == (8, 2)
    assert np.all(np.abs(table["power"] - reference.bin_means(CMB, GRID, EDGES)) < 3.5 * table["error"])

    original, calls = survey.Survey.measure_patch, []

    def stop_at_the_fourth(*inputs):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return original(*inputs)

    monkeypatch.setattr(survey.Survey, "measure_patch", stop_at_the_fourth)
    os.remove("table.ecsv")
    assert run("estimate", *arguments, "--method", "pseudo", "-o", "table.ecsv")[0] != 0
    resumed, notes = measured(*arguments)
    assert ("resumed with 3" in notes, len(calls), os.path.exists("table.ecsv.parts")) == (True, 9, False)
    np.testing.assert_array_equal(resumed["power"], table["power"])


def test_a_cross_spectrum_with_a_template_a_hole_and_a_fit():
    first, own = reference.skies(0, 2, GRID, lambda k: 1e6 * k**-3.0)
    dirt = np.cos(np.indices(GRID.shape)[0])
    files = (
        write("a.fits", first + 500 * dirt),
        "--cross",
        write("b.fits", (own - first + 900 * dirt) / 1e3, BUNIT="mK"),
    )
    options = "--template", write("dirt.fits", dirt), "--hole", "10,30,2", "--fit", "powerlaw", "--save", "saved"
    table, _ = measured(*files, *BINS, *options, "--plot", "fit.png")
    assert np.all(
        np.abs(table["power"] + reference.bin_means(lambda k: 1e3 * k**-3.0, GRID, EDGES)) < 3.5 * table["error"]
    )
    assert [table[name].unit for name in ("power", "first", "second")] == ["mK uK sr", "uK2 sr", "mK2 sr"]
    assert js.load("saved").estimator.mask[[30, 10], [10, 30]].tolist() == [0, 1]
    status, output, _ = run("fit", "saved")
    assert (status, f"{table.meta['fit']['parameters']['slope']:.5g}" in output) == (0, True)
    status, _, error = run("estimate", "a.fits", "--cross", write("moved.fits", own, CRPIX1=30.0))
    assert (status, "reproject" in error) == (1, True)


def test_psd_measures_a_series_with_gaps():
    """An AR(1) series of daily values, of which a third are missing."""
    random = np.random.default_rng(0)
    values = scipy.signal.lfilter([1], [1, -0.9], random.normal(size=900))[200:]
    days = np.flatnonzero(random.random(700) > 0.3)
    Path("s.csv").write_text("".join(f"{np.datetime64('2019-01-01') + n},{values[n]:.5f}\n" for n in days))
    status, _, notes = run("psd", "s.csv", "--frequency-unit", "day", "-o", "all.ecsv", "--plot", "out.png")
    table = Table.read("all.ecsv")
    assert (status, "samples are missing" in notes, len(table)) == (0, True, (np.ptp(days) + 1) // 2 + 1)
    assert table.colnames == ["frequency", "power", "low", "high", "dof", "error"]
    status, _, notes = run(
        "psd", "s.csv", "--frequency-unit", "day", "--nw", 16, "--method", "optimal", "-o", "out.ecsv"
    )
    table = Table.read("out.ecsv")
    assert (status, "samples are missing" in notes, table.meta["method"]) == (0, True, "optimal")
    truth = 2 / (1.81 - 1.8 * np.cos(2 * np.pi * table["frequency"]))
    assert 0.5 < np.sqrt(np.mean(((table["power"] - truth) / table["error"])[1:] ** 2)) < 1.5
    assert np.mean((table["low"] < truth) & (truth < table["high"])) > 0.8


def test_tune_shows_a_gain():
    status, output, _ = run(
        "tune",
        write("a.fits", reference.skies(0, 1, GRID, CMB)[0]),
        *BINS,
        "--steps",
        0,
        "--save",
        "tuned",
        "--plot",
        "a.png",
    )
    _, before, after = np.loadtxt(output.splitlines()[3:]).T
    assert (status, js.load("tuned").grid.shape) == (0, (48, 48))
    assert np.sum(after**2) < 0.9 * np.sum(before**2)


def test_psd_takes_the_sampling_from_the_times(data):
    assert run("psd", data / "series/Willamette_River_395.txt", "-o", "out.csv", "--plot", "out.svg")[0] == 0
    table = Table.read("out.csv")
    assert table["frequency"][np.argmax(table["power"])] == pytest.approx(1, abs=0.13)  # the yearly flood


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.fits", "does not exist"),
        ("nan.fits", "NaN"),
        ("constant.fits", "constant"),
        ("a.fits --mask small.fits", "shape"),
        ("a.fits --mask moved.fits", "by up to 3 pixels"),
        ("a.fits --bins 9000:12000:1000", "is empty"),
        ("a.fits --bins 400:300:10", "makes no bins"),
        ("a.fits --bins 0:1e9:1e-3", "limit"),
        ("a.fits --beam 7", "such as 7.3arcmin"),
        ("a.fits --pixel 2furlongs", "unit"),
        ("a.fits a.fits", "twice"),
        ("a.fits --save a.fits --overwrite", "never replaced"),
        ("a.fits --save nan.fits", "--overwrite"),
        ("a.fits --plot nowhere/a.png", "folder"),
        ("a.fits --plot a.xyz", "format"),
    ],
)
def test_bad_input_ends_in_one_line_and_no_file(arguments, message):
    pixels = np.random.default_rng(0).normal(size=(48, 48))
    for name, content in {
        "a": pixels,
        "nan": pixels * np.nan,
        "constant": pixels * 0 + 2.7,
        "small": pixels[1:] ** 2,
    }.items():
        write(f"{name}.fits", content)
    write("moved.fits", pixels**2, CRPIX1=27.5)
    before = sorted(os.listdir())
    status, output, error = run("estimate", *arguments.split(), "-o", "out.ecsv")
    assert (status, output, error.count("\n"), sorted(os.listdir())) == (1, "", 1, before)
    assert message in error


def test_the_cache_of_jax_is_respected_unless_it_is_turned_off(tmp_path):
    np.savetxt("series.txt", np.random.default_rng(0).normal(size=50))
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment = {**os.environ, **variables}
    subprocess.run([*COMMAND, "psd", "series.txt", "--no-cache"], env=environment, check=True, capture_output=True)
    assert not list(tmp_path.glob("cache/*"))
    subprocess.run([*COMMAND, "psd", "series.txt"], env=environment, check=True, capture_output=True)
    assert list(tmp_path.glob("cache/*"))


def test_psd_states_its_unit_of_frequency():
    days = np.datetime64("2019-01-01") + np.arange(140)
    Path("s.csv").write_text("".join(f"{day},{np.sin(2 * np.pi * n / 7)}\n" for n, day in enumerate(days)))
    tables = []
    for options in ((), ("--frequency-unit", "day")):
        assert run("psd", "s.csv", *options, "-o", "out.ecsv", "--overwrite")[0] == 0
        tables.append(Table.read("out.ecsv"))
    assert [table["frequency"].unit for table in tables] == ["Hz", "1 / d"]
    np.testing.assert_allclose(tables[1]["frequency"], tables[0]["frequency"] * 86400)
    assert np.sum(tables[1]["power"]) * tables[1]["frequency"][1] == pytest.approx(0.5, rel=0.05)


def test_help_does_not_import_jax():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxspec", "estimate", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--bins" in result.stdout
    assert not {"jax", "numpy"} & {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


def test_ctrl_c_ends_cleanly(tmp_path):
    write("a.fits", np.random.default_rng(0).normal(size=(48, 48)))
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # a first entry shows that the work has begun
    with subprocess.Popen(
        [*COMMAND, "estimate", "a.fits", "--method", "optimal", "-o", "out.ecsv"],
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("cache/*-cache")):
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        error = process.communicate()[1]
    assert (process.returncode, error.strip(), sorted(os.listdir())) == (
        130,
        "Interrupted.",
        ["a.fits", "cache"],
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_plan_too_large_for_a_memory_cap_is_refused_at_once():
    np.lib.format.open_memmap("large.npy", "w+", np.float32, (8000, 8000))
    capped = "import resource as r, runpy; r.setrlimit(r.RLIMIT_AS, (2**33, 2**33)); runpy.run_module('jaxspec')"
    result = subprocess.run(
        [sys.executable, "-c", capped, "estimate", "large.npy", "--pixel", "1m"],
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "GiB" in result.stderr


def test_detrend_removes_a_plane():
    sky = reference.skies(0, 1, GRID, CMB)[0]
    tilt = np.tensordot([900, -400], np.indices(GRID.shape), 1)
    level, tilted = (
        measured(write(name, data), *BINS, "--detrend")[0] for name, data in (("a.fits", sky), ("b.fits", sky + tilt))
    )
    np.testing.assert_allclose(tilted["power"], level["power"], rtol=1e-4)


def test_a_plane_of_a_cube_takes_its_own_noise_and_mask():
    cube = reference.skies(0, 3, GRID, CMB)
    variances = np.array([1.0, 40, 90])[:, None, None] * np.ones(GRID.shape)
    masks = np.array([reference.holes(seed, GRID.shape, 2, 2.0) for seed in range(3)], float)

    def table(name, part, *words):
        files = [
            write(f"{name}{n}.fits", data[part], BUNIT=unit)
            for n, (data, unit) in enumerate([(cube, "uK"), (variances, "uK2"), (masks, "")])
        ]
        return measured(files[0], "--noise", files[1], "--mask", files[2], *BINS, *words)[0]["power"]

    np.testing.assert_allclose(table("cube", slice(None), "--plane", 2), table("plane", 2))


def test_joint_takes_an_option_once_or_for_each_map():
    spectra = {name: js.cmb_spectrum(name) for name in ("TT", "TE", "EE", "BB")}
    t, q, u = reference.polarized_skies(0, 1, GRID, spectra)[0]
    mask = reference.holes(0, GRID.shape, 2, 2.0)
    other = t + 30 * np.random.default_rng(0).normal(size=GRID.shape)

    def table(prefix, matrix, turn):
        names = {"t": t, "other": other, "Q": q, "U": u, "mask": mask}
        files = {name: write(f"{prefix}_{name}.fits", turn(data), matrix) for name, data in names.items()}
        words = f"{files['t']} {files['other']} {files['Q']},{files['U']} --name a --name b --name p".split()
        options = f"--mask {files['mask']} --noise none --noise 900 --noise none --convention iau".split()
        options += ["--method", "pseudo"]
        status, _, notes = run("joint", *words, *options, *BINS, "-o", f"{prefix}.ecsv", "--plot", f"{prefix}.png")
        assert status == 0, notes
        return Table.read(f"{prefix}.ecsv")

    plain, mirrored = table("plain", ((-1, 0), (0, 1)), np.array), table("mirrored", ((1, 0), (0, 1)), np.fliplr)
    np.testing.assert_allclose(plain["a_x_a"], js.estimate(t, GRID, mask, EDGES, method="pseudo").power, rtol=1e-3)
    assert np.all(np.abs(plain["b_x_b"] - plain["a_x_a"]) < 3 * plain["b_x_b_error"])
    for name in ("a_x_p.E", "b_x_p.B"):
        np.testing.assert_allclose(mirrored[name], plain[name], rtol=1e-6)
    status, _, notes = run(
        "joint", "plain_t.fits", "plain_other.fits", "plain_Q.fits", "--beam", "2arcmin", "--beam", "none"
    )
    assert (status, "2 times for 3 maps" in notes) == (1, True)
