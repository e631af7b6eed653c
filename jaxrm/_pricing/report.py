"""The page of `recommend` and `backtest`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxrm._files.cells import plural
from jaxrm._pricing import figures, pages, recommendation, scoring
from jaxrm._pricing.fit import SalesFit
from jaxrm._pricing.recommendation import Recommendation
from jaxrm._pricing.wording import rounded


def page(
    source: str,
    fit: SalesFit,
    answer: Recommendation,
    backtest: Mapping[str, pd.DataFrame] | None = None,
) -> str:
    rows, ladder = figures.fitted_rows(fit), np.sort(answer.ladder.index)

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
            "demand": figures.demand_curves(fit, rows, ladder),
            "seasons": figures.learning(fit),
            "checks": figures.checks(fit, rows),
        },
        checks=_checks(fit, rows),
        backtest=backtest or {},
    )


def _checks(fit: SalesFit, rows: pd.DataFrame) -> dict[str, str]:
    summary = scoring.predict(fit, fit.rows, held_out=False).summary(fit.rows)
    sold, expected = rows["sales"].sum(), rows["expected"].sum()
    found = {
        "the fit converged": "yes" if fit.posterior.converged else "no",
        "units sold, actual and fitted": f"{sold:,} and {rounded(expected)}",
        "rows that sold out": f"{rows['sold_out'].sum():,}",
    }
    for share in scoring.INTERVALS:
        found[f"rows inside their {share:.0%} interval"] = (
            f"{summary[f'coverage_{100 * share:.0f}']:.1%}"
        )
    scales = fit.posterior.scales()["estimate"]
    for name, words in (("level", "spread"), ("drift", "drift")):
        if name in scales:
            found[f"{words} of log demand between seasons"] = f"{scales[name]:.2g}"
    for name, value in fit.posterior.parameters.items():
        found[name] = rounded(float(value))
    return found
