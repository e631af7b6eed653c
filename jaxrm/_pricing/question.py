"""What is to be priced. What the seller leaves out is taken from the ledger."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._core.problem import MAX_STOCK, updated
from jaxrm._files.cells import Remarks, quote
from jaxrm._pricing import terms
from jaxrm._pricing.grid import usual_stock
from jaxrm._pricing.ledger import Ledger
from jaxrm._pricing.settings import Settings


class Question(NamedTuple):
    """The arguments of `Pricer.recommend`."""

    period: int | None = None
    stock: float | None = None
    season: object = None
    days_to_go: int | None = None
    covariates: Mapping[str, object] | None = None
    booked: int | None = None
    explore: bool = True
    seed: int | None = None
    floor: float | None = None
    ceiling: float | None = None
    last_price: float | None = None
    max_step: float | str | None = None


def period_and_stock(
    ledger: Ledger, season: str | None, question: Question, remarks: Remarks, may_overbook: bool
) -> tuple[int, float]:
    """The stock is whole, or infinite. It is negative if the season is overbooked."""
    history, period, stock = ledger.history(), question.period, question.stock
    own = history.rows[history.rows["season"] == season].sort_values("period")
    last_row = int(own["period"].max()) if len(own) else 0
    shut = (row for row in ledger.observed if row.season == season and row.price is None)
    closed, closed_stock = max(((row.period, row.stock) for row in shut), default=(0, None))
    last = max(last_row, closed)
    if season is not None and not last:
        remarks.notes.append(f"Season {quote(season)} has no rows yet, so it is taken as new.")
    if question.days_to_go is not None:
        if period is not None:
            raise ValueError("give either the period or the days to go, not both")
        period = history.period_for(question.days_to_go)
    elif period is None:
        if last == ledger.periods:
            raise ValueError(f"season {quote(season)} is over: its last period is recorded")
        period = last + 1
        remarks.notes.append(
            f"No period was given, so this is for period {period + history.axis.first_period - 1}."
        )
    else:
        period = ledger.period(period)
    if period <= last_row:
        remarks.warnings.append(
            f"Season {quote(season)} already has sales in this period or later; all were used."
        )
    if stock is None:
        opening = np.nan if ledger.problem is None else float(ledger.problem.stock)
        origin = "what the season had left"
        if last_row < closed <= period and closed_stock is not None:
            stock = closed_stock
        elif len(own):
            stock = _stock_left(own, period, opening)
        elif ledger.problem is not None and period == 1:
            stock, origin = opening, "the problem's opening stock"
        else:
            stock, origin = usual_stock(history.rows, period), "the usual stock in that period"
        if not np.isnan(stock):
            remarks.notes.append(f"No stock was given, so this is for {int(stock):,}, {origin}.")
        elif history.season_length:
            stock = math.inf
            remarks.notes.append("The file has no stock, so it is taken never to run out.")
        else:
            raise ValueError("the stock left is unknown; give stock=, which may be 'unlimited'")
    return period, checked_stock(stock, least=-MAX_STOCK if may_overbook else 0)


def last_price(ledger: Ledger, season: str | None, period: int) -> float | None:
    """The last that the season offered before a period."""
    rows = ledger.history().rows
    before = rows[(rows["season"] == season) & (rows["period"] < period)]
    return float(before["price"][before["period"].idxmax()]) if len(before) else None


def situation(
    ledger: Ledger,
    settings: Settings,
    season: str | None,
    period: int,
    stock: float,
    booked: object = None,
) -> terms.Situation:
    """The problem to plan, under the stated terms and the cancellations that the sales show."""
    rows, periods, own = ledger.history().rows, ledger.periods, ledger.problem
    if booked is not None:
        held = checks.whole_number("booked", booked, least=0, most=MAX_STOCK)
    elif own is not None:
        held = int(max(own.stock - stock, 0))
    else:
        held = terms.bookings_held(rows, season, stock)
    if held < -stock:
        raise ValueError(f"a stock of {stock} needs the bookings held; give them with booked=")
    rates = None if "cancel" in settings.terms else terms.rates_from_stock(rows, periods)
    sale = terms.situation(
        settings.terms,
        rates,
        prices=settings.ladder,
        periods=periods,
        stock=stock,
        held=held,
        period=period,
    )
    if own is not None and sale.problem.terms is None and stock < own.stock:
        # A simulated policy sizes its lots from the opening stock.
        sale = sale._replace(problem=updated(sale.problem, stock=own.stock))
    return sale._replace(stock=max(sale.stock, 0))


def checked_stock(stock: object, least: int) -> float:
    if isinstance(stock, str | float) and stock in ("unlimited", math.inf):
        return math.inf
    return checks.whole_number("stock", stock, least=least, most=MAX_STOCK)


def _stock_left(own: pd.DataFrame, period: int, opening: float) -> float:
    """A season's stock at a period: its last known one, or else `opening`, less the sales since."""
    known = own[(own["period"] <= period) & own["stock"].notna()]
    since, stock = known[["period", "stock"]].iloc[-1] if len(known) else (1, opening)
    sold = own["sales"][own["period"].between(since, period - 1)].sum()
    return float(np.maximum(stock - sold, 0))
