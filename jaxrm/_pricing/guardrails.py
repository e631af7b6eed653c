"""Limits that an analyst puts on the price."""

import math

import numpy as np
from jaxtyping import Bool

from jaxrm._core import checks
from jaxrm._core.problem import Problem, has_price_rules
from jaxrm._core.terms import may_follow
from jaxrm._pricing.grid import Prices
from jaxrm._pricing.question import Question
from jaxrm._pricing.wording import money

_SLACK = 1e-9  # so that 110 is within 10% of 100


def allowed_offers(
    problem: Problem, period: int, question: Question
) -> tuple[Bool[np.ndarray, "T K"], float]:
    """The offers that the guardrails allow, and the last price or NaN.

    The floor and the ceiling hold all season. The largest step holds in this period.
    """
    ladder, floor, ceiling = np.asarray(problem.prices), question.floor, question.ceiling
    low = 0.0 if floor is None else float(checks.number("the floor", floor, least=0))
    high = math.inf if ceiling is None else float(checks.positive("the ceiling", ceiling))
    if low > high:
        raise ValueError(f"the floor, {money(low)}, is above the ceiling, {money(high)}")
    allowed, last = np.tile(_between(ladder, low, high), (problem.periods, 1)), math.nan
    if question.last_price is not None:
        last = float(checks.positive("the last price", question.last_price))
    has_step = question.max_step is not None
    if math.isnan(last) if has_step else not (math.isnan(last) or has_price_rules(problem)):
        raise ValueError(
            "give --last-price and --max-step together (in Python, last_price= and max_step=); "
            "--max-rise and --max-fall also count from the last price"
        )
    if has_step:
        step = _step(question.max_step, last)
        allowed[period - 1] &= _between(ladder, last - step, last + step)
    if not (allowed[period - 1] & may_follow_last(problem, last)).any():
        raise ValueError(
            f"the guardrails allow none of the ladder's prices ({', '.join(map(money, ladder))}); "
            "loosen them, or give another ladder with --prices (in Python, prices=)"
        )
    return allowed, last


def about_step(ladder: Prices, question: Question) -> list[str]:
    """Where the largest step allows a move, but the ladder has no other price within it."""
    last = question.last_price
    if last is None or question.max_step is None or not (step := _step(question.max_step, last)):
        return []
    others = ladder[~_between(ladder, last, last)]
    if not len(others) or _between(others, last - step, last + step).any():
        return []
    return [
        f"The price cannot move from {money(last)}: no other on the ladder is within the largest "
        "step. Give a larger step, or a finer ladder with --prices (in Python, prices=)."
    ]


def may_follow_last(problem: Problem, last_price: float) -> Bool[np.ndarray, " K"]:
    """The prices that the terms' price rules allow now."""
    if problem.terms is None or math.isnan(last_price):
        return np.ones(len(problem.prices), bool)
    return np.asarray(may_follow(problem.terms, last_price, problem.prices))


def _between(ladder: Prices, low: float, high: float) -> Bool[np.ndarray, " K"]:
    return (ladder >= low * (1 - _SLACK)) & (ladder <= high * (1 + _SLACK))


def _step(given: float | str | None, last: float) -> float:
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
