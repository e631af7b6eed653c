"""A fitted history of seasons, from any season of which pricing can go on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxrm._core import pytrees, rng
from jaxrm._core.arrays import JitInput, Tensor
from jaxrm._core.lazy import pandas as pd
from jaxrm._core.problem import Problem
from jaxrm._data.rows import Covariates, Sales
from jaxrm._inference.base import Diagnostics
from jaxrm._inference.seasons import by_row, draws, filtering, reports
from jaxrm._inference.seasons.hierarchy import Hierarchy
from jaxrm._inference.seasons.host import MANY_ROWS, call
from jaxrm._inference.seasons.joint_scales import JointScales, SeasonMeans, integrate
from jaxrm._inference.seasons.sales import rows_of
from jaxrm._inference.seasons.scales import ScalePosterior
from jaxrm._inference.seasons.state import Level, Shared
from jaxrm._model.covariates import of_season
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.program import Latents, Outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Given = Mapping[str, ArrayLike] | None
Grid = Float[Array, "T K"]
Column = Float[np.ndarray, " N"]


class SeasonFit(pytrees.Node):
    """The posterior of the shared latents, and of every fitted season's level given them.

    A `Level` stands for one open season, and many can be open at once. Methods that take one are
    pure JAX. Covariates that they are not given take their average over the fitted seasons.

    Attributes:
        diagnostics: Counts of trouble.
        doubt: Why a Gaussian approximation may mislead on this prior, if it may.
        steps: The Gauss-Newton steps that it took.
    """

    model: Hierarchy
    shared: Shared
    season_levels: Level  # padded
    time: Float[np.ndarray, " S"]  # padded
    seasons: Int[JitInput, ""]
    scale_posterior: ScalePosterior  # Laplace's holds each scale given the others
    season_means: SeasonMeans | None  # None if there is nothing to integrate, or a sampler did
    unconstrained: Float[JitInput, " P"]
    diagnostics: Diagnostics
    steps: Int[np.ndarray, ""]
    doubt: str | None
    log_evidence: Float[np.ndarray, ""] | None  # only with discrete latents

    def __repr__(self) -> str:
        return f"SeasonFit({self.seasons} seasons)"

    @property
    def problem(self) -> Problem:
        return self.model.predictor.problem

    @property
    def likelihood(self) -> Likelihood:
        return self.model.predictor.program.likelihood

    @property
    def parameters(self) -> Parameters:
        """The likelihood's, at the posterior's centre."""
        return self.model.predictor.parameters(self.unconstrained)

    @property
    def converged(self) -> bool:
        return not self.diagnostics.unconverged

    def level(self, season: Int[ArrayLike, "*S"]) -> Level:
        """Resume fitted seasons, as the refit left them."""
        traced = isinstance(season, jax.Array)
        return Level(*((jnp.asarray(x) if traced else x)[season] for x in self.season_levels))

    def open(self, after: Level | None = None, gap: Float[JitInput, "*S"] | float = 1.0) -> Level:
        """A new season, `gap` later than another. Default: than the last one fitted."""
        before = self.level(self.seasons - 1) if after is None else after
        return before.next(self.shared.scales, gap)

    def observe(
        self,
        level: Level,
        covariates: Given,
        period: ArrayLike,
        price: ArrayLike,
        count: ArrayLike,
        censored: ArrayLike,
    ) -> tuple["SeasonFit", Level]:
        """Take in one row by a filter step. Other seasons' levels stay valid."""
        row = self.model.cells(period, jnp.asarray(price)), count * 1.0, censored
        rows = jax.tree.map(lambda each: jnp.asarray(each)[None], row)
        shared, level, _ = filtering.observe(
            self.model.predictor, self.shared, level, self._known(covariates), *rows
        )
        return self.replace(shared=shared), level

    def forecast(
        self,
        level: Level,
        covariates: Given = None,
        key: PRNGKeyArray | None = None,
        *,
        exploration: ArrayLike = 1.0,
        vary_level: bool = False,
        prices: Float[ArrayLike, "*T K"] | None = None,
    ) -> ModelForecast:
        """A draw of one season's demand or, with no key, the posterior's centre.

        The level is at its mean given the drawn latents, unless `vary_level`. `exploration`
        multiplies the draw's distance from the centre. `prices` default to the grid's.
        """
        outputs = draws.draw(self._outputs(level, covariates), self.shared, key, exploration)
        if vary_level and key is not None:
            noise = exploration * level.variance**0.5 * rng.normal(rng.subkey(key, 1), ())
            outputs = outputs.at[: self.model.predictor.program.layout.cells].add(noise)
        return self.model.forecast(outputs, prices)

    def moments(
        self, level: Level, covariates: Given = None, prices: Float[ArrayLike, "*T K"] | None = None
    ) -> tuple[Grid, Grid]:
        """The mean and the standard deviation of one season's linked mean, its level included."""
        cells = self.model.ladder(prices)
        mean, root = draws.moments(self._outputs(level, covariates), self.shared)
        variance = (cells.take(root) ** 2).sum(axis=-1) + level.variance
        return cells.shifted(cells.take(mean)), jnp.sqrt(variance)

    def contrast(
        self, weights: Float[Tensor, "T K"], covariates: Given = None
    ) -> tuple[float, float]:
        """On the host: the mean and deviation of Σ weights · log mean demand, in a new season."""
        known = {name: np.asarray(value, float) for name, value in (covariates or {}).items()}
        mean, deviation = call(_contrast, self, np.asarray(weights, float), known)
        return float(mean), float(deviation)

    def fitted(self, sales: Sales) -> Column:
        """On the host: the linked mean of each fitted row, at its season's level."""
        rows, slots, _ = rows_of(self.model, sales)
        return (
            call(
                by_row.fitted,
                self.model,
                self.shared,
                self.season_levels,
                rows,
                optimise=len(slots) > 10 * MANY_ROWS,
            )
            .ravel()[slots]
            .astype(float)
        )

    def predict(self, sales: Sales, levels: Level | None = None) -> tuple[Column, Column]:
        """On the host: the mean and variance of each row's linked mean, before it is seen.

        A row is predicted from the fit and from its own season's earlier periods. Each season
        starts from its entry in `levels`. Default: it is new, and comes after those fitted.
        """
        order = np.argsort(sales.period, kind="stable")
        columns = (np.asarray(column)[order] for column in sales[:5])
        rows, slots, time = rows_of(self.model, Sales._make((*columns, *sales[5:])))
        if levels is None:
            later = time + 1 if sales.time is None else time - self.time[self.seasons - 1]
            levels = self.open(self.level(np.full(len(time), self.seasons - 1)), later.clip(0))
        levels = Level(
            *(np.asarray(x)[np.arange(len(rows.gap)).clip(max=len(x) - 1)] for x in levels)
        )
        found = np.empty((2, len(order)))
        before = call(
            by_row.predicted, self.model, self.shared, levels, rows, optimise=len(slots) > MANY_ROWS
        )
        found[:, order] = before.reshape(2, -1)[:, slots]
        return found[0], found[1]

    def levels(self) -> pd.DataFrame:
        """Each season's level and drift, with their standard deviations."""
        seasons = self.level(np.arange(self.seasons))
        return reports.levels(self.shared, seasons, self.joint_scales().variance)

    def scales(self) -> pd.DataFrame:
        """The learnt scales, with 90% intervals."""
        return reports.scales(self.model, self.joint_scales().posterior)

    def joint_scales(self) -> JointScales:
        """On the host: the scales of level and drift, each with the other integrated out."""
        if self.season_means is None or not self.converged:
            return JointScales(self.scale_posterior, np.zeros((self.seasons, 2)))
        time = self.time[: self.seasons]
        return integrate(self.model, self.season_means, time, self.scale_posterior)

    def effects(self) -> pd.DataFrame:
        """On the host: what one unit of each covariate adds to the linked mean."""
        return reports.effects(self.model.predictor, self.shared)

    def site(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """On the host: the mean and standard deviation of one of the prior's sites."""
        return call(_site, self, name)

    def plot(
        self,
        seasons: Sequence[object] | None = None,
        columns: Mapping[str, Sequence[str]] | None = None,
    ) -> "Figure":
        """The covariates' effects and the level over time, with 90% intervals.

        `seasons` are their places on the x axis, such as dates. `columns` names the columns of
        vector covariates.
        """
        from jaxrm._plots.seasons import figure  # matplotlib is slow to import

        levels = self.levels() if seasons is None else self.levels().set_axis(seasons)
        return figure(self.effects(), levels, self.model.drift, columns)

    def _known(self, covariates: Given) -> Covariates:
        return of_season(covariates or {}, self.problem.covariates, required=False)

    def _outputs(self, level: Level, covariates: Given) -> Callable[[Latents], Outputs]:
        return draws.outputs_of(self.model.predictor, self.shared, level, self._known(covariates))


def _contrast(fit: SeasonFit, weights: Grid, covariates: Covariates) -> tuple[Array, Array]:
    known = of_season(covariates, fit.problem.covariates, required=False)
    outputs = draws.outputs_of(fit.model.predictor, fit.shared, fit.open(), known)

    def total(latents: Latents) -> Float[Array, ""]:
        return (weights * jnp.log(fit.model.forecast(outputs(latents), None).mean)).sum()

    mean, root = draws.moments(total, fit.shared)
    return mean, jnp.linalg.norm(root)


def _site(fit: SeasonFit, name: str) -> tuple[Array, Array]:
    mean, root = draws.moments(lambda at: 1.0 * fit.model.predictor.sites(at)[name], fit.shared)
    return mean, jnp.linalg.norm(root, axis=-1)
