"""From a sales file or DataFrame to one checked row per season and period."""

from typing import Any

import numpy as np
import pandas as pd

from jaxrm._files import amounts, columns, gaps, orders, shapes, stock
from jaxrm._files.cells import Cells, Remarks, listing, plural, quote
from jaxrm._files.covariates import read_covariates, spare_columns
from jaxrm._files.history import SalesHistory
from jaxrm._files.matching import Match
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.options import Options
from jaxrm._files.products import SeveralProducts, product_column
from jaxrm._files.season_names import is_date
from jaxrm._files.tables import Source, open_table
from jaxrm._files.timeline import Timeline, place_rows

__all__ = ["SalesHistory", "read_products", "read_sales"]


def read_sales(source: Source, **options: Any) -> SalesHistory:
    """Read one product's past sales from text, a workbook, Parquet or a DataFrame.

    The keywords are the fields of `Options`.

    Raises:
        Unclear: a ValueError with every question about the file, and the keywords that answer it.
        SeveralProducts: one such, which names the column whose values are the products.
        ValueError: the file is unreadable, too large or holds a wrong value.
    """
    return _read(source, Options(**options), several=False)[""]


def read_products(source: Source, **options: Any) -> dict[str, SalesHistory]:
    """Each product's history, by its name, or by "" if the file has no products.

    They share their axis and the names of their seasons, so that the rows of one season and period
    are that period's whole offer. A product has no row where it was not on sale.
    """
    return _read(source, Options(**options), several=True)


def _read(source: Source, options: Options, several: bool) -> dict[str, SalesHistory]:
    remarks = Remarks()
    with (
        remarks.asking(),
        np.errstate(all="ignore"),
    ):  # columns are compared before they are checked
        match, covariates = _matched(source, options, remarks)
        numeric = ("period", "days_to_go", *amounts.ROLES)
        cells = {role: match.found[role].cells for role in numeric if role in match.found}
        values = parse_numbers(cells, options.decimal, remarks, ("price", "revenue"))
        timeline = place_rows(match, values, options)
        if not values.keys() & {"price", "revenue"} or not (
            values.keys() & {"sales", "revenue"}
            or options.one_sale_per_row
            or "order" in match.found
        ):
            remarks.settle()
        rows = amounts.read_amounts(match, values, options)
        rows.insert(0, "season", timeline.runs)
        rows.insert(1, "period", timeline.steps)
        if shapes.are_offers(match):
            rows["exposure"] = 1.0
        product = product_column(match, timeline, options)
        codes, names = product.cells.labels() if product else (np.zeros(len(rows)), [""])
        if product and not several:
            raise SeveralProducts(product.name, tuple(names))
        match.note()
        said, histories = (list(remarks.notes), list(remarks.warnings)), {}
        for code, own in rows.groupby(codes):
            remarks.notes, remarks.warnings = map(list, said)
            own = _one_row_a_period(own, match, timeline, options)
            histories[names[int(code)]] = _history(own, match, covariates, timeline, options)  # type: ignore[call-overload]
    return histories


def _matched(source: Source, options: Options, remarks: Remarks) -> tuple[Match, dict[str, Cells]]:
    """The columns' roles, and the covariates by the names that they were asked for with."""
    score = columns.SCHEMA.scorer(options.columns)
    table = open_table(source, score, remarks, options.sheet, options.encoding)
    match = orders.sold_lines(columns.tidied(table, remarks), options, remarks)
    covariates = {
        str(n): match.table.cells(table.find(str(n), "covariates=")) for n in options.covariates
    }
    for name in covariates:
        if roles := [r for r in ("price", "sales", "stock") if columns.SCHEMA.tier(r, name) == 0]:
            raise ValueError(f"Column {quote(name)} is the {roles[0]}, so it is no covariate.")
    columns.pick_places(match, options)
    amounts.pick_amounts(match, options)
    columns.check_direction(match, options)
    columns.refuse_misfits(match)
    shapes.settle_seasons(match, covariates, options)
    match.reserved |= {table.find(name, "where=") for name in options.where or ()}
    return match, covariates


