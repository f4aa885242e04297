"""The weights and the coupling of the paper's method. Everything here may be traced."""

import dataclasses
import math

import numpy as np
from equinox import field

from jaxspec.estimators.core.method import Coupled, PlannedField
from jaxspec.estimators.core.options import Weighting
from jaxspec.estimators.core.profiles import Profiles, plain_weights, profiles
from jaxspec.estimators.core.settings import Assumed, Settings
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.method import Pseudo, PseudoWeights, aperture_of, paired
from jaxspec.estimators.pseudo.tapered import taper_tables
from jaxspec.estimators.pseudo.weights import mode_weights, normalised, of_part, taper_weights
from jaxspec.fields.labels import SCALAR_KIND, Block
from jaxspec.geometry.base import Form, Leakage
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled, geometric_mean
from jaxspec.geometry.windows import Window
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import absolute, lookup, root, sign
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

# The number of columns that are measured with all tapers is a multiple of this, so that like plans share programs.
_COLUMN_STEP = 8
# Of a bandpower: the coupling may be off by this much for the fiducial, where that is a pilot or a cross-spectrum's.
_TOLERANCE = 3e-6


@dataclasses.dataclass(frozen=True)
class _Rules:
    by_shape: bool  # whether modes are weighted as in the paper, whatever the fiducial
    weighting: Weighting
    reach: int  # as in `Form`
    is_pilot: bool


class PseudoField(PlannedField):
    """Its tuples have an entry for each part."""

    of_modes: tuple[Array, ...]
    totals: tuple[Sampled, ...] | None  # the expected power that sets the weights of several tapers
    leakage: Array  # 1 - lambda of each taper
    periodogram: Array | None  # the mean for a scalar fiducial and even noise, under a single window
    rules: _Rules = field(static=True)


def _columns_near_the_bins(binning: Binning) -> int:
    """How many columns of modes hold all but the distant guard bins, for which one taper is enough."""
    columns = binning.index.shape[-1]
    is_near = ~binning.distant[binning.index].reshape(-1, columns)
    needed = np.flatnonzero(is_near.any(axis=0))[-1] + 1
    return min(_COLUMN_STEP * math.ceil(needed / _COLUMN_STEP), columns)


class Blueprint(Internal):
    """The part of a field's plan that does not depend on its mask."""

    maker: ApertureMaker
    assumed: Assumed
    binning: Binning
    rules: _Rules = field(static=True)

    @classmethod
    def of(cls, settings: Settings, binning: Binning) -> "Blueprint":
        maker = ApertureMaker.of(settings, settings.tapers, settings.prewhitener, settings.template_basis())
        reach = binning.index.shape[-1]
        if maker.leakage.size > 1 and settings.weighting != "adaptive":
            reach = _columns_near_the_bins(binning)
        rules = _Rules(settings.slope is not None, settings.weighting, reach, settings.fiducial_is_pilot)
        return cls(maker, settings.assumed(settings.instrument().filtered(maker.stencil)), binning, rules)

    @classmethod
    def of_planned(cls, settings: Settings, planned: PseudoField, binning: Binning) -> "Blueprint":
        """From a field that is already planned, and may be traced."""
        maker = ApertureMaker.of(settings, settings.tapers, settings.prewhitener, None)
        maker = dataclasses.replace(maker, templates=aperture_of(planned.channel).others)
        return cls(maker, planned.assumed, binning, planned.rules)

    def under(self, mask: Array, blocks: tuple[Block, ...]) -> tuple[PseudoField, list[Coupled]]:
        """The field with these of its own blocks."""
        return _plan(self.assumed, self.maker(mask), self.maker.leakage.ravel(), self.binning, self.rules, blocks)


def plan_pseudo_field(
    settings: Settings, binning: Binning, blocks: tuple[Block, ...]
) -> tuple[PseudoField, list[Coupled]]:
    return Blueprint.of(settings, binning).under(settings.mask, blocks)


