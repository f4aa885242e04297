"""Comparisons with the scatter of simulations."""

import numpy as np


def assert_describes(covariance, samples):
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(errors, np.std(samples, 0), rtol=0.05)
    np.testing.assert_allclose(covariance / errors / errors[:, None], np.corrcoef(np.transpose(samples)), atol=0.1)


def assert_centred(samples, expected):
    assert np.all(np.abs(np.mean(samples, 0) - expected) < (0.1 + 3 / np.sqrt(len(samples))) * np.std(samples, 0))
