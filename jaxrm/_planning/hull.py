"""The upper concave hull of a ladder's points (demand, revenue).

Only its corners are ever the best offer at a bid price. The step up to a corner adds some demand,
and its slope is the extra revenue for each extra sale.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_UNROLL = 32  # offers that are compared in one kernel

Ladders = Float[Array, "T K *M"]


def steps(mean: Ladders, prices: Float[Array, "#T K *M"]) -> tuple[Ladders, Ladders]:
    """The demand and the slope of the step up to each corner. Both are 0 for any other offer."""
    slope, offers = arriving_slopes(mean, prices), jax.lax.broadcasted_iota(int, mean.shape, 1)

    def uncovered(k: Int[Array, ""], so_far: Bool[Array, "T K *M"]) -> Bool[Array, "T K *M"]:
        """An offer is under the hull if one that sells as much is reached as steeply."""
        other, other_slope = _offer(k, mean, slope)
        wins_a_tie = (other > mean) | (k < offers)
        steeper = jnp.where(wins_a_tie, other_slope >= slope, other_slope > slope)
        return so_far & ~((other >= mean) & steeper)

    is_corner, other = _over_offers(uncovered, slope > 0), mean[:, None]
    below = jnp.where((other < mean[:, :, None]) & is_corner[:, None], other, 0).max(axis=2)
    return jnp.where(is_corner, mean - below, 0), jnp.where(is_corner, slope, 0)


def arriving_slopes(mean: Ladders, prices: Float[Array, "#T K *M"]) -> Ladders:
    """The bid price up to which each offer beats closing, and every offer that sells less.

    So the best offer at a bid price is the one that sells most, of those whose slope reaches it.
    """

    def steepest_fall(k: Int[Array, ""], so_far: Ladders) -> Ladders:
        other, other_price = _offer(k, mean, prices)
        # In this form, equal prices give just that price.
        fall = (other_price - prices) * (other / (mean - other))
        return jnp.where(other < mean, jnp.maximum(so_far, fall), so_far)

    return jnp.where(mean > 0, prices - _over_offers(steepest_fall, jnp.zeros_like(mean)), 0)


def _offer(k: Int[Array, ""], *ladders: Array) -> list[Float[Array, "#T 1 *M"]]:
    return [jax.lax.dynamic_index_in_dim(each, k, 1) for each in ladders]


def _over_offers(step: Callable[[Array, Array], Array], start: Array) -> Array:
    count = start.shape[1]
    return jax.lax.fori_loop(0, count, step, start, unroll=min(count, _UNROLL))
