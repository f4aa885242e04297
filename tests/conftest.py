import os
from pathlib import Path

import jax
import matplotlib
import pytest

# The tests compile far longer than they run. The examples in CI use the optimising compiler.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
os.environ["JAXSPEC_CACHE"] = "off"  # commands started by tests leave the user's cache alone


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXSPEC_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXSPEC_TEST_DATA to the folder of public test files")
    return Path(folder).resolve()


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
