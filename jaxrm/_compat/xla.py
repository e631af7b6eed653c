"""XLA's options for a CPU, which are not a stable interface."""

import functools
from typing import Any

import jax

Options = dict[str, Any]  # XLA takes whole numbers too, which JAX's own annotation leaves out

# LLVM's levels. Level 0 compiles three times as fast as these, and runs four times as slowly. The
# full one takes a fifth longer to compile, and gains a tenth on elementwise work alone.
USUAL, FULL = 1, 3

CPU_OPTIONS: Options = {
    # Every core already has a block, so splitting a kernel over threads only adds hand-overs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Where XLA still has them, its older emitters vectorise better and compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # Left alone, XLA uses half the lanes of a processor with AVX-512.
    "xla_cpu_prefer_vector_width": 512,
}


def cpu_options(optimisation: int = USUAL) -> Options:
    """Those of CPU_OPTIONS that this version of XLA knows. Without them a loop is only slower."""
    is_off = jax.config.values["jax_disable_most_optimizations"]
    return _known_options(0 if is_off else optimisation)


@functools.cache
def _known_options(optimisation: int) -> Options:
    level = {"xla_backend_optimization_level": optimisation}
    trivial = jax.jit(lambda: ()).lower()
    known: Options = {}
    for name, value in (CPU_OPTIONS | level).items():
        try:
            trivial.compile(Options({name: value}))
        except (jax.errors.JaxRuntimeError, TypeError, ValueError):
            continue
        known[name] = value
    return known
