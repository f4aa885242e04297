"""The scene of the benchmarks, and how they time things."""

import argparse
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy.fft

import jaxspec as js

jax.config.update("jax_enable_x64", True)

GRID, EDGES, CMB = js.Grid((384, 384), 1.25 * js.ARCMIN), np.arange(150, 4651, 300), js.cmb_spectrum()
MASK = np.load(Path(__file__).with_name("scene_mask.npz"))["mask"]
PAPER = {"tapers": js.Slepian(3.0, 5), "prewhitener": js.DiscDifference(js.ARCMIN, 0.02), "fiducial": CMB}


def seconds(work, clock=time.perf_counter):
    start = clock()
    jax.block_until_ready(work())
    return clock() - start


def one_fft(shape=GRID.shape, dtype=np.float64):
    """The time of SciPy's rfft2 of one map, on all cores and at its best batch size. On a GPU it is that of JAX's."""
    if jax.default_backend() != "cpu":
        maps = jax.random.normal(jax.random.key(0), (max(2**24 // np.prod(shape), 1), *shape), dtype)
        return min(seconds(lambda: jax.numpy.fft.rfft2(maps)) for _ in range(5)) / len(maps)
    maps = np.random.default_rng(0).normal(size=(16 if shape[0] < 1000 else 1, *shape)).astype(dtype)
    batches = [maps[:size] for size in (1, 2, 4, 8, 16) if size <= len(maps)]
    return min(seconds(lambda b=b: scipy.fft.rfft2(b, workers=-1)) / len(b) for b in batches for _ in range(3))


def peak_gib(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def over_mode_counting(errors, estimator, spectrum):
    return errors / js.bin_average(spectrum, estimator.grid, estimator.edges) / np.sqrt(2 / estimator.modes)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def run_parts(description, *parts):
    """Run the functions that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    for name in parser.parse_args().parts or by_name:
        by_name[name]()
