"""Transforms between modes and lags, against NumPy's plain FFTs."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.lags import from_half_lags, to_half_lags, to_lags
from jaxspec.geometry.flat.plane import Plane
from jaxspec.geometry.modes import unfold

SHAPES = [(9,), (200,), (8, 11), (7, 180), (4, 5, 6)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("xp", [np, jnp])
def test_half_lags_and_the_quadrant(shape, xp):
    axes = range(len(shape))
    power = np.abs(np.fft.rfftn(np.random.default_rng(0).normal(size=shape))) ** 2
    lags = np.fft.irfftn(power, shape, axes)[: shape[0] // 2 + 1]
    np.testing.assert_allclose(to_half_lags(xp.asarray(power), shape), lags, atol=1e-11)
    np.testing.assert_allclose(from_half_lags(xp.asarray(lags), shape), power, atol=1e-9)
    quadrant = tuple(slice(size // 2 + 1) for size in shape)
    for columns in (3, None):
        even = power[quadrant][..., :columns]
        expected = np.fft.irfftn(unfold(even, shape), shape, axes)[quadrant]
        np.testing.assert_allclose(to_lags(xp.asarray(even), shape), expected, atol=1e-11)


@pytest.mark.parametrize("sectors", [1, 3])
def test_the_last_column_of_each_slot(sectors):
    grid = js.Grid((20, 26), 1.0)
    edges = np.array([0.7, 1.5, 2.5])
    binning = Binning.of(Plane.of(grid, False), edges, resolution=0.5, remove_mean=True, sectors=sectors)
    for index in (binning.index, binning.fine_index):
        expected = [np.nonzero(index == slot)[1].max(initial=-1) + 1 for slot in range(binning.slots)]
        assert np.all(binning.last_columns(index) >= expected)
        assert sectors == 1 or binning.last_columns(index).tolist() == expected
