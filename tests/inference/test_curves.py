import numpy as np
import scipy.interpolate

from jaxspec.inference.pilot.curves import monotone_cubic


def test_monotone_cubic_is_scipy_s_away_from_the_ends():
    random = np.random.default_rng(0)
    x, y = np.cumsum(random.uniform(0.1, 1, 30)), random.normal(size=30)
    at = np.linspace(x[1], x[-2], 500)
    np.testing.assert_allclose(monotone_cubic(at, x, y), scipy.interpolate.PchipInterpolator(x, y)(at), atol=1e-12)
    np.testing.assert_allclose(monotone_cubic(np.array([-1.0, 99.0]), x, y), y[[0, -1]])
