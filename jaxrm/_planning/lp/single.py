"""The exact LP for one resource: a search on the bid price.

At bid price μ each period takes the offer with the largest (price - μ)·mean, or closes. The search
holds one such plan that uses too much stock and one that does not, moves μ to where their
Lagrangian lines cross, and replaces one of them. When μ stops moving, a mix of the two that uses
exactly the stock is optimal, and `ties` says which.

The search lays arrays out as [T, K, *lanes]; see `batch_last`. Prices have a row for each period,
or one for all.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import kernels, loops
from jaxrm._core.batching import batch_last
from jaxrm._core.pytrees import select
from jaxrm._planning.lp import ties
from jaxrm._planning.lp.solver import OptStep, Solver, implicit_root
from jaxrm._planning.lp.ties import Mixture, total

# Ordinary problems take 4 to 8 steps, and means that span 20 orders of magnitude about twice that.
_MAX_STEPS, _USUAL_STEPS = 200, 11
# Up to this many offers, the choice among them is written out as one elementwise kernel. Beyond it,
# a loop over such groups is several times as fast on a CPU as `argmax`, or as larger kernels.
_UNROLL_LIMIT, _GROUP = 16, 10


class _Offers(NamedTuple):
    """Each period's best offer at some bid price."""

    choice: Int[Array, "T *lanes"]  # an offer's index, or K if the period is closed
    price: Float[Array, "T *lanes"]
    use: Float[Array, "T *lanes"]
    margin: Float[Array, "T *lanes"]


class _Cut(NamedTuple):
    """The plan that is best at `bid`, whose totals give a cutting plane of the dual."""

    bid: Float[Array, "*lanes"]
    revenue: Float[Array, "*lanes"]
    use: Float[Array, "*lanes"]


class _Bracket(NamedTuple):
    infeasible: _Cut  # uses more than the stock
    feasible: _Cut  # fits the stock
    error: Bool[Array, ""]  # some lane is still searching


class _Optimum(NamedTuple):
    plan: Mixture
    value: Float[Array, "*lanes"]
    bid: Float[Array, "*lanes"]


def _best_offers(
    bid: Float[Array, "*lanes"],
    mean: Float[Array, "T K *lanes"],
    prices: Float[Array, "P K *lanes"],
) -> _Offers:
    """The first of equal offers wins. The compiler drops the fields that a caller does not read."""
    offers, zero = mean.shape[1], jnp.zeros_like(mean[:, 0])
    groups = 1 if offers <= _UNROLL_LIMIT else math.ceil(offers / _GROUP)
    size = math.ceil(offers / groups)

    def keep_best(group: int | Array, best: _Offers) -> _Offers:
        first = jnp.minimum(group * size, offers - size)  # an offer may come twice
        uses, fares = (jax.lax.dynamic_slice_in_dim(x, first, size, 1) for x in (mean, prices))
        for k in range(size):
            use, price = uses[:, k], fares[:, k]
            other = _Offers(jnp.int32(first + k), price, use, (price - bid) * use)
            best = select(other.margin > best.margin, other, best)
        return best

    # With the margin in a loop's carry, XLA would update the use in place, one number at a time.
    def with_margin(best: _Offers) -> _Offers:
        return best._replace(margin=jnp.where(best.use > 0, (best.price - bid) * best.use, 0))

    closed = _Offers(jnp.full(zero.shape, offers, jnp.int32), zero, zero, zero)
    if groups == 1:
        return keep_best(0, closed)
    return with_margin(
        jax.lax.fori_loop(0, groups, lambda at, best: keep_best(at, with_margin(best)), closed)
    )


def _searching(
    bid: Float[Array, "*lanes"], infeasible: _Cut, feasible: _Cut
) -> Bool[Array, "*lanes"]:
    return (infeasible.bid < bid) & (bid < feasible.bid)


class BidPriceSearch(Solver):
    """Cutting planes on the one-dimensional dual. The parameter is the next bid price to try."""

    def init_state(self, bid: Array, mean: Array, prices: Array, stock: Array) -> _Bracket:
        zero = jnp.zeros_like(stock)
        closed = _Cut(zero + jnp.inf, zero, zero)
        return _Bracket(
            infeasible=closed._replace(bid=zero - 1), feasible=closed, error=jnp.array(True)
        )

    def update(
        self,
        bid: Float[Array, "*lanes"],
        state: _Bracket,
        mean: Float[Array, "T K *lanes"],
        prices: Float[Array, "P K *lanes"],
        stock: Float[Array, "*lanes"],
    ) -> OptStep:
        offers = _best_offers(bid, mean, prices)
        use = total(offers.use)
        found = _Cut(bid, total(offers.margin) + bid * use, use)
        searching = _searching(bid, state.infeasible, state.feasible)

        def replace(line: _Cut, where: Bool[Array, "*lanes"]) -> _Cut:
            return select(searching & where, found, jax.tree.map(kernels.copied, line))

        infeasible = replace(state.infeasible, use > stock)
        feasible = replace(state.feasible, use <= stock)
        crossing = (infeasible.revenue - feasible.revenue) / (infeasible.use - feasible.use)
        # A cell with a huge mean puts the crossing within rounding of its own price, and hides all
        # other cells from `infeasible`. Landing just above the crossing leaves that cell behind.
        dominated = (infeasible.use > 2 * stock) & (
            infeasible.revenue < 2 * infeasible.bid * infeasible.use
        )
        crossing = jnp.where(dominated, jnp.maximum(crossing, infeasible.bid), crossing)
        bid = crossing * (1 + 4 * jnp.finfo(stock.dtype).eps)
        bid = jnp.where(infeasible.bid < 0, 0, bid)  # the unconstrained plan fits
        return OptStep(
            bid, _Bracket(infeasible, feasible, _searching(bid, infeasible, feasible).any())
        )


