"""The estimator under JAX's transformations, in both precisions, and with bad input."""

import math
import pickle
import re
import subprocess
import sys

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pixell.enmap
import pytest
import reference
import scipy.interpolate
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspec as js

GRID, CMB = js.Grid((36, 36), (2 * js.ARCMIN, 2.4 * js.ARCMIN)), js.cmb_spectrum()
EDGES = [500.0, 1900.0, 3300.0]
MASK = reference.holes(0, GRID.shape, 3, 1.5)
SKIES = reference.skies(0, 3, GRID, CMB)
SKY = SKIES[0]


def build(radius=1.0, alpha=0.05, nw=2.0, smoothing=1.5, grid=GRID, **options):
    prewhitener = js.DiscDifference(radius * js.ARCMIN, alpha, smoothing=smoothing * js.ARCMIN, support=2)
    return js.Estimator(
        grid,
        EDGES,
        **{"mask": MASK, "tapers": js.Slepian(nw, 2), "prewhitener": prewhitener, "fiducial": CMB, **options},
    )


@pytest.fixture(scope="module")
def estimator():
    return build()


def test_derivatives_match_finite_differences():
    direction = np.random.default_rng(1).normal(size=GRID.shape)

    def summary(x):
        def tilted(k):
            return CMB(k) * (k / 1000) ** x[5]

        estimator = build(*x[:4], fiducial=tilted)
        return jnp.log(estimator(np.where(MASK > 0, SKY, np.nan) + x[4] * direction) * estimator.predict(tilted)).sum()

    x = np.array([1.0, 0.05, 2.0, 1.5, 0.0, 0.1])
    differences = [
        reference.central_difference(lambda t, unit=unit: summary(x + t * unit), 0.0, 1e-4) for unit in np.eye(6)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(summary))(x), differences, rtol=1e-5)


def test_masked_values_reach_neither_the_result_nor_its_gradient(estimator):
    value_and_grad = jax.jit(jax.value_and_grad(lambda pixels: estimator(pixels).sum()))
    clean = value_and_grad(SKY)
    for junk in (np.nan, np.inf, 1e30):
        for ours, expected in zip(value_and_grad(np.where(MASK > 0, SKY, junk)), clean, strict=True):
            np.testing.assert_array_equal(ours, expected)
    assert not clean[1][MASK == 0].any()


def test_batches_streams_and_transformations_agree(estimator, tmp_path):
    expected = np.array([estimator(sky) for sky in SKIES])
    np.save(tmp_path / "stack.npy", np.tile(SKIES, (1200, 1, 1))[:-1].astype(">f8"))
    streamed = estimator(np.load(tmp_path / "stack.npy", mmap_mode="r"))
    as_argument = jax.jit(lambda estimator, maps: jax.vmap(estimator)(maps))(estimator, SKIES)
    for ours in (
        estimator(SKIES),
        estimator(iter(SKIES)),
        streamed[:3],
        streamed[-3:][np.array([1, 2, 0])],
        as_argument,
    ):
        np.testing.assert_allclose(ours, expected, rtol=1e-11)
    np.testing.assert_allclose(estimator.cross(SKY, SKY), expected[0], rtol=1e-11)


def test_new_values_compile_nothing(estimator, compilations):
    estimator(SKY), estimator.predict(CMB)
    compilations.clear()
    other = build(1.2, 0.1, 2.3, 0.0, mask=reference.holes(4, GRID.shape, 5, 2.0))
    other(SKIES[1]), other.predict(lambda k: CMB(np.asarray(k)))
    assert not compilations


def test_the_coupled_spectrum_of_one_boxcar_is_the_periodogram():
    periodogram = np.abs(np.fft.rfft2(SKY - SKY.mean())) ** 2 * GRID.pixel_volume / GRID.size
    coupled = js.Estimator(GRID, EDGES, tapers=js.Boxcar()).coupled(SKY)
    np.testing.assert_allclose(coupled, js.bin_average(periodogram, GRID, EDGES), rtol=1e-11)


def test_adaptive_weights_are_nearly_unbiased_and_differentiable():
    estimator = build(weighting="adaptive")
    powers = estimator(reference.skies(5, 300, GRID, CMB))
    assert np.all(np.abs(powers.mean(0) - reference.bin_means(CMB, GRID, EDGES)) < 0.35 * powers.std(0))
    slope = jax.jit(jax.grad(lambda scale: estimator(scale * SKY).sum()))(1.0)
    assert slope == pytest.approx(2 * float(estimator(SKY).sum()), rel=1e-6)


