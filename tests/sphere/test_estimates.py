"""Default calls on the sphere, against skies whose spectra are known."""

import warnings

import healpy as hp
import jax
import numpy as np
import pytest
import skies
from checks import assert_centred
from pixell import enmap

import jaxspec as js

SPHERE, MASK, EDGES = js.Healpix(32), skies.galactic_mask(32), [4, 14, 24, 36, 50, 64]
ARRAYS = skies.spectra(95)
SKY = skies.tables(ARRAYS)
AUTOS = ("TT", "EE", "BB")


@pytest.fixture(autouse=True)
def _float32(float32_mode):
    pass


def sky_of(seed):
    return skies.healpix_sky(np.random.default_rng(seed), 32, ARRAYS)


def pulls_of(result, sky=SKY):
    grid = result.estimator.grid
    return np.array([(result.power[n] - js.bin_average(sky[n], grid, result.edges)) / result.error[n] for n in sky])


@pytest.fixture(scope="module")
def result():
    return js.estimate(js.Map(sky_of(0), SPHERE, "uK", "rad"), mask=MASK, edges=EDGES, components="TQU")


def test_a_default_estimate_is_right_and_compiles_nothing(compilations):
    found = js.estimate(sky_of(1), SPHERE, MASK, components="TQU")
    assert not compilations
    assert found.edges[0] == 2
    assert found.edges[-1] == 64
    assert np.sqrt(np.mean(pulls_of(found) ** 2)) < 1.3


def test_the_errors_are_the_scatter_and_near_mode_counting():
    noise = np.multiply.outer([1, 0.1, 0.1], 0.02 + 0.02 * hp.pix2vec(32, np.arange(SPHERE.size))[0] ** 2)
    rng = np.random.default_rng(0)
    maps = np.array([sky_of(seed) + noise**0.5 * rng.normal(size=noise.shape) for seed in range(800)])
    found = js.estimate(maps[0], SPHERE, MASK, EDGES, components="TQU", fiducial=SKY, noise=noise)
    power = found.estimator(maps)
    predicted = found.estimator.predict(SKY)
    for name, samples in power.items():
        assert_centred(samples, predicted[name])
        np.testing.assert_allclose(found.error[name], samples.std(0), rtol=0.1)
    for name in AUTOS:
        total = js.bin_average(SKY[name], SPHERE, EDGES) + found.estimator.noise_bias[name]
        counting = total * np.sqrt(2 / found.estimator.modes / MASK.mean())
        assert np.all(found.error[name][1:] < 1.5 * counting[1:])


def test_no_e_leaks_into_pure_b_modes(result):
    only_e = skies.healpix_sky(np.random.default_rng(0), 32, ARRAYS | {"BB": 0 * ARRAYS["BB"]})
    assert np.all(np.abs(result.estimator(only_e)["BB"]) < 2e-4 * result.power["EE"])
    assert np.abs(result.estimator.replace(purify=False)(only_e)["BB"] / result.power["EE"]).max() > 1e-3


def test_the_monopole_the_dipole_templates_and_the_ordering_change_nothing(result):
    maps = sky_of(0)
    template = sky_of(5)
    estimator = result.estimator.replace(templates=template[None])
    spoilt = maps + 30 * template + np.outer([1e3, 0, 0], 1 + hp.pix2vec(32, np.arange(SPHERE.size))[1])
    nested = result.estimator.replace(grid=js.Healpix(32, nested=True), mask=hp.reorder(MASK * 1.0, r2n=True))
    for name in AUTOS:
        np.testing.assert_allclose(estimator(spoilt)[name], estimator(maps)[name], rtol=1e-4)
        np.testing.assert_allclose(nested(hp.reorder(maps, r2n=True))[name], result.power[name], rtol=1e-6)


