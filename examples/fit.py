"""Fit an amplitude and a tilt with optax, and take their errors from the curvature."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspec as js

jax.config.update("jax_enable_x64", True)
grid, cmb = js.Grid((128, 128), 2 * js.ARCMIN), js.cmb_spectrum()


def model(parameters):
    amplitude, tilt = parameters
    return lambda k: amplitude * cmb(k) * (k / 2500) ** tilt


truth = jnp.array([1.1, -0.1])
sky = js.simulate(jax.random.key(0), grid, model(truth))
result = js.estimate(sky, grid, js.source_mask(jax.random.key(1), grid))
likelihood = js.BandpowerLikelihood(result.estimator, result.power, result.covariance)


def cost(parameters):
    return -likelihood(model(parameters))


optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 300))


@jax.jit
def step(parameters, state):
    updates, state = optimizer.update(jax.grad(cost)(parameters), state)
    return optax.apply_updates(parameters, updates), state


parameters = jnp.array([1.0, 0.0])
state = optimizer.init(parameters)
for _ in range(300):
    parameters, state = step(parameters, state)
errors = np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(cost))(parameters))))
for name, value, error, true in zip(("amplitude", "tilt"), parameters, errors, truth, strict=True):
    print(f"{name:10}{value:7.3f} +- {error:.3f}   (true {true:.1f})")
