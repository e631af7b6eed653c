"""Planners that solve a linear programme on mean demand."""

from typing import Self

import numpy as np
from jaxtyping import Array, Float

from jaxrm._core import checks, terms
from jaxrm._core.forecast import Forecast, TabledForecast
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem, Setting, row_of
from jaxrm._planning.lp import solve_lp
from jaxrm._policies.planner import Decision, Period, Plan, Replanner, Stock


class _LinearProgramme(Replanner[Plan]):
    def for_setting(self, setting: Setting) -> Self:
        terms.refuse(setting.problem.terms, tuple(terms.DEFAULTS), "an LP policy", "use ts_dp")
        return self

    def known_forecast(self, market: Market) -> Forecast:
        return TabledForecast(np.asarray(market.mean))


class SeasonLP(_LinearProgramme[Decision]):
    """Solve the LP of the rest of the season, and follow it whatever then sells."""

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Decision:
        mean = forecast.mean
        if len(mean) == 1:  # periods that are alike share the stock equally
            offers, solved = _one_period(problem, mean[0], stock / (problem.periods - period + 1))
            return Decision(offers[None], solved)
        lp = solve_lp(mean, problem.prices, stock, start=period, usage=problem.usage)
        return Decision(lp.x, lp.converged)

    def decide(self, problem: Problem, plan: Decision, period: Period, stock: Stock) -> Decision:
        return Decision(row_of(plan.offers, period), plan.solved)


class PeriodLP(_LinearProgramme[Array]):
    """Solve each period's LP alone, with an equal share of the stock.

    Args:
        stock: "opening" divides the opening stock among all periods, and "left" divides what is
            left among the periods to come.
    """

    def __init__(self, *, stock: str = "left") -> None:
        self._of_stock_left = checks.one_of("stock", stock, ("opening", "left")) == "left"

    def __repr__(self) -> str:
        return f"PeriodLP(stock={'left' if self._of_stock_left else 'opening'!r})"

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Float[Array, "P K *M"]:
        return forecast.mean

    def decide(self, problem: Problem, plan: Array, period: Period, stock: Stock) -> Decision:
        mean = row_of(plan, period)
        if self._of_stock_left:
            return _one_period(problem, mean, stock / (problem.periods - period + 1))
        return _one_period(problem, mean, problem.stock / problem.periods)


def _one_period(
    problem: Problem, mean: Float[Array, "K *M"], stock: Float[Array, "*R"]
) -> Decision:
    lp = solve_lp(mean[None], problem.prices, stock, usage=problem.usage)
    return Decision(lp.x[0], lp.converged)
