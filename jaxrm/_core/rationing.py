"""How limited stock meets demand in one period."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from jaxrm._core.problem import Problem, offer_shape, sellable

_FEW_PRODUCTS = 8  # up to here, finding each next product beats sorting them


def ration(
    problem: Problem,
    stock: Int[Array, "*R"],
    demand: Int[Array, "*M"],
    order_bits: UInt32[Array, "*M"] | None,
) -> tuple[Int[Array, "*R"], Int[Array, "*M"], Bool[Array, "*M"]]:
    """The stock left, the sales, and which products sold all that they could.

    Products are served in the random order that `order_bits` give, each as fully as the stock
    allows. None says that at most one product has any demand.
    """
    if problem.usage is None:
        return stock - jnp.minimum(demand, stock), jnp.minimum(demand, stock), demand >= stock
    usage = jnp.asarray(problem.usage)
    if order_bits is None:
        capacity = sellable(stock, usage)
        sales = jnp.minimum(demand, capacity)
        return stock - sales @ usage, sales, demand >= capacity

    def serve(left: Int[Array, " R"], product: Int[Array, ""]) -> tuple[Array, Array]:
        capacity = sellable(left, usage[product])
        return left - jnp.minimum(demand[product], capacity) * usage[product], capacity

    order = _order(order_bits >> 1)
    left, in_order = jax.lax.scan(serve, stock, order)
    capacity = jnp.zeros_like(demand).at[order].set(in_order, unique_indices=True)
    return left, jnp.minimum(demand, capacity), demand >= capacity


def can_sell(problem: Problem, stock: Int[Array, "*R"]) -> Bool[Array, "*M"]:
    return (stock if problem.usage is None else sellable(stock, problem.usage)) > 0


def has_stock(problem: Problem, stock: Int[Array, "*R"]) -> Bool[Array, "*M"]:
    """Whether an offer can sell anything: each product's own, or one that they share."""
    by_product = can_sell(problem, stock)
    return by_product if offer_shape(problem) else by_product.any()


def _order(bits: UInt32[Array, " M"]) -> Int[Array, " M"]:
    """A stable argsort."""
    if len(bits) > _FEW_PRODUCTS:
        return jnp.argsort(bits)
    index = jnp.arange(len(bits))
    before = (bits < bits[:, None]) | ((bits == bits[:, None]) & (index < index[:, None]))
    return ((before.sum(axis=1) == index[:, None]) * index).sum(axis=1)
