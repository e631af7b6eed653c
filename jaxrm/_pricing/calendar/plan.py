"""One morning's base rates and minimum stays, from a forecast of demand. Pure JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.arrays import JitInput
from jaxrm._core.pytrees import Node
from jaxrm._core.terms import Terms, retention
from jaxrm._pricing.calendar import stays
from jaxrm._pricing.calendar.stays import Stays

_PLANNED_RATES, _CANDIDATES = 4, 64
# What a move must gain, as a share of the date's revenue at the usual rate.
_WORTH, _WORTH_UNPROMPTED, _WORTH_REVERSING, _NEAR_DAYS = 0.002, 0.01, 0.03, 30
_LEAST_MOVE, _GRACE = 0.03, 1.05  # the last is how far a standing rate may lie outside its bounds
_OVERRIDE = 1.25
SETTLING_DAYS = 14  # before a move is reversed; near the date, a week

Dates = Float[Array, " H"]


class Posted(NamedTuple):
    """Each date's standing rate, and what has happened since it last moved."""

    rate: Dates  # NaN if there is none
    direction: Dates  # of that move: 1, -1, or 0 if there has been none
    age: Dates  # days
    held: Dates  # rooms held when it moved
    news: Bool[Array, " H"]  # whether it has been booked or cancelled since the last morning


class Bounds(NamedTuple):
    """`low` and `high` keep rates near the known ones. The seller's floor and ceiling beat them."""

    low: Dates
    high: Dates
    floor: Dates
    ceiling: Dates
    if_ahead: Dates  # the least rate of a date that is ahead of pace; 0 for the others


class Plan(NamedTuple):
    rate: Dates
    bid_price: Dates
    min_stay: Int[Array, " H"]
    stands: Bool[Array, " H"]  # whether the rate is the last morning's
    best: Dates  # the rate if neither its bounds nor a standing rate mattered
    to_come: Dates  # rooms still to be asked for at the usual rates, less their cancellations
    losing: Bool[Array, " H"]  # whether no stay from that date covers its bid prices


