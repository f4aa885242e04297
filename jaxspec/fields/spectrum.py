"""Power spectra as tables or functions, and their values on the modes of a grid."""

import functools
import importlib.resources
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.fields.grid import Grid, is_sorted, magnitude, wavenumbers
from jaxspec.fields.lattice import Lattice, Sampled, half_shape
from jaxspec.runtime.arrays import as_float, check_choice, namespace
from jaxspec.runtime.execution.precision import in_best_precision, is_traced
from jaxspec.runtime.pytree import Pytree, fresh
from jaxspec.runtime.types import Array, ArrayLike, Scalar

# A function of |k| or, for polarisation, a dict of them.
SpectrumLike: TypeAlias = Callable[..., ArrayLike]
Spectra: TypeAlias = SpectrumLike | Mapping[str, SpectrumLike]
# A table that was built to end on a grid's last mode still covers it after rounding.
_MARGIN = 1 + 1e-9
_SHORTEST_PIECE = 16  # the range in which a function is defined is found to within this many wavenumbers
TABLE_LENGTH = 4096  # of tables made from smooth curves, evenly spaced in log k; they interpolate to about 1e-4
EXTENSIONS = ("zero", "constant", "power-law")


class Spectrum(Pytree):
    """A table of power against wavenumber, interpolated linearly. It also serves for a beam.

    Args:
        k: Increasing wavenumbers. Below the first, the first power holds.
        power: P(k), or C_ell (never D_ell). It may be traced.
        beyond: What lies past the last wavenumber: `"zero"`, `"constant"`, or a `"power-law"` through the
            table's last tenth. Left out, it is zero, with a warning if a grid reaches that far.

    Raises:
        ValueError: If the two arrays differ in shape, or `k` is not increasing.

    Example:
        >>> float(js.Spectrum([0, 10], [4.0, 2.0])(5))
        3.0
    """

    k: Array
    power: Array
    beyond: str | None = field(static=True)

    def __init__(self, k: ArrayLike, power: ArrayLike, *, beyond: str | None = None) -> None:
        check_choice(beyond, "beyond", (None, *EXTENSIONS))
        k, power = (
            values if is_traced(values) else np.array(values, np.float64)
            for values in (as_float(k, "k"), as_float(power, "the power"))
        )
        if k.ndim != 1 or k.shape != power.shape or len(k) < 2:
            raise ValueError(
                f"k and power must be 1-D, equally long and at least 2 long; their shapes are {k.shape} and "
                f"{power.shape}."
            )
        if not is_traced(k) and not is_sorted(np.asarray(k)):
            raise ValueError("k must be finite, non-negative and strictly increasing; sort the table.")
        self.k = k
        self.power = power
        self.beyond = beyond

    def __call__(self, k: ArrayLike) -> Array:
        """Interpolate the table.

        Args:
            k: Wavenumbers of any shape, in radians per unit of the spacing.

        Returns:
            The power, in the shape of `k`. It is a NumPy array, unless `k` is a JAX array or the table is traced.
        """
        xp = namespace(k, self.k, self.power)
        k, table_k, power = (
            xp.asarray(fresh(array) if isinstance(array, np.ndarray) else array) for array in (k, self.k, self.power)
        )
        if xp is np and not np.any(k > table_k[-1]):  # spares the tail
            return np.asarray(np.interp(k, table_k, power))
        tail = power[-1] if self.beyond == "constant" else 0.0
        if self.beyond == "power-law":
            start = -max(len(power) // 10, 2)
            same_sign = power[-1] * power[start] > 0
            fall = xp.where(same_sign, power[-1], 1) / xp.where(same_sign, power[start], 1)
            slope = xp.log(fall) / xp.log(table_k[-1] / xp.maximum(table_k[start], 1e-3 * table_k[-1]))
            tail = same_sign * power[-1] * xp.maximum(k / table_k[-1], 1) ** slope
        return xp.where(k > table_k[-1] * _MARGIN, tail, xp.interp(k, table_k, power))


def _warn_if_short(table: Spectrum, reach: float, name: str) -> None:
    if table.beyond is not None or is_traced(table.k) or reach <= table.k[-1] * _MARGIN:
        return
    if is_traced(table.power) or table.power[-1] != 0:
        warnings.warn(
            f"the table of {name} ends at k = {table.k[-1]:.6g}, but the grid reaches {reach:.6g}; zero is "
            f"assumed beyond it. Extend the table, or pass beyond= one of {EXTENSIONS} to js.Spectrum.",
            stacklevel=2,
        )


class Anisotropic(Pytree):
    """A spectrum that depends on the direction of the wavevector.

    Args:
        function: The power as `function(ky, kx)`, with one component for each axis, in array order. It must be even
            under k -> -k, as the spectrum of any real field is.

    Example:
        >>> stretched = js.Anisotropic(lambda ky, kx: 1 / (1 + kx**2 + 4 * ky**2))
        >>> stretched(1.0, 0.0), stretched(0.0, 1.0)
        (0.2, 0.5)
    """

    function: SpectrumLike

    def __init__(self, function: SpectrumLike) -> None:
        self.function = function

    def __call__(self, *components: Array) -> ArrayLike:
        """Evaluate the function.

        Args:
            *components: The wavevector's components, in array order, as arrays of one shape.

        Returns:
            The power, in that shape.
        """
        return self.function(*components)


class Tabulated(Sampled):
    """A spectrum or beam, kept as its values on an estimator's modes so that it is a pytree of arrays."""

    grid: Grid = field(static=True)
    periodic: bool = field(static=True)

    @property
    def is_directional(self) -> bool:
        return self.grid.ndim > 1 and self.fine.shape == half_shape(Lattice.of(self.grid, self.periodic).fine_shape)

    def __call__(self, k: ArrayLike) -> Array:
        shape = Lattice.of(self.grid, self.periodic).fine_shape
        quadrant = not self.is_directional
        radii, index = np.unique(
            magnitude(wavenumbers(shape, self.grid.spacing, quadrant=quadrant)), return_inverse=True
        )
        means = np.bincount(index.ravel(), np.ravel(self.fine)) / np.bincount(index.ravel())
        return Spectrum(radii[1:], means[1:], beyond="constant")(k)


def is_directional(spectrum: object) -> bool:
    """Whether a spectrum depends on the direction of the wavevector."""
    return isinstance(spectrum, Anisotropic) or (isinstance(spectrum, Tabulated) and spectrum.is_directional)


def call_spectrum(function: SpectrumLike, arguments: Sequence[np.ndarray], name: str) -> Array:
    """Values of any callable: one that takes JAX's arrays, only NumPy's, or only one number at a time."""
    if isinstance(function, Spectrum | Tabulated):
        with jax.ensure_compile_time_eval():
            return function(*arguments)
    return in_best_precision(functools.partial(_call_in_any_style, function, arguments, name))


def _call_in_any_style(function: SpectrumLike, arguments: Sequence[np.ndarray], name: str) -> Array:
    attempts = (
        lambda: function(*map(jnp.asarray, arguments)),
        lambda: function(*map(np.array, arguments)),
        lambda: np.vectorize(function, otypes=[float])(*arguments),
    )
    failures = []
    for attempt in attempts:
        try:
            values = attempt()
            return jnp.asarray(values) if is_traced(values) else np.asarray(values, float)
        except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
            failures.append(error)
    k = magnitude(list(arguments))
    raise ValueError(
        f"{name} fails for the wavenumbers from {k.min():.6g} to {k.max():.6g} that are needed ({failures[1]}); make "
        "it cover them, for example as js.Spectrum(k, power, beyond='power-law')."
    ) from failures[0]


def where_defined(function: SpectrumLike, k: np.ndarray) -> np.ndarray:
    """A concrete function's values, with NaN wherever it fails, as an interpolator does outside its table."""
    try:
        return np.asarray(call_spectrum(function, [k], "the function")) + 0 * k
    except ValueError:
        if len(k) <= _SHORTEST_PIECE:
            return np.full(len(k), np.nan)
        return np.concatenate([where_defined(function, half) for half in np.array_split(k, 2)])


def _at_origin(spectrum: SpectrumLike, nearest: list[float], name: str) -> Scalar:
    """The value at k = 0; zero if it diverges there, and that at the `nearest` mode if it is not defined."""
    try:
        with np.errstate(all="ignore"):
            trial = call_spectrum(spectrum, [np.zeros(1) for _ in nearest], name)
    except ValueError:
        return call_spectrum(spectrum, [np.full(1, component) for component in nearest], name)
    if not is_traced(trial):
        return np.where(np.isfinite(trial), trial, 0.0)
    # A power law is not shown k = 0 again, since its gradient there would be NaN.
    finite = jnp.isfinite(trial)
    return jnp.where(finite, jnp.asarray(spectrum(*(jnp.where(finite, 0.0, k).reshape(1) for k in nearest))), 0.0)


def evaluate(spectrum: SpectrumLike, components: list[np.ndarray], name: str, *, origin: bool) -> Array:
    """Values at wavevectors of which only the first may be k = 0, where they are zero unless `origin` is set."""
    if not callable(spectrum):
        raise ValueError(f"{name} must be a js.Spectrum or a function of |k|, not {type(spectrum).__name__}.")
    k = magnitude(components)
    if isinstance(spectrum, Spectrum):
        _warn_if_short(spectrum, k.max(), name)
    arguments = np.broadcast_arrays(*components) if isinstance(spectrum, Anisotropic) else [k]
    nearest = [argument.flat[1] for argument in arguments]
    is_zero = k == 0
    values = call_spectrum(spectrum, [np.where(is_zero, *pair) for pair in zip(nearest, arguments, strict=True)], name)
    if np.shape(values) not in ((), k.shape):
        raise ValueError(f"{name} must return one value per wavenumber, not an array of shape {np.shape(values)}.")
    zero = _at_origin(spectrum, nearest, name) if origin else 0.0
    xp = namespace(values, zero)
    return xp.where(is_zero, zero, xp.asarray(values, dtype=float))


def check_power(values: Array, k: Callable[[], np.ndarray], name: str, *, signed: bool = False) -> None:
    """Refuse concrete power that is not finite or, unless `signed`, is negative."""
    if not is_traced(values):
        values = np.asarray(values)
        bad = ~np.isfinite(values) if signed else ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise ValueError(
                f"{name} is {values[bad][0]:.3g} at k = {k()[bad][0]:.6g}; it must be finite"
                f"{'' if signed else ' and non-negative'} at every wavenumber of the grid, corners included."
            )


def tabulate(
    spectrum: SpectrumLike,
    grid: Grid,
    periodic: bool,
    name: str,
    *,
    origin: bool,
    signed: bool = False,
    check: bool = True,
) -> Tabulated:
    """A spectrum on the native and fine modes of a grid."""
    if isinstance(spectrum, Tabulated) and (spectrum.grid, spectrum.periodic) == (grid, periodic):
        return spectrum
    if isinstance(spectrum, Tabulated) and spectrum.grid == grid and periodic:
        return Tabulated(spectrum.native, spectrum.native, grid, periodic)
    if isinstance(spectrum, Tabulated) and spectrum.is_directional:
        raise ValueError(
            f"{name} depends on direction, and is known only on the modes it was planned for; pass it again."
        )

    def on_shape(shape: tuple[int, ...]) -> Array:
        components = wavenumbers(shape, grid.spacing, quadrant=not isinstance(spectrum, Anisotropic))
        values = evaluate(spectrum, components, name, origin=origin)
        if check:
            check_power(values, lambda: magnitude(components), name, signed=signed)
        return values

    values = Sampled.build(Lattice.of(grid, periodic), on_shape)
    return Tabulated(values.native, values.fine, grid, periodic)


def common_nodes(k: np.ndarray, *spectra: object) -> np.ndarray:
    """These wavenumbers, and those at which any of the spectra that are tables takes a step."""
    tables = [np.asarray(spectrum.k) for spectrum in spectra if isinstance(spectrum, Spectrum)]
    steps = [nodes[np.flatnonzero(nodes[1:] < nodes[:-1] * _MARGIN**2) + side] for nodes in tables for side in (0, 1)]
    return np.unique(np.concatenate([k, *steps]))


def radial_profile(spectrum: SpectrumLike, grid: Grid) -> SpectrumLike:
    """A function of |k|: the spectrum itself or, if it is anisotropic, its mean along the axes."""
    if not isinstance(spectrum, Anisotropic):
        return spectrum
    return lambda k: sum(np.asarray(spectrum(*np.outer(unit, k))) for unit in np.eye(grid.ndim)) / grid.ndim


def on_native_modes(values: ArrayLike, grid: Grid, name: str) -> np.ndarray:
    """An array given in the layout of `fftn` or `rfftn`, in the latter."""
    values = np.asarray(values)
    if values.shape not in (grid.shape, half_shape(grid.shape)):
        raise ValueError(
            f"{name} has shape {values.shape}; it must be a function of the wavevector's components, or an "
            f"array in the layout of numpy.fft.fftn {grid.shape} or rfftn {half_shape(grid.shape)}."
        )
    return values[..., : grid.shape[-1] // 2 + 1]


@functools.cache
def _cmb_table() -> np.ndarray:
    with importlib.resources.as_file(importlib.resources.files("jaxspec.fields") / "lensed_cl.txt.gz") as path:
        return np.loadtxt(path, unpack=True)


def cmb_spectrum(name: str = "TT") -> Spectrum:
    """The lensed spectrum of the CMB.

    It was computed with CAMB 2.0.5 for the Planck 2018 cosmology, and falls as ell^-5.5 above 9000.

    Args:
        name: `"TT"`, `"EE"`, `"BB"` or `"TE"`.

    Returns:
        C_ell in uK^2 sr, as a function of the multipole.

    Raises:
        ValueError: For any other name.
    """
    columns = ("TT", "EE", "BB", "TE")
    check_choice(name, "the spectrum's name", columns)
    return Spectrum(_cmb_table()[0], _cmb_table()[1 + columns.index(name)], beyond="power-law")
