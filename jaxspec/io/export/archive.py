"""Saving estimators and results: a zip of NumPy arrays with a JSON description, and no pickle.

Only settings and measured values are stored. Loading plans the estimator again, so the format does not
depend on how plans are held.
"""

import dataclasses
import json
import zipfile
from typing import Any

import jax
import numpy as np

from jaxspec.estimators.core.build import make_plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.estimators.joint.plan import make_joint_plan
from jaxspec.estimators.polarized import estimator_for
from jaxspec.fields.field_sets import ByPair, FieldSet
from jaxspec.fields.grid import Grid
from jaxspec.fields.spectrum import Spectrum, Tabulated
from jaxspec.filters.beams import GaussianBeam
from jaxspec.filters.prewhiteners import DiscDifference, Stencil
from jaxspec.filters.tapers import Apodized, Boxcar, Slepian
from jaxspec.inference.joint.estimator import JointEstimator, joint_estimator_for, joint_plan_of
from jaxspec.inference.joint.result import JointResult
from jaxspec.inference.result import Result, Tuning
from jaxspec.io.files import PathLike, check_input, reading, writing
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.limits import check_memory

FORMAT_VERSION = 4
# Each is stored as its fields, which are also its constructor's arguments. Renaming either changes the format.
_CLASSES = (
    Grid,
    Spectrum,
    Tabulated,
    GaussianBeam,
    Boxcar,
    Apodized,
    Slepian,
    DiscDifference,
    Stencil,
    Settings,
    Result,
    Tuning,
    JointResult,
)
_BY_NAME: dict[str, Any] = {kind.__name__: kind for kind in _CLASSES}


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"type": "array", "name": name}
    if isinstance(value, tuple | list):
        return [_encode(entry, arrays) for entry in value]
    kind = type(value).__name__
    fields: dict[str, object]
    if isinstance(value, Estimator):
        kind = "Estimator"
        fields = {"settings": plan_of(value).settings}
    elif isinstance(value, JointEstimator):
        plan = joint_plan_of(value)
        fields = {"names": plan.fields.names, "settings": [own.settings for own in plan.plans], "between": plan.between}
    elif isinstance(value, ByPair):
        fields = {"items": list(value.items())}
    elif isinstance(value, Settings):
        fields = {**value.arguments()}
    elif isinstance(value, dict):
        fields = value
    elif type(value) in _CLASSES:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        raise TypeError(f"a {type(value).__name__} cannot be saved; only jaxspec's own tapers and prewhiteners can.")
    return {"type": kind, "fields": {name: _encode(entry, arrays) for name, entry in fields.items()}}


def _migrated_settings(estimator: dict[str, Any]) -> dict[str, Any]:
    """The stored settings of an estimator, as the present version has them. Absent fields take their defaults."""
    fields = dict(estimator["settings"]["fields"])
    if "components" in estimator:  # version 1 kept them beside the settings
        fields["components"] = estimator["components"]
    if fields.get("method") == "auto":  # version 2 stored this where `estimate` had chosen the optimal method
        fields |= {"method": "optimal", "method_is_automatic": True}
    return {"type": "Settings", "fields": fields}


def _decode(node: Any, arrays: dict[str, np.ndarray], version: int) -> Any:
    if isinstance(node, list):
        return tuple(_decode(entry, arrays, version) for entry in node)
    if not isinstance(node, dict):
        return node
    if node["type"] == "array":
        return arrays[node["name"]]
    if node["type"] == "Estimator":
        settings = _decode(_migrated_settings(node["fields"]), arrays, version)
        if version < 4 and not settings.kind.uses_tapers:  # the optimal method then used only the zeros of a mask
            masks = dict(zip(("mask", "second_mask"), (mask > 0 for mask in settings.masks), strict=False))
            settings = settings.replace(**masks)
        return estimator_for(make_plan(settings))
    fields = {name: _decode(entry, arrays, version) for name, entry in node["fields"].items()}
    if node["type"] == "ByPair":
        return ByPair(fields["items"])
    if node["type"] == "JointEstimator":
        field_set = FieldSet(fields["names"], tuple(own.components for own in fields["settings"]))
        return joint_estimator_for(make_joint_plan(field_set, fields["settings"], fields["between"]))
    return fields if node["type"] == "dict" else _BY_NAME[node["type"]](**fields)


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
    """Load what `save` wrote, in this release or an earlier one. Any estimator in it is planned again.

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
    with reading(path), float64() as deliver:
        content = _decode(description["content"], arrays, version)
        if isinstance(content, Tuning):
            return dataclasses.replace(content, estimator=deliver(content.estimator))
        return dataclasses.replace(deliver(content)) if isinstance(content, Result) else deliver(content)
