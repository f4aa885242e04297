"""Estimators and likelihoods inside a user's own model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxspec as js
from jaxspec.runtime.frozen import Frozen

GRID, SKY = js.Grid((16, 20), 1.0), np.random.default_rng(0).normal(size=(16, 20))


def spectrum(k):
    return 1 / (0.5 + k**2)


@pytest.fixture(scope="module")
def estimator():
    return js.Estimator(GRID, [0.5, 1.8, 3.0], tapers=js.Boxcar(), prewhitener=js.DiscDifference(0.4, 0.3), noise=0.1)


@pytest.mark.parametrize("x64", [True, False])
def test_values_come_back_under_jit(x64):
    values = np.array([0.0, -1.5, np.pi * 1e-30, -1e30, 1e-60, 1e60, np.inf])
    with jax.enable_x64(x64), np.errstate(over="ignore"):
        tree = (values, values[:4].astype("f4"), 0.1, np.arange(3))
        for ours, given in zip(jax.jit(lambda frozen: frozen.value)(Frozen(tree)), tree, strict=True):
            np.testing.assert_allclose(ours, np.asarray(given, ours.dtype), rtol=0 if x64 else 2e-7)


def test_training_with_weight_decay_changes_only_the_model_s_own_parameters(estimator):
    class Model(eqx.Module):
        gain: jax.Array
        estimator: js.Estimator
        likelihoods: list

        def loss(self):
            fit = sum(likelihood(lambda k: self.gain * spectrum(k)) for likelihood in self.likelihoods)
            return jnp.sum(self.estimator(self.gain * SKY)) - fit

    likelihoods = [
        js.BandpowerLikelihood(estimator, estimator(SKY), np.eye(2)),
        js.WhittleLikelihood(estimator, SKY),
        js.PixelLikelihood(GRID, SKY, neighbours=3),
    ]
    model, optimizer = Model(jnp.array(0.5), estimator, likelihoods), optax.adamw(0.1, weight_decay=0.5)
    parameters = eqx.filter(model, eqx.is_inexact_array)
    gradient = eqx.filter_jit(eqx.filter_grad(Model.loss))(model)
    trained = eqx.apply_updates(model, optimizer.update(gradient, optimizer.init(parameters), parameters)[0])
    assert trained.gain != model.gain
    assert eqx.tree_at(lambda m: m.gain, trained, model.gain).loss() == model.loss()
    assert trained.estimator.prewhitener.alpha == 0.3


def test_an_estimator_passed_to_jit_has_all_its_attributes(estimator):
    def use(estimator, sky):
        likelihood = js.BandpowerLikelihood(estimator, estimator(sky), np.eye(2))
        attributes = "k", "modes", "edges", "mask", "window", "noise_bias", "coupling"
        return likelihood(spectrum), estimator.predict(spectrum), *(getattr(estimator, name) for name in attributes)

    for traced, concrete in zip(jax.jit(use)(estimator, SKY), use(estimator, SKY), strict=True):
        np.testing.assert_allclose(traced, concrete, rtol=1e-10)
