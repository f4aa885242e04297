"""Apply a function to every item of a batch: in constant memory, and over a device mesh if given one."""

import concurrent.futures
import contextlib
import functools
import math
import mmap
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxspec.runtime.arrays import as_float, float_type
from jaxspec.runtime.execution.portable import on_host, portable
from jaxspec.runtime.execution.precision import exceeds_float32, in_precision, is_traced, x64_enabled
from jaxspec.runtime.execution.threads import MOST_THREADS, SMALLEST_THREADED, cores
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array

# Small items are vectorised up to this many numbers. Beyond it the working set leaves the CPU's cache.
_VECTOR_SIZE = 2**14
# XLA leaves a core idle on a single map, so maps are measured together until a pixel of all of them takes this many
# bytes: two maps in float64, or four in float32.
_SHARED_BYTES = 16
_LARGEST_SHARED = 2**19  # pixels; a larger map keeps the cores busy by itself
# Host arrays reach the device in chunks of about this many numbers.
_CHUNK_SIZE = 2**21


def _largest_divisor(count: int, most: int) -> int:
    """A batch is cut into equal parts, since a remainder would need its own program."""
    return next(divisor for divisor in range(max(most, 1), 0, -1) if count % divisor == 0)


def _vector_length(items: Array, fills_cores: bool) -> int:
    """How many items to work on at once. `fills_cores` asks for several even of middling size."""
    if items.ndim == 1:
        return 1
    size = math.prod(items.shape[1:])
    fewest = _SHARED_BYTES // items.dtype.itemsize if fills_cores and size <= _LARGEST_SHARED else 1
    return _largest_divisor(len(items), max(_VECTOR_SIZE // size, fewest))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _map_on_device(
    function: Callable[..., Any], shared: Any, items: tuple[Array, ...], fills_cores: bool = True
) -> Any:
    shared = jax.tree.map(jnp.asarray, shared)  # under `jax.disable_jit`, NumPy's arrays arrive as they are
    together = _vector_length(items[0], fills_cores)
    return jax.lax.map(lambda item: function(shared, *item), items, batch_size=together if together > 1 else None)


def _thread_count(shared: Any, items: tuple[Array, ...]) -> int:
    """XLA leaves some of a CPU's cores idle, so a concrete batch of middling maps is shared among threads."""
    size = math.prod(items[0].shape[1:])
    if is_traced(shared, items) or jax.default_backend() != "cpu" or not SMALLEST_THREADED <= size <= _LARGEST_SHARED:
        return 1
    return _largest_divisor(len(items[0]), min(cores(), MOST_THREADS))


def _map_in_threads(
    function: Callable[..., Any], shared: Any, items: tuple[Array, ...], count: int, is_light: bool
) -> Any:
    first, *others = zip(*(np.split(np.asarray(item), count) for item in items), strict=True)
    has_float64 = x64_enabled()

    def run(part: tuple[Array, ...]) -> Any:
        with jax.enable_x64(has_float64):  # each thread has its own mode
            return jax.block_until_ready(_map_on_device(function, shared, part, is_light))

    started = _map_on_device(function, shared, first, is_light)  # this compiles the program, and does not wait for it
    with concurrent.futures.ThreadPoolExecutor(len(others)) as pool:
        parts = [started, *pool.map(run, others)]
    return jax.device_put(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _map_on_mesh(function: Callable[..., Any], mesh: Mesh, shared: Any, items: tuple[Array, ...]) -> Any:
    count = len(items[0])
    if count % mesh.size:
        items = tuple(item[np.arange(count + -count % mesh.size) % count] for item in items)

    def on_each_device(shared: Any, items: tuple[Array, ...]) -> Any:
        results = _map_on_device(function, shared, items)
        return jax.lax.all_gather(results, mesh.axis_names, tiled=True)

    split = PartitionSpec(mesh.axis_names)
    whole = PartitionSpec()
    sharded = jax.shard_map(on_each_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):  # in place of one from the user's jax.set_mesh
        return jax.tree.map(lambda result: result[:count], sharded(shared, items))


def mesh_of(array: Array) -> Mesh | None:
    """The mesh over which a concrete array is already spread, if any."""
    if isinstance(array, jax.Array) and not is_traced(array):
        sharding = array.sharding
        if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh) and sharding.mesh.size > 1:
            return sharding.mesh
    return None


def _explicit_mesh(arrays: tuple[Array, ...]) -> AbstractMesh | None:
    """The mesh of an array that is sharded over explicit axes, as `jax.make_mesh` gives. Those cannot be scanned."""
    meshes = [jax.typeof(array).sharding.mesh for array in arrays if isinstance(array, jax.Array)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def map_items(
    function: Callable[..., Any], shared: Any, *items: Array, mesh: Mesh | None = None, is_light: bool = False
) -> Any:
    """Stack `function(shared, *item)` over the first axis. Every process of a mesh gets the whole result.

    `function` keys the compilation cache, so it must be defined at module level. `is_light` says that it makes
    only a transform or two of each item. Threads then take several items at once, which would slow heavier work.
    """
    if mesh is None:
        count = _thread_count(shared, items)
        if count == 1:
            return _map_on_device(function, shared, items)
        return _map_in_threads(function, shared, items, count, is_light)
    mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    if is_traced(shared, items):
        return _map_on_mesh(function, mesh, shared, items)
    items = tuple(_moved_to(mesh, item) for item in items)
    # One local copy of the replicated result keeps the mesh out of whatever the caller does next.
    results = _map_on_mesh(function, mesh, shared, items)
    return jax.tree.map(lambda result: jnp.asarray(np.asarray(result.addressable_data(0))), results)


def _release_pages(array: Array) -> None:
    """Tell the system that the pages of a read-only memory map need not stay resident."""
    if isinstance(array, np.memmap) and array.mode == "r":
        base: Any = array
        while isinstance(base, np.ndarray):
            base = base.base
        with contextlib.suppress(AttributeError, OSError):
            base.madvise(mmap.MADV_DONTNEED)


def _moved_to(mesh: Mesh, item: Array) -> Array:
    """The same layout on this mesh, whose axes may be of another type than those of the item's."""
    if isinstance(item, jax.Array) and isinstance(item.sharding, NamedSharding) and mesh_of(item):
        return jax.device_put(item, NamedSharding(mesh, item.sharding.spec))
    return item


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
    if (explicit := _explicit_mesh(arrays)) is not None and is_traced(shared, arrays):

        def automatic(shared: Any, *arrays: Array) -> Any:
            return map_batch(function, shared, *arrays, item_ndim=item_ndim, dtype=dtype)

        whole = NamedSharding(explicit, PartitionSpec())
        return jax.sharding.auto_axes(automatic, out_sharding=whole)(shared, *arrays)
    mesh = mesh or mesh_of(arrays[0])
    if len(batch) != 1:
        arrays = tuple(array.reshape(count, *array.shape[len(batch) :]) for array in arrays)
    length = max(_CHUNK_SIZE // math.prod(item), 1) * (mesh.size if mesh else 1)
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
) -> Any:
    """`map_batch` in the precision of the arrays, or in float64 if their power is out of float32's range.

    The first leaf of what `function` returns must be that power.
    """
    own = jax.dtypes.canonicalize_dtype(np.result_type(*map(float_type, arrays)))
    for dtype in dict.fromkeys([own, np.result_type(own, np.float64)]):
        cast = in_precision(shared, np.finfo(dtype).dtype)
        results = map_batch(function, cast, *arrays, item_ndim=item_ndim, mesh=mesh, dtype=dtype, is_light=is_light)
        if not exceeds_float32(jax.tree.leaves(results)[0], arrays, item_ndim):
            break
    return results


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
    with np.errstate(over="ignore"):
        rounded = power.astype(np.result_type(*map(float_type, arrays)))
    return jax.device_put((power if exceeds_float32(rounded, hosted, item_ndim) else rounded, *others))


@functools.partial(jax.jit, static_argnums=1)
def _unflatten_batch(results: Any, batch: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)


def _aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that JAX can adopt on a CPU without a copy, which takes 64-byte alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    offset = -buffer.ctypes.data % 64
    return buffer[offset : offset + size].view(dtype).reshape(shape)
