"""The base rate that was on offer for each night in each period, against the usual rate."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxrm._pricing.calendar.nights import ByLead, ByNight, Nights

# Guests who book one night on one day must pay this alike, in log price, for their prices to
# stand for a posted rate. Beyond it prices mostly tell rooms, guests and channels apart.
ALIKE = 0.07
_LEAST_PAIRS, _LEAST_NIGHTS = 30, 300
_RIDGE = 0.02  # as much as two periods whose rates are 10% off the usual

ByBucket = Float[np.ndarray, "N T"]


class InForce(NamedTuple):
    rate: ByLead  # NaN if unknown or closed
    recorded: Bool[np.ndarray, "N L"]  # whether a calendar set it
    closed: Bool[np.ndarray, "N L"]


class RateHistory(NamedTuple):
    ratio: ByBucket  # rate / usual for a stay that arrives then, as foreseen at the period's start
    known: Bool[np.ndarray, "N T"]  # or else the ratio is 1
    posted: Bool[np.ndarray, "N T"]  # known from a rate history, not from prices paid
    recorded: Bool[np.ndarray, "N T"]  # known from an earlier calendar
    scatter: float  # of log prices paid on one day for one night; NaN if there are too few


def as_listed(
    paid: pd.DataFrame, in_force: InForce, nights: Nights
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """The bookings at list prices, without the usual discount; those of them whose rates the seller
    set; and the median of log(price paid / rate recommended), or NaN."""
    start = nights.span(paid)[0]
    lead = (paid["arrival"] - paid["booked_on"]).to_numpy().clip(max=nights.ahead - 1)
    rate, advised = in_force.rate[start, lead], in_force.recorded[start, lead]
    gaps = np.log(paid["price"].to_numpy() / rate)
    listed = ~advised & ~np.isnan(rate)
    discount = np.nan_to_num(_median(gaps[listed]))
    paid = paid.assign(price=paid["price"] / np.exp(discount * ~advised))
    # The usual rate is the seller's own, or each day's advice would move the next day's bounds.
    seen = len(np.unique(start))
    own = ~advised | (len(np.unique(start[~advised])) < min(_LEAST_NIGHTS, seen / 2))
    sellers = paid.assign(price=np.where(listed, rate, paid["price"]))[own]
    return paid, sellers, _median(gaps[advised & ~np.isnan(rate)])


def history(
    paid: pd.DataFrame, in_force: InForce, usual: ByNight, lengths: np.ndarray, nights: Nights
) -> RateHistory:
    """`lengths` are the shares of stays of 1, 2, ... nights."""
    start, end = nights.span(paid)
    totals = np.append(0, np.cumsum(usual))
    over_stay = (totals[end] - totals[start]) / (end - start)
    paid_ratio, scatter = _paid(paid, np.log(paid["price"].to_numpy() / over_stay), nights)
    alike = scatter <= ALIKE

    by_day = _over_stays(in_force.rate / usual[:, None] - 1, lengths)
    opening = nights.edges[1:] - 1
    first, mean = by_day[:, opening], nights.by_bucket(by_day) / np.diff(nights.edges)
    is_posted, by_calendar = ~np.isnan(first), in_force.recorded[:, opening]
    ratio = paid_ratio * alike
    for source in (is_posted & by_calendar, is_posted & ~by_calendar):
        ratio = np.where(source, _foreseen(np.where(source, first, np.nan), mean, nights), ratio)
    known, recorded = is_posted | alike, is_posted & by_calendar
    return RateHistory(1 + ratio.clip(-0.8, 2), known, is_posted, recorded, scatter)


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if len(values) >= _LEAST_PAIRS else np.nan


def in_force(posted: pd.DataFrame, nights: Nights) -> InForce:
    """From a rate history in order of `start`, with a column `recorded`."""
    posted = posted[
        posted["date"].between(nights.first, nights.days[-1])
        & (posted["start"] <= np.minimum(posted["date"], nights.as_of))
    ]
    lead = (posted["date"] - posted["start"]).to_numpy().clip(max=nights.ahead - 1)
    row = np.zeros(nights.sale_days.shape, int)  # counted from 1, and in order of `start`
    np.maximum.at(row, (posted["date"].to_numpy() - nights.first, lead), 1 + np.arange(len(lead)))
    row = np.maximum.accumulate(row[:, ::-1], axis=1)[:, ::-1]
    rate = np.append(np.nan, posted["price"].to_numpy(float))[row]
    return InForce(
        rate,
        np.append(False, posted["recorded"].to_numpy(bool))[row],
        (row > 0) & np.isnan(rate),
    )


def _paid(paid: pd.DataFrame, log_ratio: np.ndarray, nights: Nights) -> tuple[ByBucket, float]:
    """Each period's ratio, from its first price or else the last before it; and their scatter."""
    count, total, squares = (nights.daily(paid, paid["booked_on"], log_ratio**n) for n in range(3))
    mean, sold = total / count.clip(1), count > 0.5
    pairs = (count - 1)[sold].sum()
    spread = np.sqrt(max((squares - total * mean).sum(), 0) / max(pairs, 1))
    lead = np.arange(nights.ahead)
    first = np.maximum.reduceat(np.where(sold, lead, -1), nights.edges[:-1], axis=1)
    before = np.minimum.accumulate(np.where(sold, lead, nights.ahead)[:, ::-1], axis=1)[:, ::-1]
    source = np.where(first >= 0, first, before[:, nights.edges[1:] - 1])
    source = np.where(source < nights.ahead, source, first.max(axis=1, keepdims=True).clip(0))
    daily = np.expm1(mean) * sold
    opening, width = np.take_along_axis(daily, source, axis=1), np.diff(nights.edges)
    later_days = nights.by_bucket(sold) - 1
    later = (nights.by_bucket(daily) - opening) / np.where(later_days > 0, later_days, np.nan)
    average = np.where(width == 1, opening, (opening + (width - 1) * later) / width)
    scatter = float(spread) if pairs >= _LEAST_PAIRS else np.nan
    return _foreseen(opening, average, nights), scatter


