"""The offer that earns most from a period's customers, given each sale's margin.

With own ladders a best offer never holds a product whose margin is not positive, so a margin of -1
keeps a product out. Each group is solved alone, by the first of these that applies.

- One segment: its value R solves R = Σ_m max(0, max_k v[k, m] · (margin[k, m] - R)), and Newton's
  method on that (Dinkelbach's) ends after a few steps of cost K·M.
- Few offers: all are tried.
- Otherwise the problem is NP-hard. The search starts from the best of the segments' own offers, and
  changes one product at a time. The sum of the segments' own values is a ceiling on what it misses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Customers
from jaxrm._core.problem import CLOSED, at_offer
from jaxrm._planning.choice.groups import LISTED, ONE_SEGMENT, SEARCHED, Groups

Margins = Float[Array, "K M"]
Offer = Int[Array, " M"]


class Best(NamedTuple):
    offer: Offer
    value: Float[Array, ""]
    ceiling: Float[Array, ""]  # no offer earns more


def best_offer(groups: Groups, customers: Customers, margins: Margins) -> Best:
    """With own ladders."""
    products, found = margins.shape[1], []
    for method, who, what in groups.blocks:
        weights = _take(customers.weights, who, 0)
        weights = jax.vmap(lambda each, own: _take(each, own, 2))(weights, what)
        apart = Customers(_take(customers.arrivals, who, 0), weights)
        found.append(jax.vmap(_METHODS[method], (0, 1))(apart, _take(margins, what, 1)))
    order = np.concatenate([block.products.ravel() for block in groups.blocks])
    place = np.full(products + 1, len(order))
    place[order] = np.arange(len(order))
    offers = jnp.concatenate([*(each.offer.ravel() for each in found), jnp.full(1, CLOSED)])
    offer = offers[place[:-1]]
    return Best(
        jnp.where(at_offer(margins, offer) > 0, offer, CLOSED),
        jnp.concatenate([each.value for each in found]).sum(),
        jnp.concatenate([each.ceiling for each in found]).sum(),
    )


def best_vector(
    customers: Customers, margins: Margins, in_stock: Bool[Array, " M"]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """With shared price vectors: the best one or `CLOSED`, and its value."""
    weights = customers.weights * in_stock
    each = (weights * margins).sum(axis=2) / (1 + weights.sum(axis=2))
    values = (customers.arrivals[:, None] * each).sum(axis=0)
    return jnp.where(values.max() > 0, values.argmax(), CLOSED), values.max(initial=0)


def numbered(numbers: Int[Tensor, " J"], prices: int, places: np.ndarray) -> Int[Tensor, "J M"]:
    """Offers as numbers in base K + 1, with each product's digit at its place. 0 closes all."""
    return numbers[:, None] // (prices + 1) ** places % (prices + 1) - 1


def sales_at(customers: Customers, offers: Int[Tensor, "J M"]) -> Float[Array, "J K M"]:
    """`Customers.sales` of many offers, by price, as products of matrices."""
    segments, prices, _ = customers.weights.shape
    holds = (offers[:, None] == np.arange(prices)[:, None]).reshape(len(offers), -1)
    weights = customers.weights.reshape(segments, -1)
    crowd = customers.arrivals / (1 + _times(holds.astype(weights.dtype), weights.T))
    return (holds * _times(crowd, weights)).reshape(len(offers), prices, -1)


def _take(array: Array, index: np.ndarray, axis: int) -> Array:
    return jnp.take(array, index, axis, mode="fill", fill_value=0)


def _value(customers: Customers, margins: Margins, offer: Offer) -> Float[Array, ""]:
    return (customers.sales(offer) * at_offer(margins, offer)).sum()


def _for_one_segment(weights: Float[Array, "K M"], margins: Margins) -> Offer:
    weights, margins = jax.lax.stop_gradient((weights, margins))

    def at(value: Float[Array, ""]) -> Offer:
        gains = weights * (margins - value)
        return jnp.where(gains.max(axis=0) > 0, gains.argmax(axis=0), CLOSED)

    def earned(offer: Offer) -> Float[Array, ""]:
        return _value(Customers(jnp.ones(1, weights.dtype), weights[None]), margins, offer)

    def step(state: tuple[Offer, Array, Array]) -> tuple[Offer, Array, Array]:
        # Where hardly anyone leaves, rounding can put a value on the margin that earned it.
        offer = at(state[1] * (1 - 4 * jnp.finfo(weights.dtype).eps))
        better = (value := earned(offer)) > state[1]
        return jnp.where(better, offer, state[0]), jnp.maximum(value, state[1]), better

    start = jnp.full(margins.shape[1], CLOSED), jnp.zeros((), weights.dtype), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], step, start)[0]


def _one_segment(customers: Customers, margins: Margins) -> Best:
    offer = _for_one_segment(customers.weights[0], margins)
    return Best(offer, value := _value(customers, margins, offer), value)


def _listed(customers: Customers, margins: Margins) -> Best:
    prices, products = margins.shape
    offers = numbered(jnp.arange((prices + 1) ** products), prices, np.arange(products))
    values = _times(sales_at(customers, offers).reshape(len(offers), -1), margins.ravel())
    return Best(jnp.asarray(offers)[values.argmax()], values.max(), values.max())


def _searched(customers: Customers, margins: Margins) -> Best:
    own = jax.vmap(_for_one_segment, (0, None))(customers.weights, margins)
    alone = Customers(customers.arrivals[:, None], customers.weights[:, None])
    ceiling = jax.vmap(_value, (0, None, 0))(alone, margins, own).sum()
    given = jax.lax.stop_gradient((customers, margins))
    start = own[jax.vmap(_value, (None, None, 0))(*given, own).argmax()]
    offer = _climb(*given, start)
    return Best(offer, _value(customers, margins, offer), ceiling)


def _climb(customers: Customers, margins: Margins, offer: Offer) -> Offer:
    """Make the best change to one product, for as long as one gains."""
    with_closing = jnp.pad(customers.weights, ((0, 0), (1, 0), (0, 0)))
    earning = with_closing * jnp.pad(margins, ((1, 0), (0, 0)))

    def step(state: tuple[Offer, Array, Array]) -> tuple[Offer, Array, Array]:
        offer, value, _ = state
        weights = customers.on_offer(offer)
        earned = weights * at_offer(margins, offer)
        others = [(x.sum(axis=1, keepdims=True) - x)[:, None] for x in (earned, weights)]
        each = (others[0] + earning) / (1 + others[1].clip(min=0) + with_closing)
        values = (customers.arrivals[:, None, None] * each).sum(axis=0)
        price, product = jnp.divmod(values.argmax(), len(offer))
        changed = offer.at[product].set(price - 1)
        better = (found := _value(customers, margins, changed)) > value
        return jnp.where(better, changed, offer), jnp.maximum(found, value), better

    start = offer, _value(customers, margins, offer), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], step, start)[0]


def _times(left: Tensor, right: Tensor) -> Array:
    return jnp.matmul(left, right, precision="highest")


_METHODS = {ONE_SEGMENT: _one_segment, LISTED: _listed, SEARCHED: _searched}
