"""Planners that solve a dynamic programme on the whole distribution of demand."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core import terms
from jaxrm._core.forecast import Forecast, TabledForecast
from jaxrm._core.market import Market, survival
from jaxrm._core.problem import Problem, Setting, row_of
from jaxrm._planning.dp import lots, network
from jaxrm._policies.planner import Decision, Period, Planner, Replanner, Stock

EXACT_UNITS = 128  # beyond this, the DP counts stock in this many lots
_MAX_NETWORK_WORK = 2 * 10**7


class DynamicProgramme(Replanner[Array]):
    """The best offer for every period and stock, given the whole distribution of demand."""

    levels: int
    coarse: bool

    def for_setting(self, setting: Setting) -> Planner:
        terms.refuse(setting.problem.terms, tuple(terms.DEFAULTS), "this planner", "leave them out")
        if setting.problem.usage is not None:
            return NetworkProgramme(setting)
        units = int(setting.largest_stock)
        return self.replace(levels=min(max(units, 1), EXACT_UNITS), coarse=units > EXACT_UNITS)

    def _lot(self, problem: Problem) -> Int[Array, ""]:
        return (problem.stock - (problem.stock > 0)) // self.levels + 1

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Int[Array, "T N"]:
        lot = self._lot(problem) * 1.0 if self.coarse else None

        def shares(period: Array) -> Float[Array, "K N"]:
            return forecast.survival(period, self.levels, lot)

        return lots.solve(problem.prices, shares, problem.periods, self.levels, period)[1]

    def decide(self, problem: Problem, plan: Array, period: Period, stock: Stock) -> Decision:
        lot = self._lot(problem)
        level = jax.numpy.clip((stock + lot // 2) // lot, 1, self.levels)
        return Decision(jax.nn.one_hot(row_of(plan, period)[level - 1], len(problem.prices)))

    def known_forecast(self, market: Market) -> Forecast:
        lot = int(self._lot(market.problem))
        tails = survival(market.demand, self.levels * lot)
        sums = np.add.reduceat(tails, np.arange(0, tails.shape[-1], lot), axis=-1)
        return TabledForecast(np.asarray(market.mean), _padded(sums / lot, self.levels))


class NetworkProgramme(Replanner[Array]):
    """The same for several products, over every vector of stock."""

    def __init__(self, setting: Setting) -> None:
        if network.work(setting.problem, setting.largest_stock) > _MAX_NETWORK_WORK:
            raise ValueError(
                f"the DP table over every stock up to {setting.largest_stock.tolist()} is too "
                "large for ts_dp; use ts_dynamic, which plans by LP"
            )
        self.sizes = tuple(int(units) + 1 for units in setting.largest_stock)
        self.most_sales = network.most_sales(setting.problem, setting.largest_stock)

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Int[Array, "T *N"]:
        offers = network.solve(problem, forecast.survival(None, self.most_sales), self.sizes)[1]
        return offers.reshape(-1, *self.sizes)

    def decide(self, problem: Problem, plan: Array, period: Period, stock: Stock) -> Decision:
        return Decision(jax.nn.one_hot(row_of(plan, period)[*stock], len(problem.prices)))

    def known_forecast(self, market: Market) -> Forecast:
        tails = survival(market.demand, self.most_sales)
        return TabledForecast(np.asarray(market.mean), _padded(tails, self.most_sales))


def _padded(table: np.ndarray, width: int) -> np.ndarray:
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, width - table.shape[-1])])
