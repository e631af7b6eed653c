"""Noticing that a file holds several products, whose sales must not be mixed."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.cells import Cells, Remarks, listing, quote
from jaxrm._files.columns import SalesColumns
from jaxrm._files.flags import where_setting
from jaxrm._files.numbers import is_number
from jaxrm._files.timeline import Timeline


class SeveralProducts(ValueError):
    """Each of the `values` in `column` is a product, to be read by itself with `where`."""

    def __init__(self, column: str, values: tuple[str, ...]) -> None:
        super().__init__(column, values)
        self.column, self.values = column, values

    def __str__(self) -> str:
        return (
            f"The file holds {len(self.values):,} products, which column {quote(self.column)} "
            f"tells apart: {listing(map(quote, self.values))}. Choose one with "
            f"{where_setting(self.column, self.values[-1][:100])}."
        )


def check_one_product(
    read: SalesColumns, timeline: Timeline, asked_to_add: bool, adds_up: bool, remarks: Remarks
) -> None:
    """Other options imply that repeated rows add up, but only asking for it adds up products."""
    if read.products is None:
        return
    slots = pd.factorize(timeline.runs * (np.ptp(timeline.steps) + 1) + timeline.steps)[0]
    distinct_slots = int(slots.max()) + 1
    for column in read.products:
        codes, values = column.labels()
        if len(values) == 1:
            continue
        shares_slots = _count_pairs(slots, codes) > distinct_slots
        if timeline.season_length or (shares_slots and not asked_to_add):
            raise SeveralProducts(column.name, tuple(values))
        if column.name not in [each.name for each in read.covariates.values()]:
            remarks.warnings.append(
                f"Sales of the {len(values):,} products in column {quote(column.name)} were "
                f"{'added up' if shares_slots else 'pooled'}. To price one, pass "
                f"{where_setting(column.name, values[-1][:100])}."
            )
    repeats = len(slots) - distinct_slots
    if adds_up or repeats < 0.1 * len(slots):  # a few are more likely rows entered twice
        return
    # Under any name, a column is the product if it alone tells the repeated rows apart.
    unnamed = [each for each in (*read.others, *read.covariates.values()) if _could_name(each)]
    for column in sorted(unnamed, key=lambda each: len(each.distinct)):
        codes, values = column.labels()
        if len(slots) - _count_pairs(slots, codes) <= 0.02 * repeats and "" not in values:
            raise SeveralProducts(column.name, tuple(values))


def _could_name(column: Cells) -> bool:
    """Not a booking's number, a time of day or an amount, which differ in nearly every row."""
    rows_each = len(column.codes) / len(column.distinct)
    return rows_each >= (10 if all(map(is_number, column.distinct[:100])) else 3)


def _count_pairs(slots: NDArray[np.int64], codes: NDArray[np.int64]) -> int:
    return len(pd.unique(slots * (int(codes.max()) + 1) + codes))
