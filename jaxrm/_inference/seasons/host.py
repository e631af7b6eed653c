"""Call compiled code on pytrees, from the host."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxrm._compat.lapack import one_matrix_at_a_time
from jaxrm._compat.quick import quick_compile_options
from jaxrm._core import pytrees

Result = TypeVar("Result")

MANY_ROWS = 5000  # from here, optimising a pass over the rows saves more time than it takes


def call(function: Callable[..., Result], *arguments: object, optimise: bool = False) -> Result:
    """Arrays are traced, and other leaves key the cache. The result holds NumPy arrays."""
    skeleton, arrays = pytrees.split(arguments)
    return jax.device_get(_jitted(optimise)(function, skeleton, arrays))


@functools.cache
def _jitted(optimise: bool) -> Callable[..., object]:
    def run(function: Callable[..., Result], skeleton: pytrees.Skeleton, arrays: list) -> Result:
        with jax.default_matmul_precision("highest"):
            return one_matrix_at_a_time(lambda arrays: function(*skeleton.fill(arrays)))(arrays)

    return jax.jit(run, static_argnums=(0, 1), compiler_options=quick_compile_options(optimise))
