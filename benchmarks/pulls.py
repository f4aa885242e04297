"""Are the error bars of `js.estimate` honest? (estimate - truth) / error over many masked fields."""

import argparse

import jax
import numpy as np

import jaxspec as js

SPECTRA = {
    "white": lambda k: 1 + 0 * k,
    "blue": lambda k: k**2,
    "k^(-11/3)": lambda k: k ** (-11 / 3),
    "k^-6": lambda k: k**-6.0,
    "beam and noise": lambda k: np.exp(-((2.2 * np.asarray(k)) ** 2)) / (0.01 + k**2) + 1e-4,
    "CMB": lambda k: js.cmb_spectrum()(np.asarray(k) / (2 * js.ARCMIN)),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--skies", type=int, default=40)
parser.add_argument("--shape", type=int, nargs="+", default=[128, 128])
parser.add_argument("--edges", type=float, nargs="+")
options = parser.parse_args()
jax.config.update("jax_enable_x64", True)
grid = js.Grid(options.shape, 1.0)

print(f"{'spectrum':16}{'mean':>7}{'width':>7}{'worst bin: mean':>17}{'width':>7}{'error / mode counting':>23}")
for name, spectrum in SPECTRA.items():
    pulls, ratios = [], []
    for sky in range(options.skies):
        sky_key, mask_key = jax.random.split(jax.random.key(sky))
        data = js.simulate(sky_key, grid, spectrum)
        result = js.estimate(data, 1.0, js.source_mask(mask_key, grid, fraction=0.04), options.edges)
        truth = js.bin_average(spectrum, grid, result.edges)
        pulls.append((result.power - truth) / result.error)
        ratios.append(result.error / truth / np.sqrt(2 / result.estimator.modes))
    mean, width = np.mean(pulls, 0), np.std(pulls, 0)
    worst = f"{mean[np.argmax(abs(mean))]:17.2f}{width[np.argmax(abs(np.log(width)))]:7.2f}"
    print(f"{name:16}{np.mean(pulls):7.2f}{np.std(pulls):7.2f}{worst}{np.median(ratios):23.2f}", flush=True)
