"""A bandpower is the mean over its bin, whatever the spectrum does there. A wave's is known from Parseval's theorem."""

import numpy as np
import pytest
import reference
import scipy.signal

import jaxspec as js

SHAPE, EDGES = (64, 64), [0.2, 0.65, 1.2, 1.9, 3.0]
QUICK = {"edges": EDGES, "precision": 0.1}


def wave(shape=SHAPE, k=(0.55, 0.72), amplitude=10.0):
    return amplitude * np.cos(np.tensordot(k, np.indices(shape), 1) + 1)


def of_wave(shape=SHAPE, amplitude=10.0):
    """The bandpowers of a wave in the second bin."""
    modes = np.histogram(reference.radii(shape, 1.0), EDGES)[0]
    return np.array([0, amplitude**2 / 2 * np.prod(shape) / modes[1], 0, 0])


def noise(seed, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=shape)


def assert_is_the_mean(power, error, truth, floor=1.0):
    np.testing.assert_allclose(power[1], truth[1], rtol=0.12)
    assert np.all(np.abs(power - truth) < 3.5 * error)
    assert error[-1] < 0.3 * floor  # the wave does not spoil the distant bins


@pytest.mark.parametrize(
    ("shape", "k", "method", "missing"),
    [
        (SHAPE, (0.55, 0.72), "pseudo", 0),
        (SHAPE, (0.0, 1.0), "optimal", 0),
        (SHAPE, (-0.55, 0.72), "auto", 0.3),
        ((2048,), (0.9,), "pseudo", 0),
        ((2048,), (0.9,), "auto", 0.3),
        ((32, 30, 28), (0.5, 0.5, 0.6), "pseudo", 0),
    ],
)
def test_a_strong_wave_keeps_its_power(shape, k, method, missing):
    data = noise(0, shape) + wave(shape, k)
    data[np.random.default_rng(1).random(shape) < missing] = np.nan
    result = js.estimate(data, [1.0] * len(shape), method=method, **QUICK)
    assert_is_the_mean(result.power, result.error, 1 + of_wave(shape))


def test_regular_gaps_give_a_tide_no_echoes():
    steps = np.arange(4096)
    red = scipy.signal.lfilter([1], [1, -0.9], noise(0, steps.shape))
    result = js.estimate(red + wave(steps.shape, [0.9]), 1.0, steps % 7 > 1, **QUICK)
    truth = reference.bin_means(lambda k: 1 / (1.81 - 1.8 * np.cos(k)), result.estimator.grid, EDGES)
    assert_is_the_mean(result.power, result.error, truth + of_wave(steps.shape), truth[-1])


def test_a_wave_under_a_beam_and_in_splits():
    beam = js.GaussianBeam(1.0)
    splits = noise(0, (2, *SHAPE)) + wave() * float(beam(np.hypot(0.55, 0.72)))
    result = js.estimate(splits, 1.0, splits=True, beam=beam, method="pseudo", **QUICK)
    assert_is_the_mean(result.power, result.error, of_wave())


def test_a_wave_in_polarisation():
    turn = 2 * np.arctan2(0.55, 0.72)
    maps = noise(0, (2, *SHAPE)) + np.multiply.outer([np.cos(turn), -np.sin(turn)], wave())
    result = js.estimate(maps, 1.0, components="QU", method="pseudo", **QUICK)
    assert_is_the_mean(result.power["EE"], result.error["EE"], 1 + of_wave())
    assert np.all(np.abs(result.power["BB"] - 1) < 3.5 * result.error["BB"])


@pytest.mark.parametrize("share", [-1, 0])
def test_a_wave_in_a_cross_spectrum(share):
    first, second = noise(0) + noise(1) + wave(), noise(0) + noise(2) + share * wave()
    result = js.estimate(first, 1.0, second=second, method="pseudo", **QUICK)
    joint = js.estimate_joint({"a": first, "b": second}, 1.0, method="pseudo", **QUICK)
    for power, error in ((result.power, result.error), (joint.power["a", "b"], joint.error["a", "b"])):
        assert np.all(np.abs(power - 1 - share * of_wave()) < 3.5 * error)
        np.testing.assert_allclose(power[1], share * of_wave()[1], atol=0.1 * of_wave()[1])


def test_a_wave_in_one_patch_of_a_survey_counts_by_its_area():
    result = js.survey(np.hstack([noise(0) + wave(), noise(1)]), 1.0, patch=64, method="pseudo", **QUICK)
    np.testing.assert_allclose(result.power[1], 1 + of_wave()[1] / 2, rtol=0.12)


def test_a_wave_in_one_sector():
    result = js.estimate(noise(0) + wave(k=(0.1, 0.9)), 1.0, sectors=2, method="pseudo", **QUICK)
    np.testing.assert_allclose(result.power[1], [2 * of_wave()[1], 0], atol=0.25 * of_wave()[1])


def test_narrow_peaks_are_not_low_on_average():
    def comb(k):
        return 1 + 30 * np.cos(6 * k) ** 40

    grid = js.Grid((96, 96), 1.0)
    truth = reference.bin_means(comb, js.Grid((288, 288), 1.0), EDGES)
    results = [
        js.estimate(sky, 1.0, edges=EDGES, method="pseudo", errors="gaussian")
        for sky in reference.skies(0, 16, grid, comb, 3)
    ]
    pulls = np.array([(result.power - truth) / result.error for result in results])
    assert abs(pulls.mean()) < 0.4
    assert pulls.std() < 1.3


def test_the_estimator_of_a_wave_repeats_and_is_saved(tmp_path):
    data = noise(0) + wave()
    result = js.estimate(data, 1.0, method="pseudo", **QUICK)
    js.save(result, tmp_path / "saved")
    np.testing.assert_allclose(js.load(tmp_path / "saved").estimator(data), result.power, rtol=1e-6)
    given = result.estimator.replace(fiducial=np.ones_like)
    built = js.Estimator(given.grid, EDGES, tapers=given.tapers, prewhitener=given.prewhitener, fiducial=np.ones_like)
    np.testing.assert_allclose(given(data), built(data), rtol=1e-9)
