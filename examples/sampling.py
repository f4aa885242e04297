"""Sample the amplitude and the slope of a power law with NumPyro."""

import sys

import jax
import numpy as np

import jaxspec as js

try:
    import numpyro
    from numpyro.distributions import Uniform
    from numpyro.infer import MCMC, NUTS
except ImportError:
    print("This example needs NumPyro: pip install 'jaxspec-multitaper[sampling]'")
    sys.exit()

grid = js.Grid((96, 96), 1.0)
field = js.simulate(jax.random.key(0), grid, lambda k: 2 * k ** (-11 / 3))
result = js.estimate(field, grid, js.source_mask(jax.random.key(1), grid), np.linspace(0.3, 3, 9))
likelihood = js.BandpowerLikelihood(result.estimator, result.power, result.covariance, form="chi2")


def posterior():
    amplitude, slope = numpyro.sample("amplitude", Uniform(0.1, 10)), numpyro.sample("slope", Uniform(-5, -2))
    numpyro.factor("bandpowers", likelihood(lambda k: amplitude * k**slope))


sampler = MCMC(NUTS(posterior), num_warmup=300, num_samples=1000, progress_bar=False)
sampler.run(jax.random.key(2))
print("The true amplitude is 2, and the true slope is -3.67.")
sampler.print_summary()
