import os
from pathlib import Path

import jax
import matplotlib
import pytest

# Each parallel worker keeps to its own cores. Otherwise the thread pools of XLA and BLAS wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which start later
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    worker, workers = int(os.environ["PYTEST_XDIST_WORKER"][2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[worker::workers] or cores)

# The tests compile far longer than they run. The examples and `programs/` use the optimising compiler.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXSPEC_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXSPEC_TEST_DATA to the folder of public test files")
    return Path(folder).resolve()


@pytest.fixture(scope="module", autouse=True)
def precision(request):
    """What users call on data is tested in JAX's default mode, float32, unless its module is marked `float64`."""
    is_default = request.path.parent.name in ("cli", "inference", "intake", "io")
    jax.config.update("jax_enable_x64", not is_default or bool(request.node.get_closest_marker("float64")))
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32_mode():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that JAX compiles."""
    events = []

    def listen(name, *_, **__):
        if name == "/jax/core/compile/backend_compile_duration":
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
