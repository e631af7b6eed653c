"""From a sales file or DataFrame to one checked row per season and period."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import gaps, limits, spans
from jaxrm._files.axis import PeriodAxis, place_on_axis
from jaxrm._files.cells import Column, Remarks, listing, plural, quote
from jaxrm._files.dates import parse_dates
from jaxrm._files.flags import CHOICES, column_setting, setting
from jaxrm._files.header import Layout
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.seasons import number_seasons, season_name
from jaxrm._files.sources import read_columns
from jaxrm._files.stock import refuse_closing_stock, report_stock

_NUMERIC = ("period", "days_to_go", "price", "sales", "stock")


@dataclass(frozen=True, eq=False)
class SalesHistory:
    """Past sales, checked and in a fixed order.

    Attributes:
        rows: one row for each season and period on sale, sorted by both (season "2" before "10"),
            with columns season (text), period (from 1), price, sales, stock (at the period's
            start, NaN if unknown) and sold_out (demand was at least sales).
        axis: the periods, and how days to go map to them.
        notes: what was inferred.
        warnings: what was left out, or may make an answer wrong.
    """

    rows: pd.DataFrame
    axis: PeriodAxis
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def periods(self) -> int:
        """The number of periods in a season."""
        return self.axis.periods

    def period_for(self, days_to_go: int) -> int:
        """The period in which `days_to_go` falls."""
        return self.axis.period_for(days_to_go)


def read_sales(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    stock_at: str | None = None,
    repeated_rows: str | None = None,
    missing_rows: str | None = None,
    missing_price: str | float | None = None,
    one_sale_per_row: bool = False,
    open_seasons: Collection[Any] = (),
    today: spans.Today | None = None,
    axis: PeriodAxis | None = None,
) -> SalesHistory:
    """Read past sales from a CSV, TSV or xlsx file, or a DataFrame.

    An option left out is inferred where the file proves it. Otherwise the error names it.

    Args:
        source: a path or a DataFrame, of at most a million rows and 100 MB.
        columns: the file's name for any role, such as `{"price": "Tarif"}`; None reads no column.
        sheet: the workbook's sheet.
        encoding: the text file's encoding.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        stock_at: whether stock was counted at the period's "start" or "end".
        repeated_rows: "sum" adds up rows of one season and period; "once" drops exact copies.
        missing_rows: whether a period without a row had "unknown" or "zero" sales.
        missing_price: the price where none is recorded: "previous", "next" or a number.
        one_sale_per_row: each row is one unit sold, and there is no sales column.
        open_seasons: seasons still on sale, which get no zero rows after their last row.
        today: one more open season, whose zero rows run up to the period being priced.
        axis: another history's `.axis`, to read this file on the same periods.

    Raises:
        ValueError: the file is unreadable, too large, ambiguous or holds a wrong value.
    """
    _check_choices(
        decimal=decimal,
        date_order=date_order,
        stock_at=stock_at,
        repeated_rows=repeated_rows,
        missing_rows=missing_rows,
    )
    price_rule = _price_rule(missing_price, missing_rows)
    if not isinstance(columns, Mapping | None):
        raise TypeError("columns must map roles to names, such as {'price': 'Fare'}.")
    remarks = Remarks()
    layout = Layout(columns or {}, needs_sales=not one_sale_per_row)
    cells = read_columns(source, layout, sheet, encoding, remarks)
    values = parse_numbers({r: cells[r] for r in _NUMERIC if r in cells}, decimal, remarks)
    times, dates = _read_times(cells, values, date_order, remarks)
    seasons, names = number_seasons(cells, dates.get("departure_date"), times, remarks)
    still_open = [open_seasons] if isinstance(open_seasons, str) else [*open_seasons]
    still_open = [season_name(each) for each in still_open + ([today.season] if today else [])]
    if axis is None:  # a test file need not hold the first file's seasons
        _check_known(still_open, names)
    periods, axis = place_on_axis(seasons, times, "period" not in cells, axis, remarks)

    rows = pd.DataFrame({"season": seasons, "period": periods, "price": values["price"]})
    rows["sales"] = values.get("sales", 1.0)
    rows["stock"] = values.get("stock", np.nan)
    _check_amounts(rows, cells, missing_rows)
    if missing_rows == "zero":
        rows["sales"] = rows["sales"].fillna(0)
    if stock_at == "end":
        rows["stock"] += rows["sales"]
    _check_prices(rows, cells["price"], can_fill=price_rule is not None)
    rows = _usable(rows, axis, remarks).sort_values(["season", "period"], kind="stable")

    gaps.check_gaps(rows, missing_rows, remarks)
    if repeated_rows is None and (missing_rows == "zero" or one_sale_per_row):
        repeated_rows = "sum"
    rows = gaps.merge_repeats(rows, repeated_rows, names, cells["price"].locate, remarks)
    if "stock" in cells:
        if stock_at is None:
            refuse_closing_stock(rows, cells["stock"])
        _check_sales_within_stock(rows, cells)
    report_stock(rows, remarks)
    if missing_rows == "zero":
        if dates:
            first, last = spans.dated(seasons, dates, axis, remarks)
        else:
            first, last = spans.undated(rows, names, still_open, today, axis, remarks)
        rows = gaps.add_zero_rows(rows, first, last, remarks)
    rows = _drop_closed(rows, remarks)
    if price_rule is not None:
        rows = gaps.fill_prices(rows, price_rule, remarks)
    if rows.empty:
        raise ValueError("No row has both stock to sell and a price.")
    _warn_of_odd_shapes(rows, axis, remarks)

    rows = rows.astype({"period": np.int64, "sales": np.int64}).reset_index(drop=True)
    rows["season"] = pd.Series(names).take(rows["season"]).array
    rows["sold_out"] = rows["sales"] == rows["stock"]
    return SalesHistory(rows, axis, tuple(remarks.notes), tuple(remarks.warnings))


def _check_choices(**options: str | None) -> None:
    for keyword, value in options.items():
        if value is not None and value not in CHOICES[keyword]:
            raise ValueError(f"Use {setting(keyword, *CHOICES[keyword])}, not {value!r}.")


def _check_known(seasons: list[str], names: list[str]) -> None:
    for season in set(seasons) - set(names):
        raise ValueError(
            f"The file has no season {quote(season)}; its last are "
            f"{', '.join(map(quote, names[-5:]))}. Write a date as YYYY-MM-DD, and leave out a "
            "season that has no sales yet."
        )


def _price_rule(given: str | float | None, missing_rows: str | None) -> str | float | None:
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


def _read_times(
    cells: dict[str, Column], values: dict[str, Any], date_order: str | None, remarks: Remarks
) -> tuple[NDArray[np.int64], dict[str, NDArray[np.int64]]]:
    """Each row's period or days to go, and its dates if the days come from those."""
    dates = {}
    if "sale_date" in cells:
        column = cells["sale_date"]
        dates = parse_dates(
            {role: cells[role] for role in ("sale_date", "departure_date")}, date_order, remarks
        )
        times = dates["departure_date"] - dates["sale_date"]
        column.refuse(times < 0, f"is after the date in {quote(cells['departure_date'].name)}")
    else:
        role = "period" if "period" in cells else "days_to_go"
        column, times = cells[role], values[role]
        column.refuse(times % 1 != 0, "is not a whole number")
        column.refuse(times < 0, "is negative")
    if "period" in cells:
        column.refuse(
            times == 0,
            "is not a period, since periods count from 1. Add 1 to the column or, if it counts "
            f"down to the season's end, pass {column_setting('days_to_go', column.name)}",
        )
    column.refuse(
        times > limits.MAX_PERIODS - ("period" not in cells),
        f"makes a season longer than the limit of {limits.MAX_PERIODS:,} periods",
    )
    return times.astype(np.int64), dates


