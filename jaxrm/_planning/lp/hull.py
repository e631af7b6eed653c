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

MOST_CELLS = 256


def solve_by_hull(
    mean: Float[Array, "T K"],
    prices: Float[Array, "P K"],
    stock: Float[Array, ""],
    start: ArrayLike,
) -> tuple[Float[Array, "T K"], Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The fields of an `LPSolution`. Steps of equal slope are taken equally far."""
    planned = jax.lax.broadcasted_iota(int, mean.shape, 0) + 1 >= start
    largest = jnp.finfo(mean.dtype).max / (2 * len(mean))  # so that no total overflows
    valid = (mean >= 0) & (mean * jnp.maximum(abs(prices), 1) <= largest)
    slope = jnp.where(planned & valid, _slopes(mean, prices), 0)
    is_corner, is_lower = slope > 0, mean[:, None] < mean[:, :, None]
    step = mean - jnp.where(is_lower & is_corner[:, None], mean[:, None], 0).max(axis=2)
    steps, slopes = jnp.where(is_corner, step, 0).ravel(), slope.ravel()
    steeper = jnp.where(slopes > slope[..., None], steps, 0).sum(axis=2)
    as_steep = jnp.where(slopes == slope[..., None], steps, 0).sum(axis=2)
    taken = jnp.where(is_corner, jnp.clip((stock - steeper) / as_steep, 0, 1), 0)
    beyond = jnp.where(is_lower, taken[:, :, None], 0).max(axis=1)
    x = jnp.maximum(taken - beyond, 0)
    value, bid = jnp.where(x > 0, x * mean * prices, 0).sum(), jnp.where(taken < 1, slope, 0).max()
    return x, value, bid, (valid | ~planned).all()


def _slopes(mean: Float[Array, "T K"], prices: Float[Array, "P K"]) -> Float[Array, "T K"]:
    """Of the step up to each corner of the hull, and 0 for any other offer."""
    own, other = mean[:, :, None], mean[:, None]
    own_price, other_price = prices[:, :, None], prices[:, None]
    # Of equal means the earlier counts as higher, so that it wins a tie. So does an offer itself.
    is_higher = jnp.where(np.tri(mean.shape[1], dtype=bool).T, own >= other, own > other)
    # In this form a pair has one slope from both sides, and equal prices give exactly that price.
    high_price = jnp.where(is_higher, own_price, other_price)
    gap = high_price - jnp.where(is_higher, other_price, own_price)
    chord = high_price + jnp.where(gap == 0, 0, gap * (jnp.minimum(own, other) / abs(own - other)))
    arriving = jnp.where(is_higher, chord, own_price).min(axis=2)  # from closing, it is the price
    leaving = jnp.where(is_higher, 0, chord).max(axis=2)
    return jnp.where((mean > 0) & (arriving > leaving), arriving, 0)
