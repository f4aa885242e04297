"""Are the stated errors true, and are the default choices good and steady? Over a dozen masks and spectra."""

import collections
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scene import CMB, rms, run_parts

import jaxspec as js

GRID = js.Grid((128, 128), 1.0)
SKY_GRID = js.Grid(GRID.shape, 2 * js.ARCMIN)
Y, X = np.indices(GRID.shape) - 63.5
SIMULATIONS = 4000  # they give a scatter to 1.1%


class Case(NamedTuple):
    spectrum: object
    mask: np.ndarray
    grid: js.Grid = GRID
    options: tuple = ()

    def skies(self, number, count):
        keys = jax.random.split(jax.random.key(number), count)
        options = dict(self.options)
        skies = np.asarray(js.simulate(keys, self.grid, self.spectrum))
        if "components" in options:
            return skies[:, -2:]
        return skies + np.sqrt(options.get("noise", 0)) * np.random.default_rng(number).normal(size=skies.shape)

    def estimate(self, number, **options):
        return js.estimate(self.skies(number, 1)[0], self.grid, self.mask, **dict(self.options), **options)


def power_law(slope, amplitude=1.0):
    return lambda k: amplitude * (1e-4 + k**2) ** (slope / 2)


def holes(fraction, grid=GRID):
    return np.asarray(js.source_mask(jax.random.key(1), grid, fraction=fraction))


DISC = np.hypot(X, Y) < 62
SERIES = js.Grid(8192, 1.0)
QU = (("components", "QU"),)
CASES = {
    "white, 10% in holes": Case(power_law(0), holes(0.1)),
    "k^-2, half of the map": Case(power_law(-2), X + 0.4 * Y > 0),
    "k^-11/3, 5% in holes": Case(power_law(-11 / 3), holes(0.05)),
    "k^-11/3, 3% missing at random": Case(power_law(-11 / 3), np.random.default_rng(0).random(GRID.shape) > 0.03),
    "k^-6, a disc with holes": Case(power_law(-6), DISC * holes(0.02)),
    "k^-3, no prewhitening": Case(power_law(-3), holes(0.02), options=(("prewhitener", None),)),
    "k^-3, a mask of weights": Case(power_law(-3), np.exp(-(X**2 + Y**2) / 50**2)),
    "the CMB, 2% in holes": Case(CMB, holes(0.02), SKY_GRID),
    "a beam and a noise floor": Case(lambda k: np.exp(-((2.2 * k) ** 2)) / (0.01 + k**2) + 1e-4, holes(0.03)),
    "uneven noise": Case(power_law(-3), holes(0.02), options=(("noise", 0.1 * 10 ** ((X + 64) / 128)),)),
    "Q and U, B half of E": Case({"EE": power_law(-2.5), "BB": power_law(-2.5, 0.5)}, holes(0.02), options=QU),
    "Q and U, B 3% of E": Case({"EE": power_law(-2), "BB": power_law(-2, 0.03)}, DISC, options=QU),
    "a series with gaps": Case(power_law(-2), np.arange(8192) % 1500 > 60, SERIES),
}


def in_one_row(power):
    return np.concatenate(list(power.values()), -1) if isinstance(power, dict) else np.asarray(power)


def stated():
    """The errors that `estimate` states for the true spectrum, over the scatter of simulations."""
    for name, case in CASES.items():
        result = case.estimate(0, fiducial=case.spectrum, method="pseudo")
        powers = [in_one_row(result.estimator(case.skies(number, 200))) for number in range(SIMULATIONS // 200)]
        ratios = in_one_row(result.error) / np.std(np.concatenate(powers), 0, ddof=1)
        print(f"{name:32}{ratios.min():6.3f} to {ratios.max():.3f} in {len(ratios)} bins", flush=True)


def reached():
    """The true errors of the estimator that `estimate` chooses by itself, over those from mode counting."""
    for name, case in CASES.items():
        estimator = case.estimate(0).estimator
        errors = np.sqrt(np.diag(estimator.covariance(case.spectrum, jax.random.key(0), draws=64)))
        spectra = case.spectrum if isinstance(case.spectrum, dict) else {"TT": case.spectrum}
        means = [js.bin_average(spectrum, case.grid, estimator.edges) for spectrum in spectra.values()]
        if len(means) == 2:  # EE, EB and BB
            means.insert(1, np.sqrt(means[0] * means[1] / 2))
        counting = np.concatenate([mean * np.sqrt(2 / estimator.modes) for mean in means])
        print(f"{name:32}{rms(errors / counting):7.3f}, by the {estimator.method} method", flush=True)


def steady():
    """The choices for 20 skies under one mask."""
    for name in ("k^-11/3, 5% in holes", "k^-6, a disc with holes", "the CMB, 2% in holes"):
        estimators = (CASES[name].estimate(number).estimator for number in range(20))
        choices = collections.Counter((each.method, getattr(each.prewhitener, "support", None)) for each in estimators)
        print(f"{name:32}(method, support): {dict(choices)}", flush=True)


warnings.simplefilter("ignore", js.AssumptionWarning)
run_parts(__doc__, stated, reached, steady)
