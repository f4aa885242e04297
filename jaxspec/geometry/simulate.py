"""Drawing Gaussian random fields."""

import functools
import math
from collections.abc import Mapping
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from jaxspec.fields.field_sets import FieldSet, JointSpectra
from jaxspec.fields.labels import Labels
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.geometry.base import Geometry, RandomField
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.tables import check_possible, on_modes
from jaxspec.runtime.arrays import flag
from jaxspec.runtime.execution.batching import map_keys
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.randomness import as_keys
from jaxspec.runtime.scaling import exponent_of, scaled
from jaxspec.runtime.types import Array


@functools.partial(jax.jit, static_argnums=(0, 3))
def _field(labels: Labels, geometry: Geometry, spectra: list[Sampled], dtype: DTypeLike) -> tuple[RandomField, Array]:
    """One whose maps are near 1, and the exponent that each of their components lacks."""
    sizes = jnp.stack([exponent_of(spectra[position].fine) for position in labels.autos])
    of_maps = jnp.stack([sizes[labels.span(owner)].max() for owner in labels.owners])
    exponents = (of_maps - geometry.wide_volume.exponent) // 2
    each = zip(spectra, labels.pairs, strict=True)
    near = [Sampled(own.native, scaled(own.fine, -exponents[a] - exponents[b])) for own, (a, b) in each]
    return jax.tree.map(lambda leaf: leaf.astype(dtype), geometry.random_field(labels, near)), exponents


def _draw(shared: tuple[RandomField, Array], key: Array) -> Array:
    field, exponents = shared
    maps = field.draw(key)
    return scaled(maps, exponents.reshape(-1, *(1,) * (maps.ndim - 1)))


def _labels_of(spectrum: Spectra | JointSpectra) -> Stokes | FieldSet:
    if not isinstance(spectrum, Mapping):
        return SCALAR
    pairs = [key for key in spectrum if isinstance(key, tuple)]
    return FieldSet.naming(pairs) if pairs else Stokes("TQU")


@overload
def simulate(
    key: Array, grid: AnyGrid, spectrum: Spectra, *, periodic: bool = False, mesh: Mesh | None = None
) -> Array: ...


@overload
def simulate(
    key: Array, grid: AnyGrid, spectrum: JointSpectra, *, periodic: bool = False, mesh: Mesh | None = None
) -> dict[str, Array]: ...


def simulate(
    key: Array, grid: AnyGrid, spectrum: Spectra | JointSpectra, *, periodic: bool = False, mesh: Mesh | None = None
) -> Array | dict[str, Array]:
    """Draw a Gaussian field, differentiably in its spectrum, in JAX's current precision.

    Args:
        key: A random key, or an array of keys for a batch.
        grid: The grid. On a sphere the field has no power above its `lmax`.
        spectrum: A function of |k|. A dict such as `{"TT": ..., "TE": ..., "EE": ...}` gives T, Q and U.
            One such as `{("a", "a"): ..., ("a", "p.E"): ..., ("p.E", "p.E"): ...}` gives correlated fields, which
            are labelled as for `JointEstimator`. Spectra that are left out are zero.
        periodic: By default the map is cut from a field twice as wide, so its edges do not match.
        mesh: Devices over which to spread a batch.

    Returns:
        An array of shape `(*key.shape, *grid.shape)`, or `(*key.shape, 3, ny, nx)` for T, Q and U. Correlated fields
        come as a dict of such arrays, by their names.

    Raises:
        ValueError: If the spectrum is negative or not finite, or no field could have these cross-spectra.

    Example:
        >>> js.simulate(jax.random.key(0), js.Grid((32, 48), js.ARCMIN), js.cmb_spectrum()).shape
        (32, 48)
    """
    periodic = flag(periodic, "periodic")
    keys = as_keys(key)
    labels = _labels_of(spectrum)
    if "E" in labels.letters and grid.dimensions != 2:
        raise ValueError(f"polarisation needs a grid with 2 axes, not {grid.ndim}.")
    geometry = geometry_of(grid, periodic)
    spectra = on_modes(labels, spectrum, grid, periodic, "the spectrum", origin=True)
    check_possible(labels, spectra, geometry, "the spectrum")
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    with float64(spectra):
        field = _field(labels, geometry, [Sampled(np.zeros(()), entry.fine) for entry in spectra], dtype)
    maps = map_keys(_draw, field, keys, len(labels.owners) * math.prod(geometry.fine_layout), mesh)
    if isinstance(labels, Stokes):
        return maps.reshape(keys.shape + labels.axis + grid.shape)
    return {
        name: maps[(slice(None),) * keys.ndim + (labels.span(number),)].reshape(
            keys.shape + Stokes(labels.maps[number]).axis + grid.shape
        )
        for number, name in enumerate(labels.names)
    }
