"""From a question and the policy's run to a recommendation."""

import dataclasses
import functools
import math
import secrets

import numpy as np
import pandas as pd

import jaxrm
from jaxrm._core import checks
from jaxrm._core.problem import CLOSED, has_price_rules
from jaxrm._files.cells import Remarks
from jaxrm._pricing import acting, cautions, grid, laplace_check, planning, support, terms
from jaxrm._pricing.acting import CENTRE, DRAWN, SAMPLES
from jaxrm._pricing.guardrails import Guardrails
from jaxrm._pricing.question import Question, last_price, period_and_stock, situation
from jaxrm._pricing.recommendation import Recommendation
from jaxrm._pricing.run import Run


def answer(run: Run, question: Question) -> Recommendation:
    try:
        return _answer(run, question)
    except cautions.FitFailed:
        if not run.ledger.observed:
            raise
    # The policy's refits are brief and rare, and with no price no row would bring the next one.
    return _answer(Run(run.ledger, run.settings, fitted=len(run.ledger.observed)), question)


def _answer(run: Run, question: Question) -> Recommendation:
    ledger, settings, remarks = run.ledger, run.settings, Remarks()
    ladder, history = settings.ladder, ledger.history()
    season = None if question.season is None else ledger.name(question.season)
    may_overbook = bool(settings.terms.get("bump_cost"))
    period, stock = period_and_stock(ledger, season, question, remarks, may_overbook)
    values = ledger.recorded_values(season) | ledger.checked_values(question.covariates)
    sale = situation(ledger, settings, season, period, stock, question.booked)
    last = question.last_price
    if last is None and (has_price_rules(sale.problem) or question.max_step is not None):
        last = last_price(ledger, season, period)
    rails = Guardrails.checked(
        sale.problem, question.floor, question.ceiling, last, question.max_step
    )
    allowed = rails.mask(sale.problem, period)
    seed = secrets.randbits(32) if question.seed is None else question.seed
    seed = checks.whole_number("seed", seed, least=0, most=2**63 - 1)

    cautions.check_fit(run.catch_up().state.belief.diagnostics)
    turn, overall, kinds = run.turn(season, values), run.elasticity(), support.kinds_of(run, values)
    elasticity = overall
    if turn.covariates:
        elasticity = run.elasticity(turn.covariates, support.like_rows(run, kinds))
    backed = support.supported(run, kinds, allowed, overall, period)
    action = acting.act(run, turn, sale, period, backed.exploring, rails.last, seed)
    cautions.check_fit(action.diagnostics)
    centre = np.broadcast_to(action.forecasts.mean[CENTRE], allowed.shape)
    rising, noise = support.rises(centre, ladder), np.zeros_like(allowed)
    if ledger.problem is None:
        noise = rising & support.rare(history.rows["price"], ladder) & backed.exploring
    best, exploring = (support.narrowed(mask, ~noise) for mask in backed[:2])
    if noise.any():
        action = acting.act(run, turn, sale, period, exploring, rails.last, seed)
    plan_for = functools.partial(
        planning.plan_many,
        action.planner,
        prices=ladder,
        capacity=sale.problem.stock,
        terms=sale.problem.terms,
        period=period,
        stock=sale.stock,
        last_price=rails.last,
    )

    def best_offer(mean: laplace_check.MeanDemand) -> int:
        same = {name: each[:1] for name, each in action.forecasts.parameters.items()}
        forecasts = action.forecasts._replace(mean=mean[None], parameters=same)
        return int(plan_for(forecasts, allowed=best).offer[0])

    if why := laplace_check.misleads(run, turn.covariates, centre, best_offer):
        exact = _answer(run.variant(inference=jaxrm.NUTS()), question._replace(seed=seed))
        note = f"Laplace failed its check ({why}), so the policy runs under NUTS."
        return dataclasses.replace(exact, notes=(*exact.notes, note))
    is_drawn = np.arange(len(action.forecasts.mean))[:, None, None] == DRAWN
    plans = plan_for(action.forecasts, allowed=np.where(is_drawn, exploring, best))

    chosen, offer = (DRAWN, action.offer) if question.explore else (CENTRE, plans.offer[CENTRE])
    price, best_price = (None if i == CLOSED else float(ladder[i]) for i in (offer, plans.offer[0]))
    sales = plans.sales[CENTRE].astype(float)
    votes = np.mean(plans.offer[SAMPLES, None] == [*range(len(ladder)), CLOSED], axis=0)
    plan = _plan_table(plans, chosen, ladder, period, sale.stock, stock)
    slope = _slope(ladder, centre[period - 1]) if len(ladder) > 1 else elasticity.mean

    coding, date = run.codebook.coding, None if season is None else history.date_of(season)
    if backed.doubt is not None:
        remarks.warnings.append(cautions.about_doubt(backed.doubt))
    cautions.about_fit(run, overall, remarks)
    cautions.about_level(run, action.level, bool(turn.is_new), remarks)
    if not turn.is_new:
        recorded = ledger.recorded_values(season)
        remarks.warnings += cautions.about_changed_covariates(recorded, values)
    remarks.warnings += coding.warnings(values, history.covariates)
    known = coding.encode_one(values, date).keys() & turn.covariates.keys()
    remarks.notes += cautions.about_own_elasticity(
        elasticity.mean, overall.mean, sorted(known), date
    )
    terms.about_price_rules(sale.problem, period, rails.last, remarks)
    if sale.stock:
        remarks.notes += cautions.about_table(sales, centre[period - 1], slope, elasticity.mean)
        remarks.notes += cautions.about_plan(plan, ladder, history.rows["price"])
        remarks.warnings += rails.about_step(ladder)
        remarks.warnings += terms.about_stuck_prices(sale.problem, period, price or rails.last)
    if price is not None:
        near = support.prices_near(history.rows, period, history.periods)
        remarks.warnings += cautions.about_evidence(history.rows, kinds, near, price)
        if backed.doubt is None:
            cautions.about_ends(ladder, allowed[period - 1], price, elasticity, remarks)
            barred = ladder[(backed.exploring & ~exploring)[period - 1 :].any(axis=0)]
            cautions.about_rises(rising[period - 1], barred, offer, remarks)
    elif sale.stock:
        remarks.notes.append("No allowed price is worth more than keeping the stock for later.")

    by_price = {
        "expected_sales": sales,
        "chance_best": votes[:-1],
        "allowed": (exploring if question.explore else best)[period - 1],
        "past_rows": support.times_offered(history.rows["price"], ladder),
    }
    usual, skipped = float(backed.usual[period - 1]), history.axis.first_period - 1
    return Recommendation(
        period=period + skipped,
        stock=stock,
        season=season,
        price=price,
        bid_price=max(float(plans.bid_price[chosen]), 0.0),
        expected_sales=0.0 if price is None else float(sales[offer]),
        best_price=best_price,
        expected_revenue=float(plans.value[CENTRE]) + sale.committed_cost,
        usual_price=None if math.isnan(usual) else usual,
        elasticity=elasticity.mean,
        elasticity_interval=elasticity.interval(),
        ladder=pd.DataFrame(by_price, pd.Index(ladder, name="price")),
        chance_close=float(votes[-1]),
        plan=plan.set_axis(plan.index + skipped),
        seed=seed if question.explore else None,
        warnings=(*history.warnings, *remarks.warnings),
        notes=(
            *history.notes,
            *coding.notes(undated=date is None),
            *remarks.notes,
            *backed.notes,
            *sale.notes,
            cautions.NOT_RANDOMISED,
        ),
        overall_elasticity=overall.mean,
        period_elasticity=slope,
        covariates=values,
        terms=sale.facts,
        overbook=int(plans.overbook[CENTRE]),
    )


def _slope(ladder: grid.Prices, demand: grid.Prices) -> float:
    return float(np.polyfit(np.log(ladder), np.log(demand.astype(float).clip(1e-30)), 1)[0])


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
