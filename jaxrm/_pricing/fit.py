"""The posterior of a demand model given a file's rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse, special

from jaxrm._core.problem import Problem
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.model import DemandModel
from jaxrm._pricing import grid, newton
from jaxrm._pricing.counts import Counts
from jaxrm._pricing.levels import SeasonLikelihood
from jaxrm._pricing.prior import FilePrior

Noise = Float[np.ndarray, "R D"]  # standard normal draws of the latents


class Estimate(NamedTuple):
    mean: float
    deviation: float

    def interval(self) -> tuple[float, float]:
        """The central 90%."""
        return self.mean - 1.645 * self.deviation, self.mean + 1.645 * self.deviation


class FileFit:
    """A Gaussian over the linked mean of each cell, the learnt parameters and the log spread.

    Args:
        rows: As `read_sales` gives them.
        problem: The grid to fit on, with rising prices.
        model: None is the default model, with the terms that `FilePrior` adds.
        belief: A stated elasticity.
        levels: Whether seasons have levels of their own.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        problem: Problem,
        model: DemandModel | None = None,
        belief: Estimate | None = None,
        levels: bool = True,
    ) -> None:
        prior = FilePrior(model, problem, believed=belief is not None, levels=levels)
        prior.program.likelihood.check_possible(np.max(rows["sales"].to_numpy(), initial=0))
        self.rows, self.problem, self.doubt = rows, problem, prior.doubt
        self.counts = Counts(prior.program.likelihood)
        likelihood = SeasonLikelihood(rows, problem, self.counts)
        self._cells, self._seasons = likelihood.cells, likelihood.names
        usage = likelihood.to_rows.sum(axis=0).reshape(problem.shape)
        slopes = grid.slope_weights(problem.prices, usage).ravel()
        padded = np.pad(slopes, (0, len(self.counts.likelihood.learnt) + 1))
        with np.errstate(all="ignore"):  # a step too far is refused by its height
            top = newton.climb(prior, likelihood, newton.Opinion(padded, *belief or (0, np.inf)))
        self._top, self.converged = top, top.converged
        self.row_levels = top.data.level[likelihood.season]
        self.free, self.spread = top.outputs[self._cells : -1], float(np.exp(top.outputs[-1]))

        # The doubt that all cells share, which a season's own sales soon settle.
        self._shared = usage.ravel() @ top.root[: self._cells] / max(len(rows), 1)
        self.new_level_variance = self.spread**2 + float(self._shared @ self._shared)

        linked = top.outputs[: self._cells]
        log_mean, nudged = (np.log(self.counts.mean(linked + step)) for step in (0, 1e-4))
        scatter = (slopes * (nudged - log_mean) / 1e-4) @ top.root[: self._cells]
        self.elasticity = Estimate(float(slopes @ log_mean), float(np.linalg.norm(scatter)))

    def linked(self, period: np.ndarray, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Linked mean demand at level 0, and the variance that `new_level_variance` leaves out."""
        matrix, root = self._to(period, price), self._top.root[: self._cells] - self._shared
        variance = [
            ((matrix[first : first + 8192] @ root) ** 2).sum(axis=1)
            for first in range(0, len(period), 8192)
        ]
        return matrix @ self._top.outputs[: self._cells], np.concatenate(variance)

    def level(self, season: str | None) -> Estimate:
        """A season's level. One without rows has the level of any season."""
        if season not in self._seasons:
            return Estimate(0.0, self.spread)
        index, data = self._seasons.get_loc(season), self._top.data
        return Estimate(float(data.level[index]), float(np.sqrt(data.variance[index])))

    def noise(self, count: int, seed: int) -> Noise:
        """Draws in opposite pairs, so that their mean has no error."""
        shape = (count + 1) // 2, self._top.root.shape[1]
        half = np.random.default_rng(seed).standard_normal(shape)
        return np.stack([half, -half], axis=1).reshape(-1, shape[1])[:count]

    def demand(
        self, prices: grid.Prices, noise: Noise, season: str | None, vary: bool = True
    ) -> ModelForecast:
        """A demand on a ladder for each row of noise. With `vary`, the level varies too."""
        moves = self._top.root @ noise.T
        outputs = self._top.outputs[:, None] + moves
        level = self.level(season)
        quantiles = special.ndtri((np.arange(len(noise)) + 0.5) / len(noise))
        levels = level.mean + vary * level.deviation * quantiles / (quantiles.std() or 1)
        if season in self._seasons:  # its sales pin the sum of its level and the cells
            coupling = self._top.data.coupling[[self._seasons.get_loc(season)]]
            levels -= level.deviation**2 * (coupling @ moves[: self._cells])[0]
        periods = self.problem.periods
        period = np.repeat(np.arange(1, periods + 1), len(prices))
        linked = self._to(period, np.tile(prices, periods)) @ outputs[: self._cells] + levels
        parameters = {
            name: np.broadcast_to(value, len(noise))
            for name, value in self.counts.parameters(outputs[self._cells : -1].T).items()
        }
        mean = self.counts.mean(linked.T).reshape(len(noise), periods, len(prices))
        return ModelForecast(mean, parameters, self.counts.likelihood)  # type: ignore[arg-type]

    def _to(self, period: np.ndarray, price: np.ndarray) -> sparse.csr_array:
        return grid.interpolation(self.problem.prices, self.problem.periods, period, price)
