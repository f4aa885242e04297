"""Series with gaps, against their true spectra and against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxspec as js
from jaxspec.estimators.multitaper.gaps.conditional import Circle, Conditional

LENGTH = 4096
STEPS = np.arange(LENGTH)
AR2, AR4 = [1, -0.75, 0.5], [1, -2.7607, 3.8106, -2.6535, 0.9238]
GAPS = {
    "one": STEPS == 1500,
    "long": np.abs(STEPS - 1500) < 200,
    "10%": np.random.default_rng(1).random(LENGTH) < 0.1,
    "30%": np.random.default_rng(2).random(LENGTH) < 0.3,
}
hidden_parts_allowed = pytest.mark.filterwarnings("ignore:.*the gaps hide")


def autoregression(taps, count, seed=0):
    white = np.random.default_rng(seed).normal(size=(count, LENGTH + 1000))
    return scipy.signal.lfilter([1], taps, white)[:, 1000:]


def holed(series, kind):
    return np.where(GAPS[kind], np.nan, series)


def test_the_filled_samples_are_the_conditional_mean():
    seen = np.random.default_rng(0).random(60) > 0.3
    circle = Circle(seen[None, None], True)
    power = np.abs(scipy.signal.freqz([1], AR2, np.fft.rfftfreq(circle.length), fs=1)[1]) ** 2
    covariance = scipy.linalg.circulant(np.fft.irfft(power, circle.length))
    known = ~circle.missing[0, 0]
    series = circle.padded(autoregression(AR2, 1)[0, :60]) * known
    dense = covariance[:, known] @ np.linalg.solve(covariance[np.ix_(known, known)], series[known])
    filled = Conditional(circle, power[None, None, None] ** -0.5).mean(series[None, None, None])
    np.testing.assert_allclose(filled[0, 0, 0], dense, atol=5e-3)


@hidden_parts_allowed
@pytest.mark.parametrize("taps", [AR2, AR4])
@pytest.mark.parametrize("kind", GAPS)
def test_intervals_cover_the_truth(taps, kind):
    result = js.psd(holed(autoregression(taps, 3), kind))
    np.testing.assert_array_equal(result.frequency, np.fft.rfftfreq(LENGTH))
    truth = 2 * np.abs(scipy.signal.freqz([1], taps, np.asarray(result.frequency), fs=1)[1]) ** 2
    low, high = result.interval()
    assert 0.90 < np.mean((low < truth) & (truth < high)) < 0.98


def test_each_segment_of_a_spectrogram_is_filled_by_its_own_spectrum():
    random, steps = np.random.default_rng(0), np.arange(8192)
    whole = 300 * np.cos(1e-4 * steps**2) * (steps > 2048) + random.normal(size=len(steps))
    series = np.where(random.random(len(steps)) < 0.01, np.nan, whole)
    found, expected = js.spectrogram(series).power, js.spectrogram(whole).power
    assert np.abs(np.log(found / expected).mean(0)).max() < 0.15  # the chirp is 60 dB above the rest
    for number in (3, 40):
        np.testing.assert_allclose(found[:, number], js.psd(series[128 * number :][:256]).power, rtol=0.01)


def test_gaps_cost_degrees_of_freedom_and_the_result_repeats():
    series = autoregression(AR2, 1)[0]
    freedom = [np.median(js.psd(values).dof) for values in (series, *(holed(series, kind) for kind in ("one", "10%")))]
    assert freedom[1] == pytest.approx(freedom[0], rel=0.01)
    assert freedom[2] < 0.95 * freedom[0]
    masked = np.ma.array(series, mask=GAPS["10%"])
    np.testing.assert_array_equal(js.psd(masked).power, js.psd(holed(series, "10%")).power)


def test_what_the_gaps_hide_is_said():
    with pytest.warns(js.AssumptionWarning, match="the gaps hide most of the spectrum"):
        js.psd(holed(autoregression(AR4, 1)[0], "30%"))
    with pytest.raises(ValueError, match="not NaN"):
        js.psd(np.where(STEPS < 20, STEPS, np.nan))
    with pytest.raises(ValueError, match="infinity"):
        js.psd(np.where(STEPS == 20, np.inf, STEPS))


@pytest.mark.parametrize("kind", ["long", "30%"])
def test_a_line_keeps_its_amplitude_and_noise_its_level(kind):
    series = holed(autoregression(AR2, 1)[0] + 3 * np.cos(2 * np.pi * 1300 * STEPS / LENGTH), kind)
    test = js.line_test(series)
    assert np.argmin(test.p_value) == 1300
    assert abs(test.amplitude[1300]) == pytest.approx(3, rel=0.05)
    assert 0.03 < np.mean(np.asarray(test.p_value) < 0.05) < 0.08
    assert np.sum(js.psd(series).power) / LENGTH == pytest.approx(np.nanvar(series), rel=0.1)


@pytest.mark.parametrize("kinds", [("10%", "10%"), ("10%", "30%"), ("long", "one")])
def test_coherence_and_phase_survive_gaps(kinds):
    first, other = autoregression(AR2, 2)
    second = np.roll(first, 2) + 0.5 * other
    whole, gapped = js.csd(first, second), js.csd(holed(first, kinds[0]), holed(second, kinds[1]))
    assert float(np.mean(gapped.coherence)) == pytest.approx(float(np.mean(whole.coherence)), abs=0.04)
    delay = np.exp(4j * np.pi * np.asarray(whole.frequency))
    assert complex(np.mean(gapped.power * delay)) == pytest.approx(complex(np.mean(whole.power * delay)), rel=0.06)


@hidden_parts_allowed
def test_a_spectrogram_leaves_out_only_its_empty_segments():
    series = autoregression(AR2, 1)[0]
    with pytest.warns(js.AssumptionWarning, match="1 of the 31 series or segments"):
        power = np.asarray(js.spectrogram(holed(series, "long"), nw=3).power)
    whole = np.asarray(js.spectrogram(series, nw=3).power)
    np.testing.assert_allclose(power[:, :9], whole[:, :9])
    assert np.isnan(power).all(0).sum() == 1
    assert np.nanmean(power[:, 9:14]) == pytest.approx(whole.mean(), rel=0.3)


def test_a_series_filled_in_every_sixth_row_has_that_step():
    series = autoregression(AR2, 1)[0, :600]
    sparse = np.full(3600, np.nan)
    sparse[2::6] = series
    with pytest.warns(js.AssumptionWarning, match="one sample in 6"):
        np.testing.assert_allclose(js.psd(sparse, 6.0).power, js.psd(series).power)


def test_complex_series_and_other_weights():
    real, imaginary = autoregression(AR2, 2)
    for series, options in (
        (real + 1j * imaginary, {}),
        (real + 0.01 * STEPS, {"detrend": "linear", "weighting": "eigenvalue"}),
    ):
        whole, gapped = (js.psd(values, nfft=5000, **options) for values in (series, holed(series, "10%")))
        assert np.mean(gapped.power / whole.power) == pytest.approx(1, abs=0.05)
