"""Saving estimators and results: a zip of NumPy arrays with a JSON description, and no pickle.

An estimator is stored as its recipe, so the format does not depend on how plans are held. A result holds its windows
too, and its estimator is planned again only when it is used.
"""

import dataclasses
import functools
import json
import zipfile
from typing import Any

import jax
import numpy as np

from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.core.windows import Response
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.planned import Planned, plan_of, with_plan
from jaxspec.estimators.planning import plan_in_float64
from jaxspec.estimators.polarized import PolarizedEstimator
from jaxspec.fields.field_sets import ByPair, FieldSet
from jaxspec.fields.spectrum import Spectrum
from jaxspec.fields.stokes import Stokes, TwoFields
from jaxspec.filters.beams import GaussianBeam
from jaxspec.filters.prewhiteners import DiscDifference, Stencil
from jaxspec.filters.tapers import Apodized, Boxcar, Slepian
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.sphere.grids import Cylindrical, Healpix
from jaxspec.geometry.tables import Tabulated
from jaxspec.inference.joint.estimator import JointEstimator, free_of, joint_estimator_for
from jaxspec.io.export.migrations import Stored, migrated_node, old_estimator, old_result
from jaxspec.io.files import PathLike, check_input, reading, writing
from jaxspec.results.base import BaseResult, record_of
from jaxspec.results.joint import JointResult
from jaxspec.results.result import Result
from jaxspec.results.splits import SplitSpectra
from jaxspec.results.tuning import Tuning
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.limits import check_memory

FORMAT_VERSION = 5
# Each is stored as its fields, which are also its constructor's arguments. Renaming either changes the format.
_CLASSES = (
    Grid,
    Healpix,
    Cylindrical,
    Spectrum,
    Tabulated,
    GaussianBeam,
    Boxcar,
    Apodized,
    Slepian,
    DiscDifference,
    Stencil,
    Stokes,
    TwoFields,
    FieldSet,
    Settings,
    Recipe,
    Result,
    Tuning,
    JointResult,
    SplitSpectra,
)
_BY_NAME: dict[str, Any] = {kind.__name__: kind for kind in _CLASSES}


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"type": "array", "name": name}
    if isinstance(value, tuple | list) and not isinstance(value, Response):
        return [_encode(entry, arrays) for entry in value]
    kind = type(value).__name__
    fields: dict[str, object]
    if isinstance(value, Planned):
        free = [sorted(own) for own in free_of(value)] if isinstance(value, JointEstimator) else None
        kind = "Planned"
        fields = {"recipe": plan_of(value).recipe, "free": free}
    elif isinstance(value, Recipe):
        fields = {"labels": value.labels, "settings": value.settings, "between": list(value.between.items())}
    elif isinstance(value, Response):
        fields = value._asdict()
    elif isinstance(value, ByPair):
        fields = {"items": list(value.items())}
    elif isinstance(value, Settings):
        fields = {**value.arguments()}
    elif isinstance(value, dict):
        fields = value
    elif type(value) in _CLASSES:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if isinstance(value, BaseResult) and value.estimator is not None:
            fields["_response"] = record_of(value).response_to_the_maps
    else:
        raise TypeError(f"a {type(value).__name__} cannot be saved; only jaxspec's own tapers and prewhiteners can.")
    return {"type": kind, "fields": {name: _encode(entry, arrays) for name, entry in fields.items()}}


def _estimator(stored: Stored, *, is_lazy: bool) -> Planned:
    recipe = stored.recipe
    plan = functools.partial(plan_in_float64, recipe) if is_lazy else plan_in_float64(recipe)
    if isinstance(recipe.labels, FieldSet):
        return joint_estimator_for(plan, stored.free)
    return with_plan(PolarizedEstimator if recipe.settings[0].stokes.axis else Estimator, plan)


def _decode(node: Any, arrays: dict[str, np.ndarray], version: int) -> Any:
    """An estimator comes as a `Stored` one, unless it is inside a result or a tuning."""
    if isinstance(node, list):
        return tuple(_decode(entry, arrays, version) for entry in node)
    if not isinstance(node, dict):
        return node
    if (kind := node["type"]) == "array":
        return arrays[node["name"]]
    fields = {name: _decode(entry, arrays, version) for name, entry in migrated_node(node).items()}
    if kind in ("Estimator", "JointEstimator"):
        return old_estimator(fields, version)
    if kind == "Planned":
        return Stored(**fields)
    if kind == "Recipe":
        fields["between"] = dict(fields["between"])
    if kind in ("Result", "JointResult") and version < 5:
        fields = old_result(kind, fields)
    if fields.get("estimator") is not None:
        fields["estimator"] = _estimator(fields["estimator"], is_lazy=kind != "Tuning")
    if kind == "ByPair":
        return ByPair(fields["items"])
    if kind == "dict" or (kind == "Settings" and version < 5):
        return fields
    return Response(**fields) if kind == "Response" else _BY_NAME[kind](**fields)


def save(
    value: Estimator[Any] | JointEstimator | Result | JointResult | Tuning, path: PathLike, *, overwrite: bool = False
) -> None:
    """Save an estimator, a result or a tuning, so that `load` gives it back whole.

    Args:
        value: What to save.
        path: The file to write. Its name may end in anything.
        overwrite: Whether to replace an existing file.

    Raises:
        FileExistsError: If the file exists, and `overwrite` is not set.
        TypeError: If the value is of another kind, is traced, or holds tapers or a prewhitener of your own class.
    """
    if not isinstance(value, Estimator | JointEstimator | Result | JointResult | Tuning) or is_traced(value):
        raise TypeError("save takes an estimator, a result or a tuning, outside jit; the path comes second.")
    arrays: dict[str, Any] = {}
    description = json.dumps({"format": "jaxspec", "version": FORMAT_VERSION, "content": _encode(value, arrays)})
    with writing(path, overwrite) as draft, draft.open("wb") as file:
        np.savez_compressed(file, description=np.frombuffer(description.encode(), np.uint8), **arrays)


def load(path: PathLike) -> Any:
    """Load what `save` wrote, in this release or an earlier one.

    A result opens without any planning. Its estimator is planned again when it is first used.

    Args:
        path: The file.

    Returns:
        The estimator, result or tuning that was saved.

    Raises:
        FileNotFoundError: If the file does not exist.
        ValueError: If it is damaged, was not written by `save`, or comes from a newer release.
    """
    path = check_input(path)
    with reading(path), zipfile.ZipFile(path) as archive:
        ours = "description.npy" in archive.namelist()
        size = sum(entry.file_size for entry in archive.infolist())
    if not ours:
        raise ValueError(f"{path} was not written by jaxspec.save; for a map, use read_map.")
    check_memory(f"Loading {path}", size, "load it on a larger machine")
    with reading(path), np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
        description = json.loads(arrays["description"].tobytes())
        version = int(description["version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; upgrade jaxspec."
        )
    with reading(path):
        content = _decode(description["content"], arrays, version)
        return _estimator(content, is_lazy=False) if isinstance(content, Stored) else content
