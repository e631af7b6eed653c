"""The daily job, from an export to a `Calendar`. JAX loads only once the files are read."""

import contextlib
import dataclasses
import datetime
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxrm._core import checks, writing
from jaxrm._core.type_aliases import Json, Keywords
from jaxrm._files.bookings import flags, records
from jaxrm._files.bookings.rates import read_rates
from jaxrm._files.bookings.reader import read_export
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import inputs
from jaxrm._pricing.calendar.nights import MAX_DAYS, YEAR
from jaxrm._pricing.calendar.result import Calendar
from jaxrm._pricing.calendar.rules_file import read_rules
from jaxrm._pricing.calendar.store import opened

if TYPE_CHECKING:
    from jaxrm._core.arrays import Numbers
    from jaxrm._core.terms import Terms
    from jaxrm._inference.base import Inference
    from jaxrm._model.model import DemandModel
    from jaxrm._policies.policy import Policy

File = str | os.PathLike[str]


def calendar(
    bookings: File | pd.DataFrame | None,
    capacity: int | Mapping[str, int] | None = None,
    *,
    as_of: datetime.date | str | None = None,
    days: int = 365,
    rates: File | pd.DataFrame | None = None,
    anchor: File | pd.DataFrame | None = None,
    country: str | None = None,
    rules: File | Json | None = None,
    store: File | None = None,
    elasticity: float | None = None,
    terms: "Terms | Mapping[str, Numbers | None] | None" = None,
    prior: "Callable[..., object] | DemandModel | None" = None,
    inference: "Inference | None" = None,
    explore: bool = True,
    seed: int = 0,
    backtest: bool = False,
    what_if: bool = False,
    same_property: bool = False,
    **reading: Any,
) -> Calendar:
    """A rate for every open date and product, from an export with one row a booking.

    Args:
        bookings: A file or a DataFrame. None takes those in the store.
        capacity: The house's rooms, or each product's. Default: those of the fullest night.
        as_of: The day whose end is now. Nothing later is used. Default: the last booking's day.
        days: How many dates to price, from the day after `as_of`. At most 730.
        rates: The posted rates, with the columns date, price, and perhaps from and product.
        anchor: Your own usual rates, with the columns date, price, and perhaps product.
        country: Whose public holidays count, such as "IT", or "DE-BY" with a region.
        rules: A TOML file of floors, ceilings, overrides, events and so on, or its content.
        store: A SQLite file that keeps each run's export and rates; see `Store`.
        elasticity: Yours, at the usual rates, such as -1.5. It is obeyed.
        terms: A `Terms`, or a dict of its arguments. Cancellations are learnt unless stated.
        prior: A numpyro prior or a `DemandModel`, whose prices are rates over the usual rate.
        inference: `Laplace()`, which is the default, `NUTS()`, `SVI()` or your own.
        explore: Price each week on a draw from the posterior, so as to learn the effect of price.
        seed: Decides those draws. Keep it from one morning to the next.
        backtest: Also measure the forecast's errors over the last year, in `Calendar.backtest`.
        what_if: Use the store, and record nothing in it.
        same_property: The export is this property's, though it shares few of the store's bookings.
        **reading: The flags that say how to read the export, such as `columns` and `time_zone`.
    """
    days, remarks = checks.whole_number("days", days, most=MAX_DAYS), Remarks()
    sizes, seed = inputs.checked_capacity(capacity), _checked(elasticity, seed, reading)
    day = None if as_of is None else records.as_day("the as-of date", as_of)
    path = None if store is None else writing.as_path("store", store)
    if bookings is None and not (path and path.exists()):
        raise ValueError("give a booking export, or a store that already holds bookings")
    seller_rules = read_rules(rules)
    export, history, own_rates = _read(bookings, rates, anchor, reading, remarks)

    from jaxrm._pricing.calendar.house import Records, study  # SciPy is slow to import

    with opened(path, day, what_if) if path else contextlib.nullcontext() as memory:
        if memory is not None:
            if export is not None:
                memory.add(export, remarks, same_property)
            export = memory.export()
        if export is None or export.rows.empty:
            raise ValueError(f"the store {path} holds no bookings; give an export")
        if day is None:
            day = records.default_day(export.rows, remarks)
        stays = records.stays_to_price(export, day, days, remarks)
        known = Records(stays, day, history, memory and memory.rates_before(day), own_rates)
        house = study(known, sizes, seller_rules, country, days, remarks)

        from jaxrm._pricing.calendar import morning
        from jaxrm._pricing.calendar.seller import Choices
        from jaxrm._pricing.terms import as_stated

        choices = Choices(
            seller_rules, as_stated(terms), elasticity, explore, seed, prior, inference
        )
        result = morning.price(house, choices, days, backtest, remarks)
        if memory is not None:
            dates = result.dates
            keys = {"date": dates["date"].map(datetime.date.toordinal)}
            memory.record(day, dates.assign(product=dates["product"].fillna(""), **keys), remarks)
    return dataclasses.replace(result, notes=tuple(remarks.notes))


