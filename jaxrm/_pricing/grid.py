"""The grid that a file is fitted on, the ladder it suggests, and interpolation between prices."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxrm._core.problem import MAX_STOCK, Problem

MOST_EXACT_PRICES = 24  # up to here, the past prices themselves make the grid and the ladder
_KNOTS, _RUNGS = 12, 15
_LEAST_GAP = 1.025  # nearer knots would let noise pass for a steep slope
_STRAY = 5  # times above or below nearly all other prices
_LEAST_SPAN = 2.5  # priors scale to the grid, and a narrow one would imply a huge elasticity

Prices = Float[np.ndarray, " K"]


def fitting_problem(rows: pd.DataFrame, periods: int) -> Problem:
    """A grid that spans the past prices, with the stock that an average season sold."""
    knots = np.unique(rows["price"])
    if len(knots) > MOST_EXACT_PRICES:
        # Half-way between even and quantile spacing: fine where rows are, and no wide gaps.
        quantiles = np.quantile(rows["price"], np.linspace(0, 1, _KNOTS))
        inner = np.sqrt(quantiles * np.geomspace(knots[0], knots[-1], _KNOTS))[1:-1]
        knots = np.concatenate([knots[:1], inner, knots[-1:]])
    knots = _spaced(knots)
    if (widening := math.sqrt(_LEAST_SPAN * knots[0] / knots[-1])) > 1.05:
        knots = np.concatenate([knots[:1] / widening, knots, knots[-1:] * widening])
    stock = min(max(round(rows["sales"].mean() * periods), 1), MAX_STOCK)
    return Problem(prices=knots, periods=periods, stock=stock)


def _spaced(prices: Prices) -> Prices:
    kept = [prices[0]]
    for price in prices:
        if min(price / kept[-1], prices[-1] / price) >= _LEAST_GAP:
            kept.append(price)
    if prices[-1] / kept[-1] >= _LEAST_GAP:
        kept.append(prices[-1])
    return np.array(kept)


def strays(prices: pd.Series) -> pd.Series:
    """Which prices are so far from the rest that they may be slips of the keyboard."""
    low, high = prices.quantile(0.02, "higher"), prices.quantile(0.98, "lower")
    return (len(prices) >= 20) & ~prices.between(low / _STRAY, high * _STRAY)


def past_ladder(rows: pd.DataFrame) -> Prices:
    """The past prices or, if they are many, round ones across all but their extremes."""
    rows = rows[~strays(rows["price"])]
    distinct = np.unique(rows["price"])
    if len(distinct) <= MOST_EXACT_PRICES:
        return distinct
    low, high = np.quantile(rows["price"], (0.01, 0.99))
    if low == high:
        low, high = distinct[[0, -1]]
    rungs = np.geomspace(low, high, _RUNGS)
    digits = (-np.floor(np.log10(rungs * (rungs[1] / rungs[0] - 1) / 2))).astype(int)
    rounded = np.array([round(*each) for each in zip(rungs.tolist(), digits.tolist(), strict=True)])
    inside = (rounded >= distinct[0]) & (rounded <= distinct[-1])
    return np.unique(rounded[inside])


def interpolation(
    knots: Prices, periods: int, period: np.ndarray, price: np.ndarray
) -> sparse.csr_array:
    """The matrix that takes values on the flattened grid to pairs of period and price.

    Values are linear in log price between knots. Beyond the ends they follow the line through the
    first and last knots, which is steadier than the last short segment.
    """
    x, at = np.log(knots), np.log(price)
    outside = (at < x[0]) | (at > x[-1])
    right = np.where(
        outside, len(x) - 1, np.searchsorted(x, at).clip(min(1, len(x) - 1), len(x) - 1)
    )
    left = np.where(outside, 0, np.maximum(right - 1, 0))
    share = (at - x[left]) / np.where(right > left, x[right] - x[left], np.inf)
    columns = (period[:, None] - 1) * len(x) + np.stack([left, right], axis=1)
    weights = np.stack([1 - share, share], axis=1)
    entries = weights.ravel(), columns.ravel(), np.arange(0, 2 * len(at) + 1, 2)
    return sparse.csr_array(entries, shape=(len(at), periods * len(x)))


def slope_weights(knots: Prices, usage: Float[np.ndarray, "T K"]) -> Float[np.ndarray, "T K"]:
    """Weights on the grid whose sum is the slope in log price, averaged by each cell's usage."""
    if len(knots) == 1:
        return np.zeros_like(usage)
    usage = usage.clip(0) if usage.any() else np.ones_like(usage)
    used = np.flatnonzero(usage.sum(axis=0) > 1e-9)
    span = slice(used[0], used[-1] + 1) if len(used) > 1 else slice(None)
    x, weights = np.log(knots[span]), np.zeros_like(usage)
    weights[:, span] = usage[:, span] @ np.gradient(np.eye(len(x)), x, axis=0)
    return weights / usage.sum()
