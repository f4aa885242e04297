"""Working in a map's own scale, so that float32 serves in any units.

Float32 ends at 1e-38 and 3e38, which the squares of values in SI units soon pass. So maps are divided by a power of two
near their size, and that is restored last. Powers of two change no digit.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import held_constant
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

OF_ZERO = -500  # the exponent that stands for that of zero
_ROOMY = 64  # float32's exponents end at twice this


def exponent_of(values: Array, axes: tuple[int, ...] | None = None) -> Array:
    """The power of two that lies just above the largest of the values. Any `axes` are kept, with a length of 1."""
    xp = namespace(values)
    largest = xp.max(xp.abs(held_constant(values)), axes, keepdims=axes is not None)
    return xp.asarray(xp.where(largest == 0, OF_ZERO, xp.frexp(largest)[1]), np.int32)


def unit_for(sizes: Array) -> int:
    """An exponent in the middle of these sizes; or 0 if float32 holds them with room to spare, or they are traced."""
    exponents = np.zeros(0) if is_traced(sizes) else np.frexp(np.asarray(sizes)[np.asarray(sizes) > 0])[1]
    return int(exponents.min() + exponents.max()) // 2 if np.any(np.abs(exponents) > _ROOMY) else 0


def scaled(values: Array, exponent: Array | int) -> Array:
    """The values times 2 to that power, which need not itself be in their range."""
    if namespace(values, exponent) is np:
        return np.ldexp(values, exponent)
    values = jnp.asarray(values)
    real = jnp.finfo(values.dtype)

    def factor(part: Array | int) -> Array:
        biased = jnp.clip(part, real.minexp, -real.minexp).astype(f"int{real.bits}") + (1 - real.minexp)
        return jax.lax.bitcast_convert_type(biased << real.nmant, real.dtype)

    # The barrier keeps XLA from multiplying the factors first.
    return jax.lax.optimization_barrier(values * factor(exponent // 2)) * factor(exponent - exponent // 2)


def restored(values: Array, exponent: Array | int) -> Array:
    """`scaled`, with NaN in place of a result that is too small for its type, since zero would pass for an answer."""
    if isinstance(exponent, int) and exponent == 0:
        return values
    result = scaled(values, exponent)
    return result * namespace(result).where((result == 0) & (values != 0), np.nan, 1).astype(result.real.dtype)


def needs_scaling(values: Array) -> bool:
    """Float64 has room enough, and on the host the sums are taken in that."""
    return isinstance(values, jax.Array) and jnp.finfo(values.dtype).bits < 64


def near_one(values: Array, counted: Array | bool = True, *least: Array) -> tuple[Array, Array | int]:
    """The values over the power of two that suits those which are `counted`, and its exponent, of at `least` these."""
    if not needs_scaling(values):
        return values, 0
    exponent = jnp.stack([exponent_of(jnp.where(counted, values, 0)), *least]).max().clip(-126, 126)
    # Without the barrier, XLA takes half as long again over a map.
    return values * jax.lax.optimization_barrier(scaled(jnp.ones((), values.real.dtype), -exponent)), exponent


class Wide(Internal):
    """An array that keeps its range when it is cast to float32."""

    mantissa: Array
    exponent: Array

    @classmethod
    def of(cls, values: Array, axes: tuple[int, ...] | None = None) -> Self:
        """The values share one exponent along the `axes`, or along all."""
        exponent = exponent_of(values, axes)
        return cls(scaled(values, -exponent), exponent)

    @property
    def value(self) -> Array:
        return scaled(self.mantissa, self.exponent)

    def times(self, values: Array) -> Array:
        """The product, as `restored` gives it."""
        return restored(values * self.mantissa, self.exponent)

    def over(self, exponent: Array | int) -> Self:
        """Divided by 2 to that power."""
        return dataclasses.replace(self, exponent=self.exponent - exponent)
