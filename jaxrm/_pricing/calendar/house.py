"""All that the calendar takes from a house's bookings, before any fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxrm._files.cells import Remarks, plural
from jaxrm._pricing.calendar import inputs, rates, room_types, usual
from jaxrm._pricing.calendar.arrivals import Arrivals, arrivals
from jaxrm._pricing.calendar.coverage import Coverage, coverage
from jaxrm._pricing.calendar.nights import YEAR, ByNight, Nights
from jaxrm._pricing.calendar.occupancy import LEAST_NIGHTS, Books
from jaxrm._pricing.calendar.public_holidays import holiday_nights
from jaxrm._pricing.calendar.room_types import Capacity, RoomTypes
from jaxrm._pricing.calendar.rules import Rules

_IGNORED = 0.15  # the gap in log price between what was recommended and what was paid

Occasions = dict[str, Bool[np.ndarray, " N"]]


@dataclass(frozen=True)
class Records:
    """What the seller's files hold at the end of the day `as_of`."""

    stays: pd.DataFrame
    as_of: int
    given_rates: pd.DataFrame | None = None
    recorded_rates: pd.DataFrame | None = None
    anchor: pd.DataFrame | None = None


@dataclass(frozen=True)
class House:
    """Rates are base rates."""

    stays: pd.DataFrame
    nights: Nights
    coverage: Coverage
    types: RoomTypes
    books: Books
    arrivals: Arrivals
    charged: usual.UsualRates  # against which past rates are measured
    usual: ByNight  # the same, or the seller's anchor
    rates: rates.RateHistory
    posted: list[pd.DataFrame]  # each type's rate history
    holidays: Occasions
    events: Occasions


def study(
    records: Records,
    capacity: Capacity,
    rules: Rules,
    country: str | None,
    days: int,
    remarks: Remarks,
) -> House:
    every = records.stays
    rules.check_products(sorted(map(str, every["product"].unique())))
    # One that was cancelled on the day it was made never held a room: it was a slip, or a trial.
    stays = every[every["cancelled_on"] > every["booked_on"]]
    if count := len(every) - len(stays):
        remarks.notes.append(f"Left out: {plural(count, 'booking')} cancelled on the day booked.")
    nights = Nights.around(every, records.as_of, days)
    paid = usual.ordinary(stays, nights)
    if paid.empty:
        raise ValueError("no recent booking has a price above zero, so there is no rate to go by")

    named = {*rules.supplements, *map(str.casefold, capacity if type(capacity) is dict else ())}
    names = room_types.on_sale(stays, records.as_of, named, remarks)
    ratios = room_types.learn_ratios(paid)
    types = room_types.room_types(
        names, stays, ratios, rules.supplements, capacity, nights, remarks
    )
    covered = coverage(stays, nights, *closed_and_open(rules, types, nights.days), remarks)
    books = Books.of(stays, nights, covered)

    posted = inputs.rate_histories(records.given_rates, records.recorded_rates, types.names)
    source = max(range(len(posted)), key=lambda i: (len(posted[i]) > 0, i == types.base))
    in_force = rates.in_force(_as_base(posted[source], types, source), nights)
    holidays, events = holiday_nights(country, nights.days), _events(rules, types, nights)
    paid = usual.without_strays(_at_base_rate(paid, ratios, types))
    paid, sellers, gap = rates.as_listed(paid, in_force, nights)
    charged = usual.usual_rates(sellers, events | holidays, nights)
    sold = arrivals(stays, books.held, types.rooms, in_force.closed, nights, covered)
    history = rates.history(paid, in_force, charged.rate, sold.lengths.mean(axis=0), nights)

    _warn(books, types, gap, nights, remarks)
    anchored = _anchored(charged.rate, records.anchor, types, nights, remarks)
    return House(
        stays=stays,
        nights=nights,
        coverage=covered,
        types=types,
        books=books,
        arrivals=sold,
        charged=charged,
        usual=anchored,
        rates=history,
        posted=posted,
        holidays=holidays,
        events=events,
    )


def closed_and_open(
    rules: Rules, types: RoomTypes, days: np.ndarray
) -> tuple[Bool[np.ndarray, " N"], Bool[np.ndarray, " N"]]:
    """The days on which the rules close every type, and those on which they keep any open."""
    closed, opened = (rules.marked(kind, days, types.names) for kind in ("closed", "open"))
    return np.all(closed, axis=1), np.any(opened, axis=1)


def _events(rules: Rules, types: RoomTypes, nights: Nights) -> Occasions:
    events: Occasions = {}
    for rule in rules.of("event"):
        on = np.any(rule.covers(nights.days, types.names), axis=1)
        events[rule.name] = events.get(rule.name, False) | on
    return events


def _at_base_rate(paid: pd.DataFrame, ratios: pd.Series, types: RoomTypes) -> pd.DataFrame:
    """What each would have paid for the base type, by the supplements that were really paid."""
    known = next(i for i in (types.base, *range(len(types.names))) if types.names[i] in ratios)
    relative = paid["product"].astype(str).map(ratios / ratios[types.names[known]])
    return paid.assign(price=types.base_rate((paid["price"] / relative).to_numpy(float), known))


def _as_base(posted: pd.DataFrame, types: RoomTypes, index: int) -> pd.DataFrame:
    return posted.assign(price=types.base_rate(posted["price"].to_numpy(float), index))


def _anchored(
    charged: ByNight,
    anchor: pd.DataFrame | None,
    types: RoomTypes,
    nights: Nights,
    remarks: Remarks,
) -> ByNight:
    """The base type's stated rate for each date that has one, or else what the others' imply."""
    if anchor is None:
        return charged
    if (anchor["product"] == "").all():
        anchor = anchor.assign(product=types.names[types.base])
    stated = pd.DataFrame(
        {
            index: _as_base(rows, types, index).groupby("date")["price"].last()
            for index, rows in enumerate(inputs.rate_histories(anchor, None, types.names))
        }
    ).reindex(nights.days)
    rate = stated[types.base].fillna(stated.median(axis=1)).to_numpy(float)
    if not (count := int((~np.isnan(rate[nights.coming])).sum())):
        raise ValueError("anchor= has no rate for any open date")
    remarks.notes.append(f"Your own rates are the usual ones on {plural(count, 'open date')}.")
    return np.where(np.isnan(rate), charged, rate)


def _warn(books: Books, types: RoomTypes, gap: float, nights: Nights, remarks: Remarks) -> None:
    if (fullest := int(books.held[: nights.past, 0].max(initial=0))) > 1.05 * types.rooms:
        remarks.warnings.append(
            f"A past night had {fullest:,} rooms taken, above the capacity of {types.rooms:,}. "
            "Check the capacity and the statuses."
        )
    if books.finished.sum() < LEAST_NIGHTS:
        remarks.warnings.append(
            f"Fewer than {LEAST_NIGHTS} dates are over, so the forecasts rest on the prior, and "
            "their intervals have not been checked against any outcome."
        )
    elif nights.past < YEAR:
        remarks.warnings.append(
            "The bookings cover less than a year, so some times of year have never been seen."
        )
    if abs(gap) > _IGNORED:
        remarks.warnings.append(
            f"Prices paid differ from the recorded rates by {np.expm1(gap):+.0%}. If those rates "
            "were not posted, give the real ones with rates=, or the effect of price will be "
            "learnt wrongly."
        )
