"""The weights and the coupling of the paper's method. Everything here may be traced."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from equinox import field

from jaxspec.estimators.core.method import Coupled, PlannedField
from jaxspec.estimators.core.options import Weighting
from jaxspec.estimators.core.profiles import Profiles, plain_weights, profiles
from jaxspec.estimators.core.settings import Assumed, Settings
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.method import Pseudo, PseudoWeights, aperture_of, mean_periodograms, paired
from jaxspec.estimators.pseudo.sphere import sphere_channel
from jaxspec.estimators.pseudo.tapered import taper_tables
from jaxspec.estimators.pseudo.weights import mode_weights, normalised, of_part, taper_weights
from jaxspec.fields.labels import SCALAR_KIND, Block
from jaxspec.geometry.base import Form, Leakage
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled, geometric_mean
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.windows import Window
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import absolute, lookup, ratio, root, sign
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

# The number of columns that are measured with all tapers is a multiple of this, so that like plans share programs.
_COLUMN_STEP = 8
# Of a bandpower: the coupling may be off by this much for the fiducial, where that is a pilot or a cross-spectrum's.
_TOLERANCE = 3e-6
_POLARISED_TOLERANCE = 3e-5  # of the mean of E and B


@dataclasses.dataclass(frozen=True)
class _Rules:
    by_shape: bool  # whether modes are weighted as in the paper, whatever the fiducial
    weighting: Weighting
    reach: int  # as in `Form`
    is_pilot: bool


class PseudoField(PlannedField):
    of_modes: tuple[Array, ...]  # for each label
    totals: tuple[Sampled, ...] | None  # for each part, the expected power that sets the weights of several tapers
    leakage: Array  # 1 - lambda of each taper
    periodogram: Array | None  # [label, *native modes]: the mean for the fiducial under a single window, if known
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
        maker = dataclasses.replace(maker, templates=cast(Any, aperture_of(planned.channel)).others)
        return cls(maker, planned.assumed, binning, planned.rules)

    def under(self, mask: Array, blocks: tuple[Block, ...]) -> tuple[PseudoField, list[Coupled]]:
        """The field with these of its own blocks."""
        return _plan(self.assumed, self.maker(mask), self.maker.leakage.ravel(), self.binning, self.rules, blocks)


def plan_pseudo_field(
    settings: Settings, binning: Binning, blocks: tuple[Block, ...]
) -> tuple[PseudoField, list[Coupled]]:
    if not isinstance(settings.grid, SphereGrid):
        return Blueprint.of(settings, binning).under(settings.mask, blocks)
    channel = sphere_channel(settings, settings.grid, settings.tapers, settings.prewhitener)
    rules = _Rules(settings.slope is not None, settings.weighting, len(binning.index), settings.fiducial_is_pilot)
    return _plan(settings.assumed(settings.instrument()), channel, np.zeros(1), binning, rules, blocks)


def _levels(
    assumed: Assumed, channel: Pseudo, leakage: Leakage, totals: Sequence[Sampled] | None
) -> tuple[list[tuple[Sampled, Array | None, int]], Array | None]:
    """The shape and the expected periodogram of each set of labels that share their weights, and its size.

    The `periodogram` of a `PseudoField` comes with them, since it is often the same.
    """
    instrument = assumed.instrument
    stokes = instrument.stokes
    geometry = instrument.geometry
    if geometry.separates_labels:
        if totals is None:
            return [(shape, None, 1) for shape in assumed.shapes], None
        sky = stokes.with_autos(assumed.fiducial or (), Sampled.constant(0.0))
        rows = mean_periodograms(leakage, channel.aperture, instrument, sky)
        return [(shape, row, 1) for shape, row in zip(assumed.shapes, rows, strict=True)], namespace(*rows).stack(rows)
    if totals is None:
        return [(of_part(assumed.shapes, part), None, part.size) for part in stokes.parts], None
    rows = [leakage.periodogram(SCALAR_KIND, [total], roughly=True)[0] for total in totals]
    is_whole = not stokes.axis and instrument.pixel_noise is None and channel.is_single_window
    periodogram = rows[0][None] / geometry.pixel_volume if is_whole else None
    return [(of_part(assumed.shapes, part), rows[part.offset], part.size) for part in stokes.parts], periodogram


@portable("rules", "blocks", heavy=True)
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
    if assumed.fiducial is not None:
        totals = tuple(of_part(instrument.totals(assumed.fiducial, channel.window), part) for part in parts)
    levels, periodogram = _levels(assumed, channel, leakage, None if rules.by_shape else totals)
    of_modes = tuple(
        weights
        for shape, power, count in levels
        for weights in [mode_weights(shape.as_arrays(geometry), gain, power, binning)] * count
    )
    totals = None if rules.weighting == "eigenvalue" or channel.aperture.count == 1 else totals
    emphasis = namespace(*of_modes).stack(of_modes) * gain.on_native(geometry)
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
    xp = namespace(*first.of_modes, opposite.window, shapes.powers)

    def of_pair(a: int, b: int) -> Array:
        left = first.of_modes[block.first.offset + a]
        if block.first == block.second and a == b:
            return left
        # The geometric mean of the two labels' own weights is the cross-spectrum's signal over its variance.
        mean = root(left * second.of_modes[block.second.offset + b]) / binning.multiplicity
        is_plain = lookup(shapes.changes_sign, binning.index) & (block.is_cross or not rules.by_shape)
        return normalised(xp.where(is_plain, plain_weights(shapes.gain, binning), mean), binning)

    of_modes = xp.stack([of_pair(*pair) for pair in block.kind.pairs]) if geometry.separates_labels else of_pair(0, 0)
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
    if (
        first.assumed.fiducial
        and second.assumed.fiducial
        and (block.kind == SCALAR_KIND or not geometry.separates_labels)
    ):
        fiducials = of_part(first.assumed.fiducial, block.first), of_part(second.assumed.fiducial, block.second)
        observed = geometric_mean(*fiducials) * shapes.gain
        levels = binning.mean(absolute(observed.as_arrays(geometry).native))
    tolerance = (_TOLERANCE if block.kind == SCALAR_KIND else _POLARISED_TOLERANCE) * (rules.is_pilot or block.is_cross)
    coupling = leakage.coupling(form, shapes.powers, levels, tolerance)
    tables = None
    if rules.weighting == "adaptive" and aperture.count > 1:
        noisy = first.instrument if first.instrument.has_noise and not block.is_cross else None
        tables = taper_tables(form, first.leakage, shapes.powers, noisy)
    white = xp.ones(shapes.scales.shape)
    if (whitening := leakage.whitening(block.kind)) is not None:
        white = ratio(1.0, binning.mean(whitening), otherwise=1.0)
    return Coupled(
        PseudoWeights(of_modes, of_tapers, rules.reach, geometry.separates_labels, tables),
        coupling,
        shapes.scales,
        white,
    )


@portable("block", heavy=True)
def couple_pseudo(block: Block, first: PseudoField, second: PseudoField, binning: Binning, shapes: Profiles) -> Coupled:
    """A block between two fields."""
    aperture, opposite = paired(aperture_of(first.channel), aperture_of(second.channel))
    other: Window | None = opposite
    if not is_traced(aperture, opposite):
        if not np.any(aperture.window * opposite.window):
            raise ValueError("the masks have no pixel in common once the prewhiteners have shrunk them.")
        if aperture.is_like(opposite):
            other = None  # which halves the work
    return _coupled(block, first, second, binning, shapes, first.instrument.geometry.leakage(aperture, other), other)
