"""The covariance of a joint fit follows its model, as that of Gaussian modes does."""

import numpy as np
import pytest

from jaxspec.fields.stokes import Stokes
from jaxspec.inference.fitting.rescaling import Rescaling

LABELS = Stokes("TQU")
MODES = np.array([30.0, 200.0])
A, B = np.transpose(LABELS.key_pairs)
EVERY = list(range(6))


def wishart(matrix):
    """[spectrum, bin, spectrum, bin]."""
    products = [
        [matrix[a, c] * matrix[b, d] + matrix[a, d] * matrix[b, c] for c, d in LABELS.key_pairs]
        for a, b in LABELS.key_pairs
    ]
    return np.einsum("xy,bc->xbyc", products, np.diag(1 / MODES))


def rescaled(fiducial, model, chosen):
    spectra = [np.outer(own[A, B], [1, 1]) for own in (fiducial, model)]
    noise = 0.2 * spectra[0]
    return Rescaling(LABELS, wishart(fiducial), spectra[0] - noise, noise, chosen)((spectra[1] - noise)[chosen].ravel())


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_covariance_of_the_model(seed):
    amplitudes = np.diag([1e6, 1, 1e-6])
    modes = amplitudes @ np.random.default_rng(seed).normal(size=(3, 200))
    fiducial, model = amplitudes**2, modes @ modes.T / 200
    np.testing.assert_allclose(rescaled(fiducial, model, EVERY), wishart(model).reshape(12, 12), rtol=1e-8)


def test_one_spectrum_scales_with_its_model_and_an_empty_label_does_no_harm():
    fiducial = np.array([[4, 0, 0], [0, 1, 0], [0, 0, 0.0]])
    own = LABELS.keys.index("TT")
    np.testing.assert_allclose(rescaled(fiducial, 1.3 * fiducial, [own]), np.diag(2 * (1.3 * 4) ** 2 / MODES))


def test_the_difference_of_maps_that_are_nearly_alike_stays_quiet():
    sky, noise = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1.0]]), 1e-6 * np.eye(3)
    difference = np.kron((A == B) * np.array([1, -1, 0])[A], [1, 0])
    found = rescaled(sky + noise, 1.2 * sky + noise, EVERY)
    assert difference @ found @ difference == pytest.approx(8 * 1.2e-6 / MODES[0], rel=1e-3)
