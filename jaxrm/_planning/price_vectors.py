"""A bound on revenue where one offer prices several products.

The plain LP is no bound here: it makes an offer sell all its products, whereas a product whose
resource has run out stops, and the others sell on. At any bid prices, revenue is at most the
stock's worth plus the margins of what sells, and there are two ways to bound those margins.

- Let every product with a negative margin be turned away. That always holds.
- Let an offer lose only the products of some set of resources that have run low. That is tighter,
  and two allowances keep it a bound. The last units of a low resource may still sell. And in the
  few periods in which a product is first cut short, its unmet demand escapes its negative margin.
  That saving is at most a cap in each such period, plus the expected excess over the cap in every
  period, which Scarf's (1958) inequality bounds by the mean and variance.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.problem import sellable
from jaxrm._planning.lp import solve_margins

_MOST_RESOURCES, _MOST_ENTRIES = 6, 2 * 10**6  # for trying every set of resources
_SEARCH_STEPS = 40


class Bound(NamedTuple):
    value: Float[Array, ""]
    bid_price: Float[Array, " R"]


class SeasonArrays(NamedTuple):
    """Demand with one row for each period, or for several that are alike."""

    mean: Float[Array, "P K M"]
    margins: Float[Array, "#P K M"]
    repeats: Float[Array, " P"]  # how many periods each row stands for
    usage: Int[Array, "M R"]
    stock: Float[Array, " R"]

    def gains(self, bid: Float[Array, " R"]) -> Float[Array, "#P K M"]:
        return self.margins - (self.usage * bid).sum(axis=1)

    def total(self, bid: Float[Array, " R"], by_offer: Float[Array, "P J"]) -> Float[Array, ""]:
        return (self.stock * bid).sum() + (self.repeats * by_offer.max(axis=1, initial=0)).sum()

    def turning_away(self, bid: Float[Array, " R"]) -> Float[Array, ""]:
        return self.total(bid, (self.mean * jnp.maximum(self.gains(bid), 0)).sum(axis=2))

    def bid_price(self, ladders: str) -> Float[Array, " R"]:
        mean = self.mean * self.repeats[:, None, None]
        lp = solve_margins(mean, self.margins, self.stock, usage=self.usage, ladders=ladders)
        return jnp.maximum(lp.bid_price, 0)


def bound(season: SeasonArrays, variance: Float[Array, "P K M"] | None) -> Bound:
    """Give the variance of demand only where stock that has run out never comes back."""
    season = jax.tree.map(jnp.asarray, season)
    resources = len(season.stock)
    small = resources <= _MOST_RESOURCES and season.mean.size * 2**resources <= _MOST_ENTRIES
    if variance is None or not small:
        bids = jnp.stack([season.bid_price("shared"), season.bid_price("own")])
        values = jax.vmap(season.turning_away)(bids)
        return Bound(values.min(), bids[values.argmin()])

    low = np.array(list(itertools.product((0, 1), repeat=resources)))
    sells = (low[:, None] * season.usage).sum(axis=2) == 0
    sells &= sellable(season.stock, season.usage) > 0
    season = season._replace(mean=season.mean * sells[0])
    by_set = season._replace(
        mean=_by_set(season.mean, sells), margins=_by_set(season.margins, sells)
    )
    bid = by_set.bid_price("shared")
    tighter = _running_low(by_set, _by_set(variance, sells), bid)
    return Bound(jnp.fmin(season.turning_away(bid), tighter), bid)


def _by_set(table: Float[Array, "P K M"], sells: Bool[Array, "S M"]) -> Float[Array, "P KS M"]:
    return jnp.where(sells, table[:, :, None], 0).reshape(len(table), -1, table.shape[-1])


def _running_low(
    season: SeasonArrays, variance: Float[Array, "P J M"], bid: Float[Array, " R"]
) -> Float[Array, ""]:
    gains, usage = season.gains(bid), season.usage
    losses, margin = jnp.maximum(-gains, 0), (season.mean * gains).sum(axis=2)
    mean, spread = (season.mean * losses).sum(axis=2), (variance * losses**2).sum(axis=2)
    square = jnp.where(mean > 0, mean**2 + spread, 1)

    def with_cap(cap: Float[Array, ""]) -> Float[Array, ""]:
        above = cap - mean
        far = (jnp.sqrt(spread + above**2 + 1e-30) - above) / 2
        excess = jnp.where(2 * cap * mean <= square, mean - cap * mean**2 / square, far)
        return season.total(bid, margin + excess) + min(usage.shape) * cap

    def narrow(_: Array, ends: Float[Array, " 2"]) -> Float[Array, " 2"]:
        thirds = ends[0] + jnp.array([1, 2]) * (ends[1] - ends[0]) / 3
        first, second = jax.vmap(with_cap)(thirds)
        return jnp.where(first <= second, ends.at[1].set(thirds[1]), ends.at[0].set(thirds[0]))

    # The bound is convex in the cap, and a cap above the whole season's losses cannot help.
    ends = jnp.array([0, (season.repeats * mean.max(axis=1)).sum()])
    cap = jax.lax.stop_gradient(jax.lax.fori_loop(0, _SEARCH_STEPS, narrow, ends)[1])
    spare = usage.max(axis=0) - 1  # a resource with no more than this is low
    best = jnp.where(season.mean > 0, gains, 0).max(axis=(0, 1), initial=0)[:, None]
    per_unit = jnp.where((usage > 0) & (usage <= spare), best / jnp.maximum(usage, 1), 0)
    return with_cap(cap) + (spare * per_unit.max(axis=0)).sum()
