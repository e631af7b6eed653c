"""The recursion over every vector of stock, for several products.

Independent demands are served in a uniformly random order. With a single request a period there is
no order, and with own ladders each product then has its own best price.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import CLOSED, Problem, at_offer, row_of, sellable
from jaxrm._core.terms import stated

REFUSED_TERMS = ("cancel", "overbook", "max_rise", "max_fall")
_MAX_PRODUCTS = 5  # of independent demands: every subset of them is written out
_MAX_ENTRIES = 2 * 10**7  # in one period's largest array
_MAX_OFFERS = 5 * 10**7  # in the table of each product's offers

Values = Float[Array, " N"]


def obstacle(problem: Problem) -> str | None:
    """Why this recursion does not fit a problem of any size, if it does not."""
    # Bookings that cancel or get bumped would need a state for each product, not each resource.
    if found := [name for name in REFUSED_TERMS if name in stated(problem.terms)]:
        return (
            f"the DP on a network cannot honour the terms {', '.join(found)}; an LP policy such as "
            "ts_dynamic honours all but the price rules"
        )
    return None


def most_sales(problem: Problem, stock: Int[Tensor, " R"], single_request: bool) -> int:
    """The most units of any one product that a period can sell, and at least 1."""
    assert problem.usage is not None
    units = np.where(problem.usage > 0, stock // np.maximum(problem.usage, 1), np.inf)
    return 1 if single_request else max(int(units.min(axis=1).max()), 1)


def work(problem: Problem, stock: Int[Tensor, " R"], single_request: bool) -> float:
    """The number of terms in the recursion, or infinity if they would not fit in memory."""
    periods, offers, products = problem.shape
    states, own = math.prod(int(units) + 1 for units in stock), problem.ladders == "own"
    if own and periods * states * products > _MAX_OFFERS:
        return math.inf
    if single_request:
        entries, passes = offers * products * states, 1
    elif products <= _MAX_PRODUCTS:
        choices = (offers + 1) ** products if own else offers
        entries = choices * most_sales(problem, stock, single_request) * states
        passes = products * 2 ** (products - 1)
    else:
        return math.inf
    return math.inf if entries > _MAX_ENTRIES else periods * entries * passes


@functools.partial(jax.jit, static_argnames=("sizes", "single_request"))
def solve(
    problem: Problem, tails: Float[Array, "P K M J"], sizes: tuple[int, ...], single_request: bool
) -> tuple[Float[Array, "T+1 N"], Int[Array, "T N *M"]]:
    """Values and best offers for all stock vectors below `sizes`, flattened in C order."""
    states = _States.of(problem, sizes, tails.shape[-1])
    margins, available, own = states.margins, states.available, problem.ladders == "own"
    after, (offers, products) = states.after, margins.shape

    def one_request(later: Values, tail: Float[Array, "K M 1"]) -> tuple[Values, Array]:
        gain = tail * (margins[..., None] + later[after[:, 1]] - later) * available
        if not own:
            return _best_offer(later + gain.sum(axis=1), later, available)
        best = gain.max(axis=0)
        offer = jnp.where(best > 0, gain.argmax(axis=0), CLOSED)
        return later + jnp.maximum(best, 0).sum(axis=0), offer.T

    def independent(later: Values, tail: Float[Array, "K M J"]) -> tuple[Values, Array]:
        fares = margins
        if own:  # every combination of the products' choices is one offer
            choices = np.array(list(itertools.product(range(CLOSED, offers), repeat=products)))
            cells = choices, np.arange(products)
            fares, tail = margins[cells], tail[cells] * (choices != CLOSED)[..., None]

        value, offer = _best_offer(states.under(fares, tail, later), later, available)
        if own:  # the first combination closes everything
            offer = jnp.where(available.T, jnp.asarray(choices)[jnp.maximum(offer, 0)], CLOSED)
        return value, offer

    def step(later: Values, period: Array) -> tuple[Values, tuple[Values, Array]]:
        value, offer = (one_request if single_request else independent)(
            later, row_of(tails, period)
        )
        return value, (value, offer.astype(jnp.int32))

    periods = jnp.arange(1, problem.periods + 1)
    values, best = jax.lax.scan(step, states.final, periods, reverse=True)[1]
    return jnp.vstack([values, states.final]), best


def offer_value(
    problem: Problem,
    tails: Float[Array, "K M J"],
    later: Float[Array, "*N"],
    stock: Int[Array, " R"],
    offer: Int[Array, "*M"],
    single_request: bool,
) -> Float[Array, ""]:
    """Of making an offer now, given the values after this period, with an axis per resource."""
    assert problem.usage is not None
    tail = at_offer(tails, offer) * (offer >= 0)[..., None]
    fares = at_offer(_margins(problem), offer)
    if single_request:
        costs = later[*stock] - later[*jnp.maximum(stock - problem.usage, 0).T]
        sells = sellable(stock, problem.usage) > 0
        return later[*stock] + (sells * tail[:, 0] * (fares - costs)).sum()
    states = _States.of(problem, later.shape, tails.shape[-1])
    return states.under(fares[None], tail[None], later.ravel()).reshape(later.shape)[*stock]


def _margins(problem: Problem) -> Float[Tensor, "K M"]:
    """Every booking that shows is served, so its costs can be charged when it is made."""
    if (terms := problem.terms) is None:
        return problem.prices
    assert problem.usage is not None
    salvage = problem.usage @ (terms.salvage * jnp.ones(problem.stock.shape))
    return problem.prices - terms.show * terms.unit_cost + (1 - terms.show) * salvage


class _States(NamedTuple):
    """Every vector of stock below some sizes, in C order, and where up to J requests lead."""

    sold: Int[Array, "M J+1 N"]
    after: Int[Array, "M J+1 N"]
    available: Bool[Array, "M N"]
    margins: Float[Tensor, "K M"]
    final: Values

    @classmethod
    def of(cls, problem: Problem, sizes: tuple[int, ...], most: int) -> "_States":
        assert problem.usage is not None
        stocks = np.indices(sizes).reshape(len(sizes), -1).T
        strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))])
        room = jax.vmap(sellable, (0, None), 1)(stocks, problem.usage)
        sold = jnp.minimum(np.arange(most + 1)[:, None], room[:, None])
        after = jnp.arange(len(stocks)) - sold * (problem.usage @ strides)[:, None, None]
        salvage = 0 if problem.terms is None else problem.terms.salvage
        final = jnp.asarray(stocks @ (salvage * jnp.ones(len(sizes))))
        return cls(sold, after, room > 0, _margins(problem), final)

    def under(
        self, fares: Float[Tensor, "K M"], tail: Float[Array, "K M J"], later: Values
    ) -> Float[Array, "K N"]:
        """The value of each offer, with independent demands."""

        def serve(product: int, rest: Float[Array, "K N"]) -> Float[Array, "K N"]:
            earned = fares[:, product, None, None] * jnp.diff(self.sold[product], axis=0)
            gain = earned + jnp.diff(rest[:, self.after[product]], axis=1)
            return rest + (tail[:, product, :, None] * gain).sum(axis=1)

        return _in_random_order(serve, later, fares.shape[1])


def _in_random_order(
    serve: Callable[[int, Array], Array], later: Values, products: int
) -> Float[Array, "K N"]:
    # The value with a set of products still to serve, each as likely to come next.
    waiting: dict[frozenset[int], Array] = {frozenset(): later[None]}
    for size in range(1, products + 1):
        for group in map(frozenset, itertools.combinations(range(products), size)):
            turns = [serve(each, waiting[group - {each}]) for each in sorted(group)]
            waiting[group] = jnp.stack(turns).mean(axis=0)
    return waiting[frozenset(range(products))]


def _best_offer(
    offered: Float[Array, "K N"], closed: Values, available: Bool[Array, "M N"]
) -> tuple[Values, Int[Array, " N"]]:
    best = offered.max(axis=0)
    opens = (best > closed) & available.any(axis=0)
    return jnp.where(opens, best, closed), jnp.where(opens, offered.argmax(axis=0), CLOSED)
