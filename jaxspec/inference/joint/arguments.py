"""From the arguments of `JointEstimator` to its plan."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, TypedDict, cast

import jax
import numpy as np

from jaxspec.choices.design.search import best_plan
from jaxspec.estimators.core.checks import check_joint_size, narrowest_overlap
from jaxspec.estimators.core.options import MethodName, SharedOptions
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.core.settings import ANY_SPLITS, Settings
from jaxspec.estimators.planning import plan_in_float64
from jaxspec.fields.field_sets import ByPair, FieldSet, JointSpectra, about_field
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Boxcar, Tapers
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.tables import check_possible
from jaxspec.inference.estimate.inputs import free_choices
from jaxspec.inference.joint.field import Field, field_set_of, options_of, splits_of
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.pytree import Value
from jaxspec.runtime.randomness import key_or_default
from jaxspec.runtime.types import ArrayLike

TapersChoice: TypeAlias = Tapers | Mapping[str, Tapers] | None
PrewhitenerChoice: TypeAlias = Prewhitener | Mapping[str, Prewhitener | None] | Literal["auto"] | None


Free: TypeAlias = tuple[frozenset[str], ...]
_SHARED = ("sectors", "periodic", "remove_mean", "guard_bins", "parity_mixing")


class JointChanges(TypedDict, total=False):
    """The arguments of `JointEstimator`."""

    grid: AnyGrid
    edges: ArrayLike
    fields: Mapping[str, Field]
    fiducial: JointSpectra | None
    tapers: TapersChoice
    prewhitener: PrewhitenerChoice
    method: MethodName | Mapping[str, MethodName]
    sectors: int
    periodic: bool
    remove_mean: bool
    guard_bins: bool
    parity_mixing: bool


def for_field(choice: Value | Mapping[str, Value], name: str, fields: FieldSet, default: Value) -> Value:
    if not isinstance(choice, Mapping):
        return choice
    if unknown := set(choice) - set(fields.names):
        raise ValueError(f"{sorted(unknown)[0]!r} is not among the fields {list(fields.names)}.")
    return choice.get(name, default)


def design_of(name: str, fields: FieldSet, tapers: TapersChoice, prewhitener: PrewhitenerChoice) -> SharedOptions:
    """The tapers and the prewhitener of one field, as far as the user has chosen them."""
    design = SharedOptions(tapers=for_field(tapers, name, fields, None))
    if (own := for_field(prewhitener, name, fields, "auto")) != "auto":
        design["prewhitener"] = own  # type: ignore[typeddict-item]
    return design


def fiducial_by_pair(recipe: Recipe) -> ByPair[SpectrumLike]:
    pairs = zip(cast(FieldSet, recipe.labels).keys, recipe.fiducial, strict=True)
    return ByPair((key, entry) for key, entry in pairs if entry is not None)


def arguments_of(recipe: Recipe, free: Free) -> JointChanges:
    """Those that give this recipe again."""
    first = recipe.settings[0]
    named = dict(zip(cast(FieldSet, recipe.labels).names, recipe.settings, strict=True))
    of_field = [entry.name for entry in dataclasses.fields(Field) if entry.name not in ("convention", "splits")]

    def given(choice: str) -> dict[str, Any]:
        return {
            name: getattr(own, choice)
            for (name, own), left in zip(named.items(), free, strict=True)
            if choice not in left
        }

    def as_field(own: Settings) -> Field:
        splits = own.splits if own.splits > 1 else own.splits == ANY_SPLITS
        return Field(splits=splits, **{key: getattr(own, key) for key in of_field})

    return JointChanges(
        fields={name: as_field(own) for name, own in named.items()},
        fiducial=fiducial_by_pair(recipe),
        tapers=given("tapers"),
        prewhitener=given("prewhitener"),
        method={name: own.method for name, own in named.items()},
        **{key: getattr(first, key) for key in ("grid", "edges", *_SHARED)},  # type: ignore[typeddict-item]
    )


def joint_recipe(arguments: JointChanges) -> tuple[Recipe, Free]:
    """With a single sharp window and no prewhitener wherever those are left to us."""
    labels = field_set_of(arguments["fields"])
    grid = arguments["grid"]
    if isinstance(grid, AnyGrid):  # or else `Settings` says what is wrong
        check_joint_size(labels, grid, np.size(arguments["edges"]) - 1)
    fiducial = labels.listed(arguments["fiducial"] or {}, "the fiducial")
    designs = [design_of(name, labels, arguments["tapers"], arguments["prewhitener"]) for name in labels.names]
    settings = []
    for number, ((name, field), design) in enumerate(zip(arguments["fields"].items(), designs, strict=True)):
        own = zip(Stokes(field.components).keys, labels.of_map(number, fiducial), strict=True)
        options: dict[str, Any] = {key: value for key, value in arguments.items() if key in _SHARED}
        options |= {**options_of(field), **design, "tapers": design["tapers"] or Boxcar()}
        options["fiducial"] = {key: entry for key, entry in own if entry is not None} or None
        options["method"] = for_field(arguments["method"], name, labels, "pseudo")
        options["splits"] = splits_of(field)
        with about_field(labels, number):
            settings.append(Settings(grid, arguments["edges"], field.components, mask=field.mask, **options))
    first = settings[0]
    between = {
        position: first.table(entry, f"the fiducial {labels.keys[position]}", origin=not first.remove_mean, signed=True)
        for position, ((a, b), entry) in enumerate(zip(labels.pairs, fiducial, strict=True))
        if entry is not None and labels.owners[a] != labels.owners[b]
    }
    recipe = Recipe(labels, tuple(settings), between)
    sky = first.on_modes(fiducial_by_pair(recipe), "the fiducial", labels=labels)
    check_possible(labels, sky, first.geometry, "the fiducial", in_pairs=True)
    return recipe, tuple(frozenset(free_choices(design)) for design in designs)


def plan_with_designs(recipe: Recipe, free: Free) -> Plan:
    """The plan, with the best windows and stencils where they are `free` and there is a fiducial to judge them by."""
    narrowest_overlap(recipe.labels, recipe.settings)
    settings = list(recipe.settings)
    known: list[Plan | None] = [None] * len(settings)
    for number, (own, choices) in enumerate(zip(recipe.settings, free, strict=True)):
        if not (choices and own.uses_tapers and own.fiducial):
            continue
        fixed = jax.lax.stop_gradient(own) if is_traced(own) else own
        with about_field(recipe.labels, number):
            if is_traced(fixed):
                raise ValueError(
                    "the tapers and the prewhitener are chosen by comparing designs, which cannot be done under jit or "
                    "vmap; give both, as in tapers=js.Boxcar(), prewhitener=None."
                )
            with float64():
                best = best_plan(on_host(fixed), key_or_default(None), free=set(choices), splits=own.splits or 2)
        settings[number] = own.replace(**{name: getattr(best.settings, name) for name in choices})
        known[number] = best if fixed is own else None
    return plan_in_float64(dataclasses.replace(recipe, settings=tuple(settings)), known)
