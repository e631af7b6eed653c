"""From seasons' names, dates and columns to the numbers that a model is fitted on."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrm._core.problem import Problem
from jaxrm._files.axis import PeriodAxis
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel
from jaxrm._pricing import grid
from jaxrm._pricing.covariates import Coding, date_features
from jaxrm._pricing.ledger import Row, Seasons, Values
from jaxrm._pricing.settings import Settings

Covariates = dict[str, np.ndarray]  # of one season
_FEWEST_DATES = 4  # that show the usual gap between seasons


class Codebook:
    """What a set of rows settles about the model: its grid, covariates, timeline and exposure.

    Args:
        rows: As `read_sales` gives them.
        seasons: They may include some that have no rows. Undated ones drift in this order.
        axis: The periods.
        settings: The model, the ladder and any stated elasticity.
        own: The problem that the seller gave in place of a file.

    Attributes:
        rows: Those to fit. A file's stray values are left out.
        model: With a level. It drifts if it says so, or if it is the default and seasons are dates.
        problem: The grid to fit on, with rising prices.
        exposure: The usual one in each period, which forecasts are for. None if rows have none.
        on_ladder: Whether the model alone will do, as in a simulation: there are no rows yet, and
            the ladder is the grid. An exact conjugate fit is then possible.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        seasons: Seasons,
        axis: PeriodAxis,
        settings: Settings,
        own: Problem | None = None,
    ) -> None:
        model, self._has_own_grid = settings.model or DemandModel(), own is not None
        self.rows = rows = rows if own is not None else rows[~grid.strays(rows)]
        self.seasons = seasons
        self.model = model.with_seasons(level=True, drift=model.is_default and bool(seasons.dates))
        if own is None:
            self.problem = grid.fitting_problem(rows, axis.periods)
        else:
            self.problem = Problem(
                prices=np.unique(own.prices), periods=own.periods, stock=own.stock
            )
        self.exposure = _usual_exposure(rows, axis.periods)

        seen = seasons.only(rows["season"].unique())
        self.coding = Coding.of(seen, rows, axis, default_prior=model.is_default)
        coded = self.coding.encode(seasons)
        if model.is_default:  # it can learn nothing from a constant
            coded = {name: x for name, x in coded.items() if (x != x[:1]).any()}
        else:
            coded = {name: coded[name] for name in model.covariates_used(coded)}
            self.coding = self.coding.restricted(coded)
        # A number as large as a date would lose its last digits in float32.
        self._origins = {n: x.min() for n, x in coded.items() if model.is_default and x.ndim == 1}
        self._coded = {name: x - self._origins.get(name, 0) for name, x in coded.items()}
        self._average = {name: x.sum(axis=0) / max(len(x), 1) for name, x in self._coded.items()}

        is_plain = not (len(rows) or coded or settings.elasticity)
        self.on_ladder = is_plain and np.array_equal(settings.ladder, self.problem.prices)

        days = [date.toordinal() for date in seasons.dates or () if date]
        gaps = np.diff(np.unique(days))
        self._first_day, self._gap = min(days, default=0), np.median(gaps) if len(gaps) else 1
        self.times: list[float] = []
        latest = (max(days) - min(days)) / self._gap if days else -1.0
        for date in seasons.dates or [None] * len(seasons.names):
            self.times.append(self.time(date, latest))
            latest = max(latest, self.times[-1])

    def time(self, date: datetime.date | None, latest: float) -> float:
        """In usual gaps between seasons. One with no date comes after the latest."""
        if date is None or self.seasons.dates is None:
            return latest + 1
        return float((date.toordinal() - self._first_day) / self._gap)

    def history(
        self,
        rows: pd.DataFrame,
        names: list[str] | None = None,
        covariates: dict[str, np.ndarray] | None = None,
        times: Float[np.ndarray, " S"] | None = None,
    ) -> History:
        """Some rows of these seasons, or of those with the given names, covariates and times."""
        period = rows["period"].to_numpy(int)
        exposure = None
        if self.exposure is not None and "exposure" in rows:
            exposure = np.nan_to_num(rows["exposure"].to_numpy() / self.exposure[period - 1], nan=1)
        return History.of_sales(
            season=pd.Index(names or self.seasons.names).get_indexer(rows["season"]),
            period=period,
            price=rows["price"].to_numpy(float),
            demand=rows["sales"].to_numpy(float),
            censored=rows["sold_out"].to_numpy(bool),
            exposure=exposure,
            covariates=covariates or self._coded,
            time=np.array(self.times) if times is None else times,
        )

    def covariates(self, values: Values, date: datetime.date | None) -> Covariates:
        """One season's. What is unknown takes its average, so that seasons share compiled code."""
        known = self.coding.encode_one(values, date)
        return {
            name: known[name] - self._origins.get(name, 0) if name in known else average
            for name, average in self._average.items()
        }

    def slope_weights(self, rows: pd.DataFrame) -> Float[np.ndarray, "T K"]:
        """Weights on log demand whose sum is the elasticity at the prices of some rows."""
        return grid.slope_weights(self.problem.prices, grid.usage(self.problem, rows))

    def can_code(self, row: Row) -> bool:
        """False if the row shows that the grid or the covariates must be chosen again."""
        low, high = self.problem.prices[[0, -1]]
        values = row.covariates or {}
        return not (
            (row.price is not None and not (self._has_own_grid or low <= row.price <= high))
            or (self.on_ladder and row.price not in self.problem.prices)
            or (row.exposure is not None and self.exposure is None)
            or set(self.coding.new_categories(values)) - set(self.coding.unused)
            or (self.model.is_default and self.coding.far_values(values, self.seasons.values))
        )

    def can_date(self, new: Sequence[datetime.date | None]) -> bool:
        """Likewise, for the dates of all the seasons that have opened since."""
        if self.seasons.dates is None:
            return bool(self.seasons.names) or not all(new)
        before = [date for date in self.seasons.dates if date]
        after = [*before, *filter(None, new)]
        return new[-1] is None or (
            len(before) >= _FEWEST_DATES and date_features(before) == date_features(after)
        )


def _usual_exposure(rows: pd.DataFrame, periods: int) -> Float[np.ndarray, " T"] | None:
    """Each period's mean, drawn toward that of all periods as far as chance explains the gap."""
    if "exposure" not in rows or not rows["exposure"].notna().any():
        return None
    exposure = rows["exposure"].dropna()
    groups, overall = exposure.groupby(rows["period"]), exposure.mean()
    noise = np.nan_to_num(groups.var().mean()) / groups.size()
    spread = max(np.nan_to_num(groups.mean().var()) - noise.mean(), 0)
    trust = (spread / (spread + noise)).fillna(0)
    usual = overall + trust * (groups.mean() - overall)
    return usual.reindex(range(1, periods + 1), fill_value=overall).to_numpy(float)
