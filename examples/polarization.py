"""EE and BB from four noisy splits of one sky."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxspec as js

grid = js.Grid((128, 128), 3 * js.ARCMIN)
theory = {name: js.cmb_spectrum(name) for name in ("EE", "BB")}
sky = np.asarray(js.simulate(jax.random.key(0), grid, theory))[1:]  # Q and U
splits = sky + 0.7 * np.random.default_rng(0).normal(size=(4, *sky.shape))
mask = js.source_mask(jax.random.key(1), grid)

result = js.estimate(splits, grid, mask, np.arange(300, 2701, 400), components="QU", splits=True, theory=theory)
print(result)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, ax in zip(theory, axes, strict=True):
    js.plot.bandpowers(result, theory=theory, name=name, dl=True, ax=ax)
figure.savefig("polarization.png")
