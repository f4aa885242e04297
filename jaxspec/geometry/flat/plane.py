"""The `Geometry` of a flat grid."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from jaxspec.fields.labels import Kind, Labels
from jaxspec.geometry.base import Form, Geometry, Leakage, Outline, RandomField
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.coarsening import outline
from jaxspec.geometry.flat.coupling.columns import FlatLeakage
from jaxspec.geometry.flat.coupling.expectation import expected_products, noise_products
from jaxspec.geometry.flat.coupling.mode_pairs import mode_pairs
from jaxspec.geometry.flat.coupling.responses import responses
from jaxspec.geometry.flat.gaussian import GaussianField
from jaxspec.geometry.flat.grid import wavenumbers
from jaxspec.geometry.flat.harmonics import analysis, rotated, turned
from jaxspec.geometry.flat.lattice import Lattice, is_origin
from jaxspec.geometry.flat.rings import slots_of_modes
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.windows import PixelNoise, Window
from jaxspec.runtime.execution.portable import fft_for, portable
from jaxspec.runtime.numerics import multiply_all
from jaxspec.runtime.types import Array


class Plane(Lattice, Geometry):
    @property
    def highest(self) -> float:
        return math.hypot(*np.pi / self.spacing)

    @property
    def is_mean(self) -> np.ndarray:
        return is_origin(self.shape)

    def sample(self, function: Callable[[list[np.ndarray]], Array], *, directional: bool = False) -> Sampled:
        values = self.on_both(lambda shape: function(wavenumbers(shape, self.spacing, quadrant=not directional)))
        return Sampled(*values)

    def slots(self, edges: np.ndarray, sectors: int) -> tuple[Array, Array]:
        return self.on_both(lambda shape: slots_of_modes(shape, self.spacing, edges, sectors))

    def pixel_window(self) -> Sampled:
        cycles = self.spacing / (2 * np.pi)
        return self.sample(lambda k: multiply_all(np.sinc(own * step) for own, step in zip(k, cycles, strict=True)))

    def analyse(self, maps: Array) -> Array:
        return rotated(fft_for(maps).rfftn(maps, None, self.axes), self.shape, self.spacing)

    def spectra(self, kind: Kind, products: Sequence[Array] | Array) -> Array:
        return turned(analysis(kind), products, self.shape, self.spacing)

    def spectra_transposed(self, kind: Kind, weights: Array) -> Array:
        return turned(analysis(kind).swapaxes(0, 1), weights, self.shape, self.spacing)

    def leakage(self, first: Window, second: Window | None = None) -> Leakage:
        return FlatLeakage(self, cast(Aperture, first), cast(Aperture | None, second))

    def noise_periodogram(self, kind: Kind, window: Window, noise: PixelNoise) -> Array:
        return self.spectra(kind, noise_products(self, cast(Aperture, window), noise, kind.pairs)[0])

    @portable()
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
