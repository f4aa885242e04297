"""Thomson's adaptive weights: one scalar fixed point per mode, differentiated implicitly.

Spectra here are in units of the field's variance, and `leakage` is 1 - lambda of each taper.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxspec.runtime.convergence import report_convergence
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import add_all, ratio
from jaxspec.runtime.types import Array, Scalar

# Most modes settle in a few steps, and a few need hundreds. So the unsettled ones are gathered, again and again, into
# an array that is this many times shorter.
_SHRINK = 5
_SMALLEST = 64  # modes; a shorter array saves no time
_UNROLLED_TAPERS = 36  # a sum over more tapers than this takes too long to compile if it is written out


@portable()
def adaptive_weights(power: Array, leakage: Array, least: Array | None = None) -> Array:
    """b^2 = lambda P^2 / (lambda P + 1 - lambda)^2, up to a factor common to the tapers that keeps it finite."""
    least = leakage.min() if least is None else least
    return (1 - leakage) * ((power + least) / ((1 - leakage) * power + leakage)) ** 2


def _weighted_sums(power: Array, spectra: Array, leakage: Array) -> tuple[Array, Array, Array]:
    """Sums over tapers of b^2 times the eigenspectra, of b^2, and of b^4."""
    if len(leakage) > _UNROLLED_TAPERS:
        table = adaptive_weights(power, leakage[:, None])
        return jnp.sum(table * spectra, 0), jnp.sum(table, 0), jnp.sum(table**2, 0)
    # Written out, the sum fuses into one vectorised pass over the modes.
    least = jnp.min(leakage)
    weights = [adaptive_weights(power, leak, least) for leak in jnp.unstack(leakage)]
    return (
        add_all(w * row for w, row in zip(weights, jnp.unstack(spectra), strict=True)),
        add_all(weights),
        add_all(w**2 for w in weights),
    )


def _update(power: Array, spectra: Array, leakage: Array) -> Array:
    total, weight, _ = _weighted_sums(power, spectra, leakage)
    return total / weight


def degrees_of_freedom(power: Array, leakage: Array) -> Array:
    _, weight, squares = _weighted_sums(power, jnp.zeros((len(leakage), 1), power.dtype), leakage)
    return 2 * weight**2 / squares


_State: TypeAlias = tuple[Array, Array, Array]  # the power, its previous value, and the number of steps


def _iterate(
    power: Array, previous: Array, step: Array, spectra: Array, leakage: Array, tol: Scalar, max_iter: Scalar
) -> tuple[Array, Array, Array]:
    """Step each mode until it moves by less than `tol`. Returns the power, convergence and the step count."""
    room = len(power) // _SHRINK if len(power) >= _SHRINK * _SMALLEST else 0

    def moving(power: Array, previous: Array) -> Array:
        return jnp.abs(power - previous) > tol * power

    def busy(state: _State) -> Array:
        return (jnp.sum(moving(*state[:2]), dtype=jnp.int32) > room) & (state[2] < max_iter)

    def advance(state: _State) -> _State:
        power, previous, step = state
        return jnp.where(moving(power, previous), _update(power, spectra, leakage), power), power, step + 1

    power, previous, step = jax.lax.while_loop(busy, advance, (power, previous, step))
    unsettled = moving(power, previous)
    if room == 0:
        return power, ~jnp.any(unsettled), step
    places = jnp.where(unsettled, jnp.cumsum(unsettled, dtype=jnp.int32) - 1, room)
    chosen = jnp.full(room, len(power), jnp.int32).at[places].set(jnp.arange(len(power), dtype=jnp.int32), mode="drop")
    part, before, rows = (jnp.take(values, chosen, -1, fill_value=1) for values in (power, previous, spectra))
    settled, converged, step = _iterate(part, before, step, rows, leakage, tol, max_iter)
    return jnp.asarray(power).at[chosen].set(settled, mode="drop"), converged, step


def fixed_point(spectra: Array, leakage: Array, tol: Scalar, max_iter: Scalar) -> tuple[Array, Array, Array]:
    """The adaptive power from eigenspectra [taper, mode], whether it converged, and the number of steps."""
    given = jax.lax.stop_gradient((spectra, leakage))
    guess = jnp.mean(given[0][:2], 0)
    tol = jnp.maximum(tol, 8 * jnp.finfo(spectra.dtype).eps).astype(spectra.dtype)
    power, converged, steps = _iterate(_update(guess, *given), guess, jnp.int32(1), *given, tol, max_iter)
    return _solution(power, spectra, leakage), converged & jnp.all(jnp.isfinite(power)), steps


@jax.custom_jvp
def _solution(power: Array, spectra: Array, leakage: Array) -> Array:
    """The `power` that was found, with the derivative of the fixed point."""
    return power


@_solution.defjvp
def _solution_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    power = _solution(*primals)
    inputs = primals[1:]
    slope = jax.jvp(lambda power: _update(power, *inputs), (power,), (jnp.ones_like(power),))[1]
    change = jax.jvp(functools.partial(_update, power), inputs, tangents[1:])[1]
    return power, change * ratio(1.0, 1 - slope)


def report_weights(converged: Array, remedy: str) -> None:
    report_convergence(converged, f"the adaptive weights did not converge in every mode; {remedy}.")
