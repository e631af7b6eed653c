"""One self-contained page. It runs no script and fetches nothing, and all text is escaped."""

import base64
from collections.abc import Iterable, Mapping
from html import escape

import numpy as np
import pandas as pd

import jaxrm
from jaxrm._files.cells import plural
from jaxrm._pricing import figures, recommendation, scoring
from jaxrm._pricing.fit import SalesFit
from jaxrm._pricing.recommendation import Recommendation
from jaxrm._pricing.wording import money, rounded

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 60rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; print-color-adjust: exact }
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: .3rem }
h2 { font-size: 1.2rem; margin: 2rem 0 .4rem; break-after: avoid }
p { color: #555; margin: .3rem 0 .8rem }
img { width: 100%; min-width: 40rem }
.wide { overflow-x: auto; max-width: 100% }
.beside { display: flex; flex-wrap: wrap; gap: 1rem 2rem; align-items: start; font-size: .9rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
tr > :first-child { text-align: left }
.plan { font-size: .85rem; width: 100% }
.plan th, .plan td { padding: .15rem .4rem; text-align: center; border: 1px solid #fff }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: .6rem 1rem .6rem 2rem }
"""


def page(
    source: str,
    fit: SalesFit,
    answer: Recommendation,
    backtest: Mapping[str, pd.DataFrame] | None = None,
) -> str:
    rows, title = figures.fitted_rows(fit), recommendation.headline(answer)
    sizes = f"{plural(rows['season'].nunique(), 'season')}, {plural(len(rows), 'row')}"
    season = "" if answer.season is None else f" Season {answer.season}."
    body = [
        _tag("h1", title),
        _tag("p", f"From {source}: {sizes}.{season}"),
        _list(answer.warnings, "warnings"),
        '<div class="beside">',
        _pairs(recommendation.facts(answer)),
        _table(recommendation.ladder_table(answer)),
        "</div>",
        _tag("p", "The bid price is the later revenue that selling one unit now gives up."),
        *_plan(answer),
        _tag("h2", "Demand and price"),
        _tag(
            "p",
            "Demand in a typical season. Adjusted sales allow for each season's level, the period "
            "and sell-outs, so they should follow the curve. Larger points rest on more rows.",
        ),
        _image(
            figures.demand_curves(fit, rows, answer.ladder.index.to_numpy()),
            "Demand curves over the data",
        ),
        _tag("h2", "What sets seasons apart"),
        _tag("p", "Effects on log demand, with 90% intervals. Seasons are in time order."),
        _image(figures.learning(fit), "Effects of covariates, and the level of each season"),
        _tag("h2", "Checks of the fit"),
        _image(figures.checks(fit, rows), "Fitted and actual sales by period, and season levels"),
        _pairs(_checks(fit, rows)),
        _tag("p", "These checks use the rows that were fitted. A backtest scores other seasons."),
    ]
    for heading, table in (backtest or {}).items():
        body += [_tag("h2", heading), _table(table)]
    body += [
        _tag("h2", "Notes"),
        _list(answer.notes, "notes"),
        _tag("p", f"Made by jaxrm {jaxrm.__version__}."),
    ]
    head = (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{_tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>"
    )
    # A file's name may hold bytes that are not text.
    return "\n".join([head, *body, "</body>\n</html>\n"]).encode(errors="replace").decode()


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


def _plan(answer: Recommendation) -> list[str]:
    if answer.plan.empty:
        return []
    plan, ladder = recommendation.thinned(answer.plan, 20, 16), np.sort(answer.ladder.index)

    def cell(price: float) -> str:
        depth = 0.05 + 0.5 * np.searchsorted(ladder, price) / len(ladder)
        colour = "#ddd" if np.isnan(price) else f"rgba(0,114,178,{depth:.2f})"
        return f'<td style="background:{colour}">{money(price)}</td>'

    lines = [f'<tr><th rowspan="2">period</th><th colspan="{plan.shape[1]}">units left</th></tr>']
    lines.append(_row("th", plan.columns))
    lines += [
        f"<tr><th>{period}</th>{''.join(map(cell, prices))}</tr>"
        for period, *prices in plan.itertuples()
    ]
    basis = "for the fit's central estimate" if answer.seed is None else "for this exploring draw"
    return [
        _tag("h2", "Price by period and stock"),
        _tag(
            "p",
            f"The plan {basis}. Ask again as sales come in, since they reveal the season's level.",
        ),
        f'<div class="wide"><table class="plan">{"".join(lines)}</table></div>',
    ]


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _list(items: Iterable[str], kind: str) -> str:
    inside = "".join(_tag("li", item) for item in items)
    return f'<ul class="{kind}">{inside}</ul>' if inside else ""


def _row(kind: str, cells: Iterable[object]) -> str:
    return f"<tr>{''.join(_tag(kind, each) for each in cells)}</tr>"


def _pairs(pairs: Mapping[str, str]) -> str:
    return f"<table>{''.join(_row('td', pair) for pair in pairs.items())}</table>"


def _table(table: pd.DataFrame) -> str:
    rows = "".join(_row("td", cells) for cells in table.itertuples(index=False))
    return f'<div class="wide"><table>{_row("th", table.columns)}{rows}</table></div>'


def _image(svg: str, description: str) -> str:
    data = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
    return f'<div class="wide"><img alt="{escape(description)}" src="{data}"></div>'
