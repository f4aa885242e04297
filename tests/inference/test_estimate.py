"""`estimate`, with nothing told to it."""

import astropy.units as u
import jax
import numpy as np
import pytest
import reference

import jaxspec as js

GRID, EDGES = js.Grid((96, 96), 1.0), np.linspace(0.2, 3.0, 8)


def beamed(k):
    return np.exp(-((2 * k) ** 2)) / (0.01 + k**2) + 1e-4


@pytest.mark.parametrize(
    "spectrum",
    [np.ones_like, np.square, lambda k: k ** (-11 / 3), beamed],
    ids=["white", "blue", "steep", "beamed"],
)
@pytest.mark.long
def test_pulls_are_standard(spectrum):
    truth, pulls = reference.bin_means(spectrum, GRID, EDGES), []
    for seed, sky in enumerate(reference.skies(0, 20, GRID, spectrum, factor=3)):
        result = js.estimate(
            np.where(reference.holes(seed, GRID.shape, 6, 3.0) > 0, sky + 50, np.nan), 1.0, edges=EDGES, method="pseudo"
        )
        pulls.append((result.power - truth) / result.error)
    assert abs(np.mean(pulls)) < 0.3
    assert 0.8 < np.std(pulls) < 1.25


def test_a_run_repeats_scales_and_compiles_nothing_new(compilations):
    sky = reference.skies(0, 1, GRID, beamed)[0]
    first = js.estimate(sky, 1.0, edges=EDGES)
    np.testing.assert_allclose(first.estimator(sky), first.power, rtol=1e-10)
    rebuilt = js.Estimator(
        GRID,
        EDGES,
        **{name: getattr(first.estimator, name) for name in ("tapers", "prewhitener", "fiducial")},
    )
    np.testing.assert_allclose(rebuilt(sky), first.power, rtol=1e-10)
    compilations.clear()
    for scale in (1e-12, 1e12):
        scaled = js.estimate(sky * scale * u.K, 1 * u.km, edges=EDGES)
        np.testing.assert_allclose(
            [scaled.power, scaled.error], np.array([first.power, first.error]) * scale**2, rtol=1e-5
        )
    js.estimate(np.random.default_rng(0).normal(size=GRID.shape), 0.9, reference.holes(0, GRID.shape, 9, 4.0), EDGES)
    assert not compilations
    assert (scaled.unit, scaled.spacing_unit) == ("K", "km")
    assert f"{first.power[3]:.5g}" in repr(first)
    assert f"<td>{first.power[3]:.5g}</td>" in first._repr_html_()


def test_compiled_code_does_not_depend_on_the_first_map(compilations):
    js.estimate(np.random.default_rng(0).normal(size=(40, 44)), 1.0, method="pseudo")
    compilations.clear()
    grid = js.Grid((40, 44), 1.0)
    js.estimate(
        reference.skies(0, 1, grid, lambda k: np.exp(-3 * k**2))[0],
        1.0,
        reference.holes(0, grid.shape, 2, 2.0),
        method="pseudo",
    )
    assert not compilations


def test_splits_with_a_beam():
    sky = reference.skies(1, 1, GRID, lambda k: beamed(k) - 1e-4)
    splits = sky + 0.1 * np.random.default_rng(0).normal(size=(4, *GRID.shape))
    result = js.estimate(
        splits,
        1.0,
        edges=np.linspace(0.2, 1.4, 5),
        splits=True,
        beam=js.GaussianBeam(2 * np.sqrt(8 * np.log(2))),
    )
    assert np.all(
        np.abs(result.power - reference.bin_means(lambda k: 1 / (0.01 + k**2), GRID, result.edges)) < 3.5 * result.error
    )
    expected = result.estimator.replace(noise=0.1**2)
    scatter = np.sqrt(np.diag(expected.covariance(lambda k: 0.0, jax.random.key(0))) / 3)
    assert np.all(np.abs(result.noise - expected.noise_bias) < 3.5 * scatter)


@pytest.mark.parametrize("shape", [(3001,), (24, 20, 28)])
def test_series_with_gaps_and_cubes(shape):
    grid = js.Grid(shape, 0.5)
    data = reference.skies(0, 1, grid, lambda k: k**-3)[0]
    result = js.estimate(np.where(reference.holes(0, shape, 5, 3.0) > 0, data, np.nan), 0.5)
    assert np.all(np.abs(result.power - reference.bin_means(lambda k: k**-3, grid, result.edges)) < 3.5 * result.error)
    window = np.asarray(result.estimator.window)
    independent = result.estimator.modes * np.sum(window**2) ** 2 / np.sum(window**4) / window.size
    assert np.median(result.error / result.power / np.sqrt(2 / independent)) < 1.3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.full((20, 20), np.nan), "NaN"),
        (np.full((20, 20), 2.7), "constant"),
        (np.ones((3, 4, 5, 6)), "1 to 3 axes"),
    ],
)
def test_maps_without_a_spectrum(data, message):
    with pytest.raises(ValueError, match=message):
        js.estimate(data, 1.0)


