"""XLA's options for a CPU, which are not a stable interface."""

import functools
from typing import Any

import jax

Options = dict[str, Any]  # XLA takes whole numbers too, which JAX's own annotation leaves out

CPU_OPTIONS: Options = {
    # Every core already has a block, so splitting a kernel over threads only adds hand-overs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Where XLA still has them, its older emitters vectorise better and compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # Left alone, XLA uses half the lanes of a processor with AVX-512.
    "xla_cpu_prefer_vector_width": 512,
}


def cpu_options(optimisation: int | None = None) -> Options:
    """Those of CPU_OPTIONS that this version of XLA knows. Without them a loop is only slower.

    At `optimisation` 0 a program compiles about three times as fast, and runs four times as slowly.
    The default is 1: higher levels take a fifth longer to compile, and run no faster.
    """
    if optimisation is None:
        optimisation = int(not jax.config.values["jax_disable_most_optimizations"])
    return _known_options(optimisation)


@functools.cache
def _known_options(optimisation: int) -> Options:
    level = {"xla_backend_optimization_level": optimisation}
    trivial = jax.jit(lambda: ()).lower()
    known = {}
    for name, value in (CPU_OPTIONS | level).items():
        try:
            trivial.compile({name: value})
        except (jax.errors.JaxRuntimeError, TypeError, ValueError):
            continue
        known[name] = value
    return known
