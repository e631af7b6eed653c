"""Turn each product's ladder of prices into independent fare classes.

Lowering a price adds demand and revenue. Each such increment along the upper concave envelope of
(demand, revenue) is a class, whose fare is the extra revenue per extra sale. At any bid price b,

    max(0, max_k revenue[k] - b · demand[k])  =  Σ_k rate[k] · max(0, fare[k] - b)

so accepting classes is the same problem as choosing a price (the marginal-revenue transformation).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._planning import hull


class FareClasses(NamedTuple):
    """One class for each price; both are zero where the price is best at no bid price."""

    rate: Float[Array, "T K M"]
    revenue: Float[Array, "T K M"]  # rate times fare


def fare_classes(demand: Float[Array, "T K M"], revenue: Float[Array, "T K M"]) -> FareClasses:
    """From the mean demand and revenue of each price, in any order."""
    earns = (demand > 0) & (revenue > 0)
    demand, revenue = jnp.where(earns, demand, 0), jnp.where(earns, revenue, 0)
    if demand.shape[1] == 1:
        return FareClasses(demand, revenue)
    rate, fare = hull.steps(demand, revenue / jnp.where(earns, demand, 1))
    return FareClasses(rate, rate * fare)
