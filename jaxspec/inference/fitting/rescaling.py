"""The covariance of several spectra, moved from their fiducial to a model.

In each bin the spectra of all the labels form a matrix F. Maps that are mixed by A have the spectra A F A', and their
bandpowers are mixed in the same way, which gives the new covariance. Of the A that lead to the model, this takes the
one of Hamimeche & Lewis (2008, Phys. Rev. D 77, 103013). Unlike a factor for each spectrum, it keeps the differences of
maps that are nearly alike as quiet as they are.
"""

import dataclasses

import numpy as np

from jaxspec.fields.labels import Labels
from jaxspec.runtime.numerics import ratio

_MOST_CHANGE = 2.0  # of an error. A model that is further off fits badly, and may not even be positive.


def _products(matrices: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[bin, spectrum, spectrum]: M_ac M_bd + M_ad M_bc for the spectra ab and cd."""
    first, second = matrices[:, a], matrices[:, b]
    return first[..., a] * second[..., b] + first[..., b] * second[..., a]


@dataclasses.dataclass(frozen=True)
class Rescaling:
    labels: Labels
    covariance: np.ndarray  # [spectrum, bin, spectrum, bin], of all the spectra
    reference: np.ndarray  # [spectrum, bin]: the expectation for which it holds
    noise: np.ndarray  # [spectrum, bin]
    chosen: list[int]

    def __call__(self, expected: np.ndarray) -> np.ndarray:
        """That of the `chosen` spectra, if they have this expectation. The others follow as they are correlated."""
        a, b = np.transpose(self.labels.key_pairs)
        count = len(self.labels.owners)
        places = np.zeros((count, count), int)
        places[a, b] = places[b, a] = range(len(a))
        total = (self.reference + self.noise).T
        # Where leakage or a smaller area raises a label's errors, they follow its own power that much less.
        errors = np.sqrt(np.einsum("xbxb->bx", self.covariance)[:, places.diagonal()])
        sizes = np.sqrt(errors * np.abs(ratio(total[:, places.diagonal()], errors)).max(1, keepdims=True))
        units = sizes[:, a] * sizes[:, b]
        strengths, axes = np.linalg.eigh(np.where(a == b, 1, ratio(total, units))[:, places])
        # Unequal windows rule the scatter of a faint mixture of maps, so it counts as no fainter than one map.
        root = axes * np.sqrt(np.maximum(strengths, 1))[:, None]
        inverse = np.linalg.inv(root)

        ties = _products(root @ root.mT, a, b)[..., self.chosen]
        known = ratio(expected.reshape(len(self.chosen), -1) - self.reference[self.chosen], units.T[self.chosen])
        change = (ties @ np.linalg.solve(ties[:, self.chosen], known.T[..., None]))[:, places, 0]
        growth, axes = np.linalg.eigh(np.eye(count) + inverse @ change @ inverse.mT)
        mixing = root @ (axes * np.sqrt(growth.clip(1 / _MOST_CHANGE, _MOST_CHANGE))[:, None]) @ axes.mT @ inverse

        factors = _products(mixing, a, b) * ratio(units[..., None], (units * (1 + (a == b)))[:, None])
        factors = np.where(units[..., None] > 0, factors, np.eye(len(a)))[:, self.chosen]
        rescaled = np.einsum("bxu,ubvc,cyv->xbyc", factors, self.covariance, factors, optimize=True)
        return rescaled.reshape(len(expected), -1)
