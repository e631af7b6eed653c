"""Run a batch of small problems side by side, one to a vector lane.

`vmap` puts the batch axis first, which leaves the compiler inner loops of length 5 or 10. With the
batch axis last, every inner loop is long and contiguous, and the solvers run several times faster.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Up to this length, a reduction is faster written out: it fuses into one elementwise kernel.
UNROLL_LIMIT = 16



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


def total(array: Array) -> Array:
    """The sum over the first axis. As a product with ones it is vectorised on CPUs; `sum` is not."""
    return jnp.tensordot(jnp.ones(len(array), array.dtype), array, 1, precision="highest")
