"""The filter of Fourier modes on a map in rows of latitude."""

import numpy as np
import pytest
import skies
from pixell import enmap

import jaxspec as js

SHAPE, WCS = enmap.geometry(np.radians([[-60, 45], [0, -45]]), res=np.radians(1.5))
EDGES, CUT = [16, 36, 56, 76], js.Stripes(kx=9, ky=7)
ARRAYS = skies.spectra(119)


def test_its_transfer_and_its_mixing_are_undone():
    random = np.random.default_rng(0)
    maps = [skies.car_sky(random, SHAPE, WCS, ARRAYS) for _ in range(150)]
    sky = {name: skies.table(values) for name, values in ARRAYS.items()}
    result = js.estimate(maps[0], edges=EDGES, components="TQU", fiducial=sky, cut=CUT, geometry="curved")
    pixels = np.array(maps)
    found = result.estimator(pixels)
    for name in ("TT", "TE", "EE", "BB"):
        scatter = np.std(found[name], 0)
        misses = np.mean(found[name], 0) - js.bin_average(sky[name], result.estimator.grid, EDGES)
        assert np.all(np.abs(misses) < 0.4 * scatter)
        np.testing.assert_allclose(result.error[name], scatter, rtol=0.25)

    rows = 10 * pixels[0].std((1, 2), keepdims=True) * random.normal(size=(3, SHAPE[0], 1))
    striped = result.estimator(pixels[0] + rows)
    assert all(np.all(np.abs(striped[name] - found[name][0]) < 0.3 * result.error[name]) for name in ("TT", "EE"))


def test_refusals():
    with pytest.raises(ValueError, match="rows of latitude"):
        js.Estimator(js.Healpix(8), [2, 9, 16], cut=CUT)
    grid = js.Cylindrical((20, 40), [-0.5, 0.5], [0, 2])
    with pytest.raises(ValueError, match="cannot be pure"):
        js.PolarizedEstimator(grid, [15, 40], cut=CUT, purify=True)
    with pytest.raises(ValueError, match="empty once the cut is made"):
        js.Estimator(grid, [2, 6, 40], cut=CUT)
