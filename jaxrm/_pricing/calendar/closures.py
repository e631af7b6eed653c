"""The nights on which the house was shut, and those on which it will be again."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxrm._pricing.calendar.nights import YEAR, Nights, day_of_year, live, weekday

SURE = 20  # so many expected bookings are never all missing by chance
_YEARS, _MOST_YEARS = 5, 0.75  # looked at, and the share of them in which a date must be shut
_NEARBY = 14  # nights on each side of an empty run, whose arrivals say how many it lacks
_ONE_WINTER = 60  # nights: a closure that was seen in one year only must be this long to count
_BRIDGE = 14  # a closure that this year's bookings cut to fewer nights is taken as dropped
_WEEKS = 26

Mask = Bool[np.ndarray, " N"]


def shut_nights(stays: pd.DataFrame, nights: Nights) -> Mask:
    """Past nights in runs too long to be empty by chance, and open ones that are shut every year
    or every week. A night with a booking is never shut."""
    first = int(np.clip(stays["arrival"].min(), nights.as_of - _YEARS * YEAR, nights.first))
    years, kept = Nights(first, nights.as_of, nights.ahead), live(stays)
    empty = years.by_night(kept, np.ones(len(kept))) < 0.5
    parties = kept.drop_duplicates(["booked_on", "arrival", "nights"])
    arrivals = years.by_night(parties.assign(nights=1), np.ones(len(parties)))
    past = years.past
    was_shut = _unlikely_runs(empty[:past], arrivals[:past])
    shut = empty & (_yearly(was_shut, empty, years) | _weekly(empty, years))
    shut[:past] |= was_shut
    return shut[nights.first - first :]


def _runs(mask: Mask) -> list[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def _unlikely_runs(empty: Mask, arrivals: Float[np.ndarray, " N"]) -> Mask:
    found = np.zeros_like(empty)
    usual = arrivals.sum() / max((~empty).sum(), 1)
    for run in _runs(empty):
        sides = arrivals[max(run.start - _NEARBY, 0) : run.start], arrivals[run.stop :][:_NEARBY]
        nearby = np.concatenate(sides)
        # A season tails off before it ends, so a long run is judged by the whole season's pace.
        length = run.stop - run.start
        rate = usual if length >= _ONE_WINTER else min(usual, nearby.sum() / max(len(nearby), 1))
        found[run] = length * rate >= SURE
    return found


def _yearly(was_shut: Mask, empty: Mask, nights: Nights) -> Mask:
    date = day_of_year(nights.days)
    seen, times = (np.bincount(date[: nights.past], each, YEAR) for each in (None, was_shut))
    long, lately = np.zeros_like(was_shut), np.zeros(YEAR, bool)
    for run in _runs(was_shut):
        long[run] = run.stop - run.start >= _ONE_WINTER
    once = np.bincount(date[: nights.past], long, YEAR) > 0
    lately[date[: nights.past][-YEAR:]] = was_shut[-YEAR:]
    regular = (lately & np.where(seen > 1, times >= _MOST_YEARS * seen, once))[date]
    for run in _runs(regular):
        if not empty[run].all():  # the house opens for more of this year
            for part in _runs(empty[run]):
                regular[run][part] = part.stop - part.start >= _BRIDGE
    return regular


def _weekly(empty: Mask, nights: Nights) -> Mask:
    """Weekdays that are always empty, in weeks in which most others are not."""
    weeks = min(nights.past // 7, 2 * _WEEKS)
    recent = slice(nights.past - 7 * weeks, nights.past)
    table = empty[recent].reshape(weeks, 7)
    table = table[table.sum(axis=1) < 5]
    if len(table) < _WEEKS / 2:
        return np.zeros_like(empty)
    return np.isin(weekday(nights.days), weekday(nights.days[recent][:7])[table.all(axis=0)])
