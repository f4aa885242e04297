"""Spherical harmonics and Wigner's d, through ducc0.

Coefficients run over m from 0, and within each m over the multipole. Those with m > 0 are multiplied by sqrt(2), so
that their real and imaginary parts are the amplitudes of real, orthonormal harmonics. Synthesis is then the transpose
of analysis, and the power at a multipole is a plain sum of squares.
"""

import dataclasses
import functools
import math
from typing import Protocol

import ducc0
import jax.numpy as jnp
import numpy as np

from jaxspec.geometry.sphere.grids import Cylindrical, RingLayout, one_order, ring_layout
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.linear import Linear
from jaxspec.runtime.execution.portable import as_complex
from jaxspec.runtime.execution.threads import SMALLEST_THREADED
from jaxspec.runtime.limits import cores
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import lookup, real_product
from jaxspec.runtime.types import Array


class Ringed(Protocol):
    """What a transform needs of a `SphereGrid`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def rings(self) -> RingLayout: ...

    def to_rings(self, maps: np.ndarray) -> np.ndarray: ...

    def from_rings(self, maps: np.ndarray) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class GaussGrid:
    """Points at which the product of two functions of this band limit is integrated exactly."""

    lmax: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lmax + 1, ducc0.fft.good_size(2 * self.lmax + 1, True)

    @property
    def rings(self) -> RingLayout:
        return ring_layout(ducc0.misc.GL_thetas(self.shape[0]), self.shape[1])

    @property
    def weights(self) -> np.ndarray:
        return ducc0.misc.GL_weights(*self.shape)[:, None]

    def to_rings(self, maps: np.ndarray) -> np.ndarray:
        return maps.reshape(len(maps), -1)

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        return maps.reshape(len(maps), *self.shape)


def count_to(lmax: int) -> int:
    """The number of coefficients."""
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(alm: Array) -> int:
    return (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2


@functools.lru_cache(6)
def degrees(lmax: int) -> np.ndarray:
    """The multipole of each coefficient."""
    multipoles = np.arange(lmax + 1, dtype=np.uint16)
    return np.concatenate([multipoles[m:] for m in range(lmax + 1)])


def spread(values: Array, lmax: int) -> Array:
    """From [..., multipole] to [..., coefficient]."""
    if namespace(values) is np:
        return np.concatenate([values[..., m : lmax + 1] for m in range(lmax + 1)], -1)
    return lookup(values, degrees(lmax))


def sum_over_m(values: Array) -> Array:
    """The transpose of `spread`."""
    lmax = lmax_of(values)
    if namespace(values) is jnp:
        sums = jnp.zeros((*values.shape[:-1], lmax + 1), values.dtype).at[..., degrees(lmax)]
        return sums.add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    total = np.zeros((*values.shape[:-1], lmax + 1))
    for m in range(lmax + 1):
        end = count_to(lmax) - count_to(lmax - m - 1)
        total[..., m:] += values[..., end - (lmax + 1 - m) : end]
    return total


def cross_power(first: Array, second: Array) -> Array:
    """Summed over m, as far as both reach."""
    lmax = min(lmax_of(first), lmax_of(second))
    return sum_over_m(real_product(cropped(first, lmax), cropped(second, lmax)))


def cropped(alm: Array, lmax: int) -> Array:
    """Those up to a lower multipole."""
    own = lmax_of(alm)
    if lmax == own:
        return alm
    return lookup(alm, np.flatnonzero(degrees(own)[: count_to(own) - count_to(own - lmax - 1)] <= lmax))


@dataclasses.dataclass(frozen=True)
class _Harmonics(Linear):
    """From maps [component, *shape] to [component, coefficient, real and imaginary]."""

    grid: Ringed
    lmax: int
    spin: int

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        components = 2 if self.spin else 1
        return (components, *self.grid.shape), (components, count_to(self.lmax), 2)

    def _transform(self, name: str, **values: np.ndarray) -> np.ndarray:
        grid = self.grid
        rings = grid.rings
        threads = cores() if math.prod(grid.shape) >= SMALLEST_THREADED // 8 else 1
        options = {"lmax": self.lmax, "spin": self.spin, "nthreads": threads}
        if not isinstance(grid, Cylindrical) or grid.closes:
            rings = rings.occupied(values["map"]) if "map" in values else rings
            return getattr(ducc0.sht, name)(**values, **options, **rings._asdict(), theta_interpol=False)
        phi = (rings.phi0[0] + abs(grid.step) * np.arange(grid.columns)) % (2 * np.pi)
        places = np.stack(np.broadcast_arrays(rings.theta[:, None], phi), -1).reshape(-1, 2)
        precision = max(1e-11, 30 * np.finfo(next(iter(values.values())).dtype).eps)
        return getattr(ducc0.sht, f"{name}_general")(**values, **options, loc=places, epsilon=precision)

    def forward(self, values: np.ndarray) -> np.ndarray:
        alm = self._transform("adjoint_synthesis", map=self.grid.to_rings(values))
        parts = alm[..., None].view(values.dtype)
        parts[:, self.lmax + 1 :] *= math.sqrt(2)
        parts[:, : self.lmax + 1, 1] = 0
        return parts

    def backward(self, values: np.ndarray) -> np.ndarray:
        parts = np.multiply(values, math.sqrt(0.5), order="C")
        parts[:, : self.lmax + 1] = values[:, : self.lmax + 1] * [1, 0]
        return self.grid.from_rings(self._transform("synthesis", alm=parts.view(np.result_type(parts, 1j))[..., 0]))


def analyse(grid: Ringed, maps: Array, lmax: int, spin: int = 0) -> Array:
    """The sums over pixels of maps times each harmonic, with no areas. For a spin, the last of the axes before a map's
    holds its real and imaginary part, and becomes E and B.
    """
    batch = maps.shape[: -len(grid.shape)]
    parts = _Harmonics(grid, lmax, spin)(maps if spin else maps.reshape(*batch, 1, *grid.shape)).reshape(*batch, -1, 2)
    if isinstance(parts, np.ndarray):
        return parts.view(np.result_type(parts, 1j))[..., 0]
    return as_complex(parts[..., 0], parts[..., 1])


def synthesise(grid: Ringed, alm: Array, spin: int = 0) -> Array:
    """The maps that have these coefficients. It is the transpose of `analyse`."""
    parts: Array
    if isinstance(alm, np.ndarray):
        parts = np.ascontiguousarray(alm, np.result_type(alm, 1j))[..., None].view(alm.real.dtype)
    else:
        parts = jnp.stack([alm.real, alm.imag], -1)
    maps = _Harmonics(grid, lmax_of(alm), spin)(parts if spin else parts[..., None, :, :], transposed=True)
    return maps.reshape(*alm.shape[:-1], *grid.shape)


window_modes = remembered(analyse)  # a window serves the pilot, the search and many blocks


@functools.lru_cache(8)
def lag_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre angles, and their weights in the cosine."""
    return ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1) / (2 * np.pi)


