"""Each product's capacity and rate history, from what the seller gave."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._files.bookings import rates
from jaxrm._files.bookings.records import NEVER
from jaxrm._files.cells import Remarks, listing, quote
from jaxrm._pricing.calendar.nights import Nights

MAX_PRODUCTS, MAX_CAPACITY = 30, 1_000_000


def checked_capacity(capacity: object) -> int | dict[str, int] | None:
    if isinstance(capacity, Mapping):
        return {
            str(name): checks.whole_number(f"the capacity of {quote(name)}", n, most=MAX_CAPACITY)
            for name, n in capacity.items()
        }
    return (
        None if capacity is None else checks.whole_number("capacity", capacity, most=MAX_CAPACITY)
    )


def by_product(stays: pd.DataFrame) -> dict[str, pd.DataFrame]:
    products = {str(name): rows for name, rows in stays.groupby("product", observed=True)}
    if len(products) > MAX_PRODUCTS:
        raise ValueError(
            f"the bookings have {len(products):,} products, over the limit of {MAX_PRODUCTS}. "
            "Choose some with --where, or take all as one with --column product="
        )
    if len(products) > 1 and "" in products:
        products["(none)"] = products.pop("")
    return dict(sorted(products.items()))


def capacities(
    given: int | dict[str, int] | None,
    products: Mapping[str, pd.DataFrame],
    nights: Nights,
    remarks: Remarks,
) -> dict[str, int]:
    if isinstance(given, dict):
        return _named_capacities(given, list(products))
    if given is not None and len(products) == 1:
        return dict.fromkeys(products, given)
    live = [rows[rows["cancelled_on"] == NEVER] for rows in products.values()]
    held = np.array([nights.by_night(rows, rows["quantity"]) for rows in live])
    rooms, how = held.max(axis=1).clip(1), "No capacity was given, so it is the fullest night's"
    if given is not None and held.sum(axis=0).max() > 1.1 * given:
        rooms, how = np.full(len(live), given), "One capacity was given, and taken for each product"
    elif given is not None:
        rooms = np.maximum(rooms, given * rooms / rooms.sum())
        how = "One capacity was given, and shared among the products by their fullest nights"
    found = dict(zip(products, rooms.round().astype(int).tolist(), strict=True))
    sizes = listing(f"{name and quote(name)} {size:,}".strip() for name, size in found.items())
    flag = "--capacity N" if len(found) == 1 else "--capacity PRODUCT=N for each"
    remarks.warnings.append(f"{how}: {sizes}. Give the real one with {flag}.")
    return found


def _named_capacities(given: dict[str, int], names: Sequence[str]) -> dict[str, int]:
    folded = {name.strip().casefold(): size for name, size in given.items()}
    if list(names) == [""]:
        raise ValueError("the bookings have no product column, so give the capacity as one number")
    if missing := [quote(name) for name in names if name.casefold() not in folded]:
        raise ValueError(
            f"no capacity was given for {listing(missing)}; add --capacity PRODUCT=N for each, or "
            "leave products out with --where"
        )
    return {name: folded[name.casefold()] for name in names}


def rate_histories(
    given: pd.DataFrame | None, recorded: pd.DataFrame | None, names: Sequence[str]
) -> dict[str, pd.DataFrame]:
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
    return {name: every[keys == key] for name, key in zip(names, folded, strict=True)}
