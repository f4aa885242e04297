"""A batch with a mask for each map, against planning for each mask in turn."""

import jax
import numpy as np
import pytest
import reference

import jaxspec as js
from jaxspec.geometry.flat.masks import distance_to_edge

GRID, EDGES = js.Grid((24, 28), (1.0, 0.9)), [0.4, 1.7, 3.0]
MASKS = np.array([reference.holes(seed, GRID.shape, 2, 2.0) for seed in range(3)])
COMMON = reference.holes(9, GRID.shape, 1, 1.5)


def spectrum(k):
    return (0.05 + k**2) ** -1.5


SKIES = np.where(MASKS * COMMON > 0, reference.skies(0, 3, GRID, spectrum), np.nan)
OPTIONS = {"mask": COMMON, "prewhitener": js.DiscDifference(0.5, support=1), "tapers": js.Boxcar()}


def test_it_equals_planning_for_each_mask():
    random = np.random.default_rng(0)
    known = {"noise": random.uniform(0.1, 0.2, GRID.shape), "templates": random.normal(size=(2, *GRID.shape))}
    estimator = js.Estimator(GRID, EDGES, **OPTIONS | {"tapers": js.Apodized(3.0)}, fiducial=spectrum, **known)
    weights = MASKS * np.linspace(1, 2, 28)
    expected = [estimator.replace(mask=COMMON * mask)(sky) for mask, sky in zip(weights, SKIES, strict=True)]
    jitted = jax.jit(lambda estimator, maps, masks: estimator(maps, masks=masks))
    np.testing.assert_allclose(jitted(estimator, SKIES, weights), expected, rtol=1e-9)


@pytest.mark.long
def test_polarisation_and_several_tapers_in_float32_mode(float32_mode):
    spectra, options = {"EE": spectrum, "BB": spectrum}, OPTIONS | {"tapers": js.Slepian(1.5, 2)}
    estimator = js.PolarizedEstimator(GRID, EDGES, components="QU", fiducial=spectra, **options)
    skies = reference.polarized_skies(0, 3, GRID, spectra)[:, 1:]
    expected = [estimator.replace(mask=COMMON * mask)(sky)["BB"] for mask, sky in zip(MASKS, skies, strict=True)]
    np.testing.assert_allclose(estimator(skies, masks=MASKS > 0)["BB"], expected, rtol=1e-9)


@pytest.mark.parametrize("periodic", [False, True])
def test_traced_distances_equal_scipy_s(periodic):
    usable = MASKS[0] > 0
    traced = jax.jit(lambda usable: distance_to_edge(usable, GRID, periodic, 6.0))(usable)
    expected = distance_to_edge(usable, GRID, periodic, 1000.0)  # a long reach takes SciPy's distance transform
    for found in (traced, distance_to_edge(usable, GRID, periodic, 6.0)):
        np.testing.assert_allclose(np.minimum(found, 6), np.minimum(expected, 6), atol=1e-12)


def test_what_cannot_be_measured_is_named():
    estimator = js.Estimator(GRID, EDGES, **OPTIONS)
    checkered = np.indices(GRID.shape).sum(0) % 2
    for second, message in ((MASKS[1] * checkered, "too few pixels"), (-MASKS[1], "negative"), (MASKS[0], "NaN")):
        with pytest.raises(ValueError, match=rf"\(1,\).*{message}"):
            estimator(SKIES, masks=[MASKS[0], second, MASKS[2]])
    with pytest.raises(ValueError, match="one mask for each"):
        estimator(SKIES, masks=MASKS[0])
