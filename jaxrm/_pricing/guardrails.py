"""Which prices may be offered: one mask for a floor, a ceiling, a largest step and the terms."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxrm._core import checks
from jaxrm._core.problem import Problem, has_price_rules
from jaxrm._core.terms import Terms, may_follow
from jaxrm._pricing import shares
from jaxrm._pricing.wording import money

_SLACK = 1e-9  # so that 110 is within 10% of 100


def allowed(
    prices: Float[np.ndarray, "..."],
    *,
    floor: ArrayLike = 0.0,
    ceiling: ArrayLike = math.inf,
    last: ArrayLike = math.nan,
    step: ArrayLike = math.inf,
    terms: Terms | None = None,
) -> Bool[np.ndarray, "..."]:
    """Whether each price is within the limits, which are broadcast against the prices.

    The largest `step`, an amount, and the terms' price rules count from `last`, unless it is NaN.
    """
    last, slack = np.asarray(last, float), prices * _SLACK
    follows = np.abs(prices - last) <= step + slack
    if terms is not None:
        follows = follows & may_follow(terms, last, prices)
    return (prices + slack >= floor) & (prices - slack <= ceiling) & (follows | np.isnan(last))


class Guardrails(NamedTuple):
    """The floor and the ceiling hold all season. The largest step holds in one period."""

    floor: float
    ceiling: float
    last: float  # NaN if no last price was given
    step: float

    @classmethod
    def checked(
        cls, problem: Problem, floor: object, ceiling: object, last_price: object, max_step: object
    ) -> "Guardrails":
        low = 0.0 if floor is None else float(checks.number("floor", floor, least=0))
        high = math.inf if ceiling is None else float(checks.positive("ceiling", ceiling))
        if low > high:
            raise ValueError(f"the floor, {money(low)}, is above the ceiling, {money(high)}")
        last = math.nan if last_price is None else float(checks.positive("last_price", last_price))
        if (last_price is None) != (max_step is None) and not (
            max_step is None and has_price_rules(problem)
        ):
            raise ValueError(
                "give last_price= and max_step= together; the terms max_rise and max_fall also "
                "count from the last price"
            )
        step = math.inf
        if max_step is not None:
            step = shares.change("the largest step", max_step, last).of(last)
            if step < 0:
                raise ValueError(f"the largest step cannot be negative: {max_step!r}")
        return cls(low, high, last, step)

    def mask(self, problem: Problem, period: int) -> Bool[np.ndarray, "T K"]:
        """The offers allowed. In later periods the planner applies the terms' rules."""
        ladder = np.asarray(problem.prices)
        mask = np.tile(
            allowed(ladder, floor=self.floor, ceiling=self.ceiling), (problem.periods, 1)
        )
        mask[period - 1] &= allowed(ladder, last=self.last, step=self.step, terms=problem.terms)
        if not mask[period - 1].any():
            raise ValueError(
                f"the guardrails allow none of the ladder's prices ({', '.join(map(money, ladder))}"
                "); loosen them, or give another ladder with prices="
            )
        return mask

    def about_step(self, ladder: Float[np.ndarray, " K"]) -> list[str]:
        """Where the largest step allows a move, but the ladder has no other price within it."""
        others = ladder[~allowed(ladder, last=self.last, step=0)]
        if not (self.step and len(others)) or allowed(others, last=self.last, step=self.step).any():
            return []
        return [
            f"The price cannot move from {money(self.last)}: no other on the ladder is within the "
            "largest step. Give a larger step, or a finer ladder with prices=."
        ]
