import itertools

import numpy as np
import pytest

import jaxspec as js
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.plane import Plane
from jaxspec.geometry.flat.rings import rings_of_modes


@pytest.mark.parametrize("shape", [(9,), (8, 7), (7, 8), (2, 5), (5, 6, 4)])
def test_folded_sums_equal_plain_ones(shape):
    grid = js.Grid(shape, 1.0)
    binning = Binning.of(Plane.of(grid, False), np.array([1.0, 2, 3]), resolution=0.5, remove_mean=True)
    planes = np.random.default_rng(0).normal(size=(2, *grid.k.shape))
    expected = [np.bincount(binning.index.ravel(), plane.ravel(), binning.slots) for plane in planes]
    np.testing.assert_allclose(binning.total(planes), expected, atol=1e-13)


@pytest.mark.parametrize("spacing", [0.1, 0.7, 3 * js.ARCMIN])
def test_a_mode_on_an_edge_belongs_to_the_upper_bin(spacing):
    grid = js.Grid(60, spacing)
    means = js.bin_average(lambda k: k / grid.fundamental, grid, grid.fundamental * np.arange(1, 30, 2))
    np.testing.assert_allclose(means, np.arange(1.5, 29, 2))


@pytest.mark.parametrize("shape", [(40, 40), (41, 41), (20, 20, 20)])
@pytest.mark.parametrize("spacing", [0.1, 0.7, 3 * js.ARCMIN])
@pytest.mark.parametrize("edges", [[0, 3, 5, 10, 13, 50], [1, 5, 5, 15]])
def test_modes_fall_in_the_rings_that_whole_numbers_give(shape, spacing, edges):
    """Modes such as (3, 4) and (5, 12) lie on an edge, where rounding must not decide."""
    side = shape[0]
    numbers = np.indices((*shape[:-1], side // 2 + 1))
    squares = (np.minimum(numbers, side - numbers) ** 2).sum(0)
    grid = js.Grid(shape, spacing)
    expected = np.searchsorted(np.square(edges), squares, side="right") - 1
    np.testing.assert_array_equal(rings_of_modes(grid, grid.fundamental * np.array(edges)), expected)


@pytest.mark.parametrize("options", [{}, {"remove_mean": False}, {"sectors": 2}])
def test_the_wavenumber_of_a_bin_is_the_mean_over_its_modes(options):
    grid, edges = js.Grid((15, 18), (1.0, 1.2)), [0, 1.3, 2.5]
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(15, 1.0)[:, None], np.fft.fftfreq(18, 1.2))
    expected = [k[(k > 0) & (k >= low) & (k < high)].mean() for low, high in itertools.pairwise(edges)]
    np.testing.assert_allclose(js.Estimator(grid, edges, tapers=js.Boxcar(), **options).k, expected)


@pytest.mark.parametrize("method", ["pseudo", "optimal"])
@pytest.mark.parametrize("size", [202, 246, 2354])  # the quickest transforms of twice these lengths are odd
def test_default_bins_suit_a_series_whose_nyquist_mode_is_not_a_fine_mode(size, method):
    result = js.estimate(np.random.default_rng(size).normal(size=size), 1.0, method=method)
    assert np.all(np.abs(result.power - 1) < 4 * np.sqrt(2 / result.estimator.modes))
