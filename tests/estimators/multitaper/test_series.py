import jax
import jax.numpy as jnp
import mne
import nitime.algorithms
import numpy as np
import pytest
import reference
import scipy.signal

import jaxspec as js
from jaxspec.io.formats.text import read_table

NOISE = np.random.default_rng(0).normal(size=(400, 256))


@pytest.mark.parametrize("name", ["ocean_wave", "ar4_1", "Willamette_River_395"])
@pytest.mark.filterwarnings("ignore:::(mne|nitime)")
def test_against_the_paper_and_the_peers(data, name):
    values = read_table(data / f"series/{name}.txt").values
    x = values.ravel() if len(values) == 1 else values[:, -1]
    x = x - x.mean()
    power = js.psd(x, fs=4.0, tol=1e-12).power[1:-1]
    plain = reference.adaptive(*reference.eigenspectra(x, 0.25, 4.0, 7), x.var() * 0.25)[0]
    np.testing.assert_allclose(power, 2 * plain[1:-1], rtol=1e-6)
    from_mne = mne.time_frequency.psd_array_multitaper(
        x, 4.0, bandwidth=32 / len(x), adaptive=True, normalization="full", verbose="error"
    )[0]
    from_nitime = nitime.algorithms.multi_taper_psd(x, Fs=4.0, NW=4, adaptive=True, jackknife=False)[1]
    for peer in (from_mne, from_nitime):
        assert np.median(np.abs(power / peer[1:-1] - 1)) < 0.04


@pytest.mark.parametrize("nw", [2.4, 2.7, 3.45, 4.0])
@pytest.mark.filterwarnings("ignore:::mne")
def test_the_manuals_count_of_tapers_is_that_of_mne(nw):
    weights = mne.time_frequency.psd_array_multitaper(
        NOISE[0], 256, bandwidth=2 * nw, output="complex", verbose="error"
    )[2]
    assert (js.dpss(256, nw, int(2 * nw))[1] > 0.9).sum() == weights.size


@pytest.mark.parametrize(
    ("n", "nfft", "detrend", "imaginary"),
    [(255, None, "linear", 0), (256, None, "constant", 0), (100, 301, False, 0), (256, None, "constant", 1j)],
)
def test_conventions_are_those_of_scipy(n, nfft, detrend, imaginary):
    x = (NOISE[:3, :n] + imaginary * NOISE[3:6, :n] + np.arange(n) / 50).T
    tapers, eigenvalues = scipy.signal.windows.dpss(n, 4.0, 7, return_ratios=True)
    options = {"fs": 3.0, "nfft": nfft, "detrend": detrend, "axis": 0}
    frequencies, spectra = zip(
        *(scipy.signal.periodogram(x, window=taper, return_onesided=not imaginary, **options) for taper in tapers),
        strict=True,
    )
    result = js.psd(x, weighting="eigenvalue", **options)
    np.testing.assert_allclose(result.frequency, frequencies[0])
    np.testing.assert_allclose(result.power, np.average(spectra, 0, eigenvalues), rtol=1e-9)


def test_parseval_and_the_coverage_of_intervals():
    result = js.psd(NOISE, fs=2.0, jackknife=True)
    assert np.mean(result.power.sum(1) * result.frequency[1] / NOISE.var(1)) == pytest.approx(1, abs=0.01)
    for method in ("chi2", "jackknife"):
        low, high = result.interval(0.9, method=method)
        assert np.mean(((low < 1) & (high > 1))[:, 8:-8]) == pytest.approx(0.9, abs=0.02)


def test_the_degrees_of_freedom_follow_the_scatter_up_to_the_nyquist_frequency():
    result = js.psd(np.random.default_rng(0).normal(size=(4000, 256)), weighting="eigenvalue", detrend=False)
    from_scatter = 2 * result.power.mean(0) ** 2 / result.power.var(0)
    places = np.array([0, 64, 128])
    np.testing.assert_allclose(result.dof[0, places], from_scatter[places], rtol=0.1)


def test_the_line_test_finds_a_line_and_keeps_its_level():
    p_values = js.line_test(NOISE).p_value
    assert np.mean(p_values[:, 8:-8] < 0.01) == pytest.approx(0.01, abs=0.002)
    assert np.mean(p_values[:, -1] < 0.2) == pytest.approx(0.2, abs=0.06)
    test = js.line_test(0.1 * NOISE[0] + 0.5 * np.cos(2 * np.pi * 40 * np.arange(256) / 256 + 1))
    assert np.argmin(test.p_value) == 40
    assert test.amplitude[40] == pytest.approx(0.5 * np.exp(1j), abs=0.04)


def test_cross_spectra_follow_scipy():
    x, y = NOISE[0], np.roll(NOISE[0], 1) + NOISE[1]
    tapers, eigenvalues = scipy.signal.windows.dpss(256, 4.0, 7, return_ratios=True)

    def mean(a, b):
        return np.average([scipy.signal.csd(a, b, 2.0, window=taper)[1] for taper in tapers], 0, eigenvalues)

    result = js.csd(x, y, 2.0, weighting="eigenvalue")
    np.testing.assert_allclose(result.power, mean(x, y), rtol=1e-9)
    np.testing.assert_allclose(result.coherence, np.abs(mean(x, y)) ** 2 / (mean(x, x) * mean(y, y)).real, rtol=1e-9)
    np.testing.assert_allclose(np.exp(1j * result.phase), np.exp(1j * np.angle(mean(x, y))), atol=1e-9)
    np.testing.assert_allclose(js.csd(x, x).power, js.psd(x).power, rtol=1e-5)


def test_a_spectrogram_follows_a_chirp():
    time = np.arange(8192) / 1000
    result = js.spectrogram(np.sin(2 * np.pi * 25 * time**2), 1000.0, nperseg=256)
    centroids = result.frequency @ result.power / result.power.sum(0)
    np.testing.assert_allclose(centroids[3:], 50 * result.time[3:], atol=2)


def test_degenerate_series_give_finite_answers_and_gradients():
    value_and_grad = jax.jit(
        jax.value_and_grad(
            lambda x: js.psd(x).power.sum() + js.line_test(x).p_value.sum() + js.csd(x, x).coherence.sum()
        )
    )
    for x in (np.zeros(9), np.full(9, 0.1), np.sin(2 * np.pi * np.arange(9) / 3), NOISE[0, :9]):
        assert all(jnp.isfinite(part).all() for part in value_and_grad(x))
    for x, message in [(NOISE[0, :8], "too wide"), (np.r_[NOISE[0, 1:], np.inf], "infinity"), (3.0, "axis")]:
        with pytest.raises(ValueError, match=message):
            js.psd(x)


def test_single_precision_at_any_scale(float32_mode):
    x = np.sin(np.arange(256)) + 1e-3 * NOISE[0]
    for scale in (1e-12, 1e12):
        power = jax.jit(lambda x: js.psd(x).power)(x * scale)
        np.testing.assert_allclose(np.asarray(power, float) / scale**2, js.psd(x).power, rtol=0.01)


def test_single_precision_whose_power_is_not_a_float32():
    for scale in (1e-21, 1e21):
        x = NOISE[0] * scale
        np.testing.assert_allclose(js.psd(x.astype("f4"), 4096.0).power, js.psd(x, 4096.0).power, rtol=1e-3)
