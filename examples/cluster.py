"""Spread simulations and estimates over every device: of this machine or, under Slurm, of the whole job."""

import jax
import numpy as np

import jaxspec as js

mesh = js.join_cluster()

grid, theory = js.Grid((64, 64), 2 * js.ARCMIN), js.cmb_spectrum()
prewhitener = js.DiscDifference(js.ARCMIN, 0.02)
estimator = js.Estimator(grid, np.arange(500, 4001, 700), tapers=js.Boxcar(), prewhitener=prewhitener, fiducial=theory)
maps = js.simulate(jax.random.split(jax.random.key(0), 200), grid, theory, mesh=mesh)
ratio = np.mean(estimator(maps, mesh=mesh), 0) / estimator.predict(theory)
if jax.process_index() == 0:
    print(f"Mean over prediction, on {mesh.size} devices: {np.round(np.asarray(ratio, float), 3)}")
