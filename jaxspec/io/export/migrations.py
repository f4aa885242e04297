"""What files of the format versions 1 to 4 hold, in today's terms. Absent fields take their defaults."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.second_field import recipe_for
from jaxspec.fields.field_sets import FieldSet
from jaxspec.geometry.averages import bin_average
from jaxspec.results.base import settings_of
from jaxspec.results.response import dense_response


class Stored(NamedTuple):
    """An estimator that is not planned yet."""

    recipe: Recipe
    free: Sequence[Sequence[str]]  # for a joint one, what was left to us in each field


def migrated_node(node: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored object, before they are decoded."""
    fields = dict(node["fields"])
    if node["type"] == "Settings" and fields.get("method") == "auto":  # version 2, where `estimate` chose the method
        fields |= {"method": "optimal", "method_is_automatic": True}
    return fields


def _old_joint(fields: dict[str, Any]) -> Stored:
    first = fields["settings"][0]
    has_fiducial = fields["between"] or any(own["fiducial"] for own in fields["settings"])
    # With NaMaster's other assumptions, its last one was implied.
    parity_mixing = bool(not first["periodic"] or first["remove_mean"] or first["guard_bins"] or has_fiducial)
    settings = tuple(recipe_for(own | {"parity_mixing": parity_mixing}).settings[0] for own in fields["settings"])
    labels = FieldSet(fields["names"], tuple(own.components for own in settings))
    between = {labels.index_of(pair, "the fiducial"): entry for pair, entry in fields["between"].items()}
    return Stored(Recipe(labels, settings, between), [()] * len(settings))


def old_estimator(fields: dict[str, Any], version: int) -> Stored:
    if "names" in fields:
        return _old_joint(fields)
    # Version 1 kept the components beside the settings.
    arguments = fields["settings"] | {name: fields[name] for name in fields.keys() & {"components"}}
    if version < 4 and arguments.get("method") == "optimal":  # that method then used only the zeros of a mask
        arguments |= {name: arguments[name] > 0 for name in ("mask", "second_mask") if arguments.get(name) is not None}
    recipe = recipe_for(arguments)
    if len(recipe.settings) == 2 and (relief := arguments.get("relief")):  # it held that of each field
        each = zip(recipe.settings, relief, strict=True)
        settings = tuple(own.replace(relief=(table,) if np.ndim(table) else None) for own, table in each)
        recipe = dataclasses.replace(recipe, settings=settings)
    return Stored(recipe, ())


def old_result(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Results then took their settings from their estimators, and a joint one its bins too."""
    fields = dict(fields)
    if (stored := fields["estimator"]) is not None:
        fields["_notes"] = json.dumps(settings_of(stored.recipe) | json.loads(fields.get("_notes", "{}")))
    if kind == "JointResult":
        first = stored.recipe.settings[0]
        fields |= {"k": np.asarray(bin_average(first.grid.k, first.grid, first.edges)), "edges": first.edges}
    if fields.get("_response") is not None:
        fields["_response"] = dense_response(**fields["_response"])
    return fields
