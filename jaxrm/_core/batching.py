"""Let the trials of a `vmap` agree on a branch or a loop's length."""

import jax
from jaxtyping import Array, Shaped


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
