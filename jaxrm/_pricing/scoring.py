"""Predict each row from its period, its price and its season's earlier rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxrm._pricing import levels
from jaxrm._pricing.counts import Column, Counts, Free, Table
from jaxrm._pricing.fit import FileFit

INTERVALS = (0.5, 0.8, 0.95)

_STRATA = (np.arange(32) + 0.5) / 32
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class Forecast(NamedTuple):
    """For each row, the log probability of its sales, and the chances of less and of no more."""

    log_prob: Column
    below: Column
    up_to: Column  # 1 on a sell-out

    def summary(self) -> dict[str, float]:
        """The mean score, and the coverage of central intervals.

        A count that straddles an interval's end counts by the share of its probability inside. Else
        every interval of small counts would seem too wide.
        """
        found = {"log_score": float(self.log_prob.mean())}
        width = self.up_to - self.below
        for share in INTERVALS:
            low, high = (1 - share) / 2, (1 + share) / 2
            inside = self.up_to.clip(low, high) - self.below.clip(low, high)
            whole = (low <= self.below) & (self.below <= high)
            covered = np.where(width > 1e-12, inside / np.maximum(width, 1e-12), whole)
            found[f"coverage_{100 * share:.0f}"] = float(covered.mean())
        return found


def forecast(fit: FileFit, rows: pd.DataFrame) -> Forecast:
    """`rows` are sorted by season and period. Each season starts as a new one."""
    linked, variance = fit.linked(rows["period"].to_numpy(), rows["price"].to_numpy())
    level, level_variance = _levels_so_far(fit, rows, linked)
    nodes = (linked + level)[:, None] + np.sqrt(variance + level_variance)[:, None] * _NODES
    return mixture(fit.counts, rows, nodes, fit.free, _WEIGHTS / _WEIGHTS.sum())


def mixture(
    counts: Counts, rows: pd.DataFrame, linked: Table, free: Free, weights: np.ndarray
) -> Forecast:
    sales, sold_out = rows["sales"].to_numpy(float), rows["sold_out"].to_numpy()
    log_pmf, log_tail = (
        special.logsumexp(method(sales, linked, free), b=weights, axis=1)
        for method in (counts.log_pmf, counts.log_tail)
    )
    return from_logs(log_pmf, log_tail, sold_out)


def from_logs(log_pmf: Column, log_tail: Column, sold_out: np.ndarray) -> Forecast:
    below = -np.expm1(log_tail)
    up_to = np.where(sold_out, 1, below + np.exp(log_pmf))
    return Forecast(np.where(sold_out, log_tail, log_pmf), below, up_to)


def _levels_so_far(fit: FileFit, rows: pd.DataFrame, linked: Column) -> tuple[Column, Column]:
    """The mean and variance of each row's level, given its season's earlier rows."""
    sales, sold_out = rows["sales"].to_numpy(float), rows["sold_out"].to_numpy()
    season, names = pd.factorize(rows["season"])
    mean, variance = np.zeros(len(names)), np.full(len(names), fit.new_level_variance)
    before = np.zeros((2, len(rows)))

    def take_in(some: np.ndarray) -> None:
        whose = season[some]
        before[:, some] = mean[whose], variance[whose]
        centre = (linked[some] + mean[whose])[:, None]
        shift, variance[whose] = levels.updated(
            lambda at: fit.counts.log_prob(sales[some], sold_out[some], centre + at, fit.free),
            variance[whose].clip(1e-12),
        )
        mean[whose] += shift

    by_position = rows.groupby(rows.groupby("season").cumcount().to_numpy()).indices
    for position in range(len(by_position)):  # every season's first row, then its second, ...
        take_in(by_position[position])
    return before[0], before[1]


def fitted_sales(fit: FileFit) -> Column:
    """Each fitted row's expected sales at its season's level, allowing for the stock."""
    rows = fit.rows
    linked = fit.linked(rows["period"].to_numpy(), rows["price"].to_numpy())[0] + fit.row_levels
    expected, stock = fit.counts.mean(linked), rows["stock"].to_numpy()
    short = np.flatnonzero(np.isfinite(stock))
    short = short[fit.counts.log_tail(stock[short], linked[short, None], fit.free)[:, 0] > -7]
    # E min(D, n) is the sum of P(D >= j) up to n, taken over equal strata of j.
    tails = [
        fit.counts.log_tail(np.ceil(stock[short] * stratum), linked[short, None], fit.free)[:, 0]
        for stratum in _STRATA
    ]
    expected[short] = stock[short] * np.exp(tails).mean(axis=0)
    return expected
