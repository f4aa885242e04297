"""Running a plan over the maps that a user passes: checks, precision, batches and streams."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, cast

import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.multitaper.adaptive import report_weights
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.masks import check_finite, check_shape
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, as_lazy_float
from jaxspec.runtime.execution.batching import Resident, map_in_own_precision, map_on_host
from jaxspec.runtime.execution.meshes import mesh_of
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array, ArrayLike

Batch: TypeAlias = ArrayLike | Iterator[ArrayLike]
Measurement: TypeAlias = Callable[..., tuple[Array, Array]]  # one of those in `measuring.py`


def _apply_to_streams(
    function: Measurement, plan: Plan, streams: Sequence[Iterator[ArrayLike]], mesh: Mesh | None, resident: Resident
) -> Array:
    results = []
    for entries in track(zip(*streams, strict=True), "maps"):
        values = np.asarray(apply_plan(function, plan, entries, mesh, resident=resident))
        results.append(values[None] if np.ndim(entries[0]) == len(map_shape(plan.settings)) else values)
    if not results:
        raise ValueError("the iterator yielded no maps; it may have been used up already.")
    return np.concatenate(results)


def map_shape(settings: Settings) -> tuple[int, ...]:
    """That of one map, as users pass it."""
    return (*settings.stokes.axis, *settings.grid.shape)


def count_splits(maps: Batch, settings: Settings, name: str = "the map") -> int:
    """From the axis before those of a map."""
    shape = np.shape(cast(ArrayLike, maps))
    leading = shape[: -len(map_shape(settings))][-1:]
    if not leading or leading[0] < 2:
        raise ValueError(f"at least two splits are needed, on the axis before those of {name}; the shape is {shape}.")
    return leading[0]


def _name(plan: Plan, number: int) -> str:
    return f"the map {plan.labels.names[number]!r}" if isinstance(plan.labels, FieldSet) else "the map"


def apply_plan(
    function: Measurement,
    plan: Plan,
    maps: Sequence[Batch],
    mesh: Mesh | None,
    splits: Sequence[int] = (),
    resident: Resident | None = None,
) -> Array:
    """`function(meter, *maps)` for each item of a batch, in the precision of the maps.

    There is an entry of `maps` for each field, or two. If their numbers of `splits` are given, the function gets
    them with an axis of splits, which those that have only one do not come with.
    """
    streams = [entry for entry in maps if isinstance(entry, Iterator)]
    if len(streams) == len(maps):
        return _apply_to_streams(function, plan, streams, mesh, {} if resident is None else resident)
    owners = list(zip(itertools.cycle(plan.recipe.settings), maps))
    has_components = any(settings.stokes.axis for settings, _ in owners)
    arrays = []
    for number, (settings, entry) in enumerate(owners):
        array = as_lazy_float(decoded(entry, settings.components, settings.grid), _name(plan, number))  # type: ignore[arg-type]
        leading = [count for count in splits[number : number + 1] if count > 1]
        check_shape(array.shape, (*leading, *map_shape(settings)), _name(plan, number))
        is_there = [bool(leading)] * bool(splits) + [bool(settings.stokes.axis)] * has_components
        axes = [slice(None) if own else None for own in is_there] + [slice(None)] * len(settings.grid.shape)
        arrays.append(array if all(is_there) else array[(..., *axes)])
    item_ndim = bool(splits) + has_components + len(plan.geometry.shape)
    if len(batches := {array.shape[:-item_ndim] for array in arrays}) > 1:
        raise ValueError(f"the maps come in batches of the shapes {sorted(batches)}; they must match.")
    meter = plan.meter
    with float64(meter, arrays) as deliver:
        is_local = mesh is None and not is_traced(meter, arrays) and mesh_of(arrays[0]) is None
        is_awaited = True
        if is_local and plan.geometry.transforms_on_host:
            result, converged = map_on_host(function, meter, *arrays, item_ndim=item_ndim)
        else:
            (result, converged), is_awaited = map_in_own_precision(
                function,
                meter,
                *arrays,
                item_ndim=item_ndim,
                mesh=mesh,
                is_light=meter.is_single_window,
                resident=resident,
            )
        if is_awaited and not np.isfinite(result).all():
            _explain(result, plan, arrays, batches.pop())
        if plan.settings.weighting == "adaptive" and (is_awaited or is_traced(converged)):
            report_weights(converged, 'use weighting="fiducial"')
        return deliver(result)


def _explain(result: Array, plan: Plan, arrays: list[Array], batch: tuple[int, ...]) -> None:
    """Name the map and the pixel that made a result NaN."""
    position = np.unravel_index(np.argmin(np.isfinite(result).reshape(*batch, -1).all(-1)), batch)
    for number, (array, settings) in enumerate(zip(arrays, itertools.cycle(plan.recipe.settings))):
        name = _name(plan, number)
        name = f"{name.removeprefix('the ')} {tuple(map(int, position))}" if position else name
        check_finite(as_float(array[position]), settings.mask > 0, name)
    raise ValueError("the power overflows float64; rescale the maps.")
