"""The Laplace update of one Gaussian quantity by one observation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrm._core import loops

_USUAL_STEPS = 8  # they reach 10 on the link's scale, and the next full fit mends any shortfall


def scalar_fit(
    log_prob: Callable[[Array], Array], centre: Float[Array, ""], variance: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """How far one observation moves a Gaussian's mode, and its curvature there."""

    def newton(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        move, _, _, steps = carry
        first, second = jax.jvp(jax.grad(log_prob), (centre + move,), (jnp.ones(()),))
        weight = jnp.maximum(-second, 0)
        radius = 2 / (1 + steps / 4)  # a shrinking trust region, so that steps cannot cycle
        step = jnp.clip((first * variance - move) / (1 + weight * variance), -radius, radius)
        return move + step, weight, step, steps + 1

    def unfinished(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        return (jnp.abs(carry[2]) > 0.05) & (carry[3] < 30)

    zero = jnp.zeros(())
    return loops.while_loop(unfinished, newton, (zero, zero, zero + 1, zero), _USUAL_STEPS)[:2]
