"""Bandpower windows: how each bandpower responds to the power at each wavenumber."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.method import Method
from jaxspec.fields.grid import Grid, magnitude, wavenumbers
from jaxspec.fields.lattice import unfold
from jaxspec.fields.spectrum import Spectra, evaluate
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.types import Array


class Windows(NamedTuple):
    """The expected bandpowers are `weights @ spectrum(k)`.

    Attributes:
        k: Increasing wavenumbers.
        weights: `(bins, len(k))`; for polarisation `(spectra, bins, spectra, len(k))`, in the order of `names`.
    """

    k: np.ndarray
    weights: Array


def windows_of_sums(method: Method, gain: Array, grid: Grid, nodes: np.ndarray | None) -> Windows:
    """[spectrum, slot, spectrum, k], at every distinct |k| of the fine modes or at given nodes.

    Between nodes the spectrum is taken as linear, and beyond the ends as constant.
    """
    shape = method.lattice.fine_shape
    radii = magnitude(wavenumbers(shape, grid.spacing, quadrant=True))
    gain = jnp.broadcast_to(gain / grid.pixel_volume, (len(method.stokes.names), *gain.shape))
    if nodes is None:
        # Equal radii can differ in their last bits.
        _, first, index = np.unique(np.round(radii / radii.max(), 14), return_index=True, return_inverse=True)
        shell = unfold(index.reshape(radii.shape).astype(np.int32), shape)
        return Windows(radii.ravel()[first], method.responses(gain, shell, len(first)))
    position = unfold(np.interp(radii, nodes, np.arange(len(nodes))), shape)
    lower = np.minimum(position.astype(np.int32), len(nodes) - 2)
    return Windows(nodes, _shared_between_nodes(method, gain, lower, position - lower, nodes))


def _shared_between_nodes(method: Method, gain: Array, lower: Array, fraction: Array, nodes: np.ndarray) -> Array:
    sums = method.responses(jnp.stack([gain * (1 - fraction), gain * fraction], 1), lower, len(nodes))
    return sums[..., 0, :] + jnp.roll(sums[..., 1, :], 1, -1)


def spectra_at(spectra: Spectra, stokes: Stokes, k: np.ndarray, *, origin: bool) -> Array:
    """[spectrum, k] for wavenumbers that begin with zero. Absent spectra are zero."""
    entries = stokes.as_dict(spectra, "the spectra")
    values = [
        np.zeros(len(k)) if entries.get(name) is None else evaluate(entries[name], [k], "the spectrum", origin=origin)
        for name in stokes.names
    ]
    return jnp.stack(values)
