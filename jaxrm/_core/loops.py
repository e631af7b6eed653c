"""Control flow that differs between a CPU and an accelerator, as `fixed_steps` chooses.

A loop of unknown length stops a GPU at every step to ask the host whether to go on, so there a loop
has a fixed length, and no work is skipped. A loop that this cuts short must report it as a failure,
so that the simulator can repair that trial.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxrm._core.batching import batch_last, batch_max, with_row
from jaxrm._core.pytrees import select
from jaxrm._core.tiles import Cellwise, in_tiles

Carry = TypeVar("Carry")

_FIXED = jax.make_user_context(default_value=False)  # part of the key of every jit cache
_SHORT = 16  # steps, which an accelerator writes out


def fixed_steps(on: bool) -> contextlib.AbstractContextManager[None]:
    """Choose an accelerator's forms, or a CPU's, for what is traced inside this context."""
    return _FIXED(on)


def either(cpu: Callable[[], Carry], accelerator: Callable[[], Carry]) -> Carry:
    """One of two ways to the same result. Only `kernels` and the small LP choose."""
    return accelerator() if _FIXED.value else cpu()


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
    if usual_steps is None or not _FIXED.value:
        return jax.lax.while_loop(unfinished, step, start)

    def masked(_: Array, carry: Carry) -> Carry:
        return select(unfinished(carry), step(carry), carry)

    return jax.lax.fori_loop(0, usual_steps, masked, start, unroll=written_out)


def backward(
    step: Callable[[Int[Array, ""], PyTree[Array], Carry], tuple[Carry, PyTree[Array]]],
    inputs: Callable[[Int[Array, ""]], PyTree[Array]],
    last: Carry,
    tables: PyTree[Shaped[Array, "T ..."]],
    first: Int[Array, ""] | int,
) -> PyTree[Shaped[Array, "T ..."]]:
    """Fill in the tables' rows by `step(period, inputs(period), carry)`, from period T to `first`.

    Earlier rows may be filled in too. It has a reverse mode unless `first` is traced.
    """
    is_traced = isinstance(first, jax.core.Tracer)
    periods = len(jax.tree.leaves(tables)[0])
    if _FIXED.value and periods <= _SHORT:
        each = jnp.arange(1, periods + 1)
        given = each, jax.vmap(inputs)(each)
        return jax.lax.scan(lambda x, at: step(*at, x), last, given, reverse=True, unroll=True)[1]

    def earlier(back: Int[Array, ""], both: tuple[Carry, PyTree[Array]]) -> tuple:
        period = periods - back
        carry, rows = step(period, inputs(period), both[0])
        if is_traced:
            return carry, with_row(both[1], rows, period - 1)
        write = jax.lax.dynamic_update_index_in_dim
        return carry, jax.tree.map(lambda *at: write(*at, period - 1, 0), both[1], rows)

    steps = periods if _FIXED.value and is_traced else periods - first + 1
    return jax.lax.fori_loop(0, steps, earlier, (last, tables))[1]


def shortcut(
    needed: Bool[Array, "*N"], full: Callable[[], Carry], quick: Callable[[], Carry]
) -> Carry:
    """`full()`, or on a CPU `quick()` if no trial needs more. Where not needed they must agree."""
    return full() if _FIXED.value else jax.lax.cond(batch_max(needed.any()), full, quick)


def when(needed: Bool[Array, ""], step: Callable[[Carry], Carry], state: Carry) -> Carry:
    """`step(state)`, which a CPU skips if no trial needs it. It must then change nothing.

    A loop of one step or none updates its arrays in place, where a `cond` would copy them.
    """
    if _FIXED.value:
        return step(state)
    return jax.lax.fori_loop(0, batch_max(needed.astype(int)), lambda _, last: step(last), state)


def each_cell(
    function: Cellwise,
    own: Sequence[Shaped[Array, ""]],
    tables: Sequence[Float[Array, "P *N"]],
    skipped: Int[Array, ""],
) -> Float[Array, "P *N"]:
    """An elementwise `function(own, index, *tables)`. A CPU may leave `skipped` rows at 1."""
    if _FIXED.value:
        index = jnp.arange(tables[0].size, dtype=jnp.uint32)
        return function(own, index, *map(jnp.ravel, tables)).reshape(tables[0].shape)
    return batch_last(functools.partial(in_tiles, function))(own, tables, skipped)
