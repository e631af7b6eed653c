"""What `Pricer.recommend` returns."""

import dataclasses
import math

import numpy as np
import pandas as pd

from jaxrm._core.type_aliases import Json
from jaxrm._files.cells import plural
from jaxrm._pricing.wording import money, rounded, shown


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """A price to offer, and what lies behind it.

    While exploring, `price`, `bid_price` and `plan` come from an optimistic forecast. The rest is
    at the posterior's centre.

    Attributes:
        price: The price to offer, or None to close.
        bid_price: V[t + 1, n] - V[t + 1, n - 1]: the later revenue that a sale now gives up.
        expected_sales: In this period, at `price`.
        best_price: The price without exploring.
        expected_revenue: Of the rest of the season, without exploring. With terms, the profit.
        usual_price: The median past price near this period, in this kind of season; or None.
        elasticity: The least-squares slope of fitted log demand in log price, at the past prices of
            this kind of season and with its covariates.
        elasticity_interval: Its central 90%.
        ladder: By price: `expected_sales`, `chance_best`, whether it is `allowed`, and the
            `past_rows` within 5% of it.
        chance_close: The chance that closing is best.
        plan: The price for each period left (rows) and stock (columns). NaN is "close".
        seed: Repeats this answer. None without exploring.
        warnings: What the seller must act on.
        notes: What was inferred or assumed.
        overall_elasticity: The same at all past prices, with average covariates.
        period_elasticity: The slope across the ladder in this period, which its table follows.
        covariates: The season's, as far as they were given or recorded.
        terms: Those planned for, by name. A learnt `cancel` comes with its 90% `cancel_interval`.
        overbook: The most bookings beyond capacity that the plan would take in this period.
    """

    period: int
    stock: float  # whole, or infinite
    season: str | None
    price: float | None
    bid_price: float
    expected_sales: float
    best_price: float | None
    expected_revenue: float
    usual_price: float | None
    elasticity: float
    elasticity_interval: tuple[float, float]
    ladder: pd.DataFrame
    chance_close: float
    plan: pd.DataFrame
    seed: int | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    overall_elasticity: float
    period_elasticity: float
    covariates: dict[str, float | str]
    terms: Json
    overbook: int

    def __repr__(self) -> str:
        return (
            f"Recommendation(price={self.price}, bid_price={self.bid_price:.4g}, expected_sales="
            f"{self.expected_sales:.3g}, {plural(len(self.warnings), 'warning')})"
        )


def as_dict(answer: Recommendation) -> Json:
    plan = {
        "periods": answer.plan.index.tolist(),
        "stocks": answer.plan.columns.tolist(),
        "prices": answer.plan.to_numpy().tolist(),
    }
    return vars(answer) | {"ladder": answer.ladder.reset_index().to_dict("records"), "plan": plan}


def headline(answer: Recommendation) -> str:
    action = "Close" if answer.price is None else f"Offer {money(answer.price)}"
    left = "no stock limit" if math.isinf(answer.stock) else f"{plural(answer.stock, 'unit')} left"
    return f"{action} in period {answer.period}, with {left}"


def facts(answer: Recommendation) -> dict[str, str]:
    low, high = answer.elasticity_interval
    earnings = "profit" if answer.terms else "revenue"
    doubt = f"90%: {low:.2f} to {high:.2f}" if low < high else "as stated"
    found = {
        "usual past price": "none" if answer.usual_price is None else money(answer.usual_price),
        "bid price": rounded(answer.bid_price),
        "expected sales this period": rounded(answer.expected_sales),
        f"{earnings} to come (model estimate)": rounded(answer.expected_revenue),
        "elasticity": f"{answer.elasticity:.2f} ({doubt})",
        "elasticity in this period's table": f"{answer.period_elasticity:.2f}",
    }
    if f"{answer.overall_elasticity:.2f}" != f"{answer.elasticity:.2f}":
        found["elasticity over all seasons"] = f"{answer.overall_elasticity:.2f}"
    if answer.plan.empty or math.isinf(answer.stock):
        del found["bid price"]
    if answer.terms.get("overbook"):
        found["overbook by at most"] = f"{answer.overbook:,}"
    if answer.covariates:
        pairs = answer.covariates.items()
        found["covariates"] = ", ".join(f"{name} = {shown(value)}" for name, value in pairs)
    if answer.seed is not None:
        found["price without exploring"] = money(answer.best_price)
        found["exploring with seed"] = str(answer.seed)
    return found


def ladder_table(answer: Recommendation) -> pd.DataFrame:
    rows = [
        (money(price), rounded(sales), f"{chance:.0%}" if allowed else "not allowed", f"{past:,}")
        for price, sales, chance, allowed, past in answer.ladder.itertuples()
    ]
    if answer.chance_close:
        rows.append(("close", "0", f"{answer.chance_close:.0%}", ""))
    return pd.DataFrame(
        rows, columns=["price", "expected sales", "chance of being best", "past rows"]
    )


def thinned(plan: pd.DataFrame, periods: int, stocks: int) -> pd.DataFrame:
    """Evenly spaced rows and columns of a plan, with both ends of each."""

    def spaced(size: int, most: int) -> np.ndarray:
        return np.linspace(0, size - 1, min(size, most)).round().astype(int)

    some = plan.iloc[spaced(len(plan), periods), spaced(plan.shape[1], stocks)]
    return some.rename(columns=lambda stock: "any" if math.isinf(stock) else f"{stock:,}")
