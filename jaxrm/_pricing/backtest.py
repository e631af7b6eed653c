"""Score a fit on seasons that it has not seen, beside simpler models."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxrm import likelihoods
from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import Problem
from jaxrm._core.terms import Terms
from jaxrm._core.untyped import Json, Keywords
from jaxrm._files.cells import plural, quote
from jaxrm._files.reader import read_sales
from jaxrm._files.tables import Source
from jaxrm._inference.base import Inference
from jaxrm._model.model import DemandModel
from jaxrm._pricing import cautions, grid, scoring, simulated
from jaxrm._pricing.advisor import Advisor
from jaxrm._pricing.fit import SalesFit
from jaxrm._pricing.ledger import Ledger, Seasons, covariate_table
from jaxrm._pricing.question import checked_stock
from jaxrm._pricing.wording import rounded

_GAMMA_SHAPE, _GAMMA_RATE = 10, 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        log_score: The mean log probability of a held-out row. Higher is better.
        models: By model, the one tested first: `log_score`, `coverage_50`, `coverage_80`,
            `coverage_95` and `elasticity`.
        simulation: By policy: `revenue`, `revenue_se` and `change` from the usual past prices.
            With terms, revenue is profit. None if there was no simulation.
        stock: That of a simulated season.
        elasticity: From all of the first file.
        train_rows: The rows fitted.
        test_rows: The rows scored.
        warnings: What may make the figures wrong.
        notes: What was inferred or assumed.
    """

    log_score: float
    models: pd.DataFrame
    simulation: pd.DataFrame | None
    stock: float
    elasticity: float
    train_rows: int
    test_rows: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        shown = tables(self).items()
        return "\n\n".join(f"{title}\n{table.to_string(index=False)}" for title, table in shown)


def backtest(
    sales: Source,
    model: DemandModel | None = None,
    *,
    test: Source | None = None,
    simulation: bool = True,
    stock: float | None = None,
    seed: int = 0,
    prices: Numbers | None = None,
    periods: int | None = None,
    elasticity: float | tuple[float, float] | None = None,
    covariates: Sequence[str] = (),
    inference: Inference | None = None,
    terms: Terms | Mapping[str, Numbers | None] | None = None,
    **reading: Any,
) -> Backtest:
    """Score a model on held-out seasons, and simulate the policies in a market fitted to the sales.

    The arguments that are not described here are those of `Pricer`.

    Args:
        sales: A sales file, or a DataFrame.
        test: Other seasons to score. Default: every fourth season of `sales` is held out.
        simulation: False only scores, which is much quicker.
        stock: That of a simulated season, or `math.inf`. Default: the usual opening stock.
        seed: Of the simulation.
    """
    if isinstance(sales, Problem):
        raise ValueError("a backtest needs past sales, not a Problem")
    seed = checks.whole_number("seed", seed, least=0, most=2**63 - 1)
    stated = {"model": model, "inference": inference, "elasticity": elasticity, "terms": terms}
    advisor = Advisor.of_source(sales, prices, periods, covariates, reading, **stated)
    reading["covariates"] = covariates
    return run(advisor, test=test, reading=reading, stock=stock, simulation=simulation, seed=seed)


def run(
    advisor: Advisor,
    *,
    test: Source | None,
    reading: Keywords,
    stock: float | None,
    simulation: bool,
    seed: int,
) -> Backtest:
    history = advisor.ledger.history()
    if stock is None:
        usual = grid.usual_stock(history.rows, 1)
        sold = grid.fitting_problem(history.rows, history.periods).stock
        stock = math.inf if history.season_length else int(usual if usual > 0 else sold)
    sale = advisor.situation(None, 1, stock := checked_stock(stock, least=1), booked=0)
    train, held_out, seasons, warnings = _split(advisor.ledger, test, reading)
    models, trained = _score(advisor, train, held_out, seasons)
    fit = advisor.fit()
    elasticity = fit.elasticity()
    warnings = [*history.warnings, *warnings, *cautions.about_fit(fit, history.rows, elasticity)]
    if fit.posterior.converged and not trained.posterior.converged:
        warnings.append("The fit without the held-out seasons failed to converge.")
    warnings += [
        f"Covariate {quote(name)} has values in held-out seasons alone; they count as average."
        for name, known in trained.coding.columns.items()
        if known is not None and not seasons.values[name].isin(known).all()
    ]
    sizes = (plural(each["season"].nunique(), "season") for each in (train, held_out))
    notes = [*history.notes, *fit.coding.notes(), "Fitted on {} and scored on {}.".format(*sizes)]
    notes, revenues = [*notes, cautions.NOT_RANDOMISED], None
    if simulation:
        revenues, left_out = simulated.revenues(fit, sale.problem, seed)
        notes += [*sale.notes, *left_out, simulated.MEANING]
    score, counts = float(models["log_score"].iloc[0]), (len(train), len(held_out))
    return Backtest(
        score, models, revenues, stock, elasticity.mean, *counts, tuple(warnings), tuple(notes)
    )