def ts_calendar(
    bookings: File | pd.DataFrame,
    capacity: int | Mapping[str, int],
    *,
    as_of: datetime.date | str | None = None,
    rates: File | pd.DataFrame | None = None,
    anchor: File | pd.DataFrame | None = None,
    country: str | None = None,
    rules: File | Json | None = None,
    elasticity: float | None = None,
    prior: "Callable[..., object] | DemandModel | None" = None,
    inference: "Inference | None" = None,
    explore: bool = True,
    seed: int = 0,
    stays: bool = True,
    **reading: Any,
) -> "Policy":
    """The calendar as a policy for a `markets.Hotel`, from that hotel's `export()`.

    Its first morning is that of `Pricer.calendar`, whose arguments these are. It posts the hotel's
    offers, so its rules can have no endings, overrides or largest change.

    Args:
        stays: Whether a stay is priced against all its nights. If not, each night is priced alone.
    """
    from jaxrm._pricing.calendar.house import Records, study
    from jaxrm._pricing.calendar.policy import CalendarPolicy
    from jaxrm._pricing.calendar.seller import Choices

    sizes, seed = inputs.checked_capacity(capacity), _checked(elasticity, seed, reading)
    seller_rules, remarks = read_rules(rules), Remarks()
    if seller_rules.endings or seller_rules.max_change or seller_rules.of("override"):
        raise ValueError("a simulated hotel's rules can have no endings, override or max_change")
    export, history, own_rates = _read(bookings, rates, anchor, reading, remarks)
    if export is None:
        raise ValueError("give the hotel's bookings, such as hotel.export()")
    day = records.as_day("as_of", as_of) if as_of else records.default_day(export.rows, remarks)
    known = Records(
        records.stays_to_price(export, day, YEAR, remarks), day, history, None, own_rates
    )
    house = study(known, sizes, seller_rules, country, YEAR, remarks)
    choices = Choices(seller_rules, {}, elasticity, explore, seed, prior, inference)
    return CalendarPolicy(house, choices, checks.flag("stays", stays))


def _checked(elasticity: float | None, seed: int, reading: Keywords) -> int:
    """The seed."""
    for keyword in reading:
        checks.one_of("option", keyword, flags.KEYWORDS)
    if elasticity is not None and not -20 <= checks.number("elasticity", elasticity) < 0:
        raise ValueError(f"elasticity must be negative, such as -1.5, and above -20: {elasticity}")
    return checks.whole_number("seed", seed, least=0, most=2**63 - 1)


def _read(
    bookings: File | pd.DataFrame | None,
    rates: File | pd.DataFrame | None,
    anchor: File | pd.DataFrame | None,
    reading: Keywords,
    remarks: Remarks,
) -> tuple[records.Export | None, pd.DataFrame | None, pd.DataFrame | None]:
    formats = reading.get("decimal"), reading.get("date_order")
    with remarks.asking():
        return (
            None if bookings is None else read_export(bookings, remarks, **reading),
            None if rates is None else read_rates(rates, remarks, *formats),
            None if anchor is None else read_rates(anchor, Remarks(), *formats),
        )
