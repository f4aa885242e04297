"""The rows of G: what is left of a pixel once it is predicted from its neighbours, over its standard deviation.

Let K = L L' be the covariance of a pattern's values, with those of the pixel itself last. The last rows of L^-1,
one for each component, are the pixel's rows of G. Their last entries are 1 over the standard deviations.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.optimal.neighbours import Neighbours
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.runtime.linalg import inverse_cholesky
from jaxspec.runtime.numerics import lookup
from jaxspec.runtime.types import Array

# Added to the diagonal of K, relative to it, so that rounding cannot make it indefinite.
NUGGET = 1e-13
_ENTRIES_AT_ONCE = 2**20  # of the matrices K


class Patterns(NamedTuple):
    """Patterns in equal batches, [batch, pattern, ...], padded with repeats."""

    offsets: Array  # [..., place, axis]
    noise: Array  # [..., place, component]: the variance that is not in the correlation function

    @classmethod
    def of(
        cls, neighbours: Neighbours, numbers: np.ndarray, variance: np.ndarray | None, components: int
    ) -> "Patterns":
        offsets = neighbours.offsets[neighbours.choices[numbers]]
        if variance is None:
            return cls(offsets, np.zeros((*offsets.shape[:-1], components)))
        indices = neighbours.indices(neighbours.example[numbers.ravel()], numbers.ravel(), variance.shape[1:])
        return cls(offsets, variance.reshape(components, -1).T[indices].reshape(*offsets.shape[:-1], components))


def batches(neighbours: Neighbours, components: int, *, padded: bool = True) -> np.ndarray:
    """[batch, pattern]: the numbers of all the patterns. Full batches have one shape, whatever the mask."""
    count, places = neighbours.choices.shape
    size = max(_ENTRIES_AT_ONCE // (places * components) ** 2, 1)
    size = size if padded else math.ceil(count / math.ceil(count / size))
    return np.minimum(np.arange(size * math.ceil(count / size)), count - 1).reshape(-1, size)


def correlations(lattice: Lattice, stokes: Stokes, planes: Array) -> Array:
    """xi[component, component, *lags] from the cross-spectra of each pair of components."""
    return lattice.all_lags(planes)[stokes.positions]


def _rows(xi: Array, offsets: Array, noise: Array) -> Array:
    components = len(xi)
    places = len(offsets)
    lag = jnp.zeros((places, places), jnp.int32)
    for size, along in zip(xi.shape[2:], offsets.T, strict=True):
        difference = along[:, None] - along
        lag = lag * size + jnp.where(difference < 0, difference + size, difference)
    # An unused place is made independent of the others, so that it gets no weight.
    used = jnp.any(offsets != 0, 1).at[-1].set(True)
    coupled = (used[:, None] & used) | jnp.eye(places, dtype=bool)
    blocks = lookup(xi.reshape(components, components, -1), lag) * coupled
    covariance = blocks.transpose(2, 0, 3, 1).reshape(places * components, -1)
    covariance += jnp.diag(noise.ravel() + NUGGET * jnp.diag(covariance))
    return inverse_cholesky(covariance, components).reshape(components, places, components)


@jax.jit
def conditional_rows(xi: Array, patterns: Patterns) -> Array:
    """[pattern, component of the residual, place, component] for one batch."""
    return jax.vmap(_rows, (None, 0, 0))(xi, *patterns)