@batch_last
def _search(
    mean: Float[Array, "T K *lanes"],
    prices: Float[Array, "P K *lanes"],
    stock: Float[Array, "*lanes"],
) -> tuple[_Optimum, Bool[Array, "*lanes"]]:
    last_bid, (over, under, _) = BidPriceSearch(_MAX_STEPS, usual_steps=_USUAL_STEPS).run(
        jnp.zeros_like(stock), mean, prices, stock
    )
    binds = over.bid >= 0
    infeasible = _best_offers(jnp.maximum(over.bid, 0), mean, prices)
    feasible = _best_offers(under.bid, mean, prices)
    # Differencing period by period, not total by total, keeps those that agree out of the sums.
    extra_use = total(infeasible.use - feasible.use)
    changes = infeasible.choice != feasible.choice
    revenues = [each.price * each.use for each in (infeasible, feasible)]
    extra_revenue = total(jnp.where(changes, revenues[0] - revenues[1], 0))
    bid = jnp.where(extra_use > 0, jnp.maximum(extra_revenue / extra_use, 0), 0)
    value = under.revenue + jnp.where(binds, (stock - under.use) * bid, 0)
    floor = jnp.maximum(*(ties.least_margin(x.price, x.use, bid) for x in (infeasible, feasible)))
    least, most = (ties.Pick(each.choice, each.use) for each in (feasible, infeasible))
    share = jnp.where(binds, (stock - under.use) / (over.use - under.use), 0)
    blend = Mixture(infeasible.choice, feasible.choice, share)
    unusual = ties.needs_mixing(mean, prices, bid, floor, least, most)

    def mixed() -> Mixture:
        # A huge mean hides how far the rest of its plan is from tying, so that is then no guide.
        guide = select(over.use <= 4 * stock, most, least)
        return select(unusual, ties.mix(mean, prices, stock, bid, floor, least, guide), blend)

    plan = loops.shortcut(unusual, mixed, lambda: blend)
    return _Optimum(plan, value, bid), ~_searching(last_bid, over, under)


def _balance(rate: Float[Array, " 1"], extra_use: Array, amount: Array) -> Float[Array, " 1"]:
    return rate * extra_use - amount


def _follow(best: _Optimum, mean: Array, prices: Array, stock: Array) -> tuple[Array, Array, Array]:
    """The share, value and bid price as functions of the LP, while the choices stay the same."""
    infeasible, feasible = best.plan.offered(mean.shape[1])
    change = jnp.where(infeasible == feasible, 0, jnp.where(infeasible, mean, -mean))
    kept = jnp.where(feasible, mean, 0)
    binds = change.sum() > 0
    extra_use = jnp.where(binds, change.sum(), 1)
    slack = jnp.where(binds, stock - kept.sum(), 0)
    # The share keeps the stock used up, and the bid price keeps the two plans tied.
    share = implicit_root(_balance, best.plan.share[None], (extra_use, slack))[0]
    extra_revenue = jnp.where(binds, (change * prices).sum(), 0)
    bid = implicit_root(_balance, best.bid[None], (extra_use, extra_revenue))[0]
    return share, (kept * prices).sum() + slack * bid, bid


@jax.custom_jvp
def _differentiable(best: _Optimum, mean: Array, prices: Array, stock: Array) -> tuple[Array, ...]:
    return best.plan.share, best.value, best.bid


@_differentiable.defjvp
def _differentiable_jvp(
    primals: tuple[_Optimum, Array, Array, Array], tangents: tuple[_Optimum, Array, Array, Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    _, changes = jax.jvp(functools.partial(_follow, primals[0]), primals[1:], tangents[1:])
    return _differentiable(*primals), changes


def solve_single(
    mean: Float[Array, "T K"], prices: Float[Array, "P K"], stock: Float[Array, ""]
) -> tuple[Float[Array, "T K"], Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The plan, its value, the smallest optimal bid price, and whether the search ended."""
    best, converged = _search(mean, prices, stock)
    share, value, bid = _differentiable(best, mean, prices, stock)
    return best.plan._replace(share=share).chances(mean.shape[1]), value, bid, converged
