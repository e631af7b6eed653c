"""The exact LP for one resource with no loop, for a small grid on an accelerator.

The bid price is the steepest slope of any period's concave hull at which the plan sells too much.
Trying them all at once stands in for a search, so the work is (T·K)², but it takes a few kernels
where the search takes a hundred. It has no derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrm._core.pytrees import select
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
    """The fields of an `LPSolution`. The last is False if the others mean nothing."""
    periods, offers = mean.shape
    period = jax.lax.broadcasted_iota(int, mean.shape, 0) + 1
    largest = jnp.finfo(mean.dtype).max / (2 * periods)  # so that no total overflows
    valid = (mean >= 0) & (mean * jnp.maximum(abs(prices), 1) <= largest)
    slope = jnp.where(period * valid >= start, hull.arriving_slopes(mean, prices), -1)
    sold = jnp.where(slope >= slope[..., None, None], mean, 0).max(axis=3).sum(axis=2)
    bid = jnp.where(sold > stock, slope, 0).max(initial=0)

    floor = ties.least_margin(prices, mean, bid).max(axis=1)
    closed = ties.Pick(jnp.full(periods, offers, jnp.int32), jnp.zeros_like(floor))
    least = closed._replace(use=closed.use + jnp.inf)
    found = ties.tied_offers(mean, prices, bid, floor, least, closed)
    planned = period[:, 0] * (floor > -jnp.inf) >= start
    least, most, extra = select(planned, found, (closed, closed, closed.use))
    share = _shares(least.use, extra, stock)
    x = ties.Mixture(most.offer, least.offer, share[:, None]).chances(offers)
    return x, jnp.where(x > 0, x * mean * prices, 0).sum(), bid, (period * ~valid < start).all()


def _shares(least: ties.ByPeriod, extra: ties.ByPeriod, stock: Float[Array, ""]) -> ties.ByPeriod:
    """Of each period's extra sales, by the rule of `ties.mix`.

    Each period adds up the totals for itself. As scalars they would each take a kernel.
    """

    def total(values: Float[Array, "#T T"]) -> ties.ByPeriod:
        return jnp.where(extra[:, None] > 0, values, 0).sum(axis=1)

    slack, later = stock - total(least), total(jnp.where(np.tri(len(extra), dtype=bool), 0, extra))
    share = jnp.where(total(least * extra) == 0, slack / total(extra), (slack - later) / extra)
    return jnp.where(extra > 0, share, 0).clip(0, 1)
