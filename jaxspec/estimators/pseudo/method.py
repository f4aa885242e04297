"""The paper's method behind the `Method` interface, and how it is planned."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import numpy as np
import scipy.ndimage
from equinox import field

from jaxspec.estimators.core.method import Adapted, Blueprint, CoupledMethod, Method, Product
from jaxspec.estimators.core.profiles import profiles
from jaxspec.estimators.core.settings import Settings, Weighting
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.noise import PixelNoise
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.pseudo import coupling
from jaxspec.estimators.pseudo.adaptive import TaperTables, taper_tables
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.estimators.pseudo.weights import weigh
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.aperture import Prefilter
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.types import Array

# The number of columns that are measured with all tapers is a multiple of this, so that like plans share programs.
_COLUMN_STEP = 8
# If fewer than this fraction of the unmasked pixels are clear of the stencil's margins, the map is mostly edge.
_LEAST_INTERIOR = 0.3


class Pseudo(Method):
    """Prewhiten with one stencil, taper, transform, and sum the power in each slot."""

    uses_tapers: ClassVar[bool] = True

    prefilters: tuple[Prefilter, ...]  # one, or one for each of two fields
    form: QuadraticForm
    tables: TaperTables | None = None  # only with adaptive weights

    @classmethod
    def build(cls, settings: Settings, observation: Observation, binning: Binning) -> CoupledMethod:
        maker = ApertureMaker.of(settings, settings.tapers, settings.prewhitener, observation.templates)
        reach = binning.index.shape[-1]
        if maker.leakage.size > 1 and settings.weighting != "adaptive":
            reach = _columns_near_the_bins(binning)
        instrument = observation.instrument.filtered(maker.kernel)
        return _Blueprint.of(settings, maker, instrument, binning, reach).under(observation.masks)

    def blueprint(self, settings: Settings, instrument: Instrument) -> Blueprint:
        maker = ApertureMaker.of(settings, settings.tapers, settings.prewhitener, None)
        maker = dataclasses.replace(maker, templates=self.form.first.others)
        return _Blueprint.of(settings, maker, instrument, self.binning, self.form.reach)

    @property
    def lattice(self) -> Lattice:
        return self.form.lattice

    @property
    def binning(self) -> Binning:
        return self.form.binning

    @property
    def stokes(self) -> Stokes:
        return self.form.stokes

    @property
    def window(self) -> Array:
        return self.form.first.window

    def prefilter(self, maps: Array, field: int = 0) -> Array:
        return self.prefilters[field % len(self.prefilters)](maps)

    def sums(self, first: Array, second: Array | None = None, *, product: Product = real_product) -> Array:
        return self.form.bin(self.form.planes(first, second, product))

    def whitened(self, maps: Array) -> Array:
        return self.form.first.projected(maps) * self.window

    def can_whiten(self) -> bool:
        interior = scipy.ndimage.minimum_filter(np.asarray(self.window) > 0, 3)
        return bool(interior.sum() >= _LEAST_INTERIOR * np.count_nonzero(self.prefilters[0].valid))

    def expectation(self, planes: Array, noise: PixelNoise | None = None) -> Array:
        return coupling.expectation(self.form, planes, noise)

    def responses(self, factors: Array, index: Array, length: int) -> Array:
        return coupling.responses(self.form, factors, index, length)

    def of_field(self, field: int) -> Self:
        aperture = (self.form.first, self.form.other)[field]
        return dataclasses.replace(self, form=dataclasses.replace(self.form, first=aperture, second=None))

    def with_fixed_weights(self) -> Self:
        return dataclasses.replace(self, tables=None)

    def adapted(self, first: Array, second: Array | None) -> Adapted | None:
        if self.tables is None:
            return None
        return self.tables.adapted(self.form, first, second)


def _columns_near_the_bins(binning: Binning) -> int:
    """How many columns of modes hold all but the distant guard bins, for which one taper is enough."""
    columns = binning.index.shape[-1]
    is_near = ~binning.distant[binning.index].reshape(-1, columns)
    needed = np.flatnonzero(is_near.any(axis=0))[-1] + 1
    return min(_COLUMN_STEP * math.ceil(needed / _COLUMN_STEP), columns)


class _Blueprint(Blueprint):
    maker: ApertureMaker
    instrument: Instrument  # with the prewhitener's response
    binning: Binning
    shapes: list[Sampled]  # this and the next are what `Settings.shapes` gives
    fiducial: list[Sampled] | None
    by_shape: bool = field(static=True)
    weighting: Weighting = field(static=True)
    reach: int = field(static=True)  # as in `QuadraticForm`

    @classmethod
    def of(
        cls, settings: Settings, maker: ApertureMaker, instrument: Instrument, binning: Binning, reach: int
    ) -> "_Blueprint":
        by_shape = settings.slope is not None
        return cls(maker, instrument, binning, *settings.shapes(), by_shape, settings.weighting, reach)

    def under(self, masks: Sequence[Array]) -> CoupledMethod:
        instrument = self.instrument
        binning = self.binning
        prefilters, apertures = zip(*map(self.maker, masks), strict=True)
        gain = instrument.gain()
        form = weigh(
            instrument.lattice,
            binning,
            apertures[0],
            apertures[1] if len(apertures) > 1 else None,
            self.maker.leakage,
            shapes=self.shapes,
            gain=gain,
            totals=self.fiducial and instrument.totals(self.fiducial, apertures[0].window),
            by_shape=self.by_shape,
            stokes=instrument.stokes,
            reach=self.reach,
            by_eigenvalue=self.weighting == "eigenvalue",
        )
        powers, scales = profiles(instrument.stokes, instrument.lattice, binning, self.shapes, gain)
        tables = None
        if self.weighting == "adaptive" and form.first.count > 1:
            tables = taper_tables(form, self.maker.leakage, powers, instrument)
        method = Pseudo(prefilters, form, tables)
        emphasis = _emphasis(form, gain.native)
        del gain  # on a large map, the coupling needs all the memory that there is
        matrix = method.responses(powers, binning.fine_index, binning.slots)
        return CoupledMethod(method, instrument, matrix, scales, emphasis)


@jax.jit
def _emphasis(form: QuadraticForm, gain: Array) -> Array:
    groups_of_autos = np.array(form.stokes.group_of)[form.stokes.autos]
    return form.mode_weights[groups_of_autos] * gain
