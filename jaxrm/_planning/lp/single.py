"""The exact LP for one resource: a search on the bid price.

At bid price μ each period takes the offer with the largest (price - μ)·mean, or closes. The search
holds one such plan that uses too much stock and one that does not, moves μ to where their
Lagrangian lines cross, and replaces one of them. When μ stops moving, the mix of the two that uses
exactly the stock is optimal.

The search lays arrays out as [T, K, *lanes]; see `lanes`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._planning.lp.lanes import batch_last
from jaxrm._planning.lp.solver import OptStep, Solver, implicit_root

# Ordinary problems take 4 to 8 steps, and means that span 20 orders of magnitude about twice that.
_MAX_STEPS = 200
# Up to this many offers, the choice among them is faster written out as one elementwise kernel.
_UNROLL_LIMIT = 16


class _Offers(NamedTuple):
    """Each period's best offer at some bid price."""

    choice: Int[Array, "T *lanes"]  # K to close
    margin: Float[Array, "T *lanes"]
    revenue: Float[Array, "T *lanes"]
    use: Float[Array, "T *lanes"]


class _Line(NamedTuple):
    """The plan that is best at `bid`, and its totals."""

    bid: Float[Array, "*lanes"]
    revenue: Float[Array, "*lanes"]
    use: Float[Array, "*lanes"]


class _Bracket(NamedTuple):
    heavy: _Line  # uses more than the stock
    light: _Line  # fits the stock
    error: Bool[Array, ""]  # some lane is still searching


class _Mix(NamedTuple):
    """An optimum: the heavy plan's choices with probability `share`, else the light plan's."""

    heavy: Int[Array, "T *lanes"]
    light: Int[Array, "T *lanes"]
    share: Float[Array, "*lanes"]
    value: Float[Array, "*lanes"]
    bid: Float[Array, "*lanes"]


def _best_offers(
    bid: Float[Array, "*lanes"], mean: Float[Array, "T K *lanes"], prices: Float[Array, "K *lanes"]
) -> _Offers:
    """The first of equal offers wins. The compiler drops the fields that a caller does not read."""
    zero = jnp.zeros_like(mean[:, 0])
    best = _Offers(jnp.full(zero.shape, len(prices), jnp.int32), zero, zero, zero)

    def keep_better(best: _Offers, other: _Offers) -> _Offers:
        return jax.tree.map(functools.partial(jnp.where, other.margin > best.margin), other, best)

    if len(prices) > _UNROLL_LIMIT:
        margins = (prices - bid) * mean
        choice = jax.lax.argmax(margins, 1, jnp.int32)
        chosen = (
            jnp.take_along_axis(each, choice[:, None], axis=1, mode="clip")[:, 0]
            for each in (margins, prices * mean, mean)
        )
        return keep_better(best, _Offers(choice, *chosen))
    for k, price in enumerate(prices):
        use = mean[:, k]
        best = keep_better(best, _Offers(jnp.int32(k), (price - bid) * use, price * use, use))
    return best


def _total(array: Float[Array, "T *lanes"]) -> Float[Array, "*lanes"]:
    """The sum over periods. `sum` would fuse with `_best_offers` into a loop nine times as slow."""
    return jnp.tensordot(jnp.ones(len(array), array.dtype), array, 1, precision="highest")


def _searching(bid: Float[Array, "*lanes"], heavy: _Line, light: _Line) -> Bool[Array, "*lanes"]:
    return (heavy.bid < bid) & (bid < light.bid)


