"""What one product's rates have been: the usual rate of each night, and the rate in each period."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import linalg

from jaxrm._pricing.calendar.nights import ByLead, Nights
from jaxrm._pricing.calendar.occupancy import days_from_anniversary

# Guests who book one night on one day must pay this alike, in log price, for their prices to
# stand for a posted rate. Beyond it prices mostly tell rooms, guests and channels apart.
ALIKE = 0.07
_LEAST_PAIRS, _LEAST_IN_MONTH, _LEAST_NIGHTS = 30, 20, 300
_STRAY = 2.0  # in log price, from the median
_LONGEST_STAY = 7
_RIDGE = 0.02  # as much as two periods whose rates are 10% off the usual

ByNight = Float[np.ndarray, " N"]
ByBucket = Float[np.ndarray, "N T"]


class RateHistory(NamedTuple):
    usual: ByNight  # what the seller has charged for this kind of date, at today's level
    anchor: ByNight  # what `ratio` is measured against
    month_range: Float[np.ndarray, "2 N"]  # the central 80% of prices in each night's month
    ratio: ByBucket  # rate / anchor - 1 in each period, as foreseen at its start; 0 if unknown
    known: Bool[np.ndarray, "N T"]
    posted: Bool[np.ndarray, "N T"]  # known from a rate history, not from prices paid
    recorded: Bool[np.ndarray, "N T"]  # known from an earlier calendar
    closed: Bool[np.ndarray, "N L"]
    scatter: float  # of log prices paid on one day for one night; NaN if there are too few
    gap: float  # the median of log(price paid / rate recommended); NaN if there are too few


def history(stays: pd.DataFrame, posted: pd.DataFrame, nights: Nights) -> RateHistory | None:
    """None if no booking has a price. `posted` is a rate history with a column `recorded`."""
    start, end = nights.span(stays)
    paid = stays[(stays["price"] > 0) & (end > start)]
    if paid.empty:
        return None
    rate, recorded, closed = _in_force(posted, nights)
    start, end = nights.span(paid)
    lead = (paid["arrival"] - paid["booked_on"]).to_numpy().clip(max=nights.ahead - 1)
    log_paid = np.log(paid["price"].to_numpy())
    log_paid = log_paid.clip(np.median(log_paid) - _STRAY, np.median(log_paid) + _STRAY)
    log_posted, advised = np.log(rate[start, lead]), recorded[start, lead]
    gap = _median((log_paid - log_posted)[advised & ~np.isnan(log_posted)])

    # The usual rate is the seller's own, or each day's advice would move the next day's bounds.
    own = ~advised if len(np.unique(start[~advised])) >= _LEAST_NIGHTS else np.ones_like(advised)
    listed = ~advised & ~np.isnan(log_posted)
    discount = np.nan_to_num(_median((log_paid - log_posted)[listed]))
    log_rate = np.where(listed, log_posted, log_paid - discount * ~advised)
    usual, untrended = _usual(paid[own], log_rate[own], nights.bucket(lead[own]), nights)

    totals = np.append(0, np.cumsum(untrended))
    over_stay = (totals[end] - totals[start]) / (end - start)
    paid_ratio, scatter = _paid(paid, log_paid - discount * ~advised - np.log(over_stay), nights)
    alike = scatter <= ALIKE
    # Where past rates are unknown they count as the anchor, which must then follow their trend.
    anchor = untrended if alike else usual

    by_day = _over_stays(rate / anchor[:, None] - 1, stays["nights"].to_numpy())
    opening = nights.edges[1:] - 1
    first, mean = by_day[:, opening], nights.by_bucket(by_day) / np.diff(nights.edges)
    is_posted, by_calendar = ~np.isnan(first), recorded[:, opening]
    ratio = paid_ratio * alike
    for source in (is_posted & by_calendar, is_posted & ~by_calendar):
        ratio = np.where(source, _foreseen(np.where(source, first, np.nan), mean, nights), ratio)
    return RateHistory(
        usual=usual,
        anchor=anchor,
        month_range=_month_range(np.exp(log_rate[own]), start[own], nights),
        ratio=ratio.clip(-0.8, 2),
        known=is_posted | alike,
        posted=is_posted,
        recorded=is_posted & by_calendar,
        closed=closed,
        scatter=scatter,
        gap=gap,
    )


def latest(posted: pd.DataFrame, nights: Nights) -> ByNight:
    """The rate in force on the as-of day, or NaN."""
    last = posted[posted["start"] <= nights.as_of].drop_duplicates("date", keep="last")
    return last.set_index("date")["price"].reindex(nights.days).to_numpy(float)


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if len(values) >= _LEAST_PAIRS else np.nan


def _in_force(posted: pd.DataFrame, nights: Nights) -> tuple[ByLead, np.ndarray, np.ndarray]:
    """By lead time: the rate or NaN, whether a calendar set it, and whether sales were closed."""
    posted = posted[
        posted["date"].between(nights.first, nights.days[-1])
        & (posted["start"] <= np.minimum(posted["date"], nights.as_of))
    ]
    lead = (posted["date"] - posted["start"]).to_numpy().clip(max=nights.ahead - 1)
    row = np.zeros(nights.sale_days.shape, int)  # counted from 1, and in order of `start`
    np.maximum.at(row, (posted["date"].to_numpy() - nights.first, lead), 1 + np.arange(len(lead)))
    row = np.maximum.accumulate(row[:, ::-1], axis=1)[:, ::-1]
    rate = np.append(np.nan, posted["price"].to_numpy(float))[row]
    return (
        rate,
        np.append(False, posted["recorded"].to_numpy(bool))[row],
        (row > 0) & np.isnan(rate),
    )


def _usual(
    paid: pd.DataFrame, log_rate: np.ndarray, bucket: np.ndarray, nights: Nights
) -> tuple[ByNight, ByNight]:
    """Smooth log rates over the time of year and the weekday, with and without a slow trend."""
    # Open nights have only their early bookings, so the effect of lead time is subtracted.
    start, early = nights.span(paid)[0], np.zeros(len(nights.edges))
    for _ in range(4):
        by_arrival = np.bincount(start, log_rate - early[bucket]) / np.bincount(start).clip(1)
        residual = log_rate - by_arrival[start]
        early = np.bincount(bucket, residual) / (np.bincount(bucket) + 20)
    weight = 1 / paid["nights"].to_numpy()
    total = nights.by_night(paid, weight)
    seen = np.flatnonzero(total > 1e-6)
    mean = nights.by_night(paid, weight * (log_rate - early[bucket]))[seen] / total[seen]

    lag = np.arange(len(total))
    season = days_from_anniversary(lag)
    kind = 0.3**2 * (1 + season / 18) * np.exp(-season / 18) + 0.06**2 * np.exp(-season / 2)
    kind += (lag % 7 == 0) * (0.1**2 + 0.04**2 * np.exp(-season / 60))
    trend, passing = 0.1**2 * np.exp(-lag / 500), 0.05**2 * np.exp(-lag / 4)
    lags = np.abs(lag[:, None] - seen)
    noise = np.diag(0.04**2 + residual.var() / total[seen])
    covariance = (kind + trend + passing)[lags[seen]] + noise
    weights = linalg.solve(covariance, mean - mean.mean(), assume_a="pos")
    seasonal, drift = mean.mean() + kind[lags] @ weights, trend[lags] @ weights
    low, high = log_rate.min(), log_rate.max()
    usual, untrended = (np.exp((seasonal + d).clip(low, high)) for d in (drift, drift[seen].mean()))
    return usual, untrended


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
    """A guest weighs the whole stay's price, so each night takes on some of its neighbours'."""
    if np.isnan(ratio).all():
        return ratio
    reach, (count, leads) = _LONGEST_STAY - 1, ratio.shape
    padded = np.pad(ratio, reach, constant_values=np.nan)
    total, weights = np.zeros_like(ratio), 0.0
    for step in range(-reach, reach + 1):
        if weight := float((1 - abs(step) / lengths).clip(0).mean()):
            other = padded[reach + step :, reach + step :][:count, :leads]
            total, weights = (
                total + weight * np.where(np.isnan(other), ratio, other),
                weights + weight,
            )
    return np.where(np.isnan(ratio), np.nan, total / weights)


def _month_range(price: np.ndarray, night: np.ndarray, nights: Nights) -> Float[np.ndarray, "2 N"]:
    month = nights.months()
    bounds = np.tile([[0.0], [np.inf]], 12)
    for each in range(12):
        if len(prices := price[month[night] == each]) >= _LEAST_IN_MONTH:
            bounds[:, each] = np.quantile(prices, (0.1, 0.9))
    return bounds[:, month]
