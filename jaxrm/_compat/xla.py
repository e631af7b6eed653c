"""XLA's options for a CPU, and compiled programs as bytes. Neither is a stable interface."""

import functools
import hashlib
import pickle
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Lowered

Options = dict[str, Any]  # XLA takes whole numbers too, which JAX's own annotation leaves out

CPU_OPTIONS: Options = {
    # Every core already has a block, so splitting a kernel over threads only adds hand-overs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Where XLA still has them, its older emitters vectorise better and compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # Left alone, XLA uses half the lanes of a processor with AVX-512.
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def cpu_options(optimisation: int | None = None) -> Options:
    """Those of CPU_OPTIONS that this version of XLA knows. Without them a loop is only slower.

    At `optimisation` 0 a program compiles about three times as fast, and runs four times as slowly.
    """
    level: Options = (
        {} if optimisation is None else {"xla_backend_optimization_level": optimisation}
    )
    trivial = jax.jit(lambda: ()).lower()
    known = {}
    for name, value in (CPU_OPTIONS | level).items():
        try:
            trivial.compile({name: value})
        except (jax.errors.JaxRuntimeError, TypeError, ValueError):
            continue
        known[name] = value
    return known


def digest(lowered: Lowered) -> str | None:
    """Of all that a program computes with. None if some of that is hidden, or of this process."""
    text = lowered.as_text()
    # Newer JAX passes large constants as arguments, so the text lacks their values.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    if "callback" in text or len(constants) != text.count("jax.const = true"):
        return None
    found = hashlib.sha256(text.encode())
    for constant in constants:
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        found.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return found.hexdigest()


def to_bytes(program: Compiled) -> bytes | None:
    """None if JAX cannot store this program, which is then compiled again in each process."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None  # a program that came from JAX's own cache serialises without its kernels
    try:
        from jax.experimental.serialize_executable import serialize

        stored = pickle.dumps(serialize(program))
    except Exception:
        return None
    # numpyro orders a distribution's arrays differently in each process.
    return None if b"numpyro.distributions" in stored else stored


def from_bytes(stored: bytes, devices: Sequence[jax.Device]) -> Compiled | None:
    """None if JAX cannot load it. The bytes hold machine code, so they must be our own."""
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        if b"lapack_" in stored or devices[0].platform != "cpu":
            _load_linear_algebra()
        code, inputs, outputs = pickle.loads(stored)
        return deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
    except Exception:
        return None


@functools.cache
def _load_linear_algebra() -> None:
    """jaxlib finds LAPACK only when it lowers a call to it, and a stored program skips that."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