class BidPriceSearch(Solver):
    """Cutting planes on the one-dimensional dual. The parameter is the next bid price to try."""

    def init_state(self, bid: Array, mean: Array, prices: Array, stock: Array) -> _Bracket:
        zero = jnp.zeros_like(stock)
        closed = _Line(zero + jnp.inf, zero, zero)
        return _Bracket(heavy=closed._replace(bid=zero - 1), light=closed, error=jnp.array(True))

    def update(
        self,
        bid: Float[Array, "*lanes"],
        state: _Bracket,
        mean: Float[Array, "T K *lanes"],
        prices: Float[Array, "K *lanes"],
        stock: Float[Array, "*lanes"],
    ) -> OptStep:
        offers = _best_offers(bid, mean, prices)
        use = _total(offers.use)
        found = _Line(bid, _total(offers.margin) + bid * use, use)
        searching = _searching(bid, state.heavy, state.light)

        def replace(line: _Line, where: Bool[Array, "*lanes"]) -> _Line:
            return jax.tree.map(functools.partial(jnp.where, searching & where), found, line)

        heavy, light = replace(state.heavy, use > stock), replace(state.light, use <= stock)
        crossing = (heavy.revenue - light.revenue) / (heavy.use - light.use)
        # A cell with a huge mean puts the crossing within rounding of its own price, and hides all
        # other cells from `heavy`. Landing just above the crossing leaves that cell behind.
        swamped = (heavy.use > 2 * stock) & (heavy.revenue < 2 * heavy.bid * heavy.use)
        crossing = jnp.where(swamped, jnp.maximum(crossing, heavy.bid), crossing)
        bid = crossing * (1 + 4 * jnp.finfo(stock.dtype).eps)
        bid = jnp.where(heavy.bid < 0, 0, bid)  # the unconstrained plan fits
        return OptStep(bid, _Bracket(heavy, light, _searching(bid, heavy, light).any()))


@batch_last
def _search(
    mean: Float[Array, "T K *lanes"],
    prices: Float[Array, "K *lanes"],
    stock: Float[Array, "*lanes"],
) -> tuple[_Mix, Bool[Array, "*lanes"]]:
    last_bid, (over, under, _) = BidPriceSearch(_MAX_STEPS).run(
        jnp.zeros_like(stock), mean, prices, stock
    )
    binds = over.bid >= 0
    heavy = _best_offers(jnp.maximum(over.bid, 0), mean, prices)
    light = _best_offers(under.bid, mean, prices)
    share = jnp.where(binds, (stock - under.use) / (over.use - under.use), 0)
    # Differencing period by period, not total by total, keeps those that agree out of the sums.
    extra_use = _total(heavy.use - light.use)
    extra_revenue = _total(heavy.revenue - light.revenue)
    bid = jnp.where(extra_use > 0, jnp.maximum(extra_revenue / extra_use, 0), 0)
    value = under.revenue + jnp.where(binds, (stock - under.use) * bid, 0)
    return _Mix(heavy.choice, light.choice, share, value, bid), ~_searching(last_bid, over, under)


def _plan(mix: _Mix, offers: int) -> Float[Array, "T K"]:
    heavy, light = (each[:, None] == jnp.arange(offers) for each in (mix.heavy, mix.light))
    return jnp.where(heavy, jnp.where(light, 1, mix.share), jnp.where(light, 1 - mix.share, 0))


def _balance(rate: Float[Array, " 1"], extra_use: Array, amount: Array) -> Float[Array, " 1"]:
    return rate * extra_use - amount


def _follow(mix: _Mix, mean: Array, prices: Array, stock: Array) -> tuple[Array, Array, Array]:
    """The share, value and bid price as functions of the LP, while the choices stay the same."""
    heavy, light = (each[:, None] == jnp.arange(len(prices)) for each in (mix.heavy, mix.light))
    change = jnp.where(heavy == light, 0, jnp.where(heavy, mean, -mean))
    kept = jnp.where(light, mean, 0)
    binds = change.sum() > 0
    extra_use = jnp.where(binds, change.sum(), 1)
    spare = jnp.where(binds, stock - kept.sum(), 0)
    # The share keeps the stock used up, and the bid price keeps the two plans tied.
    share = implicit_root(_balance, mix.share[None], (extra_use, spare))[0]
    extra_revenue = jnp.where(binds, (change * prices).sum(), 0)
    bid = implicit_root(_balance, mix.bid[None], (extra_use, extra_revenue))[0]
    return share, (kept * prices).sum() + spare * bid, bid


@jax.custom_jvp
def _differentiable(mix: _Mix, mean: Array, prices: Array, stock: Array) -> tuple[Array, ...]:
    return mix.share, mix.value, mix.bid


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    _, changes = jax.jvp(functools.partial(_follow, primals[0]), primals[1:], tangents[1:])
    return _differentiable(*primals), changes


def solve_single(
    mean: Float[Array, "T K"], prices: Float[Array, " K"], stock: Float[Array, ""]
) -> tuple[Float[Array, "T K"], Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The plan, its value, the smallest optimal bid price, and whether the search ended."""
    mix, converged = _search(mean, prices, stock)
    share, value, bid = _differentiable(mix, mean, prices, stock)
    return _plan(mix._replace(share=share), len(prices)), value, bid, converged
