"""From a sales file or DataFrame to one checked row per season and period."""

from typing import Any

import numpy as np
import pandas as pd

from jaxrm._files import amounts, columns, gaps, orders, shapes, stock
from jaxrm._files.cells import Remarks, TextColumn, listing, name_key, plural, quote
from jaxrm._files.covariates import could_be_covariate, read_covariates
from jaxrm._files.history import SalesHistory
from jaxrm._files.matching import Match
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.options import Options
from jaxrm._files.products import SeveralProducts, product_column
from jaxrm._files.season_names import is_date
from jaxrm._files.spans import Today
from jaxrm._files.tables import Source, open_table
from jaxrm._files.tidying import tidied
from jaxrm._files.timeline import TimeColumns, place_rows

__all__ = ["SalesHistory", "read_products", "read_sales"]

_KEYWORD = "Pricer(covariates=)"  # a command words it as --covariate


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
    # Columns are compared before their values are checked, so they may overflow.
    with remarks.asking(), np.errstate(all="ignore"):
        match, covariates = _matched(source, options, remarks)
        numeric = match.found.keys() & {"period", "days_to_go", *columns.AMOUNT_ROLES}
        cells = {role: column.cells for role, column in match.found.items() if role in numeric}
        values = parse_numbers(cells, options.decimal, remarks, ("price", "revenue"))
        timeline = place_rows(match, values, options)
        rows = pd.DataFrame({"season": timeline.runs, "period": timeline.steps})
        rows = rows.join(amounts.read_amounts(match, values, options))
        if shapes.are_offers(match):
            rows["exposure"] = 1.0
        product = product_column(match, timeline, options)
        codes, names = product.cells.labels() if product else (np.zeros(len(rows), int), [""])
        if product and not several:
            raise SeveralProducts(product.name, tuple(names))
        match.note()
        shared, histories = (remarks.notes, remarks.warnings), {}
        for name, (_, own) in zip(names, rows.groupby(codes), strict=True):
            remarks.notes, remarks.warnings = map(list, shared)
            own = _one_row_a_period(own, match, timeline, options)
            histories[name] = _history(own, match, covariates, timeline, options.decimal)
    return histories


def _matched(
    source: Source, options: Options, remarks: Remarks
) -> tuple[Match, dict[str, TextColumn]]:
    """The columns' roles, and the covariates by the names that they were asked for with."""
    score = columns.SCHEMA.scorer(options.columns)
    table = open_table(source, score, remarks, options.sheet, options.encoding)
    match = Match(tidied(table, columns.SCHEMA, remarks), columns.SCHEMA, options.columns, remarks)
    asked = {name: table.find(name, _KEYWORD) for name in map(str, options.covariates)}
    for name in asked:
        if name_key(name) in ("price", "sales", "stock"):
            raise ValueError(
                f"Column {quote(name)} is the {name_key(name)}, so it is no covariate."
            )
    match.reserved = set(asked.values())
    orders.keep_sold_lines(match, options)
    covariates = {name: match.table.cells(position) for name, position in asked.items()}
    columns.pick_places(match, options)
    amounts.pick_amounts(match, options)
    columns.check_direction(match, options)
    columns.refuse_misfits(match)
    shapes.settle_seasons(match, covariates, options)
    match.reserved |= {table.find(name, "where=") for name in options.where or ()}
    return match, covariates


