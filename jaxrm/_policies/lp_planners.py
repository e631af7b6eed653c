"""Planners that solve a linear programme on mean demand.

They honour costs, salvage, and the cancellations and shows that can be expected. They overbook only
so far that the expected shows fit the stock. Price rules are refused.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._core import checks, terms
from jaxrm._core.forecast import Forecast, TabledForecast
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem, Setting, row_of
from jaxrm._planning.fluid import FluidProblem
from jaxrm._planning.lp import LPSolution
from jaxrm._policies.choice_planners import ChoicePeriodLP, ChoiceSeasonLP
from jaxrm._policies.planner import Decision, Period, Plan, Planner, Replanner, Stock

_LONG_SEASON = 100  # periods


class _LinearProgramme(Replanner[Plan]):
    def for_setting(self, setting: Setting) -> Planner:
        advice = "use ts_dp, which plans for them on one product"
        terms.refuse(setting.problem.terms, ("max_rise", "max_fall"), "an LP policy", advice)
        return self._for_choice() if setting.substitutes else self

    def _for_choice(self) -> Planner:
        raise NotImplementedError

    def known_forecast(self, market: Market) -> Forecast:
        return TabledForecast(np.asarray(market.pooled_mean))


class SeasonLP(_LinearProgramme[Decision]):
    """Solve the LP of the rest of the season, and follow it whatever then sells."""

    def for_setting(self, setting: Setting) -> Planner:
        # Cancellations make periods differ. A short season with any terms is planned period by
        # period too, so that a sweep over the terms compiles once.
        problem = setting.problem
        alike = problem.periods > _LONG_SEASON and "cancel" not in terms.stated(problem.terms)
        return super().for_setting(setting).replace(pools_periods=problem.terms is None or alike)

    def _for_choice(self) -> Planner:
        return ChoiceSeasonLP()

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Decision:
        fluid, mean = FluidProblem.of(problem), forecast.mean
        if len(mean) == 1:  # periods that are alike share the stock equally
            lp = fluid.solve_period(mean[0], fluid.share(period, stock), period)
        else:
            lp = fluid.solve_season(mean, fluid.room(period, stock), period)
        return _decisions(problem, lp)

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

    def _for_choice(self) -> Planner:
        return ChoicePeriodLP(self._of_stock_left)

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Float[Array, "P K *M"]:
        return jnp.asarray(forecast.mean)

    def decide(self, problem: Problem, plan: Array, period: Period, stock: Stock) -> Decision:
        fluid = FluidProblem.of(problem)
        share = fluid.share(period, stock if self._of_stock_left else None)
        offers, solved = _decisions(
            problem, fluid.solve_period(row_of(plan, period), share, period)
        )
        return Decision(offers[0], solved)


def _decisions(problem: Problem, lp: LPSolution) -> Decision:
    """With a first axis for the LP's periods."""
    return Decision(lp.x.swapaxes(1, 2) if problem.ladders == "own" else lp.x, lp.converged)
