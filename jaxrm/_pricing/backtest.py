"""Score a fit on seasons that it has not seen, beside simpler models."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import Problem
from jaxrm._core.terms import Terms
from jaxrm._core.type_aliases import Json, Keywords
from jaxrm._files.cells import Remarks, plural, quote
from jaxrm._files.tables import Source
from jaxrm._inference.base import Inference
from jaxrm._model.model import DemandModel
from jaxrm._pricing import backtest_scores, cautions, grid, scoring, simulated, support
from jaxrm._pricing.backtest_scores import Models
from jaxrm._pricing.opening import opened
from jaxrm._pricing.question import checked_stock, situation
from jaxrm._pricing.run import Run
from jaxrm._pricing.wording import rounded


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        log_score: The mean log probability of a held-out row. Higher is better.
        models: By model, the one tested first: `log_score`, its `difference` behind the best,
            their standard errors `log_score_se` and `difference_se`, `coverage_50`, `coverage_80`,
            `coverage_95` and `elasticity`.
        simulation: By policy: `revenue`, `revenue_se` and `change` from the usual past prices.
            With terms, revenue is profit. None if there was no simulation.
        stock: That of a simulated season.
        elasticity: From all of the first file.
        train_rows: The rows fitted.
        test_rows: The rows scored.
        warnings: What the seller must act on.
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
    model: DemandModel | Mapping[str, DemandModel] | None = None,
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
    horizon: int | None = None,
    **reading: Any,
) -> Backtest:
    """Score a model on held-out seasons, and simulate the policies in a market fitted to the sales.

    The arguments that are not described here are those of `Pricer`.

    Args:
        sales: A sales file, or a DataFrame.
        model: Or several by name, which are all scored. The first is simulated.
        test: Other seasons to score. Default: every fourth season of `sales` is held out.
        simulation: False only scores, which is much quicker.
        stock: That of a simulated season, or `math.inf`. Default: the usual opening stock.
        seed: Of the simulation.
    """
    if isinstance(sales, Problem):
        raise ValueError("a backtest needs past sales, not a Problem")
    several = dict(model) if isinstance(model, Mapping) else None
    if several is not None:
        for each in several.values() or [several]:
            checks.instance("model", each, DemandModel, "a DemandModel, or several by name")
        model = next(iter(several.values()))
    stated = {"model": model, "inference": inference, "elasticity": elasticity, "terms": terms}
    run = Run(*opened(sales, prices, periods, covariates, reading, horizon=horizon, **stated))
    reading["covariates"] = covariates
    return of_run(
        run, several, test=test, reading=reading, stock=stock, simulation=simulation, seed=seed
    )


def of_run(
    run: Run,
    several: Models | None,
    *,
    test: Source | None,
    reading: Keywords,
    stock: float | None,
    simulation: bool,
    seed: int,
) -> Backtest:
    history, seed = run.ledger.start, checks.whole_number("seed", seed, least=0, most=2**63 - 1)
    if stock is None:
        usual = grid.usual_stock(history.rows, 1)
        sold = grid.fitting_problem(history.rows, history.periods).stock
        is_unlimited = history.season_length or (math.isnan(usual) and "exposure" in history.rows)
        stock = math.inf if is_unlimited else int(usual if usual > 0 else sold)
    stock = checked_stock(stock, least=1)
    sale = situation(run.ledger, run.settings, None, 1, stock, booked=0)
    remarks = Remarks([*history.notes], [*history.warnings])
    split = backtest_scores.split(history, test, reading, remarks)
    own = "default model" if run.settings.model is None else "your model"
    models = backtest_scores.scores(
        split, run.settings, several or {own: run.settings.model}, remarks
    )
    cautions.check_fit(run.catch_up().state.belief.diagnostics)
    elasticity, revenues = run.elasticity(), None
    backed = support.supported(run, [], None, elasticity)
    of_fit = Remarks(remarks.notes, [])
    if backed.doubt is not None:
        of_fit.warnings.append(cautions.about_doubt(backed.doubt))
    cautions.about_fit(run, elasticity, of_fit)
    whose = f"Under {quote(str(models.index[0]))}: " if several else ""
    remarks.warnings += [whose + each for each in of_fit.warnings]
    remarks.notes += [*run.codebook.coding.notes(), cautions.NOT_RANDOMISED]
    if simulation:
        revenues, left_out = simulated.revenues(run, sale.problem, backed, seed)
        remarks.notes += [*sale.notes, *left_out, simulated.MEANING]
    return Backtest(
        float(models["log_score"].iloc[0]),
        models,
        revenues,
        stock,
        elasticity.mean,
        len(split.train),
        len(split.test),
        tuple(remarks.warnings),
        tuple(remarks.notes),
    )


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
    shown["behind the best"] = (
        scores["difference"].map("{:.4f}".format) + scores["difference_se"].map(" ± {:.4f}".format)
    ).where(scores["difference"] > 0, "")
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
