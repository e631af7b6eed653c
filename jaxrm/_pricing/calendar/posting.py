"""From the plan's base rate to each type's posted rate, under the seller's rules."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrm._pricing.calendar.rules import DateLimits, Rule
from jaxrm._pricing.guardrails import allowed
from jaxrm._pricing.wording import money

_DRIFT = 0.05  # how far a type's standing rate may lie from its supplement, beyond rounding


class Rate(NamedTuple):
    price: float
    reasons: list[str]
    conflicts: list[str]


def post(
    planned: float,
    endings: tuple[float, ...],
    limits: DateLimits,
    moves: tuple[float, float],
    previous: float,
    stands: bool = False,
    least: float = 0.0,
) -> Rate:
    """One date's rate for one type. An override comes first, then the floor and ceiling, then the
    largest change, then the order of the types, then the endings.

    Args:
        moves: The largest fall and rise from the `previous` rate, which may be NaN.
        stands: Whether that rate is to be kept, if it is near the planned one.
        least: The rate of the next cheaper type.
    """
    floor, ceiling = float(limits.floor), float(limits.ceiling)
    reach = (0, np.inf) if np.isnan(previous) else (previous - moves[0], previous + moves[1])
    change = f"the largest change from yesterday's {money(previous)}"
    named = _named(limits.floor_rule, "floor"), _named(limits.ceiling_rule, "ceiling")

    if (rule := limits.override) is not None:
        price = rule.price
        if price is None and rule.change is not None:
            wanted = max(planned + rule.change.of(planned), planned / 100)
            price = float(nearest(np.array(wanted), endings))
        assert price is not None
        limited = ((floor, ceiling), named), (reach, (change, change))
        broken = [
            names[1 if price > high else 0]
            for (low, high), names in limited
            if not allowed(np.array(price), floor=low, ceiling=high)
        ]
        conflicts = [f"{rule.label} conflicts with {each}, and wins" for each in broken]
        return Rate(price, [f"set by {rule.label}"], conflicts)

    conflicts, reasons = [], []
    if reach[0] > ceiling or reach[1] < floor:
        winner = named[1 if reach[0] > ceiling else 0]
        conflicts.append(f"{winner} conflicts with the largest change since yesterday, and wins")
    low, high = (min(max(each, floor), ceiling) for each in reach)
    if planned <= low and previous != planned:
        reasons.append(f"held up by {named[0] if low == floor else change}")
    elif planned >= high and previous != planned:
        reasons.append(f"held down by {named[1] if high == ceiling else change}")
    low = min(max(low, least), high)
    wanted = min(max(planned, low), high)
    options = _around(np.array(wanted), endings)
    if not (fits := allowed(options, floor=low, ceiling=high) & (options > 0)).any():
        if endings:
            conflicts.append("the price endings conflict with the limits, which win")
        options = np.append(_around(np.array(wanted), ()), [round(wanted, 2), wanted])
        fits = allowed(options, floor=low, ceiling=high)
        fits[2:] &= ~np.logical_or.accumulate(fits)[1:-1]  # finer only if the limits need it
    price = float(options[np.where(fits, np.abs(options - wanted), np.inf).argmin()])
    if stands and low <= previous <= high and nearest(np.array(previous), endings) == previous:
        price = (
            previous if abs(previous - wanted) <= abs(price - wanted) + _DRIFT * wanted else price
        )
    return Rate(price, reasons, conflicts)


def nearest(prices: Float[np.ndarray, "..."], endings: tuple[float, ...]) -> np.ndarray:
    """With the ending 9, 127.2 gives 129, and with 0.99 it gives 126.99. With none, prices are
    whole from 20 to 1,000, and otherwise have three digits."""
    options = _around(prices, endings)
    gaps = np.where(options > 0, np.abs(options - prices), np.inf)
    return np.take_along_axis(options, gaps.argmin(axis=0)[None], axis=0)[0]


def _around(prices: Float[np.ndarray, "..."], endings: tuple[float, ...]) -> np.ndarray:
    """Along a first axis, the next price below and above with each ending."""
    cycles = [(each, 1 if 0 < each < 1 else 10 ** len(str(int(each)))) for each in endings]
    if not endings:
        digits = np.where((prices >= 20) & (prices < 1000), 0, np.floor(np.log10(prices)) - 2)
        cycles = [(0, 10.0**digits)]
    return np.round(
        [
            ending + cycle * (np.floor((prices - ending) / cycle) + step)
            for ending, cycle in cycles
            for step in (0, 1)
        ],
        6,
    )


def _named(rule: Rule | None, side: str) -> str:
    return f"the {side} of {money(getattr(rule, side))} in {rule.label}" if rule else ""
