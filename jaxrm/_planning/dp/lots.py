"""The recursion for one product that runs inside the compiled loop, on stock in equal lots."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core.problem import CLOSED


def gains(
    prices: Float[Array, " K"], tail: Float[Array, "K N"], later: Float[Array, " N"]
) -> Float[Array, "K N"]:
    """What each offer adds to the next period's values, with 1 to N lots left."""
    levels = len(later)
    bids = jnp.diff(later, prepend=0)
    lag = np.arange(levels) - np.arange(levels)[:, None]
    shifted = jnp.append(bids, 0).at[np.where(lag < 0, levels, lag)].get(mode="promise_in_bounds")
    sales = jnp.matmul(tail, jnp.tri(levels).T, precision="highest")
    return prices[:, None] * sales - jnp.matmul(tail, shifted, precision="highest")


def solve(
    prices: Float[Array, " K"],
    tail: Callable[[Int[Array, ""]], Float[Array, "K N"]],
    periods: int,
    levels: int,
    start: int | Int[Array, ""] = 1,
) -> tuple[Float[Array, "T N"], Int[Array, "T N"]]:
    """Values per unit of a lot, and best offers, with 1 to N lots left, from period `start` on.

    `tail(period)[k, i]` is the expected share of the i-th lot that demand at offer k reaches. For
    lots of one unit that is P(D > i) and the recursion is exact. For larger lots it is exact for
    values that are linear within a lot.
    """

    def step(back: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        later, values, offers = carry
        period = periods - back
        gain = gains(prices, tail(period), later)
        best = gain.max(axis=0)
        first = jnp.where(gain == best, jnp.arange(len(prices))[:, None], len(prices)).min(axis=0)
        value, offer = later + jnp.maximum(best, 0), jnp.where(best > 0, first, CLOSED)
        write = jax.lax.dynamic_update_index_in_dim
        return value, write(values, value, period - 1, 0), write(offers, offer, period - 1, 0)

    empty = jnp.zeros(levels), jnp.zeros((periods, levels)), jnp.zeros((periods, levels), int)
    return jax.lax.fori_loop(0, periods - start + 1, step, empty)[1:]
