"""The exact LP for one resource with no loop, for a small grid on an accelerator.

A period's offers are points (use, revenue), and only the corners of their concave hull are worth
making. Each step up to a corner has a slope, and stock goes to the steepest steps of the season
first. Comparing every pair of steps stands in for sorting them, so the work is (T·K)², but it
takes a few kernels where the search on the bid price takes a hundred. It has no derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

_MOST_CELLS, _MOST_OFFERS = 256, 32


def suits(mean: Float[Array, "T K"]) -> bool:
    return mean.size <= _MOST_CELLS and mean.shape[1] <= _MOST_OFFERS


def solve_by_hull(
    mean: Float[Array, "T K"],
    prices: Float[Array, "P K"],
    stock: Float[Array, ""],
    start: ArrayLike,
) -> tuple[Float[Array, "T K"], Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The fields of an `LPSolution`. Steps of equal slope are taken equally far."""
    period = jax.lax.broadcasted_iota(int, mean.shape, 0) + 1
    largest = jnp.finfo(mean.dtype).max / (2 * len(mean))  # so that no total overflows
    valid = (mean >= 0) & (mean * jnp.maximum(abs(prices), 1) <= largest)
    slope = jnp.where(period * valid >= start, _slopes(mean, prices), 0)
    is_corner, is_lower = slope > 0, mean[:, None] < mean[:, :, None]
    step = mean - jnp.where(is_lower & is_corner[:, None], mean[:, None], 0).max(axis=2)
    steps, slopes = jnp.where(is_corner, step, 0).ravel(), slope.ravel()
    steeper = jnp.where(slopes > slope[..., None], steps, 0).sum(axis=2)
    as_steep = jnp.where(slopes == slope[..., None], steps, 0).sum(axis=2)
    taken = jnp.where(is_corner, jnp.clip((stock - steeper) / as_steep, 0, 1), 0)
    beyond = jnp.where(is_lower, taken[:, :, None], 0).max(axis=1)
    x = jnp.maximum(taken - beyond, 0)
    value, bid = jnp.where(x > 0, x * mean * prices, 0).sum(), jnp.where(taken < 1, slope, 0).max()
    return x, value, bid, (period * ~valid < start).all()


def _slopes(mean: Float[Array, "T K"], prices: Float[Array, "P K"]) -> Float[Array, "T K"]:
    """Of the step up to each corner of the hull, and 0 for any other offer."""
    offers = np.arange(mean.shape[1])
    arriving, leaving = jnp.broadcast_to(prices, mean.shape), jnp.zeros_like(mean)  # from closing
    for k in offers:  # written out, this is one kernel
        other, other_price = mean[:, k, None], prices[:, k, None]
        # Of equal means the earlier counts as higher, so that it wins a tie.
        is_higher = jnp.where(offers <= k, mean >= other, mean > other)
        # In this form a pair has one slope from both sides, and equal prices give just that price.
        high_price = jnp.where(is_higher, prices, other_price)
        gap = high_price - jnp.where(is_higher, other_price, prices)
        rise = gap * (jnp.minimum(mean, other) / abs(mean - other))
        chord = high_price + jnp.where(gap == 0, 0, rise)
        arriving = jnp.where(is_higher, jnp.minimum(arriving, chord), arriving)
        leaving = jnp.where(is_higher, leaving, jnp.maximum(leaving, chord))
    return jnp.where((mean > 0) & (arriving > leaving), arriving, 0)
