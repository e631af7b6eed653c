"""The choice LP: how long to show each offer, so that expected sales fit the stock.

It is the LP of `solve_lp`, with one cell for each period and group, and offers for choices. A small
group lists all its offers. Otherwise they are generated: each round solves the LP on the offers
that it holds, and takes in the best ones at its bid prices in place of the worst.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Customers, Logit
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import CLOSED
from jaxrm._core.pytrees import select
from jaxrm._planning.choice.groups import ONE_SEGMENT, Groups, groups_of
from jaxrm._planning.choice.offers import Best, best_offer, numbered, sales_at
from jaxrm._planning.fluid import FluidProblem
from jaxrm._planning.lp.solve import solve_columns

_LISTED_OFFERS = 256  # of a group, up to which the LP holds them all
_SPARE_OFFERS = 16  # that are held beyond those that an optimum can need
_ROUNDS, _ROUNDS_A_RESOURCE = 60, 20
_PERIODS_AT_ONCE = 8  # in the search for best offers, which bounds its memory

Offers = Int[Array, "P J M"]  # the j-th of every group, side by side


class ChoicePlan(NamedTuple):
    """A solution. Its axis of periods has length 1 if they all share one plan."""

    offers: Int[Array, "#P J M"]
    chances: Float[Array, "P J M"]  # that the product's group makes its j-th offer
    value: Float[Array, ""]
    bid_price: Float[Array, " R"]
    bound: Float[Array, ""]  # on the LP's optimum; it is `value` where that is `optimal`
    bound_at: Float[Array, " R"]  # the bid prices that prove it
    solved: Bool[Array, ""]  # no better offer could be found
    optimal: Bool[Array, ""]  # and there is none

    def x(self, prices: int) -> Float[Array, "P K M"]:
        """The chance that each product is at each price."""
        at_price = self.offers[:, :, None] == np.arange(prices)[:, None]
        return (at_price * self.chances[:, :, None]).sum(axis=1)


class ChoiceSeason(NamedTuple):
    """An LP's numbers. A row of customers may stand for many periods."""

    customers: Customers  # with a first axis of P
    margins: Float[Array, "P K M"]
    usage: Float[Array, "M R"]
    stock: Float[Array, " R"]

    @property
    def in_stock(self) -> Bool[Array, " M"]:
        return ((self.usage == 0) | (self.stock > 0)).all(axis=1)

    def net(self, bid: Float[Array, " R"]) -> Float[Array, "P K M"]:
        """The margins at some bid prices, and -1 for a product that has no stock."""
        return jnp.where(self.in_stock, self.margins - (self.usage * bid).sum(axis=1), -1)


def season_of(
    fluid: FluidProblem, choice: Logit, room: Float[Tensor, " R"], planned: Bool[ArrayLike, " T"]
) -> ChoiceSeason:
    """Of the planned periods, which are pooled into one where that changes nothing."""
    arrivals = jnp.asarray(planned, float)[:, None] * choice.arrivals
    if fluid.lasting is not None:
        arrivals *= fluid.lasting[:, None]
    apart = all(block.method == ONE_SEGMENT for block in groups_of(choice, 0).blocks)
    if len(choice.utility) == len(fluid.margins) == 1 and (len(choice.arrivals) == 1 or apart):
        arrivals = arrivals.sum(axis=0, keepdims=True)
    weights, margins = (
        jnp.broadcast_to(jnp.asarray(each, float), (len(arrivals), *each.shape[1:]))
        for each in (choice.weights, fluid.margins)
    )
    usage, room = (jnp.asarray(each, float) for each in (fluid.problem.usage, room))
    return ChoiceSeason(Customers(arrivals, weights), margins, usage, room)


@cached_jit
def solve_season(
    fluid: FluidProblem,
    choice: Logit,
    room: Float[Tensor, " R"],
    start: ArrayLike,
    ladders: str,
    most_offers: int,
) -> ChoicePlan:
    """From period `start` on."""
    planned = jnp.arange(1, fluid.problem.periods + 1) >= start
    return solve(season_of(fluid, choice, room, planned), groups_of(choice, most_offers), ladders)


def solve(season: ChoiceSeason, groups: Groups, ladders: str) -> ChoicePlan:
    prices, products = season.margins.shape[1:]
    if ladders == "shared":
        vectors = jnp.broadcast_to(jnp.arange(prices)[:, None], (1, prices, products))
        vectors = jnp.where(season.in_stock, vectors, CLOSED)
        return _on(season, vectors, np.ones((products, 1), bool))[0]
    if (count := (prices + 1) ** groups.largest) <= _LISTED_OFFERS:
        members, numbers = groups.members, np.arange(1, count)
        places = ((members.cumsum(axis=0) - 1) * members).sum(axis=1)
        real = numbers[:, None] < (prices + 1) ** members.sum(axis=0)
        listed = jnp.where(real @ members.T, numbered(numbers, prices, places), CLOSED)
        return _on(season, listed[None], members, real)[0]
    last = _generate(jax.lax.stop_gradient(season), groups)
    plan, ceiling = _on(season, last.offers, groups.members)[0], last.ceiling
    optimal = plan.solved & (ceiling <= plan.value * (1 + 2 * _tolerance(plan.value)))
    bound, at = select(optimal, (plan.value, plan.bid_price), (ceiling, last.ceiling_at))
    return plan._replace(
        bound=bound, bound_at=at, solved=plan.solved & last.settled, optimal=optimal
    )


