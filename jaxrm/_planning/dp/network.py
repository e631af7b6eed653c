"""The recursion for several products, which are served in a uniformly random order."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core.problem import CLOSED, Problem, row_of, sellable
from jaxrm._core.terms import stated

_REFUSED_TERMS = ("cancel", "overbook", "max_rise", "max_fall")
_MAX_PRODUCTS = 5  # every subset of the products is written out
_MAX_ENTRIES = 2 * 10**7  # in one period's largest array


def obstacle(problem: Problem, single_request: bool = False) -> str | None:
    """Why this recursion does not fit a problem of any size, if it does not."""
    if problem.ladders == "own" or single_request:
        return (
            "the exact DP on a network takes shared ladders and independent demand; use "
            "solve_network, or the planner Lagrangian()"
        )
    # Bookings that cancel or get bumped would need a state for each product, not each resource.
    if found := [name for name in _REFUSED_TERMS if name in stated(problem.terms)]:
        return (
            f"the DP on a network cannot honour the terms {', '.join(found)}; an LP policy such as "
            "ts_dynamic honours all but the price rules"
        )
    return None


def most_sales(problem: Problem, stock: Int[np.ndarray, " R"]) -> int:
    """The most units of any one product that the stock can supply, and at least 1."""
    assert problem.usage is not None
    units = np.where(problem.usage > 0, stock // np.maximum(problem.usage, 1), np.inf)
    return max(int(units.min(axis=1).max()), 1)


def work(problem: Problem, stock: Int[np.ndarray, " R"]) -> float:
    """The number of terms in the recursion, or infinity if they would not fit in memory."""
    periods, offers, products = problem.shape
    entries = offers * most_sales(problem, stock) * math.prod(int(units) + 1 for units in stock)
    if products > _MAX_PRODUCTS or entries > _MAX_ENTRIES:
        return math.inf
    return periods * entries * products * 2 ** (products - 1)


@functools.partial(jax.jit, static_argnames="sizes")
def solve(
    problem: Problem, tails: Float[Array, "P K M J"], sizes: tuple[int, ...]
) -> tuple[Float[Array, "T+1 N"], Int[Array, "T N"]]:
    """Values and best offers for all stock vectors below `sizes`, flattened in C order."""
    assert problem.usage is not None
    stocks = np.indices(sizes).reshape(len(sizes), -1).T
    strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))])
    room = jax.vmap(sellable, (0, None), 1)(stocks, problem.usage)
    sold = jnp.minimum(np.arange(tails.shape[-1] + 1)[:, None], room[:, None])
    after: Int[Array, "M J+1 N"] = (
        np.arange(len(stocks)) - sold * (problem.usage @ strides)[:, None, None]
    )
    products = range(len(problem.usage))
    # Every booking that shows is served, so its costs can be charged when it is made.
    margins, final = problem.prices, jnp.zeros(len(stocks))
    if (terms := problem.terms) is not None:
        salvage = terms.salvage * jnp.ones(len(sizes))
        margins = (
            margins - terms.show * terms.unit_cost + (1 - terms.show) * (problem.usage @ salvage)
        )
        final = stocks @ salvage

    def step(later: Float[Array, " N"], period: Array) -> tuple[Array, tuple[Array, Array]]:
        tail = row_of(tails, period)

        def serve(product: int, rest: Float[Array, "K N"]) -> Float[Array, "K N"]:
            earned = margins[:, product, None, None] * jnp.diff(sold[product], axis=0)
            gain = earned + jnp.diff(rest[:, after[product]], axis=1)
            return rest + (tail[:, product, :, None] * gain).sum(axis=1)

        # The value with a set of products still to serve, each as likely to come next.
        waiting: dict[frozenset[int], Array] = {frozenset(): later[None]}
        for size in products:
            for group in map(frozenset, itertools.combinations(products, size + 1)):
                turns = [serve(each, waiting[group - {each}]) for each in sorted(group)]
                waiting[group] = jnp.stack(turns).mean(axis=0)
        offered = waiting[frozenset(products)]
        best = offered.max(axis=0)
        opens = (best > later) & room.any(axis=0)
        value = jnp.where(opens, best, later)
        return value, (value, jnp.where(opens, offered.argmax(axis=0), CLOSED).astype(jnp.int32))

    periods = jnp.arange(1, problem.periods + 1)
    values, offers = jax.lax.scan(step, final, periods, reverse=True)[1]
    return jnp.vstack([values, final]), offers
