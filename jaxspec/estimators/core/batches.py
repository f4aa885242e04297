"""Running a plan over the maps that a user passes: checks, precision, batches and streams."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.multitaper.adaptive import report_weights
from jaxspec.fields.grid import check_shape
from jaxspec.fields.masks import check_finite
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, as_lazy_float
from jaxspec.runtime.execution.batching import map_in_own_precision
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array, ArrayLike

Maps: TypeAlias = ArrayLike | Iterator[ArrayLike]
Measurement: TypeAlias = Callable[..., tuple[Array, Array]]  # one of those in `meter.py`


def _apply_to_streams(
    function: Measurement, plan: Plan, streams: Sequence[Iterator[ArrayLike]], item: tuple[int, ...], mesh: Mesh | None
) -> Array:
    results = []
    for entries in track(zip(*streams, strict=True), "maps"):
        values = np.asarray(apply_plan(function, plan, entries, item, mesh))
        results.append(values[None] if np.ndim(entries[0]) == len(item) else values)
    if not results:
        raise ValueError("the iterator yielded no maps; it may have been used up already.")
    return np.concatenate(results)


def apply_plan(
    function: Measurement, plan: Plan, maps: Sequence[Maps], item: tuple[int, ...], mesh: Mesh | None
) -> Array:
    """`function(meter, *maps)` for each item of shape `item`, in the precision of the maps."""
    streams = [entry for entry in maps if isinstance(entry, Iterator)]
    if len(streams) == len(maps):
        return _apply_to_streams(function, plan, streams, item, mesh)
    arrays = [as_lazy_float(decoded(entry, plan.stokes.components), "the map") for entry in maps]  # type: ignore[arg-type]
    for array in arrays:
        check_shape(array.shape, item, "the map")
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"the two fields have shapes {arrays[0].shape} and {arrays[1].shape}; they must match.")
    is_light = plan.meter.method.runs_on_host  # as only a single window does
    with float64(plan.meter, arrays) as deliver:
        result, converged = map_in_own_precision(
            function, plan.meter, *arrays, item_ndim=len(item), mesh=mesh, is_light=is_light
        )
        _check_result(result, plan, arrays, item)
        if plan.settings.weighting == "adaptive":
            report_weights(converged, 'use weighting="fiducial"')
        return deliver(result)


def _check_result(result: Array, plan: Plan, arrays: list[Array], item: tuple[int, ...]) -> None:
    """Name the map and the pixel that made a result NaN."""
    if is_traced(result) or np.isfinite(result).all():
        return
    batch = arrays[0].shape[: -len(item)]
    position = np.unravel_index(np.argmin(np.isfinite(result).reshape(*batch, -1).all(-1)), batch)
    name = f"map {tuple(map(int, position))}" if position else "the map"
    for array, mask in zip(arrays, plan.settings.masks * 2, strict=False):
        check_finite(as_float(array[position]), mask > 0, name)
    raise ValueError("the power overflows float64; rescale the maps.")
