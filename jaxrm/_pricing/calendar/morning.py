"""One morning's calendar, from a house's records."""

import functools

import jax
import numpy as np

from jaxrm._files.bookings.records import as_date
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import backtest, elasticity, occupancy, opening
from jaxrm._pricing.calendar.by_type import type_books
from jaxrm._pricing.calendar.house import House, closed_and_open
from jaxrm._pricing.calendar.months import months
from jaxrm._pricing.calendar.occupancy import NORMAL_QUANTILE, Occupancy
from jaxrm._pricing.calendar.pace_chart import PaceCurves
from jaxrm._pricing.calendar.pricing import Morning
from jaxrm._pricing.calendar.result import Calendar
from jaxrm._pricing.calendar.seller import Choices, Seller
from jaxrm._pricing.calendar.table import RateTable


def price(house: House, choices: Choices, days: int, check: bool, remarks: Remarks) -> Calendar:
    """With `check`, it also backtests the forecast."""
    nights, types, rules = house.nights, house.types, choices.rules
    limits = rules.limits(nights.days[nights.coming], types.names)
    standing = [opening.standing(each, house) for each in house.posted]
    previous = np.column_stack([each["price"] for each in standing])
    if rules.max_change and np.isnan(previous).all():
        remarks.notes.append("max_change had no effect: no store or rates= has yesterday's rates.")

    books, seller = _at_usual_pace(house), Seller(house, choices, remarks)
    held = books.held[nights.coming, 0].round().astype(np.int32)
    state = seller.init()
    morning = jax.device_get(seller.morning(state, jax.numpy.asarray(held)))
    if advice := jax.device_get(state.belief.diagnostics).advice():
        remarks.warnings.append(f"Check these rates before posting: {advice}.")
    if not np.isfinite(morning.plan.bid_price).all():
        raise ValueError("the fit failed: its demand is not finite; try a tighter prior")

    found = elasticity.describe(morning.elasticity, choices.elasticity, house, remarks)
    whole = occupancy.forecast(books, nights, types.rooms) or _from_fit(house, held, morning)
    by_type = type_books(house, whole)
    since = np.fmax.reduce([each["start"].to_numpy() for each in standing])
    activity = opening.activity(house, since)
    table = RateTable(house, morning, by_type, previous, activity, rules, limits, choices.terms)
    rates = table.rows(days, remarks)
    shown = ~house.coverage.off_sale[nights.coming] & (np.arange(nights.ahead) < days)
    curves = (each[shown].reshape(len(rates), -1) for each in (by_type.pace, by_type.usual_pace))
    errors = None
    if check:
        ruled = functools.partial(closed_and_open, rules, types)
        errors = backtest.forecast_errors(house.stays, nights.as_of, types.rooms, ruled)
    return Calendar(
        rates,
        as_date(nights.as_of),
        *found,
        tuple(remarks.warnings),
        tuple(remarks.notes),
        PaceCurves(nights.edges, *curves),
        types.rooms,
        types.names[types.base] or None,
        months(house, np.where(morning.dates.is_open, whole.median, held), days),
        errors,
    )


def _at_usual_pace(house: House) -> occupancy.Books:
    """The books, with the usual bookings on the dates that the export does not reach."""
    books, nights = house.books, house.nights
    if not (beyond := house.coverage.cut_off[nights.coming]).any():
        return books
    usual = np.nan_to_num(occupancy.usual_pace(books.held, books.finished, nights))
    leads = np.maximum(np.arange(nights.ahead + 1), np.arange(1, nights.ahead + 1)[:, None])
    held = books.held.copy()
    held[nights.coming][beyond] = np.take_along_axis(usual, leads, axis=1)[beyond]
    return books._replace(held=held)


def _from_fit(house: House, held: np.ndarray, morning: Morning) -> Occupancy:
    """A forecast for a house with too few finished nights: those who stay, and fitted demand."""
    stays, to_come = house.books.survival[1:], np.asarray(morning.plan.to_come)
    mean = held * stays + to_come
    variance = held * stays * (1 - stays) + to_come + to_come**2 * morning.level_variance
    width = NORMAL_QUANTILE * np.sqrt(variance)
    return Occupancy(*np.stack([mean, mean - width, mean + width]).clip(0, house.types.rooms))
