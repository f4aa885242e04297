"""Are the error bars honest? (estimate - truth) / error over skies that are masked, steep and not periodic."""

import warnings

import jax
import numpy as np
from scene import CMB, over_mode_counting, rms, run_parts

import jaxspec as js

SKIES, GRID, EDGES = 40, js.Grid((64, 64), 1.0), np.linspace(0.3, 3.1, 8)
SPECTRA = {
    "white": lambda k: 1 + 0 * k,
    "blue": lambda k: k**2,
    "k^(-11/3)": lambda k: k ** (-11 / 3),
    "k^-6": lambda k: k**-6.0,
    "beam and noise": lambda k: np.exp(-((2.2 * np.asarray(k)) ** 2)) / (0.01 + k**2) + 1e-4,
}
STEEP = SPECTRA["k^(-11/3)"]


def sky(number, spectrum=STEEP, grid=GRID):
    return np.asarray(js.simulate(jax.random.key(number), grid, spectrum))


def holes(number, grid=GRID):
    return js.source_mask(jax.random.key(10_000 + number), grid, fraction=0.04)


def report(name, pulls, more=""):
    chance = f"+- {np.std(np.mean(np.reshape(pulls, (len(pulls), -1)), 1)) / np.sqrt(len(pulls)):.2f}"
    print(f"{name:36}mean {np.mean(pulls):5.2f} {chance}, width {np.std(pulls):4.2f}{more}", flush=True)


def check(name, spectrum, results):
    truths = [js.bin_average(spectrum, result.estimator.grid, result.edges) for result in results]
    pulls = [(result.power - truth) / result.error for result, truth in zip(results, truths, strict=True)]
    excess = np.median([rms(over_mode_counting(result.error, result.estimator, spectrum)) for result in results])
    report(name, np.array([row[: min(map(len, pulls))] for row in pulls]), f"; errors {excess:.2f} x mode counting")


def spectra():
    with warnings.catch_warnings(record=True, action="always") as notes:
        for name, spectrum in SPECTRA.items():
            check(name, spectrum, [js.estimate(sky(n, spectrum), 1.0, holes(n)) for n in range(SKIES)])
    alarms = sum("the errors grew" in str(note.message) for note in notes)
    print(f"{alarms} of these {SKIES * len(SPECTRA)} Gaussian skies were given an excess.")


def sharp():
    """Narrow peaks inside the bins, and a wave that holds 50 times the variance of the rest."""

    def peaks(k):
        return 1 + 8 * np.cos(9 * np.asarray(k)) ** 16

    fine = js.Grid((256, 256), 1.0)
    phase = np.tensordot([0.53, 0.71], np.indices(GRID.shape), 1)
    modes = np.histogram(np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(64)] * 2)), EDGES)[0]
    of_wave = np.histogram(np.hypot(0.53, 0.71), EDGES)[0] * 50 * GRID.size / modes
    cases = {
        "narrow peaks": (lambda n: sky(n, peaks), js.bin_average(peaks, fine, EDGES)),
        "a wave": (lambda n: sky(n, SPECTRA["white"]) + 10 * np.cos(phase + n), 1 + of_wave),
    }
    warnings.simplefilter("ignore", js.AssumptionWarning)
    for name, (draw, truth) in cases.items():
        results = [js.estimate(draw(n), 1.0, holes(0), EDGES) for n in range(SKIES)]
        ratios = np.mean([result.power / truth for result in results], 0)
        report(
            name, [(result.power - truth) / result.error for result in results], f"; over the truth {ratios.round(2)}"
        )


def gaps():
    grid = js.Grid((100, 100), 1.0)
    mask = np.random.default_rng(0).random(grid.shape) > 0.3
    check("100 x 100, 30% missing", STEEP, [js.estimate(sky(n, grid=grid), 1.0, mask) for n in range(SKIES // 2)])


def cross():
    truth = -0.6 * js.bin_average(STEEP, GRID, EDGES)
    for method in ("pseudo", "optimal"):
        pulls = []
        for n in range(SKIES):
            first, second = sky(n), -0.6 * sky(n) + 0.8 * sky(1000 + n)
            result = js.estimate(first, 1.0, holes(0), EDGES, second=second, second_mask=holes(1), method=method)
            pulls.append((result.power - truth) / result.error)
        report(f"cross-spectrum, {method}", pulls)


def fits():
    for method, count in (("pseudo", 5 * SKIES), ("optimal", SKIES)):
        edges = np.geomspace(0.25, 3.0, 5)
        outcomes = [js.fit(js.estimate(sky(n), 1.0, holes(0), edges, method=method)) for n in range(count)]
        for name, truth in (("amplitude", 1.0), ("slope", -11 / 3)):
            pulls = [(fit.parameters[name] - truth) / fit.errors[name] for fit in outcomes]
            report(f"four bins, {method}: {name}", pulls)


def surveys():
    grid = js.Grid((128, 192), 1.0)
    mask = holes(0, grid) * (np.add(*np.indices(grid.shape)) > 50)
    results = [js.survey(sky(n, grid=grid), 1.0, mask, EDGES, patch=64) for n in range(SKIES)]
    report("survey of six patches", [(r.power - js.bin_average(STEEP, GRID, EDGES)) / r.error for r in results])


def large_surveys():
    """With many patches, the errors are small enough to show where the pilot misses the acoustic peaks."""
    grid, edges = js.Grid((512, 2304), 2 * js.ARCMIN), np.arange(300, 3101, 400)
    mask = js.source_mask(jax.random.key(0), grid, fraction=0.01)
    truth = js.bin_average(CMB, js.Grid((128, 128), grid.spacing), edges)
    results = (js.survey(sky(n, CMB, grid), grid.spacing, mask, edges, patch=128) for n in range(SKIES))
    pulls = np.array([(result.power - truth) / result.error for result in results])
    report("survey of 72 CMB patches", pulls, f"; means by bin {pulls.mean(0).round(2)}")


run_parts(__doc__, spectra, sharp, gaps, cross, fits, surveys, large_surveys)
