"""The page of `recommend` and `backtest`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxrm._files.cells import plural
from jaxrm._inference import reports
from jaxrm._pricing import figures, pages, recommendation, scoring
from jaxrm._pricing.recommendation import Recommendation
from jaxrm._pricing.run import Run
from jaxrm._pricing.wording import rounded


def page(
    source: str,
    run: Run,
    answer: Recommendation,
    backtest: Mapping[str, pd.DataFrame] | None = None,
) -> str:
    if run.ledger.history().rows.empty:
        raise ValueError("a report needs some sales, and none has been observed")
    rows, ladder = figures.fitted_rows(run), np.sort(answer.ladder.index)

    def colour(price: float) -> str:
        depth = 0.05 + 0.5 * np.searchsorted(ladder, price) / len(ladder)
        return "#ddd" if np.isnan(price) else f"rgba(0,114,178,{depth:.2f})"

    return pages.render(
        "report.html",
        title=recommendation.headline(answer),
        source=source,
        sizes=f"{plural(rows['season'].nunique(), 'season')}, {plural(len(rows), 'row')}",
        answer=answer,
        facts=recommendation.facts(answer),
        ladder=recommendation.ladder_table(answer),
        plan=recommendation.thinned(answer.plan, 20, 16),
        colour=colour,
        figures={
            "demand": figures.demand_curves(run, rows, ladder),
            "seasons": figures.learning(run),
            "checks": figures.checks(run, rows),
        },
        checks=_checks(run, rows),
        backtest=backtest or {},
    )


def _checks(run: Run, rows: pd.DataFrame) -> dict[str, str]:
    predicted = scoring.predict(run.posterior, run.history(rows), held_out=False)
    summary = predicted.scores(rows).mean()
    sold, expected = rows["sales"].sum(), rows["expected"].sum()
    found = {
        "units sold, actual and fitted": f"{sold:,} and {rounded(expected)}",
        "rows that sold out": f"{rows['sold_out'].sum():,}",
    }
    for share in scoring.INTERVALS:
        found[f"rows inside their {share:.0%} interval"] = (
            f"{summary[f'coverage_{100 * share:.0f}']:.1%}"
        )
    posterior = run.posterior
    for name, words in (("level_scale", "spread"), ("drift_scale", "drift")):
        if name in posterior.sites:
            scale = np.median(posterior.sites[name])
            found[f"{words} of log demand between seasons"] = f"{scale:.2g}"
    for name, value in reports.parameters(posterior).items():
        found[name] = rounded(float(value))
    return found
