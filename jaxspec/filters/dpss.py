"""Discrete prolate spheroidal sequences, in linear time and differentiable in the bandwidth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.arrays import parameter, whole_number
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.limits import MAX_PIXELS, MAX_TAPERS, check_limit, check_memory
from jaxspec.runtime.linalg import solve_tridiagonal
from jaxspec.runtime.types import Array, Scalar


def dpss(n: int, nw: Scalar, count: int) -> tuple[Array, Array]:
    """Slepian tapers and their concentrations, in SciPy's order and signs, with unit norm.

    Args:
        n: The length.
        nw: The half-bandwidth, in units of the fundamental frequency. It may be traced.
        count: How many tapers. About `2 * nw - 1` of them are well concentrated.

    Returns:
        The tapers, of shape `(count, n)`, and the fraction of each one's power inside the band.

    Raises:
        ValueError: If `nw` is not below `n / 2`, or `count` exceeds `n`.

    Example:
        >>> tapers, eigenvalues = js.dpss(100, 2.0, 3)
        >>> np.round(np.asarray(eigenvalues), 4).tolist()
        [0.9999, 0.9976, 0.9595]
    """
    nw = parameter(nw, "nw")
    with float64(nw, needed_by="Computing Slepian tapers") as deliver:
        tapers, leakage = slepian_basis(whole_number(n, "n", minimum=2), nw, whole_number(count, "count"))
        return deliver((tapers, jnp.maximum(1 - leakage, 0)))


def slepian_basis(n: int, nw: Scalar, count: int) -> tuple[Array, Array]:
    """Tapers and their leakage 1 - lambda. Call it in float64."""
    check_limit("samples", n, MAX_PIXELS, "split the series")
    check_limit("tapers", count, MAX_TAPERS, "lower count")
    if count > n:
        raise ValueError(f"count = {count} tapers do not fit in {n} samples; lower count.")
    if not is_traced(nw) and nw >= n / 2:
        raise ValueError(f"nw = {nw:g} is too wide for {n} samples; it must be below {n / 2:g}.")
    check_memory(f"Computing {count} tapers of {n:,} samples", 100.0 * n * count, "lower count")
    return _compiled(n, count, nw if is_traced(nw) else np.float64(nw))


def _tridiagonal(n: int, nw: Scalar) -> tuple[Array, Array, Array]:
    """Slepian's commuting matrix: its diagonal, off-diagonal, and the diagonal's derivative in nw."""
    t = jnp.arange(n, dtype=float)
    squares = ((n - 1) / 2 - t) ** 2
    angle = 2 * jnp.pi * nw / n
    return squares * jnp.cos(angle), t[1:] * (n - t[1:]) / 2, -squares * jnp.sin(angle) * 2 * jnp.pi / n


def _eigenvalues(diagonal: Array, off: Array, count: int) -> Array:
    """The largest eigenvalues, by bisection on Sturm counts."""
    n = len(diagonal)
    squares = jnp.append(0.0, off**2)
    wanted = n - 1 - jnp.arange(count)

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2

        def eliminate(
            state: tuple[jax.Array, jax.Array], row: tuple[Array, Array]
        ) -> tuple[tuple[jax.Array, jax.Array], None]:
            pivot = row[0] - middle - row[1] / state[0]
            pivot = jnp.where(pivot == 0, -1e-100, pivot)
            return (pivot, state[1] + (pivot < 0)), None

        below = jax.lax.scan(eliminate, (jnp.ones(count), jnp.zeros(count)), (diagonal, squares))[0][1]
        return jnp.where(below <= wanted, middle, bounds[0]), jnp.where(below <= wanted, bounds[1], middle)

    # The gaps are at least 1, so an interval of 1e-4 is enough for inverse iteration to finish.
    radius = n**2 / 2 + 1.0
    steps = int(np.log2(2e4 * radius)) + 1
    return jax.lax.fori_loop(0, steps, bisect, (jnp.full(count, -radius), jnp.full(count, radius)))[1]


def _tapers(n: int, count: int, nw: Scalar) -> Array:
    diagonal, off, _ = _tridiagonal(n, nw)
    start = jnp.cos(jnp.arange(n) ** 2 * 0.618)  # a chirp overlaps every eigenvector

    def one(order: Array, eigenvalue: Array) -> Array:
        parity = 1 - 2 * (order % 2)

        def refine(_: int, vector: Array) -> Array:
            vector = solve_tridiagonal(diagonal - (eigenvalue + 1e-4 / np.pi + n**2 * 1e-15), off, vector)
            vector = vector + parity * vector[::-1]
            return vector / jnp.sqrt(vector @ vector)

        vector = jax.lax.fori_loop(0, 6, refine, start)
        # Even tapers have a positive sum, and odd ones begin with a positive lobe.
        lobe = vector[jnp.argmax(vector**2 >= jnp.minimum(max(1e-7, 1 / n), jnp.max(vector**2)))]
        return jnp.where(jnp.where(parity > 0, vector.sum(), lobe) < 0, -vector, vector)

    return jax.lax.map(lambda item: one(*item), (jnp.arange(count), _eigenvalues(diagonal, off, count)))


def _window_at(tapers: Array, frequency: Array) -> Array:
    """|V(f)|^2. A taper is even or odd, so its centred transform is a cosine or a sine sum alone."""
    phase = 2 * jnp.pi * frequency * (jnp.arange(tapers.shape[1]) - (tapers.shape[1] - 1) / 2)
    return (tapers @ (jnp.cos(phase) + jnp.sin(phase))) ** 2


def _leakage(tapers: Array, nw: Scalar) -> Array:
    """1 - lambda as the power outside the band: a sum of squares, accurate down to about 1e-26.

    A smooth step splits the integral. Quadrature takes the part next to the band's sharp edge, and an FFT
    takes the rest, for which the trapezoid rule is then exact to rounding.
    """
    n = tapers.shape[1]
    edge = nw / n
    widest = 8.0 / n
    room = edge + widest < 0.5
    span = jnp.where(room, widest, 0.5 - edge)

    def step(frequency: Array) -> jax.Array:
        rise = jax.scipy.special.erfc(12 * (0.5 - (frequency - edge) / span)) / 2
        return jnp.where(room & (frequency > edge), rise, 0)

    nodes, weights = np.polynomial.legendre.leggauss(48)
    frequencies = edge + span * (nodes + 1) / 2
    near = span * (weights * (1 - step(frequencies))) @ jax.lax.map(lambda f: _window_at(tapers, f), frequencies)
    length = 2 ** int(np.ceil(np.log2(3.6 * n)))
    trapezoid = step(jnp.arange(length // 2 + 1) / length).at[-1].multiply(0.5) * 2 / length
    far = jax.lax.map(lambda taper: jnp.abs(jnp.fft.rfft(taper, length)) ** 2 @ trapezoid, tapers)
    return jnp.clip(near + far, 1e-35, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _basis(n: int, count: int, nw: Scalar) -> tuple[Array, Array]:
    nw = jnp.where((nw > 0) & (nw < n / 2), nw, jnp.nan)  # a traced value cannot be refused
    tapers = _tapers(n, count, nw)
    return tapers, _leakage(tapers, nw)


@_basis.defjvp
def _basis_jvp(
    n: int, count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (nw,) = primals
    (change,) = tangents
    tapers, leakage = _basis(n, count, nw)
    diagonal, off, slope = _tridiagonal(n, nw)

    def derivative(vector: Array) -> Array:
        # (T - mu) dv = (dmu - dT) v is singular along v. Pinning v's largest entry removes that freedom.
        eigenvalue = diagonal @ vector**2 + 2 * off @ (vector[1:] * vector[:-1])
        pinned = jnp.arange(n) == jnp.argmax(jnp.abs(vector))
        right = jnp.where(pinned, 0, (slope @ vector**2 - slope) * vector)
        solution = solve_tridiagonal(
            jnp.where(pinned, 1, diagonal - eigenvalue), jnp.where(pinned[1:] | pinned[:-1], 0, off), right
        )
        return solution - (solution @ vector) * vector

    leakage_slope = -2 / n * _window_at(tapers, nw / n)  # the tapers are stationary, so only the edge moves
    return (tapers, leakage), (jax.lax.map(derivative, tapers) * change, leakage_slope * change)


_compiled = jax.jit(_basis, static_argnums=(0, 1))
