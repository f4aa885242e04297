"""Dealing the items of a batch among the devices of a mesh."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxspec.runtime.execution.deferred import deferred
from jaxspec.runtime.execution.devices import map_by_platform
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.types import Array


def join_cluster() -> Mesh:
    """Join the other processes of a Slurm or Open MPI job. Call it before any other use of JAX.

    It is `jax.distributed.initialize`, except that a process which has a node to itself gets all the GPUs there, and
    not only the first. Outside a job of several processes there is nothing to join.

    Returns:
        A mesh of all the job's devices, along one axis named `"batch"`.
    """
    if int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("OMPI_COMM_WORLD_SIZE") or 1) > 1:
        initialize_processes()
    return Mesh(np.array(jax.devices()), ("batch",))


def initialize_processes() -> None:
    environment = os.environ
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    gpus = len(visible.split(",")) if visible else int(environment.get("SLURM_GPUS_ON_NODE", 0))
    tasks = environment.get("SLURM_STEP_NUM_TASKS", environment.get("SLURM_NTASKS"))
    nodes = environment.get("SLURM_STEP_NUM_NODES", environment.get("SLURM_NNODES"))
    is_alone = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == "1" or (tasks is not None and tasks == nodes)
    takes_all = is_alone and gpus and "JAX_LOCAL_DEVICE_IDS" not in environment
    jax.distributed.initialize(local_device_ids=list(range(gpus)) if takes_all else None)


def mesh_of(array: Array) -> Mesh | None:
    """The mesh over which a concrete array is already spread, if any."""
    if isinstance(array, jax.Array) and not is_traced(array):
        sharding = array.sharding
        if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh) and sharding.mesh.size > 1:
            return sharding.mesh
    return None


def spread_array(arrays: Sequence[Array]) -> jax.Array | None:
    """One whose type says that it lies on a mesh. Inside `shard_map`, each device already has its own part."""
    for array in arrays:
        mesh = jax.typeof(array).sharding.mesh if isinstance(array, jax.Array) else None
        if mesh is not None and not mesh.manual_axes and (mesh.size > 1 or mesh.explicit_axes):
            return cast(jax.Array, array)
    return None


def _dealt(
    function: Callable[..., Any],
    shared: Any,
    items: tuple[Array, ...],
    mesh: Mesh | AbstractMesh,
    size: int,
    gathers: bool,
) -> Any:
    """The mesh's axes must be automatic."""
    count = len(items[0])
    if count % mesh.size:
        items = tuple(item[np.arange(count + -count % mesh.size) % count] for item in items)

    def on_each_device(shared: Any, items: tuple[Array, ...]) -> Any:
        results = map_by_platform(function, shared, items, size=size)
        return jax.lax.all_gather(results, mesh.axis_names, tiled=True) if gathers else results

    split = PartitionSpec(mesh.axis_names)
    whole = PartitionSpec()
    sharded = jax.shard_map(
        on_each_device, mesh=mesh, in_specs=(whole, split), out_specs=whole if gathers else split, check_vma=False
    )
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):  # in place of one from the user's jax.set_mesh
        return jax.tree.map(lambda result: result[:count], sharded(shared, items))


_compiled = jax.jit(_dealt, static_argnums=(0, 3, 4, 5))


def _moved_to(mesh: Mesh, item: Array) -> Array:
    """The same layout on this mesh, whose axes may be of another type than those of the item's."""
    if isinstance(item, jax.Array) and isinstance(item.sharding, NamedSharding) and mesh_of(item):
        return jax.device_put(item, NamedSharding(mesh, item.sharding.spec))
    return item


def map_on_mesh(function: Callable[..., Any], shared: Any, items: tuple[Array, ...], mesh: Mesh, size: int = 0) -> Any:
    """Every process gets the whole result."""
    mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    if is_traced(shared, items):
        return _compiled(function, shared, items, mesh, size, True)
    results = _compiled(function, shared, tuple(_moved_to(mesh, item) for item in items), mesh, size, True)
    # One local copy of the replicated result keeps the mesh out of whatever the caller does next.
    return jax.tree.map(lambda result: jnp.asarray(np.asarray(result.addressable_data(0))), results)


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def map_where_they_lie(
    function: Callable[..., Any], shared: Any, arrays: tuple[Array, ...], batch_ndim: int, size: int = 0
) -> Any:
    """For arrays of which one is a `spread_array`. No item leaves its device, and the results lie as the items do."""
    sharding = jax.typeof(spread_array(arrays)).sharding
    mesh = sharding.mesh.update_axis_types(dict.fromkeys(sharding.mesh.axis_names, AxisType.Auto))
    batch = arrays[0].shape[:batch_ndim]

    def automatic(shared: Any, *arrays: Array) -> Any:
        items = [array.reshape(math.prod(batch), *array.shape[batch_ndim:]) for array in arrays]
        results = deferred(functools.partial(_dealt, mesh=mesh, size=size, gathers=False), function, shared, items)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    if not sharding.mesh.explicit_axes:
        return automatic(shared, *arrays)
    as_the_items = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:batch_ndim]))
    return jax.sharding.auto_axes(automatic, out_sharding=as_the_items)(shared, *arrays)
