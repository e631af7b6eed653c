"""The exact LP for one resource: a search on the bid price.

At bid price μ each period takes the offer with the largest (price - μ)·mean, or closes. The search
holds one such plan that uses too much stock and one that does not, moves μ to where their
Lagrangian lines cross, and replaces one of them. When μ stops moving, the mix of the two that uses
exactly the stock is optimal.

Arrays are laid out [K, T, *lanes]; see `_lanes`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrm._lp._jaxopt import OptStep, Solver, implicit_root
from jaxrm._lp._lanes import UNROLL_LIMIT, batch_last, fold

# Ordinary problems take 4 to 8 steps, and means that span 20 orders of magnitude about twice that.
_MAX_STEPS = 200


class _Line(NamedTuple):
    """The totals of the plan that is best at `bid`."""

    bid: Float[Array, "*lanes"]
    revenue: Float[Array, "*lanes"]
    use: Float[Array, "*lanes"]


class _Bracket(NamedTuple):
    heavy: _Line  # uses more than the stock
    light: _Line  # fits the stock
    error: Bool[Array, ""]  # some lane is still searching


def _best_offers(
    bid: Float[Array, "*lanes"], mean: Float[Array, "K T *lanes"], prices: Float[Array, "K *lanes"]
) -> tuple[Float[Array, "T *lanes"], Float[Array, "T *lanes"]]:
    """Each period's best margin over the bid price, and the least stock that earns it."""
    if len(mean) > UNROLL_LIMIT:
        margins = (prices - bid)[:, None] * mean
        best = jnp.max(margins, axis=0, initial=0)
        return best, jnp.where(best > 0, jnp.where(margins == best, mean, jnp.inf).min(axis=0), 0)
    best = use = jnp.zeros_like(mean[0])
    for demand, price in zip(mean, prices, strict=True):
        margin = (price - bid) * demand
        use = jnp.where((margin > best) | ((margin == best) & (demand < use)), demand, use)
        best = jnp.where(margin > best, margin, best)
    return best, use


def _searching(bid: Float[Array, "*lanes"], heavy: _Line, light: _Line) -> Bool[Array, "*lanes"]:
    return (heavy.bid < bid) & (bid < light.bid)


class BidPriceSearch(Solver):
    """Cutting planes on the one-dimensional dual. The parameter is the next bid price to try."""

    def init_state(self, bid: Array, mean: Array, prices: Array, stock: Array) -> _Bracket:
        zero = jnp.zeros_like(stock)
        closed = _Line(zero + jnp.inf, zero, zero)
        return _Bracket(heavy=_Line(zero - 1, zero, zero), light=closed, error=jnp.array(True))

    def update(
        self,
        bid: Float[Array, "*lanes"],
        state: _Bracket,
        mean: Float[Array, "K T *lanes"],
        prices: Float[Array, "K *lanes"],
        stock: Float[Array, "*lanes"],
    ) -> OptStep:
        margin, use = (fold(jnp.add, each) for each in _best_offers(bid, mean, prices))
        found = _Line(bid, margin + bid * use, use)
        searching = _searching(bid, state.heavy, state.light)

        def replace(line: _Line, where: Bool[Array, "*lanes"]) -> _Line:
            return _Line(*(jnp.where(searching & where, *z) for z in zip(found, line, strict=True)))

        heavy, light = replace(state.heavy, use > stock), replace(state.light, use <= stock)
        crossing = (heavy.revenue - light.revenue) / (heavy.use - light.use)
        # A cell with a huge mean puts the crossing within rounding of its own price, and hides all
        # other cells from `heavy`. Landing just above the crossing leaves that cell behind.
        crossing = jnp.where(heavy.use > 2 * stock, jnp.maximum(crossing, heavy.bid), crossing)
        bid = crossing * (1 + 4 * jnp.finfo(stock.dtype).eps)
        bid = jnp.where(heavy.bid < 0, 0, bid)  # the unconstrained plan fits
        return OptStep(bid, _Bracket(heavy, light, _searching(bid, heavy, light).any()))


@batch_last
def _search(
    mean: Float[Array, "K T *lanes"], prices: Float[Array, "K *lanes"], stock: Float[Array, "*lanes"]
) -> tuple[Array, Array, Array, Array]:
    """The heavy and the light plan's offers (K for "close"), the heavy one's share, and success."""
    bid, (heavy, light, _) = BidPriceSearch(_MAX_STEPS).run(
        jnp.zeros_like(stock), mean, prices, stock
    )

    def offers(bid: Float[Array, "*lanes"]) -> Array:
        best, use = _best_offers(bid, mean, prices)
        chosen = ((prices - bid)[:, None] * mean == best) & (mean == use) & (best > 0)
        index = jnp.arange(len(mean)).reshape(-1, *[1] * best.ndim)
        return fold(jnp.minimum, jnp.where(chosen, index, len(mean)))

    binds = heavy.bid >= 0
    share = jnp.where(binds, (stock - light.use) / (heavy.use - light.use), 0)
    converged = ~_searching(bid, heavy, light)
    return offers(jnp.maximum(heavy.bid, 0)), offers(light.bid), share, converged


def _uses_stock(share: Float[Array, " 1"], extra_use: Array, spare: Array) -> Float[Array, " 1"]:
    return share * extra_use - spare


def solve_single(
    mean: Float[Array, "T K"], prices: Float[Array, " K"], stock: Float[Array, ""]
) -> tuple[Float[Array, "T K"], Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The plan, its value, the smallest optimal bid price, and whether the search ended."""
    heavy, light, share, converged = _search(mean.T, prices, stock)
    in_heavy, in_light = (each[:, None] == jnp.arange(len(prices)) for each in (heavy, light))
    # Differencing cell by cell, not total by total, keeps the periods that agree out of the sums.
    change = jnp.where(in_heavy == in_light, 0, jnp.where(in_heavy, mean, -mean))
    kept = jnp.where(in_light, mean, 0)
    binds = change.sum() > 0
    extra_use = jnp.where(binds, change.sum(), 1)
    extra_revenue = jnp.where(binds, (change * prices).sum(), 0)
    spare = jnp.where(binds, stock - kept.sum(), 0)
    share = implicit_root(_uses_stock, share[None], (extra_use, spare))[0]
    bid = extra_revenue / extra_use
    x = jnp.where(in_heavy, jnp.where(in_light, 1, share), jnp.where(in_light, 1 - share, 0))
    return x, (kept * prices).sum() + share * extra_revenue, bid, converged
