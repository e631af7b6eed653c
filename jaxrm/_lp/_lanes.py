"""Run a batch of small problems side by side, one to a vector lane.

`vmap` puts the batch axis first, which leaves the compiler inner loops of length 5 or 10. With the
batch axis last, every inner loop is long and contiguous, and the solvers run several times faster.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Up to this length, a reduction is faster written out: it fuses into one elementwise kernel.
UNROLL_LIMIT = 16

_REDUCTIONS = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.minimum: jnp.min}


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` append its axis to every argument of `function`, which must accept that.

    The result has no derivatives: its arguments are held constant.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> tuple[Any, Any]:
        lanes = [
            jnp.moveaxis(arg, 0, -1) if has_axis else jnp.repeat(arg[..., None], size, axis=-1)
            for arg, has_axis in zip(args, batched, strict=True)
        ]
        result = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), mapped(*lanes))
        return result, jax.tree.map(lambda _: True, result)

    return lambda *args: mapped(*jax.lax.stop_gradient(args))


def fold(operation: Any, array: Array) -> Array:
    """Reduce the first axis by `jnp.add`, `jnp.maximum` or `jnp.minimum`."""
    if len(array) > UNROLL_LIMIT:
        return _REDUCTIONS[operation](array, axis=0)  # type: ignore[operator]
    return functools.reduce(operation, list(array))
