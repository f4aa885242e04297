"""Padding is masked, and real zeros stay."""

import numpy as np
import pytest
import reference
from matplotlib.cbook import get_sample_data

import jaxspec as js
from jaxspec.intake.fill import filled_pixels

GRID = js.Grid((64, 72), 1.0)
SKY = reference.skies(0, 1, GRID, lambda k: (k + 0.1) ** -3)[0]
Y, X = np.indices(GRID.shape)
RANDOM = np.random.default_rng(0)
FOOTPRINTS = {
    "disc": np.hypot(Y - 32, X - 36) < 29,
    "small disc": np.hypot(Y - 32, X - 36) < 12,
    "diamond": abs(Y - 32) + abs(X - 36) < 45,
    "frame": (Y > 0) & (X > 0),
    "strip": X > 9,
}
MAPS = {
    "steep": SKY,
    "offset": SKY + 3000,
    "positive": np.exp(SKY / SKY.std() / 2),
    "white": RANDOM.normal(size=GRID.shape).astype("f4").astype(float),
    "integers": np.round(800 + 20 * SKY),
}


def found(pixels, fill="auto"):
    return filled_pixels(pixels, np.ones(pixels.shape, bool), fill, "the map")


@pytest.mark.parametrize("footprint", FOOTPRINTS)
@pytest.mark.parametrize("name", MAPS)
def test_padding_is_masked(name, footprint):
    for value in (0.0, -9999.0, 1e20, -32768.0, -100.0):
        with pytest.warns(js.AssumptionWarning, match="fill=None"):
            np.testing.assert_array_equal(
                found(np.where(FOOTPRINTS[footprint], MAPS[name], value)), ~FOOTPRINTS[footprint]
            )


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_holes_scattered_marks_and_series():
    for kept in (reference.holes(0, GRID.shape, 5, 3.0) > 0, np.random.default_rng(1).random(GRID.shape) > 0.1):
        for value in (0.0, -999.0):
            np.testing.assert_array_equal(found(np.where(kept, SKY, value)), ~kept)
    np.testing.assert_array_equal(found(np.r_[SKY.ravel()[:500], np.zeros(100)]), np.arange(600) >= 500)


@pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
def test_a_padded_count_map_keeps_the_zeros_inside():
    counts = np.where(FOOTPRINTS["strip"], np.random.default_rng(0).poisson(4, GRID.shape), 0).astype(float)
    assert (counts[:, 10:] == 0).sum() > 30
    np.testing.assert_array_equal(found(counts), ~FOOTPRINTS["strip"])


@pytest.mark.parametrize("seed", range(5))
def test_real_zeros_stay(seed):
    random, sky = np.random.default_rng(seed), reference.skies(seed, 1, GRID, lambda k: (k + 0.05) ** -4)[0]
    sky = (sky - sky.mean()) / sky.std()
    maps = [random.poisson(rate, GRID.shape) for rate in (0.01, 0.1, 0.5, 1, 3, 30)]
    maps += [random.poisson(50 * np.exp(-np.hypot(Y - 32, X - 36) / 4)), random.poisson(np.exp(2 * sky - 1))]
    maps += [np.round(sky * levels) for levels in (0.7, 2, 5, 50)]
    maps += [sky, sky > 0, np.maximum(sky, 0), np.maximum(random.normal(size=GRID.shape), 0)]
    maps += [random.normal(size=GRID.shape) * (random.random(GRID.shape) < 0.05), np.sin(X) + Y]
    assert [found(pixels.astype(float)).sum() for pixels in maps] == [0] * len(maps)


def test_a_lake_at_the_edge_of_an_elevation_map_stays():
    elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    assert (elevation == 305).sum() > 200
    assert not found(elevation).any()


def test_the_value_can_be_named_or_denied():
    padded = np.where(FOOTPRINTS["disc"], SKY, np.float32(-999.9))
    np.testing.assert_array_equal(found(padded, -999.9), ~FOOTPRINTS["disc"])
    assert not found(padded, None).any()
    with pytest.raises(ValueError, match="fill must be"):
        found(padded, "zero")
