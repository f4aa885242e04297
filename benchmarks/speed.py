"""Speed on the scene, beside peers measured in the same run. The peers come with the `peers` extra.

It runs on JAX's default device. On a GPU, the unit is `jnp.fft.rfft2`, and the part `accelerator` applies too.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.signal
from scene import CMB, EDGES, GRID, MASK, PAPER, one_fft, peak_gib, run_parts, seconds

import jaxspec as js

ROUNDS = 7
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
    row("planning one window", lambda: plan(js.Boxcar()), target="<= 250")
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
            target="<= 1.8" if dtype is np.float64 else "<= 2",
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


def optimal():
    def plan_it():
        return js.Estimator(GRID, EDGES, mask=MASK, fiducial=CMB, method="optimal")

    row("planning the optimal method", plan_it, target="<= 20,000", rounds=1)
    estimator, maps = plan_it(), jnp.asarray(SKIES)
    row("batch, the optimal method", lambda: estimator(maps), items=32, target="<= 10")


def accelerator():
    """Batches that are large enough to fill a GPU, and how far their bandpowers lie from those of the CPU."""
    count = 32 if jax.default_backend() == "cpu" else 512
    maps = jnp.asarray(np.resize(SKIES, (count, *GRID.shape)), np.float32)
    optimal = js.Estimator(GRID, EDGES, mask=MASK, fiducial=CMB, method="optimal")
    for name, estimator in (("one window", plan(js.Boxcar())), ("tapers", plan(PAPER["tapers"])), ("optimal", optimal)):
        measure = jax.jit(estimator)
        row(
            f"jitted batch of {count}, {name}, float32",
            lambda measure=measure: measure(maps),
            lambda: one_fft(dtype=np.float32),
            items=count,
            target="<= 2" * (name == "one window"),
            rounds=3,
        )
        on_cpu = np.asarray(estimator(jax.device_put(SKIES, jax.devices("cpu")[0])))
        misses = np.abs(np.asarray(measure(maps))[:32] - on_cpu) / on_cpu.std(0)
        print(f"  at most {misses.max():.1g} sigma from float64 on the CPU; the goal is 0.01")


def automatic():
    for side, rounds in ((512, ROUNDS), (2048, 1)):
        grid = js.Grid((side, side), GRID.spacing)
        sky, mask = np.asarray(js.simulate(jax.random.key(0), grid, CMB)), js.source_mask(jax.random.key(1), grid)
        row(
            f"js.estimate with no settings, {side}^2",
            lambda sky=sky, grid=grid, mask=mask: js.estimate(sky, grid, mask).power,
            lambda grid=grid: one_fft(grid.shape),
            target="<= 500",
            rounds=rounds,
        )


def prime_side():
    def timer(side):
        estimator = js.Estimator(js.Grid((side, side), GRID.spacing), EDGES, **{**PAPER, "tapers": js.Boxcar()})
        maps = jnp.asarray(np.random.default_rng(0).normal(size=(16, side, side)))
        return lambda: estimator(maps)

    fast = timer(512)
    row(
        "batch, one window, 509^2",
        timer(509),
        lambda: min(seconds(fast), seconds(fast)),
        unit="x 512^2",
        target="<= 1.5",
    )
    bare = np.median([one_fft((509, 509)) / one_fft((512, 512)) for _ in range(ROUNDS)])
    print(f"SciPy's FFT alone takes {bare:.1f} times as long at 509^2 as at 512^2.")


def series():
    import mne
    import nitime.algorithms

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
    import pixell.enmap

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
    """On public maps if JAXSPEC_TEST_DATA holds them, or else on a simulated map of the size of Lupus."""
    floor = (
        "import jax, astropy.io.fits, astropy.wcs; jax.numpy.fft.rfft2(jax.numpy.ones((256, 256))).block_until_ready()"
    )
    with tempfile.TemporaryDirectory() as folder:
        data = Path(os.environ.get("JAXSPEC_TEST_DATA", folder))
        lupus = [data / "planck/planck143_lupus_tan_2arcmin.fits"]
        others = {
            "Bolocam": [data / "fields/gc_bolocam_gps.fits"],
            "the Galactic plane": [data / "planck/planck143_galplane_car_2arcmin.fits.gz"],
            "Taurus Q and U": [data / f"planck/Taurusfwhm10_{name}map.fits" for name in "QU"],
        }
        if not lupus[0].exists():
            lupus, others = [Path(folder, "sky.npy"), "--pixel", "1.25arcmin"], {}
            np.save(lupus[0], SKIES[0, :256, :256])

        def run(*words):
            return subprocess.run([sys.executable, *words], check=True, capture_output=True).returncode

        for name, arguments, target in [("Lupus", lupus, 3.5), *((name, own, 8) for name, own in others.items())]:
            row(
                f"the command: {name}",
                lambda arguments=arguments: run("-m", "jaxspec", "estimate", *arguments),
                lambda: min(seconds(lambda: run("-c", floor)) for _ in range(2)),
                unit="x the floor",
                target=f"<= {target}",
                rounds=1 if target == 8 else 2,
            )


print(
    f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {os.cpu_count()} cores; one FFT takes "
    f"{1e3 * one_fft():.2f} ms. Compiling is in s, and GiB is the peak so far."
)
print(f"{'':44}{'run, ms':>9}{'compile':>9}{'GiB':>6}{'ratio':>10}")
run_parts(__doc__, command, estimators, optimal, accelerator, automatic, prime_side, series, other_packages)
