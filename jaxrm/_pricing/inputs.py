"""Checks and defaults for what a `Pricer` is given."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._files import limits
from jaxrm._files.cells import is_blank, plural
from jaxrm._files.reader import SalesHistory
from jaxrm._files.seasons import season_name
from jaxrm._pricing import grid
from jaxrm._pricing.fit import Estimate
from jaxrm._pricing.wording import money

_MAX_RUNGS, _MAX_CELLS = 200, 250_000  # the ladder's prices, and those × periods
_BELIEF_DEVIATION = 0.25


def lengthened(history: SalesHistory, periods: Any) -> SalesHistory:
    """A file ends with its last row, which is early if every season sold out or is still open."""
    rows, last = history.rows, history.periods
    if periods is not None:
        periods = checks.whole_number("periods", periods, least=last, most=limits.MAX_PERIODS)
        return dataclasses.replace(history, axis=dataclasses.replace(history.axis, periods=periods))
    if rows["sold_out"][rows["period"] == rows["period"].max()].all():
        warning = (
            f"Every season that got as far sold out by period {last}, which is taken as the last. "
            "If seasons are longer, give their length with --periods (in Python, periods=)."
        )
        return dataclasses.replace(history, warnings=(*history.warnings, warning))
    return history


def usual_stock(rows: pd.DataFrame, period: int) -> float:
    """NaN if no row of that period has a stock."""
    return float(rows["stock"][rows["period"] == period].quantile(0.5, interpolation="lower"))


def stock_left(own: pd.DataFrame, period: int, opening: float) -> float:
    """A season's stock at a period: its last known one, or else `opening`, less the sales since."""
    known = own[(own["period"] <= period) & own["stock"].notna()]
    since, stock = known[["period", "stock"]].iloc[-1] if len(known) else (1, opening)
    return float(
        np.maximum(stock - own["sales"][own["period"].between(since, period - 1)].sum(), 0)
    )


def season_id(season: Any) -> str:
    if pd.isna(season) is True or is_blank(name := season_name(season)):
        raise ValueError(f"a season needs a name, not {season!r}")
    return name


def ladder(prices: Any, periods: int) -> grid.Prices:
    rungs = checks.numeric_array("prices", prices)
    if rungs.ndim != 1 or not rungs.size or not rungs.all():
        raise ValueError("prices must be a list of one or more numbers above 0")
    rungs = pd.unique(rungs)
    if len(rungs) > _MAX_RUNGS or len(rungs) * periods > _MAX_CELLS:
        raise ValueError(
            f"the ladder is limited to {_MAX_RUNGS} prices and {_MAX_CELLS:,} prices × periods; "
            f"this one has {len(rungs):,} × {periods:,}"
        )
    return rungs


def ladder_note(rows: pd.DataFrame, rungs: grid.Prices) -> str:
    span, past = (
        f"from {money(rungs[0])} to {money(rungs[-1])}",
        rows["price"][~grid.strays(rows["price"])].nunique(),
    )
    if past <= grid.MOST_EXACT_PRICES:
        found = f"The ladder is the file's {plural(past, 'price')}, {span}."
    else:
        found = f"The file has {past:,} prices, so the ladder is {len(rungs)} round ones, {span}."
    return f"{found} --prices (in Python, prices=) sets another."


def belief(elasticity: Any) -> Estimate | None:
    if elasticity is None:
        return None
    pair = elasticity if isinstance(elasticity, tuple | list) else (elasticity, _BELIEF_DEVIATION)
    if len(pair) != 2:
        raise ValueError(
            f"elasticity must be a number, or that and its deviation, not {elasticity!r}"
        )
    if (centre := float(checks.number("elasticity", pair[0], -20, 20))) > 0:
        raise ValueError(
            f"an elasticity of {centre:g} has demand rising with price; write it as {-centre:g}"
        )
    return Estimate(centre, float(checks.number("the elasticity's deviation", pair[1], 1e-3, 100)))
