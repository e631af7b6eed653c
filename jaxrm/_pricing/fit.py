"""A ledger's posterior: the simulator's fit and filter, addressed by seasons' names and dates."""

import datetime
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxrm._core.problem import Problem
from jaxrm._data.rows import Sales
from jaxrm._files.axis import PeriodAxis
from jaxrm._inference.base import Inference
from jaxrm._inference.seasons import GaussianPenalty, Level, SeasonFit, fit_seasons, host
from jaxrm._inference.seasons.state import LEVEL, Shared
from jaxrm._pricing import grid
from jaxrm._pricing.covariates import Coding
from jaxrm._pricing.ledger import Ledger, Row, Seasons
from jaxrm._pricing.settings import Estimate, Settings

_REFIT_GROWTH = 1.25  # of the rows, as in a simulation
_CONFLICT, _LEAST_DOUBT = 2, 0.1  # in standard deviations; and the least that a statement has

Covariates = dict[str, np.ndarray]  # of one season
Cells = Float[np.ndarray, "T K"]


class _Timeline(NamedTuple):
    """Seasons in time order. Drift takes one step in a usual gap between them."""

    names: list[str]
    times: list[float]  # days if seasons are dates, and otherwise their number
    usual_gap: float
    dated: bool

    @classmethod
    def of(cls, seasons: Seasons) -> "_Timeline":
        days = [float(date.toordinal()) for date in seasons.dates or () if date]
        gaps = np.diff(np.unique(days))
        usual_gap = float(np.median(gaps)) if len(gaps) else 1.0
        undated = usual_gap * np.arange(1, len(seasons.names) - len(days) + 1)
        return cls(seasons.names, [*days, *(undated + max(days, default=0))], usual_gap, bool(days))

    def time_of_new(self, date: datetime.date | None) -> float:
        if self.dated and date is not None:
            return float(date.toordinal())
        return max(self.times, default=0) + self.usual_gap


