"""Apply a function to every item of a batch: in constant memory, and over a device mesh if given one."""

import contextlib
import functools
import math
import mmap
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxspec.runtime.arrays import as_float, float_type
from jaxspec.runtime.execution.devices import is_accelerated, map_on_device
from jaxspec.runtime.execution.meshes import map_on_mesh, map_where_they_lie, mesh_of, spread_array
from jaxspec.runtime.execution.portable import on_host, portable
from jaxspec.runtime.execution.precision import in_precision, is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array

# Host arrays reach a CPU's device in chunks of about this many numbers, and an accelerator in larger ones.
_CHUNK_SIZE = 2**21
_ACCELERATED_CHUNKS = 16

# What earlier calls with the same shared arguments have left on the devices.
Resident: TypeAlias = dict[Hashable, Any]


class Mapped(NamedTuple):
    results: Any
    is_awaited: bool  # whether the caller may look at the values, which means waiting for them


def map_items(
    function: Callable[..., Any], shared: Any, *items: Array, mesh: Mesh | None = None, is_light: bool = False
) -> Any:
    """Stack `function(shared, *item)` over the first axis. Every process of a mesh gets the whole result.

    `function` keys the compilation cache, so it must be defined at module level. `is_light` says that it makes
    only a transform or two of each item. Threads then take several items at once, which would slow heavier work.
    """
    return (
        map_on_device(function, shared, items, is_light) if mesh is None else map_on_mesh(function, shared, items, mesh)
    )


def map_keys(function: Callable[..., Any], shared: Any, keys: Array, size: int, mesh: Mesh | None) -> Any:
    """The same over an array of random keys, each of which makes `size` numbers. Sharded keys give a sharded result."""
    if spread_array([keys]) is not None and (mesh is None or is_traced(shared, keys)):
        return map_where_they_lie(function, shared, (keys,), keys.ndim, size)
    items = (keys.reshape(-1),)
    if mesh is None:
        return _unflatten_batch(map_on_device(function, shared, items, size=size), keys.shape)
    return _unflatten_batch(map_on_mesh(function, shared, items, mesh, size), keys.shape)


def _release_pages(array: Array) -> None:
    """Tell the system that the pages of a read-only memory map need not stay resident."""
    if isinstance(array, np.memmap) and array.mode == "r":
        base: Any = array
        while isinstance(base, np.ndarray):
            base = base.base
        with contextlib.suppress(AttributeError, OSError):
            base.madvise(mmap.MADV_DONTNEED)


def _floats(array: Array, dtype: DTypeLike | None) -> Array:
    array = as_float(array, allow_complex=True)
    return array if dtype is None or array.dtype == dtype else array.astype(dtype)


def _chunks(arrays: tuple[Array, ...], length: int, dtype: DTypeLike | None) -> Iterator[tuple[Array, ...]]:
    """Equal chunks, so that one program serves all. The last one overlaps its predecessor."""
    count = len(arrays[0])
    for start in track(range(0, count, length), "batch"):
        start = min(start, count - length)
        yield tuple(_floats(array[start : start + length], dtype) for array in arrays)
        for array in arrays:
            _release_pages(array)


