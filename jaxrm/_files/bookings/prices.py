"""The price of one room for one night, from whichever amount the export gives."""

import numpy as np
import pandas as pd

from jaxrm._files.bookings.stays import Numbers, mostly
from jaxrm._files.cells import Mask, listing, name_key, plural, quote
from jaxrm._files.matching import Column, Match
from jaxrm._files.questions import column_answer

_CLEAR, _PLAIN = 2, 5  # standard errors that settle a doubt, and that contradict a header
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
    is_plain = rates and (
        rates[0].words & _PER_NIGHT
        or not totals
        or _growth(rates[0].numbers, nights.clip(1)) < -_CLEAR
    )
    if "price" not in match.given and (proved or is_plain):
        match.pick("price", lambda c: c in proved or (None if c in rates else False))
    else:
        role = "total_price" if totals or "price" in match.given else "price"
        match.pick(role, lambda column: None if column in amounts else False, needed=True)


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
        growth = _growth(amounts, nights)
        if (of_stay or column.words & _PER_NIGHT) and not by_night:
            is_doubtful = (-growth if of_stay else growth) > _PLAIN
        else:
            of_stay = growth > _CLEAR
            is_usual = column.name == "price" or "rate" in name_key(column.name) or by_night
            is_doubtful = abs(growth) < _CLEAR and any(nights > 1) and not is_usual
        if is_doubtful:
            match.remarks.ask(
                f"Is column {quote(column.name)} the price of one night, or of the whole stay?",
                *(column_answer(each, column.name) for each in ("price", "total_price")),
            )
        growth = _growth(amounts / nights**of_stay, quantity)
        of_all_rooms = growth > 0 if abs(growth) > _CLEAR else of_stay or of_all_rooms
    rooms, stay = ("one room", "all rooms")[of_all_rooms], ("one night", "the stay")[of_stay]
    match.remarks.notes.append(f"{quote(column.name)} is the price of {rooms} for {stay}.")
    return amounts / nights**of_stay / quantity**of_all_rooms


def _growth(amounts: Numbers, units: Numbers) -> float:
    """By how many standard errors log amount on log units has a slope nearer to 1 than to 0."""
    x, y = np.log(units[amounts > 0]), np.log(amounts[amounts > 0])
    if len(x) < 4 or np.ptp(x) == 0:
        return 0.0
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x))
    # Long stays are discounted, or fall in the high season, however many rows there are.
    return float((slope - 0.5) / np.hypot(error, 0.06))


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
