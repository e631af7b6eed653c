"""The forecast's errors on the file's own past, beside those of pickup."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxrm._files.bookings.records import NEVER
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import occupancy, pickup
from jaxrm._pricing.calendar.coverage import coverage
from jaxrm._pricing.calendar.nights import YEAR, Nights, live

LEADS = np.array([7, 30, 60])
_EVERY = 11  # days, so that all weekdays take a turn
_FORECASTS = ("calendar", "recent_pickup", "past_years_pickup")

Ruled = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the days closed, and kept open


def forecast_errors(
    stays: pd.DataFrame, as_of: int, capacity: int, ruled: Ruled, span: int = YEAR
) -> pd.DataFrame:
    """By days out, each forecast's mean absolute error in rooms, on the nights that the house was
    open. Each was made from what was known on a morning of the last `span` days."""
    kept, found = live(stays), []
    for day in range(as_of - int(LEADS[0]), as_of - span, -_EVERY):
        known = stays[stays["booked_on"] <= day]
        if not (known["arrival"] <= day - occupancy.LEAST_NIGHTS).any():
            break
        known = known.assign(
            cancelled_on=known["cancelled_on"].where(known["cancelled_on"] <= day, NEVER)
        )
        nights = Nights.around(known, day, YEAR)
        covered = coverage(known, nights, *ruled(nights.days), Remarks())
        books = occupancy.Books.of(known, nights, covered)
        if (ours := occupancy.forecast(books, nights, capacity, LEADS)) is None:
            break
        night = nights.past + LEADS - 1
        final, is_open = nights.by_night(kept, kept["quantity"])[night], ~covered.shut[night]
        median, low, high = (each * is_open for each in ours)
        usable = (books.finished | covered.shut) & (nights.days <= day)
        recent, years = (
            each(books.held, usable, night, LEADS).clip(0, capacity)
            for each in (pickup.recent, pickup.past_years)
        )
        low, high = occupancy.whole_interval(median, low, high)
        errors = dict(zip(_FORECASTS, np.abs([median, recent, years] - final), strict=True))
        rows = pd.DataFrame(
            {"days_out": LEADS, **errors, "covered": (low <= final) & (final <= high)}
        )
        on_sale = (is_open | (final > 0)) & ~covered.off_sale[night]
        found.append(rows[(day + LEADS <= as_of) & on_sale])
    if not sum(map(len, found)):
        raise ValueError(
            f"backtest= needs over {occupancy.LEAST_NIGHTS + LEADS[0]} nights that are over"
        )
    by_lead = _on_the_same_nights(pd.concat(found, ignore_index=True)).groupby("days_out")
    return by_lead.mean().round(2).assign(forecasts=by_lead.size()).reset_index()


def _on_the_same_nights(rows: pd.DataFrame) -> pd.DataFrame:
    """A pickup that lacks most nights is left out. Otherwise the nights that it lacks are."""
    for name in _FORECASTS:
        lacks = rows[name].isna()
        rare = lacks.groupby(rows["days_out"]).transform("mean") > 0.5
        rows = rows.assign(**{name: rows[name].mask(rare)})[rare | ~lacks]
    return rows
