"""Plan once, then measure a batch of masked maps."""

import jax
import numpy as np

import jaxspec as js

grid, theory = js.Grid((128, 128), 2 * js.ARCMIN), js.cmb_spectrum()
sky_key, mask_key, error_key = jax.random.split(jax.random.key(0), 3)
estimator = js.Estimator(
    grid,
    np.arange(400, 4001, 600),
    mask=js.source_mask(mask_key, grid),
    prewhitener=js.DiscDifference(js.ARCMIN, 0.02),
    fiducial=theory,
)
powers = np.asarray(estimator(js.simulate(jax.random.split(sky_key, 200), grid, theory)))
expected, errors = estimator.predict(theory), np.sqrt(np.diag(estimator.covariance(theory, error_key)))

print("  ell  mean / predict  scatter / error")
for row in zip(estimator.k, powers.mean(0) / expected, powers.std(0) / errors, strict=True):
    print("{:5.0f}{:16.3f}{:17.2f}".format(*row))
