"""The `Geometry` of a flat grid."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import scipy.ndimage

from jaxspec.fields.labels import Kind, Labels
from jaxspec.fields.masks import independent_fraction
from jaxspec.geometry.base import Cells, Form, Geometry, Leakage, Outline, RandomField
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.cells import Blocks
from jaxspec.geometry.flat.coarsening import outline
from jaxspec.geometry.flat.coupling.columns import FlatLeakage
from jaxspec.geometry.flat.coupling.expectation import expected_products, noise_products
from jaxspec.geometry.flat.coupling.mode_pairs import mode_pairs
from jaxspec.geometry.flat.coupling.responses import responses
from jaxspec.geometry.flat.gaussian import GaussianField
from jaxspec.geometry.flat.grid import Grid, wavenumbers
from jaxspec.geometry.flat.harmonics import analysis, rotated, turned
from jaxspec.geometry.flat.lattice import Lattice, is_origin
from jaxspec.geometry.flat.masks import distance_to_edge, extent, shrink
from jaxspec.geometry.flat.rings import rings_of_modes, slots_of_modes
from jaxspec.geometry.flat.stencils import round_footprint
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.windows import PixelNoise, Window
from jaxspec.runtime.execution.portable import fft_for, portable
from jaxspec.runtime.numerics import multiply_all
from jaxspec.runtime.types import Array, Scalar


class Plane(Lattice, Geometry):
    @property
    def highest(self) -> float:
        return math.hypot(*np.pi / self.spacing)

    @property
    def is_mean(self) -> np.ndarray:
        return is_origin(self.shape)

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.spacing)

    def rings(self, edges: np.ndarray) -> np.ndarray:
        return rings_of_modes(self.grid, edges)

    def coverage(self, window: np.ndarray) -> float:
        return independent_fraction(window)

    def extent(self, mask: np.ndarray) -> float:
        return extent(mask, self.grid)

    def shrunk(self, mask: np.ndarray, support: int) -> np.ndarray:
        return np.asarray(shrink(mask > 0, round_footprint(support, (2 * support + 1,) * mask.ndim), self.periodic))

    def largest_nearby(self, values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.maximum_filter(values, 3)

    def smoothed(self, maps: np.ndarray, pixels: float) -> np.ndarray:
        width = 2 * round(pixels ** (1 / len(self.shape)) / 3) + 1
        for _ in range(2):
            maps = scipy.ndimage.uniform_filter(maps, width, mode="constant", axes=self.axes)
        return maps

    def distance_to_edge(self, usable: Array, reach: Scalar) -> Array:
        return distance_to_edge(usable, self.grid, self.periodic, reach)

    def cells(self, window: np.ndarray) -> Cells:
        return Blocks(self.shape)

    def sample(self, function: Callable[[list[np.ndarray]], Array], *, directional: bool = False) -> Sampled:
        values = self.on_both(lambda shape: function(wavenumbers(shape, self.spacing, quadrant=not directional)))
        return Sampled(*values)

    def slots(self, edges: np.ndarray, sectors: int) -> tuple[Array, Array]:
        return self.on_both(lambda shape: slots_of_modes(shape, self.spacing, edges, sectors))

    def pixel_window(self) -> Sampled:
        cycles = self.spacing / (2 * np.pi)
        return self.sample(lambda k: multiply_all(np.sinc(own * step) for own, step in zip(k, cycles, strict=True)))

    def labelled(self, modes: Array, *, transposed: bool = False) -> Array:
        return rotated(modes, self.shape, self.spacing, -1 if transposed else 1)

    def analyse(self, maps: Array) -> Array:
        """The modes of T, E and B in one map's components."""
        return self.labelled(fft_for(maps).rfftn(maps, None, self.axes))

    def spectra(self, kind: Kind, products: Sequence[Array] | Array) -> Array:
        return turned(analysis(kind), products, self.shape, self.spacing)

    def spectra_transposed(self, kind: Kind, weights: Array) -> Array:
        return turned(analysis(kind).swapaxes(0, 1), weights, self.shape, self.spacing)

    def leakage(self, first: Window, second: Window | None = None) -> Leakage:
        return FlatLeakage(self, cast(Aperture, first), cast(Aperture | None, second))

    def noise_periodogram(self, kind: Kind, window: Window, noise: PixelNoise) -> Array:
        return self.spectra(kind, noise_products(self, cast(Aperture, window), noise, kind.pairs)[0])

    @portable(heavy=True)
    def expectation(self, form: Form, spectra: Sequence[Sampled], noise: PixelNoise | None) -> Array:
        return form.total(expected_products(form, spectra, noise))

    def responses(self, form: Form, factors: Array, index: Array, length: int) -> Array:
        return responses(form, factors, index, length)

    def mode_pairs(self, binning: Binning, weights: Array, products: Sequence[Array]) -> tuple[Array, Array]:
        return mode_pairs(self, binning, weights, products)

    def random_field(self, labels: Labels, spectra: Sequence[Sampled]) -> RandomField:
        return GaussianField.of(self, labels, spectra)

    def outline(self, binning: Binning, slot: int) -> Outline | None:
        return outline(self, binning, slot)
