"""What a seller must act on (warnings), and what only explains an answer (notes)."""

import datetime
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxrm._files.cells import Remarks, listing, plural, quote
from jaxrm._inference.base import Diagnostics
from jaxrm._pricing import grid, support
from jaxrm._pricing.grid import Prices
from jaxrm._pricing.ledger import Values
from jaxrm._pricing.run import Run
from jaxrm._pricing.settings import Estimate
from jaxrm._pricing.wording import money, shown

NOT_RANDOMISED = (
    "Past prices that were not randomised can bias the price effect. The level per season corrects "
    "for popular seasons being priced higher, but not for other reasons behind a price."
)

_FEW_SEASONS, _FEW_ROWS, _FEW_SALES = 5, 100, 100
_RARE_SHARE, _RARE_ROWS = 0.02, 3
_CAPPED_SHARE = 0.9
_NOTABLE_LEVEL = 0.05  # in log demand
_NOTABLE_GAP = 0.5  # between two elasticities; or a third of the season's, if that is more


class FitFailed(ValueError):
    pass


def check_fit(diagnostics: Diagnostics, what: str = "the fit") -> None:
    if diagnostics.unconverged or diagnostics.nonfinite_draws:
        raise FitFailed(
            f"{what} failed, so there is no price: {diagnostics.advice()}. Check the sales and the "
            "prior, or try inference=jaxrm.NUTS()"
        )


def about_fit(run: Run, elasticity: Estimate, remarks: Remarks) -> None:
    rows, posterior, stated = run.ledger.history().rows, run.posterior, run.settings.elasticity
    warn, note = remarks.warnings.append, remarks.notes.append
    if advice := run.state.belief.diagnostics.advice():
        warn(f"The fit had trouble: {advice}.")
    if posterior.doubt:
        warn(f"The fit may fail on this prior: {posterior.doubt}. Try inference=jaxrm.NUTS().")
    if stated is not None and (alone := run.conflict()) is not None:
        warn(
            f"The stated elasticity of {stated.mean:g} conflicts with the sales, which give "
            "{:.2f} (90% interval {:.2f} to {:.2f}). ".format(alone.mean, *alone.interval())
            + ("The two are weighed." if elasticity.deviation else "The stated one is used.")
            + " Past prices that followed demand make the sales' too weak."
            * (alone.mean > stated.mean)
        )
    for name in run.codebook.coding.unused:
        warn(f"Covariate {quote(name)} changes nothing, since the prior does not name it.")
    if run.ledger.problem is None:
        remarks.warnings += stray_values(rows)
    seasons, sold = rows["season"].nunique(), int(rows["sales"].sum())
    offers = rows["exposure"].sum() if "exposure" in rows else 0
    if seasons < _FEW_SEASONS or max(len(rows), offers) < _FEW_ROWS or sold < _FEW_SALES:
        warn(
            f"There is too little data for a firm answer: {plural(seasons, 'season')}, "
            f"{plural(len(rows), 'row')} and {plural(sold, 'unit')} sold. The prior fills in, so "
            "set floor= and ceiling=, or state elasticity=."
        )
    if stated is not None and rows["price"].nunique() == 1:
        note("The price never varied, so its effect comes from the stated elasticity alone.")
    if len(rows) and rows["sold_out"].mean() > 0.5:
        note("Most rows are sell-outs, which give only a lower bound on demand.")
    if (usual := run.codebook.exposure) is not None:
        note(f"Sales are expected for the usual exposure, {usual.mean():,.4g} a period on average.")


def stray_values(rows: pd.DataFrame) -> list[str]:
    odd = {"price": grid.stray_prices(rows), "sales": grid.stray_sales(rows)}
    return [
        f"Check the {column} of {money(row[column])} in season {quote(row['season'])}, period "
        f"{row['period']}. It is far from nearly all others, so the fit leaves out that row"
        + (f" and {which.sum() - 1:,} like it." if which.sum() > 1 else ".")
        for column, which in odd.items()
        for row in rows[which].head(1).to_dict("records")
    ]


def about_doubt(doubt: str) -> str:
    return (
        f"The sales cannot tell the effect of price: {doubt}. So the price stays near the usual "
        "one. State elasticity=, or vary prices at random; exploring does, if the ladder has "
        f"others within {support.NEAR_WHILE_EXPLORING:.0%}."
    )


def about_level(run: Run, multiple: float, is_new: bool, remarks: Remarks) -> None:
    """`multiple` is the season's demand against a typical past season's."""
    gap = f"{abs(multiple - 1):.0%} {'above' if multiple > 1 else 'below'} a typical season's"
    if abs(np.log(multiple)) < _NOTABLE_LEVEL:
        return
    if not is_new:
        remarks.notes.append(f"This season's demand is estimated at {gap}.")
    elif run.codebook.model.drift:
        like = "seasons nearest in time" if run.codebook.seasons.dates else "last seasons"
        remarks.notes.append(f"Demand drifts, and is taken to stand at {gap}, as in the {like}.")
    elif not run.codebook.model.is_default:  # past levels made up for it, and a new one is 0
        remarks.warnings.append(
            f"The prior conflicts with the sales, and puts a new season's demand at {gap}. Widen "
            "it, or move its centre."
        )


