"""Score a fit on seasons that it has not seen, beside simpler models."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxrm import likelihoods
from jaxrm._core.problem import Problem
from jaxrm._files.cells import plural
from jaxrm._pricing import grid, scoring
from jaxrm._pricing.counts import Counts
from jaxrm._pricing.fit import Estimate, FileFit
from jaxrm._pricing.wording import rounded

DEFAULT = "default model"
_GAMMA_SHAPE, _GAMMA_RATE = 10, 1


class Backtest(NamedTuple):
    scores: pd.DataFrame  # by model
    split: str
    converged: bool


def hold_out(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Seasons whose numbers divide by four or, where that is far from a quarter, every fourth."""
    season, names = pd.factorize(rows["season"])
    if len(names) < 2:
        raise ValueError("a backtest needs two seasons or more, or a second file given with --test")
    held = np.array([name.isdecimal() and int(name[-2:]) % 4 == 0 for name in names])
    if not 0.15 <= held.mean() <= 0.35:
        held = np.arange(len(names)) % 4 == min(3, len(names) - 1)
    return rows[~held[season]], rows[held[season]]


def score(
    train: pd.DataFrame, test: pd.DataFrame, periods: int, belief: Estimate | None
) -> Backtest:
    problem = grid.fitting_problem(train, periods)
    fits = {
        DEFAULT: FileFit(train, problem, None, belief),
        "without season levels": FileFit(train, problem, None, belief, levels=False),
    }
    found = {
        name: scoring.forecast(fit, test).summary() | {"elasticity": fit.elasticity.mean}
        for name, fit in fits.items()
    }
    found["one Poisson rate"] = _one_rate(train, test).summary()
    found["Gamma(10, 1) per cell"] = _gamma_per_cell(train, test, problem).summary()
    sizes = [
        f"{plural(each['season'].nunique(), 'season')} ({plural(len(each), 'row')})"
        for each in (train, test)
    ]
    table = pd.DataFrame.from_dict(found, orient="index").rename_axis("model")
    return Backtest(table, "fitted on {}, scored on {}".format(*sizes), fits[DEFAULT].converged)


def _one_rate(train: pd.DataFrame, test: pd.DataFrame) -> scoring.Forecast:
    linked = np.full((len(test), 1), np.log(max(train["sales"].sum(), 0.5) / len(train)))
    return scoring.mixture(Counts(likelihoods.poisson()), test, linked, np.zeros(0), np.ones(1))


def _gamma_per_cell(train: pd.DataFrame, test: pd.DataFrame, problem: Problem) -> scoring.Forecast:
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
    sales = test["sales"].to_numpy(float)
    orderings = -special.betaln(sales + 1, shape) - np.log(sales + shape)
    log_pmf = orderings - sales * np.log1p(rate) - shape * np.log1p(1 / rate)
    tail = np.where(sales > 0, special.betainc(np.maximum(sales, 1), shape, 1 / (1 + rate)), 1)
    log_tail = np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), log_pmf)
    return scoring.from_logs(log_pmf, log_tail, test["sold_out"].to_numpy())


def score_table(scores: pd.DataFrame) -> pd.DataFrame:
    shown = {"log score": scores["log_score"].map("{:.4f}".format)}
    for share in scoring.INTERVALS:
        shown[f"in {share:.0%} interval"] = scores[f"coverage_{100 * share:.0f}"].map(
            "{:.1%}".format
        )
    shown["elasticity"] = scores["elasticity"].map("{:.2f}".format, na_action="ignore").fillna("")
    return pd.DataFrame(shown).reset_index()


def revenue_table(revenues: pd.DataFrame) -> pd.DataFrame:
    shown = {
        "simulated revenue": revenues["revenue"].map(rounded),
        "standard error": revenues["revenue_se"].map(rounded),
        "simulated change": revenues["change"].map("{:+.1%}".format, na_action="ignore").fillna(""),
    }
    return pd.DataFrame(shown).reset_index()
