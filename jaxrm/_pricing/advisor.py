"""From a ledger and settings to a recommendation. `Pricer` and both commands stand on this."""

import dataclasses
import math
import secrets
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._core.problem import CLOSED, MAX_STOCK, Problem
from jaxrm._core.untyped import Keywords
from jaxrm._files import flags, limits
from jaxrm._files.cells import Remarks
from jaxrm._files.history import SalesHistory
from jaxrm._files.reader import read_sales
from jaxrm._files.tables import Source
from jaxrm._pricing import cautions, curves, grid, guardrails, planning, policy, terms
from jaxrm._pricing.fit import SalesFit
from jaxrm._pricing.ledger import Ledger, Row
from jaxrm._pricing.question import Question, period_and_stock
from jaxrm._pricing.recommendation import Recommendation
from jaxrm._pricing.settings import Settings, checked_ladder, ladder_note, lengthened


@dataclasses.dataclass
class Advisor:
    ledger: Ledger
    settings: Settings
    _fit: SalesFit | None = None
    _unfitted: list[Row] = dataclasses.field(default_factory=list)

    @classmethod
    def of_source(
        cls,
        sales: Source | Problem,
        prices: object,
        periods: object,
        covariates: Sequence[str],
        reading: Keywords,
        **stated: Any,
    ) -> Self:
        """`stated` holds the model, inference, elasticity and terms."""
        for keyword in reading:
            checks.one_of("option", keyword, flags.KEYWORDS)
        if not isinstance(sales, Problem):
            history = read_sales(sales, covariates=covariates, **reading)
            return cls.of_history(history, prices, periods, **stated)
        if sales.usage is not None or periods is not None or reading or sales.covariates:
            raise ValueError(
                "a Pricer's Problem must have one product, and takes no periods or reading "
                "options; name covariates with Pricer(covariates=), not in the Problem"
            )
        names = [covariates] if isinstance(covariates, str) else list(covariates)
        ledger = Ledger.empty(
            sales, [checks.instance("a covariate", n, str, "a name") for n in names]
        )
        checked_ladder(sales.prices, ledger.periods)
        stated["terms"] = terms.as_stated(sales.terms) | terms.as_stated(stated["terms"])
        ladder = sales.prices if prices is None else prices
        return cls(ledger, Settings.checked(ledger.periods, ladder, **stated))

    @classmethod
    def of_history(
        cls, history: SalesHistory, prices: object, periods: object, **stated: Any
    ) -> Self:
        history = lengthened(history, periods)
        if prices is None:
            prices = grid.past_ladder(history.rows)
            notes = (*history.notes, ladder_note(history.rows, prices))
            history = dataclasses.replace(history, notes=notes)
        return cls(Ledger(history), Settings.checked(history.periods, prices, **stated))

    def copy(self) -> "Advisor":
        """The sales and settings. The fit, which holds compiled code, is made again on demand."""
        return Advisor(self.ledger.merged(self.ledger), self.settings)

    def observe(
        self,
        season: object,
        period: object,
        price: object,
        sales: object,
        stock: object,
        covariates: Mapping[str, object] | None,
    ) -> None:
        name = self.ledger.name(season)
        period = checks.whole_number("period", period, most=self.ledger.periods)
        sales = checks.whole_number("sales", sales, least=0, most=limits.MAX_COUNT)
        left = None
        if stock is not None and stock != math.inf:
            left = checks.whole_number("stock", stock, least=0, most=limits.MAX_COUNT)
            if sales > left:
                raise ValueError(f"sales of {sales:,} are above the stock of {left:,}")
        if price is None and sales:
            raise ValueError("a closed period has no sales; give the price that was offered")
        if price is None or left == 0:
            self.ledger.close(name, period, left, covariates)
            return
        row = Row(name, period, float(checks.positive("price", price)), sales, left)
        if self.settings.model is not None:
            self.settings.model.likelihood.check_possible(sales)
        self.ledger.record(row, covariates)
        self._unfitted.append(row)

    def fit(self) -> SalesFit:
        """The posterior given every row: by filtering new ones in, until a refit is due."""
        fit, new, self._fit, self._unfitted = self._fit, self._unfitted, None, []
        if fit is None or (new and not fit.filter(new, self.ledger)):
            history, own = self.ledger.history(), self.ledger.problem
            if own is None:
                problem = grid.fitting_problem(history.rows, history.periods)
            else:
                problem = Problem(
                    prices=np.unique(own.prices), periods=own.periods, stock=own.stock
                )
            fit = SalesFit(
                history.rows,
                self.ledger.seasons(),
                history.axis,
                problem,
                self.settings,
            )
        self._fit = fit
        return fit

    def situation(
        self, season: str | None, period: int, stock: float, booked: object = None
    ) -> terms.Situation:
        """The problem to plan, under the stated terms and the cancellations that the file shows."""
        rows, periods = self.ledger.history().rows, self.ledger.periods
        if booked is not None:
            held = checks.whole_number("booked", booked, least=0, most=MAX_STOCK)
        elif self.ledger.problem is not None:
            held = int(max(self.ledger.problem.stock - stock, 0))
        else:
            held = terms.bookings_held(rows, season, stock)
        rates = None if "cancel" in self.settings.terms else terms.rates_from_stock(rows, periods)
        where: Keywords = {"periods": periods, "stock": stock, "held": held, "period": period}
        if held < -stock:
            raise ValueError(
                f"a stock of {stock} needs the bookings held; give them with --booked (in Python, "
                "booked=)"
            )
        sale = terms.situation(self.settings.terms, rates, prices=self.settings.ladder, **where)
        return sale._replace(stock=max(sale.stock, 0))

    def recommend(self, question: Question) -> Recommendation:
        ledger, ladder, remarks = self.ledger, self.settings.ladder, Remarks()
        season = None if question.season is None else ledger.name(question.season)
        may_overbook = bool(self.settings.terms.get("bump_cost"))
        period, stock = period_and_stock(ledger, season, question, remarks, may_overbook)
        values = ledger.recorded_values(season) | ledger.checked_values(question.covariates)
        sale = self.situation(season, period, stock, question.booked)
        rails = guardrails.Guardrails.checked(sale.problem, *question[-4:])
        allowed, last_price = rails.mask(sale.problem, period), rails.last
        remarks.notes += terms.about_price_rules(sale.problem, period, last_price)
        seed = question.seed
        if seed is not None:
            seed = checks.whole_number("seed", seed, least=0, most=2**63 - 1)
        seed = secrets.randbits(32) if seed is None else seed

        history, fit = ledger.history(), self.fit()
        date = None if season is None else history.date_of(season)
        covariates = fit.coding.encode_one(values, date)
        level = fit.level(season, date)
        planner, forecasts = policy.forecasts(
            fit.posterior, fit.season(ladder, covariates), level, period, seed
        )
        has_rows = bool((history.rows["season"] == season).any())
        drifts = self.settings.model is None or self.settings.model.level_and_drift(True)[1]
        dated = fit.seasons.dates is not None
        of_level = cautions.about_level(fit.against_typical(level), has_rows, dated, drifts)
        remarks.notes += of_level.notes
        remarks.warnings += of_level.warnings
        if has_rows:
            recorded = ledger.recorded_values(season)
            remarks.warnings += cautions.about_changed_covariates(recorded, values)
        elasticity = fit.elasticity(covariates)
        overall = fit.elasticity().mean if covariates else elasticity.mean
        remarks.notes += cautions.about_own_elasticity(elasticity.mean, overall, covariates, date)
        near = cautions.prices_near(history.rows, period, history.periods)
        usual = cautions.usual(near)
        plans = planning.plan_many(
            planner,
            forecasts,
            prices=ladder,
            capacity=sale.problem.stock,
            terms=sale.problem.terms,
            period=period,
            stock=sale.stock,
            allowed=allowed,
            last_price=last_price,
        )
        centre = forecasts.mean[policy.CENTRE]
        shape = curves.examine(centre, ladder, period, elasticity.mean, not history.rows.empty)

        chosen = policy.DRAWN if question.explore else policy.CENTRE
        price, best = (
            None if plans.offer[each] == CLOSED else float(ladder[plans.offer[each]])
            for each in (chosen, policy.CENTRE)
        )
        sales = plans.sales[policy.CENTRE].astype(float)
        votes = np.mean(plans.offer[policy.SAMPLES, None] == [*range(len(ladder)), CLOSED], axis=0)
        open_now = allowed[period - 1]
        offered = cautions.times_offered(history.rows["price"], ladder)
        plan = _plan_table(plans, chosen, ladder, period, sale.stock, stock)
        if sale.stock:
            held = last_price if price is None else price
            remarks.notes += cautions.about_capped_sales(
                sales, np.asarray(centre)[min(period, len(centre)) - 1]
            )
            remarks.warnings += rails.about_step(ladder)
            remarks.warnings += terms.about_stuck_prices(sale.problem, period, held)
            remarks.warnings += cautions.about_price(history.rows, near, ladder, open_now, price)
            remarks.warnings += cautions.about_plan(plan, ladder, offered, len(history.rows))
        by_price = {"expected_sales": sales, "chance_best": votes[:-1], "allowed": open_now}
        return Recommendation(
            period=period,
            stock=stock,
            season=season,
            price=price,
            bid_price=max(float(plans.bid_price[chosen]), 0.0),
            expected_sales=0.0 if price is None else float(sales[plans.offer[chosen]]),
            best_price=best,
            expected_revenue=float(plans.value[policy.CENTRE]) + sale.committed_cost,
            usual_price=usual,
            elasticity=elasticity.mean,
            elasticity_interval=elasticity.interval(),
            ladder=pd.DataFrame(by_price | {"past_rows": offered}, pd.Index(ladder, name="price")),
            chance_close=float(votes[-1]),
            plan=plan,
            seed=seed if question.explore else None,
            warnings=(
                *history.warnings,
                *cautions.about_fit(fit, history.rows, elasticity),
                *fit.coding.warnings(values, history.covariates),
                *shape.warnings,
                *remarks.warnings,
            ),
            notes=(
                *history.notes,
                *fit.coding.notes(undated=date is None),
                *remarks.notes,
                *sale.notes,
                cautions.NOT_RANDOMISED,
            ),
            overall_elasticity=overall,
            period_elasticity=shape.elasticity,
            covariates=values,
            terms=sale.facts,
            overbook=int(plans.overbook[policy.CENTRE]),
        )


def _plan_table(
    plans: planning.Plans, index: int, ladder: grid.Prices, period: int, most: int, left: float
) -> pd.DataFrame:
    """Prices by period and by units left, which are negative once overbooked.

    `most` may still be sold, and `left` of those are not overbooking.
    """
    unlimited = math.isinf(left)
    stocks, offers = plans.stocks[index], plans.offers[index, period - 1 :]
    last = max(int(np.abs(stocks - most).argmin()), most > 0)
    columns = np.arange(last if unlimited else 1, last + 1)
    labels = (
        [math.inf]
        if unlimited
        else np.append(stocks[columns[:-1]] - most + left, left)[: len(columns)]
    )
    return pd.DataFrame(
        np.append(ladder, np.nan)[offers[:, columns]],
        index=pd.RangeIndex(period, period + len(offers), name="period"),
        columns=pd.Index(labels, name="stock"),
    )
