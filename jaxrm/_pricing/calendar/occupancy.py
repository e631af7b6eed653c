"""Rooms finally occupied if the seller goes on as before, and the usual pace.

That depends on how the seller prices and closes as a night fills, and on who cancels, so it is
learnt from what past nights did from the same lead time on. A regression and several pickup
forecasts are run forward through the file's own past. Their errors there weigh them, and the errors
of the blend set its interval.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import ndimage, optimize, special

from jaxrm._pricing.calendar import pickup
from jaxrm._pricing.calendar.coverage import Coverage
from jaxrm._pricing.calendar.nights import Held, Nights, days_from_anniversary, held_rooms, live
from jaxrm._pricing.calendar.regression import CHECKED_LEADS, regressions, stretch, unstretch

LEAST_NIGHTS = 21  # finished ones, below which there is no such forecast
COVERAGE = 0.8
NORMAL_QUANTILE = float(special.ndtri(0.5 + COVERAGE / 2))
_PRIOR_NIGHTS = 5  # the weight of the model's own interval, against the errors of past nights
_PRIOR_ROOMS = 50  # the weight of a steady rate of cancelling, against each lead time's rooms
_MARGIN = 14  # nights
_SHARPNESS = 8  # a forecast with 9% more error has half the weight


class Occupancy(NamedTuple):
    """The median and the central 80% for each open night."""

    median: Float[np.ndarray, " H"]
    low: Float[np.ndarray, " H"]
    high: Float[np.ndarray, " H"]


class Books(NamedTuple):
    """The house's rooms by night and lead time."""

    held: Held
    kept: Held  # those that have not cancelled since
    finished: Bool[np.ndarray, " N"]  # nights that are over, and whose whole curve is known
    margins: Bool[np.ndarray, " N"]  # shut nights beside those, on which another year may open
    survival: Float[np.ndarray, " L+1"]  # the share of the rooms held at each lead time that stay

    @classmethod
    def of(cls, stays: pd.DataFrame, nights: Nights, coverage: Coverage) -> "Books":
        held, kept = held_rooms(stays, nights).round(), held_rooms(live(stays), nights).round()
        over = nights.days <= nights.as_of
        at_risk, stayed = (each[over & coverage.complete].sum(axis=0) for each in (held, kept))
        survival = np.ones(nights.ahead + 1)
        if len(seen := np.flatnonzero(at_risk)):
            # A room held for longer has had more time to cancel.
            hazard = (at_risk - stayed).sum() / max(at_risk @ np.arange(len(at_risk)), 1)
            steady = _PRIOR_ROOMS * np.exp(-hazard * seen)
            shares = (stayed[seen] + steady) / (at_risk[seen] + _PRIOR_ROOMS)
            shares = optimize.isotonic_regression(shares, weights=at_risk[seen], increasing=False).x
            # Lead times at which few rooms were ever held follow the last at which many were.
            sure = at_risk[seen] >= min(0.02 * at_risk.max(), 200)
            survival = np.interp(np.arange(len(survival)), seen[sure], shares[sure])
        finished = over & coverage.whole_curve
        beside = ndimage.binary_dilation(finished, iterations=_MARGIN)
        # Short closures are known for sure, and say nothing of the nights around them.
        seasonal = ndimage.binary_opening(coverage.shut, np.ones(2 * _MARGIN + 1), border_value=1)
        return cls(held, kept, finished, over & beside & seasonal, survival)


