"""Gaussian random fields, cut from a wider periodic field."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from jaxspec.fields.field_sets import FieldSet, JointSpectra
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Lattice, Sampled, half_shape, multiplicity, unfold
from jaxspec.fields.spectrum import Spectra, SpectrumLike, tabulate
from jaxspec.fields.stokes import SCALAR, Stokes, combine
from jaxspec.runtime.arrays import flag, namespace
from jaxspec.runtime.execution.batching import map_items
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.numerics import add_all, ratio, real_product, root
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.randomness import Source, as_keys, signs
from jaxspec.runtime.types import Array


def _cheap_noise(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Independent values that are symmetric about zero, which is all that uncorrelated phases need.

    They take 16 random bits each, where Gaussian ones would take longer than several FFTs.
    """
    size = math.prod(shape)
    word = jax.dtypes.canonicalize_dtype(np.uint64)
    words = jax.random.bits(key, (math.ceil(2 * size / word.itemsize),), word)
    values = jax.lax.bitcast_convert_type(words, jnp.int16).ravel()[:size]
    return values.reshape(shape).astype(dtype) + 0.5


def _white_modes(source: Source, count: int, lattice: Lattice, dtype: np.dtype) -> Array:
    """The fine modes of `count` white maps, with random phases and fixed amplitudes."""
    shape = lattice.fine_shape
    if isinstance(source, np.random.Generator):
        modes = signs(source, (count, *half_shape(shape), 2), dtype).view(np.result_type(dtype, 1j))[..., 0]
        # Columns that are their own mirror image lose half their power when the map is made real.
        modes *= np.sqrt(lattice.fine_size / multiplicity(shape))
        return modes
    modes = jnp.fft.rfftn(_cheap_noise(source, (count, *shape), dtype), axes=lattice.axes)
    return modes * ratio(lattice.fine_size**0.5, root(real_product(modes, modes)))


class GaussianField(Pytree):
    """Stationary maps with known cross-spectra. `power[i][j]` is in pixel units, laid out as `to_columns`."""

    lattice: Lattice
    power: list[list[Array]]

    @classmethod
    def of(cls, lattice: Lattice, pairs: list[tuple[int, int]], planes: Sequence[Array] | Array) -> "GaussianField":
        count = pairs[-1][0] + 1
        xp = namespace(*planes)
        planes = [xp.moveaxis(unfold(plane / lattice.pixel_volume, lattice.fine_shape), -1, 0) for plane in planes]
        power: list[list[Array]] = [
            [planes[pairs.index((min(i, j), max(i, j)))] for j in range(count)] for i in range(count)
        ]
        return cls(lattice, power)

    def draw(self, key: Array) -> Array:
        """One realisation."""
        white = jax.random.normal(key, (len(self.power), *self.lattice.fine_shape), self.power[0][0].dtype)
        return self._mix(self._cholesky(), jnp.moveaxis(jnp.fft.rfftn(white, axes=self.lattice.axes), -1, 1))

    def draw_phases(self, source: Source) -> Array:
        """A realisation in which only the phases are random. It has the same covariance, and less scatter."""
        white = _white_modes(source, len(self.power), self.lattice, self.power[0][0].dtype)
        return self._mix(self._cholesky(), namespace(white).moveaxis(white, -1, 1))

    def covariance_times(self, pixels: Array, components: Sequence[int] | None = None) -> Array:
        """If the `pixels` are only some of the `components`, the others count as zero."""
        power = self.power if components is None else [[row[j] for j in components] for row in self.power]
        return self._mix(power, self.lattice.to_columns(pixels))

    def _mix(self, matrix: list[list[Array]], modes: Array) -> Array:
        if namespace(modes) is np:
            mixed = (add_all(entry * modes[j] for j, entry in enumerate(row)) for row in matrix)
            return np.stack([self.lattice.from_columns(plane) for plane in mixed])
        real, imag = (
            jnp.stack([sum(entry * part[j] for j, entry in enumerate(row)) for row in matrix])
            for part in (modes.real, modes.imag)
        )
        return self.lattice.from_columns(jax.lax.complex(real, imag))

    def _cholesky(self) -> list[list[Array]]:
        """A lower-triangular factor that allows singular matrices, such as those of a sky without B."""
        factor: list[list[Array]] = []
        for i, row in enumerate(self.power):
            factor.append([])
            for j in range(i):
                remainder = row[j] - sum(factor[i][m] * factor[j][m] for m in range(j))
                factor[i].append(ratio(remainder, factor[j][j]))
            pivot = row[i]
            if i > 0:
                pivot = pivot - sum(entry**2 for entry in factor[i])
                pivot = namespace(pivot).where(pivot < 64 * jnp.finfo(pivot.dtype).eps * abs(row[i]), 0, pivot)
            factor[i].append(root(pivot))
        return factor


