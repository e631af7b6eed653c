"""The revenue that regret is measured against: the optimum where it can be found, else a bound."""

import math
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxrm._core import loops
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem, Setting, true_demand
from jaxrm._core.pytrees import Node
from jaxrm._model.forecast import forecast_of
from jaxrm._planning import bounds
from jaxrm._planning.dp import lots
from jaxrm._planning.dp.exact import is_solvable, solve_dp
from jaxrm._planning.lagrangian.solve import is_affordable, solve_network

OPTIMUM, LP_BOUND, LAGRANGIAN_BOUND = "optimum", "LP bound", "Lagrangian bound"
_EXACT_UNITS, _EXACT_TABLE = 5000, 2 * 10**7  # beyond either, regret is against a bound


class Benchmark(NamedTuple):
    revenue: float  # a season
    kind: str


def benchmark_of(market: Market) -> Benchmark:
    problem = market.problem
    units = int(problem.booking_limit.max())
    if (
        is_solvable(market)
        and units <= _EXACT_UNITS
        and math.prod(problem.shape) * units <= _EXACT_TABLE
    ):
        return Benchmark(solve_dp(market).value, OPTIMUM)
    if problem.ladders == "own" and is_affordable(market):
        bound, lp_bound = map(float, solve_network(market)[:2])
        return Benchmark(bound, LAGRANGIAN_BOUND if bound < lp_bound else LP_BOUND)
    return Benchmark(bounds.lp_bound(market), LP_BOUND)


class SeasonBenchmark(Node):
    """Where seasons differ, the benchmark of each is worked out inside the compiled loop."""

    def __init__(self, setting: Setting) -> None:
        exact = setting.problem.usage is None and setting.largest_stock <= lots.EXACT_SEASON_UNITS
        self.kind = OPTIMUM if exact else LP_BOUND
        self.largest_stock = max(int(setting.largest_stock), 1) if exact else None

    def revenue(self, problem: Problem) -> Float[Array, ""]:
        demand = true_demand(problem)
        if self.largest_stock is None:
            with loops.fixed_steps(False):  # nothing re-solves an unfinished benchmark
                return bounds.upper_bound(problem, demand)
        return lots.optimal_value(problem, forecast_of(demand), self.largest_stock)