def map_batch(
    function: Callable[..., Any],
    shared: Any,
    *arrays: Array,
    item_ndim: int,
    mesh: Mesh | None = None,
    dtype: DTypeLike | None = None,
    is_light: bool = False,
) -> Any:
    """`map_items` over any number of leading axes. Host arrays and memory maps are read a chunk at a time."""
    batch = arrays[0].shape[: arrays[0].ndim - item_ndim]
    item = arrays[0].shape[arrays[0].ndim - item_ndim :]
    count = math.prod(batch)
    if count == 0:
        raise ValueError(f"the batch is empty (shape {arrays[0].shape}); pass at least one map.")
    if is_traced(shared, arrays) and spread_array(arrays) is not None:
        return map_where_they_lie(function, shared, tuple(_floats(array, dtype) for array in arrays), len(batch))
    mesh = mesh or mesh_of(arrays[0])
    if len(batch) != 1:
        arrays = tuple(array.reshape(count, *array.shape[len(batch) :]) for array in arrays)
    chunk_size = _CHUNK_SIZE * (_ACCELERATED_CHUNKS if is_accelerated() else 1)
    length = max(chunk_size // math.prod(item), 1) * (mesh.size if mesh else 1)
    if count <= length or is_traced(shared) or any(isinstance(array, jax.Array) for array in arrays):
        floats = (_floats(array, dtype) for array in arrays)
        results = map_items(function, shared, *floats, mesh=mesh, is_light=is_light)
    else:
        length = math.ceil(count / math.ceil(count / length))
        results = None
        for index, chunk in enumerate(_chunks(arrays, length, dtype)):
            leaves, structure = jax.tree.flatten(map_items(function, shared, *chunk, mesh=mesh, is_light=is_light))
            results = results or [_aligned_empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            start = min(index * length, count - length)
            for result, leaf in zip(results, leaves, strict=True):
                result[start : start + length] = leaf
        results = jax.device_put(jax.tree.unflatten(structure, results or []), may_alias=True)
    return results if len(batch) == 1 else _unflatten_batch(results, batch)


def map_in_own_precision(
    function: Callable[..., Any],
    shared: Any,
    *arrays: Array,
    item_ndim: int,
    mesh: Mesh | None = None,
    is_light: bool = False,
    resident: Resident | None = None,
) -> Mapped:
    """`map_batch` in the precision of the arrays, or in float64 if their power is not finite in float32.

    The first leaf of what `function` returns must be that power. For maps on an accelerator, a call that repeats a
    successful one keeps its precision, and does not wait to look.
    """
    own = jax.dtypes.canonicalize_dtype(np.result_type(*map(float_type, arrays)))
    is_concrete = not is_traced(shared, arrays)
    if resident is None or not is_concrete or mesh or mesh_of(arrays[0]):
        resident = {}
    placed = next((array for array in arrays if isinstance(array, jax.Array) and is_concrete), None)
    device = placed.device if placed is not None and placed.committed and not mesh_of(placed) else None

    def run(dtype: np.dtype) -> Any:
        cast = resident.get((dtype, device)) or in_precision(shared, np.finfo(dtype).dtype)
        if is_concrete and not (mesh or mesh_of(arrays[0])) and (dtype, device) not in resident:
            cast = resident[dtype, device] = jax.device_put(cast, device)
        return map_batch(function, cast, *arrays, item_ndim=item_ndim, mesh=mesh, dtype=dtype, is_light=is_light)

    if not is_concrete:
        return Mapped(run(own), False)
    if placed is not None and is_accelerated(placed) and (function, own) in resident:
        return Mapped(run(resident[function, own]), False)
    for dtype in dict.fromkeys([own, np.result_type(own, np.float64)]):
        results = run(dtype)
        if np.isfinite(jax.tree.leaves(results)[0]).all():
            resident[function, own] = dtype
            break
    return Mapped(results, True)


def map_on_host(function: Callable[..., Any], shared: Any, *arrays: Array, item_ndim: int) -> Any:
    """As `map_in_own_precision`, for concrete work that NumPy does as quickly. It compiles nothing."""
    batch = arrays[0].shape[: arrays[0].ndim - item_ndim]
    if not math.prod(batch):
        raise ValueError(f"the batch is empty (shape {arrays[0].shape}); pass at least one map.")
    run = portable()(function)
    hosted = on_host(arrays)
    results = []
    for place in track(np.ndindex(batch), "batch", math.prod(batch)):
        results.append(run(shared, *(as_float(array[place]) for array in hosted)))
        for array in hosted:
            _release_pages(array)
    power, *others = (np.reshape(leaves, batch + np.shape(leaves[0])) for leaves in zip(*results, strict=True))
    own = np.finfo(np.result_type(*map(float_type, arrays)))
    fits = np.all((np.abs(power) < own.max) & ((np.abs(power) > own.tiny) | (power == 0)))
    return jax.device_put((power.astype(own.dtype) if fits else power, *others))


@functools.partial(jax.jit, static_argnums=1)
def _unflatten_batch(results: Any, batch: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)


def _aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that JAX can adopt on a CPU without a copy, which takes 64-byte alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    offset = -buffer.ctypes.data % 64
    return buffer[offset : offset + size].view(dtype).reshape(shape)
