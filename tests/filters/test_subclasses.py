"""Tapers and a prewhitener that are defined outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import jaxspec as js

GRID, EDGES = js.Grid((15, 18), (1.0, 0.8)), [0.5, 1.7, 2.9]


class Bump(js.Tapers):
    exponent: float

    def envelope(self, grid, usable, periodic):
        return np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in grid.shape)) ** self.exponent

    def ranges(self, grid):
        return {"exponent": (0.01, 4.0)}


class Laplacian(js.Prewhitener):
    floor: float

    def kernel(self, grid):
        return jnp.array([[0, -1, 0], [-1, 4 + self.floor, -1], [0, -1, 0]])

    def ranges(self, grid):
        return {"floor": (0.01, 100.0)}


def spectrum(k):
    return (0.05 + k**2) ** -2


def build(exponent, floor):
    return js.Estimator(GRID, EDGES, tapers=Bump(exponent), prewhitener=Laplacian(floor), fiducial=spectrum)


def test_they_estimate_and_differentiate():
    dense = reference.Dense(GRID, {"TT": spectrum}, np.ones(GRID.shape))
    mean = build(0.5, 0.2)(dense.rows(dense.signal)).sum(0)
    np.testing.assert_allclose(mean, reference.bin_means(spectrum, GRID, EDGES), rtol=1e-9)
    sky = reference.skies(0, 1, GRID, spectrum)[0]
    result = js.estimate(sky, GRID, edges=EDGES, tapers=Bump(0.5), prewhitener=Laplacian(0.2), fiducial=spectrum)
    np.testing.assert_allclose(result.power, build(0.5, 0.2)(sky))

    def last(x):
        return build(0.5 + x, 0.2 + x)(sky)[-1]

    assert jax.grad(last)(0.0) == pytest.approx(float(reference.central_difference(last, 0.0, 1e-4)), rel=1e-6)


def test_they_are_tuned():
    # The loss prefers these classes, so that what is tested is the descent in their own fields.
    def loss(trial):
        if not isinstance(trial.tapers, Bump) or not isinstance(trial.prewhitener, Laplacian):
            return jnp.inf
        return jnp.log(trial.tapers.exponent / 0.3) ** 2 + jnp.log(trial.prewhitener.floor / 0.5) ** 2

    tuned = js.tune(build(1.0, 3.0), spectrum, jax.random.key(0), loss=loss, steps=25).estimator
    assert (tuned.tapers.exponent, tuned.prewhitener.floor) == pytest.approx((0.3, 0.5), rel=0.15)
    tuning = js.tune(build(0.05, 100.0), spectrum, jax.random.key(0), steps=15, freeze=["exponent", "support"])
    assert tuning.estimator.tapers.exponent == 0.05
    assert np.sum(tuning.columns()["after"] ** 2) < 0.9 * np.sum(tuning.columns()["before"] ** 2)


def test_what_would_bias_the_result_is_refused():
    class Lopsided(js.Prewhitener):
        def kernel(self, grid):
            return np.array([[0, 0, 0], [-1, 1, 0], [0, 0, 0]])

    with pytest.raises(ValueError, match="symmetric"):
        js.Estimator(GRID, EDGES, tapers=js.Boxcar(), prewhitener=Lopsided())
    with pytest.raises(TypeError, match="abstract"):
        js.Tapers()
