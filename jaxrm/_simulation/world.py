"""The true market as the compiled loop meets it: demand from random bits, and rationed sales."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrm._core.market import Market, survival
from jaxrm._core.problem import MAX_STOCK, Problem, row_of, sellable
from jaxrm._core.pytrees import Node
from jaxrm._planning.dp.exact import is_solvable, solve_dp
from jaxrm._planning.lp import solve_lp

OPTIMUM, LP_BOUND = "optimum", "LP bound"
_EXACT_UNITS, _EXACT_TABLE = 5000, 2 * 10**7  # beyond either, regret is against the LP bound
_MAX_TABLE = 2**22  # entries of a table of tails
_MAX_WORD = 2**32 - 1


class TabledDemand(Node):
    """Draws by inversion: one random word a count, which means like luck at any price."""

    def __init__(self, thresholds: UInt32[Any, "P K *M J"]) -> None:
        self.thresholds = thresholds  # 2^32 · P(D >= j); J is a power of two, and the last is 0

    @property
    def largest_count(self) -> int:
        return int(np.count_nonzero(self.thresholds, axis=-1).max())

    def widened(self, width: int) -> "TabledDemand":
        spare = [(0, 0)] * (self.thresholds.ndim - 1) + [(0, width - self.thresholds.shape[-1])]
        return TabledDemand(np.pad(self.thresholds, spare))

    def open_season(self, problem: Problem, key: PRNGKeyArray) -> None:
        return None

    def draw(self, season: Any, period: Array, offer: Array, word: Array) -> Int[Array, "*M"]:
        width = self.thresholds.shape[-1]
        row = row_of(self.thresholds, period).ravel()
        first = (offer * word.size + np.arange(word.size).reshape(word.shape)) * width
        count = jnp.zeros(word.shape, int)
        for bit in reversed(range(width.bit_length() - 1)):
            threshold = row.at[first + count + (2**bit - 1)].get(mode="promise_in_bounds")
            count += jnp.where(word < threshold, 2**bit, 0)
        return count


class SampledDemand(Node):
    """For demand too large to table: the distribution's own sampler fills each season's grid."""

    def __init__(self, market: Market) -> None:
        self.demand, self.typical = market.demand, np.asarray(market.mean.max())

    @property
    def largest_count(self) -> int:
        return int(self.typical)

    def open_season(self, problem: Problem, key: PRNGKeyArray) -> Int[Array, "T K *M"]:
        counts = self.demand.expand(problem.shape).sample(key)
        return jnp.clip(counts, 0, MAX_STOCK).astype(int)  # an overflow must never raise stock

    def draw(self, season: Any, period: Array, offer: Array, word: Array) -> Int[Array, "*M"]:
        return row_of(season, period)[offer]


def demands_of(markets: list[Market]) -> list[TabledDemand | SampledDemand]:
    """Each market's demand, with tables of one width so that they share compiled code."""
    found = [_demand_of(market) for market in markets]
    width = max((d.thresholds.shape[-1] for d in found if isinstance(d, TabledDemand)), default=0)
    return [d.widened(width) if isinstance(d, TabledDemand) else d for d in found]


def _demand_of(market: Market) -> TabledDemand | SampledDemand:
    most = _MAX_TABLE // market.mean.size
    if market.mean.max() < most:
        thresholds = np.minimum(np.round(survival(market.demand, most) * 2**32), _MAX_WORD)
        if not thresholds[..., -1].any():
            used = np.count_nonzero(thresholds, axis=-1).max()
            width = 2 ** max(math.ceil(math.log2(used + 1)), 1)
            return TabledDemand(thresholds[..., :used].astype(np.uint32)).widened(width)
    return SampledDemand(market)


def sell(
    problem: Problem, stock: Int[Array, "*R"], demand: Int[Array, "*M"], turns: UInt32[Array, "*M"]
) -> tuple[Int[Array, "*R"], Int[Array, "*M"], Bool[Array, "*M"]]:
    """The stock left, the sales, and which products sold all that they could.

    Products are served in a new random order each period, each as fully as the stock allows.
    """
    usage = problem.usage
    if usage is None:
        return stock - jnp.minimum(demand, stock), jnp.minimum(demand, stock), demand >= stock

    def serve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        left, room = carry
        product = jnp.where(room < 0, turns >> 1, np.uint32(_MAX_WORD)).argmin()
        most = sellable(left, usage[product])
        left -= jnp.minimum(demand[product], most) * usage[product]
        return (left, room.at[product].set(most)), None

    (left, room), _ = jax.lax.scan(serve, (stock, jnp.full_like(demand, -1)), length=len(demand))
    return left, jnp.minimum(demand, room), demand >= room


def can_sell(problem: Problem, stock: Int[Array, "*R"]) -> Bool[Array, "*M"]:
    return (stock if problem.usage is None else sellable(stock, problem.usage)) > 0


def yardstick(market: Market) -> tuple[float, str]:
    """The revenue a season that regret is taken against, and what kind it is."""
    problem = market.problem
    units = int(problem.stock.max())
    if (
        is_solvable(market)
        and units <= _EXACT_UNITS
        and math.prod(problem.shape) * units <= _EXACT_TABLE
    ):
        return solve_dp(market).value, OPTIMUM
    mean: Float[np.ndarray, "P K *M"] = market.mean * (problem.periods / len(market.mean))
    with jax.enable_x64(True), jax.default_device("cpu"):
        lp = solve_lp(mean, problem.prices, problem.stock, usage=problem.usage)
        if not lp.converged:
            raise ValueError(f"the LP bound of {market} could not be solved")
        return float(lp.value), LP_BOUND
