"""The price of one room for one night, from whichever amount the export gives."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.bookings.stays import CLEAR, PLAIN, Numbers, growth, mostly
from jaxrm._files.cells import Mask, listing, name_key, plural, quote
from jaxrm._files.matching import Column, Match
from jaxrm._files.questions import column_answer

_PER_NIGHT = {"night", "day", "average", "unit"}


def pick(match: Match, nights: Numbers, quantity: Numbers) -> None:
    if match.found.keys() & {"price", "total_price"}:
        return
    amounts = [c for c in match.free() if c.holds("money") and mostly(c.filled, 0.3)]
    amounts = [
        c
        for c in amounts
        if c.words - {"number", "total", "room", "stay"} != {"night"}
        or np.nanmedian(c.numbers) > 30
    ]

    def multiplies(rate: Column, total: Column) -> bool:
        """Rate times nights is a total."""
        known = (rate.numbers > 10) & (total.numbers > 0) & (nights > 1)
        rooms = total.numbers[known] / (rate.numbers * nights)[known]
        return mostly(np.isclose(rooms, 1, 0.01) | np.isclose(rooms, quantity[known], 0.01))

    rates, totals = ([c for c in match.named(r) if c in amounts] for r in ("price", "total_price"))
    proved = [c for c in rates or amounts * (not totals) if any(multiplies(c, t) for t in amounts)]
    growing = [c for c in amounts if growth(c.numbers, nights) > PLAIN]
    nameless = [c for c in growing if c.is_unknown and not (rates or totals)]
    nameless = [c for c in nameless if np.nanmedian(c.numbers / nights.clip(1)) > 10]  # not a tax
    is_plain = rates and (
        rates[0].words & _PER_NIGHT
        or not totals
        or growth(rates[0].numbers, nights.clip(1)) < -CLEAR
    )
    if "price" not in match.given and (proved or is_plain):
        match.pick("price", lambda c: c in proved or (None if c in rates else False))
    else:
        role = "total_price" if totals or "price" in match.given else "price"
        match.pick(role, lambda c: (c in nameless or None) if c in amounts else False, needed=True)
    if not proved and not match.given.keys() & {"price", "total_price"}:
        _ask_if_contradicted(match, totals, growing, nights, quantity)


def _ask_if_contradicted(
    match: Match, totals: list[Column], growing: list[Column], nights: Numbers, quantity: Numbers
) -> None:
    """A list rate is above the total, and a deposit or a price for each guest is far below it."""
    role = "price" if "price" in match.found else "total_price"
    if (own := match.found.get(role)) is None or "night" in match.found:
        return
    if own in growing and own.words & {"room", "accommodation"}:  # other totals have extras
        return
    expected = np.where(own.numbers > 0, own.numbers, np.nan)
    expected *= 1 if own in growing else nights.clip(1)
    for other in growing:
        is_total = other in totals and "paid" not in other.words
        ratio = other.numbers / expected
        is_below = (ratio < 0.95) & (is_total and role == "price" and "net" not in other.words)
        wrong = (is_below | (ratio > 1.5 * quantity))[ratio > 0]
        may_be_price = is_total or other.is_unknown or other.words & {"price", "offer"}
        if may_be_price and mostly(wrong, 0.3):
            text = f"Columns {quote(own.name)} and {quote(other.name)} give different prices. "
            answers = column_answer(role, own.name), column_answer("total_price", other.name)
            match.remarks.ask(f"{text}Which did guests pay for their rooms?", *answers)


def per_night(
    match: Match, amounts: Numbers, nights: Numbers, quantity: Numbers, by_night: bool
) -> Numbers:
    """An amount that grows with the nights, or with the rooms, is a total of them.

    If `by_night`, each row is one night of a stay of `nights`.
    """
    role = "price" if "price" in match.found else "total_price"
    column, nights, quantity = match.found[role], nights.clip(1), quantity.clip(1)
    of_stay = of_all_rooms = role == "total_price"
    if role not in match.given:
        grows = growth(amounts, nights)
        if (of_stay or column.words & _PER_NIGHT) and not by_night:
            is_doubtful = (-grows if of_stay else grows) > PLAIN
        else:
            of_stay = grows > CLEAR
            is_usual = column.name == "price" or "rate" in name_key(column.name) or by_night
            is_doubtful = abs(grows) < CLEAR and any(nights > 1) and not is_usual
        if is_doubtful:
            match.remarks.ask(
                f"Is column {quote(column.name)} the price of one night, or of the whole stay?",
                *(column_answer(each, column.name) for each in ("price", "total_price")),
            )
        grows = growth(amounts / nights**of_stay, quantity)
        of_all_rooms = grows > 0 if abs(grows) > CLEAR else of_stay or of_all_rooms
    rooms, stay = ("one room", "all rooms")[of_all_rooms], ("one night", "the stay")[of_stay]
    match.remarks.notes.append(f"{quote(column.name)} is the price of {rooms} for {stay}.")
    return amounts / nights**of_stay / quantity**of_all_rooms


def refuse_reversals(match: Match, live: Mask, arrival: NDArray[np.int64]) -> None:
    """A negative amount may undo a booking, and would count as one more. A stray one is a slip."""
    for column in filter(None, map(match.found.get, ("price", "total_price"))):
        rows = pd.DataFrame({"size": np.abs(column.numbers), "arrival": arrival})
        negative = live & (column.numbers < 0)
        if negative.sum() > max(2, len(rows) / 100) or rows.duplicated(keep=False)[negative].any():
            problem = "is negative. Delete such rows, and mark what they undo as cancelled"
            column.cells.refuse(negative, problem)


def in_another_currency(match: Match, priced: Mask) -> Mask:
    """A few such rows take rooms, and say nothing of price. Many are refused."""
    foreign = np.zeros_like(priced)
    columns = [
        c for c in match.free() if {"currency"} <= c.words <= {"currency", "id", "price", "booking"}
    ]
    for column in columns[:1]:
        codes, names = column.cells.labels()
        counts = np.bincount(codes[priced & column.filled], minlength=len(names))
        foreign = priced & column.filled & (codes != counts.argmax())
        if foreign.sum() > 0.1 * priced.sum():
            used = listing(quote(name) for name, count in zip(names, counts, strict=True) if count)
            match.remarks.ask(
                f"Column {quote(column.name)} has {used}. Convert prices to one currency."
            )
        elif foreign.any():
            match.remarks.warnings.append(
                f"The prices of {plural(foreign.sum(), 'booking')} were not used, being in another "
                f"currency than {quote(names[counts.argmax()])}. Their rooms count."
            )
    return foreign


def deductions(totals: Numbers, own: Numbers, of_order: Numbers, orders: pd.Series) -> Numbers:
    """Each line's own, and a share by value of what the order's leaves over."""

    def by_order(values: Numbers) -> Numbers:
        return pd.Series(values).groupby(orders.to_numpy()).transform("sum").to_numpy()

    return own + (by_order(of_order) - by_order(own)).clip(0) * totals / by_order(totals).clip(1e-9)
