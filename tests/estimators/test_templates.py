"""Projecting out templates."""

import numpy as np
import pytest
import reference

import jaxspec as js

GRID, EDGES = js.Grid((15, 18), (1.0, 0.8)), [0.5, 1.7, 2.9]
MASK = reference.holes(1, GRID.shape, 2, 1.0)
Y, X = np.indices(GRID.shape)
TEMPLATES = np.array([X + 5.0, np.cos(1.1 * Y), np.random.default_rng(0).normal(size=GRID.shape)])
DISCS = js.DiscDifference(0.45, 0.1, support=1)


def fiducial(k):
    return 1 / (0.3 + k**2)


def truth(k):
    return (2 + np.sin(3 * np.asarray(k))) / (0.1 + np.asarray(k) ** 3)


@pytest.mark.parametrize(
    "options",
    [
        {"tapers": js.Boxcar(), "noise": 0.1 + X / 18},
        {"tapers": js.Slepian(1.5, 2), "second_mask": reference.holes(5, GRID.shape, 2, 1.2), "remove_mean": False},
    ],
)
def test_templates_leave_and_their_loss_of_power_is_exact(options):
    estimator = js.Estimator(
        GRID, EDGES, mask=MASK, prewhitener=DISCS, fiducial=fiducial, templates=TEMPLATES, **options
    )
    dense = reference.Dense(GRID, {"TT": truth}, np.ones(GRID.shape))
    offset = 0 if options.get("remove_mean", True) else truth(0.0) / (4 * GRID.size * GRID.pixel_volume)
    rows, dirt = dense.rows(dense.signal + offset), np.tensordot([30, -20, 10], TEMPLATES, 1)
    mean = estimator.cross(rows + dirt, rows - dirt).sum(0)
    np.testing.assert_allclose(estimator.predict(truth), mean, rtol=1e-9)
    k, weights = estimator.windows()
    np.testing.assert_allclose(weights @ truth(k), mean, rtol=1e-9)
    if "noise" in options:
        rows = np.diag(np.sqrt(options["noise"]).ravel()).reshape(-1, *GRID.shape)
        np.testing.assert_allclose(estimator.noise_bias, estimator.cross(rows, rows).sum(0), rtol=1e-9)


@pytest.mark.parametrize("method", ["pseudo", "optimal"])
@pytest.mark.parametrize(
    ("templates", "message"),
    [
        ([X, 1 - MASK], "template 1 is zero"),
        ([X, Y, 2 * X - Y + 1], "template 2 is a constant or a combination"),
        (np.where(X == 0, np.nan, X), "template 0 is NaN"),
        (X.T, "shape"),
        (np.random.default_rng(0).normal(size=(140, *GRID.shape)), "more than half"),
    ],
)
def test_useless_templates_are_named(method, templates, message):
    with pytest.raises(ValueError, match=message):
        js.Estimator(GRID, EDGES, mask=MASK, fiducial=fiducial, templates=templates, method=method)
