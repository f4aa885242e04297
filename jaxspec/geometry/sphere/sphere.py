"""The `Geometry` of a sphere. Its modes, native and fine, are the multipoles; each stands for 2 l + 1."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, cast

import numpy as np
from equinox import field

from jaxspec.fields.labels import Kind, Labels
from jaxspec.geometry.base import Cells, Form, Geometry, Leakage, Outline, RandomField
from jaxspec.geometry.bins import Binning, ring_of, sum_by_index
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere import coupling, masks
from jaxspec.geometry.sphere.cells import Tiles
from jaxspec.geometry.sphere.coarsening import SphereOutline, coarse_grid
from jaxspec.geometry.sphere.gaussian import SphereField
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.laplacian import largest_nearby
from jaxspec.geometry.sphere.stencils import pixel_window
from jaxspec.geometry.sphere.transforms import analyse, spread, sum_over_m, synthesise
from jaxspec.geometry.sphere.windows import SphereWindow
from jaxspec.geometry.windows import PixelNoise, Window
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import held_constant, ratio
from jaxspec.runtime.types import Array, Scalar

_GAUSSIAN_REACH = 4  # standard deviations
_CIRCLES = 256  # and as many points on each


class Sphere(Geometry):
    grid: SphereGrid = field(static=True)
    separates_labels: ClassVar[bool] = True
    transforms_on_host: ClassVar[bool] = True

    @classmethod
    def of(cls, grid: SphereGrid) -> "Sphere":
        return cls(grid.shape, grid)

    @property
    def layout(self) -> tuple[int, ...]:
        return (self.grid.lmax + 1,)

    @property
    def fine_layout(self) -> tuple[int, ...]:
        return self.layout

    @property
    def multiplicity(self) -> np.ndarray:
        return 2 * self.grid.k + 1

    @property
    def fine_multiplicity(self) -> np.ndarray:
        return self.multiplicity

    @property
    def pixel_volume(self) -> Array:
        return cast(Array, self.grid.pixel_volume)

    @property
    def areas(self) -> Scalar:
        return 1.0 if self.grid.areas is None else self.grid.areas

    @property
    def highest(self) -> float:
        return float(self.grid.lmax)

    @property
    def is_mean(self) -> np.ndarray:
        """The dipole goes with the monopole."""
        return self.grid.k < 2

    def rings(self, edges: np.ndarray) -> np.ndarray:
        return ring_of(self.grid.k, edges)

    def coverage(self, window: np.ndarray) -> float:
        return masks.coverage(window, self.grid)

    def extent(self, mask: np.ndarray) -> float:
        return masks.extent(mask, self.grid)

    def shrunk(self, mask: np.ndarray, support: int) -> np.ndarray:
        return masks.shrunk(mask, self.grid, support)

    def largest_nearby(self, values: np.ndarray) -> np.ndarray:
        return largest_nearby(self.grid, values)

    def smoothed(self, maps: np.ndarray, pixels: float) -> np.ndarray:
        variance = pixels * self.grid.pixel_volume / (4 * np.pi)
        lmax = min(math.ceil(_GAUSSIAN_REACH / variance**0.5), self.grid.lmax)
        factors = np.exp(-self.grid.k * (self.grid.k + 1) * variance / 2) * self.grid.pixel_volume
        alm = analyse(self.grid, (maps * self.areas).astype(np.float32), lmax)
        return np.asarray(synthesise(self.grid, alm * spread(factors.astype(np.float32), lmax)))

    def distance_to_edge(self, usable: Array, reach: Scalar) -> Array:
        reach = held_constant(cast(Array, reach))
        return masks.distance_to_edge(np.asarray(usable), self.grid, np.pi if is_traced(reach) else float(reach))

    def cells(self, window: np.ndarray) -> Cells:
        return Tiles(self.grid, window)

    def sample(self, function: Callable[[list[np.ndarray]], Array], *, directional: bool = False) -> Sampled:
        values = function([self.grid.k])
        return Sampled(values, values)

    def slots(self, edges: np.ndarray, sectors: int) -> tuple[Array, Array]:
        return self.rings(edges), self.rings(edges)

    def pixel_window(self) -> Sampled:
        return self.sample(lambda _: pixel_window(self.grid))

    def labelled(self, modes: Array, *, transposed: bool = False) -> Array:
        return modes

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(spread(values, self.grid.lmax))

    def own_concentration(self, first: np.ndarray, second: np.ndarray) -> float:
        """A harmonic lies along the great circles whose axes have the height m / l, and sees their mean variance."""
        rings = self.grid.rings
        order = np.argsort(-rings.theta)
        sums = np.add.reduceat(self.grid.to_rings(np.array([first, second])), rings.ringstart.astype(int), 1)
        steps = (np.arange(_CIRCLES) + 0.5) / _CIRCLES
        heights = np.outer(np.sqrt(1 - steps**2), np.cos(np.pi * steps))
        seen = [np.interp(heights, np.cos(rings.theta[order]), own[order], 0, 0).mean(1) for own in sums / rings.nphi]
        return float(ratio(np.mean(seen[0] * seen[1]), seen[0].mean() * seen[1].mean(), otherwise=1.0))

    def power_products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        products = first * second
        products[..., self.grid.lmax + 1 :] /= 2  # each of those holds two modes
        return np.asarray(sum_over_m(products)) / self.multiplicity

    def spectra(self, kind: Kind, products: Sequence[Array] | Array) -> Array:
        sums = [sum_over_m(own) for own in products]
        return namespace(*sums).stack(sums) / self.multiplicity.astype(sums[0].dtype)

    def spectra_transposed(self, kind: Kind, weights: Array) -> Array:
        return spread(weights / self.multiplicity, self.grid.lmax)

    def leakage(self, first: Window, second: Window | None = None) -> Leakage:
        return coupling.SphereLeakage(cast(SphereWindow, first), cast(SphereWindow | None, second))

    def noise_periodogram(self, kind: Kind, window: Window, noise: PixelNoise) -> Array:
        leakage = coupling.SphereLeakage(cast(SphereWindow, window), None)
        return leakage.after_the_cut(kind, coupling.white_periodogram(leakage.first, kind, list(noise.variance)))

    @portable()
    def expectation(self, form: Form, spectra: Sequence[Sampled], noise: PixelNoise | None) -> Array:
        return coupling.expectation(form, spectra, None if noise is None else noise.variance)

    @portable("length")
    def responses(self, form: Form, factors: Array, index: Array, length: int) -> Array:
        responses = coupling.leakage_of(form).responses(form)
        responses = responses.reshape(*responses.shape[:3], *(1,) * (factors.ndim - 2), -1)
        return sum_by_index(responses * factors, index, length)

    def mode_pairs(self, binning: Binning, weights: Array, products: Sequence[Array]) -> tuple[Array, Array]:
        return coupling.mode_pairs(self.grid, binning, weights, products)

    def random_field(self, labels: Labels, spectra: Sequence[Sampled]) -> RandomField:
        return SphereField.of(self.grid, labels, spectra)

    def outline(self, binning: Binning, slot: int) -> Outline | None:
        coarse = coarse_grid(self.grid, binning, slot)
        return None if coarse is None else SphereOutline(self.grid, Sphere.of(coarse), coarse)
