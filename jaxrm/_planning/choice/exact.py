"""The recursion over every vector of stock, for customers who choose.

With one customer a period, each state takes the best offer at its own margins. With Poisson
arrivals an offer stands for the whole period, while products sell out under it. Each offer's value
is then a Poisson mixture, over the number of customers, of powers of the step for one customer.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import checks, probabilities
from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Customers, Logit
from jaxrm._core.problem import CLOSED, Problem, at_offer, sellable
from jaxrm._planning.choice.groups import EXACT_OFFERS, groups_of
from jaxrm._planning.choice.offers import best_offer, best_vector, numbered
from jaxrm._planning.lagrangian.network import Network

_MAX_ENTRIES = 5 * 10**7  # in one period's largest array
_MAX_OFFERS = 3 * 10**8  # in the table of each product's offers
_NEWTON_STEPS = 6  # that the best offer for one segment usually takes
_TRACED_CUSTOMERS = 128  # that are followed, where the arrivals are not known beforehand
_USUAL_CUSTOMERS = 32

Values = Float[Array, " N"]


def work(
    problem: Problem, stock: Int[Tensor, " R"], single_request: bool, choice: Logit | None = None
) -> float:
    """The number of terms in the recursion, or infinity if it cannot be run exactly.

    Without `choice`, it is that of segments which all consider every product.
    """
    periods, prices, products = problem.shape
    states, own = math.prod(int(units) + 1 for units in stock), problem.ladders == "own"
    offers, passes = (prices + 1) ** products if own else prices + 1, 1
    if not single_request:
        entries = offers * products
        passes = _USUAL_CUSTOMERS if choice is None else _most_customers(choice)
    elif not own:
        entries = offers * products * (1 if choice is None else choice.arrivals.shape[1])
    elif choice is None:
        entries = offers
    elif (groups := groups_of(choice, EXACT_OFFERS)).is_exact:
        entries = sum(
            len(what) * ((prices + 1) ** what.shape[1] if who.shape[1] > 1 else 0)
            + what.size * prices * _NEWTON_STEPS
            for _, who, what in groups.blocks
        )
    else:
        return math.inf
    fits = entries * states <= _MAX_ENTRIES and periods * states * products <= _MAX_OFFERS
    return periods * entries * states * passes if fits else math.inf


def _most_customers(choice: Logit) -> int:
    """On the host: how many in a period need to be followed."""
    if checks.is_traced(choice.arrivals):
        return _TRACED_CUSTOMERS
    return int(_enough(np.max(np.sum(choice.arrivals, axis=1))))


@functools.partial(jax.jit, static_argnames=("sizes", "customers"))
def solve(
    problem: Problem, choice: Logit, sizes: tuple[int, ...], customers: int | None = None
) -> tuple[Float[Array, "T+1 N"], Int[Array, "T N *M"]]:
    """Values and best offers for all stock vectors below `sizes`, flattened in C order.

    A fixed number of `customers` allows gradients; values are NaN if it is too few.
    """
    net, own = _network(problem), problem.ladders == "own"
    states, groups = _Stocks.of(net, sizes), groups_of(choice, EXACT_OFFERS)

    def one_state(now: Customers, cost: Array, sells: Array) -> tuple[Array, Array]:
        if own:
            return best_offer(groups, now, jnp.where(sells, net.margins - cost, -1))[:2]
        return best_vector(now, net.margins - cost, sells)

    def poisson(now: Customers, later: Values) -> tuple[Array, Values]:
        prices, products = net.margins.shape
        if own:
            offers = numbered(jnp.arange((prices + 1) ** products), prices, np.arange(products))
        else:
            offers = jnp.broadcast_to(jnp.arange(CLOSED, prices)[:, None], (prices + 1, products))
        values = jax.vmap(lambda offer: states.under(offer, now, later, customers))(offers)
        best = offers[values.argmax(axis=0)]
        offer = jnp.where(states.in_stock.T, best, CLOSED) if own else best[:, 0]
        return offer, values.max(axis=0) - later

    def step(later: Values, period: Array) -> tuple[Values, tuple[Values, Array]]:
        now = choice.customers(period)
        if choice.single_request:
            offer, gain = jax.vmap(one_state, (None, 1, 1))(
                now, states.costs(later), states.in_stock
            )
        else:
            offer, gain = poisson(now, later)
        small = jnp.int8 if len(problem.prices) < 127 else jnp.int32
        return later + gain, (later + gain, offer.astype(small))

    final = (states.stocks * net.salvage).sum(axis=1)
    values, best = jax.lax.scan(step, final, jnp.arange(1, problem.periods + 1), reverse=True)[1]
    return jnp.vstack([values, final]), best


def solve_differentiably(
    problem: Problem, choice: Logit, sizes: tuple[int, ...]
) -> tuple[Float[Array, "T+1 N"], Int[Array, "T N *M"]]:
    """`solve`, which follows a fixed number of customers only while it is differentiated."""
    if choice.single_request:
        return solve(problem, choice, sizes)
    fixed = functools.partial(solve, sizes=sizes, customers=_most_customers(choice))

    def slopes(at: tuple, change: tuple) -> tuple:
        (values, offers), (rise, no_change) = jax.jvp(fixed, at, change)
        return (values, offers), (rise * jnp.where(jnp.isnan(values), jnp.nan, 1), no_change)

    solved = jax.custom_jvp(lambda problem, choice: solve(problem, choice, sizes))
    solved.defjvp(slopes)
    return solved(problem, choice)


def offer_value(
    problem: Problem,
    choice: Logit,
    later: Float[Array, "*N"],
    period: Int[Array, ""],
    stock: Int[Array, " R"],
    offer: Int[Array, "*M"],
) -> Float[Array, ""]:
    """Of making an offer now, given the values after this period, with an axis per resource."""
    net, now = _network(problem), choice.customers(period)
    offer = jnp.where(sellable(stock, net.usage) > 0, offer, CLOSED)
    if not choice.single_request:
        values = _Stocks.of(net, later.shape).under(offer, now, later.ravel(), None)
        return values.reshape(later.shape)[*stock]
    costs = later[*stock] - later[*jnp.maximum(stock - net.usage, 0).T]
    return later[*stock] + (now.sales(offer) * (at_offer(net.margins, offer) - costs)).sum()


def _network(problem: Problem) -> Network:
    """The values here hold the salvage, so the margins must not count it too."""
    net = Network.of(problem)
    return net._replace(margins=net.margins + (net.usage * net.salvage).sum(axis=1))


class _Stocks(NamedTuple):
    """Every vector of stock below some sizes, in C order."""

    stocks: Int[Array, "N R"]
    in_stock: Bool[Array, "M N"]
    shifts: Int[Array, " M"]  # how far back in that order a sale leads
    margins: Float[Array, "K M"]

    @classmethod
    def of(cls, net: Network, sizes: tuple[int, ...]) -> Self:
        stocks = jnp.indices(sizes).reshape(len(sizes), -1).T
        strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))])
        in_stock = jax.vmap(sellable, (0, None), 1)(stocks, net.usage) > 0
        return cls(stocks, in_stock, net.usage @ strides, net.margins)

    def costs(self, values: Values) -> Float[Array, "M N"]:
        """What selling each product gives up. It means nothing where that is out of stock."""
        return values - jnp.stack([jnp.roll(values, shift) for shift in self.shifts])

    def under(
        self, offer: Int[Array, " M"], now: Customers, later: Values, customers: int | None
    ) -> Values:
        """The values before a period of Poisson arrivals in which one offer stands."""
        sales = jax.vmap(now.sales, 1, 1)(jnp.where(self.in_stock, offer[:, None], CLOSED))
        earned = at_offer(self.margins, offer)[:, None]

        def gain(values: Values) -> Values:
            return (sales * (earned - self.costs(values))).sum(axis=0)

        return _over_customers(gain, later, now.arrivals.sum(), customers)


def _enough(mean: Float[Tensor, ""]) -> Float[Tensor, ""]:
    """A count that a Poisson exceeds with a chance below 1e-10."""
    return mean + 7 * mean**0.5 + 10


def _over_customers(
    gain: Callable[[Values], Values], later: Values, mean: Float[Array, ""], most: int | None
) -> Values:
    """`gain` is what `mean` customers would add to some values, if the stock stood still."""
    mean = jnp.maximum(mean, 1e-30)

    def one_more(count: Int[Array, ""], sums: tuple[Values, Values]) -> tuple[Values, Values]:
        values = sums[0] + gain(sums[0]) / mean
        chance = jnp.exp(probabilities.poisson_log_pmf(count * 1.0, mean))
        return values, sums[1] + chance * (values - later)

    last = _enough(mean).astype(int) if most is None else most
    total = jax.lax.fori_loop(1, last + 1, one_more, (later, jnp.zeros_like(later)))[1]
    return jnp.where(_enough(mean) < last + 2, later + total, jnp.nan)
