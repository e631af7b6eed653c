"""The best offer at each level of stock: among all, or among those that price rules allow."""

from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrm._core import kernels
from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import Problem
from jaxrm._core.terms import may_follow

Best = tuple[Float[Tensor, "*Q N"], Int[Tensor, "*Q N"]]  # a value, and the offer that has it


def best_offer(options: Float[Tensor, "K N"]) -> Best:
    """The first of equal offers wins."""
    if isinstance(options, np.ndarray):
        return options.max(axis=0), options.argmax(axis=0).astype(np.int32)
    return kernels.best_row(options)


class Windows(NamedTuple):
    """What may follow each offer, and then the last price before the plan: a run of the ladder.

    Each run is covered by two, perhaps overlapping, of length 2 ** `power`. The best of all such
    runs come from doubling, so a period takes K log K comparisons for each level, and not K².
    """

    order: Int[Tensor, " K"]  # the offers, by rising price
    power: Int[Tensor, " Q"]
    starts: Int[Tensor, "2 Q"]
    empty: Bool[Tensor, " Q"]

    @classmethod
    def of(
        cls, xp: ModuleType, problem: Problem, last_price: float | Float[Tensor, ""] | None
    ) -> Self | None:
        """None without price rules. A `last_price` of None or NaN lets any offer follow."""
        if problem.terms is None or not problem.terms.has_price_rules:
            return None
        prices = xp.asarray(problem.prices)
        order = xp.argsort(prices, stable=True).astype(np.int32)
        lasts = xp.append(prices, np.nan if last_price is None else last_price)[:, None]
        follows = may_follow(problem.terms, lasts, prices[order]) | xp.isnan(lasts)
        first, length = follows.argmax(axis=1), follows.sum(axis=1)
        power = (length[:, None] >= 2 ** np.arange(1, len(order).bit_length())).sum(axis=1)
        return cls(order, power, xp.stack([first, first + length - 2**power]), length == 0)

    def best_offer(self, options: Float[Tensor, "K N"]) -> Best:
        """For each row. The lowest of equal prices wins, and an empty run has the value -inf."""
        xp = options.__array_namespace__()

        def better(low: Best, high: Best) -> Best:
            higher = high[0] > low[0]
            return xp.maximum(low[0], high[0]), xp.where(higher, high[1], low[1])

        runs = [(options[self.order], xp.broadcast_to(self.order[:, None], options.shape))]
        for shift in 2 ** np.arange(len(options).bit_length() - 1):
            values, offers = runs[-1]
            runs.append(
                better((values[:-shift], offers[:-shift]), (values[shift:], offers[shift:]))
            )
        values, offers = (xp.concatenate(each) for each in zip(*runs, strict=True))
        firsts = xp.asarray(np.cumsum([0, *(len(run[0]) for run in runs)]))
        low, high = firsts[self.power] + self.starts
        best, offer = better((values[low], offers[low]), (values[high], offers[high]))
        return xp.where(self.empty[:, None], -np.inf, best), offer
