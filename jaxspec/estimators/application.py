"""Running a plan over the maps that a user passes: checks, precision, batches and streams."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxspec.estimators.adaptive import report_convergence
from jaxspec.estimators.measure import Plan
from jaxspec.fields.grid import check_shape
from jaxspec.runtime.arrays import as_float, as_lazy_float, float_type
from jaxspec.runtime.batching import map_batch
from jaxspec.runtime.precision import float64, is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.pytree import Array


@functools.partial(jax.jit, static_argnums=1)
def _cast(leaves: list[Array], dtype: Any) -> list[Array]:
    return [leaf.astype(dtype) for leaf in leaves]


def in_precision(tree: Any, dtype: Any) -> Any:
    """A pytree with its floats cast to `dtype`."""
    leaves, structure = jax.tree.flatten(tree)
    wanted = [i for i, leaf in enumerate(leaves) if leaf.dtype.kind == "f" and leaf.dtype != dtype]
    for position, leaf in zip(wanted, _cast([leaves[i] for i in wanted], dtype) if wanted else [], strict=True):
        leaves[position] = leaf
    return jax.tree.unflatten(structure, leaves)


def apply_plan(
    function: Callable[..., tuple[Array, Array]],
    plan: Plan,
    maps: tuple[Any, ...],
    item: tuple[int, ...],
    mesh: Any,
) -> Array:
    """`function(plan, *maps)` for each item of shape `item`, in the precision of the maps."""
    if all(isinstance(entry, Iterator) for entry in maps):
        results = []
        for entries in track(zip(*maps, strict=True), "maps"):
            values = np.asarray(apply_plan(function, plan, entries, item, mesh))
            results.append(values[None] if np.ndim(entries[0]) == len(item) else values)
        if not results:
            raise ValueError("the iterator yielded no maps; it may have been used up already.")
        return np.concatenate(results)
    arrays = [as_lazy_float(entry, "the map") for entry in maps]
    for array in arrays:
        check_shape(array.shape, item, "the map")
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"the two fields have shapes {arrays[0].shape} and {arrays[1].shape}; they must match.")
    with float64(plan, arrays) as deliver:
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*map(float_type, arrays)))
        if len({float_type(array) for array in arrays}) > 1:
            arrays = [array.astype(dtype) for array in arrays]
        result, converged = map_batch(function, in_precision(plan, dtype), *arrays, item_ndim=len(item), mesh=mesh)
        if not is_traced(result) and not np.isfinite(result).all():
            batch = arrays[0].shape[: -len(item)]
            _explain(
                plan,
                arrays,
                np.unravel_index(np.argmin(np.isfinite(result).reshape(*batch, -1).all(-1)), batch),
            )
        report_convergence(converged, 'use weighting="fiducial"')
        return deliver(result)


def _explain(plan: Plan, arrays: list[Array], position: tuple[Any, ...]) -> None:
    prefilters = (plan.prefilter, plan.second_prefilter or plan.prefilter)
    for array, prefilter in zip(arrays, prefilters, strict=False):
        check_finite(
            as_float(array[position]),
            prefilter.valid,
            f"map {tuple(map(int, position))}" if position else "the map",
        )
    raise ValueError("the power overflows the maps' precision; rescale them, or pass them as float64.")


def check_finite(pixels: Array, valid: Array, name: str) -> None:
    """Refuse concrete NaN and infinity where they are not masked."""
    if not is_traced(pixels) and (bad := ~np.isfinite(pixels) & np.asarray(valid)).any():
        raise ValueError(
            f"{name} has {bad.sum()} NaN or infinite values outside the mask, the first at "
            f"{tuple(np.argwhere(bad)[0].tolist())}; mask them, for example with mask=np.isfinite(data)."
        )
