"""The upper concave hull of a ladder's points (demand, revenue).

Only its corners are ever the best offer at a bid price. The step up to a corner adds some demand,
and its slope is the extra revenue for each extra sale.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_UNROLL = 32  # offers that are compared in one kernel

Ladders = Float[Array, "T K *M"]


def steps(mean: Ladders, prices: Float[Array, "#T K *M"]) -> tuple[Ladders, Ladders]:
    """The demand and the slope of the step up to each corner. Both are 0 for any other offer."""
    slope = _slopes(mean, prices)
    is_corner, other = slope > 0, mean[:, None]
    below = jnp.where((other < mean[:, :, None]) & is_corner[:, None], other, 0).max(axis=2)
    return jnp.where(is_corner, mean - below, 0), slope


def _slopes(mean: Ladders, prices: Float[Array, "#T K *M"]) -> Ladders:
    offers = jax.lax.broadcasted_iota(int, mean.shape, 1)

    def compare(k: Int[Array, ""], slopes: tuple[Ladders, Ladders]) -> tuple[Ladders, Ladders]:
        other, other_price = (jax.lax.dynamic_index_in_dim(x, k, 1) for x in (mean, prices))
        # Of equal means the earlier counts as higher, so that it wins a tie.
        is_higher = jnp.where(offers <= k, mean >= other, mean > other)
        # In this form a pair has one slope from both sides, and equal prices give just that price.
        high_price = jnp.where(is_higher, prices, other_price)
        gap, apart = high_price - jnp.where(is_higher, other_price, prices), abs(mean - other)
        rise = gap * (jnp.minimum(mean, other) / jnp.where(apart > 0, apart, 1))
        upright = jnp.where(gap > 0, jnp.inf, -jnp.inf)
        chord = high_price + jnp.where(gap == 0, 0, jnp.where(apart > 0, rise, upright))
        arriving, leaving = slopes
        return (
            jnp.where(is_higher, jnp.minimum(arriving, chord), arriving),
            jnp.where(is_higher, leaving, jnp.maximum(leaving, chord)),
        )

    from_closing = jnp.broadcast_to(prices, mean.shape).astype(mean.dtype), jnp.zeros_like(mean)
    count = mean.shape[1]
    arriving, leaving = jax.lax.fori_loop(
        0, count, compare, from_closing, unroll=min(count, _UNROLL)
    )
    return jnp.where((mean > 0) & (arriving > leaving), arriving, 0)
