"""Rules for `vmap`: trials that agree on a branch or a loop's length, or lie along vector lanes."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree, Shaped

_Result = TypeVar("_Result")


@jax.custom_batching.custom_vmap
def batch_max(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """`value` or, under `vmap`, its largest in the batch, which is then not batched.

    A `cond` on a batched value runs both branches, and a loop of batched length copies its whole
    carry at every step. The caller must give the right answer for any larger value.
    """
    return value


@batch_max.def_vmap
def _(size: int, batched: list[bool], value: Shaped[Array, "*batch"]) -> tuple[Array, bool]:
    return batch_max(value.max()), False


def batch_last(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Make `vmap` append its axis to every argument of `function`, which must accept that.

    `vmap` puts the batch axis first, which leaves the compiler inner loops of length 5 or 10. With
    it last, every inner loop is long and contiguous, and runs several times faster.

    The result has no derivatives: its arguments are held constant.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _(
        size: int, batched: list[PyTree[bool]], *args: PyTree[Array]
    ) -> tuple[_Result, PyTree[bool]]:
        def to_lanes(leaf: Array, has_axis: bool) -> Array:
            return jnp.moveaxis(leaf, 0, -1) if has_axis else jnp.repeat(leaf[..., None], size, -1)

        result = mapped(*jax.tree.map(to_lanes, list(args), batched))
        result = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return lambda *args: mapped(*jax.lax.stop_gradient(args))


def with_row(tables: _Result, rows: PyTree[Array], index: Int[Array, ""] | int) -> _Result:
    """Each table with one row replaced. `index` is not negative, and stops at the last row.

    Under `vmap` JAX makes that a scatter, which reads the old row and checks the index in kernels
    of their own, even where all trials share it. This has no reverse mode.
    """
    return jax.tree.map(lambda table, row: _with_slice(0)(table, row, index), tables, rows)


@functools.cache
def _with_slice(axis: int) -> Callable[..., Array]:
    def update(table: Array, row: Array, index: Int[Array, ""]) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            table, row, index, axis, allow_negative_indices=False
        )

    mapped = jax.custom_batching.custom_vmap(update)

    @mapped.def_vmap
    def _(size: int, batched: list[bool], *given: Array) -> tuple[Array, bool]:
        if batched[2]:
            return jax.vmap(update, [0 if each else None for each in batched])(*given), True
        table, row = (
            x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            for x, has_axis in zip(given[:2], batched, strict=False)
        )
        return _with_slice(axis + 1)(table, row, given[2]), True

    return mapped
