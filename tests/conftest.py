import gc
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

plt.switch_backend("Agg")
# Tests spend most of their time compiling, and this makes that three times as fast.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Most of the rest is tracing and lowering, which need not record each line of source.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The workers and subprocesses of one run share compiled programs, and no other run does."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = str(shared / "programs")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    import jax

    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Each compiled program takes dozens of Linux's 65,530 memory maps. XLA crashes without one."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") < 25_000:
        return
    import jax

    from jaxrm._core.compiling import Recent

    for each in gc.get_objects():
        if type(each) is Recent:
            each._values.clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles."""
    import jax

    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