def test_splits_a_second_map_and_several_fields():
    rng = np.random.default_rng(0)
    sky = sky_of(2)
    splits = sky[0] + 0.5 * rng.normal(size=(3, SPHERE.size))
    truth = js.bin_average(SKY["TT"], SPHERE, EDGES)
    other = hp.pix2vec(32, np.arange(SPHERE.size))[0] > -0.5
    crossed = js.estimate(splits, SPHERE, MASK, EDGES, splits=True)
    np.testing.assert_allclose(crossed.noise, crossed.estimator.replace(noise=0.25).noise_bias, rtol=0.25)
    pair = js.estimate(splits[0], SPHERE, MASK, EDGES, second=splits[1], second_mask=other)
    fields = {"t": js.Field(mask=MASK, noise=0.25), "p": js.Field(mask=other, components="QU")}
    joint = js.estimate_joint({"t": splits[0], "p": sky[1:]}, SPHERE, fields, EDGES)
    pulls = [(own.power - truth) / own.error for own in (crossed, pair)]
    for pair, name in ((("t", "t"), "TT"), (("t", "p.E"), "TE"), (("p.B", "p.B"), "BB")):
        pulls.append((joint.power[pair] - js.bin_average(SKY[name], SPHERE, EDGES)) / joint.error[pair])
    assert np.abs(pulls).max() < 3.5


def test_power_that_varies_over_the_sky_raises_the_errors():
    height = hp.pix2vec(32, np.arange(SPHERE.size))[0]
    with pytest.warns(js.AssumptionWarning, match="varies from place to place"):
        found = js.estimate(sky_of(3)[0] * np.exp(height), SPHERE, MASK, EDGES)
    assert np.diag(found.covariance)[-1] > 4 * np.diag(found.gaussian_covariance)[-1]


def test_a_result_is_fitted_saved_and_exported(result, tmp_path):
    import candl
    import sacc

    fit = js.fit(result, lambda ell, level: {name: level * own(ell) for name, own in SKY.items()}, {"level": 2.0})
    assert abs(fit.parameters["level"] - 1) < 3 * fit.errors["level"] < 0.1
    js.save(result, tmp_path / "result")
    again = js.load(tmp_path / "result")
    np.testing.assert_allclose(again.estimator(sky_of(0))["BB"], result.power["BB"], rtol=1e-9)
    likelihood = js.BandpowerLikelihood(again)
    assert likelihood(SKY) > likelihood({name: js.Spectrum(own.k, 1.2 * own.power) for name, own in SKY.items()})
    js.write_table(result, tmp_path / "result.sacc")
    data = sacc.Sacc.load_fits(str(tmp_path / "result.sacc"))
    window = data.get_bandpower_windows(data.indices("cl_00"))
    np.testing.assert_allclose(
        window.weight.T @ SKY["TT"](window.values), result.estimator.predict(SKY)["TT"], rtol=1e-5
    )
    like = candl.Like(js.write_candl(result, tmp_path / "set"), feedback=False)
    assert (like.ell_min, like.N_spectra_total) == (2, 6)


def test_tuning_finds_a_better_prewhitener():
    start = js.Estimator(SPHERE, EDGES, mask=MASK, prewhitener=js.DiscDifference(0.02, 5.0, support=1))
    tuning = js.tune(start, lambda ell: (1.0 + ell) ** -4, jax.random.key(0), steps=2)
    assert np.mean(tuning.errors_after / tuning.errors_before) < 0.7
    assert np.all(tuning.errors_after < 1.7 * tuning.mode_counting)


@pytest.mark.parametrize(
    "options",
    [{"method": "optimal"}, {"sectors": 2}, {"tapers": js.Slepian(2.0)}, {"fiducial": js.Anisotropic(np.hypot)}],
    ids=lambda options: next(iter(options)),
)
def test_what_is_flat_alone_is_refused(options):
    with pytest.raises(ValueError, match="cannot be used on the sphere"):
        js.estimate(sky_of(0)[0], SPHERE, **options)


def test_a_bare_healpix_vector_is_not_a_series_in_silence():
    with pytest.raises(TypeError, match=r"js.Healpix\(32\)"):
        js.estimate(sky_of(0)[0])
    with pytest.warns(js.AssumptionWarning, match=r"js.Healpix\(8\)"):
        js.estimate(np.random.default_rng(0).normal(size=768), 1.0)


