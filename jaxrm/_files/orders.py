"""Logs of orders, as shops and ticket sellers export them: which of their lines are sales."""

import numpy as np
import pandas as pd

from jaxrm._files.bookings.statuses import meanings_of
from jaxrm._files.cells import Mask, TextColumn, listing, plural, quote
from jaxrm._files.discounts import take_off_discounts
from jaxrm._files.matching import Column, Match, joined
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer

_MOST_STATUSES = 30
_OF_THE_ORDER = {"status", "cancel", "created", "date"}


def keep_sold_lines(match: Match, options: Options) -> None:
    """Leave the rows that were asked for and were sold, at the prices paid."""
    remarks, order = match.remarks, _pick_order(match)
    for kind in [column for column in match.free() if column.words == {"variant"}][:1]:
        for product in match.named("product")[:1]:
            match.rewrite(product, joined([product, kind], " ").cells)
            match.reserved.add(kind.position)
    gone = np.zeros(len(match.table), bool)
    if order:
        for column in [c for c in match.columns if c.words & _OF_THE_ORDER and not c.filled.all()]:
            match.rewrite(column, from_first_line(column, order))
        gone = _copies(match, options)
    take_off_discounts(match, options, ~gone)  # while an order still has all its lines
    for column in match.free() if order else ():
        if column.words - {"date"} == {"cancel"} and column.is_written_date:
            gone |= ~np.isnan(column.days)
    for price in match.named("price")[:1] if order else ():
        gone |= price.numbers == 0
    wanted = match.table.matching(options.where, remarks)
    gone |= _cancelled(match, wanted, options)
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


def from_first_line(column: Column, order: Column) -> TextColumn:
    """Some exports state what is the order's only in its first line."""
    _, first, orders = np.unique(order.cells.codes, return_index=True, return_inverse=True)
    return column.cells.take(np.where(column.filled, np.arange(len(orders)), first[orders]))


def _copies(match: Match, options: Options) -> Mask:
    copies = pd.DataFrame({c.position: c.cells.codes for c in match.columns}).duplicated()
    if options.repeated_rows is None and copies.any():
        place = match.columns[0].cells.locate(int(copies.argmax()))
        doubt = f"The row on {place} repeats a line of its order. Is it another sale, or a copy?"
        match.remarks.ask(doubt, {"repeated_rows": "sum"}, {"repeated_rows": "once"})
    return copies.to_numpy() & (options.repeated_rows != "sum")


def _cancelled(match: Match, wanted: Mask, options: Options) -> Mask:
    def tells(column: Column) -> bool | None:
        if len(column.cells.distinct) > _MOST_STATUSES:
            return False
        meanings = meanings_of(column, {})
        if "cancelled" in meanings:
            return bool(np.mean(meanings == "unknown") < 0.2 and "live" in meanings) or None
        return None if "order" in match.found else False

    if (status := match.pick("status", tells)) is None:
        return np.zeros_like(wanted)
    meanings, (codes, names) = meanings_of(status, {}), status.cells.labels()
    gone = np.isin(meanings, ["cancelled", "skip"])
    unknown, kept = (np.unique(codes[wanted & rows]) for rows in (meanings == "unknown", ~gone))
    if len(unknown) and np.ptp(codes[wanted]) and status.name not in (options.where or ()):
        doubt = f"Column {quote(status.name)} has unknown statuses: "
        doubt += f"{listing(quote(names[code]) for code in unknown)}. List those that are sales."
        sales = {status.name: [names[code] for code in kept[:20]]}
        match.remarks.ask(doubt, {"where": sales}, column_answer("status", None))
    return gone
