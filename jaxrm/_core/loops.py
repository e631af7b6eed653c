"""Loops that run until they converge on a CPU, and for a fixed number of steps on an accelerator.

A loop of unknown length stops a GPU at every step to ask the host whether to go on. A loop that a
fixed count cuts short must report it as a failure, so that the simulator can repair that trial.

Beyond this module, only `gamma` and the small LP have an algorithm for each kind of device.
"""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool, Int

from jaxrm._core.batching import batch_max
from jaxrm._core.pytrees import select

Carry = TypeVar("Carry")

_FIXED = jax.make_user_context(default_value=False)  # part of the key of every jit cache


def fixed_steps(on: bool) -> contextlib.AbstractContextManager[None]:
    """Choose the kind of loop for what is traced inside this context."""
    return _FIXED(on)


def has_fixed_steps() -> bool:
    return bool(_FIXED.value)


def while_loop(
    unfinished: Callable[[Carry], Bool[Array, ""]],
    step: Callable[[Carry], Carry],
    start: Carry,
    usual_steps: int | None,
    written_out: bool = False,
) -> Carry:
    """`jax.lax.while_loop`, which stops after `usual_steps`, if given, under `fixed_steps`.

    Steps that are `written_out` can share one kernel, but each is compiled.
    """
    if usual_steps is None or not has_fixed_steps():
        return jax.lax.while_loop(unfinished, step, start)

    def masked(_: Array, carry: Carry) -> Carry:
        return select(unfinished(carry), step(carry), carry)

    return jax.lax.fori_loop(0, usual_steps, masked, start, unroll=written_out)


def length(needed: Int[Array, ""] | int, most: int) -> Int[Array, ""] | int:
    """The steps to take in a loop in which more than `needed` do no harm."""
    return most if has_fixed_steps() and not isinstance(needed, int) else needed


def shortcut(
    needed: Bool[Array, "*N"], full: Callable[[], Carry], quick: Callable[[], Carry]
) -> Carry:
    """`full()`, or on a CPU `quick()` if no trial needs more. Where not needed they must agree."""
    return full() if has_fixed_steps() else jax.lax.cond(batch_max(needed.any()), full, quick)


def when(needed: Bool[Array, ""], step: Callable[[Carry], Carry], state: Carry) -> Carry:
    """`step(state)`, which a CPU skips if no trial needs it. It must then change nothing.

    A loop of one step or none updates its arrays in place, where a `cond` would copy them.
    """
    if has_fixed_steps():
        return step(state)
    return jax.lax.fori_loop(0, batch_max(needed.astype(int)), lambda _, last: step(last), state)
