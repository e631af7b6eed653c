"""What an analyst should know before trusting a fit or a price."""

import datetime
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxrm._files.cells import Remarks, listing, plural, quote
from jaxrm._pricing.fit import SalesFit
from jaxrm._pricing.grid import Prices, strays
from jaxrm._pricing.ledger import Values
from jaxrm._pricing.settings import Estimate
from jaxrm._pricing.wording import money, shown

NOT_RANDOMISED = (
    "Past prices that were not randomised can bias the price effect. The level per season corrects "
    "for popular seasons being priced higher, but not for other reasons behind a price."
)
FIT_FAILED = "The fit failed to converge. Do not rely on this answer."

_FEW_SEASONS, _FEW_ROWS, _FEW_SALES = 5, 100, 100
_RARE_SHARE, _RARE_ROWS = 0.02, 3
_STRAY_SALES = 50  # times what nearly all other rows sold
_CAPPED_SHARE = 0.9
_NOTABLE_LEVEL, _LARGE_LEVEL = 0.05, 0.1  # in log demand
_SAME_PRICE = 0.05  # in log price


def about_fit(fit: SalesFit, rows: pd.DataFrame, elasticity: Estimate) -> list[str]:
    found, posterior = [], fit.posterior
    if not posterior.converged:
        found.append(FIT_FAILED)
    elif advice := posterior.diagnostics.advice():
        found.append(f"The fit had trouble: {advice}.")
    if posterior.doubt:
        found.append(
            f"The fit may have failed on this prior: {posterior.doubt}. Try --inference nuts (in "
            "Python, inference=jaxrm.NUTS())."
        )
    if fit.stated is not None and fit.conflict is not None:
        found.append(
            f"The stated elasticity of {fit.stated.mean:g} conflicts with the sales, which give "
            "{:.2f} (90% interval {:.2f} to {:.2f}). ".format(
                fit.conflict.mean, *fit.conflict.interval()
            )
            + "The stated one is used."
            + " Past prices that followed demand make the sales' too weak."
            * (fit.conflict.mean > fit.stated.mean)
        )
    found += [
        f"Covariate {quote(name)} changes nothing, since the prior does not name it."
        for name in fit.coding.unused
    ]
    seasons, sold = rows["season"].nunique(), int(rows["sales"].sum())
    if seasons < _FEW_SEASONS or len(rows) < _FEW_ROWS or sold < _FEW_SALES:
        found.append(
            f"There is too little data for a firm answer: {plural(seasons, 'season')}, "
            f"{plural(len(rows), 'row')} and {plural(sold, 'unit')} sold. The prior fills in."
        )
    source = (
        "It comes from your stated belief."
        if fit.stated
        else "State a belief with --elasticity (in Python, elasticity=), or try other prices."
    )
    if rows["price"].nunique() == 1:
        found.append(
            f"The price never varied from {money(rows['price'].iloc[0])}, so the sales say nothing "
            f"of the price effect. {source}"
        )
    elif seasons > 1 and rows.groupby("period")["price"].nunique().max() == 1:
        found.append(
            "The price never varied between seasons in any period, so the sales cannot tell the "
            f"price effect from the time of the season. {source}"
        )
    low, high = elasticity.interval()
    if high > -1:
        span = f"90% interval {low:.2f} to {high:.2f}" if low < high else f"{high:g} was stated"
        found.append(
            f"The elasticity {'is' if low > -1 else 'may be'} weaker than -1 ({span}). Revenue "
            "then rises with price, which pushes the plan toward the top price. Test a rise first."
        )
    if len(rows) and rows["sold_out"].mean() > 0.5:
        found.append("Most rows are sell-outs, which give only a lower bound on demand.")
    return found + stray_values(rows)


def about_level(multiple: float, has_rows: bool, dated: bool, drifts: bool) -> Remarks:
    """`multiple` is the season's demand against a typical past season's."""
    found, size = Remarks(), abs(np.log(multiple))
    gap = f"{abs(multiple - 1):.0%} {'above' if multiple > 1 else 'below'} a typical season's"
    if size < _NOTABLE_LEVEL:
        return found
    if has_rows:
        found.notes.append(f"This season's demand is estimated at {gap}.")
    elif not drifts:  # past levels then made up for the prior, and a new season's starts from 0
        found.warnings.append(
            f"The prior conflicts with the sales, and puts a new season's demand at {gap}. Widen "
            "it, move its centre, or give the model drift=True."
        )
    elif dated or size < _LARGE_LEVEL:
        like = "seasons nearest in time" if dated else "last seasons, in the order of their names"
        found.notes.append(f"Demand drifts, and is taken to stand at {gap}, as in the {like}.")
    else:
        found.warnings.append(
            f"Demand is taken to have drifted to {gap}, because the seasons whose names come last "
            "stand there. If names are not in the order of time, pass --no-drift (in Python, "
            "model=jaxrm.DemandModel(drift=False))."
        )
    return found


