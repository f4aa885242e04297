"""`Estimator` describes a second field by how it differs from the first: `second_mask`, `second_beam` and `autos`."""

from collections.abc import Mapping
from typing import Any

from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.spectrum import Spectrum, SpectrumLike
from jaxspec.fields.stokes import SCALAR, TwoFields

_ARGUMENTS = {"mask": "second_mask", "beam": "second_beam", "fiducial": "autos"}


def recipe_for(arguments: Mapping[str, Any]) -> Recipe:
    """That of a constructor's arguments."""
    of_second = {name: arguments[name] for name in _ARGUMENTS.values() if arguments.get(name) is not None}
    first = Settings(**{name: value for name, value in arguments.items() if name not in _ARGUMENTS.values()})
    return changed(Recipe.of(first), of_second) if of_second else Recipe.of(first)


def cross_fiducial(recipe: Recipe) -> dict[str, SpectrumLike] | None:
    """What `Estimator` calls the fiducial. With `autos`, it is not the first field's."""
    if isinstance(recipe.labels, TwoFields) and "fiducial" in recipe.labels.own:
        return {"TT": recipe.between.get(1, Spectrum([0, 1], [0.0, 0.0]))}
    return recipe.settings[0].fiducial


def changed(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    """With some arguments of `Estimator` changed."""
    shared = dict(changes)
    given = {name: shared.pop(argument) for name, argument in _ARGUMENTS.items() if argument in shared}
    before = recipe.labels.own if isinstance(recipe.labels, TwoFields) else ()
    own = tuple(name for name in _ARGUMENTS if (given[name] is not None if name in given else name in before))
    cross = shared.get("fiducial", cross_fiducial(recipe))
    if "fiducial" in own:
        shared.pop("fiducial", None)
        if "fiducial" in given:
            shared["fiducial"], given["fiducial"] = given["fiducial"]
    elif "fiducial" in before:
        shared["fiducial"] = cross
    first = recipe.settings[0].replace(**shared)
    if not own:
        return Recipe.of(first)
    if first.stokes.axis and "fiducial" in own:
        raise ValueError("autos is for two scalar fields; leave it out.")
    if shared.get("noise", None if before else first.noise) is not None:
        raise ValueError("the cross-spectrum of two fields has no noise bias; leave noise out.")
    of_second = {name: value for name, value in shared.items() if name not in own}
    of_second |= {name: getattr(first, name) if value is None else value for name, value in given.items()}
    second = recipe.settings[-1].replace(**of_second)
    between = {}
    if "fiducial" in own and cross is not None:
        function = SCALAR.as_dict(cross, "the fiducial")["TT"]
        between[1] = first.table(function, "the fiducial", origin=not first.remove_mean, signed=True)
    return Recipe(TwoFields(first.components, own), (first, second), between)
