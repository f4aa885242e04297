"""Spreading separate jobs over devices and processes, so that every process gets every result."""

import concurrent.futures
import io
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.progress import track

Arrays: TypeAlias = dict[str, np.ndarray]


def _shared_between_processes(done: dict[int, Arrays]) -> dict[int, Arrays]:
    """Results differ in their shapes and keys, so they travel as the bytes of an archive."""
    from jax.experimental.multihost_utils import process_allgather

    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **{f"{job}/{name}": array for job in done for name, array in done[job].items()})
    own = np.frombuffer(file.getvalue(), np.uint8)
    sizes = np.ravel(process_allgather(np.array(len(own), np.int32)))
    everything: dict[int, Arrays] = {}
    for content, size in zip(process_allgather(np.pad(own, (0, sizes.max() - len(own)))), sizes, strict=True):
        with np.load(io.BytesIO(np.asarray(content)[:size].tobytes())) as archive:
            for key, array in archive.items():
                job, name = key.split("/")
                everything.setdefault(int(job), {})[name] = array
    return everything


def map_jobs(work: Callable[[int], Arrays], jobs: Sequence[int], mesh: Mesh | None, label: str) -> list[Arrays]:
    """`work(job)` in float64, with the jobs dealt in turn to the mesh's devices, or else to one of each process."""
    one_each = {device.process_index: device for device in reversed(jax.devices())}
    devices = [one_each[index] for index in sorted(one_each)] if mesh is None else list(mesh.devices.flat)
    places = {job: devices[turn % len(devices)] for turn, job in enumerate(jobs)}
    own = [job for job in jobs if places[job].process_index == jax.process_index()]

    def on_its_device(job: int) -> Arrays:
        with jax.default_device(places[job]), float64():
            return work(job)

    if (threads := len({places[job] for job in own})) > 1:
        pool = concurrent.futures.ThreadPoolExecutor(threads)
        try:
            futures = {job: pool.submit(on_its_device, job) for job in own}
            done = {job: futures[job].result() for job in track(own, label)}
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        done = {job: on_its_device(job) for job in track(own, label)}
    if len({device.process_index for device in devices}) > 1:
        done = _shared_between_processes(done)
    return [done[job] for job in jobs]
