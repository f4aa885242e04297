"""Tune R, alpha and NW by gradient, from a poor start."""

import jax
import numpy as np

import jaxspec as js

grid, theory = js.Grid((96, 96), 1.5 * js.ARCMIN), js.cmb_spectrum()
start = js.Estimator(
    grid,
    np.arange(600, 4900, 850),
    mask=js.source_mask(jax.random.key(0), grid),
    tapers=js.Slepian(2.5, 3),
    prewhitener=js.DiscDifference(radius=js.ARCMIN, alpha=0.5, support=2),
    fiducial=theory,
)
# Without `freeze`, other kinds of taper and other sizes of stencil would be tried as well.
tuning = js.tune(start, theory, jax.random.key(1), freeze=("count", "support", "smoothing"))
print(tuning)
js.plot.history(tuning).figure.savefig("tuning.png")
