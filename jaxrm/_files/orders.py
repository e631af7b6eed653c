"""Logs of orders, as shops and ticket sellers export them: statuses, discounts and currencies.

These are settled before rows are chosen, since an order's discount is shared among all its lines.
"""

import dataclasses

import numpy as np
import pandas as pd

from jaxrm._files.cells import Cells, Remarks, label, listing, plural, quote
from jaxrm._files.columns import SCHEMA
from jaxrm._files.matching import Column, Match, joined
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer
from jaxrm._files.tables import Table
from jaxrm._files.words import words_in


def sold_lines(table: Table, options: Options, remarks: Remarks) -> Match:
    """The rows that were asked for and were sold, at the prices paid, with their roles so far."""
    match = Match(table, SCHEMA, options.columns, remarks)
    match.reserved = {table.find(str(name), "covariates=") for name in options.covariates}
    order, gone = _pick_order(match), np.zeros(len(table), bool)
    status = match.pick("status", lambda c: None if order or _has_cancelled(c) else False)
    for column in match.columns if order else ():
        if column is status or column.words & {"cancel", "currency", "created", "date"}:
            filled = from_first_line(column, order)  # type: ignore[arg-type]
            table = table.with_cells(column.position, filled)
            if column.words - {"date"} == {"cancel"} and column.is_written_date:
                gone |= ~np.isnan(Column(0, filled).days)
    products = match.named("product")
    if products and (kinds := [c for c in match.free() if c.words == {"variant"}]):
        table = table.with_cells(products[0].position, joined([products[0], kinds[0]], " ").cells)
        match.reserved.add(kinds[0].position)
    table = _discounted(table, match, options)
    if (
        order
        and options.repeated_rows != "sum"
        and any(
            c.words & {"guest", "position"} and c.words & {"id", "number"} for c in match.free()
        )
    ):
        gone |= (
            pd.DataFrame({c.position: c.cells.codes for c in match.columns}).duplicated().to_numpy()
        )
    marked = table.with_cells(len(table.columns), Cells("", [False, True], gone.astype(int), str))
    *columns, marks = marked.where(options.where, remarks).columns
    table, gone = (
        dataclasses.replace(table, columns=columns),
        marks.where(map(bool, marks.distinct)),
    )
    if status:
        gone |= _cancelled(table.cells(status.position), options, remarks)
    for free in match.named("price")[:1] if order else ():  # free tickets say nothing of price
        gone |= Column(0, table.peek(free.position)).numbers == 0
    if gone.all():
        raise ValueError("Every row is cancelled, refunded or free.")
    if gone.any():
        remarks.notes.append(f"Dropped {plural(gone.sum(), 'row')}: cancelled, repeated or free.")
        table = table.take(~gone)
    for cells in table.columns:
        if (
            words_in(cells.name) - {"id"} == {"currency"}
            and len(kinds := set(cells.labels()[1]) - {""}) > 1
        ):
            doubt = (
                f"Column {quote(cells.name)} has several currencies. Convert them, or choose one."
            )
            remarks.ask(doubt, *({"where": {cells.name: each}} for each in sorted(kinds)[:4]))
    sold = Match(table, SCHEMA, options.columns, remarks)
    sold.found |= {role: sold.columns[column.position] for role, column in match.found.items()}
    sold.reserved = match.reserved
    return sold


def _pick_order(match: Match) -> Column | None:
    """An order's number has one date, where a number of orders recurs on many."""
    dates = [column for column in match.named("sale_date") if column.is_written_date]
    names = match.named("order")
    if any("lineitem" in name.lower() for name in match.table.names):  # Shopify
        names += [column for column in match.free() if column.words == {"name"}]
    for column in names if dates and "order" not in match.given else ():
        may_be_sales = column in match.named("sales")[:1] and dates[0].unique
        days = pd.Series(dates[0].days).groupby(column.cells.codes).nunique()
        if column.filled.all() and days.max() == 1 and not may_be_sales:
            return match.take("order", column)
    return match.found.get("order")


