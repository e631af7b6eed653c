"""The types of room on sale: their capacities, and their rates against the base rate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxrm._files.cells import Remarks, listing, quote
from jaxrm._pricing.calendar.closures import SURE
from jaxrm._pricing.calendar.nights import YEAR, Nights, live
from jaxrm._pricing.shares import Change

MAX_TYPES = 30
_SWEEPS = 8

Capacity = int | dict[str, int] | None


class RoomTypes(NamedTuple):
    """A type's rate is `scale` · the base rate + `shift`. The base rate is that of type `base`."""

    names: list[str]
    base: int
    scale: Float[np.ndarray, " P"]
    shift: Float[np.ndarray, " P"]
    share: Float[np.ndarray, " P"]  # of the house's recent room-nights
    capacity: Int[np.ndarray, " P"]
    is_capacity_known: bool  # or else it is only the most that a type has had booked
    rooms: int  # of the house

    def rates(self, base: Float[np.ndarray, " H"]) -> Float[np.ndarray, "H P"]:
        return np.maximum(base[:, None] * self.scale + self.shift, base[:, None] / 100)

    def base_rate(self, rates: np.ndarray, index: int | np.ndarray) -> np.ndarray:
        return np.maximum((rates - self.shift[index]) / self.scale[index], rates / 100)


def on_sale(stays: pd.DataFrame, as_of: int, named: set[str], remarks: Remarks) -> list[str]:
    """All but blank types and retired ones. One that the seller has `named` is never retired."""
    by_type = stays.assign(departure=stays["arrival"] + stays["nights"]).groupby(
        "product", observed=True
    )
    last = by_type.agg(booked_on=("booked_on", "max"), departure=("departure", "max"))
    if list(last.index) == [""]:
        return [""]
    days = np.sort(stays["booked_on"].to_numpy())
    names, retired = [], []
    for name, rows in by_type:
        # The bookings that it would have had since its last, at the share that it had until then.
        end = last.loc[name, "booked_on"]
        before, until = np.searchsorted(days, (end - YEAR, end), side="right")
        lacks = (rows["booked_on"] > end - YEAR).sum() / (until - before) * (len(days) - until)
        quiet = days[-1] - end
        is_gone = (quiet > YEAR and lacks >= 1) or (quiet > YEAR / 6 and lacks > SURE)
        has_guests = (live(rows)["arrival"] + live(rows)["nights"] > as_of + 1).any()
        if name and (has_guests or not is_gone or str(name).casefold() in named):
            names.append(str(name))
        elif name:
            retired.append(str(name))
    if not names:  # the types are all old, and today's bookings name none
        names, retired = retired, []
    if len(names) > MAX_TYPES:
        raise ValueError(
            f"the bookings have {len(names):,} products, over the limit of {MAX_TYPES}. Choose "
            "some with where=, or take all as one with columns={'product': None}"
        )
    if retired:
        remarks.notes.append(
            f"No longer sold, so given no rate: {listing(map(quote, retired))}. To price one, give "
            "its capacity or its supplement."
        )
    if "" in last.index:
        remarks.notes.append(
            "Bookings with no room type count with the most-sold one, and set no rate."
        )
    return sorted(names)


def learn_ratios(paid: pd.DataFrame) -> pd.Series:
    """Each type's price against the others' in the same week, by median polish."""
    log_price = np.log(paid["price"])
    week, kind = paid["arrival"] // 7, paid["product"].astype(str)
    # A week with one type says nothing of how they compare.
    compared = kind.groupby(week).transform("nunique") > 1
    effects = log_price.groupby(kind).median()
    effects -= effects[kind.value_counts().index[0]]
    log_price, week, kind = log_price[compared], week[compared], kind[compared].astype("category")
    for _ in range(_SWEEPS if compared.any() else 0):
        level = (log_price - kind.map(effects).astype(float)).groupby(week).transform("median")
        effects.update((log_price - level).groupby(kind, observed=True).median())
    return np.exp(effects)


