"""The interface between the engine and a geometry.

Spectra that pass through it are in units of pixel variance, and are those of one block, whose `Kind` comes with them.
A *periodogram* is the power of a windowed map on its native modes.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np
from equinox import field

from jaxspec.fields.labels import SCALAR_KIND, Block, Kind, Labels
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Modes, Sampled
from jaxspec.geometry.windows import PixelNoise, Window
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.randomness import Source
from jaxspec.runtime.types import Array, Scalar

# Pixels. On a map this large, float32 serves for the small term of the mean, and a few draws give the errors.
LARGE_MAP = 2**17

Product: TypeAlias = Callable[[Array, Array], Array]


class Form(Internal):
    """The sums of one block, as a quadratic form of two filtered maps with the windowed modes X and Y:

    q[b] = sum over the modes k of slot b, and the tapers t, of mode_weights[k] taper_weights[t, b] Re X_t(k) Y_t(k)*
    """

    geometry: "Geometry"
    binning: Binning
    first: Window
    second: Window | None  # that of the other map, if it differs
    mode_weights: Array
    taper_weights: Array
    kind: Kind = field(static=True)
    reach: int = field(static=True)  # columns of modes from this one on are measured with the first taper alone

    @property
    def other(self) -> Window:
        return self.first if self.second is None else self.second

    def total(self, products: Sequence[Array] | Array) -> Array:
        """[spectrum, slot], from the products of the modes of each pair of components."""
        return self.binning.total(self.geometry.spectra(self.kind, products) * self.mode_weights)


class Leakage(abc.ABC):
    """What one window, or a pair, does to power. It keeps their transforms for repeated use."""

    @abc.abstractmethod
    def periodogram(self, kind: Kind, spectra: Sequence[Sampled], *, roughly: bool = False) -> Array:
        """[spectrum, *native modes]: its mean. Taken `roughly`, it may be off by 1e-3 in the lowest modes."""

    def whitening(self, kind: Kind) -> Array | None:
        """[spectrum, *native modes]: the factor on the power of a filter whose effect the window undoes again."""
        return None

    @abc.abstractmethod
    def coupling(self, form: Form, powers: Array, levels: Array | None, tolerance: float) -> Array:
        """[spectrum, slot, spectrum, slot]: the mean sums for the `powers` [spectrum, *fine modes] of each slot.

        If the expected power `levels` [slot] are given, their bandpowers may be off by the fraction `tolerance`.
        """


class RandomField(Internal):
    """Stationary Gaussian maps [component, *shape] with known cross-spectra."""

    @abc.abstractmethod
    def draw(self, key: Array) -> Array:
        """One realisation."""

    @abc.abstractmethod
    def draw_phases(self, source: Source) -> Array:
        """A realisation in which only the phases are random. It has the same covariance, and less scatter."""

    @abc.abstractmethod
    def covariance_times(self, pixels: Array, components: Sequence[int]) -> Array:
        """The `pixels` are those of these `components`, and the others count as zero."""

    def for_short_waves(self) -> Self:
        """A quicker field, with nearly the same covariance wherever the longest waves of the map do not matter."""
        return self


class Outline(abc.ABC):
    """The same patch with fewer and larger pixels. Its modes are the lowest of the original's."""

    geometry: "Geometry"

    @abc.abstractmethod
    def table(self, values: Sampled) -> Sampled: ...

    @abc.abstractmethod
    def window(self, window: Window) -> tuple[Window, float]:
        """The coarse window, and the factor on the amplitudes that gives its modes their old size."""


# From a band of native modes to [pair, cell]: the `sums` of one label's map times that band of the other's.
BandSums: TypeAlias = Callable[[np.ndarray], np.ndarray]


def crossed(whole: np.ndarray, part: np.ndarray, a: int, b: int) -> np.ndarray:
    return whole[a] * part[a] if a == b else (whole[a] * part[b] + whole[b] * part[a]) / 2


