"""Pickup forecasts: the rooms held now, and what like nights went on to gain from this lead."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrm._pricing.calendar.nights import Held

Queries = Int[np.ndarray, " Q"]

# Whole weeks back, so that weekdays match: five around this date in each of three years.
_YEAR_LAGS = (364 * np.arange(1, 4)[:, None] + 7 * np.arange(-2, 3)).ravel()
_RECENT_WEEKS = 8
_MEMORY, _REACH = 60, 100  # days: of the pace of booking, and the lead times that it counts
_TRUST = 0.7  # the power to which that pace carries over to a night's pickup


def recent(
    held: Held, usable: Bool[np.ndarray, " N"], night: Queries, lead: Queries
) -> Float[np.ndarray, " Q"]:
    """From the last eight such weekdays that were over by then. NaN if there are none."""
    lags = 7 * (-(-lead[:, None] // 7) + np.arange(_RECENT_WEEKS))
    return held[night, lead] + _mean(held[:, 0], held, usable, night, lead, lags)


def past_years(
    held: Held, usable: Bool[np.ndarray, " N"], night: Queries, lead: Queries
) -> Float[np.ndarray, " Q"]:
    """From this weekday within two weeks of this date in past years. NaN if there are none."""
    return held[night, lead] + _mean(held[:, 0], held, usable, night, lead, _YEAR_LAGS)


def at_this_years_pace(
    held: Held,
    kept: Held,
    survival: Float[np.ndarray, " L+1"],
    usable: Bool[np.ndarray, " N"],
    night: Queries,
    lead: Queries,
) -> Float[np.ndarray, " Q"]:
    """Those who will stay, and past years' new bookings, scaled by how bookings have come lately.

    `kept` is the part of `held` that never cancelled.
    """
    new = _mean(held[:, 0], kept, usable, night, lead, _YEAR_LAGS)
    count = len(held)
    gained = (held[:, :_REACH] - held[:, 1 : _REACH + 1]).clip(0)
    day = np.arange(count)[:, None] - np.arange(_REACH)
    daily = np.bincount(day[day >= 0], gained[day >= 0], count)
    earlier = np.arange(count)[:, None] - _YEAR_LAGS
    known = (earlier >= 0).sum(axis=1)
    expected = (daily[earlier.clip(0)] * (earlier >= 0)).sum(axis=1) / known.clip(1)
    memory = np.exp(-np.arange(4 * _MEMORY) / _MEMORY) / _MEMORY
    now, then = (np.convolve(each * (known > 0), memory)[:count] for each in (daily, expected))
    today = (night - lead).clip(0)
    prior = 0.1 * np.cumsum(daily)[today] / (today + 1) + 1e-9
    pace = (now[today] + prior) / (then[today] + prior)
    return held[night, lead] * survival[lead] + new * pace**_TRUST


def _mean(
    final: Float[np.ndarray, " N"],
    held: Held,
    usable: Bool[np.ndarray, " N"],
    night: Queries,
    lead: Queries,
    lags: np.ndarray,
) -> Float[np.ndarray, " Q"]:
    like = night[:, None] - lags
    known = (like >= 0) & (lags >= lead[:, None]) & usable[like.clip(0)]
    gain = final[like.clip(0)] - held[like.clip(0), lead[:, None]]
    count = known.sum(axis=1)
    return (gain * known).sum(axis=1) / np.where(count, count, np.nan)