def test_padding_gives_what_nan_gives():
    inside = np.hypot(*(np.indices(GRID.shape) - 48)) < 46
    sky = reference.skies(0, 1, GRID, lambda k: k**-3)[0] + 3000
    expected = js.estimate(np.where(inside, sky, np.nan), 1.0, edges=EDGES, method="pseudo").power
    with pytest.warns(js.AssumptionWarning, match="0 fills 28%"):
        padded = js.estimate(sky * inside, 1.0, edges=EDGES, method="pseudo")
    named = js.estimate(np.where(inside, sky, 7.0), 1.0, edges=EDGES, method="pseudo", fill=7)
    np.testing.assert_allclose([padded.power, named.power], [expected] * 2, rtol=1e-10)


def test_a_bright_source_is_found_and_its_remedy_works():
    sky, distance = reference.skies(0, 1, GRID, lambda k: k**-3)[0], np.hypot(*(np.indices(GRID.shape).T - [70, 21]).T)
    sky += 12 * np.exp(-(distance**2) / 2)
    with pytest.warns(js.AssumptionWarning, match="bright source .* x = 21, y = 70 .*mask= to 0 within 6 pixels"):
        js.estimate(sky, 1.0, edges=EDGES)
    assert js.estimate(sky, 1.0, distance > 6, EDGES).settings["unmasked_fraction"] < 1
    with pytest.warns(js.AssumptionWarning, match=r"the errors grew .* cannot be seen\.$"):
        js.estimate(np.exp(reference.skies(1, 1, GRID, lambda k: k**-2)[0] * 0.5), 1.0, edges=EDGES, method="pseudo")


def test_planes_that_cover_different_pixels_are_noted():
    splits = np.random.default_rng(0).normal(size=(2, 24, 24))
    splits[1, :12] = np.nan
    with pytest.warns(js.AssumptionWarning, match="50% of the widest"), pytest.raises(ValueError, match="empty"):
        js.estimate(splits, 1.0, edges=[7, 8], splits=True)


def test_a_stack_of_maps_is_not_taken_for_a_cube_in_silence():
    stack = np.random.default_rng(0).normal(size=(4, 24, 24))
    smooth = reference.skies(0, 12, js.Grid((24, 24), 1.0), lambda k: k**-3)
    for maps in (stack, smooth):
        with pytest.raises(ValueError, match=r"maps or one cube.*Estimator"):
            js.estimate(maps, 1.0)
    with pytest.raises(ValueError, match=r"apart\.$"):
        js.estimate(stack, [1.0, 1.0, 1.0], edges=[7, 8])


def test_a_map_brings_its_grid_and_units():
    pixels = np.random.default_rng(0).normal(size=(24, 24))
    sky, options = js.Map(pixels, js.Grid((24, 24), 0.5), "K", "m"), {"edges": [1.0, 6.0], "method": "pseudo"}
    result = js.estimate(sky, **options)
    assert (result.unit, result.spacing_unit) == ("K", "m")
    np.testing.assert_array_equal(result.power, js.estimate(pixels, 0.5, **options).power)
    with pytest.raises(ValueError, match="has pixels of"):
        js.estimate(sky, second=js.Map(pixels, js.Grid((24, 24), 0.6), "K", "m"), **options)


def test_default_bins_end_where_the_beam_has_faded():
    beam = js.GaussianBeam(4.0)
    sky = reference.skies(0, 1, js.Grid((64, 64), 1.0), lambda k: beam(k) ** 2)[0]
    edges = js.estimate(sky, 1.0, beam=beam, method="pseudo", errors="gaussian", precision=0.2).edges
    assert float(beam(edges[-1]) ** 2) == pytest.approx(1e-3, rel=0.05)


def test_zeros_below_a_threshold_are_a_question_and_those_around_a_footprint_are_not():
    field = reference.skies(0, 1, GRID, lambda k: k**-3.3)[0]
    field = (field - np.median(field)) / field.std()
    with pytest.raises(ValueError, match=r"fill=None if it is data, and fill=0"):
        js.estimate(np.where(field > 0.1, field, 0), 1.0)
    inside = np.hypot(*(np.indices(GRID.shape) - 48)) < 44
    speckle = np.random.default_rng(0).exponential(size=GRID.shape)
    for positive in (np.exp(field), speckle, speckle**2):
        with pytest.warns(js.AssumptionWarning, match="0 fills 34%"):
            result = js.estimate(positive * inside, 1.0, edges=EDGES, method="pseudo", errors="gaussian")
        assert result.settings["unmasked_fraction"] == inside.mean()


def test_noise_in_the_unit_of_an_rms_is_refused():
    with pytest.raises(ValueError, match="square an rms"):
        js.estimate(np.random.default_rng(0).normal(size=(24, 24)) * u.K, 1.0, noise=2 * u.K)