@dataclasses.dataclass(frozen=True)
class Wigner(Linear):
    """From values v[multipole] to [part, angle]: the sum over l of v_l d^l(angle) at the `lag_nodes`.

    Between two spins of 0, d is Legendre's P. Between 0 and 2 it is d_20. Between two spins of 2 there are two parts,
    (d_22 + d_2-2) / 2 and (d_22 - d_2-2) / 2.
    """

    lmax: int
    nodes: int
    spins: int = 0  # how many of the two are 2

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.lmax + 1,), (2 if self.spins == 2 else 1, self.nodes)

    @property
    def serial_work(self) -> int:
        return self.lmax * self.nodes // 16

    @property
    def _options(self) -> dict[str, object]:
        """Wigner's d is the harmonic of order 0 or 2, up to a factor."""
        of_spin = {"spin": 2, "mode": "GRAD_ONLY"} if self.spins == 2 else {}
        return {"lmax": self.lmax, "theta": lag_nodes(self.nodes)[0], **one_order(2 * (self.spins > 0)), **of_spin}

    @property
    def _factors(self) -> np.ndarray:
        multipoles = np.arange(self.lmax + 1)
        return np.sqrt(4 * np.pi / (2 * multipoles + 1)) * (multipoles >= 2 * (self.spins > 0))

    def forward(self, values: np.ndarray) -> np.ndarray:
        parts = ducc0.sht.alm2leg(alm=(values * self._factors + 0j)[None], **self._options)[..., 0]
        return np.array([parts[0].real, *parts[1:].imag])

    def backward(self, values: np.ndarray) -> np.ndarray:
        parts = values * np.array([[1], [1j]])[: len(values)]
        alm = np.zeros((1, self.lmax + 1), complex)
        return ducc0.sht.leg2alm(leg=parts[..., None], alm=alm, **self._options)[0].real * self._factors
