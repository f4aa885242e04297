"""What a method must do. With its weights fixed, every method is a quadratic form of the map.

    maps --prefilter--> filtered maps --sums--> q[spectrum, slot]

The expectation of q is linear in the spectrum, so it can be inverted for bandpowers, and the gradient of q gives
its covariance. Everything outside `pseudo/` and `optimal/` is written in these terms alone.

A *slot* is any bin, or one sector of a bin, including the hidden guard bins. Maps have the axes [component, *shape].
*Planes* are the cross-spectra of the filtered maps, [pair of maps, *fine modes], in units of pixel variance.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.noise import PixelNoise
from jaxspec.estimators.observation.observation import Observation
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    from jaxspec.estimators.core.settings import Settings

Product: TypeAlias = Callable[[Array, Array], Array]


class Adapted(NamedTuple):
    """The sums of one map under weights that were fitted to it, with the coupling that goes with them."""

    sums: Array  # [spectrum, slot], less the noise bias for an auto-spectrum
    coupling: Array  # [spectrum, slot, spectrum, slot]
    converged: Array


class ClosedForm(NamedTuple):
    """The covariance of the sums by a formula, which holds where little power leaks."""

    covariance: Array  # [spectrum, slot, spectrum, slot]
    doubt: Array  # [spectrum, slot]: below 1 where the formula holds
    power: list[Array]  # the mean periodogram of each field


class Linearised(NamedTuple):
    """The derivatives of the sums at one map."""

    loudness: Array  # [spectrum, slot]: its power over the mean, as that enters the variance of a sum
    change: Callable[[Array], Array]  # from a change in the filtered maps to that in the sums
    gradient: Callable[[Array], Array]  # its transpose: from weights on the sums to maps


class Method(Internal):
    """A way to weight a map. The sums of a slot are in units of the filtered maps' pixel variance."""

    # Whether the settings' tapers and prewhitener have any effect.
    uses_tapers: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def build(cls, settings: "Settings", observation: Observation, binning: Binning) -> "CoupledMethod":
        """Choose the weights for these settings, and work out their coupling."""

    def blueprint(self, settings: "Settings", instrument: Instrument) -> "Blueprint":
        """What is needed to plan this method again under other masks, inside a compiled program."""
        raise ValueError(
            'masks= needs the pseudo method; use estimator.replace(method="pseudo"), or call '
            "estimator.replace(mask=mask) for each map."
        )

    @property
    @abc.abstractmethod
    def lattice(self) -> Lattice: ...

    @property
    @abc.abstractmethod
    def binning(self) -> Binning: ...

    @property
    @abc.abstractmethod
    def stokes(self) -> Stokes: ...

    @property
    @abc.abstractmethod
    def window(self) -> Array:
        """The weight of each pixel, up to a factor."""

    @abc.abstractmethod
    def prefilter(self, maps: Array, field: int = 0) -> Array:
        """Blank the masked pixels of the first or the second field, and apply any stationary filter."""

    @abc.abstractmethod
    def sums(self, first: Array, second: Array | None = None, *, product: Product = real_product) -> Array:
        """q[spectrum, slot] of filtered maps. Without `second` it is the auto-spectrum."""

    @abc.abstractmethod
    def weighted(self, maps: Array) -> Array:
        """Filtered maps as they are transformed: weighted, and zero where the method does not use them."""

    @property
    def runs_on_host(self) -> bool:
        """Whether `prefilter`, `sums` and `weighted` work on NumPy arrays without calling JAX."""
        return False

    @abc.abstractmethod
    def expectation(self, planes: Array, noise: PixelNoise | None = None) -> Array:
        """The mean of `sums` for a field with these planes, plus noise that differs from pixel to pixel."""

    def noise_sums(self, instrument: Instrument) -> Array:
        """The mean of the sums for the noise alone."""
        if not instrument.has_noise:
            return np.zeros((len(self.stokes.names), self.binning.slots))
        return self.expectation(instrument.planes(None, noise=1.0), instrument.pixel_noise)

    @abc.abstractmethod
    def responses(self, factors: Array, index: Array, length: int) -> Array:
        """The derivatives of `expectation` in the power of each fine mode, times `factors`, summed by `index`.

        `factors` is [spectrum, ..., *fine modes], and the result [spectrum, slot, spectrum, ..., length].
        """

    @abc.abstractmethod
    def of_field(self, field: int) -> Self:
        """The method for the auto-spectrum of the first or the second field."""

    def adapted(self, first: Array, second: Array | None) -> Adapted | None:
        """For a method whose weights follow each map; None if they are fixed."""
        return None

    @property
    def with_formula(self) -> "MethodWithFormula | None":
        """The method itself if its covariance has a closed form, and else None."""
        return None

    def with_fixed_weights(self) -> Self:
        """The method with weights that do not follow the map."""
        return self


class MethodWithFormula(Method):
    """What a method must also do if its covariance has a closed form."""

    @abc.abstractmethod
    def closed_form(
        self, instrument: Instrument, signal: list[Sampled] | None, periodogram: Array | None = None
    ) -> ClosedForm:
        """For a sky with these spectra, plus the noise. Giving their mean `periodogram`, if it is known, saves time."""

    @abc.abstractmethod
    def linearised(self, maps: Array, mean_power: list[Array]) -> Linearised:
        """It runs on the host, for draws where the formula fails. `mean_power` is as in `ClosedForm`."""

    @abc.abstractmethod
    def coarsened(self, lattice: Lattice, window: Array) -> Self:
        """The same weights on the lowest modes alone, under this window."""


class CoupledMethod(NamedTuple):
    """A method with its coupling, before that is inverted."""

    method: Method
    instrument: Instrument  # as the filtered maps show it
    coupling: Array  # [spectrum, slot, spectrum, slot]: the sums for each slot's profile
    scales: Array  # [spectrum, slot]: the bandpower of each profile, in units of pixel variance
    emphasis: Array  # [field, *native modes]: how an auto-spectrum weighs the sky's modes, up to a factor
    periodogram: Array | None = None  # the mean for the fiducial and the noise, if planning happened to find it


class Blueprint(Internal):
    """The part of a plan that does not depend on the mask."""

    @abc.abstractmethod
    def under(self, masks: Sequence[Array]) -> CoupledMethod:
        """The method for one mask, or for those of two fields. They may be traced."""


def pair_products(stokes: Stokes, product: Product, left: Array, right: Array | None) -> list[Array]:
    """The product of the modes of each pair of maps, symmetrised for a cross-spectrum."""
    if right is None:
        return [product(left[i], left[j]) for i, j in stokes.pairs]
    return [(product(left[i], right[j]) + product(left[j], right[i])) / 2 for i, j in stokes.pairs]
