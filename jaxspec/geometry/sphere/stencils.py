"""Prewhitening on the sphere: a polynomial in the `Laplacian`, and its transfer function.

A pixel with the weights w_j on neighbours at the offsets d_j multiplies a wave by r(k) = sum w_j (1 - exp(i k . d_j)).
The transfer function is the mean of |polynomial(r)|^2 over directions and pixels, at |k|^2 = l (l + 1). It belongs to
the stencil as it is applied, so the uneven shapes of the pixels cause no bias.
"""

import functools
import math
import operator

import numpy as np
import scipy.interpolate

from jaxspec.geometry.flat.stencils import offsets
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.laplacian import Laplacian, surroundings
from jaxspec.geometry.sphere.masks import sample_of, spread_evenly
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import absolute, add_multiple, lookup, multiply_all, tensordot
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

HIGHEST_DEGREE = 3  # a higher one would blow up in sheared or narrow pixels
_NODES = 32  # wavenumbers up to twice the band limit, between which the transfer function is interpolated
_DIRECTIONS = 6


def _square_laplacian() -> np.ndarray:
    return -np.array([[1, 4, 1], [4, -20, 4], [1, 4, 1]]) / 6


def laplacian_powers(degree: int) -> np.ndarray:
    """[power, y, x]: the kernels that the powers of the Laplacian have on square pixels."""
    kernels = np.zeros((degree + 1, 2 * degree + 1, 2 * degree + 1))
    kernels[0, degree, degree] = 1
    for power in range(degree):
        for shift in np.ndindex(3, 3):
            kernels[power + 1] += _square_laplacian()[shift] * np.roll(kernels[power], np.subtract(shift, 1), (0, 1))
    return kernels


@functools.lru_cache(8)
def _nearest_polynomial(shape: tuple[int, ...], degree: int) -> np.ndarray:
    """[power, tap]: from a flat kernel to the polynomial with nearly its transfer function. Long waves count most."""
    radii = np.geomspace(0.05, np.pi, 48)[:, None] * np.exp(1j * np.pi / 2 * (np.arange(8) + 0.5) / 8)
    ky, kx = radii.imag.ravel(), radii.real.ravel()

    def responses(shape: tuple[int, ...]) -> np.ndarray:
        y, x = offsets(shape)
        return (np.cos(y[..., None] * ky) * np.cos(x[..., None] * kx)).reshape(-1, len(kx))

    laplacian = _square_laplacian().ravel() @ responses((3, 3))
    powers = laplacian[:, None] ** np.arange(degree)
    others = np.linalg.lstsq(powers, ((responses(shape) - 1) / laplacian).T)[0]
    return np.vstack([np.ones(math.prod(shape)), others])


@remembered
def _moments(mask: np.ndarray, grid: SphereGrid, degree: int) -> np.ndarray:
    """[sample, i, j, node]: the mean over directions of r^i conj r^j, over its value for an exact Laplacian."""
    found = surroundings(grid, sample_of(mask, grid))
    angles = np.pi * (np.arange(_DIRECTIONS) + spread_evenly()[::-1, None]) / _DIRECTIONS
    along = (found.offsets[..., None] * np.exp(1j * angles)).real.astype(np.float32)
    k = _nodes(grid)[:, None, None, None].astype(np.float32)
    parts = 2 * np.sin(k * along / 2) ** 2, np.sin(k * along) - k * along
    real, imag = (np.einsum("ns,knsd->skd", found.weights, part / k**2) for part in parts)
    powers = np.array([(real + 1j * imag) ** power for power in range(degree + 1)])
    return np.einsum("iskd,jskd->sijk", powers, powers.conj()).real / _DIRECTIONS


def _nodes(grid: SphereGrid) -> np.ndarray:
    """In radians for each pixel."""
    return (np.arange(_NODES) + 0.5) * (2 * (grid.lmax + 1) * grid.spacing[0] / (_NODES - 1))