def tabulate_each(
    spectra: Spectra, stokes: Stokes, grid: Grid, periodic: bool, name: str, *, origin: bool, signed: bool = False
) -> dict[str, SpectrumLike]:
    """Those of `stokes.names` that are given, as tables on the grid. Only cross-spectra may be negative by default."""
    entries = stokes.as_dict(spectra, name)
    tables: dict[str, SpectrumLike] = {}
    for key in stokes.names:
        if entries.get(key) is not None:
            label = f"{name} {key}" if stokes.axis else name
            is_signed = signed or key[0] != key[1]
            tables[key] = tabulate(entries[key], grid, periodic, label, origin=origin, signed=is_signed)
    return tables


def tabulate_all(
    spectra: Spectra, stokes: Stokes, grid: Grid, periodic: bool, name: str, *, origin: bool, signed: bool = False
) -> list[Sampled]:
    """As `tabulate_each`, but in the order of `stokes.names`, and with zero for those that are absent."""
    tables = tabulate_each(spectra, stokes, grid, periodic, name, origin=origin, signed=signed)
    return [cast(Sampled, tables.get(key, Sampled.constant(0.0))).plain() for key in stokes.names]


def check_correlations(spectra: list[Sampled], pairs: list[tuple[int, int]], names: list[str]) -> None:
    """Refuse cross-spectra that no field can have."""
    if not is_traced(spectra) and len({np.shape(spectrum.fine) for spectrum in spectra} - {()}) == 1:
        for (a, b), spectrum, name in zip(pairs, spectra, names, strict=True):
            if a == b:
                continue
            bound = np.sqrt(spectra[pairs.index((a, a))].fine) * np.sqrt(spectra[pairs.index((b, b))].fine)
            if np.any(np.abs(spectrum.fine) > bound * (1 + 1e-6)):
                raise ValueError(
                    f"{name} exceeds the geometric mean of its two auto-spectra, which no field can do; check "
                    "their order and units."
                )


def map_products(stokes: Stokes, lattice: Lattice, spectra: list[Sampled]) -> Array:
    """The cross-spectrum of each pair of Stokes maps on the fine modes, from the spectra of T, E and B."""
    if not stokes.axis:  # an isotropic spectrum then stays on the quadrant
        return spectra[0].as_arrays(lattice).fine[None]
    planes = [spectrum.unfolded(lattice).fine for spectrum in spectra]
    return combine(stokes.synthesis, planes, stokes.harmonics(lattice.fine_shape, lattice.spacing))


def stokes_field(stokes: Stokes, lattice: Lattice, spectra: list[Sampled]) -> GaussianField:
    """The distribution of Stokes maps, from the spectra of T, E and B."""
    planes = list(map_products(stokes, lattice, spectra))
    for position, component in zip(stokes.autos, stokes.components, strict=True):
        if component in "QU":  # rounding can leave slightly negative power in directions that should have none
            planes[position] = planes[position].clip(0)
    return GaussianField.of(lattice, stokes.pairs, planes)