def room_types(
    names: list[str],
    stays: pd.DataFrame,
    ratios: pd.Series,
    stated: Mapping[str, Change],
    capacity: Capacity,
    nights: Nights,
    remarks: Remarks,
) -> RoomTypes:
    """A stated supplement counts from the most-sold type that has none."""
    kept, supplements = live(stays), [stated.get(name.casefold()) for name in names]
    priced = [name in ratios or each for name, each in zip(names, supplements, strict=True)]
    if unpriced := [quote(name) for name, has in zip(names, priced, strict=True) if not has]:
        remarks.warnings.append(f"Left out, with no recent price to go by: {listing(unpriced)}.")
    if not any(priced):
        raise ValueError("no recent booking has a price above zero, so there is no rate to go by")
    names = [name for name, has in zip(names, priced, strict=True) if has]
    supplements = [stated.get(name.casefold()) for name in names]

    rows = [kept[kept["product"] == name] for name in names]
    held = np.array([nights.by_night(each, each["quantity"]) for each in rows])
    sold = held[:, max(nights.past - YEAR, 0) :].sum(axis=1) + 0.5
    free = np.array([each is None for each in supplements])
    base = int(np.argmax(sold * free if free.any() else sold))
    scale = np.array(
        [
            1 + each.share if each else ratios[name] / ratios[names[base]]
            for name, each in zip(names, supplements, strict=True)
        ]
    )
    shift = np.array([each.amount if each else 0.0 for each in supplements])
    scale /= scale[base]
    shift -= scale * shift[base]
    if len(names) > 1:
        steps = (
            f"{quote(name)} {more:+.4g}" if more else f"{quote(name)} {times - 1:+.0%}"
            for name, times, more in zip(names, scale, shift, strict=True)
            if name != names[base]
        )
        remarks.notes.append(f"Rates move with that of {quote(names[base])}: {', '.join(steps)}.")
    whole = nights.by_night(kept, kept["quantity"])
    held[base, nights.coming] += (whole - held.sum(axis=0))[nights.coming]  # those of no type
    most, fullest = held.max(axis=1).round().astype(int), round(whole.max())
    sizes = _capacities(capacity, names, most, fullest, remarks)
    return RoomTypes(names, base, scale, shift, sold / sold.sum(), *sizes)


def _capacities(
    given: Capacity, names: list[str], most: Int[np.ndarray, " P"], fullest: int, remarks: Remarks
) -> tuple[Int[np.ndarray, " P"], bool, int]:
    """Each type's rooms, whether those are known, and the house's."""
    if isinstance(given, dict):
        sizes = _named(given, names)
        return sizes, True, int(sizes.sum())
    if given is None:
        remarks.warnings.append(
            f"No capacity was given, so it is the fullest night's: {max(fullest, 1):,}. Give the "
            "real one with capacity=."
        )
        given = max(fullest, 1)
    if len(names) == 1:
        return np.array([given]), True, given
    # An overbooked night is not enough: most types must also have filled half that many.
    if most.max() <= 1.1 * given < fullest and np.median(most) >= given / 2:
        remarks.warnings.append(
            f"A night has had {fullest:,} rooms booked, so the capacity of {given:,} was taken for "
            "each product, and not for the house. Give each its own with capacity=."
        )
        return np.full(len(names), given), True, given * len(names)
    remarks.notes.append(
        f"The house has {given:,} rooms. The capacity shown for a type is the most that it has had "
        "booked, since no more are known to exist."
    )
    return most.clip(1, given), False, given


def _named(given: dict[str, int], names: list[str]) -> Int[np.ndarray, " P"]:
    def key(name: str) -> str:
        return " ".join(name.casefold().split())

    if names == [""]:
        raise ValueError("the bookings have no product column, so give the capacity as one number")
    sizes = {key(name): size for name, size in given.items()}
    if missing := [quote(name) for name in names if key(name) not in sizes]:
        raise ValueError(
            f"no capacity was given for {listing(missing)}; give capacity= for each product, or "
            "one number for the house"
        )
    return np.array([sizes[key(name)] for name in names])
