"""One period's sales to customers who choose. Those whose product has sold out choose again."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import counts, rng
from jaxrm._core.choice import Logit
from jaxrm._core.problem import CLOSED, sellable
from jaxrm._core.world import Sale, World

_SEGMENT, _CHOICE, _COUNTS, _QUEUE = range(4)  # streams of a period's key


def sell(choice: Logit, world: World, offer: Int[Array, "*M"], key: PRNGKeyArray) -> Sale:
    """Demand is the customers' first choices, among the products in stock as the period opens."""
    usage, stock = jnp.asarray(world.problem.usage), world.stock
    in_stock, customers = sellable(stock, usage) > 0, choice.customers(world.period)
    weights = customers.on_offer(jnp.where(in_stock, offer, CLOSED))
    if choice.single_request:
        uniform = rng.to_uniform(rng.bits(key, _SEGMENT, 0)[0])
        segment = (jnp.cumsum(customers.arrivals) <= uniform).sum()
        own = weights.at[segment].get(mode="fill", fill_value=0)  # nobody comes past the last
        sales = _choice(rng.subkey(key, _CHOICE), own)
        return Sale(stock - sales @ usage, sales, sales, jnp.zeros_like(in_stock), in_stock)
    means = (customers.arrivals / (1 + weights.sum(axis=1)))[:, None] * weights
    demand = counts.poisson(rng.subkey(key, _COUNTS), means.sum(axis=0))
    left, sales = _serve(rng.subkey(key, _QUEUE), demand, means, weights, stock, usage)
    return Sale(left, demand, sales, sellable(left, usage) == 0, in_stock)


def _serve(
    key: PRNGKeyArray,
    demand: Int[Array, " M"],
    means: Float[Array, "L M"],
    weights: Float[Array, "L M"],
    stock: Int[Array, " R"],
    usage: Int[Array, "M R"],
) -> tuple[Int[Array, " R"], Int[Array, " M"]]:
    """Customers come one at a time, in a random order, for as long as that can matter."""

    def can_buy(left: Int[Array, " R"]) -> Array:
        return (sellable(left, usage) > 0) & weights.any(axis=0)

    def fits(waiting: Int[Array, " M"], left: Int[Array, " R"]) -> Array:
        # The first test, in floats, keeps the second from overflowing.
        return ((waiting * 1.0 @ usage < 2e9) & (waiting @ usage <= left)).all()

    def unsettled(queue: tuple[Array, Array, Array]) -> Array:
        return ~fits(*queue[:2]) & can_buy(queue[1]).any()

    def next_customer(queue: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, left, sales = queue
        own_key = rng.subkey(key, 0, waiting.sum())
        first = _pick(rng.subkey(own_key, 0), waiting * 1.0)
        segment = _pick(rng.subkey(own_key, 1), means[:, first])
        # In a logit, the first choice says nothing more about the order of the others.
        second = _choice(rng.subkey(own_key, 2), weights[segment] * can_buy(left))
        wanted = (np.arange(len(demand)) == first).astype(int)
        bought = jnp.where(can_buy(left)[first], wanted, second)
        return waiting - wanted, left - bought @ usage, sales + bought

    start = demand, stock, jnp.zeros_like(demand)
    waiting, left, sales = jax.lax.while_loop(unsettled, next_customer, start)
    rest = waiting * fits(waiting, left)
    return left - rest @ usage, sales + rest


def _choice(key: PRNGKeyArray, weights: Float[Array, " M"]) -> Int[Array, " M"]:
    """One for the product bought, if any."""
    return (np.arange(len(weights)) == _pick(key, jnp.append(weights, 1))).astype(int)


def _pick(key: PRNGKeyArray, weights: Float[Array, " N"]) -> Int[Array, ""]:
    """A race of exponential times, so a customer keeps the same tastes under any offer."""
    times = -jnp.log(rng.to_uniform(rng.bits(key, 0, np.arange(len(weights)))[0]))
    return (weights / times).argmax()
