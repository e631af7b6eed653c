"""The revenue that regret is measured against: the optimum where it can be found, else a bound."""

import math

from jaxtyping import Array, Float, Int

from jaxrm._core import loops
from jaxrm._core.arrays import Tensor
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem, true_demand
from jaxrm._core.pytrees import Node
from jaxrm._core.samplers import AnyMarket
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._model.forecast import forecast_of
from jaxrm._planning import bounds
from jaxrm._planning.dp import lots
from jaxrm._planning.dp.exact import is_solvable, solve_dp
from jaxrm._planning.lagrangian.solve import is_affordable, solve_network

OPTIMUM, LP_BOUND, LAGRANGIAN_BOUND, NONE = "optimum", "LP bound", "Lagrangian bound", "none"
EXACT_UNITS, _EXACT_TABLE = 5000, 2 * 10**7  # beyond either, the default is a bound


def kind_of(market: AnyMarket, largest_stock: Int[Tensor, "*R"], against: str | None) -> str:
    """The benchmark that was asked for or, by default, the tightest that is quick to find."""
    problem, units = market.problem, int(largest_stock.max())
    if not isinstance(market, Market | SeasonalMarket):
        if against:
            raise ValueError(f"no optimum or bound of {market} is known; leave against out")
        return NONE
    if against == "lp":
        return LP_BOUND
    if isinstance(market, SeasonalMarket):
        most = EXACT_UNITS if against else lots.EXACT_SEASON_UNITS
        if (exact := problem.usage is None and units <= most) or not against:
            return OPTIMUM if exact else LP_BOUND
        raise ValueError(
            f"where seasons differ, the optimum is limited to one product and {most:,} units; pass "
            'against="lp"'
        )
    is_quick = units <= EXACT_UNITS and math.prod(problem.shape) * units <= _EXACT_TABLE
    if is_solvable(market) and (is_quick or against):
        return OPTIMUM
    if against:
        raise ValueError(f'solve_dp cannot find the optimum of {market}; pass against="lp"')
    return LAGRANGIAN_BOUND if problem.ladders == "own" and is_affordable(market) else LP_BOUND


def revenue_of(market: Market, kind: str) -> float:
    """In one season."""
    if kind == OPTIMUM:
        return solve_dp(market).value
    if kind == LAGRANGIAN_BOUND:
        return min(map(float, solve_network(market)[:2]))
    return bounds.lp_bound(market)


class SeasonBenchmark(Node):
    """Where seasons differ, the benchmark of each is worked out inside the compiled loop."""

    def __init__(self, kind: str, largest_stock: Int[Tensor, "*R"]) -> None:
        self.largest_stock = max(int(largest_stock), 1) if kind == OPTIMUM else None

    def revenue(self, problem: Problem) -> Float[Array, ""]:
        demand = true_demand(problem)
        if self.largest_stock is None:
            with loops.fixed_steps(False):  # nothing re-solves an unfinished benchmark
                return bounds.upper_bound(problem, demand)
        return lots.optimal_value(problem, forecast_of(demand), self.largest_stock)