def car_patch(degrees, declination, pixels, proj="car"):
    half = np.array([1, 1 / np.cos(np.radians(declination))]) * degrees / 2
    box = np.radians([[declination - half[0], half[1]], [declination + half[0], -half[1]]])
    return enmap.geometry(box, res=np.radians(degrees / pixels), proj=proj)


@pytest.mark.parametrize("proj", ["car", "cea"])
def test_a_wide_patch_is_measured_on_the_sphere(proj):
    shape, wcs = car_patch(30, -47, 90, proj)
    arrays = skies.spectra(500, 30.0)
    maps = skies.car_sky(np.random.default_rng(0), shape, wcs, arrays)
    found = js.estimate(maps, edges=np.arange(40, 341, 50), components="TQU")
    assert isinstance(found.estimator.grid, js.Cylindrical)
    assert np.sqrt(np.mean(pulls_of(found, skies.tables(arrays)) ** 2)) < 1.4
    np.testing.assert_allclose(found.estimator(maps)["TE"], found.power["TE"], rtol=1e-6)
    flipped = js.estimate(maps[..., ::-1, ::-1], edges=found.edges, components="TQU", fiducial=found.estimator.fiducial)
    np.testing.assert_allclose(flipped.power["TE"], found.power["TE"], atol=0.3 * found.error["TE"].min(), rtol=0.05)


def test_a_small_patch_stays_flat_and_agrees_with_the_sphere():
    shape, wcs = car_patch(16, 0, 64)
    maps = skies.car_sky(np.random.default_rng(0), shape, wcs, skies.spectra(700, 100.0))
    flat, curved = (
        js.estimate(maps, edges=[100, 250, 400], components="TQU", method="pseudo", geometry=choice)
        for choice in ("auto", "curved")
    )
    assert (type(flat.estimator.grid), type(curved.estimator.grid)) == (js.Grid, js.Cylindrical)
    for name in ("TT", "TE", "EE"):
        assert np.all(np.abs(flat.power[name] - curved.power[name]) < 1.5 * flat.error[name])


def test_the_earth_in_latitude_and_longitude_is_a_sphere():
    import xarray

    shape, wcs = enmap.fullsky_geometry(res=np.radians(2), variant="fejer1")
    heights = skies.car_sky(np.random.default_rng(0), shape, wcs, skies.spectra(89))[0]
    latitude, longitude = map(np.degrees, heights.posaxes())
    data = xarray.DataArray(np.asarray(heights)[::-1], {"lat": latitude[::-1], "lon": longitude % 360})
    found = js.estimate(data, edges=EDGES[:-1])
    np.testing.assert_allclose(found.power, js.estimate(heights, edges=EDGES[:-1]).power, rtol=0.01)
    assert np.all(np.abs(found.power - js.bin_average(SKY["TT"], SPHERE, EDGES[:-1])) < 3.5 * found.error)


@pytest.mark.parametrize(("degrees", "is_refused"), [(25, False), (110, True)])
def test_a_wide_map_in_another_projection_is_right_or_refused(degrees, is_refused):
    shape, wcs = enmap.geometry([0.5, 0], shape=(160, 160), res=np.radians(degrees / 160), proj="tan")
    lmax = int(1.5 * 160 * 90 / degrees)
    power = (np.arange(lmax + 1) > 1) / (1 + np.arange(lmax + 1) / (0.03 * lmax)) ** 5
    pixels = skies.car_sky(np.random.default_rng(0), shape, wcs, dict.fromkeys(AUTOS, power) | {"TE": 0 * power})[0]
    edges = np.linspace(0.1, 0.6, 5) * lmax
    with warnings.catch_warnings(action="ignore"):
        if is_refused:
            with pytest.raises(ValueError, match="a flat sky moves a bandpower"):
                js.estimate(pixels, edges=edges, method="pseudo", errors="gaussian")
            return
        found = js.estimate(pixels, edges=edges, method="pseudo")
    assert np.all(
        np.abs(found.power - js.bin_average(skies.table(power), found.estimator.grid, edges)) < 3 * found.error
    )
