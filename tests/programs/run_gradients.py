"""Many calls of compiled gradients that hold matrix solves. A deadlock shows only after some of them."""

import jax
import jax.numpy as jnp
import numpy as np
from common import CMB, EDGES, GRID, POLARIZED, assert_close, compare, holes, skies

import jaxspec as js

AMPLITUDES = np.array([0.9, 1.0, 1.1])
sky, mask = skies(1)[0], holes(1)


def repeat(name, function, calls):
    """The gradient, for three arguments at once, must equal finite differences every time."""
    step = jax.jit(jax.vmap(jax.grad(function)))
    expected = np.array([(function(a + 1e-5) - function(a - 1e-5)) / 2e-5 for a in AMPLITUDES])
    assert_close(name, np.array([step(AMPLITUDES) for _ in range(calls)]), np.tile(expected, (calls, 1)), 1e-4)


pixels = [js.PixelLikelihood(GRID, sky, holes(seed), noise=4.0, neighbours=16) for seed in (1, 2)]
repeat("two pixel likelihoods", lambda a: sum(likelihood(lambda k: a * CMB(k)) for likelihood in pixels), 40)
stokes = js.PixelLikelihood(GRID, skies(1, POLARIZED)[0, 1:], mask, noise=0.01, components="QU", neighbours=8)
repeat("Q and U pixels", lambda a: stokes({"EE": lambda k: a * POLARIZED["EE"](k), "BB": POLARIZED["BB"]}), 20)

discs = js.DiscDifference(1.5 * js.ARCMIN, support=1)
templates = np.random.default_rng(0).normal(size=(2, *GRID.shape))
estimator = js.Estimator(GRID, EDGES, mask=mask, tapers=js.Slepian(1.5, 2), prewhitener=discs, fiducial=CMB)


def last_bandpower(scale):
    tapers, prewhitener = js.Slepian(1.5 * scale, 2), js.DiscDifference(1.5 * js.ARCMIN, 0.02 * scale, support=1)
    return estimator.replace(tapers=tapers, prewhitener=prewhitener, templates=templates)(sky)[-1]


repeat("planning", last_bandpower, 10)
adaptive, batch = estimator.replace(weighting="adaptive"), skies(4)
repeat("an adaptive batch", lambda a: jnp.log(adaptive(batch + a * batch[::-1])).sum(), 10)

power, covariance = estimator(sky), estimator.covariance(CMB, jax.random.key(0), precision=0.05)


def log_likelihood(amplitude):
    return js.BandpowerLikelihood(estimator, power, amplitude**2 * covariance)(lambda k: amplitude * CMB(k))


repeat("a covariance that follows the model", log_likelihood, 40)
compare("the bandpower likelihood", jax.value_and_grad(log_likelihood), 1.1)
