"""Errors beside the Cramer-Rao bound, which the dense algebra of tests/reference.py gives, and on the scene."""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scene import CMB, EDGES, GRID, MASK, over_mode_counting, rms, run_parts

import jaxspec as js

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import reference

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
SMALL, SMALL_EDGES = js.Grid((40, 44), 1.0), np.linspace(0.4, 3.1, 7)


def steep(k, log_amplitude=0.0, slope=-11 / 3):
    return jnp.exp(log_amplitude) * (k**2 + 0.05**2) ** (slope / 2)


def compare(name, grid, spectra, mask, edges, noise=None):
    """Both methods, with no setting but the fiducial. The Gaussian errors do not depend on the map."""
    components = "T" if "TT" in spectra else "QU"
    bound = reference.Dense(grid, spectra, mask, components, 0.0 if noise is None else noise).bound(edges)
    data = RANDOM.normal(size=(len(components), *grid.shape)).squeeze()
    options = {"components": components, "fiducial": spectra.get("TT", spectra), "noise": noise, "precision": 0.005}
    cells = []
    for method in ("pseudo", "optimal"):
        with warnings.catch_warnings(action="ignore", category=js.AssumptionWarning):  # the map is not the fiducial's
            error = js.estimate(data, grid, mask, edges, method=method, errors="gaussian", **options).error
        errors = np.array([error] if components == "T" else [error[name] for name in spectra])
        cells.append("; ".join(f"{rms(row):.3f}" for row in errors / bound))
    print(f"{name:28}{cells[0]:>20}{cells[1]:>20}", flush=True)


def patches():
    print(f"{'errors over the bound':28}{'pseudo':>20}{'optimal':>20}")
    sky = js.Grid(SMALL.shape, 2 * js.ARCMIN)
    compare("CMB with holes", sky, {"TT": CMB}, reference.holes(0, sky.shape, 5, 2.2), np.linspace(600, 4800, 7))
    for missing in (0.3, 0.5):
        compare(f"{missing:.0%} missing", SMALL, {"TT": steep}, RANDOM.random(SMALL.shape) > missing, SMALL_EDGES)
    compare("stripes", SMALL, {"TT": steep}, np.indices(SMALL.shape)[0] % 7 > 1, SMALL_EDGES)
    uneven = np.broadcast_to(np.geomspace(0.003, 3, 44), SMALL.shape)
    compare("uneven noise", SMALL, {"TT": steep}, np.ones(SMALL.shape), SMALL_EDGES, uneven)
    compare("a series, 30% missing", js.Grid(1500, 1.0), {"TT": steep}, RANDOM.random(1500) > 0.3, 0.97 * SMALL_EDGES)
    sky, spectra = js.Grid((30, 32), 3 * js.ARCMIN), {name: js.cmb_spectrum(name) for name in ("EE", "BB")}
    compare("EE; BB, with holes", sky, spectra, reference.holes(0, sky.shape, 3, 1.8), np.linspace(600, 3400, 5))


def scene():
    sky = js.simulate(KEY, GRID, CMB)
    for method in ("pseudo", "optimal"):
        result = js.estimate(sky, GRID, MASK, EDGES, method=method, fiducial=CMB, precision=0.005)
        print(
            f"The scene, {method}: {rms(over_mode_counting(result.error, result.estimator, CMB)):.3f} x mode counting"
        )
    powers = result.estimator(js.simulate(jax.random.split(KEY, 400), GRID, CMB))
    pulls = (powers - result.estimator.predict(CMB)) / result.error
    print(
        f"400 skies: bias {rms(pulls.mean(0)):.3f} sigma (rms; chance gives 0.05), scatter / errors {pulls.std():.3f}"
    )


def pixel_likelihood():
    """The scatter of fits is that of their score, over its mean curvature."""
    mask, truth = RANDOM.random(SMALL.shape) > 0.3, jnp.array([0.0, -11 / 3])
    dense = reference.Dense(SMALL, {"TT": steep}, mask)
    derivatives = (steep, lambda k: steep(k) * np.log(k**2 + 0.05**2) / 2)
    bound = np.sqrt(np.diag(np.linalg.inv(dense.fisher([dense.covariance({"TT": part}) for part in derivatives]))))

    def cost(parameters, likelihood):
        return -likelihood(lambda k: steep(k, *parameters))

    skies = reference.skies(0, 200, SMALL, steep)
    gradient, likelihoods = jax.jit(jax.grad(cost)), [js.PixelLikelihood(SMALL, sky, mask=mask) for sky in skies]
    curvature = np.mean([jax.jit(jax.hessian(cost))(truth, likelihood) for likelihood in likelihoods[:8]], 0)
    steps = np.linalg.solve(curvature, np.transpose([gradient(truth, likelihood) for likelihood in likelihoods]))
    print(f"PixelLikelihood, amplitude and slope: scatter {np.round(steps.std(1) / bound, 2)} x the bound (+- 0.05)")


run_parts(__doc__, patches, scene, pixel_likelihood)
