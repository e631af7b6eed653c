"""The likelihood of a file, with each season's demand level integrated out.

A season adds u ~ N(0, spread²) to the linked mean of all its rows. Seasons are independent, so
each needs one integral over u, taken by Gauss-Hermite quadrature about that season's own peak.
Derivatives are central differences, which serve any likelihood and are accurate in float64.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse, special

from jaxrm._core.problem import Problem
from jaxrm._pricing import grid
from jaxrm._pricing.counts import Column, Counts, Free, Table

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_STEP = 1e-3
_SEASONS_AT_ONCE = 4096

Seasons = Float[np.ndarray, " S"]


class Expansion(NamedTuple):
    """The log likelihood near some outputs: the grid's cells, learnt parameters, log spread."""

    height: float
    slope: Float[np.ndarray, " O"]
    cells: sparse.csr_array  # [C, C]: the curvature if the levels were known
    coupling: sparse.csr_array  # [S, C]: the curvature between each level and the cells
    scales: Float[np.ndarray, "P+1 P+1"]  # the curvature in the learnt parameters and log spread
    level: Seasons  # each season's peak
    variance: Seasons  # of its level, given the cells

    def curve(self, jacobian: Float[np.ndarray, "O D"]) -> Float[np.ndarray, "O D"]:
        """The curvature times a matrix. What a level can explain says nothing about the cells."""
        cells, rest = np.split(jacobian, [self.cells.shape[0]])
        product = self.cells @ cells
        for first in range(0, len(self.level), _SEASONS_AT_ONCE):
            some = slice(first, first + _SEASONS_AT_ONCE)
            coupling = self.coupling[some]
            product -= coupling.T @ (self.variance[some, None] * (coupling @ cells))
        return np.concatenate([product, self.scales @ rest])


class SeasonLikelihood:
    def __init__(self, rows: pd.DataFrame, problem: Problem, counts: Counts) -> None:
        self.counts, self.cells = counts, problem.periods * len(problem.prices)
        self.season, self.names = pd.factorize(rows["season"])
        self.sales, self.sold_out = rows["sales"].to_numpy(float), rows["sold_out"].to_numpy(bool)
        self.to_rows = grid.interpolation(
            problem.prices,
            problem.periods,
            rows["period"].to_numpy(int),
            rows["price"].to_numpy(float),
        )
        entries = np.ones(len(rows)), (self.season, np.arange(len(rows)))
        self._by_season = sparse.csr_array(entries, shape=(len(self.names), len(rows)))

    def expand(self, outputs: Float[np.ndarray, " O"], guess: Seasons) -> Expansion:
        linked, free = self.to_rows @ outputs[: self.cells], outputs[self.cells : -1]
        spread = np.exp(outputs[-1])
        level, variance, weight = peaks(
            lambda levels: self._log_prob(linked[:, None] + levels[self.season], free),
            self._by_season.dot,
            spread**2,
            guess,
        )
        nodes = level[:, None] + np.sqrt(variance)[:, None] * _NODES
        at = linked[:, None] + nodes[self.season]
        centre = self._by_season @ self._log_prob(at, free)
        squares = (nodes / spread) ** 2
        joint = centre - squares / 2 + _LOG_WEIGHTS + np.log(variance / spread**2)[:, None] / 2
        marginal = special.logsumexp(joint, axis=1, keepdims=True) if len(joint) else joint
        share = np.exp(joint - marginal)
        change = self._log_prob(at + _STEP, free) - self._log_prob(at - _STEP, free)
        slope = self.to_rows.T @ (share[self.season] * change).sum(axis=1) / (2 * _STEP)

        # Louis's identity: the mean curvature, less the variance of the slope, over the level.
        scores, bends = [], []
        for move in _STEP * np.eye(len(free)):
            up, down = (self._by_season @ self._log_prob(at, free + m) for m in (move, -move))
            scores.append((up - down) / (2 * _STEP))
            bends.append((share * (2 * centre - up - down)).sum() / _STEP**2)
        score = np.stack([*scores, squares - 1])
        mean_score = (score * share).sum(axis=2)
        scatter = score - mean_score[..., None]
        scales = np.diag([*bends, 2 * (share * squares).sum()])
        for i, j in itertools.combinations(range(len(free)), 2):
            move = _STEP * np.isin(np.arange(len(free)), (i, j))
            both = self._by_season @ (
                self._log_prob(at, free + move) + self._log_prob(at, free - move)
            )
            together = (share * (2 * centre - both)).sum() / _STEP**2
            scales[i, j] = scales[j, i] = (together - bends[i] - bends[j]) / 2
        scales -= np.einsum("isq,jsq->ij", scatter * share, scatter)
        values, vectors = np.linalg.eigh(np.nan_to_num(scales))

        weighted = sparse.diags_array(weight) @ self.to_rows
        return Expansion(
            height=float(marginal.sum()),
            slope=np.concatenate([slope, mean_score.sum(axis=1)]),
            cells=self.to_rows.T @ weighted,
            coupling=self._by_season @ weighted,
            scales=vectors * np.abs(values) @ vectors.T,
            level=level,
            variance=variance,
        )

    def _log_prob(self, linked: Table, free: Free) -> Table:
        return self.counts.log_prob(self.sales, self.sold_out, linked, free)


def peaks(
    log_prob: Callable[[Table], Table],
    total: Callable[[Column], Seasons],
    prior_variance: Any,
    level: Seasons,
) -> tuple[Seasons, Seasons, Column]:
    """Each season's likeliest level and its variance, and each row's curvature there.

    `log_prob` takes some levels for each season, and `total` adds its rows up by season.
    """
    for steps in range(50):
        down, centre, up = log_prob(np.add.outer(level, (-_STEP, 0, _STEP))).T
        weight = np.maximum(2 * centre - up - down, 0) / _STEP**2
        variance = 1 / (total(weight) + 1 / prior_variance)
        step = variance * (total(up - down) / (2 * _STEP) - level / prior_variance)
        reach = 2 / (1 + steps / 4)  # shrinks, so that overshooting cannot cycle
        level = level + step.clip(-reach, reach)
        if not (step**2 > 1e-4 * variance).any():
            break
    return level, variance, weight


def updated(log_prob: Callable[[Table], Table], prior_variance: Seasons) -> tuple[Seasons, Seasons]:
    """The mean and variance of levels that start about 0, after one row of each season."""
    level, variance, _ = peaks(log_prob, np.asarray, prior_variance, np.zeros_like(prior_variance))
    nodes = level[:, None] + np.sqrt(variance)[:, None] * _NODES
    joint = log_prob(nodes) - nodes**2 / prior_variance[:, None] / 2 + _LOG_WEIGHTS
    share = special.softmax(joint, axis=1)
    mean = (share * nodes).sum(axis=1)
    return mean, (share * (nodes - mean[:, None]) ** 2).sum(axis=1)
