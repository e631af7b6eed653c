"""Turn each product's ladder of prices into independent fare classes.

Lowering a price adds demand and revenue. Each such increment along the upper concave envelope of
(demand, revenue) is a class, whose fare is the extra revenue per extra sale. At any bid price b,

    max(0, max_k revenue[k] - b · demand[k])  =  Σ_k rate[k] · max(0, fare[k] - b)

so accepting classes is the same problem as choosing a price (the marginal-revenue transformation).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class FareClasses(NamedTuple):
    """One class for each price; both are zero where the price is best at no bid price."""

    rate: Float[Array, "T K M"]
    revenue: Float[Array, "T K M"]  # rate times fare


def fare_classes(demand: Float[Array, "T K M"], revenue: Float[Array, "T K M"]) -> FareClasses:
    """From the mean demand and revenue of each price, in any order."""
    earns = (demand > 0) & (revenue > 0)
    demand, revenue = jnp.where(earns, demand, 0), jnp.where(earns, revenue, 0)
    offers = demand.shape[1]
    if offers == 1:
        return FareClasses(demand, revenue)

    # Axis 0 is the price compared against.
    other_demand, other_revenue = (each.swapaxes(0, 1)[:, :, None] for each in (demand, revenue))
    more, gain = demand - other_demand, revenue - other_revenue
    slope = gain / jnp.where(more == 0, 1, more)
    price = revenue / jnp.where(earns, demand, 1)
    highest_bid = jnp.minimum(jnp.where(more > 0, slope, jnp.inf).min(axis=0), price)
    lowest_bid = jnp.where(more < 0, slope, 0).max(axis=0)
    earlier = np.tri(offers, k=-1, dtype=bool).T[:, None, :, None]
    beaten = ((more == 0) & ((gain < 0) | ((gain == 0) & earlier))).any(axis=0)
    efficient = earns & ~beaten & (highest_bid > lowest_bid)

    below = (more > 0) & efficient.swapaxes(0, 1)[:, :, None]

    def increment(own: Array, other: Array) -> Float[Array, "T K M"]:
        return jnp.where(efficient, own - jnp.where(below, other, 0).max(axis=0), 0)

    return FareClasses(increment(demand, other_demand), increment(revenue, other_revenue))
