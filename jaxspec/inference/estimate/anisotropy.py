"""How the power varies with direction, for the covariance of bandpowers that are split into sectors.

The pilot depends on |k| alone. Taken as it is, it would give a loud sector and a quiet one the same error.
"""

import functools
from collections.abc import Mapping

import numpy as np
import scipy.ndimage

from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.spectrum import Anisotropic, SpectrumLike

# Interpolating between the sectors' centres flattens the pattern. This many corrections restore it to about 1%.
_CORRECTIONS = 3


def _shrunk(deviations: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Deviations from zero, scaled down by the share of their scatter that is noise."""
    true_variance = max(np.average(deviations**2 - variance, weights=variance**-2), 0)
    return deviations * true_variance / (true_variance + variance)


def _smoothed(log_ratio: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """[bin, sector]: a pattern that all the bins share, plus what each has beyond it. Each bin's mean factor is 1."""
    deviations = log_ratio - log_ratio.mean(1, keepdims=True)
    shared = _shrunk(np.average(deviations, 0, 1 / variance), 1 / np.sum(1 / variance, 0))
    pattern = shared + _shrunk(deviations - shared, variance)
    return pattern - np.log(np.exp(pattern).mean(1, keepdims=True))


def direction_factor(log_factors: np.ndarray, k: np.ndarray, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
    """The factor at any wavevector, from its logs [bin, sector] at the wavenumbers `k` and the sectors' centres."""
    bins, sectors = log_factors.shape
    radial = np.interp(np.log(np.hypot(ky, kx) + 1e-300), np.log(k), np.arange(bins))
    angular = np.arctan2(ky, kx) / np.pi * sectors
    return np.exp(scipy.ndimage.map_coordinates(log_factors, [radial, angular], order=1, mode="grid-wrap"))


def with_anisotropy(plan: Plan, spectra: Mapping[str, SpectrumLike], log_factors: np.ndarray) -> dict[str, Anisotropic]:
    """Spectra times the factors [field, bin, sector]. A cross-spectrum gets the geometric mean of its fields'."""

    def directional(name: str, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        ky = np.asarray(ky)
        kx = np.asarray(kx)
        mean_log = log_factors[[plan.stokes.fields.index(field) for field in name]].mean(0)
        return np.asarray(spectra[name](np.hypot(ky, kx))) * direction_factor(mean_log, plan.k, ky, kx)

    return {name: Anisotropic(functools.partial(directional, name)) for name in spectra}


def find_anisotropy(plan: Plan, autos: Mapping[str, SpectrumLike], power: np.ndarray) -> np.ndarray:
    """Log factors [field, bin, sector] that make isotropic `autos` follow the bandpowers `power` [spectrum, bin]."""

    def by_sector(values: np.ndarray) -> np.ndarray:
        return np.asarray(values)[plan.stokes.autos].reshape(len(plan.stokes.autos), len(plan.k), -1)

    def expected(spectra: Mapping[str, SpectrumLike]) -> np.ndarray:
        return np.maximum(np.abs(by_sector(np.asarray(plan.predict(plan.settings.in_relief(spectra))))), 1e-300)

    isotropic = expected(autos)
    noise = np.abs(by_sector(np.asarray(plan.noise_bias)))
    relative_variance = 2 / plan.modes.reshape(len(plan.k), -1)
    # A bandpower that is lost in the noise, or is negative, says only that the signal is small.
    signal = np.maximum(np.abs(by_sector(power)), noise * np.sqrt(relative_variance) + 1e-6 * isotropic)
    variance = relative_variance * (1 + noise / signal) ** 2
    target = np.array(list(map(_smoothed, np.log(signal / isotropic), variance)))
    log_factors = target
    for _ in range(_CORRECTIONS):
        reached = np.log(expected(with_anisotropy(plan, autos, log_factors)) / isotropic)
        log_factors = log_factors + np.clip(target - reached, -0.5, 0.5)
    return log_factors