def test_importing_changes_no_setting():
    code = (
        "import jax; a = dict(jax.config.values); import jaxspec as js; [getattr(js, n) for n in dir(js)]; "
        "assert a.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_float32_mode(estimator):
    expected, error = (
        np.asarray(estimator(SKY)),
        np.sqrt(2 / estimator.modes) * np.asarray(estimator.predict(CMB)),
    )
    with jax.enable_x64(False):
        single = build()
        for scale in (1.0, 1e-12, 1e12):
            for power in (single(jnp.asarray(SKY * scale)), jax.jit(single)(SKY * scale)):
                assert power.dtype == np.float32
                assert np.all(np.abs(np.asarray(power, float) / scale**2 - expected) < 0.002 * error)
        # JAX remembers the precision of arrays that a live float32 program closes over.
        alive = jax.jit(lambda x: single(x * SKY))
        assert alive(1.0).dtype == np.float32
        np.testing.assert_allclose(single(SKY), expected, rtol=1e-11)
        slope = jax.grad(lambda amplitude: single.predict(lambda k: amplitude * CMB(k))[1])(1.0)
        assert slope == pytest.approx(single.predict(CMB)[1], rel=1e-4)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jax.grad(lambda alpha: build(alpha=alpha)(SKY).sum())(0.05)


def test_arrays_as_people_have_them(estimator):
    pixels = np.round(SKY)
    expected, wide = estimator(pixels), np.repeat(pixels, 2, 1)
    forms = [
        pixels.astype(">f8"),
        pixels.astype(">i2"),
        wide[:, ::2],
        np.asfortranarray(pixels),
        pixels * u.uK,
        pixels.tolist(),
    ]
    for form in [*forms, np.ma.array(pixels, mask=MASK == 0), pixell.enmap.enmap(pixels)]:
        before = np.array(form)
        np.testing.assert_allclose(estimator(form), expected, rtol=1e-11)
        np.testing.assert_array_equal(np.array(form), before)
    np.testing.assert_allclose(
        build(mask=MASK > 0, grid=js.Grid(GRID.shape, [2, 2.4] * u.arcmin))(pixels), expected, rtol=1e-9
    )


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    exponent=st.integers(-12, 12),
    offset=st.floats(-3e6, 3e6),
    axis=st.sampled_from([0, 1]),
)
def test_symmetries(seed, exponent, offset, axis):
    sky, mask = reference.skies(seed, 1, GRID, CMB)[0], reference.holes(seed, GRID.shape, 3, 1.5)
    estimator = build(mask=mask)
    expected = estimator(sky)
    np.testing.assert_allclose(estimator((sky + offset) * 10.0**exponent), expected * 100.0**exponent, rtol=1e-8)
    np.testing.assert_allclose(build(mask=np.flip(mask, axis))(np.flip(sky, axis)), expected, rtol=1e-8)
    np.testing.assert_allclose(
        build(mask=mask.T, grid=js.Grid(GRID.shape, GRID.spacing[::-1]))(sky.T), expected, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((36, 35))}, "shape"),
        ({"mask": 0 * MASK}, "empty"),
        ({"mask": np.indices(GRID.shape).sum(0) % 2}, "empty after shrinking"),
        ({"mask": -MASK}, "negative"),
        ({"edges": [900, 500, 2000]}, "increasing"),
        ({"edges": [500, 9000, 9900]}, r"\[9000, 9900\) is empty"),
        ({"edges": np.arange(5000.0)}, "limit of 4,096"),
        ({"tapers": js.Slepian(17.0, 2)}, "too wide"),
        ({"fiducial": lambda k: 1000 - k}, "non-negative"),
        ({"noise": -MASK}, "negative"),
        ({"beam": js.GaussianBeam(5.0)}, "leaves no signal"),
        ({"weighting": "best"}, "one of"),
    ],
)
def test_bad_settings_are_named(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator.replace(**options)


def test_bad_maps_are_named(estimator):
    with pytest.raises(ValueError, match=r"must be \(36, 36\)"):
        estimator(SKY[1:])
    with pytest.raises(ValueError, match=r"map \(1,\) has 36 NaN"):
        build(mask=None)(np.where(np.arange(3 * 36).reshape(3, 36, 1) == 50, np.nan, SKIES))
    with pytest.raises(MemoryError, match="GiB"):
        js.Estimator(js.Grid((40_000, 40_000), 1.0), [0.1, 1.0])


@pytest.mark.parametrize("side", [96, 30])
def test_the_width_named_for_narrow_bins_works(side):
    grid, mask = js.Grid((96, 96), 1.0), np.pad(np.ones((side, side)), (96 - side) // 2)
    with pytest.raises(ValueError, match="too narrow") as caught:
        js.Estimator(grid, 0.3 + 0.06 * np.arange(4), mask=mask, tapers=js.Slepian(3.0, 3))
    width = float(re.search(r"at least ([\d.]+) wide", str(caught.value))[1])
    estimator = js.Estimator(grid, 0.3 + width * np.arange(4), mask=mask, tapers=js.Slepian(3.0, 3))
    np.testing.assert_allclose(estimator.predict(lambda k: 1.0), 1)


def test_costly_bins_get_a_warning():
    grid = js.Grid((96, 96), 2.5 * js.ARCMIN)
    with pytest.warns(js.NarrowBinsWarning, match="inflates their errors"):
        js.Estimator(grid, 400 + 180 * np.arange(8), fiducial=CMB)


def test_concrete_jax_arrays_serve_as_settings_inside_jit(estimator):
    mask, edges = jnp.asarray(MASK > 0), jnp.asarray(EDGES, int)
    shapes = jax.eval_shape(lambda slope: estimator.replace(mask=mask, edges=edges, slope=slope)(SKY), 1.0)
    assert shapes.shape == (2,)


def test_any_callable_serves_as_a_fiducial():
    ell = np.arange(2.0, 9000)
    expected = build(fiducial=lambda k: 1 / (1 + k))(SKY)
    for fiducial in (scipy.interpolate.interp1d(ell, 1 / (1 + ell)), lambda k: math.pow(1 + k, -1) if k > 0 else 0):
        np.testing.assert_allclose(
            build(fiducial=fiducial, beam=scipy.interpolate.interp1d(ell, ell**0))(SKY), expected, rtol=1e-5
        )
    with pytest.raises(ValueError, match="the fiducial fails for the wavenumbers"):
        build(fiducial=scipy.interpolate.interp1d(ell[:999], ell[:999]))


def test_replace_equals_the_constructor():
    arguments = {
        "grid": js.Grid(GRID.shape, 2 * js.ARCMIN),
        "edges": EDGES,
        "tapers": js.Boxcar(),
        "prewhitener": js.DiscDifference(0.8 * js.ARCMIN),
        "fiducial": lambda k: CMB(np.asarray(k)),
        "transfer": lambda ky, kx: 0.1 + kx**2 / (kx**2 + 1e6),
        "cut": js.Stripes(kx=290),
        "periodic": True,
    }
    first = js.Estimator(**arguments)
    for changes in ({"periodic": False}, {"grid": js.Grid(GRID.shape, 2.2 * js.ARCMIN)}):
        direct = js.Estimator(**(arguments | changes))
        np.testing.assert_allclose(first.replace(noise=None).replace(**changes)(SKY), direct(SKY), rtol=1e-12)
    # The functions are lost in a pickle, and their values on other modes cannot be guessed.
    with pytest.raises(ValueError, match="pass it again"):
        pickle.loads(pickle.dumps(first)).replace(periodic=False)


def test_replace_takes_none_for_the_default(estimator):
    assert (
        estimator.replace(tapers=None, edges=[500, 4000]).tapers.count,
        estimator.replace(mask=None).mask.min(),
    ) == (5, 1)


def test_editing_what_is_returned_harms_nothing(estimator):
    def tables():
        return [
            js.cmb_spectrum().power,
            estimator.edges,
            estimator.mask,
            estimator.fiducial.power,
            estimator.windows().k,
        ]

    before = [table.copy() for table in tables()]
    for table in tables():
        table[:] *= 2
    for table, expected in zip(tables(), before, strict=True):
        np.testing.assert_array_equal(table, expected)


def test_float32_maps_whose_power_is_not_a_float32(estimator):
    for scale in (1e-22, 1e22):
        np.testing.assert_allclose(estimator((SKY * scale).astype("f4")), estimator(SKY) * scale**2, rtol=1e-4)


def test_lengths_are_converted_between_axes():
    assert js.Grid((8, 8), (93 * u.m, 0.074 * u.km)).spacing == pytest.approx((93, 74))


def test_planning_and_measuring_make_no_nan_of_their_own():
    with jax.debug_nans(True):
        assert np.isfinite(build()(SKY)).all()


def test_an_anisotropic_prediction_has_a_gradient_in_float32_mode(estimator):
    def total(estimator, q):
        return estimator.predict(js.Anisotropic(lambda ky, kx: 1 / (1e4 + kx**2 + q * ky**2))).sum()

    expected = reference.central_difference(lambda q: total(estimator, q), 4.0, 1e-3)
    with jax.enable_x64(False):
        single = build()
        assert jax.grad(lambda q: total(single, q))(4.0) == pytest.approx(float(expected), rel=1e-4)


def test_a_flag_given_for_each_axis_must_be_the_same_for_all(estimator):
    np.testing.assert_array_equal(build(periodic=(False, False))(SKY), estimator(SKY))
    for flags in ({"periodic": (True, False)}, {"remove_mean": "no"}):
        with pytest.raises(ValueError, match="must be True or False"):
            build(**flags)


@pytest.mark.parametrize(("radius", "cause"), [(0.3, "inside one pixel"), (9.0, "whole support")])
def test_discs_that_cancel_are_noted(radius, cause):
    with pytest.warns(js.AssumptionWarning, match=cause):
        kernel = build(radius, smoothing=0.0).prewhitener.kernel(GRID)
    assert np.count_nonzero(np.abs(kernel) > 1e-12) == 1


def test_a_function_is_called_only_with_the_grid_s_wavenumbers_and_its_errors_show(estimator):
    def fiducial(k):
        assert np.min(k) > 100, "a function was probed"
        return CMB(k)

    with jax.enable_x64(False):
        inside = jax.jit(lambda sky: build(fiducial=fiducial)(sky))(SKY.astype("f4"))
    np.testing.assert_allclose(inside, estimator(SKY), rtol=1e-4)
    with pytest.raises(KeyError):
        build(fiducial=lambda k: {}["amplitude"])