class SalesFit:
    """The posterior given some rows.

    Args:
        rows: As `read_sales` gives them.
        seasons: In time order. They may include some that have no rows.
        axis: The periods.
        problem: The grid to fit on, with rising prices.
        settings: The model, the inference and any stated elasticity.

    Attributes:
        conflict: The elasticity that the rows alone give, if the stated one is far from it.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        seasons: Seasons,
        axis: PeriodAxis,
        problem: Problem,
        settings: Settings,
    ) -> None:
        model, self.stated = settings.model, settings.elasticity
        default_prior = model is None or model.is_default
        seen = seasons.only(rows["season"].unique())
        self.coding = Coding.of(seen, rows, axis, default_prior=default_prior)
        self.rows, self.seasons, self.problem = rows, seasons, problem
        self._timeline, self._filtered = _Timeline.of(seasons), 0
        self._index = pd.Index(seasons.names)
        self._levels: dict[str, Level] = {}  # of the seasons that the filter has touched
        self._covariates = self.coding.encode(seasons)
        if default_prior:  # it can learn nothing from a constant
            self._covariates = {n: x for n, x in self._covariates.items() if (x != x[:1]).any()}
        elif not seasons.names:  # a user's prior needs each covariate's shape
            self._covariates = {n: np.zeros((1, *x.shape[1:])) for n, x in self._covariates.items()}
        self.conflict: Estimate | None = None
        self._is_fixed = False
        self.slope_weights = grid.slope_weights(problem.prices, grid.usage(problem, rows))

        self.posterior = self._fitted(
            functools.partial(fit_seasons, model, problem, self.sales(rows)), settings.inference
        )
        if not default_prior:
            self.coding = self.coding.restricted(self.posterior.problem.covariates)

    def _fitted(self, fit: Callable[..., SeasonFit], inference: Inference | None) -> SeasonFit:
        stated, alone = self.stated, None
        if stated is None:
            return fit(inference)
        if stated.deviation:
            weighed = fit(inference, penalty=GaussianPenalty(self.slope_weights, *stated))
            alone = Estimate(*weighed.contrast(self.slope_weights)).without(stated)
        elif self.rows["price"].nunique() > 1:
            alone = Estimate(*fit(None).contrast(self.slope_weights))
        if alone is not None:
            doubt = math.hypot(alone.deviation, max(stated.deviation, _LEAST_DOUBT))
            self.conflict = alone if abs(alone.mean - stated.mean) > _CONFLICT * doubt else None
        if stated.deviation and self.conflict is None:
            return weighed
        self._is_fixed = True
        return fit(inference, fixed_elasticity=stated.mean)

    def sales(self, rows: pd.DataFrame) -> Sales:
        """Some rows of the fit's seasons, as inference takes them."""
        times = np.array(self._timeline.times[: len(self._index)])
        return Sales(
            self._index.get_indexer(rows["season"]),
            rows["period"].to_numpy(int),
            rows["price"].to_numpy(float),
            rows["sales"].to_numpy(float),
            rows["sold_out"].to_numpy(bool),
            self._covariates,
            (times - times[0]) / self._timeline.usual_gap if len(times) else None,
        )

    def filter(self, new: list[Row], ledger: Ledger) -> bool:
        """Take in rows by a step each. False, with nothing done, if they call for a new fit."""
        history, (low, high) = ledger.history(), self.problem.prices[[0, -1]]
        values = {season: ledger.recorded_values(season) for season in {row.season for row in new}}
        if (
            len(self.rows) + self._filtered + len(new) > _REFIT_GROWTH * len(self.rows)
            or any(map(self.coding.new_categories, values.values()))
            or (ledger.problem is None and not all(low <= row.price <= high for row in new))
        ):
            return False
        for row in new:
            date = history.date_of(row.season)
            level = self.level(row.season, date)
            if row.season not in self._levels and row.season not in self._index:
                self._add_season(row.season, date)
            covariates = self.coding.encode_one(values[row.season], date)
            seen = map(np.asarray, (row.period, row.price, row.sales, row.sales == row.stock))
            shared, level = host.call(
                _observe, self.posterior, level, self._complete(covariates), *seen
            )
            self.posterior, self._levels[row.season] = self.posterior.replace(shared=shared), level
        self._filtered += len(new)
        return True

    def _add_season(self, season: str, date: datetime.date | None) -> None:
        time = self._timeline.time_of_new(date)
        self._timeline.names.append(season)
        self._timeline.times.append(time)

    def level(self, season: str | None, date: datetime.date | None = None) -> Level:
        """A season's level. One without rows drifts on from the season nearest in time."""
        if season in self._levels:
            return self._levels[season]
        if season in self._index:
            return self.posterior.level(self._index.get_loc(season))
        names, times, usual_gap, _ = self._timeline
        if not names:
            return self.posterior.open()
        gaps = np.abs(np.array(times) - self._timeline.time_of_new(date)) / usual_gap
        nearest = len(gaps) - 1 - int(gaps[::-1].argmin())
        return self.posterior.open(self.level(names[nearest]), gaps[nearest])

    def typical_level(self) -> Level:
        """The average of the fitted seasons' levels, with no spread of its own."""
        levels = self.posterior.level(np.arange(max(len(self._index), 1)))
        average = Level(*(np.asarray(each).mean(axis=0) for each in levels))
        return average._replace(variance=average.variance * 0)

    def against_typical(self, level: Level) -> float:
        """A season's demand as a multiple of a typical season's, covariates aside."""
        both = level, self.typical_level()
        own, typical = (x.mean[LEVEL] + x.slope[LEVEL] @ self.posterior.shared.offset for x in both)
        return float(np.exp(own - typical))

    def _complete(self, covariates: Covariates) -> Covariates:
        """With the past average for those left out, so that all seasons share compiled code."""
        usual = self.posterior.problem.covariates
        return {
            name: np.asarray(covariates.get(name, each), np.float32) for name, each in usual.items()
        }

    def elasticity(self, covariates: Covariates | None = None) -> Estimate:
        """The slope of log demand in log price, averaged over the rows' periods and prices."""
        if self._is_fixed and self.stated is not None:
            return Estimate(self.stated.mean, 0.0)
        found = self.posterior.contrast(self.slope_weights, self._complete(covariates or {}))
        return Estimate(float(found[0]), max(float(found[1]), 1e-6))  # only a stated one has none

    def season(self, prices: grid.Prices, covariates: Covariates) -> Problem:
        """As a policy's belief reads it: the ladder and the covariates."""
        known = self._complete(covariates)
        return Problem(prices=prices, periods=self.problem.periods, stock=1, covariates=known)

    def typical_demand(self, prices: grid.Prices) -> tuple[Cells, Cells]:
        """The mean and the deviation of the linked mean, in a season of usual covariates."""
        given = self.posterior, self.typical_level(), prices.astype(np.float32)
        return host.call(_moments, *given)


def _observe(
    posterior: SeasonFit, level: Level, covariates: Covariates, *row: Array
) -> tuple[Shared, Level]:
    posterior, level = posterior.observe(level, covariates, *row)
    return posterior.shared, level


def _moments(posterior: SeasonFit, level: Level, prices: Float[Array, " K"]) -> tuple[Array, Array]:
    return posterior.moments(level, None, prices)