def hold_out(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Seasons whose numbers divide by four or, where that is far from a quarter, every fourth."""
    season, names = pd.factorize(rows["season"])
    if len(names) < 2:
        raise ValueError("a backtest needs two seasons or more, or a second file given with --test")
    held = np.array([name.isdecimal() and int(name[-2:]) % 4 == 0 for name in names])
    if not 0.15 <= held.mean() <= 0.35:
        held = np.arange(len(names)) % 4 == min(3, len(names) - 1)
    return rows[~held[season]], rows[held[season]]


def _split(
    ledger: Ledger, source: Source | None, reading: Keywords
) -> tuple[pd.DataFrame, pd.DataFrame, Seasons, list[str]]:
    """The rows to fit, the rows to score, the seasons of both, and warnings about the second."""
    history, first = ledger.history(), ledger.seasons()
    if source is None:
        return *hold_out(history.rows), first, []
    try:
        test = read_sales(source, axis=history.axis, **reading)
        rows, second = test.rows, Ledger(test).seasons()
        names = second.names
        if set(names) & set(first.names):  # test seasons are new ones, so their names must differ
            rows, names = rows.assign(season=rows["season"] + "\n"), [f"{n}\n" for n in names]
        columns = {name: [*each, *second.values[name]] for name, each in first.values.items()}
        values = covariate_table(columns, first.names + names)
    except ValueError as error:
        where = "" if isinstance(source, pd.DataFrame) else f" {source}"
        raise ValueError(f"in the test file{where}: {error}") from None
    warnings = [f"In the test file: {each}" for each in test.warnings]
    if len(history.rows.merge(test.rows)) > len(rows) / 2:
        warnings.append(
            "Most rows of the test file are in the first file too, so they are not held out."
        )
    dates = first.dates and [*first.dates, *(second.dates or [None] * len(names))]
    return history.rows, rows, Seasons(values, dates).in_time_order(), warnings


def _score(
    advisor: Advisor, train: pd.DataFrame, test: pd.DataFrame, seasons: Seasons
) -> tuple[pd.DataFrame, SalesFit]:
    settings, axis = advisor.settings, advisor.ledger.history().axis
    problem, pooled = grid.fitting_problem(train, axis.periods), copy.copy(settings.model)
    pooled = pooled or DemandModel()
    pooled.level = pooled.drift = False
    choices = {
        "default model" if settings.model is None else "your model": settings,
        "without season levels": settings._replace(model=pooled),
    }
    fits = {name: SalesFit(train, seasons, axis, problem, each) for name, each in choices.items()}
    found = {
        name: scoring.predict(fit, test, held_out=True).summary(test)
        | {"elasticity": fit.elasticity().mean}
        for name, fit in fits.items()
    }
    rate = max(train["sales"].sum(), 0.5) / len(train)
    one_rate = scoring.Prediction(likelihoods.poisson(), np.log(rate), 0, {})
    found["one Poisson rate"] = one_rate.summary(test)
    found["Gamma(10, 1) per cell"] = _gamma_per_cell(train, test, problem).summary(test)
    table = pd.DataFrame.from_dict(found, orient="index").rename_axis("model")
    return table, next(iter(fits.values()))


def _gamma_per_cell(
    train: pd.DataFrame, test: pd.DataFrame, problem: Problem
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
    rate = _GAMMA_RATE + np.bincount(seen, minlength=cells)[asked]
    predictive = likelihoods.negative_binomial(1.0)
    return scoring.Prediction(predictive, np.log(shape / rate), 0, {"dispersion": shape})


def as_dict(found: Backtest) -> Json:
    content = (
        found.models.iloc[0].to_dict() | vars(found) | {"models": found.models.to_dict("index")}
    )
    stock = content.pop("stock")
    if found.simulation is not None:
        content["simulation"] = {"stock": stock, "policies": found.simulation.to_dict("index")}
    return content


def tables(found: Backtest) -> dict[str, pd.DataFrame]:
    """For a person, by title."""
    scores, revenues = found.models, found.simulation
    shown = {"log score": scores["log_score"].map("{:.4f}".format)}
    for share in scoring.INTERVALS:
        covered = scores[f"coverage_{100 * share:.0f}"]
        shown[f"in {share:.0%} interval"] = covered.map("{:.1%}".format)
    shown["elasticity"] = scores["elasticity"].map("{:.2f}".format, na_action="ignore").fillna("")
    sizes = f"fitted on {plural(found.train_rows, 'row')}, scored on {found.test_rows:,}"
    both = {f"Held-out scores, higher is better: {sizes}": pd.DataFrame(shown).reset_index()}
    if revenues is not None:
        change = revenues["change"].map("{:+.1%}".format, na_action="ignore").fillna("")
        shown = {
            "simulated revenue": revenues["revenue"].map(rounded),
            "standard error": revenues["revenue_se"].map(rounded),
            "simulated change": change,
        }
        units = "no stock limit" if math.isinf(found.stock) else plural(found.stock, "unit")
        title = f"Simulation: revenue of a season with {units}, in a market fitted to the file"
        both[title] = pd.DataFrame(shown).reset_index()
    return both
