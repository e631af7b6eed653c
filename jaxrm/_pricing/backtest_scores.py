"""Score models on seasons that they were not fitted to, beside simpler ones."""

import copy
import datetime
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrm import likelihoods
from jaxrm._core.problem import Problem
from jaxrm._core.type_aliases import Keywords
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import Remarks, plural, quote
from jaxrm._files.history import SalesHistory
from jaxrm._files.questions import Unclear
from jaxrm._files.reader import read_sales
from jaxrm._files.tables import Source
from jaxrm._model.model import DemandModel
from jaxrm._pricing import cautions, grid, scoring
from jaxrm._pricing.codebook import Codebook
from jaxrm._pricing.ledger import Seasons, covariate_table
from jaxrm._pricing.settings import Settings
from jaxrm._pricing.start import Start

Models = Mapping[str, DemandModel | None]  # None is the default

_GAMMA_SHAPE, _GAMMA_RATE = 10, 1


class Split(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame
    seasons: Seasons  # of both
    axis: PeriodAxis


def every_fourth(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Hold out seasons whose numbers divide by four or, if that is no quarter, every fourth."""
    season, names = pd.factorize(rows["season"])
    if len(names) < 2:
        raise ValueError("a backtest needs two seasons or more, or a second file given with test=")
    held = np.array([name.isdecimal() and int(name[-2:]) % 4 == 0 for name in names])
    if not 0.15 <= held.mean() <= 0.35:
        held = np.arange(len(names)) % 4 == min(3, len(names) - 1)
    return rows[~held[season]], rows[held[season]]


def split(
    history: SalesHistory, source: Source | None, reading: Keywords, remarks: Remarks
) -> Split:
    """`source` holds the seasons to score, if they are in a second file."""
    first = Seasons.of(history)
    if source is None:
        return Split(*every_fourth(history.rows[~grid.strays(history.rows)]), first, history.axis)
    try:
        test = read_sales(source, axis=history.axis, **reading)
        rows, second = test.rows, Seasons.of(test)
        names = second.names
        if set(names) & set(first.names):  # test seasons are new ones, so their names must differ
            rows, names = rows.assign(season=rows["season"] + "\n"), [f"{n}\n" for n in names]
        if missing := first.values.columns.difference(second.values.columns).tolist():
            raise ValueError(f"there is no covariate {quote(missing[0])}")
        columns = {name: [*each, *second.values[name]] for name, each in first.values.items()}
        values = covariate_table(columns, first.names + names)
    except Unclear:
        raise
    except ValueError as error:
        where = "" if isinstance(source, pd.DataFrame) else f" {source}"
        raise ValueError(f"in the test file{where}: {error}") from None
    remarks.warnings += [f"In the test file: {each}" for each in test.warnings]
    if len(history.rows.merge(test.rows)) > len(rows) / 2:
        remarks.warnings.append(
            "Most rows of the test file are in the first file too, so they are not held out."
        )
    dates = first.dates and [*first.dates, *(second.dates or [None] * len(names))]
    return Split(history.rows, rows, _in_time_order(Seasons(values, dates)), history.axis)


def _in_time_order(seasons: Seasons) -> Seasons:
    """By date, else by number, else as they came."""
    keys: list[datetime.date] | list[tuple[int, str]]
    if seasons.dates is not None:
        keys = [date or datetime.date.max for date in seasons.dates]
    elif all(name.isdecimal() for name in seasons.names):
        keys = [(len(name.lstrip("0")), name.lstrip("0")) for name in seasons.names]
    else:
        return seasons
    return seasons.take(sorted(range(len(keys)), key=keys.__getitem__))


def scores(data: Split, settings: Settings, models: Models, remarks: Remarks) -> pd.DataFrame:
    """By model. Errors count a season's rows as one, since they share its level."""
    train, test, seasons, axis = data
    pooled = copy.copy(next(iter(models.values())) or DemandModel())
    pooled.level = pooled.drift = False
    predictions, elasticities = {}, {}
    first = f"{next(iter(models))} " * (len(models) > 1)
    for name, model in {**models, f"{first}without season levels": pooled}.items():
        start = Start(Codebook(train, seasons, axis, settings._replace(model=model)), settings)
        if model is pooled and start.state.belief.diagnostics.unconverged:
            continue
        cautions.check_fit(start.state.belief.diagnostics, f"the fit of {quote(name)}")
        book, posterior = start.codebook, start.posterior(start.state)
        predictions[name] = scoring.predict(posterior, book.history(test), held_out=True)
        elasticities[name] = start.elasticity(start.state, book.rows).mean
    remarks.notes += [
        f"Covariate {quote(name)} has values in held-out seasons alone; they count as average."
        for name, known in start.codebook.coding.columns.items()
        if known is not None and not seasons.values[name].isin(known).all()
    ]
    sizes = (plural(each["season"].nunique(), "season") for each in (train, test))
    remarks.notes.append("Fitted on {} and scored on {}.".format(*sizes))
    exposures = _exposure(train, train), _exposure(test, train)
    rate = max(train["sales"].sum(), 0.5) / exposures[0].sum() * exposures[1]
    predictions["one Poisson rate"] = scoring.Prediction(likelihoods.poisson(), np.log(rate), 0, {})
    problem = start.codebook.problem
    predictions["Gamma(10, 1) per cell"] = _gamma_per_cell(train, test, problem, *exposures)

    by_row = {name: each.scores(test) for name, each in predictions.items()}
    table = pd.DataFrame({name: each.mean() for name, each in by_row.items()}).T
    logs = pd.DataFrame({name: each["log_score"] for name, each in by_row.items()})
    behind = logs.rsub(logs[table["log_score"].idxmax()], axis=0)
    errors = {"log_score_se": _error(logs, test), "difference_se": _error(behind, test)}
    table = table.assign(difference=behind.mean(), **errors, elasticity=pd.Series(elasticities))
    return table.rename_axis("model")


def _error(values: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    """The standard error of each column's mean, clustered by season. NaN with one season."""
    totals = (values - values.mean()).groupby(rows["season"].to_numpy()).sum()
    return totals.std() * len(totals) ** 0.5 / len(values)


def _exposure(rows: pd.DataFrame, train: pd.DataFrame) -> np.ndarray:
    if "exposure" not in rows or "exposure" not in train:
        return np.ones(len(rows))
    return rows["exposure"].to_numpy() / train["exposure"].mean()


def _gamma_per_cell(
    train: pd.DataFrame, test: pd.DataFrame, problem: Problem, *exposures: np.ndarray
) -> scoring.Prediction:
    """The paper's prior. A row counts toward the nearest price of the grid."""
    edges = np.sqrt(problem.prices[1:] * problem.prices[:-1])
    seen, asked = (
        (rows["period"].to_numpy() - 1) * len(problem.prices)
        + np.searchsorted(edges, rows["price"])
        for rows in (train, test)
    )
    cells = problem.periods * len(problem.prices)
    shape = _GAMMA_SHAPE + np.bincount(seen, train["sales"], cells)[asked]
    rate = _GAMMA_RATE + np.bincount(seen, exposures[0], cells)[asked]
    linked = np.log(shape / rate * exposures[1])
    return scoring.Prediction(likelihoods.negative_binomial(1.0), linked, 0, {"dispersion": shape})
