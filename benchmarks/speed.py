"""Speed on the scene, beside peers measured in the same run. The peers come with the `peers` extra."""

import argparse
import importlib.util
import os
import resource
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import mne
import nitime.algorithms
import numpy as np
import pixell.enmap
import scipy.fft
import scipy.signal
from scene import CMB, EDGES, GRID, MASK, PAPER, one_fft, peak_gib, seconds

import jaxspec as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=7)
ROUNDS = parser.parse_args().rounds
SKIES = np.asarray(js.simulate(jax.random.split(jax.random.key(0), 32), GRID, CMB))
TAPERS, EIGENVALUES = scipy.signal.windows.dpss(384, 3.0, 5, return_ratios=True)
WINDOWS = np.einsum("ay,bx->abyx", TAPERS, TAPERS).reshape(25, *GRID.shape)


def row(name, work, peer=one_fft, *, items=1, faster=False, unit="FFTs", target="", rounds=ROUNDS):
    """`peer` returns its own time. The two alternate, so that a busy machine slows both, and the median is kept."""
    first = seconds(work)
    pairs = np.array([(min(seconds(work) for _ in range(2)) / items, peer()) for _ in range(rounds)])
    ratio, time = np.median(pairs[:, 0] / pairs[:, 1]), np.median(pairs[:, 0])
    compiling = max(first - time * items, 0)
    print(
        f"{name:44}{1e3 * time:9.2f}{compiling:9.1f}{peak_gib():6.1f}{1 / ratio if faster else ratio:10.1f} "
        f"{unit:22}{target}",
        flush=True,
    )


def scipy_eigenspectra(sky, windows=WINDOWS, together=5):
    modes = (scipy.fft.rfft2(sky * windows[start : start + together], workers=-1) for start in range(0, 25, together))
    return [part.real**2 + part.imag**2 for part in modes]


def numpy_adaptive(sky):
    spectra, eigenvalues = (
        np.concatenate(scipy_eigenspectra(sky - sky.mean())).reshape(25, -1),
        np.outer(EIGENVALUES, EIGENVALUES).reshape(25, 1),
    )
    power, previous, leak = spectra[:2].mean(0), 0, (1 - eigenvalues) * sky.var()
    while np.max(np.abs(power - previous) / power) > 1e-4:
        weights = eigenvalues / (eigenvalues * power + leak) ** 2
        power, previous = np.einsum("tm,tm->m", weights, spectra) / weights.sum(0), power
    return power


def plan(tapers, radius=1.0):
    return js.Estimator(
        GRID, EDGES, mask=MASK, tapers=tapers, prewhitener=js.DiscDifference(radius * js.ARCMIN, 0.02), fiducial=CMB
    )


def estimators():
    row("planning one window", lambda: plan(js.Boxcar()), target="<= 600")
    row(
        "planning 5 x 5 tapers, new parameters",
        lambda: plan(js.Slepian(np.random.uniform(2.9, 3.1), 5)),
        target="<= 3,500",
        rounds=3,
    )
    single, multiple = plan(js.Boxcar()), plan(PAPER["tapers"])
    for dtype in (np.float64, np.float32):
        name, maps, host, windows = (
            dtype.__name__,
            jnp.asarray(SKIES, dtype),
            SKIES[0].astype(dtype),
            WINDOWS.astype(dtype),
        )

        def scipy_time(host=host, windows=windows):
            return min(seconds(lambda n=n: scipy_eigenspectra(host, windows, n)) for n in (1, 5, 25))

        row(
            f"batch, one window, {name}",
            lambda maps=maps: single(maps),
            lambda dtype=dtype: one_fft(dtype=dtype),
            items=32,
            target="<= 2.5",
        )
        row(
            f"batch, 5 x 5 tapers, {name}",
            lambda maps=maps: multiple(maps),
            scipy_time,
            items=32,
            faster=True,
            unit="x as fast as SciPy",
            target=">= 3",
        )
        row(
            f"adaptive multitaper to 1e-4, {name}",
            lambda maps=maps: js.multitaper(maps[0], GRID, tol=1e-4),
            lambda host=host: seconds(lambda: numpy_adaptive(host)),
            faster=True,
            unit="x as fast as NumPy",
            target=">= 20",
            rounds=2,
        )
    sky = jnp.asarray(SKIES[0])
    for name, estimator in (("one window", single), ("5 x 5 tapers", multiple)):
        value, both = (
            jax.jit(lambda x, e=estimator: e(x).sum()),
            jax.jit(jax.value_and_grad(lambda x, e=estimator: e(x).sum())),
        )
        row(
            f"value and gradient, {name}",
            lambda both=both: both(sky),
            lambda value=value: min(seconds(lambda: value(sky)) for _ in range(3)),
            unit="x the value",
            target="<= 4",
        )