def from_first_line(column: Column, order: Column) -> Cells:
    """Some exports state what is the order's only in its first line."""
    rows = pd.Series(np.arange(len(column.filled))).where(column.filled)
    stated = rows.fillna(rows.groupby(order.cells.codes).transform("min")).fillna(
        rows.index.to_series()
    )
    return dataclasses.replace(column.cells.take(stated.to_numpy(int)), locate=column.cells.locate)


def _is_cancelled(status: str) -> bool | None:
    words = words_in(status)
    if words & {"cancel", "refund", "void"}:
        return not words & {"not", "partly"}
    return "not" in words if words & {"live", "paid", "booking", "sale"} or not status else None


def _has_cancelled(column: Column) -> bool:
    return any(_is_cancelled(label(cell)) for cell in column.cells.distinct[:100])


def _cancelled(cells: Cells, options: Options, remarks: Remarks) -> np.ndarray:
    codes, names = cells.labels()
    meanings = [_is_cancelled(name) for name in names]
    unknown = [name for name, meaning in zip(names, meanings, strict=True) if meaning is None]
    if unknown and len(names) > 1 and cells.name not in (options.where or ()):
        kept = [name for name, meaning in zip(names, meanings, strict=True) if not meaning]
        remarks.ask(
            f"Column {quote(cells.name)} has the status {listing(map(quote, unknown))}, which is "
            "not known. List those that are sales.",
            {"where": {cells.name: kept[:20]}},
            column_answer("status", None),
        )
    return np.array(meanings, bool)[codes]


def _discounted(table: Table, match: Match, options: Options) -> Table:
    """With the prices less their discounts, unless the revenue shows that they are so already."""
    discounts = [column for column in match.named("discount") if np.nansum(column.numbers)]
    prices, sales, order = match.named("price"), match.named("sales"), match.found.get("order")
    if not discounts or not prices:
        return table
    cells = {str(i): column.cells for i, column in enumerate([prices[0], *discounts])}
    price, *cuts = parse_numbers(cells, options.decimal, match.remarks, money=cells).values()
    cut, units = np.abs(np.nan_to_num(cuts[0])), np.maximum(sales[0].numbers, 1) if sales else 1
    by_row = sum(
        np.abs(np.nan_to_num(each))
        for each, c in zip(cuts, discounts, strict=True)
        if "product" in c.words
    )
    net = {
        "percent": price * (1 - cut / (1 if cut.max() < 1 else 100)),
        "unit": price - cut,
        "row": price - cut / units,
    }
    if order:  # what the lines' own discounts leave of the order's is shared by their value
        value = price * units - by_row
        lines = pd.DataFrame({"value": value, "own": by_row, "all": cut}).groupby(order.cells.codes)
        rest = np.maximum(lines["all"].transform("max") - lines["own"].transform("sum"), 0)
        net["order"] = (
            value * (1 - rest / lines["value"].transform("sum")).fillna(1)
        ).to_numpy() / units
    takings = [c.numbers for c in match.named("revenue") if c not in (*prices, *sales[:1])]
    proved = [
        kind
        for kind, each in ({"": price} | net).items()
        if any(
            np.sum(np.abs(each * units - total) <= 0.011 * units) > 0.98 * np.sum(total > 0) > 0
            for total in takings
        )
    ]
    said = "percent" in discounts[0].words or any(
        "%" in str(cell) for cell in discounts[0].cells.distinct
    )
    likely = ["order"] * (order is not None and order.words == {"name"}) + proved
    likely += ["percent"] * (said and ("list" in prices[0].words or "discount" in match.given))
    match.reserved |= {column.position for column in discounts}
    if (kind := options.discount_is or next(iter(likely), None)) not in ("", *net):
        match.remarks.ask(
            f"Is {quote(discounts[0].name)} still to come off {quote(prices[0].name)}, and how?",
            *({"discount_is": each} for each in (["percent"] if said else net)),
            column_answer("discount", None),
        )
    if kind not in net:
        return table
    match.remarks.notes.append(f"Prices are less the discount in {quote(discounts[0].name)}.")
    codes, distinct = pd.factorize(np.round(net[kind], 2), use_na_sentinel=False)
    paid = ["" if np.isnan(each) else each for each in distinct.tolist()]
    return table.with_cells(
        prices[0].position, dataclasses.replace(prices[0].cells, distinct=paid, codes=codes)
    )
