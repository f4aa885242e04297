"""The paper's method behind the `Method` interface, and how it is planned."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from equinox import field

from jaxspec.estimators.core.method import (
    Adapted,
    Blueprint,
    ClosedForm,
    CoupledMethod,
    Linearised,
    MethodWithFormula,
    Product,
)
from jaxspec.estimators.core.options import Weighting
from jaxspec.estimators.core.profiles import profiles
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.noise import PixelNoise
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.pseudo.adaptive import TaperTables, taper_tables
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.closed_form import closed_form
from jaxspec.estimators.pseudo.coupling import coupling
from jaxspec.estimators.pseudo.expectation import MeanPeriodogram, expectation
from jaxspec.estimators.pseudo.linearised import linearised
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.estimators.pseudo.responses import responses
from jaxspec.estimators.pseudo.weights import weigh
from jaxspec.fields.bins import Binning
from jaxspec.fields.coarsening import block_means, lowest_modes
from jaxspec.fields.lattice import Lattice, Sampled, multiplicity, unfold
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.aperture import Aperture, Prefilter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.threads import together
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.types import Array

# The number of columns that are measured with all tapers is a multiple of this, so that like plans share programs.
_COLUMN_STEP = 8
_PILOT_TOLERANCE = 3e-6  # of a bandpower, by which the coupling may be off for a map that has the fiducial's spectrum


class Pseudo(MethodWithFormula):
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

    def weighted(self, maps: Array) -> Array:
        return self.form.first.projected(maps) * self.window

    @property
    def runs_on_host(self) -> bool:
        return self.form.first.axes is None

    def linearised(self, maps: Array, mean_power: list[Array]) -> Linearised:
        return linearised(self.form, maps, mean_power)

    def coarsened(self, lattice: Lattice, window: Array) -> Self:
        def lowest(values: Array) -> Array:
            return lowest_modes(values, self.lattice.shape, lattice.shape)

        binning = self.binning
        binning = dataclasses.replace(
            binning,
            index=lowest(binning.index),
            fine_index=lowest_modes(binning.fine_index, self.lattice.fine_shape, lattice.fine_shape),
            counted=lowest(binning.counted),
            measured=lowest(binning.measured),
        )
        binning = dataclasses.replace(binning, counts=binning.total(binning.counted * multiplicity(lattice.shape)))
        aperture = self.form.first
        templates = None if aperture.others is None else block_means(aperture.others, lattice.shape)
        form = dataclasses.replace(
            self.form,
            lattice=lattice,
            binning=binning,
            first=Aperture.of(window, None, aperture.remove_mean, templates),
            mode_weights=lowest(self.form.mode_weights),
        )
        return dataclasses.replace(self, form=form)

    def expectation(self, planes: Array, noise: PixelNoise | None = None) -> Array:
        return expectation(self.form, planes, noise)

    def responses(self, factors: Array, index: Array, length: int) -> Array:
        return responses(self.form, factors, index, length)

    @property
    def with_formula(self) -> Self | None:
        return self if self.form.first.count == 1 and self.form.second is None else None

    def closed_form(
        self, instrument: Instrument, signal: list[Sampled] | None, periodogram: Array | None = None
    ) -> ClosedForm:
        return closed_form(self.form, instrument, signal, periodogram)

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
    reliefs: tuple[list[Sampled], list[Sampled]]
    by_shape: bool = field(static=True)
    weighting: Weighting = field(static=True)
    reach: int = field(static=True)  # as in `QuadraticForm`
    tolerance: float = field(static=True)  # as in `coupling`

    @classmethod
    def of(
        cls, settings: Settings, maker: ApertureMaker, instrument: Instrument, binning: Binning, reach: int
    ) -> "_Blueprint":
        by_shape = settings.slope is not None
        tolerance = _PILOT_TOLERANCE if settings.fiducial_is_pilot else 0.0
        spectra = *settings.shapes(), (settings.reliefs(0), settings.reliefs(1))
        return cls(maker, instrument, binning, *spectra, by_shape, settings.weighting, reach, tolerance)

    def under(self, masks: Sequence[Array]) -> CoupledMethod:
        prefilters, apertures = zip(*map(self.maker, masks), strict=True)
        form, powers, scales, emphasis, matrix, power = _weights_and_coupling(
            self.instrument,
            self.binning,
            apertures,
            self.maker.leakage,
            self.shapes,
            self.fiducial,
            self.reliefs,
            by_shape=self.by_shape,
            weighting=self.weighting,
            reach=self.reach,
            tolerance=self.tolerance,
        )
        tables = None
        if self.weighting == "adaptive" and form.first.count > 1:
            tables = taper_tables(form, self.maker.leakage, powers, self.instrument)
        return CoupledMethod(Pseudo(prefilters, form, tables), self.instrument, matrix, scales, emphasis, power)


@portable("by_shape", "weighting", "reach", "tolerance")
def _weights_and_coupling(
    instrument: Instrument,
    binning: Binning,
    apertures: tuple[Aperture, ...],
    leakage: Array,
    shapes: list[Sampled],
    fiducial: list[Sampled] | None,
    reliefs: tuple[list[Sampled], list[Sampled]],
    *,
    by_shape: bool,
    weighting: Weighting,
    reach: int,
    tolerance: float,
) -> tuple[QuadraticForm, Array, Array, Array, Array, Array | None]:
    """The form, the slots' profiles and their scales, the emphasis, the coupling, and the fiducial's periodogram."""
    lattice = instrument.lattice
    stokes = instrument.stokes
    gain = instrument.gain()
    mean, of_profiles = together(
        lambda: MeanPeriodogram(lattice, *apertures),
        lambda: profiles(stokes, lattice, binning, shapes, gain, reliefs),
        lattice.size * (namespace(apertures[0].window) is np),
    )
    powers, scales = of_profiles
    form, expected = weigh(
        mean,
        binning,
        leakage,
        shapes=shapes,
        gain=gain,
        totals=fiducial and instrument.totals(fiducial, apertures[0].window),
        by_shape=by_shape,
        stokes=stokes,
        reach=reach,
        by_eigenvalue=weighting == "eigenvalue",
    )
    groups_of_autos = np.array(stokes.group_of)[stokes.autos]
    emphasis = form.mode_weights[groups_of_autos] * unfold(gain.native, lattice.shape)
    levels = None
    if fiducial is not None and not stokes.axis:
        levels = binning.mean((fiducial[0] * gain).native, lattice.shape)
    power = None
    if expected is not None and not stokes.axis and instrument.pixel_noise is None and form.first.count == 1:
        power = expected[None] / lattice.pixel_volume
    return form, powers, scales, emphasis, coupling(form, mean, powers, levels, tolerance), power
