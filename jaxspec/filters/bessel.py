"""The transfer function of a uniform disc."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.types import Array

_SWITCH = 25.0  # the argument above which the asymptotic series is used, as it is then exact to rounding
_NODES = 32  # of the quadrature below that
_TERMS = 16  # of the asymptotic series


@jax.jit
def jinc(x: Array) -> Array:
    """2 J1(x) / x, accurate to rounding and smooth for every real x, zero included.

    Small arguments use Poisson's integral, for which Chebyshev quadrature converges exponentially. Large
    ones use Hankel's asymptotic series.
    """
    small = jnp.abs(x) < _SWITCH
    angles = np.pi * np.arange(1, _NODES + 1) / (2 * _NODES + 1)
    weights = np.sin(angles) ** 2 / np.sum(np.sin(angles) ** 2)
    near = jnp.sum(weights * jnp.cos(jnp.where(small, x, 0.0)[..., None] * np.cos(angles)), axis=-1)

    far = jnp.where(small, _SWITCH, jnp.abs(x))
    order = np.arange(1, _TERMS)
    terms = np.append(1.0, np.cumprod((4 - (2 * order - 1) ** 2) / (8 * order)))
    in_phase = jnp.polyval(jnp.asarray(terms[0::2][::-1]), -1 / far**2)
    quadrature = jnp.polyval(jnp.asarray(terms[1::2][::-1]), -1 / far**2) / far
    sin = jnp.sin(far)
    cos = jnp.cos(far)
    bessel = (in_phase * (sin - cos) + quadrature * (sin + cos)) / jnp.sqrt(jnp.pi * far)
    return jnp.where(small, near, 2 * bessel / far)
