"""The `Window` of one map on the sphere: what is projected out of each part, and then each label's `Leg`."""

import dataclasses
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np
from equinox import field

from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.legs import Leg
from jaxspec.geometry.sphere.transforms import (
    GaussGrid,
    analyse,
    cropped,
    cross_power,
    lmax_of,
    synthesise,
    window_modes,
)
from jaxspec.geometry.windows import Spill, Window
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.linalg import inverse
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import ratio, real_product, root, tensordot
from jaxspec.runtime.types import Array

# The coefficients up to l = 1 of the monopole and the three dipoles.
LOWEST = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 1j]])
# Of a Gram matrix's diagonal. On a small patch the monopole and the dipoles are nearly dependent.
_RIDGE = 1e-9


class Templates(NamedTuple):
    """Those of one part, [template, component, *shape]. The amplitude of each is its dual times the map."""

    maps: Array
    duals: Array


def under_window(leg: Leg, alm: Array, lmax: int, spin: int = 0) -> Array:
    """The coefficients up to `lmax` of a field times the quadrature. Low ones need only a coarse copy of that."""
    reach = lmax + lmax_of(alm)
    grid = leg.grid
    if 2 * reach > grid.lmax:
        return analyse(grid, synthesise(grid, alm, spin) * leg.quadrature, lmax, spin)
    coarse = GaussGrid(reach)
    weights = synthesise(coarse, cropped(window_modes(grid, leg.quadrature, grid.lmax), reach)) * coarse.weights
    return analyse(coarse, synthesise(coarse, alm, spin) * weights, lmax, spin)


def _inverted(gram: Array) -> Array:
    xp = namespace(gram)
    return inverse(gram + xp.diag(_RIDGE * xp.diag(gram) + 1e-100))


@remembered
def _bend(second: Array, grid: SphereGrid) -> Array:
    """The size of a second derivative, in the form of a window."""
    squares = ratio(second[0] ** 2 + second[1] ** 2, 1.0 if grid.areas is None else grid.areas)
    return root(ratio(squares, squares.sum(dtype=float)))


