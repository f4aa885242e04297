"""Bandpower windows: how each bandpower responds to the power at each wavenumber."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.method import Method
from jaxspec.fields.grid import Grid, magnitude, wavenumbers
from jaxspec.fields.lattice import Lattice, unfold
from jaxspec.fields.spectrum import Spectra, SpectrumLike, evaluate, is_directional
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.types import Array


class Windows(NamedTuple):
    """The expected bandpowers are `weights @ spectrum(k)`.

    Attributes:
        k: Increasing wavenumbers.
        weights: `(bins, len(k))`; for polarisation `(spectra, bins, spectra, len(k))`, in the order of `names`.
    """

    k: np.ndarray
    weights: Array

    def __repr__(self) -> str:
        return f"Windows(at {np.size(self.k):,} wavenumbers, weights of shape {np.shape(self.weights)})"


def _fine_radii(grid: Grid, lattice: Lattice) -> np.ndarray:
    return magnitude(wavenumbers(lattice.fine_shape, grid.spacing, quadrant=True))


def shells(grid: Grid, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The distinct |k| of the fine modes, and the position of each mode among them."""
    radii = _fine_radii(grid, lattice)
    # Equal radii can differ in their last bits.
    _, first, index = np.unique(np.round(radii / radii.max(), 14), return_index=True, return_inverse=True)
    return radii.ravel()[first], np.asarray(unfold(index.reshape(radii.shape).astype(np.int32), lattice.fine_shape))


def windows_of_sums(method: Method, gain: Array, grid: Grid, nodes: np.ndarray | None) -> Windows:
    """[spectrum, slot, spectrum, k], at every distinct |k| of the fine modes or at given nodes.

    Between nodes the spectrum is taken as linear, and beyond the ends as constant.
    """
    gain = jnp.broadcast_to(gain / grid.pixel_volume, (len(method.stokes.names), *gain.shape))
    if nodes is None:
        radii, shell = shells(grid, method.lattice)
        return Windows(radii, method.responses(gain, shell, len(radii)))
    position = np.interp(_fine_radii(grid, method.lattice), nodes, np.arange(len(nodes)))
    position = unfold(position, method.lattice.fine_shape)
    lower = np.minimum(position.astype(np.int32), len(nodes) - 2)
    return Windows(nodes, _shared_between_nodes(method, gain, lower, position - lower, nodes))


def _shared_between_nodes(method: Method, gain: Array, lower: Array, fraction: Array, nodes: np.ndarray) -> Array:
    sums = method.responses(jnp.stack([gain * (1 - fraction), gain * fraction], 1), lower, len(nodes))
    return sums[..., 0, :] + jnp.roll(sums[..., 1, :], 1, -1)


def values_at(spectra: Sequence[SpectrumLike | None], k: np.ndarray, *, origin: bool) -> Array:
    """[spectrum, k] for wavenumbers that begin with zero. Absent spectra are zero."""
    if any(map(is_directional, spectra)):
        raise ValueError(
            "bandpower windows are functions of |k| alone, so they cannot take an anisotropic model. Compare the "
            "bandpowers with estimator.predict(model), which can, or use js.PixelLikelihood."
        )
    values = [
        np.zeros(len(k)) if entry is None else evaluate(entry, [k], "the spectrum", origin=origin) for entry in spectra
    ]
    return namespace(*values).stack(values)


def spectra_at(spectra: Spectra, stokes: Stokes, k: np.ndarray, *, origin: bool) -> Array:
    """`values_at` for the spectra of one map, as users give them."""
    entries = stokes.as_dict(spectra, "the spectra")
    return values_at([entries.get(name) for name in stokes.names], k, origin=origin)
