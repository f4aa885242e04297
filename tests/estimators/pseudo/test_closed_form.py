"""The closed-form covariance, against dense matrices and against draws."""

import jax
import numpy as np
import pytest
import reference

import jaxspec as js

KEY = jax.random.key(0)
GRID, EDGES = js.Grid((72, 81), 1.0), [0.6, 1.2, 2.0, 3.0]
MASK = reference.holes(0, GRID.shape, 4, 2.5)
DISCS = js.DiscDifference(0.45, 0.1, support=1)


def white(k):
    return 2 + 0 * k


def red(k):
    return 1 / (0.1 + k**2)


def steep(k):
    return (1e-4 + k**2) ** -2


def errors_of(covariance):
    return np.sqrt(np.diag(covariance))


def correlations_of(covariance):
    return covariance / np.outer(errors_of(covariance), errors_of(covariance))


@pytest.mark.parametrize("shape", [(41,), (9, 12), (5, 6, 7)])
def test_it_is_exact_for_a_white_field(shape):
    grid = js.Grid(shape, 1.0)
    mask = np.random.default_rng(0).uniform(0.2, 1, shape)
    estimator = js.Estimator(grid, [0.9, 2.0, 3.1], mask=mask, tapers=js.Boxcar(), remove_mean=False)
    forms = np.reshape(jax.hessian(estimator)(np.zeros(shape)), (2, grid.size, grid.size)) / 2
    dense = 2 * 2.0**2 * np.einsum("bij,cji->bc", forms, forms)
    np.testing.assert_allclose(estimator.covariance(white), dense, rtol=1e-5)


@pytest.mark.parametrize(
    ("spectra", "options"),
    [
        (red, {"prewhitener": DISCS, "sectors": 2}),
        (red, {"noise": np.linspace(0.1, 3, 81) * np.ones((72, 1))}),
        ({"TT": red, "EE": red, "BB": lambda k: 0.6 * red(k), "TE": lambda k: 0.5 * red(k)}, {}),
    ],
)
def test_it_agrees_with_draws(spectra, options):
    kind = js.PolarizedEstimator if isinstance(spectra, dict) else js.Estimator
    estimator = kind(GRID, EDGES, mask=MASK, tapers=js.Boxcar(), fiducial=spectra, **options)
    formula, drawn = estimator.covariance(spectra), estimator.covariance(spectra, KEY, draws=40)
    np.testing.assert_allclose(errors_of(formula), errors_of(drawn), rtol=0.04)
    np.testing.assert_allclose(correlations_of(formula), correlations_of(drawn), atol=0.05)


def test_it_is_smooth_under_jit_and_grad():
    def log_error(alpha):
        discs = js.DiscDifference(0.45, alpha, support=1)
        estimator = js.Estimator(GRID, EDGES, mask=MASK, tapers=js.Boxcar(), prewhitener=discs, fiducial=red)
        return jax.numpy.log(estimator.covariance(red).diagonal()).sum()

    both = jax.jit(jax.value_and_grad(log_error))
    value, slope = both(0.3)
    assert value == pytest.approx(float(log_error(0.3)), abs=1e-5)
    np.testing.assert_allclose(slope, reference.central_difference(lambda alpha: both(alpha)[0], 0.3, 1e-4), rtol=1e-5)


def test_where_it_fails_there_is_a_warning_and_estimate_draws():
    sky = reference.skies(0, 1, GRID, steep)[0]
    options = {"tapers": js.Boxcar(), "prewhitener": None, "fiducial": steep}
    result = js.estimate(sky, GRID, MASK, EDGES, **options)
    with pytest.warns(js.AssumptionWarning, match="give covariance a key"):
        formula = result.estimator.covariance(steep)
    drawn = errors_of(result.estimator.covariance(steep, KEY))
    assert np.abs(errors_of(formula) / drawn - 1).max() > 0.2
    np.testing.assert_allclose(result.error, drawn, rtol=0.07)  # three times the precision of both together


def test_a_coarse_copy_corrects_the_lowest_bins():
    grid = js.Grid(2**14, 1.0)
    edges = grid.fundamental * np.array([2.5, 8.5, 20.5, 3000, 8000])

    def spectrum(k):
        return 1 + (1e-8 + k**2) ** -1 * 1e-4

    options = {"tapers": js.Boxcar(), "prewhitener": None, "fiducial": spectrum, "errors": "gaussian"}
    result = js.estimate(
        reference.skies(0, 1, grid, spectrum)[0], grid, np.arange(2**14) % 6000 > 900, edges, **options
    )
    with pytest.warns(js.AssumptionWarning, match="too much power leaks"):
        result.estimator.covariance(spectrum)
    np.testing.assert_allclose(
        result.error, errors_of(result.estimator.covariance(spectrum, KEY, draws=600)), rtol=0.05
    )
