"""NUTS on the pixel likelihood, with two chains side by side."""

import jax
import numpy as np
import numpyro
from common import CMB, GRID, holes, skies

import jaxspec as js

likelihood = js.PixelLikelihood(GRID, skies(1)[0], holes(1), neighbours=12)


def posterior():
    amplitude = numpyro.sample("amplitude", numpyro.distributions.Uniform(0.5, 2))
    numpyro.factor("pixels", likelihood(lambda k: amplitude * CMB(k)))


options = {"num_warmup": 60, "num_samples": 100, "num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(posterior), **options)
sampler.run(jax.random.key(0))
samples = np.asarray(sampler.get_samples()["amplitude"])
error = np.sqrt(2 / holes(1).sum())  # every unmasked pixel measures the amplitude once
assert abs(samples.mean() - 1) < 4 * error, samples.mean()
assert 0.7 < samples.std() / error < 1.4, samples.std()
print(f"ok: the amplitude is {samples.mean():.3f} +- {samples.std():.3f}")
