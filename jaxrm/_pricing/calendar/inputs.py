"""The capacity and the rates that the seller gave, by product."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._files.bookings import rates
from jaxrm._files.cells import listing, quote

MAX_CAPACITY = 1_000_000


def checked_capacity(capacity: object) -> int | dict[str, int] | None:
    if isinstance(capacity, Mapping):
        return {
            str(name): checks.whole_number(f"the capacity of {quote(name)}", n, most=MAX_CAPACITY)
            for name, n in capacity.items()
        }
    return (
        None if capacity is None else checks.whole_number("capacity", capacity, most=MAX_CAPACITY)
    )


def rate_histories(
    given: pd.DataFrame | None, recorded: pd.DataFrame | None, names: Sequence[str]
) -> list[pd.DataFrame]:
    """Each product's rates in order of their start. On a tie the seller's file beats the store."""
    folded = [name.casefold() for name in names]
    if given is not None:
        theirs = given["product"].str.casefold()
        if len(names) == 1 and theirs.nunique() == 1 and "" in (names[0], theirs.iloc[0]):
            given = given.assign(product=names[0])
        elif not theirs.isin(folded).any():
            raise ValueError(
                "the rate history needs a product column that names the bookings' products: "
                + (listing(quote(name) for name in names if name) or "they have only one")
            )
    empty = pd.DataFrame(np.zeros((0, len(rates.COLUMNS)), int), columns=rates.COLUMNS)
    parts = [
        (empty.astype({"product": str}) if part is None else part).assign(
            recorded=part is not given
        )
        for part in (recorded, given)
    ]
    every = pd.concat(parts, ignore_index=True).sort_values("start", kind="stable")
    # A rate with no first day was posted all along, whatever the store recommended.
    night = [every["product"].str.casefold(), every["date"]]
    every = every[~(every["recorded"] & (every["start"].groupby(night).transform("min") == 0))]
    keys = every["product"].str.casefold()
    return [every[keys == key] for key in folded]
