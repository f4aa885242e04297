"""A steep spectrum with a faint line in it."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

import jaxspec as js

fs, coefficients = 100.0, [1, -2.7607, 3.8106, -2.6535, 0.9238]
x = scipy.signal.lfilter([1], coefficients, np.random.default_rng(0).normal(size=3048))[1000:]
x += 0.03 * np.sin(2 * np.pi * 40 * np.arange(len(x)) / fs)

spectrum, lines = js.psd(x, fs), js.line_test(np.diff(x, 2), fs, nfft=8 * len(x))
best = np.argmin(lines.p_value)
print(f"The best line is at {lines.frequency[best]:.2f} Hz, with p = {lines.p_value[best]:.1e}.")

frequency, response = scipy.signal.freqz([1], coefficients, fs=fs)
figure, ax = plt.subplots(layout="constrained")
ax.semilogy(*(values[1:] for values in scipy.signal.periodogram(x, fs)), color="0.8", label="periodogram")
ax.fill_between(spectrum.frequency, *spectrum.interval(), alpha=0.7, zorder=2, label="multitaper, 95%")
ax.plot(frequency, 2 / fs * np.abs(response) ** 2, "k", linewidth=1, label="truth")
ax.set(xlabel="frequency [Hz]", ylabel="power per Hz")
ax.legend()
figure.savefig("time_series.png")
