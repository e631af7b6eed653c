import os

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
    os.environ["JAXRM_CACHE_DIR"] = str(shared / "programs")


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