def _on(
    season: ChoiceSeason,
    offers: Offers,
    members: Bool[np.ndarray, "M C"],
    real: Bool[np.ndarray, "J C"] | bool = True,
) -> tuple[ChoicePlan, Float[Array, "P J C"]]:
    """The LP on these offers alone, and each one's margin at its bid prices."""
    customers, margins, usage, stock = season
    every = jnp.broadcast_to(offers, (len(margins), *offers.shape[1:]))
    by_price = jax.vmap(sales_at)(customers, every)
    sales, earned = by_price.sum(axis=2), (by_price * margins[:, None]).sum(axis=2)
    in_group = members.astype(sales.dtype)
    revenue = jnp.einsum("pjm,mc->pjc", earned, in_group, precision="highest")
    by_group = in_group[:, :, None] * usage[:, None]
    use = jnp.einsum("pjm,mcr->pjcr", sales, by_group, precision="highest")
    x, value, bid, solved = solve_columns(
        revenue, use, stock, np.broadcast_to(real, revenue.shape[1:])
    )
    margin = revenue - (use * bid).sum(axis=3)
    dual = (stock * bid).sum() + margin.max(axis=1, initial=0).sum()
    chances = jnp.where(members.any(axis=1), x[:, :, members.argmax(axis=1)], 0)
    bound = jnp.where(solved, value, dual)
    return ChoicePlan(offers, chances, value, bid, bound, bid, solved, solved), margin


class _Round(NamedTuple):
    number: Int[Array, ""]
    offers: Offers
    ceiling: Float[Array, ""]  # the least value of the dual so far
    ceiling_at: Float[Array, " R"]
    least: Float[Array, ""]  # the same, taking the offers found to be the best
    centre: Float[Array, " R"]  # the bid prices that gave that
    settled: Bool[Array, ""]


def _generate(season: ChoiceSeason, groups: Groups) -> _Round:
    (periods, prices, products), resources = season.margins.shape, len(season.stock)
    members = groups.members

    def best_at(bid: Float[Array, " R"]) -> Best:
        rows = season.customers, season.net(bid)
        best = jax.lax.map(lambda row: best_offer(groups, *row), rows, batch_size=_PERIODS_AT_ONCE)
        worth = (season.stock * bid).sum()
        return Best(best.offer, worth + best.value.sum(), worth + best.ceiling.sum())

    def step(state: _Round) -> _Round:
        plan, margin = _on(season, state.offers, members)
        # The LP's bid prices swing widely, so offers are also sought near the best ones so far.
        bids = jnp.stack([plan.bid_price, 0.3 * plan.bid_price + 0.7 * state.centre])
        best = jax.vmap(best_at)(bids)
        least = jnp.minimum(state.least, best.value.min())
        # Where the search can miss, only its failure at the LP's own bid prices settles it.
        reach = least if groups.is_exact else best.value[0]
        settled = ~(reach > plan.value * (1 + _tolerance(least)))
        holds = ((state.offers >= 0) * 1.0) @ (members * 1.0) > 0
        in_use = (plan.chances > 0)[:, :, members.argmax(axis=0)]
        worth = jnp.where(in_use, jnp.inf, jnp.where(holds, margin, -jnp.inf))
        worst = jax.lax.top_k(-worth.swapaxes(1, 2), 2)[1][:, members.argmax(axis=1)]
        offers = state.offers
        for turn, found in enumerate(best.offer):
            replaced = np.arange(offers.shape[1])[:, None] == worst[:, None, :, turn]
            offers = jnp.where(replaced & ~settled, found[:, None], offers)
        centre = jnp.where(least < state.least, bids[best.value.argmin()], state.centre)
        ceiling = jnp.minimum(state.ceiling, best.ceiling.min())
        at = jnp.where(ceiling < state.ceiling, bids[best.ceiling.argmin()], state.ceiling_at)
        return _Round(state.number + 1, offers, ceiling, at, least, centre, settled)

    held = min(resources, groups.largest * prices) + _SPARE_OFFERS
    unknown = jnp.full((), jnp.inf, season.stock.dtype)
    closed, no_bids = jnp.full((periods, held, products), CLOSED), jnp.zeros_like(season.stock)
    rounds = _ROUNDS + _ROUNDS_A_RESOURCE * resources
    return jax.lax.while_loop(
        lambda state: ~state.settled & (state.number < rounds),
        step,
        _Round(jnp.zeros((), int), closed, unknown, no_bids, unknown, no_bids, jnp.array(False)),
    )


def _tolerance(like: Array) -> float:
    return 2e-5 if like.dtype == jnp.float32 else 1e-8
