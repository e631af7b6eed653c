"""A house's arrivals as rows for the fit: a season is a date, and a period a bucket of lead time.

Exposure is counted in the bookings that the file's mean booking curve expects, so that the prior
has only to explain how a date departs from that curve.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.nights import ByNight
from jaxrm._pricing.calendar.rules import Rules

ByPeriod = Float[np.ndarray, "N T"]  # the furthest lead time first


class BookingRows(NamedTuple):
    rooms: ByPeriod
    exposure: ByPeriod
    ratio: ByPeriod
    is_over: Bool[np.ndarray, "N T"]
    curve: Float[np.ndarray, " T"]  # rooms a day
    lift: ByNight  # by which stated events multiply demand


def rows_of(house: House, rules: Rules) -> BookingRows:
    nights = house.nights
    rooms, days = (nights.by_bucket(each)[:, ::-1] for each in house.arrivals[:2])
    lift = np.ones(len(rooms))
    for rule in rules.of("event"):
        lift[rule.covers(nights.days, house.types.names).any(axis=1)] *= 1 + (rule.lift or 0)
    curve, seen = np.ones(rooms.shape[1]), np.flatnonzero(days.sum(axis=0))
    if len(seen):
        daily = (rooms.sum(axis=0)[seen] + 0.5) / (lift @ days)[seen]
        curve = np.interp(np.arange(len(curve)), seen, daily)
    is_over = nights.days[:, None] - nights.edges[-2::-1] <= nights.as_of
    exposure = days * curve * lift[:, None]
    return BookingRows(rooms, exposure, house.rates.ratio[:, ::-1], is_over, curve, lift)
