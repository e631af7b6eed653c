"""Rank models by how well each predicts what it has not seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._core.problem import Problem
from jaxrm._inference import held_out
from jaxrm._inference.base import Inference
from jaxrm._inference.fit import checked_posterior, read
from jaxrm._inference.posterior import Posterior
from jaxrm._model.history import Observations
from jaxrm._model.model import DemandModel, Fitted
from jaxrm._pricing.codebook import Codebook
from jaxrm._pricing.ledger import Seasons
from jaxrm._pricing.opening import Sales, opened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VIEWS = ("period", "price", "season")


class Comparison(pd.DataFrame):
    """What `compare` returns: a row for each model, best first.

    `elpd` is the summed held-out log probability, and `difference` how far that is behind the best.
    Each has a standard error. `left_out` is "row" or "season". `unreliable` counts the scores
    that rest on uneven weights, and `method` says how the model was fitted.

    Attributes:
        posteriors: Each model's, by name.
    """

    _metadata: ClassVar[list[str]] = ["posteriors", "_scores"]
    posteriors: dict[str, Posterior]
    _scores: pd.DataFrame  # of each row or season that was left out

    def losses(self, by: str = "period") -> pd.DataFrame:
        """What each model loses to the best, by "period", "price" or "season".

        They add up to `difference`. But where seasons were left out, a period's or a price's rows
        are each scored given the rest of their season.
        """
        return self._losses([checks.one_of("by", by, _VIEWS)])[by]

    def plot_losses(self) -> Figure:
        """`losses` by period and by price."""
        from jaxrm._plots.checks import losses  # matplotlib is slow to import

        return losses(self._losses(_VIEWS[:2]))

    def _losses(self, views: Sequence[str]) -> dict[str, pd.DataFrame]:
        from jaxrm._plots.checks import binned

        best, lost = self.posteriors[self.index[0]], self._scores[self.index]
        seasons = best.history.season
        if self["left_out"].iloc[0] == "season":
            if "season" in views:
                seasons = np.unique(seasons)
            else:
                lost = pd.DataFrame(
                    {x: held_out.by_row(self.posteriors[x], 0).values for x in lost}
                )
        columns = {
            "period": best.history.rows.period,
            "price": binned(np.nanmean(best.offered_prices(), axis=1)),
            "season": seasons,
        }
        lost = lost.rsub(lost.iloc[:, 0], axis=0)
        return {by: lost.groupby(columns[by]).sum().rename_axis(by) for by in views}


def compare(
    models: Mapping[str, DemandModel],
    problem: Problem | Sales,
    observations: Observations | None = None,
    inference: Inference | None = None,
    *,
    draws: int = 1000,
    seed: int = 0,
    covariates: Sequence[str] = (),
    **reading: Any,
) -> Comparison:
    """Fit each model as `fit` does, and score it on each row in turn, with that row left out.

    If any model has a level or a drift, all are scored a season at a time. Scores come from
    Pareto-smoothed importance sampling, and from fitting again where that is not sound.

    Args:
        models: By name.
        problem: The grid of `observations`; or a sales file, in place of both.
        observations: As `fit` takes them.
        inference: For every model. Default: as in `fit`.
        draws: From each posterior.
        seed: Decides the draws.
        covariates: Columns for the default prior to use; of a sales file, all that are to be read.
        **reading: For a sales file, `Pricer`'s options for reading one.
    """
    checks.instance("models", models, Mapping, 'like {"default": jaxrm.DemandModel()}')
    if not models:
        raise ValueError("models is empty; give at least one")
    for name, model in models.items():
        checks.instance(f"the model {name!r}", model, DemandModel, "a jaxrm.DemandModel")
    draws = checks.whole_number("draws", draws, least=100, most=10**5)
    seed = checks.whole_number("seed", seed, least=0, most=2**63 - 1)
    if isinstance(problem, Problem):
        if reading:
            raise ValueError(
                f"{next(iter(reading))}= is for a sales file, and not for observations"
            )
        fitted = {name: read(x, problem, observations, covariates) for name, x in models.items()}
    elif observations is not None:
        raise ValueError("give a Problem and observations, or a sales file alone")
    else:
        fitted = _of_sales(models, problem, covariates, reading)
    if len(next(iter(fitted.values())).history) < 2:
        raise ValueError("models are compared on what was seen; give at least two observations")
    posteriors = {
        name: checked_posterior(x, inference, draws, seed, name) for name, x in fitted.items()
    }
    return _table({str(name): each for name, each in posteriors.items()})


def _of_sales(
    models: Mapping[str, DemandModel], sales: Sales, covariates: Sequence[str], reading: dict
) -> dict[str, Fitted]:
    """Each model as `Pricer` would fit it."""
    found = {}
    for name, model in models.items():
        stated = {"model": model, "inference": None, "elasticity": None, "terms": None}
        ledger, settings = opened(sales, None, None, covariates, reading, **stated)
        sales = history = ledger.history()  # so that the file is read once
        book = Codebook(history.rows, Seasons.of(history), history.axis, settings, None)
        found[name] = Fitted(book.model, book.problem, book.history(book.rows))
    return found


def _table(posteriors: dict[str, Posterior]) -> Comparison:
    by_season = any(each.belief.has_level for each in posteriors.values())
    if by_season and len(np.unique(next(iter(posteriors.values())).history.season)) < 2:
        raise ValueError("a model with levels is scored a season at a time, and there is only one")
    score = held_out.by_season if by_season else held_out.by_row
    scores = {name: score(each) for name, each in posteriors.items()}
    each = pd.DataFrame({name: found.values for name, found in scores.items()})
    each = each[each.sum().sort_values(ascending=False, kind="stable").index]
    behind = each.rsub(each.iloc[:, 0], axis=0)
    table = Comparison(
        {
            "elpd": each.sum(),
            "elpd_se": each.std(ddof=0) * len(each) ** 0.5,
            "difference": behind.sum().clip(lower=0),
            "difference_se": behind.std(ddof=0) * len(each) ** 0.5,
            "left_out": "season" if by_season else "row",
            "unreliable": [scores[name].unreliable for name in each],
            "method": [type(posteriors[name].belief.parts.method).__name__ for name in each],
        }
    )
    table.posteriors, table._scores = posteriors, each
    return table
