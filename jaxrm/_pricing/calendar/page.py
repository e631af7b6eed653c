"""The calendar as one page. It runs no script and fetches nothing, and all text is escaped."""

import calendar
import datetime
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxrm._pricing.calendar.result import Calendar, PaceCurves
from jaxrm._pricing.wording import money, rounded

_Row = Any  # a row of `Calendar.dates`, from `itertuples`

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = "January February March April May June July August September October November December"
_PACES = {"ahead": "▲", "behind": "▼", "on": ""}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 0;
  overflow-wrap: anywhere; print-color-adjust: exact }
main { margin: 1.5rem 25rem 3rem 1.5rem }
h1 { font-size: 1.6rem; margin: 0 } h2 { font-size: 1.2rem; margin: 1.6rem 0 .4rem }
h3 { font-size: 1rem; margin: 0 0 .3rem } p { margin: .3rem 0 .7rem } a { color: #0b5394 }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: .5rem 1rem .5rem 2rem }
.key { color: #555 } .key span { padding: .1rem .5rem; color: #1a1a1a; white-space: nowrap }
.months { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr));
  gap: 1.2rem }
.month { break-inside: avoid } .week { display: grid; gap: 2px; text-align: center;
  grid-template-columns: repeat(7, minmax(0, 1fr)) }
