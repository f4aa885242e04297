"""Smooth cross-spectra for the covariance, from measured ones that are noisy."""

from collections.abc import Mapping

import numpy as np

from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.spectrum import Spectrum, common_nodes

# Correlations are kept this far inside what a field can have, so that maps with them can be drawn.
_LARGEST_CORRELATION = 0.98


def _shrunk_correlation(measured: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """r^3 / (r^2 + 2 var): a correlation r that stands out from its scatter is kept, and others go to zero."""
    return measured**3 / (measured**2 + 2 * variance)


def _possible(correlation: np.ndarray) -> np.ndarray:
    """Off-diagonal correlations [bin, field, field], scaled down until each matrix is positive definite."""
    lowest = np.linalg.eigvalsh(correlation)[:, :1, None]
    return correlation * _LARGEST_CORRELATION / np.maximum(-lowest, _LARGEST_CORRELATION)


def _cross_spectrum(first: Spectrum, second: Spectrum, k: np.ndarray, correlation: np.ndarray) -> Spectrum:
    """r sqrt(C_aa C_bb), with r interpolated between the bins at `k`."""
    nodes = common_nodes(np.asarray(first.k), second)
    r = np.interp(nodes, k, np.clip(correlation, -_LARGEST_CORRELATION, _LARGEST_CORRELATION))
    return Spectrum(nodes, r * np.sqrt(first(nodes)) * np.sqrt(second(nodes)), beyond="constant")


def with_correlations(plan: Plan, autos: Mapping[str, Spectrum], power: np.ndarray) -> dict[str, Spectrum]:
    """The auto-spectra, with cross-spectra that follow the bandpowers [spectrum, bin].

    With signals S, noise N and n modes, a bin has r = C_ab / sqrt(S_a S_b), of variance
    (S_a + N_a) (S_b + N_b) / (S_a S_b n).
    """
    stokes = plan.stokes
    k = plan.k
    spectra = dict(autos)
    crosses = [(position, a, b) for position, (a, b) in enumerate(stokes.pairs) if a != b]
    if not crosses:
        return spectra

    def by_bin(values: np.ndarray) -> np.ndarray:
        return np.reshape(values, (len(stokes.names), len(k), -1)).mean(-1)

    signal = by_bin(plan.bin_means(autos))[stokes.autos]
    total = signal + by_bin(np.abs(plan.noise_bias))[stokes.autos]
    modes = plan.modes.reshape(len(k), -1).sum(-1)
    correlation = np.zeros((len(k), len(signal), len(signal)))
    for position, a, b in crosses:
        product = np.maximum(signal[a] * signal[b], 1e-300)
        r = _shrunk_correlation(by_bin(power)[position] / np.sqrt(product), total[a] * total[b] / product / modes)
        correlation[:, a, b] = correlation[:, b, a] = r
    correlation = _possible(correlation)
    for position, a, b in crosses:
        first, second = (autos[stokes.fields[field] * 2] for field in (a, b))
        spectra[stokes.names[position]] = _cross_spectrum(first, second, k, correlation[:, a, b])
    return spectra