def _check_amounts(rows: pd.DataFrame, cells: dict[str, Column], missing_rows: str | None) -> None:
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


def _check_prices(rows: pd.DataFrame, column: Column, can_fill: bool) -> None:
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


def _usable(rows: pd.DataFrame, axis: PeriodAxis, remarks: Remarks) -> pd.DataFrame:
    rows = rows.assign(sales=rows["sales"].mask(rows["sales"].isna() & (rows["stock"] == 0), 0))
    unknown, outside = rows["sales"].isna(), ~rows["period"].between(1, axis.periods)
    if outside.all():
        raise ValueError(f"No row falls within the first file's {plural(axis.periods, 'period')}.")
    if (unknown | outside).all():
        raise ValueError("No row has a number for sales.")
    if unknown.any():
        remarks.notes.append(f"Dropped {plural(unknown.sum(), 'row')} with unknown sales.")
    if outside.any():
        remarks.warnings.append(
            f"Dropped {plural(outside.sum(), 'row')} outside the first file's "
            f"{plural(axis.periods, 'period')}."
        )
    return rows[~(unknown | outside)]


def _check_sales_within_stock(rows: pd.DataFrame, cells: dict[str, Column]) -> None:
    over = rows[rows["sales"] > rows["stock"]]
    if len(over):
        row = over.index.min()
        column = cells.get("sales", cells["stock"])
        raise ValueError(
            f"Column {quote(column.name)}, {column.locate(row)}: the period's sales of "
            f"{over['sales'][row]:.0f} are above its stock of {over['stock'][row]:.0f} in column "
            f"{quote(cells['stock'].name)}. If stock was counted after the sales, pass "
            f"{setting('stock_at', 'end')}."
            + (f" ({len(over):,} rows are like this.)" if len(over) > 1 else "")
        )


def _drop_closed(rows: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    closed = rows["stock"] == 0
    if closed.any():
        remarks.notes.append(
            f"Dropped {plural(closed.sum(), 'row')} with no stock, where demand could not be seen."
        )
    return rows[~closed]


def _warn_of_odd_shapes(rows: pd.DataFrame, axis: PeriodAxis, remarks: Remarks) -> None:
    steps = np.diff(rows["sales"])[np.diff(rows["season"]) == 0]
    if np.sum(steps > 0) >= 20 and (steps >= 0).all():
        remarks.warnings.append(
            "Sales never fall within a season, as if they were running totals. Each row must hold "
            "its own period's sales."
        )
    unseen = np.flatnonzero(np.bincount(rows["period"], minlength=axis.periods + 1)[1:] == 0) + 1
    if len(unseen):
        remarks.warnings.append(f"No season has a row for period {listing(map(str, unseen), 5)}.")
    if (first := rows["period"].min()) > 1:
        remarks.warnings.append(
            f"The first period is {first}, yet a season is taken to be on sale from period 1, so "
            "a plan from earlier counts on guessed demand. If these are calendar weeks or days, "
            "number each season's periods from 1."
        )
