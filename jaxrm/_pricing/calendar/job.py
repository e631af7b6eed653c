"""The daily job, from an export to a `Calendar`. JAX loads only once the files are read."""

import contextlib
import dataclasses
import datetime
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxrm._core import checks, writing
from jaxrm._core.untyped import Json
from jaxrm._files.bookings import flags, records
from jaxrm._files.bookings.rates import read_rates
from jaxrm._files.bookings.reader import read_export
from jaxrm._files.cells import Remarks, listing, plural, quote
from jaxrm._pricing.calendar import inputs, occupancy, steering
from jaxrm._pricing.calendar.nights import MAX_DAYS, Coverage, Nights, coverage
from jaxrm._pricing.calendar.products import ProductHistory, summarise
from jaxrm._pricing.calendar.result import Calendar
from jaxrm._pricing.calendar.rules import Rules, read_rules
from jaxrm._pricing.calendar.store import opened

if TYPE_CHECKING:
    from jaxrm._core.arrays import Numbers
    from jaxrm._core.terms import Terms

File = str | os.PathLike[str]


def calendar(
    bookings: File | pd.DataFrame | None,
    capacity: int | Mapping[str, int] | None = None,
    *,
    as_of: datetime.date | str | None = None,
    days: int = 365,
    rates: File | pd.DataFrame | None = None,
    rules: File | Json | None = None,
    store: File | None = None,
    elasticity: float | None = None,
    terms: "Terms | Mapping[str, Numbers | None] | None" = None,
    explore: bool = True,
    seed: int = 0,
    what_if: bool = False,
    same_property: bool = False,
    **reading: Any,
) -> Calendar:
    """A rate for every open date and product, from an export with one row a booking.

    Args:
        bookings: A file or a DataFrame. None takes those in the store.
        capacity: Rooms, or rooms by product. Default: those of the fullest night.
        as_of: The day whose end is now. Nothing later is used. Default: the last booking's day.
        days: How many dates to price, from the day after `as_of`. At most 730.
        rates: The posted rates, with the columns date, price, and perhaps from and product.
        rules: A TOML file of floors, ceilings, overrides, events and so on, or its content.
        store: A SQLite file that keeps each run's export and rates; see `Store`.
        elasticity: Yours, at the usual rates, such as -1.5. It is obeyed.
        terms: A `Terms`, or a dict of its arguments. Cancellations are learnt unless stated.
        explore: Add small trial steps to the rates, from which the effect of price is learnt.
        seed: Decides the trial steps. Keep it from one morning to the next.
        what_if: Use the store, and record nothing in it.
        same_property: The export is this property's, though it shares few of the store's bookings.
        **reading: The flags that say how to read the export, such as `columns` and `time_zone`.
    """
    for keyword in reading:
        checks.one_of("option", keyword, flags.KEYWORDS)
    sizes, days = (
        inputs.checked_capacity(capacity),
        checks.whole_number("days", days, most=MAX_DAYS),
    )
    seed = checks.whole_number("seed", seed, least=0, most=2**63 - 1)
    if elasticity is not None and not -20 <= checks.number("elasticity", elasticity) < 0:
        raise ValueError(f"elasticity must be negative, such as -1.5, and above -20: {elasticity}")
    day = None if as_of is None else records.as_day("the as-of date", as_of)
    path = None if store is None else writing.as_path("store", store)
    if bookings is None and not (path and path.exists()):
        raise ValueError("give a booking export, or a store that already holds bookings")
    seller_rules, remarks = read_rules(rules), Remarks()
    formats = reading.get("decimal"), reading.get("date_order")
    with remarks.asking():
        export = None if bookings is None else read_export(bookings, remarks, **reading)
        history = None if rates is None else read_rates(rates, remarks, *formats)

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
        by_product = inputs.by_product(stays)
        seller_rules.check_products(list(by_product))
        posted = inputs.rate_histories(history, memory and memory.rates_before(day), [*by_product])
        nights = Nights.around(stays, day, days, len(by_product))
        covered = coverage(stays, nights, remarks)
        sizes = inputs.capacities(sizes, by_product, nights, remarks)
        products = _summarise(by_product, posted, sizes, seller_rules, nights, covered, remarks)
        steps_seed = seed if explore else None
        result = _price(
            products, nights, covered, days, seller_rules, elasticity, terms, steps_seed, remarks
        )
        if memory is not None:
            dates = result.dates
            keys = {"date": dates["date"].map(datetime.date.toordinal)}
            memory.record(day, dates.assign(product=dates["product"].fillna(""), **keys), remarks)
    return dataclasses.replace(result, notes=tuple(remarks.notes))


