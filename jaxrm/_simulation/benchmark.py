"""The revenue that regret is measured against: the optimum where it can be found, else a bound."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._core import terms
from jaxrm._core.market import Market, traced_mean
from jaxrm._core.problem import Problem, Setting, true_demand
from jaxrm._core.pytrees import Node
from jaxrm._model.forecast import forecast_of
from jaxrm._planning.dp import lots
from jaxrm._planning.dp.exact import is_solvable, solve_dp
from jaxrm._planning.lp import solve_lp

OPTIMUM, LP_BOUND = "optimum", "LP bound"
_EXACT_UNITS, _EXACT_TABLE = 5000, 2 * 10**7  # beyond either, regret is against a bound
_EXACT_SEASON_UNITS = 512  # the same, where each season must be solved anew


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
    with jax.enable_x64(True), jax.default_device("cpu"):
        if math.isnan(bound := float(_lp_bound(problem, market.mean))):
            raise ValueError(f"the LP bound of {market} could not be solved")
    return Benchmark(bound, LP_BOUND)


class SeasonBenchmark(Node):
    """Where seasons differ, the benchmark of each is worked out inside the compiled loop."""

    def __init__(self, setting: Setting) -> None:
        exact = setting.problem.usage is None and setting.largest_stock <= _EXACT_SEASON_UNITS
        self.kind = OPTIMUM if exact else LP_BOUND
        self.largest_stock = max(int(setting.largest_stock), 1) if exact else None

    def revenue(self, problem: Problem) -> Float[Array, ""]:
        demand = true_demand(problem)
        if self.largest_stock is None:
            return _lp_bound(problem, traced_mean(demand))
        terms.refuse(problem.terms, tuple(terms.DEFAULTS), "a seasonal market", "leave them out")
        forecast, units = forecast_of(demand), self.largest_stock
        values = lots.solve(
            problem.prices, lambda period: forecast.survival(period, units), problem.periods, units
        )[0]
        return jnp.append(0, values[0])[problem.stock]


def _lp_bound(problem: Problem, mean: Float[Array, "P K *M"]) -> Float[Array, ""]:
    """NaN if the LP could not be solved."""
    terms.refuse(problem.terms, tuple(terms.DEFAULTS), "the LP bound", "lower the stock")
    season = mean * (problem.periods / len(mean))
    lp = solve_lp(season, problem.prices, problem.stock, usage=problem.usage)
    return jnp.where(lp.converged, lp.value, jnp.nan)