class SphereWindow(Window):
    plain: Leg  # for T and E, and for B unless that is pure
    pure: Leg | None
    unmixing: Array | None  # if the monopole and the dipole are removed, the inverse of their Gram matrix
    templates: tuple[Templates | None, Templates | None]  # of T, and of Q and U
    components: str = field(static=True)
    reach: int = field(static=True)  # above this multipole, removing the monopole and the dipole changes nothing
    amplitudes: Array | None = None  # if there is a cut, [label, multipole]: those of the maps that find its transfer

    @classmethod
    def of(
        cls, plain: Leg, pure: Leg | None, components: str, remove_mean: bool, templates: np.ndarray | None, reach: int
    ) -> "SphereWindow":
        """`templates` are [template, component or 1, *shape]. One plane is projected out of each component."""
        unmixing = None
        if remove_mean and "T" in components:
            unmixing = _inverted(real_product(LOWEST[:, None], under_window(plain, LOWEST, 1)).sum(-1))
        window = cls(plain.window, plain, pure, unmixing, (None, None), components, reach)
        if templates is None:
            return window
        of_spin = templates[:, -2:]
        if templates.shape[1] == 1:
            of_spin = np.einsum("ij,t...->itj...", np.eye(2), templates[:, 0]).reshape(-1, 2, *plain.grid.shape)
        given = templates[:, :1], of_spin
        fitted = [window._fitted(own) if part in components else None for part, own in zip("TQ", given, strict=True)]
        return dataclasses.replace(window, templates=(fitted[0], fitted[1]))

    @property
    def grid(self) -> SphereGrid:
        return self.plain.grid

    def _fitted(self, templates: Array) -> Templates:
        """Their amplitudes are fitted to the whitened map, under the window."""
        leg = self.plain
        maps = [self._without_lowest(own) for own in templates]
        duals = [leg.filtered(leg.filtered(own) * leg.quadrature, transposed=True) for own in maps]
        duals = [self._without_lowest(own, transposed=True) for own in duals]
        stacks = [namespace(*duals).stack(own) for own in (maps, duals)]
        rows = [own.reshape(len(own), -1) for own in stacks]
        return Templates(stacks[0], tensordot(_inverted(tensordot(rows[1], rows[0].T, 1)), stacks[1], 1))

    def _without_lowest(self, maps: Array, *, transposed: bool = False) -> Array:
        """One part's maps, less the monopole and the dipole that fit T best under the window."""
        if self.unmixing is None or len(maps) == 2:
            return maps
        weights = self.plain.quadrature
        moments = analyse(self.grid, maps if transposed else maps * weights, 1)
        lowest = LOWEST.astype(moments.dtype)
        amplitudes = tensordot(self.unmixing, real_product(lowest, moments).sum(-1), 1).astype(maps.dtype)
        result = synthesise(self.grid, -(amplitudes[:, None] * lowest).sum(0, keepdims=True))
        result = result * weights if transposed else result
        result += maps
        return result

    def _projected(self, maps: Array, *, transposed: bool = False) -> Array:
        """One part's. Its templates are free of the monopole and the dipole, so the order does not matter."""
        maps = self._without_lowest(maps, transposed=transposed)
        if (templates := self.templates[len(maps) - 1]) is None:
            return maps
        basis, duals = templates[::-1] if transposed else templates
        return maps - tensordot(tensordot(duals, maps, maps.ndim), basis, 1)

    def _by_part(self, rows: Array) -> list[Array]:
        return [rows] if len(rows) < 3 else [rows[:1], rows[1:]]

    def projected(self, maps: Array) -> Array:
        return namespace(maps, self.window).concatenate([self._projected(part) for part in self._by_part(maps)])

    def legs(self, size: int) -> list[Leg]:
        """That of each label of a part of this size."""
        return [self.plain, self.pure or self.plain][:size]

    def modes_of_part(self, maps: Array) -> list[Array]:
        """With nothing projected out."""
        modes = list(self.plain.modes(maps))
        return modes if self.pure is None or len(maps) == 1 else [modes[0], self.pure.modes(maps)[0]]

    def transform(self, maps: Array) -> Array:
        modes = [own for part in self._by_part(maps) for own in self.modes_of_part(self._projected(part))]
        return modes[0][None] if len(modes) == 1 else namespace(*modes).stack(modes)

    def transform_transposed(self, modes: Array) -> Array:
        def of_part(modes: Array) -> Array:
            if not modes.any():
                return np.zeros((len(modes), *self.grid.shape))
            if self.pure is None or len(modes) == 1:
                return self._projected(self.plain.transposed(modes), transposed=True)
            terms = [self.plain.transposed(modes * np.array([[1], [0]]))] if modes[0].any() else []
            terms += [self.pure.transposed(modes[1:])] if modes[1].any() else []
            return self._projected(sum(terms[1:], terms[0]), transposed=True)

        return np.concatenate([of_part(part) for part in self._by_part(modes)])

    def transform_within(self, maps: Array, other: Self) -> Array:
        pure = self.pure.within(other.pure) if self.pure and other.pure else self.pure
        both = dataclasses.replace(self, plain=self.plain.within(other.plain), pure=pure)
        return np.array([own for part in self._by_part(maps) for own in both.modes_of_part(self._projected(part))])

    def is_like(self, other: Self) -> bool:
        (ours, structure), (theirs, opposite) = cast(Any, map(jax.tree.flatten, (self, other)))
        return structure == opposite and all(a is b or np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))

    def spill(self) -> Spill | None:
        if self.pure is None or self.pure.derivatives is None:
            return None
        grid = self.grid
        alm = window_modes(grid, self.pure.quadrature, grid.lmax)
        source = cross_power(alm, alm) * self.pure.whitening**2
        return Spill(_bend(self.pure.derivatives[1], grid), ratio(source, source.sum()))

    @property
    def kept(self) -> Array | None:
        return None if self.plain.cut is None else self.plain.cut.kept

    def of_labels(self, count: int) -> list[Array]:
        return [*[self.window] * (count - 1), (self.pure or self.plain).window]