def forecast(
    books: Books, nights: Nights, capacity: int, leads: Int[np.ndarray, " H"] | None = None
) -> Occupancy | None:
    """For the nights `leads` days out, or all open ones. None with too few finished nights."""
    if books.finished.sum() < LEAST_NIGHTS:
        return None
    held, usable = books.held, books.finished | books.margins
    past = np.flatnonzero(usable)
    # A house that is often full has shown how many of its rooms can really be let.
    final = held[past, 0]
    full = final.max() if final.max() >= 0.9 * capacity else capacity
    leads = np.arange(1, nights.ahead + 1) if leads is None else leads
    coming = nights.past + leads - 1
    fits = regressions(held / full, past, coming, leads)

    def forecasts(models: list[np.ndarray], night: np.ndarray, lead: np.ndarray) -> np.ndarray:
        """In rooms. Where a pickup has no like night, the models stand in for it."""
        rooms = full * unstretch(np.array(models))
        night, lead = (each.ravel() for each in np.broadcast_arrays(night, lead))
        pickups = [
            pickup.recent(held, usable, night, lead),
            pickup.past_years(held, usable, night, lead),
            pickup.at_this_years_pace(held, books.kept, books.survival, usable, night, lead),
            held[night, lead],  # late in the day, most small houses gain nothing
        ]
        plain = np.reshape(pickups, (-1, *rooms.shape[1:])).clip(0, full)
        return np.concatenate([rooms, np.where(np.isnan(plain), rooms.mean(axis=0), plain)])

    now = forecasts([fit.mean for fit in fits], coming, leads)
    then = forecasts([fit.past_mean for fit in fits], past, CHECKED_LEADS[:, None])
    recency = np.exp((past - past[-1]) / 365)
    errors = np.abs(then - final) @ recency + 1e-9
    weights = (errors.min(axis=0) / errors) ** _SHARPNESS
    weights /= weights.sum(axis=0)
    checked = np.abs(np.log(leads[:, None] / CHECKED_LEADS)).argmin(axis=1)
    median = (now * weights[:, checked]).sum(axis=0)
    # Far from past nights a forecast could lose more of the bookings than any night has.
    least = np.quantile((final[:, None] + 1) / (held[past][:, leads] + 1), 0.01, axis=0).clip(max=1)
    median = np.maximum(median, least * held[coming, leads])

    # Errors shrink as a night fills, so each interval leans on nights with a like forecast.
    mean, past_mean = stretch(median / full), stretch((then * weights[..., None]).sum(0) / full)
    expected = np.mean([fit.past_deviation for fit in fits], axis=0)
    ratios = (np.abs(stretch(final / full) - past_mean) / expected)[checked]
    likeness = np.exp(-(((past_mean[checked] - mean[:, None]) / 0.12) ** 2) / 2) + 0.01
    width = np.mean([fit.deviation for fit in fits], axis=0) * np.quantile(
        np.pad(ratios, ((0, 0), (0, 1)), constant_values=NORMAL_QUANTILE),
        COVERAGE,
        axis=1,
        weights=np.pad(likeness * recency, ((0, 0), (0, 1)), constant_values=_PRIOR_NIGHTS),
        method="inverted_cdf",
    )
    rooms = np.stack([median, *(full * unstretch(mean + side * width) for side in (-1, 1))])
    # Late cancellations leave most full nights a few rooms short of the fullest.
    sold_out = final[final >= 0.95 * full]
    caps = np.quantile(sold_out, (0.5, 0.2, 1)) if len(sold_out) >= LEAST_NIGHTS else [full] * 3
    median, low, high = rooms.clip(0, np.reshape(caps, (3, 1)))
    return Occupancy(median.round(), low, high)


def in_past_years(finished: Bool[np.ndarray, " N"], nights: Nights) -> Bool[np.ndarray, "H F"]:
    """For each date, which finished nights are its weekday within two weeks of its anniversary."""
    lag = np.arange(nights.past, len(finished))[:, None] - np.flatnonzero(finished)
    return (lag % 7 == 0) & (lag > 300) & (days_from_anniversary(lag) < 17.5)


def usual_pace(
    held: Held, finished: Bool[np.ndarray, " N"], nights: Nights
) -> Float[np.ndarray, "H L+1"]:
    """The mean booking curve of like nights: those of past years, or else the last eight of that
    weekday, or else all. NaN with no finished night."""
    past = np.flatnonzero(finished)
    weekday = (np.arange(nights.past, len(held))[:, None] - past) % 7 == 0
    like = in_past_years(finished, nights)
    for fallback in (weekday & (past > past.max(initial=0) - 56), np.ones_like(like)):
        like = np.where(like.any(axis=1, keepdims=True), like, fallback)
    count = like.sum(axis=1, keepdims=True)
    return like @ held[past] / np.where(count, count, np.nan)


def whole_interval(
    median: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers inside an interval, and at least those on either side of the median."""
    return (
        np.minimum(np.ceil(low - 1e-6), np.floor(median)).astype(int),
        np.maximum(np.floor(high + 1e-6), np.ceil(median)).astype(int),
    )
