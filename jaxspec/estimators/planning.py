"""From settings to a plan. Each field gets its channel from its method, and then each block its weights."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np

from jaxspec.estimators.core.checks import make_binning, narrowest_overlap, resolution
from jaxspec.estimators.core.decoupling import PlannedBlock, check_decoupling, decoupled, exact_for
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.method import PlannedField
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.profiles import profiles
from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.optimal.planning import OptimalField, couple_optimal, plan_optimal_field
from jaxspec.estimators.pseudo.method import Pseudo
from jaxspec.estimators.pseudo.planning import PseudoField, couple_pseudo, plan_pseudo_field
from jaxspec.estimators.pseudo.tapered import TaperedMeter
from jaxspec.fields.field_sets import about_field
from jaxspec.fields.labels import Block
from jaxspec.geometry.averages import bin_average
from jaxspec.geometry.bins import Binning
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.progress import track, working


def _plan_field(
    settings: Settings, binning: Binning, blocks: Sequence[Block]
) -> tuple[PlannedField, list[PlannedBlock]]:
    """With these of its own blocks."""
    plan_field = plan_pseudo_field if settings.uses_tapers else plan_optimal_field
    field, by_block = plan_field(settings, binning, tuple(blocks))
    planned = [
        decoupled(block, coupled, field, field, binning, settings.parity_mixing)
        for block, coupled in zip(blocks, by_block, strict=True)
    ]
    check_decoupling(settings, planned, resolution(settings))
    return field, planned


def _plan_cross(recipe: Recipe, fields: Sequence[PlannedField], binning: Binning, block: Block) -> PlannedBlock:
    if isinstance(fields[block.second.field], OptimalField) and not isinstance(fields[block.first.field], OptimalField):
        block = Block(block.second, block.first)  # the probes are drawn on the first side
    first, second = (fields[part.field] for part in block)
    fiducials = [recipe.fiducial_on_modes(recipe.labels.positions[pair]) for pair in block.pairs]
    shapes = profiles(block, first.assumed, second.assumed, binning, fiducials)
    if isinstance(first, OptimalField):
        coupled = couple_optimal(block, first, second, binning, fiducials)
    else:
        coupled = couple_pseudo(block, cast(PseudoField, first), cast(PseudoField, second), binning, shapes)
    planned = decoupled(block, coupled, first, second, binning, recipe.settings[0].parity_mixing)
    check_decoupling(recipe.settings[0], [planned], resolution(recipe.settings[0]))
    changes_sign = shapes.changes_sign.any()
    if first.assumed.has_relief or second.assumed.has_relief or not (is_traced(changes_sign) or changes_sign):
        return planned
    exact = exact_for(planned, fiducials, first, second, binning)
    return jax.tree.map(
        lambda new, old: new if new is old else namespace(new).where(changes_sign, new, old), exact, planned
    )


def _with_common_guards(recipe: Recipe) -> Recipe:
    if len(recipe.settings) == 1:
        return recipe
    overlap = narrowest_overlap(recipe.labels, recipe.settings)
    width = max(resolution(own, mask) for own in recipe.settings for mask in (None, overlap))
    settings = recipe.settings
    with jax.ensure_compile_time_eval():
        if cuts := [own.cut for own in settings if own.cut is not None]:
            # Maps that are crossed must be alike: the optimal method pads those that have no cut, and on the sphere
            # those that have one are simulated.
            nothing = np.zeros_like(cuts[0])
            settings = tuple(own.replace(cut=nothing) if own.cut is None else own for own in settings)
        return dataclasses.replace(recipe, settings=tuple(own.replace(guard_width=width) for own in settings))


def _binning_for(settings: Sequence[Settings], is_dropped: Callable[..., np.ndarray]) -> Binning:
    """`is_dropped` says, from the cuts of these fields, which modes are left out: `np.any` or `np.all`."""
    first = settings[0]
    if len(settings) == 1 or all(own.cut is None for own in settings):
        return make_binning(first)
    cuts = np.broadcast_arrays(*(False if own.dropped is None else own.dropped for own in settings))
    return make_binning(first, is_dropped(cuts, 0))


def _meter_class(fields: Sequence[PlannedField]) -> type[Meter]:
    counts = {own.channel.tapers if isinstance(own.channel, Pseudo) else None for own in fields}
    if len(counts) > 1:
        raise ValueError(
            "fields that are measured together need the same number of tapers; give all the same js.Slepian and the "
            "pseudo method, or give each a single window."
        )
    return Meter if counts == {None} else TaperedMeter


@working("planning")
def plan_recipe(recipe: Recipe, known: Sequence[Plan | None] = ()) -> Plan:
    """Call it in float64. Each field's own plan may be `known`, and is kept if it has the guard bins that all share."""
    recipe = _with_common_guards(recipe)
    labels = recipe.labels
    first = recipe.settings[0]
    binning = known[0].binning if len(known) == 1 and known[0] else _binning_for(recipe.settings, np.all)
    cuts_differ = any(own.cut is not None and np.any(own.cut != first.cut) for own in recipe.settings)

    def binning_of(*numbers: int) -> Binning:
        return _binning_for([recipe.settings[number] for number in numbers], np.any) if cuts_differ else binning

    fields = []
    blocks: dict[Block, PlannedBlock] = {}
    for number, (settings, own) in enumerate(itertools.zip_longest(recipe.settings, known)):
        wanted = [block for block in labels.blocks if block.first.field == block.second.field == number]
        of_field = binning_of(number)
        if (
            own
            and (own.settings.cut is None) == (settings.cut is None)
            and np.array_equal(own.binning.fine_index, of_field.fine_index)
        ):
            field = own.fields[0]
            planned = own.blocks
        else:
            with about_field(labels, number):
                field, planned = _plan_field(settings, of_field, settings.stokes.blocks[: len(wanted)])
        fields.append(field)
        blocks |= {block: dataclasses.replace(one, block=block) for block, one in zip(wanted, planned, strict=True)}
    meter_class = _meter_class(fields)
    for block in track([block for block in labels.blocks if block.is_cross], "cross-spectra"):
        with about_field(labels, block.first.field, block.second.field):
            blocks[block] = _plan_cross(recipe, fields, binning_of(*(part.field for part in block)), block)
    k = np.asarray(bin_average(first.grid.k, first.grid, first.edges))
    in_order = tuple(blocks[block] for block in labels.blocks)
    return Plan(recipe, tuple(fields), binning, in_order, meter_class, k, np.asarray(binning.modes))


def make_plan(settings: Settings) -> Plan:
    """That of one field. Call it in float64."""
    return plan_recipe(Recipe.of(settings))


def plan_in_float64(recipe: Recipe, known: Sequence[Plan | None] = ()) -> Plan:
    """`plan_recipe` from any precision mode. The recipe may be traced."""
    with float64(recipe, needed_by="Building an estimator") as deliver:
        return deliver(plan_recipe(recipe, known))
