"""Planners turn a distribution of demand into offer probabilities. None of them sees a latent."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.market import Market, survival
from jaxrm._core.problem import Problem, Setting, row_of
from jaxrm._core.pytrees import Node
from jaxrm._planning.dp import lots, network
from jaxrm._planning.lp import solve_lp

EXACT_UNITS = 128  # beyond this, the DP counts stock in this many lots
_MAX_NETWORK_WORK = 2 * 10**7

Offer = tuple[Float[Array, " K"], Bool[Array, ""]]  # with whether solving succeeded


class Planner(Node):
    def prepare(self, setting: Setting) -> Self:
        return self

    def plan(self, problem: Problem, demand: Any, period: Any, stock: Any) -> Any:
        """Arrays from which `offer` can act in this period and all later ones."""
        raise NotImplementedError

    def offer(self, problem: Problem, plan: Any, period: Any, stock: Any) -> Offer:
        raise NotImplementedError

    def read(self, market: Market) -> "TrueDemand":
        """What this planner needs of a known market."""
        return TrueDemand(np.asarray(market.mean), None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrueDemand:
    """Stands in for a `Demand`, with the tails that a planner asks for worked out on the host."""

    mean: Float[Any, "P K *M"]
    shares: Float[Any, "P K *M N"] | None

    def _tails(self, mean: Any, size: int) -> Any:
        return self.shares

    def _lot_shares(self, period: Array, lots: int, lot: Any) -> Float[Array, "K N"]:
        return row_of(self.shares, period)

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.array(True)


def _one_period(problem: Problem, mean: Float[Array, "K *M"], stock: Any) -> Offer:
    lp = solve_lp(mean[None], problem.prices, stock, usage=problem.usage)
    return lp.x[0], lp.converged


class SeasonLP(Planner):
    """Solve the LP of the rest of the season, and follow it whatever then sells."""

    def plan(self, problem: Problem, demand: Any, period: Any, stock: Any) -> Any:
        if len(demand.mean) == 1:  # periods that are alike share the stock equally
            x, solved = _one_period(problem, demand.mean[0], stock / (problem.periods - period + 1))
            return x[None], solved
        lp = solve_lp(demand.mean, problem.prices, stock, start=period, usage=problem.usage)
        return lp.x, lp.converged

    def offer(self, problem: Problem, plan: Any, period: Any, stock: Any) -> Offer:
        return row_of(plan[0], period), plan[1]


class PeriodLP(Planner):
    """Solve each period's LP alone, with an equal share of the opening stock or of what is left."""

    def __init__(self, *, of_stock_left: bool) -> None:
        self.of_stock_left = of_stock_left

    def plan(self, problem: Problem, demand: Any, period: Any, stock: Any) -> Any:
        return demand.mean

    def offer(self, problem: Problem, plan: Any, period: Any, stock: Any) -> Offer:
        if self.of_stock_left:
            return _one_period(
                problem, row_of(plan, period), stock / (problem.periods - period + 1)
            )
        return _one_period(problem, row_of(plan, period), problem.stock / problem.periods)


class DynamicProgramme(Planner):
    """The best offer for every period and stock of one product, given the whole distribution."""

    levels: int
    coarse: bool

    def prepare(self, setting: Setting) -> Any:
        if setting.problem.usage is not None:
            return NetworkProgramme(setting)
        units = int(setting.largest_stock)
        return self.replace(levels=min(max(units, 1), EXACT_UNITS), coarse=units > EXACT_UNITS)

    def _lot(self, problem: Problem) -> Int[Any, ""]:
        return (problem.stock - (problem.stock > 0)) // self.levels + 1

    def plan(self, problem: Problem, demand: Any, period: Any, stock: Any) -> Int[Array, "T N"]:
        lot = self._lot(problem) * 1.0 if self.coarse else None

        def shares(period: Array) -> Float[Array, "K N"]:
            return demand._lot_shares(period, self.levels, lot)

        return lots.solve(problem.prices, shares, problem.periods, self.levels, period)[1]

    def offer(self, problem: Problem, plan: Any, period: Any, stock: Any) -> Offer:
        lot = self._lot(problem)
        level = jnp.clip((stock + lot // 2) // lot, 1, self.levels)
        return jax.nn.one_hot(row_of(plan, period)[level - 1], len(problem.prices)), jnp.array(True)

    def read(self, market: Market) -> TrueDemand:
        lot = int(self._lot(market.problem))
        tails = survival(market.demand, self.levels * lot)
        sums = np.add.reduceat(tails, np.arange(0, tails.shape[-1], lot), axis=-1)
        return TrueDemand(np.asarray(market.mean), _padded(sums / lot, self.levels))


class NetworkProgramme(Planner):
    """The same for several products, over every vector of stock."""

    def __init__(self, setting: Setting) -> None:
        if network.work(setting.problem, setting.largest_stock) > _MAX_NETWORK_WORK:
            raise ValueError(
                f"the DP table over every stock up to {setting.largest_stock.tolist()} is too "
                "large for ts_dp; use ts_dynamic, which plans by LP"
            )
        self.sizes = tuple(int(units) + 1 for units in setting.largest_stock)
        self.most_sales = network.most_sales(setting.problem, setting.largest_stock)

    def plan(self, problem: Problem, demand: Any, period: Any, stock: Any) -> Int[Array, "T *N"]:
        offers = network.solve(problem, demand._tails(demand.mean, self.most_sales), self.sizes)[1]
        return offers.reshape(-1, *self.sizes)

    def offer(self, problem: Problem, plan: Any, period: Any, stock: Any) -> Offer:
        return jax.nn.one_hot(row_of(plan, period)[*stock], len(problem.prices)), jnp.array(True)

    def read(self, market: Market) -> TrueDemand:
        tails = survival(market.demand, self.most_sales)
        return TrueDemand(np.asarray(market.mean), _padded(tails, self.most_sales))


def _padded(table: np.ndarray, width: int) -> np.ndarray:
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, width - table.shape[-1])])
