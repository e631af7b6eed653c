"""Logs of orders, as shops and ticket sellers export them: which of their lines are sales."""

import numpy as np
import pandas as pd

from jaxrm._files.cells import Mask, listing, plural, quote
from jaxrm._files.discounts import take_off_discounts
from jaxrm._files.matching import Column, Match, joined
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer
from jaxrm._files.words import words_in


def keep_sold_lines(match: Match, options: Options) -> None:
    """Leave the rows that were asked for and were sold, at the prices paid."""
    remarks, order = match.remarks, _pick_order(match)
    for kind in [column for column in match.free() if column.words == {"variant"}][:1]:
        for product in match.named("product")[:1]:
            match.rewrite(product, joined([product, kind], " ").cells)
            match.reserved.add(kind.position)
    gone = np.zeros(len(match.table), bool)
    if order:
        _fill_orders(match, order)
        gone = _copies(match, options)
    take_off_discounts(match, options, ~gone)  # while an order still has all its lines
    for column in match.free() if order else ():
        if column.words - {"date"} == {"cancel"} and column.is_written_date:
            gone |= ~np.isnan(column.days)
    for price in match.named("price")[:1] if order else ():
        gone |= price.numbers == 0
    wanted = match.table.matching(options.where, remarks)
    if status := match.pick("status", lambda c: None if order or _has_cancelled(c) else False):
        gone |= _cancelled(match, status, wanted, options)
    if gone[wanted].all():
        raise ValueError("Every row is cancelled, refunded or free.")
    if dropped := gone[wanted].sum():
        remarks.notes.append(f"Dropped {plural(dropped, 'row')}: cancelled, repeated or free.")
    if (gone | ~wanted).any():
        match.use(match.table.take(wanted & ~gone))
    for column in (c for c in match.columns if c.words - {"id"} == {"currency"}):
        if len(kinds := [kind for kind in column.cells.labels()[1] if kind]) > 1:
            doubt = f"Column {quote(column.name)} has several currencies. Convert, or choose one."
            remarks.ask(doubt, *({"where": {column.name: kind}} for kind in kinds[:4]))


def _pick_order(match: Match) -> Column | None:
    """An order's number has one date, where a number of orders recurs on many."""
    dates = [column for column in match.named("sale_date") if column.is_written_date]
    names = match.named("order")
    if any("lineitem" in name.lower() for name in match.table.names):  # Shopify
        names += [column for column in match.free() if column.words == {"name"}]
    for column in names if dates and "order" not in match.given else ():
        days = pd.Series(dates[0].days).groupby(column.cells.codes).nunique()
        is_sales = column in match.named("sales")[:1] and dates[0].unique
        if column.filled.all() and days.max() == 1 and not is_sales:
            return match.take("order", column)
    return match.found.get("order")


def _fill_orders(match: Match, order: Column) -> None:
    """Some exports state what is the order's only in its first line."""
    _, first, orders = np.unique(order.cells.codes, return_index=True, return_inverse=True)
    for column in match.columns:
        if column.words & {"status", "cancel", "created", "date"} and not column.filled.all():
            rows = np.where(column.filled, np.arange(len(orders)), first[orders])
            match.rewrite(column, column.cells.take(rows))


def _copies(match: Match, options: Options) -> Mask:
    copies = pd.DataFrame({c.position: c.cells.codes for c in match.columns}).duplicated()
    if options.repeated_rows is None and copies.any():
        place = match.columns[0].cells.locate(int(copies.argmax()))
        doubt = f"The row on {place} repeats a line of its order. Is it another sale, or a copy?"
        match.remarks.ask(doubt, {"repeated_rows": "sum"}, {"repeated_rows": "once"})
    return copies.to_numpy() & (options.repeated_rows != "sum")


def _is_cancelled(status: object) -> bool | None:
    words = words_in(str(status))
    if words & {"cancel", "refund", "void"}:
        return not words & {"not", "partly"}
    is_live = words & {"live", "confirmation", "paid", "booking", "sale"} or not words
    return "not" in words if is_live else None


def _has_cancelled(column: Column) -> bool:
    return any(map(_is_cancelled, column.cells.distinct[:100]))


def _cancelled(match: Match, status: Column, wanted: Mask, options: Options) -> Mask:
    codes, names = status.cells.labels()
    meanings = {names[code]: _is_cancelled(names[code]) for code in np.unique(codes[wanted])}
    unknown = [name for name, meaning in meanings.items() if meaning is None]
    if unknown and len(meanings) > 1 and status.name not in (options.where or ()):
        kept = {status.name: [name for name, meaning in meanings.items() if not meaning][:20]}
        doubt = f"Column {quote(status.name)} holds {listing(map(quote, unknown))}, which is no "
        doubt += "known status. List the statuses that are sales."
        match.remarks.ask(doubt, {"where": kept}, column_answer("status", None))
    return np.array([bool(meanings.get(name)) for name in names])[codes]
