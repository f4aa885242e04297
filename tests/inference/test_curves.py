import numpy as np
import scipy.linalg

import jaxspec as js
from jaxspec.choices.pilot.curves import Pilot, corrected
from jaxspec.choices.pilot.smoothing import Curve, bands_of_inverse


def test_the_bands_of_an_inverse_are_those_of_the_dense_one():
    curvature = np.diff(np.eye(30), 2, axis=0)
    precision = 100 * curvature.T @ curvature + np.diag(np.random.default_rng(0).uniform(0.01, 5, 30))

    def bands(matrix):
        return np.array([np.pad(np.diag(matrix, offset), (0, offset)) for offset in range(3)])

    factor = scipy.linalg.cholesky_banded(bands(precision), lower=True)
    np.testing.assert_allclose(bands_of_inverse(factor), bands(np.linalg.inv(precision)), rtol=1e-10)


def test_a_first_ring_that_stays_faint_cannot_sink_the_pilot():
    grid = js.Grid(256, 1.0)
    k = grid.fundamental * np.arange(1, 129)
    ratio = np.r_[1e-20, np.ones(127)]
    pilot = Pilot(js.Spectrum(k, np.ones(128)), k, Curve(np.zeros(128), np.eye(128), 0.0))
    for _ in range(8):
        pilot = corrected(pilot, grid, ratio, np.ones(128), np.full(128, 2.0), [np.zeros_like])
    assert pilot.spectrum(k[0]) > 1e-2 * pilot.spectrum(k[1])