@portable("rules", "blocks")
def _plan(
    assumed: Assumed, channel: Pseudo, of_tapers: Array, binning: Binning, rules: _Rules, blocks: tuple[Block, ...]
) -> tuple[PseudoField, list[Coupled]]:
    instrument = assumed.instrument
    geometry = instrument.geometry
    parts = instrument.stokes.parts
    leakage = geometry.leakage(channel.aperture)
    shapes = [profiles(block, assumed, assumed, binning) for block in blocks]
    gain = shapes[0].gain if shapes else instrument.gain()
    totals = None
    expected: list[Array | None] = [None] * len(parts)
    if assumed.fiducial is not None:
        totals = tuple(of_part(instrument.totals(assumed.fiducial, channel.window), part) for part in parts)
        if not rules.by_shape:
            expected = [leakage.periodogram(SCALAR_KIND, [total])[0] for total in totals]
    of_modes = tuple(
        mode_weights(of_part(assumed.shapes, part).as_arrays(geometry), gain, power, binning)
        for part, power in zip(parts, expected, strict=True)
    )
    by_label = namespace(*of_modes).stack([of_modes[n] for n, part in enumerate(parts) for _ in part.labels])
    periodogram = None
    if expected[0] is not None and len(by_label) == 1 and instrument.pixel_noise is None and channel.is_single_window:
        periodogram = expected[0][None] / geometry.pixel_volume
    totals = None if rules.weighting == "eigenvalue" or channel.aperture.count == 1 else totals
    emphasis = by_label * gain.on_native(geometry)
    planned = PseudoField(assumed, channel, emphasis, of_modes, totals, of_tapers, periodogram, rules)
    own = zip(blocks, shapes, strict=True)
    return planned, [_coupled(block, planned, planned, binning, one, leakage, None) for block, one in own]


def _coupled(
    block: Block,
    first: PseudoField,
    second: PseudoField,
    binning: Binning,
    shapes: Profiles,
    leakage: Leakage,
    other: Window | None,
) -> Coupled:
    """`leakage` is that of the first field's window with the `other`, or with itself."""
    geometry = first.instrument.geometry
    rules = first.rules
    aperture, opposite = paired(aperture_of(first.channel), aperture_of(second.channel))
    of_modes = first.of_modes[block.first.offset]
    xp = namespace(of_modes, opposite.window, shapes.powers)
    if block.first != block.second:
        # The geometric mean of the two parts' own weights is the cross-spectrum's signal over its variance.
        mean = root(of_modes * second.of_modes[block.second.offset]) / binning.multiplicity
        is_plain = lookup(shapes.changes_sign, binning.index) & (block.is_cross or not rules.by_shape)
        of_modes = normalised(xp.where(is_plain, plain_weights(shapes.gain, binning), mean), binning)
    power = None
    if first.totals is not None and second.totals is not None:
        power = geometric_mean(first.totals[block.first.offset], second.totals[block.second.offset]).on_native(geometry)
    of_tapers = taper_weights(power, of_modes, first.leakage, binning, geometry.size)
    overlaps = aperture.overlaps(opposite)
    of_tapers = of_tapers / (overlaps @ of_tapers)
    if block.is_cross:
        of_modes = of_modes * sign(shapes.gain.on_native(geometry))
    if aperture.is_single:
        of_modes = of_modes / overlaps
        of_tapers = xp.ones_like(of_tapers)
    form = Form(geometry, binning, aperture, other, of_modes, of_tapers, block.kind, rules.reach)
    levels = None
    if first.assumed.fiducial and second.assumed.fiducial and block.kind == SCALAR_KIND:
        observed = geometric_mean(first.assumed.fiducial[0], second.assumed.fiducial[0]) * shapes.gain
        levels = binning.mean(absolute(observed.as_arrays(geometry).native))
    coupling = leakage.coupling(form, shapes.powers, levels, _TOLERANCE * (rules.is_pilot or block.is_cross))
    tables = None
    if rules.weighting == "adaptive" and aperture.count > 1:
        noisy = first.instrument if first.instrument.has_noise and not block.is_cross else None
        tables = taper_tables(form, first.leakage, shapes.powers, noisy)
    return Coupled(PseudoWeights(of_modes, of_tapers, rules.reach, tables), coupling, shapes.scales)


@portable("block")
def couple_pseudo(block: Block, first: PseudoField, second: PseudoField, binning: Binning, shapes: Profiles) -> Coupled:
    """A block between two fields."""
    aperture, opposite = paired(aperture_of(first.channel), aperture_of(second.channel))
    other: Window | None = opposite
    if not is_traced(aperture, opposite):
        if not np.any(aperture.window * opposite.window):
            raise ValueError("the masks have no pixel in common once the prewhiteners have shrunk them.")
        is_plain = aperture.is_single and aperture.others is opposite.others is None
        if is_plain and np.array_equal(aperture.window, opposite.window):
            other = None  # which halves the work
    return _coupled(block, first, second, binning, shapes, first.instrument.geometry.leakage(aperture, other), other)
