"""Operations on arrays that have one form for a CPU, and another for an accelerator.

A CPU pays for arithmetic, and for every loop that it cannot vectorise. A GPU pays for each kernel.
The two forms agree up to rounding, so no caller need know which it got.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from jaxrm._core import elementary, sums
from jaxrm._core.batching import batch_max, with_row
from jaxrm._core.loops import either
from jaxrm._core.pytrees import select

Tables = TypeVar("Tables")

_COUNTED = 128  # entries that an accelerator's search compares at once
_FEW_CELLS = 256  # of a table that it writes whole


def log(x: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """`elementary.log`, with its limits. A GPU has its own."""
    return either(lambda: elementary.log(x), lambda: jnp.log(x))


def apart(x: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """`elementary.once`, where only a CPU's speed needs it."""
    return either(lambda: elementary.once(x), lambda: x)


def stored(vector: Float[Array, " N"]) -> Float[Array, " N"]:
    """`apart` for a short vector that is read only once. No kernel fuses through a product."""
    identity = np.eye(len(vector))
    return either(lambda: jnp.matmul(vector, identity, precision="highest"), lambda: vector)


def copied(array: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """For an array that is about to be updated. In place, a CPU would do one number at a time."""

    def from_a_hidden_start() -> Float[Array, "*N"]:
        rows, first = jnp.atleast_2d(array), jax.lax.optimization_barrier(jnp.zeros((), int))
        padded = jnp.pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1))
        return jax.lax.dynamic_slice_in_dim(padded, first, len(rows)).reshape(array.shape)

    return either(from_a_hidden_start, lambda: array) if array.ndim else array


def beside(count: Int[Array, ""], other: Float[Array, "*N"]) -> Int[Array, ""]:
    """`count`, whose next use a GPU puts in the kernel of `other`, and not in one of its own."""
    return either(lambda: count, lambda: count + (0 * other > 1).any())


def times_first(rows: Float[Array, "W F"], vector: Float[Array, " D"]) -> Float[Array, " W"]:
    """`rows @ vector[:F]`. A GPU joins products of one length into one kernel."""
    size = rows.shape[1]
    rest = (0, 0), (0, len(vector) - size)
    return either(lambda: rows @ vector[:size], lambda: jnp.pad(rows, rest) @ vector)


def best_row(options: Float[Array, "K N"]) -> tuple[Float[Array, " N"], Int[Array, " N"]]:
    """The largest of each column, and the first row that has it."""

    def by_equality() -> tuple[Float[Array, " N"], Int[Array, " N"]]:
        # Both must read one copy. Worked out again, an option may round otherwise and equal none.
        stored, rows = elementary.once(options), np.arange(len(options), dtype=np.int32)[:, None]
        best = stored.max(axis=0)
        return elementary.once(best), jnp.where(stored == best, rows, len(options)).min(axis=0)

    return either(by_equality, lambda: (options.max(axis=0), jax.lax.argmax(options, 0, np.int32)))


def convolved_gaps(
    rows: Float[Array, "K J"], tops: Float[Array, " K"], other: Float[Array, " N"]
) -> Float[Array, "K N"]:
    """The first N terms of row k's convolution with `tops[k] - other`."""
    rows = rows[:, : len(other)]

    def by_products() -> Float[Array, "K N"]:
        rest = (0, 0), (0, len(other) - rows.shape[1])
        running = jnp.pad(sums.running_sum(rows), rest, mode="edge")
        return tops[:, None] * running - sums.convolved(rows, other)

    def by_one_sum() -> Float[Array, "K N"]:
        lags, gaps = (
            np.arange(len(other))[:, None] - np.arange(rows.shape[1]),
            tops[:, None] - other,
        )
        lagged = gaps.at[:, lags.clip(0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(lags >= 0, rows[:, None] * lagged, 0).sum(axis=2)

    return either(by_products, by_one_sum)


def count_above(
    table: Shaped[Array, "C J"], row: Int[Array, "*N"], value: Array, most: Int[ArrayLike, ""]
) -> Int[Array, "*N"]:
    """In rows that fall. J is a power of two, and no count is above `most` or reaches J."""
    flat, before = jnp.ravel(table), row * table.shape[1] - 1

    def is_above(place: Int[Array, "..."]) -> Bool[Array, "..."]:
        return flat.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False) > value

    def by_halves() -> Int[Array, "*N"]:
        def bisect(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step, last = carry
            return step >> 1, jnp.where(is_above(last + step), last + step, last)

        first_step = 1 << (31 - jax.lax.clz(batch_max(jnp.maximum(most, 1))))
        return jax.lax.while_loop(lambda at: at[0] > 0, bisect, (first_step, before))[1]

    def by_counting() -> Int[Array, "*N"]:
        last, span = before, table.shape[1]
        while span > 1:
            step = max(span // _COUNTED, 1)
            moves = np.arange(step, span, step).reshape(-1, *[1] * value.ndim)
            last, span = last + step * is_above(last + moves).sum(axis=0), step
        return last

    return either(by_halves, by_counting) - before


def updated_cells(
    tables: Tables,
    cell: Int[Array, "*M"],
    row: Int[Array, ""] | int,
    wanted: Bool[Array, "*M"],
    update: Callable[[Tables], Tables],
) -> tuple[Tables, Tables]:
    """The values in some flat cells of tables [P, K, *M], and the tables after an update.

    The cells are one for each of M, all in one row. Those `wanted` get an elementwise `update`.
    """
    shape = jax.tree.leaves(tables)[0].shape

    def row_of(table: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(table, row, keepdims=False)

    def by_row() -> tuple[Tables, Tables]:
        old, size = jax.tree.map(lambda table: table.ravel()[cell], tables), math.prod(shape[1:])
        hit = (row * size + np.arange(size).reshape(shape[1:]) == cell) & wanted
        # Each table is written only after all are read, so that XLA need not copy them.
        return old, with_row(tables, select(hit, update(old), jax.tree.map(row_of, tables)), row)

    def in_one_kernel() -> tuple[Tables, Tables]:
        own = jnp.arange(math.prod(shape)).reshape(shape) == cell
        old = jax.tree.map(lambda table: row_of(jnp.where(own, table, 0)).sum(axis=0), tables)
        return old, select(own & wanted, update(tables), tables)

    return either(by_row, in_one_kernel if math.prod(shape) <= _FEW_CELLS else by_row)
