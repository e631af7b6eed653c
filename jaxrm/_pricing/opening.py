"""From what a user passes to `Pricer` or `backtest`, to a ledger and its settings."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxrm._core import checks
from jaxrm._core.problem import Problem
from jaxrm._core.type_aliases import Keywords
from jaxrm._files import flags, limits
from jaxrm._files.cells import plural
from jaxrm._files.history import SalesHistory
from jaxrm._files.reader import read_sales
from jaxrm._files.tables import Source
from jaxrm._pricing import grid, terms
from jaxrm._pricing.ledger import Ledger
from jaxrm._pricing.settings import Settings, checked_ladder
from jaxrm._pricing.wording import money

Sales = Source | SalesHistory  # the commands read the file before JAX loads
_THIN_TAIL = 0.2  # if fewer of the seasons reach the last period, it is hardly their natural end


def opened(
    sales: Sales | Problem,
    prices: object,
    periods: object,
    covariates: Sequence[str],
    reading: Keywords,
    **stated: Any,
) -> tuple[Ledger, Settings]:
    """`stated` holds the model, inference, elasticity, terms and horizon."""
    for keyword in reading:
        checks.one_of("option", keyword, flags.KEYWORDS)
    if isinstance(sales, Problem):
        if sales.usage is not None or periods is not None or reading or sales.covariates:
            raise ValueError(
                "a Pricer's Problem must have one product, and takes no periods or reading "
                "options; name covariates with Pricer(covariates=), not in the Problem"
            )
        names = [covariates] if isinstance(covariates, str) else list(covariates)
        names = [checks.instance("a covariate", name, str, "a name") for name in names]
        ledger = Ledger.empty(sales, names)
        checked_ladder(sales.prices, ledger.periods)
        stated["terms"] = terms.as_stated(sales.terms) | terms.as_stated(stated["terms"])
        ladder = sales.prices if prices is None else prices
        return ledger, Settings.checked(ledger.periods, ladder, **stated)
    if not isinstance(sales, SalesHistory):
        sales = read_sales(sales, covariates=covariates, **reading)
    history = _lengthened(sales, periods)
    if prices is None:
        prices, stated["past_prices"] = grid.past_ladder(history.rows), True
        notes = (*history.notes, _ladder_note(history.rows, prices))
        history = dataclasses.replace(history, notes=notes)
    return Ledger(history), Settings.checked(history.periods, prices, **stated)


def _lengthened(history: SalesHistory, periods: object) -> SalesHistory:
    """A file ends with its last row, which is early if every season sold out or is still open."""
    rows, last = history.rows, history.periods
    if periods is not None:
        length = checks.whole_number("periods", periods, least=last, most=limits.MAX_PERIODS)
        return dataclasses.replace(history, axis=dataclasses.replace(history.axis, periods=length))
    ends = rows.loc[rows.groupby("season", observed=True)["period"].idxmax()]
    longest = ends["period"] == last
    if history.axis.first_day is not None or not ends["sold_out"][longest].all():
        return history
    if ends["sold_out"].all() and longest.mean() < _THIN_TAIL:
        raise ValueError(
            f"every season sold out, the last in period {last}, so the sales do not show how long "
            "a season is; give its length with periods="
        )
    warning = (
        f"Every season that got as far sold out by period {last}, which is taken as the last. "
        "If seasons are longer, give their length with periods=."
    )
    return dataclasses.replace(history, warnings=(*history.warnings, warning))


def _ladder_note(rows: pd.DataFrame, rungs: grid.Prices) -> str:
    span = f"from {money(rungs[0])} to {money(rungs[-1])}"
    past = rows["price"][~grid.stray_prices(rows)].nunique()
    if past <= grid.MOST_EXACT_PRICES:
        found = f"The ladder is the file's {plural(past, 'price')}, {span}."
    else:
        found = f"The file has {past:,} prices, so the ladder is {len(rungs)} round ones, {span}."
    return f"{found} Give another with prices=."
