"""Stays as the products of a network whose resources are nights.

The relaxation solves each night alone, so time may run differently for each: a period here is a
bucket of lead time, and those that a date has passed hold no demand.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.problem import MAX_STOCK
from jaxrm._core.terms import Terms, kept_share, retention
from jaxrm._planning.lagrangian.cancellations import Cancellations
from jaxrm._planning.lagrangian.classes import fare_classes
from jaxrm._planning.lagrangian.relaxation import Relaxation

_LEVELS = 24  # a night's stock is counted in at most this many lots
_ITERATIONS, _FIRST_MOVE = 5, 0.5
_WORTH = 0.03  # of an arrival date's revenue: what a minimum stay must save


class Stays(NamedTuple):
    """Those that may begin on each of H dates, and last from 1 to S nights."""

    arrivals: Float[Array, "H T"]  # rooms still to be asked for at the usual rates
    slope: Float[Array, "H T"]  # of their log, in a stay's price over its usual price
    lengths: Float[Array, "H S"]
    usual: Float[Array, " H"]
    is_open: Bool[Array, " H"]
    period_left: Float[Array, "H T"]  # the share of each period that is still to come


def network(dates: int, longest: int) -> Relaxation:
    """Product a · S + s arrives on date a, for s + 1 nights. It serves a house of any size."""
    after = np.arange(dates) - np.arange(dates)[:, None, None]
    usage = ((after >= 0) & (after <= np.arange(longest)[:, None])).reshape(-1, dates)
    return Relaxation.of(
        usage.astype(int), 1, MAX_STOCK, single_request=False, steps_a_unit=2, most_levels=_LEVELS
    )


def over_stays(by_night: Float[Array, "*A H"], longest: int) -> Float[Array, "*A H S"]:
    """The sum over each stay's nights, as far as the last date."""
    dates = by_night.shape[-1]
    padded = jnp.pad(by_night, [(0, 0)] * (by_night.ndim - 1) + [(0, longest)])
    return jnp.stack([padded[..., s : s + dates] for s in range(longest)], axis=-1).cumsum(axis=-1)


def over_nights(by_stay: Float[Array, "H S"]) -> Float[Array, " H"]:
    """The sum over the stays that include each night."""
    reaching = by_stay[:, ::-1].cumsum(axis=1)[:, ::-1]
    return sum(jnp.pad(each, (s, 0))[: len(each)] for s, each in enumerate(reaching.T))  # type: ignore[return-value]


def margin(terms: Terms, periods: int) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """For a night sold in each period: the share of its rate that is kept, and its cost."""
    cost = retention(terms, periods) * terms.show * (terms.unit_cost + terms.salvage)
    return jnp.asarray(kept_share(terms, periods)), jnp.asarray(cost)


def bid_prices(
    relaxation: Relaxation,
    stays: Stays,
    rates: Float[Array, "K H"],
    terms: Terms,
    rooms: Int[Array, ""],
    left: Int[Array, " H"],
) -> Float[Array, " H"]:
    """What one more room sold gives up on each night, where later rates may be any of `rates`."""
    (dates, periods), longest = stays.arrivals.shape, stays.lengths.shape[1]
    each = jnp.ones(dates, int)
    lost = Cancellations(
        chance=1 - (1 - jnp.broadcast_to(terms.cancel, periods)[:, None]) ** stays.period_left.T,
        limit=each * (rooms + terms.overbook),
        capacity=each * rooms,
        show=jnp.asarray(terms.show),
        bump_cost=each * jnp.maximum(terms.bump_cost - terms.unit_cost - terms.salvage, 0),
    )
    blocked = over_stays(1.0 * (~stays.is_open | (lost.reach(left) < 1)), longest) > 0
    price, nights = over_stays(rates, longest), over_stays(1.0 * each, longest)
    dearer = price / over_stays(stays.usual, longest) - 1
    demand = jnp.exp(stays.slope.T[:, None, :, None] * dearer)
    demand *= stays.arrivals.T[:, None, :, None] * stays.lengths * ~blocked
    kept, cost = (x[:, None, None, None] for x in margin(terms, periods))
    revenue = demand * (kept * price - cost * nights)
    classes = fare_classes(*(x.reshape(periods, len(rates), -1) for x in (demand, revenue)))
    shares = relaxation.equal_fractions(classes)
    shares = relaxation.improve(classes, left, shares, _ITERATIONS, _FIRST_MOVE, lost)
    tables = relaxation.tables(classes, left, shares, lost)[0]
    return tables.costs(1, jnp.maximum(left, 1), each[None])[0].clip(0)


def minimum_stays(
    stays: Stays,
    earned: Float[Array, " H"],
    bid: Float[Array, " H"],
    sells: Bool[Array, " H"],
    most: Int[Array, ""],
) -> Int[Array, " H"]:
    """For each date of arrival: stays too short to cover their nights' bid prices are turned away.

    `earned` is a night's rate less its expected refund and cost, and `sells` whether it has a room.
    """
    longest = stays.lengths.shape[1]
    share = stays.lengths * (over_stays(1.0 * ~sells, longest) == 0)
    gain = share * over_stays(earned - bid, longest)
    from_each = gain[:, ::-1].cumsum(axis=1)[:, ::-1]
    worth = _WORTH * (share * over_stays(stays.usual, longest))[:, :1] * np.arange(longest)
    # With no longer stay that pays, a minimum would close the date in all but name.
    allowed = (np.arange(longest) < most) & (from_each > 0) | (np.arange(longest) == 0)
    return 1 + jnp.where(allowed, from_each - worth, -jnp.inf).argmax(axis=1)
