"""Applying a function to the items of a batch on one device, as many at once as suit its platform."""

import concurrent.futures
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.execution.deferred import vectorised
from jaxspec.runtime.execution.precision import is_traced, x64_enabled
from jaxspec.runtime.execution.threads import MOST_THREADS, SMALLEST_THREADED
from jaxspec.runtime.limits import cores
from jaxspec.runtime.types import Array

# Small items are vectorised up to this many numbers. Beyond it the working set leaves the CPU's cache.
_VECTOR_SIZE = 2**14
# XLA leaves a core idle on a single map, so maps are measured together until a pixel of all of them takes this many
# bytes: two maps in float64, or four in float32.
_SHARED_BYTES = 16
_LARGEST_SHARED = 2**19  # pixels; a larger map keeps the cores busy by itself
# An accelerator takes this many numbers at once. The work on them may need thirty times their memory.
_ACCELERATED_SIZE = 2**25


def is_accelerated(*arrays: object) -> bool:
    """Whether work on these concrete arrays goes to something other than a CPU."""
    placed = [own for own in arrays if isinstance(own, jax.Array)]
    return (next(iter(placed[0].devices())).platform if placed else jax.default_backend()) != "cpu"


def _largest_divisor(count: int, most: int) -> int:
    """A batch is cut into equal parts, since a remainder would need its own program."""
    return next(divisor for divisor in range(max(most, 1), 0, -1) if count % divisor == 0)


def _at_once(items: Array, fills_cores: bool, size: int) -> tuple[int, int]:
    """How many items a CPU works on, and an accelerator. `fills_cores` asks for several even of middling size."""
    if items.ndim == 1:
        return 1, min(max(_ACCELERATED_SIZE // size, 1), len(items)) if size else 1
    size = math.prod(items.shape[1:])
    fewest = _SHARED_BYTES // items.dtype.itemsize if fills_cores and size <= _LARGEST_SHARED else 1
    on_a_cpu = _largest_divisor(len(items), max(_VECTOR_SIZE // size, fewest))
    return on_a_cpu, min(max(_ACCELERATED_SIZE // size, 1), len(items))


def map_by_platform(
    function: Callable[..., Any],
    shared: Any,
    items: tuple[Array, ...],
    fills_cores: bool = True,
    size: int = 0,
    accelerated: bool | None = None,
) -> Any:
    """Where the items are keys, `size` is that of the work on each. Unless the platform is known, both are traced."""
    shared = jax.tree.map(jnp.asarray, shared)  # under `jax.disable_jit`, NumPy's arrays arrive as they are

    def by(count: int) -> Any:
        if count == len(items[0]) > 1:
            return vectorised(function, shared, items)
        return jax.lax.map(lambda item: function(shared, *item), items, batch_size=count if count > 1 else None)

    counts = _at_once(items[0], fills_cores, size)
    if accelerated is not None or counts[0] == counts[1]:
        return by(counts[bool(accelerated)])
    return jax.lax.platform_dependent(cpu=lambda: by(counts[0]), default=lambda: by(counts[1]))


_compiled = jax.jit(map_by_platform, static_argnums=(0, 3, 4, 5))


def _map_in_threads(
    function: Callable[..., Any], shared: Any, items: tuple[Array, ...], count: int, is_light: bool
) -> Any:
    has_float64 = x64_enabled()

    def start(part: tuple[Array, ...]) -> Any:
        with jax.enable_x64(has_float64):  # each thread has its own mode
            return _compiled(function, shared, jax.device_put(part, may_alias=True), is_light, 0, False)

    first, *others = zip(*(np.split(np.asarray(item), count) for item in items), strict=True)
    started = start(first)  # this compiles the program, and does not wait for it
    with concurrent.futures.ThreadPoolExecutor(len(others)) as pool:
        parts = [started, *pool.map(lambda part: jax.block_until_ready(start(part)), others)]
    return jax.device_put(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))


def map_on_device(
    function: Callable[..., Any], shared: Any, items: tuple[Array, ...], is_light: bool = False, size: int = 0
) -> Any:
    """XLA leaves some of a CPU's cores idle, so a concrete batch of middling maps is shared among threads."""
    if is_traced(shared, items):
        return _compiled(function, shared, items, True, size, None)
    accelerated = is_accelerated(*items)
    is_middling = SMALLEST_THREADED <= math.prod(items[0].shape[1:]) <= _LARGEST_SHARED
    if is_middling and not accelerated and (count := _largest_divisor(len(items[0]), min(cores(), MOST_THREADS))) > 1:
        return _map_in_threads(function, shared, items, count, is_light)
    return _compiled(function, shared, items, True, size, accelerated)