class StayPlanner(Node):
    """Prices each night against the bid prices of the network of stays.

    A stay's demand is exponential in its price, so its best price is the sum of its nights' bid
    prices and a markup for each night. Nightly rates can post that. Where a bound holds a rate
    below its bid price, a minimum stay keeps the room for guests who also take quieter nights.

    Args:
        ladder: The rates that can be posted, in order.
        terms: In money of the base rate.
        longest: Of the stays that are planned together. With 1, each night is priced alone.
    """

    def __init__(
        self,
        dates: int,
        rooms: int,
        ladder: Float[np.ndarray, " G"],
        terms: Terms,
        longest: int,
        longest_min_stay: int,
    ) -> None:
        self.relaxation = stays.network(dates, longest)
        self.rooms: JitInput = np.int32(rooms)
        self.longest_min_stay: JitInput = np.int32(longest_min_stay)
        self.ladder, self.terms, self.longest = ladder, terms, longest

    def plan(self, demand: Stays, held: Int[Array, " H"], bounds: Bounds, posted: Posted) -> Plan:
        periods, terms = demand.arrivals.shape[1], self.terms
        period = (demand.period_left > 0).argmax(axis=1)
        slope = jnp.take_along_axis(demand.slope, period[:, None], axis=1)[:, 0]
        fits = stays.over_stays(1.0 * ~demand.is_open, demand.lengths.shape[1]) == 0
        to_come = self.to_come(demand.arrivals, demand.lengths * fits)
        if demand.lengths.shape[1] > self.longest:
            demand = _night_by_night(demand)
        left = jnp.maximum(self.rooms + terms.overbook - held, 0)
        low, high = (x.clip(bounds.floor, bounds.ceiling) for x in bounds[:2])
        rates = jnp.geomspace(low, high, _PLANNED_RATES)
        bid = stays.bid_prices(self.relaxation, demand, rates, terms, self.rooms, left)
        shares, costs = stays.margin(terms, periods)
        kept, cost = shares[period], costs[period]
        # A full night gets its top rate, for a room that a cancellation frees.
        bid = jnp.where(left > 0, bid, high * kept)

        def gain(rate: Float[Array, "*K H"]) -> Float[Array, "*K H"]:
            sales = jnp.exp(slope * (rate / demand.usual - 1))
            return sales * (rate * kept - cost - bid) / (demand.usual * kept + 1e-9)

        least = jnp.minimum(jnp.maximum(low, bounds.if_ahead), high)
        wanted = self._postable(least, high)
        target = jnp.take_along_axis(wanted, gain(wanted).argmax(axis=0)[None], axis=0)[0]
        in_bounds = (posted.rate >= least / _GRACE) & (posted.rate <= high * _GRACE)
        may_stand = in_bounds & (posted.rate >= bounds.if_ahead)
        stands = _stands(posted, target, gain(target) - gain(posted.rate), may_stand, held, bounds)
        rate = jnp.where(stands, posted.rate, target)

        earned, sells = rate * kept - cost, demand.is_open & (left > 0)
        min_stay = stays.minimum_stays(demand, earned, bid, sells, self.longest_min_stay)
        return Plan(
            rate=rate,
            bid_price=bid + cost,
            min_stay=jnp.where(demand.is_open, min_stay, 1),
            stands=stands,
            best=(bid + cost) / (kept + 1e-9) - demand.usual / slope,
            to_come=to_come,
            losing=sells & (earned < bid) & (min_stay == 1),
        )

    def to_come(self, arrivals: Float[Array, "H T"], lengths: Float[Array, "H S"]) -> Dates:
        """The rooms that these arrivals will occupy on each night, less their cancellations."""
        staying = self.terms.show * arrivals @ retention(self.terms, arrivals.shape[1])
        return stays.over_nights(staying[:, None] * lengths)

    def _postable(self, low: Dates, high: Dates) -> Float[Array, "K H"]:
        """Rates of the ladder from `low` to `high`. Where it has none, the nearest above."""
        ladder, top = jnp.asarray(self.ladder), len(self.ladder) - 1
        first = jnp.searchsorted(ladder, low * (1 - 1e-6)).clip(max=top)
        last = jnp.maximum(jnp.searchsorted(ladder, high * (1 + 1e-6)) - 1, first)
        return ladder[jnp.linspace(first, last, _CANDIDATES).round().astype(int)]


def _stands(
    posted: Posted,
    target: Dates,
    gain: Dates,
    may_stand: Bool[Array, " H"],
    held: Int[Array, " H"],
    bounds: Bounds,
) -> Bool[Array, " H"]:
    """Whether to keep the standing rate: a move must be worth it, and must not undo the last."""
    move, near = target / posted.rate - 1, np.arange(len(target)) < _NEAR_DAYS
    worth = gain > jnp.where(posted.news | near, _WORTH, _WORTH_UNPROMPTED)
    wants = (worth & (abs(move) >= _LEAST_MOVE)) | ~may_stand
    settling = posted.age < np.where(near, SETTLING_DAYS / 2, SETTLING_DAYS)
    # Only a rush of bookings since a cut is reason enough to rise again.
    rush = (move > 0) & (held > posted.held) & (gain > _WORTH_REVERSING)
    undoes = settling & (move * posted.direction < 0) & ~rush
    cheapens = (bounds.if_ahead > 0) & (move < 0)
    within_rules = (posted.rate >= bounds.floor) & (posted.rate <= bounds.ceiling)
    # A rate far outside its bounds was an override, which the seller has since taken back.
    is_ours = (posted.rate >= bounds.low / _OVERRIDE) & (posted.rate <= bounds.high * _OVERRIDE)
    return within_rules & (~wants | is_ours & (undoes | cheapens))


def _night_by_night(demand: Stays) -> Stays:
    """Each night's guests, as if each had come for that night alone."""
    nightly = jax.vmap(stays.over_nights, 1, 1)(
        demand.arrivals[..., None] * demand.lengths[:, None]
    )
    return demand._replace(arrivals=nightly, lengths=jnp.ones((len(nightly), 1)))