@functools.lru_cache(4)
def _interpolation(grid: SphereGrid, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """[node, multipole], and |k|^2 at each multipole."""
    multipoles = np.arange(lmax + 1.0)
    squares = multipoles * (multipoles + 1) * grid.pixel_volume
    nodes = _nodes(grid)
    spline = scipy.interpolate.CubicSpline(np.r_[-nodes[::-1], nodes], np.r_[np.eye(_NODES)[::-1], np.eye(_NODES)])
    return spline(np.sqrt(squares)).T, squares


class Polynomial(Internal):
    coefficients: Array  # from the constant up
    samples: Array  # the numbers of the pixels at which its response is known
    moments: Array  # as `_moments` gives them

    @classmethod
    def of(cls, coefficients: Array, mask: np.ndarray, grid: SphereGrid) -> "Polynomial":
        return cls(coefficients, sample_of(mask, grid).astype(np.int32), _moments(mask, grid, len(coefficients) - 1))

    @classmethod
    def nearest(cls, kernel: Array, mask: np.ndarray, grid: SphereGrid) -> "Polynomial":
        """To a kernel on the grid's `tangent`."""
        degree = min(max(kernel.shape) // 2, HIGHEST_DEGREE)
        return cls.of(tensordot(_nearest_polynomial(kernel.shape, degree), kernel.ravel(), 1), mask, grid)

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, grid: SphereGrid, maps: Array, *, transposed: bool = False) -> Array:
        laplacian = Laplacian(grid, 2 * (len(maps) == 2))
        if not self.degree:
            return self.coefficients[0] * maps
        result = operator.imul(laplacian(maps, transposed=transposed), self.coefficients[-1])
        for coefficient in self.coefficients[-2:0:-1]:
            result = laplacian(add_multiple(result, coefficient, maps), transposed=transposed)
        return add_multiple(result, self.coefficients[0], maps)


def local_transfer(grid: SphereGrid, stencil: Polynomial, weights: Array) -> Array:
    """[band, sample]: the transfer function at each of the stencil's samples, summed with `weights` [band, l]."""
    interpolation, squares = _interpolation(grid, grid.lmax)
    exact = squares ** np.add.outer(*[np.arange(stencil.degree + 1)] * 2)[..., None]
    products = stencil.coefficients[:, None, None] * stencil.coefficients[:, None]
    factors = (weights[:, None, None] * exact) @ interpolation.T * products
    return np.tensordot(factors, stencil.moments, ((1, 2, 3), (1, 2, 3)))


def transfer(
    grid: SphereGrid, first: Polynomial | None, second: Polynomial | None, weights: tuple[Array, ...], lmax: int
) -> Array:
    """[multipole]: the factor of two stencils on a cross-spectrum, averaged under the product of maps of `weights`."""
    stencils = [own for own in (first, second) if own is not None]
    if not stencils:
        return np.ones(lmax + 1)
    widest = max(stencils, key=lambda own: own.degree)
    shares = multiply_all(lookup(own.ravel(), widest.samples) for own in weights)
    # If the sample misses what two masks share, all of it counts alike.
    shares = shares + 1e-9 * absolute(shares).max() + 1e-100
    left, right = (np.ones(1) if own is None else own.coefficients for own in (first, second))
    means = tensordot(shares / shares.sum(), widest.moments, 1)[: len(left), : len(right)]
    interpolation, squares = _interpolation(grid, lmax)
    exact = squares ** np.add.outer(np.arange(len(left)), np.arange(len(right)))[..., None]
    return namespace(means, left, right).einsum("i,j,ijl->l", left, right, tensordot(means, interpolation, 1) * exact)


def pixel_window(grid: SphereGrid) -> np.ndarray:
    """The amplitude that averaging over each pixel leaves. A pixel is the parallelogram that its neighbours span."""
    whole = np.ones(grid.shape)
    whole.flat[grid.rim] = 0
    pixels = sample_of(whole, grid)
    found = surroundings(grid, pixels).offsets
    # The neighbours that share a side come in opposite pairs, at these places.
    pairs = ((0, 4), (2, 6)) if grid.ndim == 1 else ((1, 6), (3, 4))
    angles = np.pi * (np.arange(_DIRECTIONS) + spread_evenly()[::-1, None]) / _DIRECTIONS
    sides = np.array([((found[a] - found[b])[:, None] / 2 * np.exp(1j * angles)).real for a, b in pairs])
    power = np.prod(np.sinc(_nodes(grid)[:, None, None, None] * sides / (2 * np.pi)) ** 2, 1).mean(-1)
    areas = None if grid.areas is None else np.broadcast_to(grid.areas, grid.shape).flat[pixels]
    return np.sqrt(np.average(power, 1, areas) @ _interpolation(grid, grid.lmax)[0])
