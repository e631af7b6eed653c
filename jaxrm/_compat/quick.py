"""XLA options for programs that run once or twice, and so spend most of their time compiling."""

import functools

import jax


@functools.cache
def quick_compile_options(optimise: bool) -> dict[str, int | bool]:
    """Without `optimise` a program compiles three times as fast, and runs four times as slowly."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": int(optimise)}
    try:
        jax.jit(lambda: ()).lower().compile(wanted)
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):  # this XLA does not know them
        return {}
    return wanted