def joint_field(fields: FieldSet, lattice: Lattice, spectra: list[Sampled]) -> GaussianField:
    """The distribution of the components of several maps, from the spectra of their labels."""
    planes = fields.gathered(
        map_products(block.stokes, lattice, fields.within(block, spectra)) for block in fields.blocks
    )
    planes = [plane.clip(0) if a == b else plane for plane, (a, b) in zip(planes, fields.pairs, strict=True)]
    return GaussianField.of(lattice, fields.pairs, planes)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _field(kind: Stokes | FieldSet, lattice: Lattice, spectra: list[Sampled], dtype: DTypeLike) -> GaussianField:
    field = stokes_field(kind, lattice, spectra) if isinstance(kind, Stokes) else joint_field(kind, lattice, spectra)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), field)


def _draw(field: GaussianField, key: Array) -> Array:
    return field.draw(key)


def _drawn(kind: Stokes | FieldSet, lattice: Lattice, spectra: list[Sampled], keys: Array, mesh: Mesh | None) -> Array:
    """[*keys, component, *shape]."""
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    with float64(spectra):
        field = _field(kind, lattice, [Sampled(np.zeros(()), entry.fine) for entry in spectra], dtype)
    return map_items(_draw, field, keys.reshape(-1), mesh=mesh).reshape(*keys.shape, -1, *lattice.shape)


def _check_axes(components: str, grid: Grid) -> None:
    if "Q" in components and grid.ndim != 2:
        raise ValueError(f"polarisation needs a grid with 2 axes, not {grid.ndim}.")


def _simulate_together(
    keys: Array, grid: Grid, spectra: JointSpectra, periodic: bool, mesh: Mesh | None
) -> dict[str, Array]:
    fields = FieldSet.naming(pair for pair in spectra if isinstance(pair, tuple))
    _check_axes("".join(fields.components), grid)
    lattice = Lattice.of(grid, periodic)
    tables = fields.on_modes(spectra, grid, periodic, "the spectrum", origin=True)
    fields.check_possible(tables, lattice, "the spectrum")
    maps = _drawn(fields, lattice, tables, keys, mesh)
    batch = (slice(None),) * keys.ndim
    return {
        name: maps[(*batch, fields.span(number))].reshape(keys.shape + Stokes(components).axis + grid.shape)
        for number, (name, components) in enumerate(zip(fields.names, fields.components, strict=True))
    }


@overload
def simulate(
    key: Array, grid: Grid, spectrum: Spectra, *, periodic: bool = False, mesh: Mesh | None = None
) -> Array: ...


@overload
def simulate(
    key: Array, grid: Grid, spectrum: JointSpectra, *, periodic: bool = False, mesh: Mesh | None = None
) -> dict[str, Array]: ...


def simulate(
    key: Array, grid: Grid, spectrum: Spectra | JointSpectra, *, periodic: bool = False, mesh: Mesh | None = None
) -> Array | dict[str, Array]:
    """Draw a Gaussian field, differentiably in its spectrum, in JAX's current precision.

    Args:
        key: A random key, or an array of keys for a batch.
        grid: The grid.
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
    if isinstance(spectrum, Mapping) and any(isinstance(name, tuple) for name in spectrum):
        return _simulate_together(keys, grid, cast(JointSpectra, spectrum), periodic, mesh)
    stokes = Stokes("TQU") if isinstance(spectrum, Mapping) else SCALAR
    _check_axes(stokes.components, grid)
    spectra = tabulate_all(cast(Spectra, spectrum), stokes, grid, periodic, "the spectrum", origin=True)
    check_correlations(spectra, stokes.pairs, stokes.names)
    return _drawn(stokes, Lattice.of(grid, periodic), spectra, keys, mesh).reshape(
        keys.shape + stokes.axis + grid.shape
    )
