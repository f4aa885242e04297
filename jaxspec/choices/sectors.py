"""How the power varies with direction, for the covariance of bandpowers that are split into sectors.

The pilot depends on |k| alone. Taken as it is, it would give a loud sector and a quiet one the same error.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.observation.skies import scaled_sky
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.types import Array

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


def direction_factor(log_factors: np.ndarray, k: np.ndarray, components: list[np.ndarray]) -> np.ndarray:
    """The factor at any wavevector, from its logs [bin, sector] at the wavenumbers `k` and the sectors' centres."""
    ky, kx = components
    bins, sectors = log_factors.shape
    radial = np.interp(np.log(np.hypot(ky, kx) + 1e-300), np.log(k), np.arange(bins))
    angular = np.arctan2(ky, kx) / np.pi * sectors
    return np.exp(scipy.ndimage.map_coordinates(log_factors, [radial, angular], order=1, mode="grid-wrap"))


def sector_amplitudes(plan: Plan, log_factors: np.ndarray) -> list[Sampled]:
    """For each label, the root of the factors [label, bin, sector] on its power."""
    return [
        plan.geometry.sample(functools.partial(direction_factor, own / 2, plan.k), directional=True)
        for own in log_factors
    ]


def find_sector_factors(plan: Plan, power: np.ndarray, splits: Sequence[int]) -> np.ndarray:
    """Log factors [label, bin, sector] that make the fiducial follow the bandpowers `power` [spectrum, bin]."""
    labels = plan.labels
    sky = plan.fiducial_sky(in_relief=True)
    sky = labels.with_autos([sky[position] for position in labels.autos], Sampled.constant(0.0))

    def by_sector(values: Array) -> np.ndarray:
        return np.asarray(values)[labels.autos].reshape(len(labels.autos), len(plan.k), -1)

    def expected(sky: Sequence[Sampled]) -> np.ndarray:
        return np.maximum(np.abs(by_sector(plan.predict(sky))), 1e-300)

    isotropic = expected(sky)
    noise = np.abs(by_sector(plan.noise_bias(splits)))
    relative_variance = 2 / plan.modes.reshape(len(plan.k), -1)
    # A bandpower that is lost in the noise, or is negative, says only that the signal is small.
    signal = np.maximum(np.abs(by_sector(power)), noise * np.sqrt(relative_variance) + 1e-6 * isotropic)
    variance = relative_variance * (1 + noise / signal) ** 2
    target = np.array(list(map(_smoothed, np.log(signal / isotropic), variance)))
    log_factors = target
    for _ in range(_CORRECTIONS):
        reached = np.log(expected(scaled_sky(labels, sky, sector_amplitudes(plan, log_factors))) / isotropic)
        log_factors = log_factors + np.clip(target - reached, -0.5, 0.5)
    return log_factors
