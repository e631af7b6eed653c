"""The exact LP for one resource with no loop, for a small grid on an accelerator.

Stock goes to the steepest steps of the periods' concave hulls first, which gives the bid price.
Comparing every pair of steps stands in for sorting them, so the work is (T·K)², but it takes a few
kernels where the search on the bid price takes a hundred. It has no derivatives.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrm._planning import hull
from jaxrm._planning.lp import ties

_MOST_CELLS, _MOST_OFFERS = 256, 32


def suits(mean: Float[Array, "T K"]) -> bool:
    return mean.size <= _MOST_CELLS and mean.shape[1] <= _MOST_OFFERS


def solve(
    mean: Float[Array, "T K"],
    prices: Float[Array, "P K"],
    stock: Float[Array, ""],
    start: ArrayLike,
) -> tuple[Float[Array, "T K"], Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The fields of an `LPSolution`."""
    period = jax.lax.broadcasted_iota(int, mean.shape, 0) + 1
    largest = jnp.finfo(mean.dtype).max / (2 * len(mean))  # so that no total overflows
    valid = (mean >= 0) & (mean * jnp.maximum(abs(prices), 1) <= largest)
    mean = jnp.where(period * valid >= start, mean, 0)
    step, slope = hull.steps(mean, prices)
    as_steep = jnp.where(slope.ravel() >= slope[..., None], step.ravel(), 0).sum(axis=2)
    bid = jnp.where(as_steep > stock, slope, 0).max()
    floor = ties.least_margin(prices, mean, bid).max(axis=1)
    closed = ties.Pick(jnp.full(len(mean), mean.shape[1], jnp.int32), jnp.zeros_like(floor))
    least = closed._replace(use=closed.use + jnp.inf)
    x = ties.mix(mean, prices, stock, bid, floor, least, closed).chances(mean.shape[1])
    return x, (x * mean * prices).sum(), bid, (period * ~valid < start).all()
