"""Predict each row from its period, its price and its season's earlier rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxrm._live.counts import Column, Counts, Free, Table
from jaxrm._live.fit import FileFit

INTERVALS = (0.5, 0.8, 0.95)

_LEVEL_STEPS = np.linspace(-5, 5, 201)  # in spreads
_ROWS_AT_ONCE = 8192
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
    levels, season = fit.spread * _LEVEL_STEPS, pd.factorize(rows["season"])[0]
    mean, variance = np.zeros((2, len(rows)))
    starts = np.flatnonzero(np.diff(season, prepend=-1))
    cuts = starts[np.unique(starts // _ROWS_AT_ONCE, return_index=True)[1]]
    for some in map(slice, cuts, [*cuts[1:], None]):
        each = fit.counts.log_prob(
            sales[some], sold_out[some], linked[some, None] + levels, fit.free
        )
        each = np.maximum(each, -1e6)
        before = each.cumsum(axis=0) - each
        before -= before[starts[season[some]] - some.start]
        weights = special.softmax(before - _LEVEL_STEPS**2 / 2, axis=1)
        mean[some] = weights @ levels
        # Huge counts pin a level down more finely than the steps can show.
        variance[some] = np.maximum(
            weights @ levels**2 - mean[some] ** 2, (levels[1] - levels[0]) ** 2 / 12
        )
    return mean, variance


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
