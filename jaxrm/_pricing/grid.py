"""The grid that a file is fitted on, the ladder that it suggests, and where its rows lie."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import MAX_STOCK, Problem

MOST_EXACT_PRICES = 24  # up to here, the past prices themselves make the grid and the ladder
_KNOTS, _RUNGS = 12, 15
_LEAST_GAP = 1.025  # nearer knots would let noise pass for a steep slope
_STRAY = 5  # times above or below nearly all other prices
_STRAY_SALES = 50  # times what nearly all other rows sold
_ENOUGH = 20  # rows, to tell what is usual
_LEAST_SPAN = 2.5  # priors scale to the grid, and a narrow one would imply a huge elasticity
_STOCK_RATIO = 4  # an opening stock further than this from the sales says nothing of demand

Prices = Float[np.ndarray, " K"]


def fitting_problem(rows: pd.DataFrame, periods: int) -> Problem:
    """A grid that spans the past prices.

    Priors are centred on its stock: the usual opening one, or else an average season's sales.
    """
    knots = np.unique(rows["price"])
    if len(knots) > MOST_EXACT_PRICES:
        # Half-way between even and quantile spacing: fine where rows are, and no wide gaps.
        quantiles = np.quantile(rows["price"], np.linspace(0, 1, _KNOTS))
        inner = np.sqrt(quantiles * np.geomspace(knots[0], knots[-1], _KNOTS))[1:-1]
        knots = np.concatenate([knots[:1], inner, knots[-1:]])
    knots = _spaced(knots)
    if (widening := math.sqrt(_LEAST_SPAN * knots[0] / knots[-1])) > 1.05:
        knots = np.concatenate([knots[:1] / widening, knots, knots[-1:] * widening])
    sold, opening = rows["sales"].mean() * periods, usual_stock(rows, 1)
    stock = opening if sold / _STOCK_RATIO <= opening <= sold * _STOCK_RATIO else sold
    return Problem(prices=knots, periods=periods, stock=min(max(round(stock), 1), MAX_STOCK))


def usual_stock(rows: pd.DataFrame, period: int) -> float:
    """NaN unless half of that period's rows have a stock, since a sell-out alone may give one."""
    stock = rows["stock"][rows["period"] == period]
    return float(stock.quantile(0.5, "lower")) if stock.notna().mean() >= 0.5 else math.nan


def _spaced(prices: Prices) -> Prices:
    kept = [prices[0]]
    for price in prices:
        if min(price / kept[-1], prices[-1] / price) >= _LEAST_GAP:
            kept.append(price)
    if prices[-1] / kept[-1] >= _LEAST_GAP:
        kept.append(prices[-1])
    return np.array(kept)


def strays(rows: pd.DataFrame) -> pd.Series:
    """Which rows hold a number so far from the rest that it may be a slip of the keyboard."""
    return stray_prices(rows) | stray_sales(rows)


def stray_prices(rows: pd.DataFrame) -> pd.Series:
    low, high = rows["price"].quantile(0.02, "higher"), rows["price"].quantile(0.98, "lower")
    return (len(rows) >= _ENOUGH) & ~rows["price"].between(low / _STRAY, high * _STRAY)


def stray_sales(rows: pd.DataFrame) -> pd.Series:
    """A period or a season in which much is always sold is no slip, and nor is a large exposure."""
    sales = rows["sales"].astype(float)
    usual = pd.Series(sales.quantile(0.98, "lower") + 1, rows.index)
    for factor in ("period", "season"):
        groups = sales.groupby(rows[factor], observed=True)
        others = (groups.transform("sum") - sales) / (groups.transform("size") - 1).clip(lower=1)
        usual = np.maximum(usual, others)
    if "exposure" in rows:
        usual *= (rows["exposure"] / rows["exposure"].median()).clip(lower=1)
    return (len(rows) >= _ENOUGH) & (sales > _STRAY_SALES * usual)


def past_ladder(rows: pd.DataFrame) -> Prices:
    """The past prices or, if they are many, round ones across all but their extremes."""
    rows = rows[~stray_prices(rows)]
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


def usage(problem: Problem, rows: pd.DataFrame) -> Float[np.ndarray, "T K"]:
    """The rows in each cell, by their exposure. One between two prices is shared between them."""
    weight = (
        rows["exposure"].fillna(rows["exposure"].mean()).to_numpy() if "exposure" in rows else 1
    )
    knots = np.log(problem.prices)
    place = np.interp(np.log(rows["price"].to_numpy(float)), knots, np.arange(len(knots)))
    period, counts = rows["period"].to_numpy(int) - 1, np.zeros(problem.shape)
    np.add.at(counts, (period, np.floor(place).astype(int)), weight * (1 - place % 1))
    np.add.at(counts, (period, np.ceil(place).astype(int)), weight * (place % 1))
    return counts


def slope_weights(
    knots: Float[Tensor, " K"], counts: Float[np.ndarray, "T K"]
) -> Float[np.ndarray, "T K"]:
    """Weights on the grid whose sum is the least-squares slope in log price, within periods.

    Where the rows' prices never vary within a period, it is the slope across the whole grid.
    """
    if len(knots) == 1:
        return np.zeros_like(counts)
    x, counts = np.log(knots), counts + 1e-9 * max(counts.mean(), 1)
    apart = x - (counts @ x / counts.sum(axis=1))[:, None]
    return counts * apart / (counts * apart**2).sum()
