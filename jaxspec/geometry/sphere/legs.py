"""The linear steps from pixels to the modes of one label, or of E and B together.

The modes of a whitened map are divided by the amplitude of the whitening again. They are thus those of the map itself,
with less leakage, and the rest of the engine sees no filter.

Pure B modes (Smith 2006, Phys. Rev. D 74, 083002) are those of the windowed *scalar* that has the coefficients
N_l B_lm, with N_l^2 = (l + 2)! / (l - 2)!. No E leaks into that. It is made of second derivatives of Q and U, which are
moved onto the window.
"""

import dataclasses
import math
import operator

import numpy as np
from equinox import field

from jaxspec.geometry.sphere.fourier import FourierCut
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.stencils import Polynomial, transfer
from jaxspec.geometry.sphere.transforms import analyse, lmax_of, spread, synthesise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import absolute, ratio, root
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


def spin_factor(lmax: int, spin: int) -> np.ndarray:
    """The root of (l + spin)! / (l - spin)!, by which so many derivatives multiply a mode."""
    multipoles = np.arange(lmax + 1.0)
    return np.sqrt(np.prod([multipoles + step for step in range(1 - spin, spin + 1)], 0).clip(0))


@remembered
def _with_areas(window: Array, grid: SphereGrid) -> Array:
    assert grid.areas is not None
    return window * np.sqrt(grid.areas).astype(window.dtype)


def _times(first: Array, second: Array, sign: int) -> Array:
    """The product of two complex maps [real and imaginary, ...]. With a `sign` of -1, the first is conjugated."""
    a, b = first[0], sign * first[1]
    return namespace(first, second).stack([a * second[0] - b * second[1], a * second[1] + b * second[0]])


class Leg(Internal):
    grid: SphereGrid = field(static=True)
    window: Array  # times the root of each pixel's relative area; its squares sum to 1
    stencil: Polynomial | None
    derivatives: tuple[Array, Array] | None  # for pure B, the first and the second of the `quadrature`
    whitening: Array  # [multipole]: the amplitude by which the modes are divided
    cut: FourierCut | None = None  # it acts after the stencil, on the pixels that the window sees

    @classmethod
    def of(cls, grid: SphereGrid, window: Array, stencil: Polynomial | None) -> "Leg":
        return cls(
            grid, window, stencil, None, root(absolute(transfer(grid, stencil, stencil, (window,) * 2, grid.lmax)))
        )

    @classmethod
    def pure(cls, grid: SphereGrid, alm: Array, valid: np.ndarray | bool = True) -> "Leg":
        """From the coefficients of a smooth window, which is negligible where the map is not `valid`."""
        weights = grid.exact_areas() * valid
        lmax = lmax_of(alm)
        derivatives = []
        for spin in (1, 2):
            curl_free = np.zeros((2, len(alm)), np.complex64)  # single precision leaks 1e-14 of the power
            curl_free[0] = -spread(spin_factor(lmax, spin), lmax) * alm
            derivatives.append(np.asarray(synthesise(grid, curl_free, spin)))
            derivatives[-1] *= weights
        window = synthesise(grid, alm) * (weights if grid.areas is None else ratio(weights, np.sqrt(grid.areas)))
        return cls(grid, window, None, (derivatives[0], derivatives[1]), spin_factor(grid.lmax, 2))

    @property
    def quadrature(self) -> Array:
        """The weight of each pixel in the transform."""
        return self.window if self.grid.areas is None else _with_areas(self.window, self.grid)

    def within(self, other: "Leg") -> "Leg":
        """Under the product of the two windows. Both must be plain, or both pure."""
        areas = 1.0 if self.grid.areas is None else self.grid.areas
        ours, theirs = (ratio(leg.window, np.sqrt(areas)) for leg in (self, other))
        derivatives = None
        if self.derivatives and other.derivatives:
            first, second = (a * theirs + ours * b for a, b in zip(self.derivatives, other.derivatives, strict=True))
            derivatives = first, second + 2 * ratio(_times(self.derivatives[0], other.derivatives[0], 1), areas)
        return dataclasses.replace(self, window=self.window * theirs, derivatives=derivatives)

    def filtered(self, maps: Array, *, transposed: bool = False) -> Array:
        if self.cut is not None and transposed:
            maps = self.cut(maps, self.window != 0)
        maps = maps if self.stencil is None else self.stencil(self.grid, maps, transposed=transposed)
        return maps if self.cut is None or transposed else self.cut(maps, self.window != 0)

    def _scaled(self, alm: Array, factors: Array | float = 1.0) -> Array:
        """So that white noise of unit variance has unit power. On the host they are changed in place."""
        factors = factors if self.cut is None else factors / self.cut.kept**0.5
        factors = ratio(math.sqrt(4 * math.pi) * factors, self.whitening).astype(alm.real.dtype)
        return operator.imul(alm, spread(factors, self.grid.lmax))

    def modes(self, maps: Array) -> Array:
        """From one scalar map to its modes; from Q and U to E and B, or to pure B alone."""
        grid = self.grid
        lmax = grid.lmax
        if self.derivatives is None:
            windowed = self.filtered(maps)
            windowed = windowed * self.quadrature if windowed is maps else operator.imul(windowed, self.quadrature)
            return self._scaled(analyse(grid, windowed, lmax, 2 * (len(maps) == 2)))
        first, second = self.derivatives
        total = self._scaled(analyse(grid, maps * self.quadrature, lmax, 2)[1:], spin_factor(lmax, 2))
        total += self._scaled(analyse(grid, _times(first, maps, -1), lmax, 1)[1:], 2 * spin_factor(lmax, 1))
        return total + self._scaled(analyse(grid, second[1] * maps[:1] - second[0] * maps[1:], lmax))

    def transposed(self, modes: Array) -> Array:
        """The transpose of `modes`."""
        grid = self.grid
        if self.derivatives is None:
            maps = synthesise(grid, self._scaled(modes.copy()), 2 * (len(modes) == 2))
            return self.filtered(maps * self.quadrature, transposed=True)
        first, second = self.derivatives
        xp = namespace(modes, first)

        def of_spin(spin: int, factor: int) -> Array:
            curl = self._scaled(modes.copy(), factor * spin_factor(grid.lmax, spin))
            return synthesise(grid, xp.concatenate([xp.zeros_like(curl), curl]), spin)

        maps = of_spin(2, 1) * self.quadrature
        maps += _times(first, of_spin(1, 2), 1)
        scalar = synthesise(grid, self._scaled(modes.copy()))[0]
        maps += xp.stack([second[1] * scalar, -second[0] * scalar])
        return maps