def _summarise(
    stays: Mapping[str, pd.DataFrame],
    posted: Mapping[str, pd.DataFrame],
    capacities: Mapping[str, int],
    rules: Rules,
    nights: Nights,
    covered: Coverage,
    remarks: Remarks,
) -> list[ProductHistory]:
    closed = rules.marked("closed", nights.days, list(stays))
    found = {
        name: summarise(name, rows, posted[name], capacities[name], shut, nights, covered)
        for (name, rows), shut in zip(stays.items(), closed.T, strict=True)
    }
    products = [each for each in found.values() if each is not None]
    if not products:
        raise ValueError("no recent booking has a price above zero, so there is no rate to go by")
    if unpriced := [quote(name) for name, each in found.items() if each is None]:
        remarks.warnings.append(f"Left out, with no recent price to go by: {listing(unpriced)}.")
    if count := closed[: nights.past].any(axis=1).sum():
        remarks.notes.append(
            f"Kept out of learning: {plural(count, 'past night')} that were closed."
        )
    for each in products:
        if each.fullest > 1.05 * each.capacity:
            remarks.warnings.append(
                f"A past night had {each.fullest:,} rooms taken{each.name and ' in ' + each.name}, "
                f"above the capacity of {each.capacity:,}. Check the capacity and the statuses."
            )
    if any(each.occupancy is None for each in products):
        remarks.warnings.append(
            f"Fewer than {occupancy.LEAST_NIGHTS} dates are over, so the forecasts rest on the "
            "prior, and their intervals have not been checked against any outcome."
        )
    elif nights.past < 365:
        remarks.warnings.append(
            "The bookings cover less than a year, so some times of year have never been seen."
        )
    if rules.max_change and all(np.isnan(each.yesterday).all() for each in products):
        remarks.notes.append(
            "max_change had no effect: no --store or --rates has yesterday's rates."
        )
    return products


def _price(
    products: list[ProductHistory],
    nights: Nights,
    covered: Coverage,
    days: int,
    rules: Rules,
    stated: float | None,
    terms: "Terms | Mapping[str, Numbers | None] | None",
    seed: int | None,
    remarks: Remarks,
) -> Calendar:
    dates, names = nights.days[nights.past :][:days], [each.name for each in products]
    limits, events = rules.limits(dates, names), rules.marked("event", dates, names)

    from jaxrm._pricing.calendar import demand, honesty, plan, table
    from jaxrm._pricing.terms import as_stated

    terms = as_stated(terms)
    fitted = demand.fit(products, nights, rules)
    if not fitted.converged:
        remarks.warnings.append("The fit failed to converge, so check these rates before posting.")
    elasticity = honesty.choose(fitted, stated, products, nights, remarks)
    planned = plan.plan(products, nights, fitted, elasticity, limits, events, terms, remarks)
    steps = np.zeros(days)
    if seed is not None:
        steps = steering.trial_steps(dates, nights.as_of, fitted.elasticity_deviation, seed)
    rows, curves = table.rows(
        products, nights, covered, planned, steps, rules, limits, terms, remarks
    )
    return Calendar(
        rows,
        records.as_date(nights.as_of),
        *elasticity,
        tuple(remarks.warnings),
        tuple(remarks.notes),
        curves,
    )
