"""The calendar as one page, which `templates/calendar.html` lays out."""

import calendar
import datetime
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrm._pricing.calendar.pace_chart import PaceCurves, Row, chart
from jaxrm._pricing.pages import render
from jaxrm._pricing.wording import money, rounded

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = "January February March April May June July August September October November December"


class Content(NamedTuple):
    """The fields of a `Calendar` that the page shows."""

    dates: pd.DataFrame
    as_of: datetime.date
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    curves: PaceCurves
    rooms: int
    base_product: str | None
    months: pd.DataFrame
    backtest: pd.DataFrame | None


class Day(NamedTuple):
    """One date, with a row for each type."""

    date: datetime.date
    rows: list[Row]
    base: Row
    kind: str  # its pace, or "closed"
    warnings: list[str]
    moved: list[Row]
    chart: dict[str, object]


def page(result: Content) -> str:
    by_date = itertools.groupby(result.dates.itertuples(), lambda row: row.date)
    days = [_day(list(rows), result) for _, rows in by_date]
    months = {
        _month_name(year, month): _weeks(year, month, {day.date.day: day for day in group})
        for (year, month), group in itertools.groupby(days, lambda x: (x.date.year, x.date.month))
    }
    return render(
        "calendar.html",
        title=f"Rates as of {_long(result.as_of)}",
        result=result,
        days=days,
        months=months,
        figures=_figures(result.months),
        has_previous=result.dates["previous_price"].notna().any(),
        weekdays=_WEEKDAYS,
        rate=_rate,
        long=_long,
    )


def _day(rows: list[Row], result: Content) -> Day:
    priced = [row for row in rows if not np.isnan(row.price)]
    base = next((row for row in priced if row.product == result.base_product), (priced or rows)[0])
    warnings = {
        f"{row.product}: {each}" if len(rows) > 1 and not _shared(each, rows) else each: None
        for row in rows
        for each in row.warnings
    }
    moved = [row for row in (base, *rows) if pd.notna(row.change_reason)]
    kind = base.pace if priced else "closed"
    drawn = chart(rows, result.curves, (base.date - result.as_of).days, result.rooms)
    return Day(base.date, rows, base, kind, list(warnings), moved, drawn)


def _shared(warning: str, rows: list[Row]) -> bool:
    return all(warning in row.warnings for row in rows)


def _weeks(year: int, month: int, days: dict[int, Day]) -> list[tuple[int, Day | None]]:
    """The cells of a month's grid. A number of 0 is a day of another month."""
    return [(each, days.get(each)) for each in calendar.Calendar().itermonthdays(year, month)]


def _month_name(year: int, month: int) -> str:
    return f"{_MONTHS.split()[month - 1]} {year}"


def _long(date: datetime.date) -> str:
    return f"{_WEEKDAYS[date.weekday()]} {date.day} {_month_name(date.year, date.month)}"


def _rate(price: float) -> str:
    if np.isnan(price):
        return "closed"
    return f"{price:,.2f}" if price % 1 and price >= 1 else money(price)


def _figures(months: pd.DataFrame) -> dict[str, list[str]]:
    columns = [
        f"{figure}{when}"
        for figure in ("occupancy", "average_rate", "revenue_per_room")
        for when in ("", "_by_now_last_year", "_last_year")
    ]
    columns.insert(1, "forecast_occupancy")
    return {
        _month_name(*map(int, row["month"].split("-"))): [
            "–"
            if np.isnan(row[name])
            else f"{row[name]:.0%}"
            if "occ" in name
            else rounded(row[name])
            for name in columns
        ]
        for row in months.to_dict("records")
    }
