"""Bandpower windows: how each bandpower responds to the power at each wavenumber."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.coupling import responses
from jaxspec.estimators.quadratic import QuadraticForm
from jaxspec.fields.grid import Grid, magnitude, wavenumbers
from jaxspec.fields.lattice import unfold
from jaxspec.fields.spectrum import evaluate
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.runtime.pytree import Array


class Windows(NamedTuple):
    """The expected bandpowers are `weights @ spectrum(k)`.

    Attributes:
        k: Increasing wavenumbers.
        weights: `(bins, len(k))`; for polarisation `(spectra, bins, spectra, len(k))`, in the order of `names`.
    """

    k: Array
    weights: Array


def pseudo_windows(form: QuadraticForm, gain: Array, grid: Grid, nodes: np.ndarray | None) -> Windows:
    """[pseudo-spectrum, slot, spectrum, k], at every distinct |k| of the fine modes or at given nodes.

    Between nodes the spectrum is taken as linear, and beyond the ends as constant.
    """
    shape = form.lattice.fine_shape
    radii = magnitude(wavenumbers(shape, grid.spacing, quadrant=True))
    gain = jnp.broadcast_to(gain / grid.pixel_volume, (len(form.stokes.names), *gain.shape))
    if nodes is None:
        # Equal radii can differ in their last bits.
        _, first, index = np.unique(np.round(radii / radii.max(), 14), return_index=True, return_inverse=True)
        index = unfold(index.reshape(radii.shape).astype(np.int32), shape)
        return Windows(radii.ravel()[first], responses(form, gain, index, len(first)))
    position = unfold(np.interp(radii, nodes, np.arange(len(nodes))), shape)
    lower = np.minimum(position.astype(np.int32), len(nodes) - 2)
    return Windows(nodes, _shared_between_nodes(form, gain, lower, position - lower, nodes))


@jax.jit
def _shared_between_nodes(form: QuadraticForm, gain: Array, lower: Array, fraction: Array, nodes: Array) -> Array:
    sums = responses(form, jnp.stack([gain * (1 - fraction), gain * fraction], 1), lower, len(nodes))
    return sums[..., 0, :] + jnp.roll(sums[..., 1, :], 1, -1)


def spectra_at(spectra: Any, stokes: Stokes, k: np.ndarray, *, origin: bool) -> Array:
    """[spectrum, k] for wavenumbers that begin with zero. Absent spectra are zero."""
    entries = [spectra] if stokes == SCALAR else stokes.select(spectra, "the spectra")
    values = [
        np.zeros(len(k)) if entry is None and stokes != SCALAR else evaluate(entry, [k], "the spectrum", origin=origin)
        for entry in entries
    ]
    return jnp.stack(values)
