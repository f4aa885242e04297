"""The machine's limits, its place in a cluster, and its accelerator, for which the CPU stands in."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.runtime.execution import batching
from jaxspec.runtime.limits import group_cores, group_memory


@pytest.mark.parametrize(
    ("groups", "files", "memory", "cores"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/memory.max": "9000",
                "slurm/job_7/memory.max": "4000",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/cpu.max": "250000 100000",
                "slurm/job_7/step_0/cpu.max": "max 100000",
                "slurm/job_8/memory.max": "10",
            },
            4000,
            3,
        ),
        (
            "5:memory:/docker/a1\n3:cpu,cpuacct:/docker/a1\n1:name=systemd:/",
            {
                "memory/memory.limit_in_bytes": "7000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/docker/a1/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/docker/a1/cpu.cfs_period_us": "100000",
            },
            7000,
            1,
        ),
        ("0::/", {}, math.inf, math.inf),
    ],
)
def test_limits_are_those_of_the_job(tmp_path, groups, files, memory, cores):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{own}": files[own] for own in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (group_memory(tmp_path), group_cores(tmp_path)) == (memory, cores)


@pytest.mark.parametrize(("tasks", "expected"), [("2", [[0, 1, 2, 3]]), ("8", [None]), ("1", [])])
def test_a_process_with_a_node_to_itself_takes_all_its_gpus(monkeypatch, tasks, expected):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda local_device_ids: calls.append(local_device_ids))
    for name, value in {
        "SLURM_STEP_NUM_TASKS": tasks,
        "SLURM_STEP_NUM_NODES": "2",
        "CUDA_VISIBLE_DEVICES": "4,5,6,7",
    }.items():
        monkeypatch.setenv(name, value)
    assert js.join_cluster().size == jax.device_count()
    assert calls == expected


def test_on_an_accelerator_only_the_first_call_waits(monkeypatch):
    monkeypatch.setattr(batching, "is_accelerated", lambda *_: True)
    estimator = js.Estimator(js.Grid((16, 16), 1.0), [1.0, 3.0], tapers=js.Boxcar())
    good = jnp.asarray(np.random.default_rng(0).normal(size=(16, 16)))
    with pytest.raises(ValueError, match="NaN"):
        estimator(good * jnp.nan)
    assert estimator(good) == estimator(good)
    assert jnp.isnan(estimator(good * jnp.nan)).all()


@pytest.mark.parametrize("method", ["pseudo", "optimal"])
def test_an_accelerator_estimates_what_the_host_does(monkeypatch, compilations, method):
    sky = js.simulate(jax.random.key(0), js.Grid((40, 44), 1.0), lambda k: (k + 0.3) ** -2.0)
    mask = np.random.default_rng(0).random(sky.shape) > 0.005
    expected = js.estimate(sky, 1.0, mask, [0.6, 1.5, 3.0], method=method)
    monkeypatch.setattr(Lattice, "is_offloaded", True)
    compilations.clear()
    found = js.estimate(sky, 1.0, mask, [0.6, 1.5, 3.0], method=method)
    assert compilations
    assert np.all(np.abs(found.power - expected.power) < 0.01 * expected.error)
    np.testing.assert_allclose(found.error, expected.error, rtol=0.06)
