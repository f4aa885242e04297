"""The quick ways to the mean periodogram, against dense matrices and against float64."""

import numpy as np
import pytest
import reference

import jaxspec as js
from jaxspec.estimators.estimator import plan_of
from jaxspec.estimators.pseudo import bands
from jaxspec.estimators.pseudo.expectation import LARGE_MAP, MeanPeriodogram
from jaxspec.fields.grid import magnitude, wavenumbers


def mean_periodogram_under(mask):
    estimator = js.Estimator(js.Grid(mask.shape, 1.0), [0.5, 3.0], mask=mask, tapers=js.Boxcar())
    form = plan_of(estimator).meter.method.form
    return MeanPeriodogram(form.lattice, form.first)


def dense_periodogram(window, band, fine_shape):
    """The diagonal of F w C w F*, for the field whose power is `band` on a corner of the quadrant."""
    quadrant = np.zeros([side // 2 + 1 for side in fine_shape])
    quadrant[:, : band.shape[1]] = band
    mirrored = [np.minimum(np.arange(side), side - np.arange(side)) for side in fine_shape]
    xi = np.fft.ifft2(quadrant[np.ix_(*mirrored)]).real
    rows, columns = np.indices(window.shape).reshape(2, -1)
    covariance = xi[rows[:, None] - rows, columns[:, None] - columns]
    transform = np.fft.rfft2(np.diag(window.ravel()).reshape(-1, *window.shape))
    return np.einsum("ayx,ab,byx->yx", transform, covariance, transform.conj(), optimize=True).real


@pytest.mark.parametrize("shape", [(8, 10), (9, 10), (10, 9), (9, 15), (11, 13)])
@pytest.mark.parametrize("columns", [1, 4, 9])
@pytest.mark.parametrize("by_parity", [True, False])
def test_the_power_of_a_band_is_that_of_a_dense_covariance(monkeypatch, shape, columns, by_parity):
    rng = np.random.default_rng(0)
    mean = mean_periodogram_under(rng.uniform(0.2, 1, shape))
    fine_shape = mean.lattice.fine_shape
    band = rng.uniform(size=(fine_shape[0] // 2 + 1, columns))
    band[columns + 1 :] = 0
    expected = dense_periodogram(np.asarray(mean.first.window), band, fine_shape)
    if not by_parity:
        monkeypatch.setattr(bands.BandPower, "_small_band", lambda *_: None)
    for dtype, tolerance in ((np.float64, 1e-13), (np.float32, 1e-6)):
        power = bands.BandPower(mean.lattice, mean.first_taper.autocorrelation, dtype)(band[None])
        np.testing.assert_allclose(power[0], expected, rtol=0, atol=tolerance * expected.max())


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_the_rough_term_of_the_mean_holds_in_units_beyond_the_range_of_float32(scale):
    mean = mean_periodogram_under(reference.holes(0, (360, 375), 40, 5.0))
    assert mean.lattice.size >= LARGE_MAP
    k = magnitude(wavenumbers(mean.lattice.fine_shape, mean.lattice.spacing, quadrant=True))
    planes = scale / (1e-4 + k[None] ** 2)
    rough = mean.of_planes(planes, roughly=True).ravel()
    exact = mean.of_planes(planes).ravel()
    np.testing.assert_allclose(rough[1:], exact[1:], rtol=1e-3)  # the first mode is the mean itself
