"""Arrays as people have them, turned into arrays that JAX accepts. An input is never modified."""

import operator
from types import ModuleType
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.pytree import fresh
from jaxspec.runtime.types import Array, ArrayLike, Scalar


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def unstacked(values: Array, axis: int) -> tuple[Array, ...]:
    """The entries along an axis. Indexing a JAX array would send each index to its device."""
    return namespace(values).unstack(values, axis=axis)


def float_type(array: Array) -> type[np.inexact]:
    if array.dtype.kind == "c":
        return np.complex64 if array.dtype.itemsize == 8 else np.complex128
    return np.float32 if array.dtype.kind in "fV" and array.dtype.itemsize <= 4 else np.float64


def as_float(values: Any, name: str = "the data", *, allow_complex: bool = False) -> Array:
    """Native-endian floats. Masked entries become NaN, and units and coordinates are dropped.

    Single precision stays single. Host integers become float64, since float32 cannot hold them all.
    """
    if isinstance(values, list | tuple) and any(isinstance(item, jax.Array) for item in values):
        values = jnp.stack([as_float(item, name, allow_complex=allow_complex) for item in values])
    elif isinstance(values, list | tuple) and any(np.ma.isMaskedArray(item) for item in values):
        values = np.ma.stack(values)
    array = values if isinstance(values, jax.Array) else np.asarray(getattr(values, "unmasked", values))
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(f"{name} must be real, not complex; pass the real and imaginary parts separately.")
    if array.dtype.kind in "OSUMm":
        raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}.")
    dtype = float_type(array)
    if isinstance(array, jax.Array):
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))
    array = fresh(array.astype(dtype, copy=False))
    # A table may have a column named "uncertainty" too, but its `mask` is no array.
    is_ccd_data = hasattr(values, "uncertainty") and isinstance(getattr(values, "mask", None), np.ndarray)
    if np.ma.isMaskedArray(values) or hasattr(values, "unmasked") or is_ccd_data:  # NumPy's and astropy's masks
        array = np.where(values.mask, np.nan, array)
    return array


def as_lazy_float(values: ArrayLike, name: str, *, allow_complex: bool = False) -> Array:
    """`as_float`, except that a plain array or memory map of numbers is left to be converted chunk by chunk."""
    if isinstance(values, np.ndarray) and type(values) in (np.ndarray, np.memmap) and values.dtype.kind in "biuf":
        return values
    return as_float(values, name, allow_complex=allow_complex)


def concrete(values: ArrayLike, name: str) -> np.ndarray:
    """A float64 NumPy array, for inputs that decide shapes or indices and so cannot be traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        raise ValueError(f"{name} cannot be traced; build it with NumPy, outside jit, grad and vmap.")
    # Inside jit, even a cast of a concrete JAX array would be traced.
    values = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, values)
    return np.asarray(as_float(values, name), dtype=np.float64)


def is_own_copy(array: np.ndarray, given: object) -> bool:
    """Whether an array that was made from what a user gave is known to be a copy, and so may be changed."""
    return isinstance(given, np.ndarray) and not np.may_share_memory(array, given)


def in_radians(value: Any) -> Any:
    """Strip astropy units: angles become radians, and other quantities take the unit of the first."""
    if isinstance(value, list | tuple):
        first = next((item.unit for item in value if hasattr(item, "unit")), None)
        alike = [item.to(first) if hasattr(item, "unit") and item.unit.is_equivalent(first) else item for item in value]
        return [in_radians(item) for item in alike]
    if not hasattr(value, "unit"):
        return value
    return value.to_value("rad") if value.unit.is_equivalent("rad") else value.value


def parameter(value: ArrayLike, name: str, *, allow_zero: bool = False) -> Scalar:
    """A positive scalar that may be traced. Concrete values are checked and become Python floats."""
    plain = in_radians(value)
    if np.ndim(plain) != 0:
        raise ValueError(f"{name} must be a single number, not an array of shape {np.shape(plain)}.")
    if isinstance(plain, jax.core.Tracer):
        return plain
    number = float(plain)
    if not np.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        raise ValueError(f"{name} must be finite and {'at least' if allow_zero else 'above'} 0, not {number:g}.")
    return number


def whole_number(value: SupportsIndex, name: str, *, minimum: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a concrete whole number, not {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}.")
    return number


def flag(value: object, name: str) -> bool:
    """True or False. A sequence, such as one value for each axis, must not mix the two."""
    values = np.asarray(False if value is None else value)
    if values.dtype.kind not in "biuf" or values.size == 0 or values.any() != values.all():
        raise ValueError(f"{name} must be True or False, and holds for all the axes alike; not {value!r}.")
    return bool(values.all())


def check_choice(value: object, name: str, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def unit_of(value: object, *, angles_in_radians: bool = False) -> str:
    """The name of an astropy quantity's unit; empty for anything else."""
    unit = getattr(value, "unit", None)
    if unit is None:
        return ""
    return "rad" if angles_in_radians and unit.is_equivalent("rad") else str(unit)
