"""What the stock column says, and whether it agrees with sales.

Rows are sorted by season and period, and `stock` is NaN where unknown.
"""

import numpy as np
import pandas as pd

from jaxrm._files.cells import Cells, Remarks, plural, quote
from jaxrm._files.flags import column_setting, setting


def refuse_closing_stock(rows: pd.DataFrame, column: Cells) -> None:
    """Stock counted after the period's sales would mark the wrong rows as sold out."""
    season, period, sales, stock = (
        rows[c].to_numpy() for c in ("season", "period", "sales", "stock")
    )
    telling = (np.diff(season) == 0) & (np.diff(period) > 0) & (np.diff(sales) != 0)
    fall = -np.diff(stock)[telling]
    as_opening, as_closing = np.sum(fall == sales[:-1][telling]), np.sum(fall == sales[1:][telling])
    if as_closing >= 3 and as_closing > len(fall) / 2 and as_closing > 2 * as_opening:
        raise ValueError(
            f"Column {quote(column.name)} falls by each row's own sales, so it looks like the "
            "stock at the period's end, not its start. Say which with "
            f"{setting('stock_at', 'end', 'start')}."
        )


def refuse_sales_above_stock(rows: pd.DataFrame, sales: Cells, stock: Cells) -> None:
    over = rows[rows["sales"] > rows["stock"]]
    if len(over):
        row = over.index.min()
        raise ValueError(
            f"Column {quote(sales.name)}, {sales.locate(row)}: the period's sales of "
            f"{over['sales'][row]:.0f} are above its stock of {over['stock'][row]:.0f} in column "
            f"{quote(stock.name)}. If stock was counted after the sales, pass "
            f"{setting('stock_at', 'end')}."
            + (f" ({len(over):,} rows are like this.)" if len(over) > 1 else "")
        )


def drop_closed(rows: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    closed = rows["stock"] == 0
    if closed.any():
        remarks.notes.append(
            f"Dropped {plural(closed.sum(), 'row')} with no stock, where demand could not be seen."
        )
    return rows[~closed]


def report_stock(rows: pd.DataFrame, remarks: Remarks) -> None:
    """Say what stock came back or went missing."""
    season, period, sales, stock = (
        rows[c].to_numpy() for c in ("season", "period", "sales", "stock")
    )
    unknown = int(np.isnan(stock).sum())
    if unknown:
        where = "the file" if unknown == len(rows) else plural(unknown, "row")
        remarks.notes.append(f"Stock is not given in {where}, so sales there count as all demand.")
    change = np.where(np.diff(season) == 0, np.diff(stock) + sales[:-1], np.nan)
    rises = change > 0
    returned = int(change[rises].sum())
    if returned:
        share = f", {returned / sales.sum():.0%} of sales" if sales.any() else ""
        remarks.warnings.append(
            f"Returned stock: {plural(returned, 'unit')} came back in "
            f"{plural(rises.sum(), 'period')}{share}. Sales are counted before returns."
        )
    # Across a missing row, a fall may be sales that were not recorded.
    falls = (change < 0) & (np.diff(period) == 1)
    if falls.any():
        remarks.notes.append(
            f"Stock fell by {plural(-change[falls].sum(), 'unit')} more than was sold, in "
            f"{plural(falls.sum(), 'period')}. That is not counted as demand."
        )
    after_sales = ~np.isnan(change) & (sales[:-1] > 0)
    if after_sales.sum() >= 10 and np.mean(np.diff(stock)[after_sales] >= 0) > 0.8:
        remarks.warnings.append(
            "Stock seldom falls after a sale. If the column is a capacity, leave it out with "
            f"{column_setting('stock', None)}. If the periods count down, read them with "
            f"{column_setting('days_to_go')}."
        )
