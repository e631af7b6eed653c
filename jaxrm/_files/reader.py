"""From a sales file or DataFrame to one checked row per season and period."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from jaxrm._files import amounts, gaps, products, spans, stock
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import Remarks, listing, plural, quote
from jaxrm._files.columns import SalesColumns, select_columns
from jaxrm._files.covariates import read_covariates, report_unread
from jaxrm._files.flags import check_choices, column_setting
from jaxrm._files.header import ColumnRoles
from jaxrm._files.history import SalesHistory
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.season_names import is_date
from jaxrm._files.tables import Source, open_table
from jaxrm._files.timeline import Timeline, place_rows

__all__ = ["SalesHistory", "read_sales"]

_NUMERIC = ("period", "days_to_go", "price", "sales", "revenue", "stock")


def read_sales(
    source: Source,
    *,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, object] | None = None,
    covariates: Collection[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    season_length: str | None = None,
    stock_at: str | None = None,
    repeated_rows: str | None = None,
    missing_rows: str | None = None,
    missing_price: str | float | None = None,
    one_sale_per_row: bool = False,
    open_seasons: Collection[object] = (),
    today: spans.Today | None = None,
    axis: PeriodAxis | None = None,
) -> SalesHistory:
    """Read past sales from delimited text, a workbook, Parquet or a DataFrame.

    An option left out is inferred where the file proves it. Otherwise the error names it.

    Args:
        source: a path or a DataFrame, of at most a million rows and 100 MB.
        columns: the file's name for any role, such as `{"price": "Tarif"}`; None reads no column.
        where: a value, or a list of values, by column. Other rows are not read.
        covariates: columns with one value a season, known before it starts.
        sheet: the workbook's sheet, or the archive's file.
        encoding: the text file's encoding.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        season_length: take each calendar "week" or "month" as a season. Default: weeks, if the
            file has a date but no season, departure or stock.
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
        SeveralProducts: a ValueError that names the column whose values are the products.
    """
    check_choices(
        decimal=decimal,
        date_order=date_order,
        season_length=season_length,
        stock_at=stock_at,
        repeated_rows=repeated_rows,
        missing_rows=missing_rows,
    )
    price_rule = amounts.price_rule(missing_price, missing_rows)
    if not isinstance(columns, Mapping | None):
        raise TypeError("columns must map roles to names, such as {'price': 'Fare'}.")
    if not isinstance(where, Mapping | None):
        raise TypeError("where must map columns to values, such as {'room': 'double'}.")
    mapping = {role: None if name == "" else name for role, name in (columns or {}).items()}
    roles = ColumnRoles(mapping, not one_sale_per_row, by_calendar=season_length is not None)

    remarks = Remarks()
    table = open_table(source, roles.score, remarks, sheet, encoding)
    read = select_columns(table, roles, where or {}, _listed("covariates", covariates), remarks)
    cells = read.roles
    numeric = {role: cells[role] for role in _NUMERIC if role in cells}
    values = parse_numbers(numeric, decimal, remarks, money=("price", "revenue"))
    timeline = place_rows(cells, values, date_order, season_length, axis, remarks)
    asked_to_add = repeated_rows == "sum"
    if repeated_rows is None and (missing_rows == "zero" or one_sale_per_row):
        repeated_rows = "sum"
    products.check_one_product(read, timeline, asked_to_add, repeated_rows == "sum", remarks)

    rows = pd.DataFrame({"season": timeline.runs, "period": timeline.steps})
    rows = rows.assign(**_amounts(read, values, roles, remarks))
    sales = cells.get("sales") or cells.get("revenue")
    amounts.check_counts(rows, cells | ({"sales": sales} if sales else {}), missing_rows)
    if missing_rows == "zero":
        rows["sales"] = rows["sales"].fillna(0)
    if stock_at == "end":
        rows["stock"] += rows["sales"]
    amounts.check_prices(rows, cells["price"], can_fill=price_rule is not None)
    rows = _usable(rows, timeline, remarks).sort_values(["season", "period"], kind="stable")

    gaps.check_gaps(rows, missing_rows, remarks)
    locate = cells["price"].locate
    rows = gaps.merge_repeats(rows, repeated_rows, timeline.describe, locate, remarks)
    if "stock" in cells:
        if stock_at is None:
            stock.refuse_closing_stock(rows, cells["stock"])
        stock.refuse_sales_above_stock(rows, sales or cells["stock"], cells["stock"])
    stock.report_stock(rows, remarks)
    still_open = [timeline.find(each) for each in _listed("open_seasons", open_seasons)]
    if today is not None:
        today = today._replace(season=timeline.find(today.season))
    if axis is None:  # a test file need not hold the first file's seasons
        _check_known(still_open, today, timeline)
    if missing_rows == "zero":
        still_open += [str(today.season)] if today else []
        first, last = timeline.spans(rows, still_open, today, remarks)
        rows = gaps.add_zero_rows(rows, first, last, remarks)
    rows = stock.drop_closed(rows, remarks)
    if price_rule is not None:
        rows = gaps.fill_prices(rows, price_rule, remarks)
    if rows.empty:
        raise ValueError("No row has both stock to sell and a price.")
    rows = timeline.in_seasons(rows.astype({"period": np.int64, "sales": np.int64}))
    _warn_of_odd_shapes(rows, timeline.axis, remarks)

    present, names = np.unique(rows["season"]), timeline.seasons.names
    known = read_covariates(read.covariates, timeline.seasons, present, decimal, remarks)
    spare = report_unread(read, timeline.seasons, remarks)
    rows = rows.reset_index(drop=True)
    rows["season"] = pd.Series(names).take(rows["season"]).array
    rows["sold_out"] = rows["sales"] == rows["stock"]
    dates = timeline.seasons.dates
    return SalesHistory(
        rows,
        timeline.axis,
        tuple(remarks.notes),
        tuple(remarks.warnings),
        known,
        {names[i]: dates[names[i]] for i in present.tolist() if dates},
        spare,
        timeline.seasons.date_order,
        timeline.season_length,
    )


def _listed(keyword: str, given: object) -> list[object]:
    """One name may be given without a list."""
    if isinstance(given, Mapping):
        raise TypeError(f"{keyword} must be a list of names, not a mapping.")
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return list(given)


def _amounts(
    read: SalesColumns, values: dict[str, amounts.Numbers], roles: ColumnRoles, remarks: Remarks
) -> dict[str, amounts.Numbers | float]:
    price, sales = values["price"], values.get("sales", 1.0)
    if "revenue" in values:
        sales = amounts.units_from_revenue(read.roles["revenue"], values["revenue"], price, remarks)
    elif "sales" in values and amounts.looks_like_revenue(values["sales"], price):
        name = read.roles["sales"].name
        doubt = (
            f"Every value in column {quote(name)} is a multiple of its row's price, so it looks "
            f"like money. If it is, pass {column_setting('revenue', name)}."
        )
        if not roles.is_mapped("sales"):
            raise ValueError(f"{doubt} If it is units, pass {column_setting('sales', name)}.")
        remarks.warnings.append(doubt)
    return {"price": price, "sales": sales, "stock": values.get("stock", np.nan)}


def _check_known(still_open: list[str], today: spans.Today | None, timeline: Timeline) -> None:
    names = timeline.seasons.names
    # A date is enough to tell a season that has no sales yet from a misspelt one.
    is_new = today is None or (timeline.seasons.dates and is_date(str(today.season)))
    for season in [*still_open, *([] if is_new or today is None else [today.season])]:
        if season not in names:
            raise ValueError(
                f"The file has no season {quote(season)}; its last are "
                f"{', '.join(map(quote, names[-5:]))}. Leave out a season that has no sales yet."
            )


def _usable(rows: pd.DataFrame, timeline: Timeline, remarks: Remarks) -> pd.DataFrame:
    rows = rows.assign(sales=rows["sales"].mask(rows["sales"].isna() & (rows["stock"] == 0), 0))
    axis = timeline.axis
    unknown, outside = rows["sales"].isna(), timeline.is_off_axis(rows)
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
