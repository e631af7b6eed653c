"""From the belief's demand and the state of the books to a plan. Pure JAX, for any morning."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import jit_when_eager
from jaxrm._core.pytrees import Node
from jaxrm._pricing.calendar.demand import DRAWS, Demand
from jaxrm._pricing.calendar.plan import Bounds, Plan, Posted, StayPlanner
from jaxrm._pricing.calendar.stays import Stays

DEFAULT_ELASTICITY = -1.0  # at which the usual rate is the best for a night that will not fill
NEAR = 1.15  # how far a rate may go from those that are known
SURE_ENOUGH, NINETY = 0.4, 1.645  # the elasticity's standard deviation; a normal quantile
RATIOS = np.geomspace(0.2, 3, 137)  # to the usual rate, by which sales are tallied
_LEAST_ROOM, _EVENT_ROOM = 1.05, 1.5
_BIAS = 0.3  # in the elasticity, that rates which followed demand may hide
_FLATTEST = -0.2  # a learnt slope, for a kind of date whose own estimate strays
_EXPLORED = 0.05  # the most that draws move a rate, as a standard deviation
_MOST_VARIANCE = 0.2  # of a date's level: beyond it, a drift's doubt would inflate far dates


class Dates(NamedTuple):
    """What is known of each open date."""

    usual: Float[Array, " H"]
    charged: Float[Array, " H"]  # against which the belief measures rates
    month_range: Float[Array, "H 2"]
    floor: Float[Array, " H"]
    ceiling: Float[Array, " H"]
    is_open: Bool[Array, " H"]
    is_event: Bool[Array, " H"]
    is_dear: Bool[Array, " H"]
    lift: Float[Array, " H"]
    lengths: Float[Array, "H S"]
    usual_sold: Float[Array, " H"]  # in past years; infinite unless they left rooms to spare
    usual_held: Float[Array, " H"]  # by now


class Tallies(NamedTuple):
    """What has sold: in each date's current period, which the belief has yet to see, and ever."""

    rooms: Float[Array, " H"]
    exposure: Float[Array, " H"]
    ratio: Float[Array, " H"]  # with which that period opened
    by_ratio: Float[Array, " R"]  # rooms sold at known rates
    by_period: Float[Array, " T"]
    variation: Float[Array, " 2"]  # rooms times squared log ratios: at the seller's rates, and ours


class PriceEffect(NamedTuple):
    """At the usual rates."""

    used: Float[Array, ""]
    is_learnt: Bool[Array, ""]  # whether the data tell it; a stated one is used all the same
    mean: Float[Array, ""]
    deviation: Float[Array, ""]


class Morning(NamedTuple):
    plan: Plan
    bounds: Bounds
    elasticity: PriceEffect
    slope: Float[Array, " H"]  # each date's elasticity now, as drawn
    drawn: Float[Array, " H"]  # the part of that which is exploration
    level_variance: Float[Array, " H"]
    dates: Dates


def is_ahead(held: Array, usual: Array, rooms: Array | int, side: int = 1) -> Bool[Array, "..."]:
    """By more than chance explains, and by at least 5% of the rooms. With `side` -1, behind."""
    gap = side * (held - usual)
    return (gap > 1.5 * (usual + 1) ** 0.5) & (gap > 0.05 * rooms)


