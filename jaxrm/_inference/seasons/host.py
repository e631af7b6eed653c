"""Call compiled code on pytrees, from the host."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from jaxrm._compat.lapack import one_matrix_at_a_time
from jaxrm._core.compiling import cached_jit

Result = TypeVar("Result")

MANY_ROWS = 5000  # from here, optimising a pass over the rows saves more time than it takes


def call(function: Callable[..., object], *arguments: object, optimise: bool = False) -> PyTree:
    """Arrays are traced, and other leaves select a program. The result holds NumPy arrays."""
    return jax.device_get((_optimised if optimise else _unoptimised)(function, *arguments))


def _run(function: Callable[..., Result], *arguments: object) -> Result:
    return one_matrix_at_a_time(lambda: function(*arguments))()


_unoptimised, _optimised = (cached_jit(_run, optimisation=level) for level in (0, 1))
