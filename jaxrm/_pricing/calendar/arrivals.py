"""Demand as the fit takes it: rooms booked by date of arrival, and the days on sale."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxrm._pricing.calendar.coverage import Coverage
from jaxrm._pricing.calendar.nights import YEAR, ByLead, Held, Nights, day_of_year, weekday
from jaxrm._pricing.calendar.rules_file import LONGEST_STAY

_LIKE_DAYS, _PRIOR_STAYS = 30, 20  # the spread in time of year; the weight of all other stays
_BUSY = 3  # times an average date's bookings
LEAST_FIT = 0.1  # the share of stays that must be bookable, for a day to count


class Arrivals(NamedTuple):
    rooms: ByLead  # sold at a price, on the days that count
    exposure: ByLead  # the share of stays that could be booked that day; 0 if it does not count
    lengths: Float[np.ndarray, "N S"]  # the shares of stays of 1 to S nights
    sells: Bool[np.ndarray, " L"]  # whether a room has ever sold at this lead time or a longer one
    least_left: Float[np.ndarray, " L"]  # the rooms that a day must open with, to count


def arrivals(
    stays: pd.DataFrame,
    held: Held,
    capacity: int,
    closed: Bool[np.ndarray, "N L"],
    nights: Nights,
    coverage: Coverage,
) -> Arrivals:
    pieces = _in_weeks(stays[stays["price"] > 0], nights)
    lengths = _lengths(pieces, nights)
    sold = nights.daily(pieces.assign(nights=1), pieces["booked_on"], pieces["quantity"]).round()
    days = nights.sale_days
    on_sale = coverage.complete[:, None] & (days >= coverage.first_sale) & ~closed
    sells = sold.sum(axis=0)[::-1].cumsum()[::-1] > 0
    on_sale &= sells & (days <= coverage.last_sale)
    # A day that opens nearly full could sell out, and then its sales are not its demand.
    left, daily = capacity - held[:, 1:], (sold * on_sale).sum(axis=0) / on_sale.sum(axis=0).clip(1)
    # A group is priced apart and says little of other guests, so it counts as a busy day at most.
    busy = _BUSY * daily
    sold = np.minimum(sold, np.ceil(1 + busy + 3 * np.sqrt(busy)))
    least_left = np.clip(2 + 2 * daily, 1, max(1, 0.15 * capacity))
    on_sale &= left >= least_left

    free = np.pad((left >= 1) & ~coverage.shut[:, None], (0, LONGEST_STAY), constant_values=True)
    fits, exposure = np.ones_like(on_sale), np.zeros(on_sale.shape)
    for step, share in enumerate(lengths.T):
        fits &= free[step:, step:][: len(days), : nights.ahead]
        exposure += fits * share[:, None]
    on_sale &= exposure >= LEAST_FIT
    return Arrivals(sold * on_sale, exposure * on_sale, lengths, sells, least_left)


def _in_weeks(stays: pd.DataFrame, nights: Nights) -> pd.DataFrame:
    """A longer stay than is planned for counts as several, end to end."""
    columns = ["booked_on", "arrival", "nights", "quantity"]
    start, end = nights.span(stays)
    inside = stays.loc[end > start, columns].reset_index(drop=True)
    pieces = inside.loc[inside.index.repeat(-(-inside["nights"] // LONGEST_STAY))]
    before = LONGEST_STAY * pieces.groupby(level=0).cumcount()
    return pieces.assign(
        arrival=pieces["arrival"] + before,
        nights=(pieces["nights"] - before).clip(upper=LONGEST_STAY),
    )


def _lengths(stays: pd.DataFrame, nights: Nights) -> Float[np.ndarray, "N S"]:
    """From stays that began on that weekday at about that time of year."""
    arrival, length = stays["arrival"].to_numpy(), stays["nights"].to_numpy()
    counts = np.zeros((YEAR, 7, LONGEST_STAY if length.max(initial=1) > 1 else 1))
    np.add.at(counts, (day_of_year(arrival), weekday(arrival), length - 1), stays["quantity"])
    apart = np.abs((np.arange(YEAR)[:, None] - np.arange(YEAR) + YEAR // 2) % YEAR - YEAR // 2)
    nearby = np.tensordot(np.exp(-((apart / _LIKE_DAYS) ** 2) / 2), counts, 1)
    shares = counts.sum(axis=(0, 1)) + 1e-9
    for finer in (nearby.sum(axis=1, keepdims=True), nearby):
        shares = finer + _PRIOR_STAYS * shares / shares.sum(axis=-1, keepdims=True)
    found = shares[day_of_year(nights.days), weekday(nights.days)]
    return found / found.sum(axis=1, keepdims=True)
