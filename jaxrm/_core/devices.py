"""How the host treats a CPU and an accelerator differently. `loops` has the side of traced code."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jax.stages import Compiled, Lowered

from jaxrm._compat import lapack, xla
from jaxrm._core import checks

_Result = TypeVar("_Result")

_CPU_WIDEST, _CPU_BYTES = 256, 2**23  # wider blocks fall out of the cache and gain nothing
_ACCELERATOR_WIDEST = 2**16
_ACCELERATOR_BYTES = 2**28  # for a block, if the device does not report its memory
_ACCELERATOR_SHARE = 1 / 8  # of its memory for a block; two run at once, and each may need repair


class BlockLimits(NamedTuple):
    """What suits blocks of trials on one device.

    Attributes:
        trials: The most in a block.
        memory: The bytes that a block may take.
        workers: The blocks that run at once.
        shares: The blocks that it takes to keep the device busy.
        fixed_steps: Whether loops have a fixed length. JAXRM_FIXED_STEPS=1 or 0 forces the choice.
    """

    trials: int
    memory: int
    workers: int
    shares: int
    fixed_steps: bool


def block_limits(device: jax.Device, cores: int) -> BlockLimits:
    """For a device that has so many of the host's cores."""
    if _is_cpu(device):
        workers = cores if lapack.can_rewrite() else 1
        limits = BlockLimits(_CPU_WIDEST, _CPU_BYTES, workers, workers, fixed_steps=False)
    else:  # one block computes while another is read back
        memory = (device.memory_stats() or {}).get("bytes_limit")
        memory = int(memory * _ACCELERATOR_SHARE) if memory else _ACCELERATOR_BYTES
        limits = BlockLimits(_ACCELERATOR_WIDEST, memory, 2, 1, fixed_steps=True)
    if forced := os.environ.get("JAXRM_FIXED_STEPS"):
        forced = checks.one_of("JAXRM_FIXED_STEPS", forced, ("0", "1"))
        return limits._replace(fixed_steps=forced == "1")
    return limits


def local() -> list[jax.Device]:
    """Those that JAX is set to use. The first is the default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def compiler(lowered: Lowered, device: jax.Device, optimisation: int) -> Callable[[], Compiled]:
    """Any thread may call the result. `optimisation` is XLA's level on a CPU."""
    options = xla.cpu_options(optimisation) if _is_cpu(device) else {}
    return lambda: lowered.compile(options)


def safe_in_batches(
    function: Callable[..., _Result], device: jax.Device | None = None
) -> Callable[..., _Result]:
    """For a function that factors batches of matrices, which can deadlock a CPU."""
    return lapack.one_matrix_at_a_time(function) if _is_cpu(device or local()[0]) else function


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For JAX's share of the host's work. It runs on the CPU, unless JAX_PLATFORMS omits that."""
    platforms = jax.config.jax_platforms or "cpu"  # type: ignore[attr-defined]
    with jax.enable_x64(True), jax.default_device("cpu" if "cpu" in platforms else None):
        yield


def _is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"
