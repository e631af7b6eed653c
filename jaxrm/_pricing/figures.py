"""The figures of a fit. The report takes them as SVG."""

import io
from collections.abc import Iterator

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxrm._inference import reports
from jaxrm._plots import seasons as seasons_plot
from jaxrm._plots.style import BLUE, VERMILION
from jaxrm._pricing import scoring
from jaxrm._pricing.grid import MOST_EXACT_PRICES, Prices
from jaxrm._pricing.run import Run

_PRICE_BINS, _PERIOD_BINS = 12, 100


def fitted_rows(run: Run) -> pd.DataFrame:
    """The rows, with the sales that the fit expects of each."""
    rows = run.rows()
    history, stock = run.history(rows), rows["stock"].to_numpy()
    rows = rows.assign(expected=scoring.fitted_sales(run.posterior, history, stock))
    exposure = history.rows.exposure
    return rows.assign(weight=1.0 if exposure is None else exposure)


def demand_curves(run: Run, rows: pd.DataFrame, ladder: Prices) -> str:
    """Mean demand against price in each third of the season, over the data."""
    shown = np.concatenate([ladder, rows["price"]])
    low, high = shown.min(), shown.max()
    prices = np.geomspace(*((low, high) if low < high else (low / 1.3, high * 1.3)), 25)
    linked, deviation = reports.typical(run.posterior, prices)
    band = np.multiply.outer((-1.645, 0, 1.645), deviation)
    demand = np.asarray(run.posterior.likelihood.inverse_link(linked + band))
    thirds = np.array_split(np.arange(run.ledger.periods), min(3, run.ledger.periods))
    figure = Figure(figsize=(9.6, 3.5), layout="constrained")
    for ax, third in zip(_panels(figure, len(thirds), share=True), thirds, strict=True):
        lower, middle, upper = demand[:, third].mean(axis=1)
        ax.plot(prices, middle, color=BLUE, label="fitted demand")
        ax.fill_between(prices, lower, upper, color=BLUE, alpha=0.2, lw=0, label="90% band")
        points = _by_price(rows[rows["period"].isin(third + 1)])
        curve = np.exp(np.interp(np.log(points["price"]), np.log(prices), np.log(middle)))
        size = 8 + 60 * points["rows"] / points["rows"].max()
        ax.scatter(
            points["price"], points["sales"], size, "none", edgecolors="0.5", label="mean sales"
        )
        adjusted = curve * points["sales"] / points["expected"]
        ax.scatter(
            points["price"], adjusted, size, VERMILION, lw=0, zorder=3, label="mean sales, adjusted"
        )
        span = (
            f"periods {third[0] + 1} to {third[-1] + 1}"
            if len(third) > 1
            else f"period {third[0] + 1}"
        )
        ax.set(title=span, xlabel="price")
    figure.axes[0].set(ylabel="units a period", ylim=(0, None))
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return _svg(figure)


def checks(run: Run, rows: pd.DataFrame) -> str:
    """Sales against the fit over the season, and the seasons' levels."""
    figure = Figure(figsize=(9.6, 3.2), layout="constrained")
    time, levels = _panels(figure, 2, share=False)
    group = (rows["period"] - 1) * _PERIOD_BINS // run.ledger.periods
    means = rows.groupby(group)[["period", "sales", "expected"]].mean()
    time.plot(
        means["period"],
        means["expected"],
        color=BLUE,
        label="fitted",
        marker="_" * (len(means) == 1),
    )
    time.scatter(means["period"], means["sales"], 14, VERMILION, lw=0, zorder=3, label="actual")
    time.set(title="Mean sales by period", xlabel="period", ylabel="units", ylim=(0, None))
    time.xaxis.set_major_locator(MaxNLocator(integer=True))
    time.legend(frameon=False)
    factors = np.exp(reports.levels(run.posterior)["level"])
    span = min(factors.min(), 0.8), max(factors.max(), 1.25)
    levels.hist(factors, bins=25, range=span, color=BLUE, alpha=0.7)
    levels.set(title="Season levels", xlabel="demand against a typical season", ylabel="seasons")
    levels.yaxis.set_major_locator(MaxNLocator(integer=True))
    return _svg(figure)


def seasons(run: Run) -> Figure:
    """The covariates' effects, and the level from season to season."""
    names, book, posterior = list(run.seasons), run.codebook, run.posterior
    dates = list(map(run.ledger.start.date_of, names)) if book.seasons.dates else []
    dates = dates if all(dates) else []
    numbers = [*map(int, names)] if all(map(str.isdecimal, names)) else range(1, len(names) + 1)
    levels = reports.levels(posterior)[: len(names)]
    levels = levels.set_axis((dates or numbers)[: len(levels)]).sort_index()
    effects, drifts = reports.effects(posterior), bool(book.model.drift)
    figure = seasons_plot.figure(effects, levels, drifts, book.coding.labels())
    if dates:  # whole dates would overlap
        axis = figure.axes[-1].xaxis
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    return figure


def learning(run: Run) -> str:
    return _svg(seasons(run))


def _by_price(rows: pd.DataFrame) -> pd.DataFrame:
    group = rows["price"]
    if group.nunique() > MOST_EXACT_PRICES:
        group = pd.qcut(group, _PRICE_BINS, labels=False, duplicates="drop")
    groups = rows.assign(price=rows["price"] * rows["weight"]).groupby(group.to_numpy())
    weight = groups["weight"].sum()
    return groups[["price", "sales", "expected"]].sum().div(weight, axis=0).assign(rows=weight)


def _panels(figure: Figure, count: int, *, share: bool) -> Iterator[Axes]:
    for ax in figure.subplots(1, count, sharey=share, squeeze=False)[0]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
        yield ax


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": "jaxrm"}):  # the same ids on every run
        figure.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()
