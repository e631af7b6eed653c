"""All that the calendar takes from one product's bookings, before any fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxrm._pricing.calendar import occupancy, rates
from jaxrm._pricing.calendar.nights import Coverage, Nights, rooms
from jaxrm._pricing.calendar.rates import ByBucket, RateHistory


@dataclass(frozen=True)
class ProductHistory:
    """Arrays are by night [N] or open night [H], and by bucket of lead time [T], nearest first."""

    name: str
    capacity: int
    rates: RateHistory
    sales: ByBucket  # rooms sold at a price, on the days counted in `days_open`
    days_open: ByBucket
    cancelled: Float[np.ndarray, " T"]
    at_risk: Float[np.ndarray, " T"]
    booked: Float[np.ndarray, " H"]
    usual_booked: Float[np.ndarray, " H"]
    pace: Float[np.ndarray, "H T+1"]  # rooms held at each edge of the buckets; NaN if to come
    usual_pace: Float[np.ndarray, "H T+1"]
    yesterday: Float[np.ndarray, " H"]
    occupancy: occupancy.Occupancy | None  # None with too few finished nights
    fullest: int


def summarise(
    name: str,
    stays: pd.DataFrame,
    posted: pd.DataFrame,
    capacity: int,
    closed: Bool[np.ndarray, " N"],
    nights: Nights,
    coverage: Coverage,
) -> ProductHistory | None:
    """None if no booking has a price."""
    history = rates.history(stays, posted, nights)
    if history is None:
        return None
    booked, released = rooms(stays, nights)
    held, usable = booked - released, coverage.complete & ~closed
    sold = nights.daily(stays, stays["booked_on"], stays["quantity"] * (stays["price"] > 0))
    days = nights.sale_days
    on_sale = usable[:, None] & (days >= coverage.first_sale) & (days <= coverage.last_sale)
    ever_sold = sold.sum(axis=0)[::-1].cumsum()[::-1] > 0.5  # at this lead time or a longer one
    on_sale &= ever_sold & ~history.closed
    # A day that opens nearly full could sell out, and then its sales are not its demand.
    daily = (sold * on_sale).sum(axis=0) / on_sale.sum(axis=0).clip(1)
    on_sale &= capacity - held[:, 1:] >= np.clip(2 + 2 * daily, 1, max(1, 0.15 * capacity))

    over = usable[:, None] & (nights.days[:, None] - nights.edges[:-1] <= nights.as_of)
    near, far = nights.edges[:-1], nights.edges[1:]
    finished = coverage.whole_curve & ~closed & (nights.days <= nights.as_of)
    usual = occupancy.usual_pace(held, finished, nights)
    leads, coming = np.arange(1, nights.ahead + 1), held[nights.past :]
    enough = finished.sum() >= occupancy.LEAST_NIGHTS
    return ProductHistory(
        name=name,
        capacity=capacity,
        rates=history,
        sales=nights.by_bucket(sold * on_sale),
        days_open=nights.by_bucket(on_sale),
        cancelled=((released[:, near] - released[:, far]) * over).sum(axis=0),
        at_risk=((booked[:, near] - released[:, far]) * over).sum(axis=0),
        booked=coming[:, 0],
        usual_booked=usual[leads - 1, leads],
        pace=np.where(nights.edges >= leads[:, None], coming[:, nights.edges], np.nan),
        usual_pace=usual[:, nights.edges],
        yesterday=rates.latest(posted, nights)[nights.past :],
        occupancy=occupancy.forecast(held, finished, nights, capacity) if enough else None,
        fullest=int(held[: nights.past, 0].max(initial=0)),
    )
