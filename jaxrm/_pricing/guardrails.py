"""Limits that an analyst puts on the price."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxrm._core import checks
from jaxrm._pricing.grid import Prices
from jaxrm._pricing.wording import money

_SLACK = 1e-9  # so that 110 is within 10% of 100


def allowed_offers(
    ladder: Prices,
    periods: int,
    period: int,
    floor: Any,
    ceiling: Any,
    last_price: Any,
    max_step: Any,
) -> Bool[np.ndarray, "T K"]:
    """The floor and the ceiling hold all season. The largest step holds in this period."""
    low = 0.0 if floor is None else float(checks.number("the floor", floor, least=0))
    high = math.inf if ceiling is None else float(checks.positive("the ceiling", ceiling))
    if low > high:
        raise ValueError(f"the floor, {money(low)}, is above the ceiling, {money(high)}")
    allowed = np.tile(_between(ladder, low, high), (periods, 1))
    if (last_price is None) != (max_step is None):
        raise ValueError(
            "give --last-price and --max-step together (in Python, last_price= and max_step=)"
        )
    if last_price is not None:
        last = float(checks.positive("the last price", last_price))
        step = _step(max_step, last)
        allowed[period - 1] &= _between(ladder, last - step, last + step)
    if not allowed[period - 1].any():
        raise ValueError(
            f"the guardrails allow none of the ladder's prices ({', '.join(map(money, ladder))}); "
            "loosen them, or give another ladder with --prices (in Python, prices=)"
        )
    return allowed


def _between(ladder: Prices, low: float, high: float) -> Bool[np.ndarray, " K"]:
    return (ladder >= low * (1 - _SLACK)) & (ladder <= high * (1 + _SLACK))


def _step(given: Any, last: float) -> float:
    amount, unit = given, 1.0
    if isinstance(given, str):
        unit = last / 100 if given.endswith("%") else 1.0
        try:
            amount = float(given.removesuffix("%"))
        except ValueError:
            raise ValueError(
                f"the largest step must be an amount, or a share such as '10%', not {given!r}"
            ) from None
    step = unit * float(checks.number("the largest step", amount, least=0))
    if 0 < step < min(1, last / 50) and not str(given).endswith("%"):
        raise ValueError(
            f"a largest step of {step:g} could be a share or an amount; write {100 * step:g}% "
            f"for the share, or {100 * step / last:.4g}% for that amount"
        )
    return step
