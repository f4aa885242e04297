"""Smoothing a multitaper spectrum as widely as its shape allows, so that lines and steep slopes are kept.

The kernel is doubled again and again. At each frequency that stops once it changes the outcome by more than noise
would (Lepski 1991, Theory Probab. Appl. 35, 454). The stop is gradual, so that an iteration can settle.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

_DOUBLINGS = 7  # the widest kernel leaves 4% of noise in the spectrum under seven tapers
_THRESHOLD = 3.5  # standard deviations of the change
_VARIANCE_OF_CHANGE = 1 / 3  # between triangular kernels of half a bandwidth and of one, over that of the spectrum
_LARGEST_RATIO = 5.0  # of a value to the smooth curve; a higher one is a line, and is kept from its neighbours' mean


class Smoother(NamedTuple):
    bandwidth: float  # of the tapers, in frequencies
    edge: str  # "mirror" for a one-sided spectrum, and "wrap" for a two-sided one

    def _width(self, values: np.ndarray, bandwidths: float) -> int:
        return int(min(bandwidths * self.bandwidth, values.shape[-1] / 2)) | 1

    def _triangle(self, values: np.ndarray, bandwidths: float) -> np.ndarray:
        width = self._width(values, bandwidths)
        once = scipy.ndimage.uniform_filter1d(values, width, mode=self.edge)
        return scipy.ndimage.uniform_filter1d(once, width, mode=self.edge)

    def __call__(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Along the last axis. `noise` is the standard deviation of each of the values, which may be complex."""
        result = previous = values
        trust = np.ones(values.shape)
        for bandwidths in (2**doubling for doubling in range(_DOUBLINGS)):
            wider = self._triangle(values, bandwidths)
            change = np.abs(wider - previous) / (noise * np.sqrt(_VARIANCE_OF_CHANGE / bandwidths))
            change = scipy.ndimage.maximum_filter1d(change, int(bandwidths * self.bandwidth) | 1, mode=self.edge)
            trust /= 1 + np.square(np.square(np.square(change / _THRESHOLD)))
            result = result + trust * (wider - previous)
            previous = wider
            if self._width(values, 2 * bandwidths) == self._width(values, bandwidths):
                break
        return result

    def of_power(self, power: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """For positive values. Their logarithm is smoothed, and the bias which that leaves is taken out."""
        smooth = np.exp(self(np.log(power), np.sqrt(2 / dof)))
        return smooth * self._triangle(np.minimum(power / smooth, _LARGEST_RATIO), 2 ** (_DOUBLINGS - 2))