def about_changed_covariates(recorded: Values, given: Values) -> list[str]:
    """Of a season that has rows, whose level was learnt under the recorded values."""
    return [
        f"This season's sales so far were made with {quote(name)} at {shown(recorded[name])}, so "
        f"{shown(value)} is taken as a change from now on. If it held all along, correct the sales."
        for name, value in given.items()
        if recorded.get(name, value) != value
    ]


def about_own_elasticity(
    own: float, overall: float, covariates: Collection[str], date: datetime.date | None
) -> list[str]:
    """`covariates` are those that are known of this season."""
    if f"{own:.2f}" == f"{overall:.2f}":
        return []
    from_date = {"weekday": f"weekday ({date:%A})", "time_of_year": "time of year"} if date else {}
    causes = (from_date.get(name, quote(name)) for name in covariates if name != "sale_weekday")
    return [
        f"Buyers may mind price more in some seasons than in others. The elasticity of {own:.2f} "
        f"is for this season's {' and '.join(causes)}; over all seasons it is {overall:.2f}."
    ]


def about_table(sales: Prices, demand: Prices, slope: float, elasticity: float) -> list[str]:
    """`sales` and `demand` are this period's means by price, and `slope` is their elasticity."""
    found = []
    if (sales < _CAPPED_SHARE * demand).any():
        found.append("The stock limits the table's sales, so they fall less than demand does.")
    if abs(slope - elasticity) > max(_NOTABLE_GAP, abs(elasticity) / 3):
        found.append(
            f"Across the ladder in this period the elasticity is {slope:.2f}, and the table and "
            f"the price follow that. The season's {elasticity:.2f} is over all past rows."
        )
    return found


def about_ends(
    ladder: Prices,
    allowed: Bool[np.ndarray, " K"],
    price: float,
    elasticity: Estimate,
    remarks: Remarks,
) -> None:
    """`allowed` is what the guardrails allow now."""
    low, high = elasticity.interval()
    if high > -1:
        span = f"90% interval {low:.2f} to {high:.2f}" if low < high else f"{high:g} was stated"
        is_high = price >= np.median(ladder)
        (remarks.warnings if is_high else remarks.notes).append(
            f"The elasticity {'is' if low > -1 else 'may be'} weaker than -1 ({span}). Revenue "
            "then rises with price, which pushes the plan toward the top price. Test a rise first."
        )
    for end, side, pick in (("top", "higher", np.max), ("bottom", "lower", np.min)):
        if price == pick(ladder) and len(ladder) > 1:
            remarks.warnings.append(
                f"The price is at the {end} end of the ladder. A {side} one might earn more; to "
                "try it, give prices=."
            )
        elif price == pick(ladder[allowed]) and price != pick(ladder):
            remarks.notes.append(f"The guardrails allow no {side} price; one might earn more.")


def about_evidence(
    rows: pd.DataFrame, kinds: list[support.Kind], near: pd.Series, price: float
) -> list[str]:
    """`near` holds the past prices near this period."""
    for kind in (support.Kind("", rows), *kinds) if len(rows) else ():
        if not kind.has_seen(np.array([price])).all():
            where = kind.label and f" in seasons with {kind.label}"
            return [
                f"The price {money(price)} was never offered{where}: past prices run from "
                f"{kind.span()}, so its demand is extrapolated."
            ]
    offered = int(support.times_offered(near, np.array([price]))[0])
    if rows.empty or offered >= max(_RARE_ROWS, _RARE_SHARE * len(near)):
        return []
    return [
        f"Prices close to {money(price)} were rarely offered near this period ({offered:,} of "
        f"{plural(len(near), 'row')}), so treat it as an experiment."
    ]


def about_rises(
    rising: Bool[np.ndarray, " K"], barred: Float[np.ndarray, " B"], offer: int, remarks: Remarks
) -> None:
    """`rising` is for this period. `barred` are the prices that a rise on few rows ruled out."""
    if len(barred):
        remarks.notes.append(
            f"In some periods fitted demand rises with price at {listing(map(money, barred), 5)}, "
            "on very few rows. That is taken for noise, and the plan avoids it in those periods."
        )
    if rising[offer]:
        remarks.warnings.append(
            "Fitted demand is higher at this price than at a lower one. That is usually noise, or "
            "past prices that followed demand, so test it before you trust it."
        )


def about_plan(plan: pd.DataFrame, ladder: Prices, past: pd.Series) -> list[str]:
    used = np.isin(ladder, plan.to_numpy()) & support.rare(past, ladder)
    if len(past) < _FEW_ROWS or not used.any():
        return []
    return [
        f"The plan uses prices that were hardly ever offered in the {len(past):,} past rows: "
        f"{listing(map(money, np.sort(ladder[used])), 5)}. Their demand rests on the model."
    ]
