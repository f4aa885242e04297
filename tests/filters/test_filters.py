"""Tapers, prewhiteners and the isotropic kernel."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import reference
import scipy.integrate
import scipy.signal
import scipy.special

import jaxspec as js
from jaxspec.filters.bessel import jinc
from jaxspec.filters.dpss import slepian_basis
from jaxspec.geometry.flat.coupling.isotropic import triangle_kernel


@pytest.mark.parametrize(("n", "nw", "count"), [(9, 2.0, 4), (100, 2.0, 4), (513, 8.0, 17), (10**6, 4.0, 2)])
def test_dpss_equals_scipy(n, nw, count):
    tapers, eigenvalues = js.dpss(n, nw, count)
    expected, ratios = scipy.signal.windows.dpss(n, nw, count, return_ratios=True)
    np.testing.assert_allclose(tapers, expected, atol=1e-12 if n < 10**6 else 1e-8)
    np.testing.assert_allclose(eigenvalues, ratios, atol=1e-10)


def test_dpss_equals_matlab(data):
    np.testing.assert_allclose(js.dpss(100, 2.0, 4)[0].T, np.loadtxt(data / "series/dpss_matlab.txt"), atol=1e-7)


def test_leakage_stays_accurate_below_rounding():
    with mpmath.workdps(50):
        band = mpmath.mpf(7) / 32
        kernel = mpmath.matrix([[2 * band * mpmath.sincpi(2 * band * (i - j)) for j in range(32)] for i in range(32)])
        expected = sorted(float(1 - value) for value in mpmath.eigsy(kernel, eigvals_only=True))[:3]
    assert expected[0] < 1e-18
    np.testing.assert_allclose(slepian_basis(32, 7.0, 3)[1], expected, rtol=1e-3)


def test_dpss_derivatives_in_both_modes():
    def summary(nw):
        tapers, eigenvalues = js.dpss(100, nw, 4)
        return jnp.concatenate([tapers[:, 20], eigenvalues])

    expected = reference.central_difference(summary, 2.0, 1e-3)
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(derivative(summary))(2.0), expected, rtol=1e-7)


def test_impossible_tapers_are_refused():
    for arguments, message in [
        ((9, 5.0, 2), "too wide"),
        ((9, 2.0, 10), "do not fit"),
        ((9, -1.0, 2), "above 0"),
        ((9, 2.0, 0), "at least 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.dpss(*arguments)
    with pytest.raises(ValueError, match="count <= 4"):
        js.Slepian(2.0, 9)


def test_jinc_and_its_derivative():
    x = np.r_[1e-9, np.linspace(0.01, 60, 400), 1e4]
    np.testing.assert_allclose(jinc(x), 2 * scipy.special.j1(x) / x, atol=1e-14)
    np.testing.assert_allclose(jax.vmap(jax.grad(jinc))(x), -2 * scipy.special.jv(2, x) / x, atol=1e-13)
    assert (jinc(0.0), jax.grad(jinc)(0.0)) == (pytest.approx(1), 0)


def test_a_finely_sampled_stencil_approaches_the_analytic_transfer():
    prewhitener = js.DiscDifference(js.ARCMIN, 0.02, smoothing=js.ARCMIN, support=45)
    step, ell = 0.1 * js.ARCMIN, np.array([0.0, 500, 2000, 3500])
    kernel = prewhitener.kernel(js.Grid((128, 128), step)).sum(0)
    measured = (np.cos(np.outer(ell, np.arange(-45, 46) * step)) @ kernel) ** 2
    np.testing.assert_allclose(measured, prewhitener.transfer(ell), rtol=0.01)


def test_apodization_rises_from_edges_and_holes():
    mask = np.ones((40, 40))
    mask[20, 20] = 0
    window = js.Estimator(js.Grid(mask.shape, 1.0), [0.5, 3.0], mask=mask, tapers=js.Apodized(4.0)).window
    rise = np.sin(np.pi / 2 * np.array([0.5, 1.5, 2.5, 3.5, 4]) / 4) ** 2
    np.testing.assert_allclose(window[10, :5], rise)
    np.testing.assert_allclose(window[20, 21:26], rise)


def test_triangle_kernel_is_one_over_the_area():
    assert triangle_kernel(3.0, 4.0, 5.0) == pytest.approx(1 / (2 * np.pi * 6))
    assert triangle_kernel(1.0, 4.0, 5.5) == triangle_kernel(10.0, 4.0, 5.0) == 0


def test_isotropic_coupling_equals_the_closed_form_for_a_gaussian_window():
    edges, width, slope = [1.0, 2.0, 3.5], 0.4, 1.5

    def kernel(k2, k1):
        return (
            (k1 / k2) ** slope
            * k2
            / width**2
            * np.exp(-((k1 - k2) ** 2) / (2 * width**2))
            * scipy.special.i0e(k1 * k2 / width**2)
        )

    expected = [
        [scipy.integrate.dblquad(kernel, *edges[b : b + 2], *edges[c : c + 2])[0] / np.diff(edges)[b] for c in range(2)]
        for b in range(2)
    ]
    matrix = js.isotropic_coupling(
        lambda k: 2 * jnp.pi / width**2 * jnp.exp(-(k**2) / (2 * width**2)), edges, slope=slope
    )
    np.testing.assert_allclose(matrix, expected, rtol=1e-4)
