"""`jaxspec estimate --patch` on a simulated sky under real masks, such as those of ACT's E-D56 field."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.fft
from astropy.io import fits
from astropy.table import Table
from scene import CMB, seconds

import jaxspec as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("masks", nargs="+", type=Path, help="FITS masks on one grid")
parser.add_argument("--patch", default="512")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--simulate", type=Path, help=argparse.SUPPRESS)
options = parser.parse_args()
grid = js.read_map(options.masks[0]).grid

if options.simulate:  # in a process of its own, so that its memory is not counted
    wide = [scipy.fft.next_fast_len(size + 1000, real=True) for size in grid.shape]
    k = js.Grid(wide, grid.spacing).k
    modes = scipy.fft.rfft2(np.random.default_rng(options.seed).normal(size=wide)) * np.sqrt(CMB(k) / grid.pixel_volume)
    sky = scipy.fft.irfft2(modes, wide)[: grid.shape[0], : grid.shape[1]]
    header = fits.getheader(options.masks[0])
    fits.writeto(
        options.simulate,
        sky.astype(np.float32),
        fits.Header([card for card in header.cards if card.keyword[:2] in ("CT", "CR", "CD", "CU", "PC", "PV")]),
    )
    sys.exit()

with tempfile.TemporaryDirectory() as folder:
    sky, output = f"{folder}/sky.fits", f"{folder}/out.ecsv"
    subprocess.run([sys.executable, *sys.argv, "--simulate", sky], check=True)
    arguments = [
        "estimate",
        sky,
        *(f"--mask={mask}" for mask in options.masks),
        "--patch",
        options.patch,
        # The simulated sky has one pixel size. The projection's would give each patch other modes in its bins.
        "--pixel",
        ",".join(f"{step}rad" for step in grid.spacing),
        "--bins",
        "300:6300:400",
        "-o",
        output,
        "--save",
        f"{folder}/saved",
    ]
    report = (
        "import atexit, resource, runpy; atexit.register(lambda: print(resource.getrusage(0).ru_maxrss)); "
        "runpy.run_module('jaxspec')"
    )
    runs = []
    time = seconds(
        lambda: runs.append(
            subprocess.run([sys.executable, "-c", report, *arguments], check=True, stdout=subprocess.PIPE, text=True)
        )
    )
    table, result = Table.read(output), js.load(f"{folder}/saved")

patch = js.Grid(table.meta["shape"], grid.spacing)
pulls = (table["power"] - js.bin_average(CMB, patch, [*table["low"], table["high"][-1]])) / table["error"]
print(
    f"{table.meta['patches']} patches, {table.meta['skipped_patches']} skipped; {time:.0f} s, "
    f"{int(runs[0].stdout.split()[-1]) / 2**20:.2f} GiB"
)
print(
    f"(estimate - truth) / error: mean {pulls.mean():.2f}, rms {np.sqrt(np.mean(pulls**2)):.2f}; by bin "
    f"{np.round(pulls.data, 1)}"
)
print(
    f"median error {np.median(table['error'] / table['power']):.2%}; patches scatter by "
    f"{table.meta['scatter_over_errors']:.2f} times theirs"
)

# The windows give the mean over all skies, so they tell a bias from chance with one sky.
fit = js.fit(result, lambda k, amplitude: amplitude * CMB(k), {"amplitude": 1.0})
amplitude, error = fit.parameters["amplitude"], fit.errors["amplitude"]
bias = (fit.expected / amplitude - table["power"]) / table["error"] + pulls
chance = np.sqrt(np.sum(result.covariance / np.outer(result.error, result.error))) / len(pulls)
print(f"Their mean over all skies is {bias.mean():.2f}, and one sky's scatters by {chance:.2f}.")
print(f"By bin, that mean is {np.round(np.asarray(bias), 1)}")
print(f"The fitted amplitude is {amplitude:.4f} +- {error:.4f}, with chi2 = {fit.chi2:.1f} for {fit.dof} dof.")
