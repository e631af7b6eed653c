"""The usual rate of each night: what the seller has charged for such a date, at today's level."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import linalg, ndimage

from jaxrm._pricing.calendar.nights import (
    YEAR,
    ByNight,
    Nights,
    day_of_year,
    days_from_anniversary,
    live,
)

DEAR = 0.05  # the premium, in log price, from which a date is called dear
_GROUP = 5  # rooms booked together at one price
_TYPO, _STRAY, _LEAST_SPREAD = np.log(12), np.log(3), 0.06
_LEAST_IN_MONTH = 20
_PASSING = 0.07  # how far one year's price of a date strays for reasons of that year


class UsualRates(NamedTuple):
    rate: ByNight
    premium: ByNight  # the part of its log that is owed to a holiday, an event or the date itself
    month_range: Float[np.ndarray, "2 N"]  # the central 80% of prices in each night's month


def ordinary(stays: pd.DataFrame, nights: Nights) -> pd.DataFrame:
    """The bookings whose prices may set rates: not cancelled, and of no group. Rooms booked on one
    day for the same nights share a `weight` of 1, since they were priced together."""
    start, end = nights.span(stays)
    paid = live(stays[(stays["price"] > 0) & (end > start)])
    if (paid["product"] != "").any():
        paid = paid[paid["product"] != ""]
    party = ["booked_on", "arrival", "nights"]
    group = paid.groupby([*party, "price"])["quantity"].transform("sum") >= _GROUP
    if group.mean() < 0.5:  # otherwise it is a list price that many pay
        paid = paid[~group]
    return paid.assign(weight=1 / paid.groupby(party)["price"].transform("size"))


def without_strays(paid: pd.DataFrame) -> pd.DataFrame:
    """Drop prices far from those of their time of year, and draw in lesser strays, unless other
    guests paid as much for about the same date."""
    date, log_price = day_of_year(paid["arrival"].to_numpy()), np.log(paid["price"].to_numpy())
    order, weight = np.lexsort((paid["booked_on"], date)), paid["weight"].to_numpy()
    # One row a party, so that a group cannot outvote its neighbours.
    order = order[~paid.iloc[order].duplicated(["booked_on", "arrival", "nights"])]
    window = 2 * min(max(len(order) // 50, 5), (len(order) - 1) // 2) + 1
    medians = pd.Series(ndimage.median_filter(log_price[order], window, mode="mirror"))
    centre = medians.groupby(date[order]).median().reindex(date).to_numpy()
    gap = log_price - centre

    def is_alone(limit: float, parties: int) -> Bool[np.ndarray, " B"]:
        alone = np.abs(gap) > limit
        for side in (-1, 1):
            alike = np.bincount(date, weight * (side * gap > limit / 1.5), YEAR)
            nearby = ndimage.convolve1d(alike, np.ones(5), mode="wrap")[date]
            alone &= (side * gap < 0) | (nearby < parties - 0.01)
        return alone

    usual_gap = 2.5 * max(1.48 * float(np.median(np.abs(gap))), _LEAST_SPREAD)
    drawn_in = np.where(is_alone(usual_gap, 2), gap.clip(-usual_gap, usual_gap), gap)
    stray = (np.abs(gap) > _TYPO) | is_alone(max(min(_STRAY, 2 * usual_gap), usual_gap), 3)
    return paid.assign(price=np.exp(centre + drawn_in))[~stray | stray.all()]


def usual_rates(
    paid: pd.DataFrame, occasions: Mapping[str, Bool[np.ndarray, " N"]], nights: Nights
) -> UsualRates:
    """From base rates paid. `occasions` are the nights of each holiday and event."""
    log_rate, start = np.log(paid["price"].to_numpy()), nights.span(paid)[0]
    weight = paid["weight"].to_numpy()
    # Open nights have only their early bookings, so the effect of lead time is subtracted.
    bucket = nights.bucket(paid["arrival"] - paid["booked_on"])
    early = np.zeros(len(nights.edges))
    for _ in range(4):
        by_arrival = np.bincount(start, log_rate - early[bucket]) / np.bincount(start).clip(1)
        residual = log_rate - by_arrival[start]
        early = np.bincount(bucket, residual) / (np.bincount(bucket) + 20)
    weight = weight / paid["nights"].to_numpy()
    total = nights.by_night(paid, weight)
    seen = np.flatnonzero(total > 1e-6)
    mean = nights.by_night(paid, weight * (log_rate - early[bucket]))[seen] / total[seen]
    freedom = max(len(residual) - len(np.unique(start)), 1)
    noise = 0.04**2 + max((residual**2).sum() / freedom, 0.05**2) / total[seen]

    # A Gaussian process: time of year, weekday and a slow trend, and what passes with its year.
    lag = np.arange(len(total))
    season = days_from_anniversary(lag)
    lasting = 0.3**2 * (1 + season / 18) * np.exp(-season / 18) + 0.04**2 * np.exp(-season / 2)
    lasting += (lag % 7 == 0) * (0.1**2 + 0.04**2 * np.exp(-season / 60))
    lasting += 0.1**2 * np.exp(-lag / 500)
    lags, passing = np.abs(lag[:, None] - seen), _PASSING**2 * np.exp(-lag / 4)
    factor = linalg.cho_factor((lasting + passing)[lags[seen]] + np.diag(noise))
    links, centre = lasting[lags], np.average(mean, weights=1 / noise)

    # The smooth part is fitted again without the peaks, so that they do not raise their neighbours.
    premium = np.zeros(len(total))
    for _ in range(3):
        smooth = centre + links @ linalg.cho_solve(factor, mean - premium[seen] - centre)
        premium = _premiums(mean - smooth[seen], noise, seen, occasions, nights)
    rate = np.exp((smooth + premium).clip(log_rate.min(), log_rate.max()))
    return UsualRates(rate, premium, _month_range(paid["price"].to_numpy(), start, nights))


def _premiums(
    excess: Float[np.ndarray, " S"],
    noise: Float[np.ndarray, " S"],
    seen: np.ndarray,
    occasions: Mapping[str, Bool[np.ndarray, " N"]],
    nights: Nights,
) -> ByNight:
    """Each occasion's usual excess over the smooth rate, and then each date's over that."""
    precision, date = 1 / (noise + _PASSING**2), day_of_year(nights.days)

    def recurring(values: np.ndarray, weights: np.ndarray) -> float:
        """The lower median, so that one dear year in two is not enough, and 0 if it is chance."""
        order = np.argsort(values)
        size = values[order][np.searchsorted(weights[order].cumsum(), 0.4 * weights.sum())]
        evidence = (max(size, 0) ** 2 * weights.sum()) ** 2
        return size * evidence / (evidence + 2**4)

    premium = np.zeros(len(date))
    for on in occasions.values():
        if (past := on[seen]).any():
            premium[on] += recurring((excess - premium[seen])[past], precision[past])
    left, by_date = excess - premium[seen], np.zeros(YEAR)
    for day, rows in pd.Series(left).groupby(date[seen]).indices.items():
        by_date[day] = recurring(left[rows], precision[rows])
    return premium + by_date[date]


def _month_range(price: np.ndarray, night: np.ndarray, nights: Nights) -> Float[np.ndarray, "2 N"]:
    month = nights.months()
    bounds = np.tile([[0.0], [np.inf]], 12)
    for each in range(12):
        if len(prices := price[month[night] == each]) >= _LEAST_IN_MONTH:
            bounds[:, each] = np.quantile(prices, (0.1, 0.9))
    return bounds[:, month]
