"""Time and memory against the size of the map and the length of the batch. Each row runs in its own process."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from scene import CMB, PAPER, peak_gib, seconds

import jaxspec as js


def cpu_seconds(work):
    return seconds(work, time.process_time)


def one_map(side):
    grid = js.Grid((side, side), 1.25 * js.ARCMIN)
    random = np.random.default_rng(0)
    mask, pixels = random.uniform(size=grid.shape) > 1e-3, random.normal(size=grid.shape)
    planned = []

    def plan():
        planned[:] = [js.Estimator(grid, np.linspace(100, 11_700, 41), mask=mask, **PAPER)]
        return planned

    # Compiling is a small part of planning the largest maps, which are not worth planning twice.
    planning = min(cpu_seconds(plan) for _ in range(2 if side <= 600 else 1))
    memory = peak_gib()
    applying = min(cpu_seconds(lambda: planned[0](pixels)) for _ in range(2))
    work = 1e-9 * grid.size * np.log2(grid.size)
    print(f"{side:6}{planning:9.1f}{planning / work:11.0f}{memory:7.2f}", end="")
    print(f"{applying:9.3f}{applying / work:11.1f}{peak_gib():7.2f}")


def optimal(case):
    shape, missing = [((2048, 2048), None), ((512, 512), 0.3), ((10**6,), 0.1)][case]
    grid, random = js.Grid(shape, 1.25 * js.ARCMIN), np.random.default_rng(0)
    mask = js.source_mask(jax.random.key(0), grid) if missing is None else random.random(shape) > missing
    options = {"mask": mask, "fiducial": CMB, "method": "optimal"}
    time = seconds(lambda: js.Estimator(grid, np.linspace(600, 4600, 9), **options)(random.normal(size=shape)))
    print(f"The optimal method, {shape} with {1 - mask.mean():.0%} masked: {time:.0f} s, {peak_gib():.2f} GiB")


def stack(count):
    grid = js.Grid((256, 256), 1.25 * js.ARCMIN)
    estimator = js.Estimator(grid, np.arange(300, 4000, 400), tapers=js.Boxcar(), fiducial=CMB)
    pixels = np.random.default_rng(0).normal(size=grid.shape).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "maps")).open("wb") as file:
            for _ in range(count):
                file.write(pixels.tobytes())
        estimator(np.memmap(path, np.float32, "r", shape=(count, *grid.shape)))
    estimator(pixels for _ in range(count))
    print(f"{count:6} maps of 256^2, from a memory map and from an iterator: {peak_gib():.2f} GiB")


def series(count):
    x = np.random.default_rng(0).normal(size=(count, 100_000))
    result = js.psd(x)
    held = (x.nbytes + result.power.nbytes + result.dof.nbytes) / 2**30
    print(f"{count:6} series of 100,000 samples: {peak_gib() - held:.2f} GiB beyond input and output, JAX included")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=1024, help="the longest side of a map")
    parser.add_argument("--row", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.row:
        globals()[options.row[0]](int(options.row[1]))
    else:
        print("25 tapers, 40 bins. CPU time summed over cores, in s and in ns per N log2 N.")
        print("  side     plan  per NlogN    GiB    apply  per NlogN    GiB", flush=True)
        rows = [("one_map", side) for side in (256, 512, 1024, 2048, 4096) if side <= options.largest]
        rows += [("optimal", case) for case in range(3)]
        for name, size in [*rows, ("stack", 1000), ("stack", 10_000), ("series", 1000)]:
            subprocess.run([sys.executable, __file__, "--row", name, str(size)], check=True)