def about_changed_covariates(recorded: Values, given: Values) -> list[str]:
    """Of a season that has rows, whose level was learnt under the recorded values."""
    return [
        f"This season's sales so far were made with {quote(name)} at {shown(recorded[name])}, so "
        f"{shown(value)} is taken as a change from now on. If it held all along, correct the sales."
        for name, value in given.items()
        if recorded.get(name, value) != value
    ]


def about_capped_sales(sales: Prices, demand: Prices) -> list[str]:
    """Both are this period's means at each price."""
    if not (sales < _CAPPED_SHARE * demand).any():
        return []
    return ["The stock limits the table's sales, so they fall with price less than demand does."]


def about_own_elasticity(
    own: float, overall: float, covariates: Collection[str], date: datetime.date | None
) -> list[str]:
    """`covariates` are those that the model was given for this season."""
    if f"{own:.2f}" == f"{overall:.2f}":
        return []
    from_date = {"weekday": f"weekday ({date:%A})", "time_of_year": "time of year"} if date else {}
    causes = (from_date.get(name, quote(name)) for name in covariates if name != "sale_weekday")
    return [
        f"Buyers may mind price more in some seasons than in others. The elasticity of {own:.2f} "
        f"is for this season's {' and '.join(causes)}; over all seasons it is {overall:.2f}."
    ]


def stray_values(rows: pd.DataFrame) -> list[str]:
    usual_most = rows["sales"].quantile(0.98, "lower") + 1
    odd = {"price": strays(rows["price"]), "sales": rows["sales"] > _STRAY_SALES * usual_most}
    return [
        f"Check the {column} of {money(row[column])} in season {quote(row['season'])}, period "
        f"{row['period']}: it is far from nearly all others, and may distort the fit."
        for column, which in odd.items()
        for row in rows[which].head(1).to_dict("records")
    ]


def about_price(
    rows: pd.DataFrame, near: pd.Series, ladder: Prices, allowed: np.ndarray, price: float | None
) -> list[str]:
    """`near` holds the past prices near this period."""
    if price is None:
        return ["No allowed price is worth more than keeping the stock for later, so close."]
    found = []
    for end, side, pick in (("top", "higher", np.max), ("bottom", "lower", np.min)):
        if price == pick(ladder) and len(ladder) > 1:
            found.append(
                f"The price is at the {end} end of the ladder; a {side} one might earn more."
            )
        elif price == pick(ladder[allowed]) and price != pick(ladder):
            found.append(f"The guardrails allow no {side} price; one might earn more.")
    if rows.empty:
        return found
    low, high = rows["price"].min(), rows["price"].max()
    offered = int(times_offered(near, np.array([price]))[0])
    if not low <= price <= high:
        found.append(
            f"The price {money(price)} was never offered: past prices run from {money(low)} to "
            f"{money(high)}, so its demand is extrapolated."
        )
    elif offered < max(_RARE_ROWS, _RARE_SHARE * len(near)):
        found.append(
            f"Prices close to {money(price)} were rarely offered near this period ({offered:,} of "
            f"{plural(len(near), 'row')}), so their demand rests on the model."
        )
    return found


def about_plan(plan: pd.DataFrame, ladder: Prices, offered: np.ndarray, rows: int) -> list[str]:
    """`offered` counts the past rows at each price of the ladder."""
    least = max(_RARE_ROWS, rows * min(_RARE_SHARE, 1 / (3 * len(ladder))))
    rare = np.isin(ladder, plan.to_numpy()) & (offered < least)
    if rows < _FEW_ROWS or not rare.any():
        return []
    pairs = sorted(zip(ladder[rare], offered[rare], strict=True))
    shown = listing((f"{money(price)} (in {count:,})" for price, count in pairs), 5)
    return [
        f"The plan uses prices that were hardly ever offered in the {rows:,} past rows: {shown}. "
        "Their demand rests on the model. --floor and --ceiling keep them out."
    ]


def times_offered(past: pd.Series, prices: Prices) -> np.ndarray:
    """How many past prices are close to each of these."""
    ordered, gap = np.sort(past.to_numpy(float)), np.exp(_SAME_PRICE)
    return np.searchsorted(ordered, prices * gap, "right") - np.searchsorted(ordered, prices / gap)


def prices_near(rows: pd.DataFrame, period: int, periods: int) -> pd.Series:
    """The past prices within a twentieth of a season of this period."""
    return rows["price"][(rows["period"] - period).abs() <= periods // 20]


def usual(prices: pd.Series) -> float | None:
    """A median that was really offered."""
    return float(prices.quantile(0.5, interpolation="lower")) if len(prices) else None
