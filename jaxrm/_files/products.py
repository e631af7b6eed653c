"""Noticing that a file holds several products, whose sales must not be mixed."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.cells import listing, quote
from jaxrm._files.matching import Column, Match
from jaxrm._files.options import Options
from jaxrm._files.questions import Question, Unclear, column_answer
from jaxrm._files.timeline import TimeColumns


class SeveralProducts(Unclear):
    """Each of the `values` in `column` is a product, to be read by itself with `where`."""

    def __init__(self, column: str, values: tuple[str, ...]) -> None:
        doubt = (
            f"The file holds {len(values):,} products, which column {quote(column)} tells apart: "
            f"{listing(map(quote, values))}. Choose one, or take them all as one."
        )
        answers = {"where": {column: values[-1][:100]}}, column_answer("product", None)
        super().__init__([Question(doubt, answers)])
        self.column, self.values, self.args = column, values, (column, values)


def product_column(match: Match, timeline: TimeColumns, options: Options) -> Column | None:
    """The column that tells several products apart. Only asking for sums adds products up."""
    if match.given.get("product", "") is None:
        return None
    slots = pd.factorize(timeline.runs * (np.ptp(timeline.steps) + 1) + timeline.steps)[0]
    distinct = int(slots.max()) + 1
    if (column := match.found.get("product")) and (count := len(column.cells.labels()[1])) > 1:
        if timeline.season_length:
            return column
        if _count_pairs(slots, column) > distinct:
            return None if options.repeated_rows == "sum" else column
        # One product at a time is a season's own name, or the class of fare that is on offer.
        price = match.found.get("price")
        is_fare = price is not None and column.determines(price.cells.codes)
        return None if is_fare or count > len(timeline.seasons.names) / 2 else column
    repeats = len(slots) - distinct
    adds_up = options.repeated_rows == "sum" or options.missing_rows == "zero"
    if adds_up or "order" in match.found or repeats < 0.1 * len(slots):  # a few are slips
        return None
    # Under any name, a column is the product if it alone tells the repeated rows apart.
    unread = [c for c in match.columns if c not in match.found.values() and c.filled.all()]
    for column in sorted(unread, key=lambda each: len(each.cells.distinct)):
        # Not a booking's number, a time of day or an amount, which differ in nearly every row.
        is_label = len(slots) / len(column.cells.distinct) >= (10 if column.holds("money") else 3)
        if is_label and len(slots) - _count_pairs(slots, column) <= 0.02 * repeats:
            return column
    return None


def _count_pairs(slots: NDArray[np.int64], column: Column) -> int:
    codes, names = column.cells.labels()
    return len(pd.unique(slots * len(names) + codes))