def _one_row_a_period(
    rows: pd.DataFrame, match: Match, timeline: Timeline, options: Options
) -> pd.DataFrame:
    remarks, fills = match.remarks, options.missing_rows == "zero"
    rows = rows.sort_values(["season", "period"], kind="stable")
    are_lines = options.one_sale_per_row or "order" in match.found or shapes.are_offers(match)
    rule = options.repeated_rows or ("sum" if fills or are_lines else None)
    locate = match.columns[0].cells.locate
    if fills or (rows["sales"].isna() & (rows["stock"] == 0)).any():
        rows["sales"] = rows["sales"].mask(rows["sales"].isna() & (fills | (rows["stock"] == 0)), 0)
    rows = _without(rows, rows["sales"].isna(), "with unknown sales", remarks)
    if options.stock_at == "end":  # before rows are added up, which keeps the largest
        rows["stock"] += rows["sales"]
    rows = gaps.merge_repeats(rows, rule, timeline.describe, locate, remarks)
    if stock.are_running(rows, match, options):
        rows = stock.differenced(rows, timeline.axis.first_day is not None, match)
        rows = _without(rows, rows["sales"].isna(), "with no total just before", remarks)
    elif "exposure" not in rows:
        gaps.check_gaps(rows, options.missing_rows, remarks)
    rows = stock.with_opening_stock(rows, match, options)
    outside = f"outside the first file's {plural(timeline.axis.periods, 'period')}"
    rows = _without(rows, timeline.is_off_axis(rows), outside, remarks)

    still_open = [timeline.find(each) for each in options.open_seasons]
    today = options.today and options.today._replace(season=timeline.find(options.today.season))
    # A date is enough to tell a season that has no sales yet from a misspelt one.
    is_new = today is None or (timeline.seasons.dates and is_date(str(today.season)))
    named = still_open + ([] if is_new or today is None else [str(today.season)])
    for season in named if options.axis is None else ():  # a test file need not hold them
        if season not in timeline.seasons.names:
            raise ValueError(
                f"The file has no season {quote(season)}; its last are "
                f"{listing(map(quote, timeline.seasons.names[-5:]))}. Leave out a new season."
            )
    if fills and "exposure" not in rows:
        if options.missing_price is None:
            remarks.ask("Say what price held in periods without a row.", gaps.ZERO_ROWS)
        still_open += [str(today.season)] if today else []
        rows = gaps.add_zero_rows(rows, *timeline.spans(rows, still_open, today, remarks), remarks)
    rows = _without(
        rows, rows["stock"] == 0, "with no stock, where demand could not be seen", remarks
    )
    if options.missing_price is not None:
        rows = gaps.fill_prices(rows, options.missing_price, remarks)
    return _without(rows, rows["price"].isna(), "of seasons that have no price", remarks)


def _without(rows: pd.DataFrame, dropped: pd.Series, why: str, remarks: Remarks) -> pd.DataFrame:
    if dropped.all():
        raise ValueError(f"There are only rows {why}.")
    if dropped.any():
        remarks.notes.append(f"Dropped {plural(dropped.sum(), 'row')} {why}.")
    return rows[~dropped].copy()


def _history(
    rows: pd.DataFrame,
    match: Match,
    covariates: dict[str, Cells],
    timeline: Timeline,
    options: Options,
) -> SalesHistory:
    remarks, seasons = match.remarks, timeline.seasons
    rows = timeline.in_seasons(rows.astype({"period": np.int64, "sales": np.int64}))
    present = np.unique(rows["season"])
    known = read_covariates(covariates, seasons, present, options.decimal, remarks)
    spare = spare_columns([column.cells for column in match.free()], seasons, remarks)
    if rows["stock"].isna().any():
        remarks.notes.append("Where the file gives no stock, sales count as all of demand.")
    rows = rows.reset_index(drop=True)
    rows["season"] = pd.Series(seasons.names).take(rows["season"]).array
    rows.insert(5, "sold_out", rows["sales"] == rows["stock"])
    dates = {
        seasons.names[i]: seasons.dates[seasons.names[i]] for i in present.tolist() if seasons.dates
    }
    said = tuple(remarks.notes), tuple(remarks.warnings)
    return SalesHistory(
        rows, timeline.axis, *said, known, dates, spare, seasons.date_order, timeline.season_length
    )
