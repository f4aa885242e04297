"""The optimal method under a mask of weights."""

import jax
import numpy as np
import pytest
import reference
from checks import assert_centred

import jaxspec as js

GRID, EDGES = js.Grid((40, 40), 1.0), [0.4, 1.1, 2.0, 3.0]
RADIUS = np.hypot(*(np.indices(GRID.shape) - 19.5))
APODISED = np.sin(np.pi / 2 * np.clip((19 - RADIUS) / 4, 0, 1)) ** 2


def steep(k):
    return (k**2 + 0.01) ** -1.5


def test_apodisation_costs_little_and_adds_no_bias():
    skies = reference.skies(0, 400, GRID, steep)
    soft, sharp = (
        js.Estimator(GRID, EDGES, mask=m, fiducial=steep, method="optimal") for m in (APODISED, APODISED > 0)
    )
    assert_centred(soft(skies), reference.bin_means(steep, GRID, EDGES))
    assert np.all(np.std(soft(skies), 0) < 1.5 * np.std(sharp(skies), 0))
    errors = np.sqrt(np.diag(soft.covariance(steep, jax.random.key(0))))
    np.testing.assert_allclose(errors, np.std(soft(skies), 0), rtol=0.15)


def test_b_modes_under_an_apodised_mask_get_the_optimal_method():
    maps = reference.polarized_skies(0, 1, GRID, {"EE": steep, "BB": lambda k: 1e-3 + 0 * k})[0, 1:]
    soft, sharp = (js.estimate(maps, 1.0, m, EDGES, components="QU", precision=0.05) for m in (APODISED, APODISED > 0))
    assert soft.settings["method"] == "optimal"
    assert np.all(soft.error["BB"] < 2 * sharp.error["BB"])


@pytest.mark.parametrize("method", ["pseudo", "optimal"])
def test_a_pixel_of_tiny_weight_has_a_tiny_effect(method):
    sky, mask = reference.skies(0, 1, GRID, steep)[0], np.ones(GRID.shape)
    mask[10:14, 20:24] = mask[30, 8] = 1e-9
    spoilt = sky + 1e3 * (mask < 1) * np.random.default_rng(0).normal(size=GRID.shape)
    clean, got = (js.estimate(data, 1.0, mask, EDGES, method=method, precision=0.1) for data in (sky, spoilt))
    assert np.all(np.abs(got.power - clean.power) < 0.01 * clean.error)
