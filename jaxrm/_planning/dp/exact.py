"""The optimum of a known market, in float64 on the host."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrm._core import checks
from jaxrm._core.market import Market, survival
from jaxrm._core.problem import CLOSED
from jaxrm._planning.dp import network

MAX_TABLE = 2 * 10**8  # periods × prices × stock
MAX_NETWORK_WORK = 2 * 10**9
_DIRECT_UNITS = 200  # beyond this, convolving by FFT is faster


@dataclasses.dataclass(frozen=True, repr=False)
class DPSolution:
    """What `solve_dp` returns. Tables are indexed [period - 1, stock], with an axis per resource.

    Attributes:
        value: The largest expected revenue of a season.
        values: The largest expected revenue from each period and stock; the last row is zero.
        offers: The index of the best price, or -1 for "close".
        prices: The best price, or NaN for "close". On a network the last axis is the product.
        bid_prices: V[t + 1, n] - V[t + 1, n - 1], what a sale in period t gives up, and NaN with
            no stock. On a network the last axis is the resource.
    """

    value: float
    values: Float[np.ndarray, "T+1 *N"]
    offers: Int[np.ndarray, "T *N"]
    prices: Float[np.ndarray, "T *N"]
    bid_prices: Float[np.ndarray, "T *N"]

    def __repr__(self) -> str:
        return f"DPSolution(value={self.value:.7g}, tables of shape {self.offers.shape})"


def solve_dp(market: Market) -> DPSolution:
    """The best policy for a seller who knows the distribution of demand.

    V[T + 1, n] = 0, and V[t, n] is the largest of V[t + 1, n] and, over prices p,
    E[p · min(D, n) + V[t + 1, n - min(D, n)]].

    Raises:
        ValueError: If periods × prices × stock exceeds 200 million, or a network's table is too
            large. `solve_lp` then gives an upper bound.

    Example:
        >>> import jaxrm
        >>> round(solve_dp(jaxrm.markets.named("poisson-falling", stock=50)).value, 2)
        330.09
    """
    problem = checks.instance("market", market, Market, "a jaxrm.Market").problem
    if not is_solvable(market):
        raise ValueError(
            f"the DP table of {problem} is too large; lower the stock or the periods, or bound "
            "the optimum with solve_lp"
        )
    values, offers = _one_product(market) if problem.usage is None else _network(market)
    steps = [np.diff(values[1:], axis=axis, prepend=np.nan) for axis in range(1, values.ndim)]
    prices = np.concatenate([problem.prices, np.full_like(problem.prices[:1], np.nan)])[offers]
    bids = steps[0] if problem.usage is None else np.stack(steps, axis=-1)
    return DPSolution(float(values[0].flat[-1]), values, offers, prices, bids)


def is_solvable(market: Market) -> bool:
    problem = market.problem
    if problem.usage is None:
        return math.prod(problem.shape) * int(problem.stock) <= MAX_TABLE
    return network.work(problem, problem.stock) <= MAX_NETWORK_WORK


def fixed_price_values(market: Market) -> Float[np.ndarray, " K"]:
    """The expected revenue of holding each price of one product all season."""
    problem, units = market.problem, int(market.problem.stock)
    tails = survival(market.demand, max(units, 1))
    sold = np.zeros((len(problem.prices), units + 1))  # from this period on, for each stock
    for row in reversed(range(problem.periods if units else 0)):
        for offer, tail in enumerate(tails[row % len(tails)]):
            sold[offer, 1:] += _convolve(tail[None], 1 - np.diff(sold[offer]))[0]
    return problem.prices * sold[:, -1]


def _one_product(market: Market) -> tuple[Float[np.ndarray, "T+1 N"], Int[np.ndarray, "T N"]]:
    problem, units = market.problem, int(market.problem.stock)
    values = np.zeros((problem.periods + 1, units + 1))
    offers = np.full((problem.periods, units + 1), CLOSED, np.int32)
    if units == 0:
        return values, offers
    tails = survival(market.demand, units)
    for row in reversed(range(problem.periods)):
        tail = tails[row % len(tails)]
        sales = np.pad(tail, ((0, 0), (0, units - tail.shape[1]))).cumsum(axis=1)
        gains = problem.prices[:, None] * sales - _convolve(tail, np.diff(values[row + 1]))
        best = gains.max(axis=0)
        values[row, 1:] = values[row + 1, 1:] + np.maximum(best, 0)
        offers[row, 1:] = np.where(best > 1e-12 * values[row, 1:], gains.argmax(axis=0), CLOSED)
    return values, offers


def _convolve(
    tail: Float[np.ndarray, "K J"], bids: Float[np.ndarray, " N"]
) -> Float[np.ndarray, "K N"]:
    if len(bids) <= _DIRECT_UNITS:
        lag = np.arange(len(bids)) - np.arange(tail.shape[1])[:, None]
        return tail @ np.where(lag >= 0, bids[lag], 0)
    size = 2 ** math.ceil(math.log2(len(bids) + tail.shape[1]))
    return np.fft.irfft(np.fft.rfft(tail, size) * np.fft.rfft(bids, size))[:, : len(bids)]


def _network(market: Market) -> tuple[Float[np.ndarray, "T+1 *N"], Int[np.ndarray, "T *N"]]:
    problem = market.problem
    sizes = tuple(int(units) + 1 for units in problem.stock)
    tails = survival(market.demand, network.most_sales(problem, problem.stock))
    with jax.enable_x64(True), jax.default_device("cpu"):
        solved = network.solve(problem, tails, sizes)
        values, offers = (np.asarray(each).reshape(-1, *sizes) for each in solved)
    return np.concatenate([values, np.zeros((1, *sizes))]), offers
