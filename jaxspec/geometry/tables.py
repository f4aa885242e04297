"""Evaluating a user's spectra and beams, and keeping their values on the modes of a grid."""

import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.fields.labels import Labels
from jaxspec.fields.spectrum import EXTENSIONS, TABLE_MARGIN, Anisotropic, Spectrum, SpectrumLike, magnitude
from jaxspec.geometry.kinds import AnyGrid, flat, geometry_of
from jaxspec.geometry.modes import Modes, Sampled, matched
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import in_best_precision, is_traced
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array, ArrayLike, Scalar

_CHECKED_MODES = 4000  # correlations are checked at about so many wavenumbers
_ROUNDING = 1e-3  # of a correlation, as when tables are interpolated
_SHORTEST_PIECE = 16  # the range in which a function is defined is found to within this many wavenumbers


def _warn_if_short(table: Spectrum, reach: float, name: str) -> None:
    if table.beyond is not None or is_traced(table.k) or reach <= table.k[-1] * TABLE_MARGIN:
        return
    if is_traced(table.power) or table.power[-1] != 0:
        warnings.warn(
            f"the table of {name} ends at k = {table.k[-1]:.6g}, but the grid reaches {reach:.6g}; zero is "
            f"assumed beyond it. Extend the table, or pass beyond= one of {EXTENSIONS} to js.Spectrum.",
            stacklevel=2,
        )


class Tabulated(Sampled):
    """A spectrum or beam, kept as its values on an estimator's modes so that it is a pytree of arrays."""

    grid: AnyGrid = field(static=True)
    periodic: bool = field(static=True)

    @property
    def is_directional(self) -> bool:
        return self.fine.ndim > 1 and self.fine.shape == geometry_of(self.grid, self.periodic).fine_layout

    def __call__(self, k: ArrayLike) -> Array:
        fine = geometry_of(self.grid, self.periodic).sample(magnitude, directional=self.is_directional).fine
        radii, index = np.unique(fine, return_inverse=True)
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
    grid: AnyGrid,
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

    if isinstance(spectrum, Anisotropic):
        flat(grid, f"a dependence on direction, as in {name},", "give a function of the multipole")

    def at(components: list[np.ndarray]) -> Array:
        values = evaluate(spectrum, components, name, origin=origin)
        if check:
            check_power(values, lambda: magnitude(components), name, signed=signed)
        return values

    values = geometry_of(grid, periodic).sample(at, directional=isinstance(spectrum, Anisotropic))
    return Tabulated(values.native, values.fine, grid, periodic)


def radial_profile(spectrum: SpectrumLike, grid: AnyGrid) -> SpectrumLike:
    """A function of |k|: the spectrum itself or, if it is anisotropic, its mean along the axes."""
    if not isinstance(spectrum, Anisotropic):
        return spectrum
    return lambda k: sum(np.asarray(spectrum(*np.outer(unit, k))) for unit in np.eye(grid.ndim)) / grid.ndim


def on_modes(
    labels: Labels, spectra: object, grid: AnyGrid, periodic: bool, name: str, *, origin: bool, signed: bool = False
) -> list[Sampled]:
    """A user's spectra in the order of `labels.pairs`, with zero for those that are absent.

    Unless they are `signed`, only cross-spectra may be negative.
    """
    tables = []
    known: dict[tuple[int, bool], Sampled] = {}  # one function often serves many pairs
    for (a, b), index, entry in zip(labels.pairs, labels.key_indices, labels.listed(spectra, name), strict=True):
        place = id(entry), signed or a != b
        if index is not None and entry is not None and place not in known:
            label = f"{name} {labels.keys[index]}" if len(labels.keys) > 1 else name
            known[place] = tabulate(entry, grid, periodic, label, origin=origin, signed=place[1]).plain()
        tables.append(known.get(place, Sampled.constant(0.0)))
    return tables


def check_possible(
    labels: Labels, spectra: Sequence[Sampled], modes: Modes, name: str, *, in_pairs: bool = False
) -> None:
    """Refuse spectra that no fields could have: each two of them, and unless `in_pairs`, all together."""
    if len(spectra) == 1 or is_traced(spectra):
        return
    planes = matched(*(entry.as_arrays(modes).native for entry in spectra), ndim=len(modes.layout))
    stride = planes[0].size // _CHECKED_MODES | 1
    # The lowest modes are few, and are all taken.
    values = np.array([np.r_[plane.ravel()[::stride], plane.ravel()[:64]] for plane in planes])
    matrices = np.moveaxis(values[labels.positions], -1, 0)
    sizes = np.sqrt(np.abs(np.diagonal(matrices, 0, 1, 2)))
    bounds = sizes[:, :, None] * sizes[:, None]
    if (beyond := np.argwhere(np.abs(matrices) > (1 + _ROUNDING) * bounds)).size:
        key = labels.keys[labels.key_indices[labels.positions[tuple(beyond[0, 1:])]] or 0]
        raise ValueError(
            f"{name} {key} exceeds the geometric mean of its two auto-spectra, which no fields can do; check "
            "their order and units, and that both are given."
        )
    if not in_pairs and np.linalg.eigvalsh(ratio(matrices, bounds)).min() < -_ROUNDING:
        raise ValueError(
            f"no fields could have the correlations of {name}: each pair is possible, but not all together. "
            "Check their signs, and give every cross-spectrum that is not zero."
        )