def _one_row_a_period(
    rows: pd.DataFrame, match: Match, timeline: TimeColumns, options: Options
) -> pd.DataFrame:
    remarks, fills = match.remarks, options.missing_rows == "zero"
    rows = rows.sort_values(["season", "period"], kind="stable")
    rule = options.repeated_rows or ("sum" if fills or options.one_sale_per_row else None)
    rule = "sum" if "order" in match.found or shapes.are_offers(match) else rule
    rows["sales"] = rows["sales"].mask(rows["sales"].isna() & (fills | (rows["stock"] == 0)), 0)
    rows = _without(rows, rows["sales"].isna(), "with unknown sales", remarks)
    locate = match.columns[0].cells.locate
    if options.missing_rows is None and options.axis is None:
        gaps.check_strays(rows, locate, remarks)
    if options.stock_at == "end":  # before rows are added up, which keeps the largest
        rows["stock"] += rows["sales"]
    rows = gaps.merge_repeats(rows, rule, timeline.describe, locate, remarks)
    stock.refuse_running_revenue(rows, match)
    if stock.are_running(rows, match, options):
        rows = stock.differenced(rows, timeline.axis.first_day is not None, fills, remarks)
        rows = _without(rows, rows["sales"].isna(), "with no total just before", remarks)
    elif "exposure" not in rows:
        gaps.check_gaps(rows, options.missing_rows, remarks)
    rows = stock.with_opening_stock(rows, match, options)
    outside = f"outside the first file's {plural(timeline.axis.periods, 'period')}"
    rows = _without(rows, timeline.is_off_axis(rows), outside, remarks)

    still_open, today = _open_seasons(timeline, options)
    if fills and "exposure" not in rows:
        if options.missing_price is None:
            remarks.ask("Say what price held in periods without a row.", gaps.GAP_ANSWERS[0])
        still_open += [str(today.season)] if today else []
        rows = gaps.add_zero_rows(rows, *timeline.spans(rows, still_open, today, remarks), remarks)
    rows = _without(rows, rows["stock"] == 0, "with no stock, which hides demand", remarks)
    if options.missing_price is not None:
        rows = gaps.fill_prices(rows, options.missing_price, remarks)
    return _without(rows, rows["price"].isna(), "of seasons that have no price", remarks)


def _open_seasons(timeline: TimeColumns, options: Options) -> tuple[list[str], Today | None]:
    """Those that the caller names, as the file spells them."""
    still_open, seasons = [timeline.find(each) for each in options.open_seasons], timeline.seasons
    today = options.today and options.today._replace(season=timeline.find(options.today.season))
    named = list(still_open)
    # A date is enough to tell a season that has no sales yet from a misspelt one.
    if today and not (seasons.dates and is_date(str(today.season))):
        named.append(str(today.season))
    for season in named if options.axis is None else ():  # a test file need not hold them
        if season not in seasons.names:
            raise ValueError(
                f"The file has no season {quote(season)}; its last are "
                f"{listing(map(quote, seasons.names[-5:]))}. Leave out one that has no sales yet."
            )
    return still_open, today


def _without(rows: pd.DataFrame, dropped: pd.Series, why: str, remarks: Remarks) -> pd.DataFrame:
    if dropped.all():
        raise ValueError(f"There are only rows {why}.")
    if dropped.any():
        remarks.notes.append(f"Dropped {plural(dropped.sum(), 'row')} {why}.")
    return rows[~dropped].copy()


def _history(
    rows: pd.DataFrame,
    match: Match,
    covariates: dict[str, TextColumn],
    time: TimeColumns,
    mark: str | None,
) -> SalesHistory:
    remarks, seasons = match.remarks, time.seasons
    rows = time.in_seasons(rows.astype({"period": np.int64, "sales": np.int64}))
    known = read_covariates(covariates, seasons, np.unique(rows["season"]), mark, remarks)
    if spare := [quote(c.name) for c in match.free() if could_be_covariate(c.cells, seasons)]:
        remarks.notes.append(f"With one value a season, {listing(spare)} would do for {_KEYWORD}.")
    if rows["stock"].isna().any():
        remarks.notes.append("Where the file gives no stock, sales count as all of demand.")
    rows = rows.reset_index(drop=True)
    rows["season"] = pd.Series(seasons.names).take(rows["season"]).array
    rows.insert(5, "sold_out", rows["sales"] == rows["stock"])
    dates = {name: seasons.dates[name] for name in known.index if seasons.dates}
    said = tuple(remarks.notes), tuple(remarks.warnings)
    return SalesHistory(
        rows, time.axis, *said, known, dates, seasons.date_order, time.season_length
    )
