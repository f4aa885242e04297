"""Series with gaps: how often the 95% intervals cover the truth, and what the gaps cost in time and memory."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.signal
from scene import peak_gib, run_parts, seconds

import jaxspec as js

HOURS, SERIES = 8760, 8
TIDES = {1.932274: 0.5, 2.0: 0.15, 1.895982: 0.1, 1.002738: 0.1}  # cycles per day, and metres
PROCESSES = {
    "tides": (0.02, [1, -0.97]),
    "AR(2)": (1.0, [1, -0.75, 0.5]),
    "AR(4)": (1.0, [1, -2.7607, 3.8106, -2.6535, 0.9238]),
}
GAPS = {
    "none": lambda random, n: np.zeros(n, bool),
    "one sample": lambda random, n: np.arange(n) == random.integers(n // 4, n // 2),
    "a month": lambda random, n: np.abs(np.arange(n) - random.integers(n // 4, n // 2)) < 360,
    "10%": lambda random, n: random.random(n) < 0.1,
    "30%": lambda random, n: random.random(n) < 0.3,
    "two in seven": lambda random, n: np.arange(n) % 7 > 4,
}


def simulated(name, random, length=HOURS):
    size, taps = PROCESSES[name]
    series = scipy.signal.lfilter([size], taps, random.normal(size=length + 2000))[2000:]
    for frequency, amplitude in TIDES.items() if name == "tides" else ():
        series += amplitude * np.cos(2 * np.pi * (frequency * np.arange(length) / 24 + random.random()))
    return series


def truth(name, frequency):
    """The one-sided density, or NaN within the tapers' band of a line, of zero and of the Nyquist frequency."""
    size, taps = PROCESSES[name]
    lines = np.array([0, 12, *(TIDES if name == "tides" else ())]) / 24
    is_clear = np.abs(frequency[:, None] - lines).min(1) > 6 / HOURS
    return np.where(is_clear, 2 * np.abs(scipy.signal.freqz([size], taps, frequency, fs=1)[1]) ** 2, np.nan)


def coverage():
    print(f"{'':20}{'covered':>9}{'worst':>7}{'power over the truth, in 20 bands':>36}{'dof':>6}{'noted':>7}{'s':>6}")
    for name in PROCESSES:
        for kind, gaps in GAPS.items():
            covered, ratios, dof, noted, times = [], [], [], 0, []
            for seed in range(SERIES):
                random = np.random.default_rng(seed)
                series = np.where(gaps(random, HOURS), np.nan, simulated(name, random))
                with warnings.catch_warnings(record=True, action="always") as notes:
                    results = []
                    times.append(seconds(lambda series=series, results=results: results.append(js.psd(series))))
                noted += bool(notes)
                (result,) = results
                expected = truth(name, np.asarray(result.frequency))
                low, high = result.interval()
                covered.append(np.mean(((low < expected) & (expected < high))[np.isfinite(expected)]))
                over_truth = np.asarray(result.power) / expected
                ratios.append([np.mean(band[band < 10]) for band in np.array_split(over_truth, 20)])  # no lines' skirts
                dof.append(np.median(result.dof))
            bands = np.mean(ratios, 0)
            print(
                f"{name:7}{kind:13}{np.mean(covered):9.1%}{np.min(covered):7.1%}"
                f"{bands.min():28.2f} to {bands.max():.2f}"
                f"{np.mean(dof):6.1f}{noted:7}{np.median(times):6.2f}",
                flush=True,
            )


def command():
    random = np.random.default_rng(0)
    level, times = simulated("tides", random), np.datetime64("2021-01-01T00:00") + 60 * np.arange(HOURS)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("none", "10%"):
            rows = np.flatnonzero(~GAPS[name](random, HOURS))
            Path(folder, name).write_text("time,level\n" + "".join(f"{times[n]},{level[n]:.3f}\n" for n in rows))

        def run(name):
            words = [sys.executable, "-m", "jaxspec", "psd", Path(folder, name)]
            return seconds(lambda: subprocess.run(words, check=True, capture_output=True).returncode)

        ratio = np.median([run("10%") / run("none") for _ in range(3)])
    print(f"With 10% of a year of hours missing, the command takes {ratio:.2f} times as long as with none.")


def long_series():
    random = np.random.default_rng(0)
    series = np.where(GAPS["10%"](random, 10**6), np.nan, simulated("tides", random, 10**6))
    print(f"10^6 samples with 10% missing take {seconds(lambda: js.psd(series)):.0f} s and {peak_gib():.2f} GiB.")


if __name__ == "__main__":
    run_parts(__doc__, coverage, command, long_series)