class Cells(abc.ABC):
    """A map cut into some hundreds of cells."""

    @abc.abstractmethod
    def sums(self, pixels: np.ndarray) -> np.ndarray:
        """The integral over each cell, in the mean area of a pixel."""

    @abc.abstractmethod
    def products(self, modes: np.ndarray, gains: np.ndarray, pairs: Sequence[tuple[int, int]]) -> BandSums:
        """For the labels' `modes` times their `gains`, which are on the native modes."""

    def gains(self, window: Window, count: int, weights: np.ndarray) -> np.ndarray:
        """[label, band, cell]: the factor of the window's own filter on the local power, under `weights` [band, mode].

        It is asked for only where the pixels differ in shape.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def patterns(self, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """[pattern, cell]: the `count` or so smoothest that are orthonormal under the `weights`, less the constant.

        The second array holds their squared wavenumbers, in rising order and in units of the largest.
        """


class Geometry(Modes):
    """Those methods that take or give wavenumbers need a concrete geometry. The others may be traced."""

    # Whether a window gives the modes of E and B, which can then have their own weights, and not those of Q and U.
    separates_labels: ClassVar[bool] = False
    transforms_on_host: ClassVar[bool] = False  # whether they do so even inside a compiled program

    @property
    def areas(self) -> Scalar:
        """That of each pixel over the mean."""
        return 1.0

    @property
    @abc.abstractmethod
    def highest(self) -> float:
        """The highest wavenumber."""

    @property
    @abc.abstractmethod
    def is_mean(self) -> np.ndarray:
        """The native modes that go when the mean is removed."""

    @abc.abstractmethod
    def rings(self, edges: np.ndarray) -> np.ndarray:
        """The `ring_of` each native mode."""

    @abc.abstractmethod
    def coverage(self, window: np.ndarray) -> float:
        """The fraction of the modes that are independent under a window. For a sharp mask it is the area."""

    @abc.abstractmethod
    def extent(self, mask: np.ndarray) -> float:
        """The effective width of a mask, which sets the resolution in k."""

    @abc.abstractmethod
    def shrunk(self, mask: np.ndarray, support: int) -> np.ndarray:
        """The pixels at which a stencil of this support reads unmasked ones alone."""

    @abc.abstractmethod
    def largest_nearby(self, values: np.ndarray) -> np.ndarray:
        """Of each pixel and its neighbours."""

    @abc.abstractmethod
    def smoothed(self, maps: np.ndarray, pixels: float) -> np.ndarray:
        """The mean of maps [map, *shape] over about this many pixels around each."""

    @abc.abstractmethod
    def distance_to_edge(self, usable: Array, reach: Scalar) -> Array:
        """From each pixel's centre to the boundary of the usable region. It is exact up to `reach`."""

    @abc.abstractmethod
    def cells(self, window: np.ndarray) -> Cells:
        """Those that suit a map under this window."""

    @abc.abstractmethod
    def sample(self, function: Callable[[list[np.ndarray]], Array], *, directional: bool = False) -> Sampled:
        """A function of the wavevector's components. Unless it is `directional`, it is held on the quadrant."""

    @abc.abstractmethod
    def slots(self, edges: np.ndarray, sectors: int) -> tuple[Array, Array]:
        """The ring of each native and of each fine mode, times `sectors`, plus its sector."""

    @abc.abstractmethod
    def pixel_window(self) -> Sampled:
        """The amplitude that is left after averaging over each pixel."""

    @abc.abstractmethod
    def labelled(self, modes: Array, *, transposed: bool = False) -> Array:
        """The modes of T, E and B, from what `Window.transform` gives."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From values [..., *native modes] to each of the modes that `Window.transform` gives."""
        return values

    def own_concentration(self, first: np.ndarray, second: np.ndarray) -> float:
        """The mean of `power_products` over the product of the means, for white maps with these variances."""
        return 1.0

    def power_products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """From the squares of two sets of modes: the mean product of their powers, within each native mode."""
        return first * second

    @abc.abstractmethod
    def spectra(self, kind: Kind, products: Sequence[Array] | Array) -> Array:
        """[spectrum, *native modes], from the products of what `Window.transform` gives for each pair of components."""

    @abc.abstractmethod
    def spectra_transposed(self, kind: Kind, weights: Array) -> Array:
        """From weights on the result of `spectra` to those on the products."""

    @abc.abstractmethod
    def leakage(self, first: Window, second: Window | None = None) -> Leakage: ...

    @abc.abstractmethod
    def noise_periodogram(self, kind: Kind, window: Window, noise: PixelNoise) -> Array:
        """[spectrum, *native modes]: its mean, for the uneven noise of one part."""

    @abc.abstractmethod
    def expectation(self, form: Form, spectra: Sequence[Sampled], noise: PixelNoise | None) -> Array:
        """[spectrum, slot]: the mean of the sums."""

    @abc.abstractmethod
    def responses(self, form: Form, factors: Array, index: Array, length: int) -> Array:
        """The derivatives of `expectation` in the power of each fine mode, times `factors`, summed by `index`.

        `factors` is [spectrum, ..., *fine modes], and the result [spectrum, slot, spectrum, ..., length].
        """

    @abc.abstractmethod
    def mode_pairs(self, binning: Binning, weights: Array, products: Sequence[Array]) -> tuple[Array, Array]:
        """The sum of weights(k) weights(k') G_g(k, k') G_h(k, k')* over the modes k and k' of two slots.

        G_g couples two modes under one of these `products` of two windows. The sum comes as two factors, [term, slot,
        slot] and [term, g, h], which are to be multiplied and summed over the terms.
        """

    @abc.abstractmethod
    def random_field(self, labels: Labels, spectra: Sequence[Sampled]) -> RandomField:
        """For the spectra of all the pairs of labels, in their own units."""

    def outline(self, binning: Binning, slot: int) -> Outline | None:
        """A copy that resolves the slots up to this one, if there is one that is far smaller."""
        return None


def power_of(geometry: Geometry, first: Array, second: Array) -> Array:
    """The periodogram of the modes of two labels."""
    return geometry.spectra(SCALAR_KIND, [real_product(first, second)])[0]


def auto_power(geometry: Geometry, labels: Labels, modes: Sequence[Array] | Array) -> list[Array]:
    """The periodogram of each label, from what `Window.transform` gives for each component."""
    planes: list[Array] = []
    for part in labels.parts:
        block = Block(part, part)
        spectra = geometry.spectra(block.kind, [real_product(modes[i], modes[j]) for i, j in block.pairs])
        planes += [spectra[position] for position in block.kind.leading]
    return planes
