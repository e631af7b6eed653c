"""Checking each row's period, price, sales and stock."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import gaps, limits
from jaxrm._files.cells import Cells, Remarks, quote
from jaxrm._files.flags import column_setting, setting

Numbers = NDArray[np.float64]

_ROUNDING = 0.0051  # of an amount of money to its cents


def price_rule(given: str | float | None, missing_rows: str | None) -> str | float | None:
    if given is None and missing_rows == "zero":
        raise ValueError(f"Say what price held in periods without a row: pass {gaps.PRICE_ADVICE}.")
    if given is None or given in ("previous", "next"):
        return given
    try:
        price = float(given)
    except (TypeError, ValueError):
        price = math.nan
    if not 0 < price < math.inf:
        raise ValueError(f"{given!r} is no positive price. Pass {gaps.PRICE_ADVICE}.")
    return price


def checked_times(
    role: str, column: Cells, times: Numbers | NDArray[np.int64]
) -> NDArray[np.int64]:
    """Each row's period if that is the role, and otherwise its days to go."""
    column.refuse(times % 1 != 0, "is not a whole number")
    column.refuse(times < 0, "is negative")
    if role == "period":
        column.refuse(
            times == 0,
            "is not a period, since periods count from 1. Add 1 to the column or, if it counts "
            f"down to the season's end, pass {column_setting('days_to_go', column.name)}",
        )
    column.refuse(
        times > limits.MAX_PERIODS - (role != "period"),
        f"makes a season longer than the limit of {limits.MAX_PERIODS:,} periods",
    )
    return times.astype(np.int64)


def units_from_revenue(
    column: Cells, revenue: Numbers, price: Numbers, remarks: Remarks
) -> Numbers:
    units, whole = _divided(revenue, price)
    column.refuse(
        ~whole & ~np.isnan(revenue),
        "is money, and no whole number of units at the row's price. Name a column of units with "
        + column_setting("sales"),
    )
    remarks.notes.append(
        f"Column {quote(column.name)} is money, so the units sold are that divided by the price."
    )
    return units


def looks_like_revenue(sales: Numbers, price: Numbers) -> bool:
    """Money that is read as units would add 1 to the elasticity."""
    sold = sales > 0
    units, whole = _divided(sales[sold], price[sold])
    if not whole.all() or len(np.unique(price[sold])) < 2 or len(np.unique(units)) < 3:
        return False
    return bool(np.log(price[sold]).sum() > 20)  # minus the log of the chance that counts divide so


def _divided(revenue: Numbers, price: Numbers) -> tuple[Numbers, NDArray[np.bool_]]:
    """The nearest whole number of units, and whether that explains the revenue."""
    with np.errstate(all="ignore"):
        units = np.where(revenue == 0, 0.0, np.round(revenue / price))
        slack = np.minimum(_ROUNDING * (1 + np.abs(units)), 0.05 * price)
        return units, (revenue == 0) | (np.abs(revenue - units * price) <= slack)


def check_counts(rows: pd.DataFrame, cells: dict[str, Cells], missing_rows: str | None) -> None:
    for role in ("sales", "stock"):
        if role in cells:
            amounts = rows[role].to_numpy()
            cells[role].refuse(amounts < 0, "is negative")
            cells[role].refuse(amounts % 1 > 0, "is not a whole number of units")
            cells[role].refuse(
                amounts > limits.MAX_COUNT, f"is over the limit of {limits.MAX_COUNT:,} units"
            )
    if "sales" in cells and missing_rows is None:
        cells["sales"].refuse(
            (rows["sales"].isna() & (rows["stock"] != 0)).to_numpy(),
            "is not a number. Fill it in, or say what it means with "
            + setting("missing_rows", "unknown", "zero"),
        )


def check_prices(rows: pd.DataFrame, column: Cells, can_fill: bool) -> None:
    # A period with nothing to sell needs no price.
    price = rows["price"].to_numpy()
    on_sale = ((rows["stock"] != 0) & rows["sales"].notna()).to_numpy()
    column.refuse(on_sale & (price <= 0), "is not a positive price")
    column.refuse(
        np.isnan(price) & (rows["sales"] > 0).to_numpy(), "is no price for the units sold"
    )
    if not can_fill:
        column.refuse(
            on_sale & np.isnan(price),
            f"is no price. Delete the row if sales were closed, or else pass {gaps.PRICE_ADVICE}",
        )