def _foreseen(first: ByBucket, mean: ByBucket, nights: Nights) -> ByBucket:
    """Each period's mean rate as its first rate and the period before predict it. NaN is unknown.

    The mean itself answers the period's own sales, and would make price seem to raise demand. The
    first rate alone would flatten the slope wherever rates move within a period.
    """
    before = np.column_stack([np.where(np.isnan(mean), first, mean)[:, 1:], first[:, -1]])
    known = np.stack([first, np.where(np.isnan(before), first, before)], axis=-1)
    over = nights.days[:, None] - nights.edges[:-1] <= nights.as_of
    foreseen = first.copy()
    for bucket, rows in enumerate((over & ~np.isnan(first + mean)).T):
        if rows.any():
            centred = known[:, bucket] - known[rows, bucket].mean(axis=0)
            gram = centred[rows].T @ centred[rows] + _RIDGE * np.eye(2)
            moved = (mean - first)[rows, bucket]
            foreseen[:, bucket] += centred @ np.linalg.solve(gram, centred[rows].T @ moved)
    return foreseen


def _over_stays(ratio: ByLead, lengths: np.ndarray) -> ByLead:
    """A guest weighs the whole stay's price, so an arrival takes on some of the next nights'."""
    if np.isnan(ratio).all():
        return ratio
    count, leads = ratio.shape
    padded = np.pad(ratio, (0, len(lengths)), constant_values=np.nan)
    total = np.zeros_like(ratio)
    for step, weight in enumerate(night_weights(lengths)):
        other = padded[step:, step:][:count, :leads]
        total += weight * np.where(np.isnan(other), ratio, other)
    return np.where(np.isnan(ratio), np.nan, total)


def night_weights(lengths: Float[np.ndarray, " S"]) -> Float[np.ndarray, " S"]:
    """The weight of its first, second, ... night in the mean rate of a stay of any length."""
    return np.cumsum((lengths / np.arange(1, len(lengths) + 1))[::-1])[::-1]
