"""`Pricer`: ask for a price, and tell it what sold."""

import dataclasses
import os
import secrets
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxrm._core import checks, writing
from jaxrm._core.problem import CLOSED, MAX_STOCK, Problem
from jaxrm._files import flags, limits
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import plural, quote
from jaxrm._files.reader import SalesHistory, read_sales
from jaxrm._model.model import DemandModel
from jaxrm._pricing import cautions, drawn, grid, guardrails, inputs, saved
from jaxrm._pricing.fit import FileFit
from jaxrm._pricing.recommendation import Recommendation
from jaxrm._pricing.wording import money


class Pricer:
    """Prices for one product from its past sales, in any number of open seasons.

    Args:
        sales: A CSV, TSV or xlsx file, or a DataFrame. To start with no sales, a `Problem`.
        model: A `DemandModel`. Default: `DemandModel()`, with a more flexible time profile. Either
            gains a demand level per season.
        prices: The ladder to choose from, at most 200 prices. Default: from the past prices.
        periods: A season's length, if it is longer than the file's last period.
        elasticity: A belief, such as -1.5, or (-1.5, 0.4) with a standard deviation (else 0.25).
        **reading: How to read the file: `columns`, `decimal`, `missing_rows`, `open_seasons` and
            the other options in the manual's page on sales files.
    """

    def __init__(
        self,
        sales: str | os.PathLike[str] | pd.DataFrame | Problem,
        model: DemandModel | None = None,
        *,
        prices: Any = None,
        periods: int | None = None,
        elasticity: float | tuple[float, float] | None = None,
        **reading: Any,
    ) -> None:
        for keyword in reading:
            checks.one_of("option", keyword, flags.KEYWORDS)
        if not isinstance(sales, Problem):
            history = inputs.lengthened(read_sales(sales, **reading), periods)
            self._set_up(history, None, model, prices, elasticity)
        elif sales.usage is not None or periods is not None or reading:
            raise ValueError(
                "a Pricer's Problem must have one product, and takes no periods or reading options"
            )
        else:
            periods = checks.whole_number("periods", sales.periods, most=limits.MAX_PERIODS)
            rows = saved.checked_rows(dict.fromkeys(saved.COLUMNS, ()), periods)
            history = SalesHistory(rows, PeriodAxis(periods), (), ())
            self._set_up(history, sales, model, prices, elasticity)

    @classmethod
    def _of(cls, history: SalesHistory, prices: Any = None, elasticity: Any = None) -> Self:
        pricer = cls.__new__(cls)
        pricer._set_up(history, None, None, prices, elasticity)
        return pricer

    def _set_up(
        self,
        history: SalesHistory,
        problem: Problem | None,
        model: Any,
        prices: Any,
        elasticity: Any,
    ) -> None:
        self._model = checks.instance("model", model, DemandModel | None, "a jaxrm.DemandModel")
        self._history, self._problem, self._belief = history, problem, inputs.belief(elasticity)
        if problem is not None:
            inputs.ladder(problem.prices, history.periods)
        if prices is None and problem is None:
            prices = grid.past_ladder(history.rows)
            notes = (*history.notes, inputs.ladder_note(history.rows, prices))
            self._history = dataclasses.replace(history, notes=notes)
        self._ladder = inputs.ladder(
            problem.prices if prices is None and problem else prices, history.periods
        )
        self._told: list[tuple[Any, ...]] = []
        self._closed: saved.Closed = {}
        self._taken: set[tuple[str, int]] | None = None
        self._cached: FileFit | None = None

    @property
    def prices(self) -> tuple[float, ...]:
        """The ladder."""
        return tuple(self._ladder.tolist())

    @property
    def periods(self) -> int:
        """The number of periods in a season."""
        return self._history.periods

    def recommend(
        self,
        period: int | None = None,
        stock: int | None = None,
        *,
        season: Any = None,
        days_to_go: int | None = None,
        explore: bool = True,
        seed: int | None = None,
        floor: float | None = None,
        ceiling: float | None = None,
        last_price: float | None = None,
        max_step: float | str | None = None,
    ) -> Recommendation:
        """The price to offer now, and the plan for the rest of the season.

        Args:
            period: From 1. Default: the one after the season's last row, or else 1.
            stock: Units left. Default: what the season's last row left, or else the usual stock.
            season: The open season's name. Its sales so far inform its demand level.
            days_to_go: In place of `period`, if the file has days to go or dates.
            explore: Plan against one posterior draw, as `ts_dp` does. False averages over the
                posterior, and gives the same answer every time.
            seed: Decides the draw. Default: fresh entropy, which the answer reports.
            floor: The lowest price allowed.
            ceiling: The highest price allowed.
            last_price: The price from which `max_step` counts.
            max_step: The largest change in this period: an amount, or a share such as "10%".
        """
        name = None if season is None else inputs.season_id(season)
        period, stock, notes, warnings = self._situation(name, period, stock, days_to_go)
        ladder, rows = self._ladder, self._sales().rows
        allowed = guardrails.allowed_offers(
            ladder, self.periods, period, floor, ceiling, last_price, max_step
        )
        if seed is not None:
            seed = checks.whole_number("seed", seed, least=0, most=2**63 - 1)
        fit, problem = self._fit(), Problem(prices=ladder, periods=self.periods, stock=stock)
        plan = average = drawn.average_plan(fit, problem, period, name, allowed)
        if explore:
            seed = secrets.randbits(32) if seed is None else seed
            plan = drawn.drawn_plan(fit, problem, period, name, allowed, seed)

        price, best = (
            None if each.offer == CLOSED else float(ladder[each.offer]) for each in (plan, average)
        )
        near = cautions.prices_near(rows, period, self.periods)
        if stock:
            warnings += cautions.about_price(rows, near, ladder, allowed[period - 1], price)
        by_price = {
            "expected_sales": average.sales,
            "chance_best": average.votes[:-1],
            "allowed": allowed[period - 1],
        }
        return Recommendation(
            period=period,
            stock=stock,
            season=name,
            price=price,
            bid_price=plan.bid_price,
            expected_sales=0.0 if price is None else float(average.sales[plan.offer]),
            best_price=best,
            expected_revenue=average.value,
            usual_price=cautions.usual(near),
            elasticity=fit.elasticity.mean,
            elasticity_interval=fit.elasticity.interval(),
            ladder=pd.DataFrame(by_price, index=pd.Index(ladder, name="price")),
            chance_close=float(average.votes[-1]),
            plan=pd.DataFrame(
                np.append(ladder, np.nan)[plan.offers[period - 1 :]],
                index=pd.RangeIndex(period, self.periods + 1, name="period"),
                columns=pd.Index(plan.stocks, name="stock"),
            ),
            seed=seed if explore else None,
            warnings=(
                *self._history.warnings,
                *cautions.about_fit(fit, bool(self._belief)),
                *warnings,
            ),
            notes=(*self._history.notes, *notes, cautions.NOT_RANDOMISED),
        )

    def observe(
        self, *, season: Any, period: int, price: float | None, sales: int, stock: int | None = None
    ) -> None:
        """Record one period. The next `recommend` takes it into account.

        Args:
            season: Any name. A new one opens a season.
            period: From 1. Each period of a season is recorded once.
            price: The price offered, on the ladder or not. None if the period was closed.
            sales: Units sold.
            stock: Units left at the period's start. Sales equal to it are a sell-out.
        """
        name, period = (
            inputs.season_id(season),
            checks.whole_number("period", period, most=self.periods),
        )
        sales = checks.whole_number("sales", sales, least=0, most=limits.MAX_COUNT)
        if stock is not None:
            stock = checks.whole_number("stock", stock, least=0, most=limits.MAX_COUNT)
            if sales > stock:
                raise ValueError(f"sales of {sales:,} are above the stock of {stock:,}")
        if price is None and sales:
            raise ValueError("a closed period has no sales; give the price that was offered")
        if price is None or stock == 0:  # it says nothing of demand, but the season has moved on
            if period >= self._closed.get(name, (0, None))[0]:
                self._closed[name] = period, stock
            return
        price = float(checks.positive("price", price))
        if self._taken is None:
            rows = self._history.rows
            self._taken = set(zip(rows["season"].tolist(), rows["period"].tolist(), strict=True))
        if (name, period) in self._taken:
            raise ValueError(f"season {quote(name)} already has a row for period {period}")
        if len(self._taken) >= limits.MAX_ROWS:
            raise limits.too_large("The history", limits.MAX_ROWS, "rows")
        if self._model is not None:
            self._model.likelihood.check_possible(sales)
        self._taken.add((name, period))
        self._told.append((name, period, price, sales, stock))
        self._cached = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sales and settings as JSON, whole or not at all."""
        own = self._problem
        settings = {
            "prices": self.prices,
            "elasticity": self._belief,
            "model": None if self._model is None else repr(self._model),
            "problem": own and {"prices": own.prices.tolist(), "stock": int(own.stock)},
        }
        saved.write(writing.as_path("path", path), self._sales(), settings, self._closed)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: DemandModel | None = None) -> Self:
        """Read what `save` wrote. The file holds no code, so pass your own `model` again."""
        history, settings, closed = saved.read(writing.as_path("path", path))
        if settings["model"] is not None and model is None:
            raise ValueError(
                f"{path} was saved with {settings['model']}; pass that model as model="
            )
        pricer, own = cls.__new__(cls), settings["problem"]
        try:
            problem = None if own is None else Problem(periods=history.periods, **own)
        except TypeError:
            raise ValueError(f"{path} is damaged: its problem needs prices and a stock") from None
        if problem is None and history.rows.empty:
            raise ValueError(f"{path} is damaged: it has neither rows nor a problem")
        pricer._set_up(history, problem, model, settings["prices"], settings["elasticity"])
        pricer._closed = closed
        return pricer

    def __repr__(self) -> str:
        rows = self._sales().rows
        sizes = (
            plural(rows["season"].nunique(), "season"),
            plural(len(rows), "row"),
            plural(self.periods, "period"),
        )
        span = f"prices {money(min(self.prices))} to {money(max(self.prices))}"
        return f"Pricer({', '.join(sizes)}, {span})"

    def _sales(self) -> SalesHistory:
        if self._told:
            columns = dict(zip(saved.COLUMNS, zip(*self._told, strict=True), strict=True))
            rows = pd.concat([self._history.rows, saved.checked_rows(columns, self.periods)])
            rows = rows.sort_values(["season", "period"], ignore_index=True)
            self._history, self._told = dataclasses.replace(self._history, rows=rows), []
        return self._history

    def _fit(self) -> FileFit:
        """Always from the start, so that the order in which rows arrived cannot matter."""
        if self._cached is None:
            rows, own = self._sales().rows, self._problem
            if own is None:
                problem = grid.fitting_problem(rows, self.periods)
            else:
                problem = Problem(
                    prices=np.unique(own.prices), periods=own.periods, stock=own.stock
                )
            self._cached = FileFit(rows, problem, self._model, self._belief)
        return self._cached

    def _situation(
        self, season: str | None, period: Any, stock: Any, days_to_go: Any
    ) -> tuple[int, int, list[str], list[str]]:
        """The period and stock to price, with notes and warnings about them."""
        rows, notes, warnings = self._sales().rows, [], []
        own = rows[rows["season"] == season]
        last_row = int(own["period"].max()) if len(own) else 0
        closed, closed_stock = self._closed.get(season or "", (0, None))
        last = max(last_row, closed)
        if season is not None and not last:
            notes.append(f"Season {quote(season)} has no rows yet, so it is taken as new.")
        if days_to_go is not None:
            if period is not None:
                raise ValueError("give either the period or the days to go, not both")
            period = self._history.period_for(days_to_go)
        elif period is None:
            if last == self.periods:
                raise ValueError(f"season {quote(season)} is over: its last period is recorded")
            period = last + 1
            notes.append(f"No period was given, so this is for period {period}.")
        period = checks.whole_number("period", period)
        if period > self.periods:
            raise ValueError(
                f"there is no period {period}: a season has {plural(self.periods, 'period')}. If "
                "it is longer, give its length with --periods (in Python, periods=)"
            )
        if period <= last_row:
            warnings.append(
                f"Season {quote(season)} already has sales up to period {last_row}; all were used."
            )
        if stock is None:
            if last_row < closed <= period and closed_stock is not None:
                stock, origin = closed_stock, "what the season had left"
            elif len(own):
                opening = np.nan if self._problem is None else float(self._problem.stock)
                stock, origin = inputs.stock_left(own, period, opening), "what the season had left"
            else:
                stock, origin = inputs.usual_stock(rows, period), "the usual stock in that period"
                if self._problem is not None and period == 1:
                    stock, origin = self._problem.stock, "the problem's opening stock"
            if np.isnan(stock):
                raise ValueError(
                    "the stock left is unknown; give it with --stock (in Python, stock=)"
                )
            notes.append(f"No stock was given, so this is for {int(stock):,}, {origin}.")
        return (
            period,
            checks.whole_number("stock", stock, least=0, most=MAX_STOCK),
            notes,
            warnings,
        )