class Pricing(Node):
    """Settles the elasticity, the draws and the bounds, and then plans.

    Args:
        curve: The rooms booked a day in each period, on an average date.
        days_left: For each date and period, at lead times at which rooms sell.
        period_left: The share of each period that is still to come.
        stated: The seller's elasticity, or NaN.
        exploration: 1, or 0 for none.
    """

    def __init__(
        self,
        planner: StayPlanner,
        curve: Float[np.ndarray, " T"],
        days_left: Float[np.ndarray, "H T"],
        period_left: Float[np.ndarray, "H T"],
        stated: float,
        exploration: float,
    ) -> None:
        self.planner, self.curve, self.days_left = planner, curve, days_left
        self.period_left: JitInput = period_left
        self.period = (period_left > 0).argmax(axis=1)
        self.stated, self.exploration = np.float32(stated), np.float32(exploration)

    @jit_when_eager  # apart from the belief, so that houses of any history share its compiled code
    def morning(
        self,
        demand: Demand,
        dates: Dates,
        tallies: Tallies,
        posted: Posted,
        held: Int[Array, " H"],
        tomorrow: Int[Array, ""],
    ) -> Morning:
        elasticity, each = self._elasticity(demand, tallies), jnp.arange(len(held))
        learnt = elasticity.is_learnt & jnp.isnan(self.stated)
        slope = jnp.where(learnt, demand.slope * dates.usual[:, None] / dates.charged[:, None], 0)
        slope = jnp.where(learnt, slope.clip(max=_FLATTEST), elasticity.used)

        # The period in progress moves a date's level as a Gamma prior's counts would.
        variance = demand.level_variance.clip(1e-6, _MOST_VARIANCE)
        log_mean = demand.log_mean + variance[:, None] / 2
        now = each, self.period
        expected = tallies.exposure * jnp.exp(log_mean[now] + slope[now] * (tallies.ratio - 1))
        weight = variance / (1 + expected / demand.dispersion)
        level = (1 + weight * tallies.rooms) / (1 + weight * expected)
        arrivals = jnp.exp(log_mean + slope * jnp.log(dates.usual / dates.charged)[:, None])
        arrivals *= self.curve * self.days_left * (level * dates.lift * dates.is_open)[:, None]
        arrivals *= self._credible_share(arrivals, dates, held)[:, None]

        # Each week of dates has its own draw, for good: a stay is priced whole, and weeks that
        # differ for no reason of demand show what price does.
        drawn = demand.drawn_slopes[(tomorrow + each - 1) // 7 % DRAWS]
        spread = demand.drawn_slopes.std(axis=0) + 1e-9
        most = _EXPLORED * jnp.minimum(elasticity.used**2, 2 * abs(elasticity.used))
        drawn *= self.exploration * jnp.minimum(most / spread, 1)
        slope = jnp.minimum(slope + drawn, slope / 2)

        stays = Stays(arrivals, slope, dates.lengths, dates.usual, dates.is_open, self.period_left)
        bounds = self._bounds(dates, tallies, posted, held, learnt)
        plan = self.planner.plan(stays, held, bounds, posted)
        return Morning(plan, bounds, elasticity, slope[now], drawn[now], variance, dates)

    def _credible_share(
        self, arrivals: Float[Array, "H T"], dates: Dates, held: Int[Array, " H"]
    ) -> Float[Array, " H"]:
        """A level multiplies all of a date's demand, so the belief takes guests who merely book
        earlier for a boom. A night gets at most twice its past sales, and its lead on their pace.
        """
        to_come = self.planner.to_come(arrivals, dates.lengths)
        usual = jnp.nan_to_num(dates.usual_held)
        most = jnp.maximum(2 * dates.usual_sold - usual, 1) + jnp.maximum(held - usual, 0)
        return jnp.minimum(most / (to_come + 1e-9), 1)

    def _elasticity(self, demand: Demand, tallies: Tallies) -> PriceEffect:
        weights = (tallies.by_period + 1e-6) / (tallies.by_period + 1e-6).sum()
        mean, spread = demand.typical_slope @ weights, (demand.drawn_slopes @ weights).std()
        sellers = (tallies.variation[0] + 1e-9) / (tallies.variation.sum() + 1e-9)
        deviation = jnp.hypot(spread, _BIAS * sellers)
        tells = (deviation < SURE_ENOUGH) & (mean + NINETY * deviation < 0)
        # That bias is toward zero, so it alone must not be what calls for dearer rates.
        explains = mean - NINETY * _BIAS * sellers < DEFAULT_ELASTICITY
        tells &= tallies.by_ratio.any() & ~((mean > DEFAULT_ELASTICITY) & explains)
        used = jnp.where(tells, mean, DEFAULT_ELASTICITY)
        return PriceEffect(
            jnp.where(jnp.isnan(self.stated), used, self.stated), tells, mean, deviation
        )

    def _bounds(
        self, dates: Dates, tallies: Tallies, posted: Posted, held: Array, learnt: Array
    ) -> Bounds:
        usual, unsure = dates.usual, ~learnt & jnp.isnan(self.stated)
        sold = jnp.cumsum(tallies.by_ratio) / (tallies.by_ratio.sum() + 1e-9)
        tried = jnp.asarray(RATIOS)[jnp.searchsorted(sold, jnp.array([0.01, 0.99]))]
        tried = jnp.where(learnt, tried, 1)
        low, high = usual * tried[0].clip(max=1) / NEAR, usual * tried[1].clip(min=1) * NEAR
        in_month = (
            jnp.where(dates.is_dear, usual, dates.month_range[:, 0].clip(low, usual / _LEAST_ROOM)),
            dates.month_range[:, 1].clip(usual * _LEAST_ROOM, high),
        )
        low, high = jnp.where(unsure, jnp.stack(in_month), jnp.stack([low, high]))
        high = jnp.maximum(high, usual * _EVENT_ROOM * dates.is_event)
        # Where a low rate is known to pay, it is that rate which has put the date ahead.
        least = jnp.where(unsure | jnp.isnan(posted.rate), usual, jnp.minimum(posted.rate, usual))
        ahead = is_ahead(held, dates.usual_held, self.planner.rooms)
        return Bounds(low, high, dates.floor, dates.ceiling, least * ahead)
