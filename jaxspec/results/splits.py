"""What a result keeps of one field's splits, so that they can be tested against each other."""

import numpy as np

from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array


class SplitSpectra(Pytree):
    deviations: Array  # [split, spectrum, bin]: each one crossed with the others, less those crossed among themselves
    levels: Array  # [split]: the power of its noise over their mean
    of_noise: Array  # the covariance that the noise alone gives the spectra of the mean map

    def covariance(self, with_sky: np.ndarray) -> np.ndarray:
        """That of the deviations. `with_sky` is that of the cross-spectra of the sky with the mean map's noise."""
        levels = np.asarray(self.levels)
        count = len(levels)
        of_pairs = np.outer(levels, levels) + np.diag(levels * (count - 2 * levels))
        centring = (np.eye(count) - 1 / count) * count / (count - 1)
        terms = (count * np.diag(levels), with_sky), (count**2 / (2 * (count - 2) ** 2) * of_pairs, self.of_noise)
        return np.sum([np.kron(centring @ of_splits @ centring, own) for of_splits, own in terms], 0)
