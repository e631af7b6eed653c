"""From counts as the file keeps them to each period's own sales and opening stock.

Rows are sorted by season and period, and `stock` is NaN where unknown.
"""

import math

import numpy as np
import pandas as pd

from jaxrm._files.cells import Mask, Remarks, plural, quote
from jaxrm._files.matching import Match
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer


def are_running(rows: pd.DataFrame, match: Match, options: Options) -> bool:
    """Whether sales are totals so far: a count that falls far less often than chance makes it."""
    column = match.found.get("sales") or match.found.get("revenue")
    if options.sales_are or column is None:
        return options.sales_are == "running"
    sales, within = rows["sales"].to_numpy(), _follows(rows)
    steps, periods = np.diff(sales)[within], rows["period"].to_numpy()[1:][within]
    rises, falls, is_named = np.sum(steps > 0), np.sum(steps < 0), "cumulative" in column.words
    fall = -np.diff(rows["stock"])[within]
    as_own = max(np.sum(fall == own[within]) for own in (sales[:-1], sales[1:]))
    if (rises < 8 and not is_named) or as_own > max(0.8 * len(steps), np.sum(fall == steps)):
        return False
    mostly_rises = -steps[steps < 0].sum() <= 0.25 * steps[steps > 0].sum()
    # The falls that Poisson noise would bring, were these each period's sales on a rising curve.
    trend = pd.Series(steps).groupby(periods).transform("mean").to_numpy()
    noise = np.sqrt(np.maximum(sales[:-1] + sales[1:], 1)[within])
    expected = sum(math.erfc(z) / 2 for z in (trend + 0.5) / noise / math.sqrt(2))
    if mostly_rises and (is_named or (falls == 0 and expected >= 10)):
        return True
    if is_named or (mostly_rises and (falls == 0 or falls < expected / 2)):
        doubt = f"Column {quote(column.name)} could be running totals, or each period's sales."
        match.remarks.ask(doubt, {"sales_are": "running"}, {"sales_are": "period"})
    return False


def refuse_running_revenue(rows: pd.DataFrame, match: Match) -> None:
    """Revenue so far, over the units, is no period's price."""
    if "revenue" in match.found and "price" not in match.found:
        steps = np.diff((rows["price"] * rows["sales"]).round(1))[_follows(rows)]
        if np.sum(steps > 0) >= 20 and np.sum(steps < 0) < np.sum(steps > 0) / 20:
            doubt = f"Column {quote(match.found['revenue'].name)} looks like a running total. "
            doubt += "Give each period's own price or revenue."
            if "revenue" not in match.given:
                match.remarks.ask(doubt, column_answer("price"))


def differenced(
    rows: pd.DataFrame, counts_down: bool, fills: bool, remarks: Remarks
) -> pd.DataFrame:
    """Each period's sales from running totals. NaN after a gap, unless gaps sold nothing."""
    steps = rows.groupby("season")["sales"].diff()
    first = steps.isna() & (fills | (rows["period"] == 1))
    steps = steps.where(fills | np.r_[False, _follows(rows)])
    # A first snapshot also holds all that was sold before it, unless that is next to nothing.
    if fills or not counts_down or rows["sales"][first].mean() <= 2 * steps.mean():
        steps = steps.mask(first, rows["sales"])
    remarks.notes.append("Sales are running totals, so a period's are the rise, or 0 after a fall.")
    stock = rows["stock"]
    if _is_constant(rows):
        stock = (stock - rows["sales"] + steps).clip(lower=steps)
    elif _is_constant(rows.assign(stock=stock + rows["sales"])):
        stock = stock + steps
    return rows.assign(sales=steps.clip(lower=0), stock=stock)


def with_opening_stock(rows: pd.DataFrame, match: Match, options: Options) -> pd.DataFrame:
    """Stock that was counted after the sales, or is a capacity, would mark the wrong sell-outs."""
    column, remarks = match.found.get("stock"), match.remarks
    if column is None:
        if "sold_out" in match.found:  # what was sold up to a sell-out was the stock
            back = rows[::-1]
            sell_outs = back["stock"].notna().groupby(back["season"]).cumsum()
            left = back["sales"].groupby([back["season"], sell_outs]).cumsum()
            rows = rows.assign(stock=left.where(sell_outs > 0))
        return rows
    sales, stock, follows = rows["sales"].to_numpy(), rows["stock"].to_numpy(), _follows(rows)
    name, fall = quote(column.name), -np.diff(stock)
    telling = (np.diff(rows["season"]) == 0) & (np.diff(sales) != 0)
    as_opening, as_closing = (np.sum((fall == own)[telling]) for own in (sales[:-1], sales[1:]))
    is_closing = as_closing >= 3 and as_closing > max(telling.sum() / 2, 2 * as_opening)
    is_capacity = len(rows) > 4 and np.ptp(stock + sales) == 0 < np.ptp(sales)
    is_closing |= as_opening < 3 and (is_capacity or "end" in column.words)
    sold, after_sales = rows.groupby("season")["sales"].cumsum(), fall[follows & (sales[:-1] > 0)]
    if options.stock_at is not None:
        pass
    elif is_closing:
        remarks.notes.append(f"Column {name} is the stock at the end of each period.")
        rows = rows.assign(stock=stock + sales)
    elif _is_constant(rows):
        if len(after_sales) and not (sold > stock).any():  # or else it is each period's limit
            remarks.notes.append(f"Column {name} is a season's capacity, which its sales use up.")
            rows = rows.assign(stock=stock - sold + sales)
    elif len(after_sales) >= 10 and np.mean(after_sales <= 0) > 0.8:
        doubt = f"Column {name} seldom falls after a sale. Is it the stock at each period's start?"
        remarks.ask(doubt, {"stock_at": "start"}, column_answer("stock", None))
    if len(over := rows[rows["sales"] > rows["stock"]].sort_index()):
        cells = (match.found.get("sales") or column).cells
        remarks.ask(
            f"Column {quote(cells.name)}, {cells.locate(over.index[0])}: the period's sales of "
            f"{over['sales'].iloc[0]:.0f} are above its stock of {over['stock'].iloc[0]:.0f} in "
            f"column {name}. Correct it, unless stock was counted after the sales.",
            {"stock_at": "end"},
            column_answer("stock", None),
        )
    change = (np.diff(rows["stock"]) + sales[:-1])[follows]
    if (change > 0).any():
        returned = plural(change[change > 0].sum(), "unit")
        remarks.notes.append(f"Returned stock: {returned} came back. Sales count before returns.")
    return rows


def _follows(rows: pd.DataFrame) -> Mask:
    """Of each row but the first, whether it is the next period of the row before."""
    return (np.diff(rows["season"]) == 0) & (np.diff(rows["period"]) == 1)


def _is_constant(rows: pd.DataFrame) -> bool:
    return bool((rows.groupby("season")["stock"].nunique() == 1).all())
