"""From the plan's price to the posted one: bounds, small trial steps, and the seller's rules."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrm._pricing.calendar.rules import DateLimits, Rule, Rules
from jaxrm._pricing.wording import money

NEAR = 1.15  # how far a rate may go from those that are known
_LEAST_ROOM, _EVENT_ROOM = 1.05, 1.5
_STEP, _SMALL_STEP, _SETTLED = 0.06, 0.03, 0.12  # the last is the elasticity's deviation
_STEP_EDGES = (7, 21, 46, 91, 182)  # lead times at which a step ends; each is a period's start
_SLACK = 1e-9

Prices = Float[np.ndarray, "H P"]


class Steered(NamedTuple):
    price: float
    reasons: list[str]
    conflicts: list[str]


def near_usual(usual: Prices, month: Float[np.ndarray, "2 H P"] | None) -> np.ndarray:
    """The lowest and highest rates when the data cannot tell the effect of price."""
    low, high = (0, np.inf) if month is None else month
    return np.stack(
        [
            np.clip(low, usual / NEAR, usual / _LEAST_ROOM),
            np.clip(high, usual * _LEAST_ROOM, usual * NEAR),
        ]
    )


def near_tried(anchor: Prices, ratios: np.ndarray, sales: np.ndarray) -> np.ndarray:
    """The lowest and highest rates when they can: a little beyond those that have sold."""
    low, high = 1 + np.quantile(ratios, (0.01, 0.99), weights=sales + 1e-9, method="inverted_cdf")
    return np.stack([anchor * min(low, 1) / NEAR, anchor * max(high, 1) * NEAR])


def for_events(bounds: np.ndarray, usual: Prices, event: np.ndarray) -> np.ndarray:
    """An event is not an ordinary date of its month, so it has more room above."""
    return np.stack([bounds[0], np.maximum(bounds[1], usual * _EVENT_ROOM * event)])


def trial_steps(
    days: Int[np.ndarray, " H"], as_of: int, deviation: float, seed: int
) -> Float[np.ndarray, " H"]:
    """A random step up or down, as a share of the rate, from which the effect of price is learnt.

    A week's nights share a step, since a stay is priced whole. A step lasts for a stretch of lead
    time, so that rates do not flicker, and is reversed in the next, so that a night is compared
    with itself. Neither depends on demand, which is what past rates cannot offer.
    """
    signs = np.random.default_rng(seed).choice((-1, 1), (1009, len(_STEP_EDGES) // 2 + 1))
    stretch = np.searchsorted(_STEP_EDGES, days - as_of - 1, side="right")
    sign = signs[(days - 1) // 7 % len(signs), stretch // 2] * (-1) ** stretch
    return sign * (_SMALL_STEP if deviation < _SETTLED else _STEP)


def steer(
    planned: float,
    step: float,
    rules: Rules,
    limits: DateLimits,
    moves: tuple[float, float],
    yesterday: float,
) -> Steered:
    """One date's rate. An override comes first, then the floor and ceiling, then the largest
    change, then the endings. `limits` are this date's, and `moves` the largest fall and rise."""
    floor, ceiling = float(limits.floor), float(limits.ceiling)
    least, most = (
        (0, np.inf) if np.isnan(yesterday) else (yesterday - moves[0], yesterday + moves[1])
    )
    change = f"the largest change from yesterday's {money(yesterday)}"
    bounds = (
        (
            floor,
            ceiling,
            _named(limits.floor_rule, "floor"),
            _named(limits.ceiling_rule, "ceiling"),
        ),
        (least, most, change, change),
    )

    if (rule := limits.override) is not None:
        price = rule.price
        if price is None and rule.change is not None:
            wanted = max(planned + rule.change.of(planned), planned / 100)
            price = _with_ending(wanted, 0, np.inf, rules.endings) or _round(wanted, 0, np.inf)
        assert price is not None
        broken = [
            below if price < low else above
            for low, high, below, above in bounds
            if not low - _SLACK <= price <= high + _SLACK
        ]
        conflicts = [f"{rule.label} conflicts with {each}, and wins" for each in broken]
        return Steered(price, [f"set by {rule.label}"], conflicts)

    conflicts, reasons = [], []
    if least > ceiling or most < floor:
        winner = bounds[0][3 if least > ceiling else 2]
        conflicts.append(f"{winner} conflicts with the largest change since yesterday, and wins")
    low, high = np.clip((least, most), floor, ceiling)
    wanted = planned * (1 + step)
    if step and low < wanted < high:
        reasons.append(f"a trial step of {step:+.0%}")
    if wanted <= low:
        reasons.append(f"held up by {bounds[0][2] if low == floor else change}")
    elif wanted >= high:
        reasons.append(f"held down by {bounds[0][3] if high == ceiling else change}")
    wanted = float(np.clip(wanted, low, high))
    price = _with_ending(wanted, low, high, rules.endings)
    if price is None and rules.endings:
        conflicts.append("the price endings conflict with the limits, which win")
    return Steered(price or _round(wanted, low, high), reasons, conflicts)


def _named(rule: Rule | None, side: str) -> str:
    return f"the {side} of {money(getattr(rule, side))} in {rule.label}" if rule else ""


def _with_ending(price: float, low: float, high: float, endings: tuple[float, ...]) -> float | None:
    """The nearest price within bounds that ends so: 9 gives 129, and 0.99 gives 128.99."""
    options = []
    for ending in endings:
        cycle = 1 if 0 < ending < 1 else 10 ** len(str(int(ending)))
        below = ending + cycle * np.floor((price - ending) / cycle)
        options += [round(float(below), 4), round(float(below + cycle), 4)]
    allowed = [each for each in options if each > 0 and low - _SLACK <= each <= high + _SLACK]
    return min(allowed, key=lambda each: abs(each - price), default=None)


def _round(price: float, low: float, high: float) -> float:
    """To whole units from 20 to 1,000, else to three digits; finer only if the bounds need it."""
    coarsest = 0 if 20 <= price < 1000 else 2 - int(np.floor(np.log10(price)))
    for digits in range(coarsest, coarsest + 6):
        for nudge in (0, -1, 1):
            rounded = round(round(price, digits) + nudge * 10.0**-digits, digits)
            if rounded > 0 and low - _SLACK <= rounded <= high + _SLACK:
                return rounded
    return price