.week > span { font-size: .7rem; color: #555 }
.day { color: inherit; text-decoration: none; padding: 1px 2px 0; white-space: nowrap;
  overflow: hidden; font-variant-numeric: tabular-nums }
.day small { display: flex; justify-content: space-between; font-size: .65rem; color: #444 }
.day b { display: block; font-size: .9rem } .day b.long { font-size: .62rem; line-height: 2.1 }
.day i { display: block; height: 4px; margin: 1px -2px 0; background: #444; max-width: none }
.day:hover, .day:focus { outline: 2px solid #1a1a1a }
.on, .unknown { background: #f0f0f0 }
.ahead { background: #fbd9a8 } .behind { background: #c6def1 }
.closed { background: #fff; box-shadow: inset 0 0 0 1px #ccc; color: #666 }
aside { position: fixed; top: 0; right: 0; bottom: 0; width: 23.5rem; box-sizing: border-box;
  padding: 1.5rem 1.2rem; background: #fafafa; border-left: 1px solid #ddd; overflow-y: auto;
  display: none }
aside.first, aside:target { display: block } aside:target { z-index: 1 }
aside h2 { margin: 0 } .rate { font-size: 2rem; font-weight: 600; margin: 0 }
.shut { display: none }
dl { display: grid; grid-template-columns: auto auto; gap: .15rem 1rem } dt { color: #555 }
dd { margin: 0; text-align: right }
svg { width: 100%; max-width: 24rem; font-size: 10px; fill: #555 } svg path { fill: none }
.axis { stroke: #bbb } .usual { stroke: #777; stroke-dasharray: 4 3; stroke-width: 1.5 }
.held { stroke: #0b5394; stroke-width: 2 } .final { stroke: #d55e00; stroke-width: 3 }
@media (max-width: 55rem) { main { margin: 1rem } aside.first:not(:target) { display: none }
  aside { top: auto; width: 100%; max-height: 60%; border-top: 1px solid #999 }
  .shut { display: block; float: right } }
@media print { main { margin: 0 } aside { display: none !important } }
"""


def page(result: Calendar) -> str:
    dates, title = result.dates, f"Rates as of {_long(result.as_of)}"
    body = [
        f"<main><h1>{title}</h1>",
        _list(result.warnings, "warnings"),
        '<p class="key">Bookings against the usual pace: <span class="ahead">▲ ahead</span> '
        '<span class="on">as usual</span> <span class="behind">▼ behind</span>. The bar is the '
        "share of rooms booked, and ! marks a warning. Choose a date for its reasons.</p>",
    ]
    products = list(dates.groupby("product", dropna=False, sort=False))
    if len(products) > 1:
        links = (f'<a href="#p{i}">{escape(name)}</a>' for i, (name, _) in enumerate(products))
        body.append(f"<p>{' · '.join(links)}</p>")
    for index, (name, rows) in enumerate(products):
        months = rows.groupby(rows["date"].map(lambda date: 12 * date.year + date.month))
        body += [
            "" if pd.isna(name) else f'<h2 id="p{index}">{escape(name)}</h2>',
            f'<div class="months">{"".join(_month(days) for _, days in months)}</div>',
        ]
    body += ["<h2>What was read and assumed</h2>", _list(result.notes, "notes"), "</main>"]
    body += [_details(row, result) for row in dates.itertuples()]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _list(items: Iterable[str], kind: str) -> str:
    entries = "".join(f"<li>{escape(item)}</li>" for item in items)
    return entries and f'<ul class="{kind}">{entries}</ul>'


def _long(date: datetime.date) -> str:
    return f"{_WEEKDAYS[date.weekday()]} {date.day} {_MONTHS.split()[date.month - 1]} {date.year}"


def _rate(row: _Row) -> str:
    if np.isnan(row.price):
        return "closed"
    return f"{row.price:,.2f}" if row.price % 1 and row.price >= 1 else money(row.price)


def _month(rows: pd.DataFrame) -> str:
    year, month = rows["date"].iloc[0].timetuple()[:2]
    by_day = {row.date.day: row for row in rows.itertuples()}
    cells = [f"<span>{weekday}</span>" for weekday in _WEEKDAYS]
    for day in calendar.Calendar().itermonthdays(year, month):
        cells.append(_day(by_day[day]) if day in by_day else f"<span>{day or ''}</span>")
    return (
        f'<section class="month"><h3>{_MONTHS.split()[month - 1]} {year}</h3>'
        f'<div class="week">{"".join(cells)}</div></section>'
    )


def _day(row: _Row) -> str:
    rate, kind = _rate(row), "closed" if np.isnan(row.price) else row.pace
    marks = "!" * bool(row.warnings) + _PACES.get(kind, "")
    size = ' class="long"' * (len(rate) > 5)
    return (
        f'<a class="day {kind}" href="#d{row.Index}" title="{escape(row.reason)}">'
        f"<small><span>{row.date.day}</span><span>{marks}</span></small><b{size}>{rate}</b>"
        f'<i style="width:{min(row.booked / row.capacity, 1):.0%}"></i></a>'
    )


def _details(row: _Row, result: Calendar) -> str:
    facts = {
        "Usual rate": rounded(row.usual_price),
        "Bid price": rounded(row.bid_price),
        "Booked": f"{row.booked:,} of {row.capacity:,}",
        "Usually booked by now": "unknown"
        if np.isnan(row.usual_booked)
        else f"{row.usual_booked:,.0f}",
        "Forecast (80%)": f"{row.forecast:,.0f} ({row.forecast_low:,} to {row.forecast_high:,})",
    }
    pairs = "".join(f"<dt>{name}</dt><dd>{value}</dd>" for name, value in facts.items())
    product = "" if pd.isna(row.product) else f"<p>{escape(row.product)}</p>"
    first = ' class="first"' * (row.Index == 0)
    return (
        f'<aside id="d{row.Index}"{first}><a class="shut" href="#none">Close</a>'
        f'<h2>{_long(row.date)}</h2>{product}<p class="rate">{_rate(row)}</p>'
        f"<p>{escape(row.reason)}</p>{_list(row.warnings, 'warnings')}<dl>{pairs}</dl>"
        f"{_pace(row, result.curves, (row.date - result.as_of).days)}</aside>"
    )


def _pace(row: _Row, curves: PaceCurves, lead: int) -> str:
    """Rooms held against days to go, on a square-root scale that gives the last weeks room."""
    held, usual, furthest = curves.held[row.Index], curves.usual[row.Index], curves.leads[-1]
    top = np.nanmax([row.capacity, row.booked, row.forecast_high, *held, *usual])

    def x(days: float) -> str:
        return f"{310 - 272 * np.sqrt(days / furthest):.0f}"

    def y(rooms: float) -> str:
        return f"{175 - 145 * rooms / top:.0f}"

    def line(kind: str, points: Iterable[tuple[float, float]]) -> str:
        steps = "L".join(f"{x(days)} {y(rooms)}" for days, rooms in points if not np.isnan(rooms))
        return steps and f'<path class="{kind}" d="M{steps}"/>'

    ticks = "".join(
        f'<text x="{x(days)}" y="188" text-anchor="middle">{days}</text>'
        for days in (furthest, 180, 90, 30, 7, 0)
    )
    return (
        '<svg viewBox="0 0 320 204" role="img" aria-label="Rooms booked by days to go">'
        '<text x="38" y="14" fill="#0b5394">━ this date</text><text x="118" y="14">╍ usual pace'
        '</text><text x="206" y="14" fill="#d55e00">● forecast, 80%</text>'
        f'<path class="axis" d="M38 175H310M38 {y(row.capacity)}H310"/>{ticks}'
        f'<text x="34" y="{y(row.capacity)}" dy="3" text-anchor="end">{row.capacity}</text>'
        '<text x="34" y="178" text-anchor="end">0</text>'
        '<text x="174" y="201" text-anchor="middle">days to go</text>'
        + line("usual", zip(curves.leads, usual, strict=True))
        + line("held", [(lead, row.booked), *zip(curves.leads, held, strict=True)])
        + line("final", [(0, row.forecast_low), (0, row.forecast_high)])
        + f'<circle cx="{x(lead)}" cy="{y(row.booked)}" r="3" fill="#0b5394"/>'
        f'<circle cx="310" cy="{y(row.forecast)}" r="4" fill="#d55e00"/></svg>'
    )
