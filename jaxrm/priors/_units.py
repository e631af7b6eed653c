"""A problem's grid with its units taken out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrm._core.problem import Problem


class ScaledGrid(NamedTuple):
    """Nothing here changes when every price is multiplied by the same number."""

    time: Float[np.ndarray, " T"]  # from -1/2 to 1/2
    price: Float[np.ndarray, "K *M"]  # from -1/2 to 1/2, over each product's own ladder
    log_price: Float[np.ndarray, "K *M"]  # against the middle of the ladder
    log_level: Float[np.ndarray, "*M"]  # of the demand a period that would just sell the stock

    @classmethod
    def of(cls, problem: Problem) -> "ScaledGrid":
        prices = np.asarray(problem.prices)
        low, high = prices.min(axis=0), prices.max(axis=0)
        middle = np.where(high > 0, (low + high) / 2, 1)
        supply = np.asarray(problem.stock)
        if problem.usage is not None:  # each resource is shared equally among its products
            share = problem.stock / np.maximum(problem.usage.sum(axis=0), 1)
            supply = np.where(problem.usage > 0, share, np.inf).min(axis=1)
        return cls(
            time=(np.arange(problem.periods) + 0.5) / problem.periods - 0.5,
            price=(prices - middle) / np.where(high > low, high - low, middle),
            log_price=np.log(np.maximum(prices / middle, 1e-2)),
            log_level=np.log(np.maximum(supply, 1) / problem.periods),
        )
