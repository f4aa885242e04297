"""Galaxies x shear: a galaxy bias from the two, a test for B modes, and a SACC file for firecrown."""

import jax
import numpy as np

import jaxspec as js

grid = js.Grid((128, 128), 3 * js.ARCMIN)
random = np.random.default_rng(0)


def convergence(ell):
    return 2e-8 / (1 + ell / 100) ** 1.3


def model(ell, amplitude, bias):
    """Galaxies that trace the same matter as the shear does, with a correlation of 0.7."""
    power, contrast = amplitude * convergence(ell), 20 * bias
    return {
        ("lens0", "lens0"): contrast**2 * power,
        ("lens0", "src0.E"): 0.7 * contrast * power,
        ("src0.E", "src0.E"): power,
    }


truth = {pair: lambda ell, pair=pair: model(ell, 1.0, 1.5)[pair] for pair in model(1.0, 1.0, 1.5)}
sky = js.simulate(jax.random.key(0), grid, truth)

# 5 lenses and 10 sources in a square arcminute. The shear's Q is gamma_1, and its U is -gamma_2.
variances = {"lens0": 1 / (5 * 9), "src0": 0.26**2 / (10 * 9)}
maps = {name: sky[name] + variance**0.5 * random.normal(size=sky[name].shape) for name, variance in variances.items()}
mask = js.source_mask(jax.random.key(1), grid)
fields = {
    "lens0": js.Field(mask=mask, noise=variances["lens0"]),
    "src0": js.Field(mask=mask, components="QU", noise=variances["src0"]),
}
result = js.estimate_joint(maps, grid, fields, np.geomspace(200, 3000, 7))

print(js.fit(result, model, {"amplitude": 0.8, "bias": 1.0}), "The truth is 1 and 1.5.", sep="\n")
print("Galaxies x B, in errors:", np.round(result.power["lens0", "src0.B"] / result.error["lens0", "src0.B"], 1))

z = np.linspace(0, 2, 101)
tracers = {
    "lens0": js.Tracer("counts", z, np.exp(-0.5 * ((z - 0.4) / 0.1) ** 2)),
    "src0": js.Tracer("shear", z, z**2 * np.exp(-((z / 0.6) ** 1.5))),
}
js.write_table(result, "galaxies.sacc", tracer=tracers, overwrite=True)