def series():
    x = scipy.signal.lfilter(
        [1], [1, -2.7607, 3.8106, -2.6535, 0.9238], np.random.default_rng(0).normal(size=(64, 4096))
    )
    peers = (
        lambda: mne.time_frequency.psd_array_multitaper(x, 1.0, bandwidth=8 / 4096, adaptive=True, verbose="error"),
        lambda: nitime.algorithms.multi_taper_psd(x, NW=4, adaptive=True, jackknife=False),
    )
    row(
        "64 adaptive spectra of 4,096 samples",
        lambda: js.psd(x),
        lambda: min(map(seconds, peers)),
        faster=True,
        unit="x MNE's or nitime's",
        target=">= 5",
        rounds=5,
    )


def other_packages():
    shape, wcs = pixell.enmap.geometry(pos=(0, 0), shape=GRID.shape, res=GRID.spacing[0])
    sky = pixell.enmap.enmap(SKIES[0], wcs)
    row(
        "pixell: a binned periodogram, not decoupled",
        lambda: np.asarray(pixell.enmap.lbin(np.abs(pixell.enmap.fft(sky * MASK.reshape(shape))) ** 2, 300)[0]),
    )
    if importlib.util.find_spec("pymaster") is None:
        return print("NaMaster is not installed.")
    import pymaster

    side, bins, workspace = (
        384 * GRID.spacing[0],
        pymaster.NmtBinFlat(EDGES[:-1], EDGES[1:]),
        pymaster.NmtWorkspaceFlat(),
    )

    def field():
        return pymaster.NmtFieldFlat(side, side, MASK.astype(float), [SKIES[0]])

    print(
        "NaMaster's coupling matrix: "
        f"{seconds(lambda: workspace.compute_coupling_matrix(field(), field(), bins)) / one_fft():,.0f} FFTs"
    )
    return row(
        "NaMaster: a map", lambda: workspace.decouple_cell(pymaster.compute_coupled_cell_flat(*[field()] * 2, bins))
    )


def command():
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/sky.npy", np.where(MASK, SKIES[0], np.nan))
        arguments = [
            sys.executable,
            "-m",
            "jaxspec",
            "estimate",
            f"{folder}/sky.npy",
            "--pixel",
            "1.25arcmin",
            "--bins",
            "150:4650:300",
        ]
        environment = {**os.environ, "JAXSPEC_CACHE": f"{folder}/cache"}
        for name, target in (("cold", "<= 60,000"), ("cached", "<= 20,000")):
            before = one_fft()
            time = seconds(
                lambda: subprocess.run(arguments, env=environment, check=True, capture_output=True).returncode
            )
            ratio, memory = time / np.median([before, one_fft(), one_fft()]), peak_gib(resource.RUSAGE_CHILDREN)
            print(
                f"{'jaxspec estimate, ' + name:44}{1e3 * time:9.0f}{'':9}{memory:6.1f}{ratio:10,.0f} {'FFTs':22}"
                f"{target}"
            )


print(
    f"JAX {jax.__version__}, {os.cpu_count()} cores; one FFT takes {1e3 * one_fft():.2f} ms. Compiling is in s, "
    "and GiB is the peak so far."
)
print(f"{'':44}{'run, ms':>9}{'compile':>9}{'GiB':>6}{'ratio':>10}")
for part in (command, estimators, series, other_packages):
    part()
