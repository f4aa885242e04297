"""Errors by sector on a field whose power depends on direction, against simulations."""

import jax
import numpy as np
import pytest
import reference

import jaxspec as js

GRID, EDGES = js.Grid((48, 48), 1.0), [0.4, 1.0, 1.8, 2.8]
MASK = reference.holes(0, GRID.shape, 3, 2.0)
SPECTRUM = js.Anisotropic(lambda ky, kx: (0.01 + kx**2 + 4 * ky**2) ** -1.5)
OPTIONS = {"edges": EDGES, "sectors": 4, "method": "pseudo"}


@pytest.fixture(scope="module")
def skies():
    return np.asarray(js.simulate(jax.random.split(jax.random.key(0), 600), GRID, SPECTRUM))


def assert_errors_follow(results, scatter):
    """One map gives the power of a sector to 10 or 20%, so errors are averaged over a few."""
    np.testing.assert_allclose(np.mean([result.error for result in results], 0), scatter, rtol=0.25)


def test_one_field(skies):
    results = [js.estimate(sky, GRID, MASK, **OPTIONS) for sky in skies[:4]]
    assert_errors_follow(results, np.mean([np.std(result.estimator(skies), 0) for result in results], 0))
    for model in (js.Anisotropic(lambda ky, kx, a: a + 0 * kx), lambda ky, kx, a: a + 0 * kx):
        with pytest.raises(ValueError, match=r"estimator\.predict"):
            js.fit(results[0], model, {"a": 1.0})


@pytest.mark.long
def test_two_fields_and_a_survey(skies):
    others = 0.6 * skies + 0.8 * np.roll(skies, 100, 0)
    results = [js.estimate(skies[n], GRID, MASK, second=others[n], **OPTIONS) for n in range(12)]
    assert_errors_follow(results, np.std(results[0].estimator.cross(skies, others), 0))
    surveys = [
        js.survey(np.hstack(skies[n : n + 2]), 1.0, np.tile(MASK, 2), patch=48, **OPTIONS) for n in range(0, 24, 2)
    ]
    assert_errors_follow(surveys, np.std(results[0].autos[0].estimator(skies), 0) / np.sqrt(2))
