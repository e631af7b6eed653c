"""Keep a file's prices to those that its sales can speak for. Each rule only removes offers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxrm._files.cells import listing, quote
from jaxrm._pricing import guardrails
from jaxrm._pricing.grid import Prices
from jaxrm._pricing.ledger import Values
from jaxrm._pricing.run import Run
from jaxrm._pricing.settings import Estimate
from jaxrm._pricing.wording import money, shown

NEAR_USUAL, NEAR_WHILE_EXPLORING = 0.05, 0.1
_CLEAR = 2  # standard deviations below 0, for an elasticity that the sales have shown
_SAME_PRICE = 0.05  # in log price
_LEAST_VARIATION = 1.01  # of the highest price to the lowest
_FEWEST_ROWS = 10  # of a kind of season, for its prices to bound the plan
_RARE_SHARE, _RARE_ROWS = 0.02, 3
_NOTABLE_RISE = 0.02  # in log demand

Mask = Bool[np.ndarray, "T K"]


class Kind(NamedTuple):
    """The past seasons that share some covariates with this one, and the prices that they saw."""

    label: str
    rows: pd.DataFrame

    def has_seen(self, prices: Prices) -> Bool[np.ndarray, " K"]:
        past = self.rows["price"]
        return guardrails.allowed(prices, floor=past.min(), ceiling=past.max())

    def span(self) -> str:
        return f"{money(self.rows['price'].min())} to {money(self.rows['price'].max())}"


def kinds_of(run: Run, values: Values) -> list[Kind]:
    """One for each category or yes-or-no covariate, and then one for all of them together."""
    rows, table, found = run.rows(), run.ledger.history().covariates, []
    together = pd.Series(True, table.index)
    for name, value in values.items():
        is_kind = run.codebook.coding.columns[name] is not None or table[name].nunique() <= 2
        if is_kind and (alike := table[name] == value).any():
            label = f"{quote(name)} at {shown(value)}"
            found.append(Kind(label, rows[rows["season"].isin(table.index[alike])]))
            together &= alike
    if len(found) > 1:
        label = listing(kind.label for kind in found)
        found.append(Kind(label, rows[rows["season"].isin(table.index[together])]))
    return [kind for kind in found if len(kind.rows)]


def like_rows(run: Run, kinds: list[Kind]) -> pd.DataFrame:
    """Those of the narrowest kind that has enough, or else all."""
    return min((k.rows for k in kinds if len(k.rows) >= _FEWEST_ROWS), key=len, default=run.rows())


class Support(NamedTuple):
    """The offers that the sales support, among those that the guardrails allow.

    Attributes:
        doubt: Why the sales cannot tell the effect of price, if they cannot.
        usual: The usual price of each period, for this kind of season. NaN with no rows.
    """

    best: Mask
    exploring: Mask
    doubt: str | None
    usual: Float[np.ndarray, " T"]
    notes: list[str]


def supported(
    run: Run, kinds: list[Kind], allowed: Mask | None, elasticity: Estimate, period: int = 1
) -> Support:
    """A pricer that began from a `Problem` has chosen its own prices, and no rule applies."""
    ladder, notes = run.settings.ladder, list[str]()
    allowed = np.ones((run.ledger.periods, len(ladder)), bool) if allowed is None else allowed
    ample = [kind for kind in kinds if len(kind.rows) >= _FEWEST_ROWS]
    usual = usual_prices(like_rows(run, kinds), run.ledger.periods)
    if run.ledger.problem is not None:
        return Support(allowed, allowed, None, usual, notes)
    for kind in ample if run.settings.past_prices else ():
        if ((narrower := narrowed(allowed, kind.has_seen(ladder))) != allowed).any():
            notes.append(
                f"Seasons with {kind.label} saw prices of {kind.span()}, and no other is used."
            )
            allowed = narrower
    if (doubt := _doubt(run, elasticity)) is None:
        return Support(allowed, allowed, None, usual, notes)
    gap = np.where(allowed, np.abs(ladder / usual[:, None] - 1), np.inf)
    best, exploring = (
        allowed & (gap <= np.maximum(gap.min(axis=1, keepdims=True), share + 1e-9))
        for share in (NEAR_USUAL, NEAR_WHILE_EXPLORING)
    )
    if run.settings.terms.keys() & {"max_rise", "max_fall"}:  # they may bar a later usual price
        for mask in (best, exploring):
            mask[period:] = allowed[period:] & mask[period - 1 :].any(axis=0)
    return Support(best, exploring, doubt, usual, notes)


def _doubt(run: Run, elasticity: Estimate) -> str | None:
    """A seller's own prior or stated elasticity makes up for prices that never varied."""
    rows = run.rows()
    if run.settings.elasticity is not None:
        return None
    if run.codebook.model.is_default:
        prices = rows.groupby("period")["price"]
        if rows["price"].max() < _LEAST_VARIATION * rows["price"].min():
            return f"the price never varied from {money(rows['price'].iloc[0])}"
        if prices.size().max() > 1 and (prices.max() < _LEAST_VARIATION * prices.min()).all():
            return "the price never varied between seasons in any period"
    if elasticity.mean > _CLEAR * elasticity.deviation:
        return "sales were higher at higher prices, which have probably followed demand"
    if elasticity.mean > -_CLEAR * elasticity.deviation:
        return "the elasticity may be anywhere from {:.2f} to {:.2f}".format(*elasticity.interval())
    return None


def rises(mean: Float[np.ndarray, "T K"], ladder: Prices) -> Mask:
    """Where fitted demand is above that at some lower price."""
    order = np.argsort(ladder)
    fitted = np.log(mean[:, order].astype(float).clip(1e-30))
    return (fitted - np.minimum.accumulate(fitted, axis=1) > _NOTABLE_RISE)[:, np.argsort(order)]


def rare(past: pd.Series, ladder: Prices) -> Bool[np.ndarray, " K"]:
    """The prices that were hardly ever offered."""
    share = min(_RARE_SHARE, 1 / (3 * len(ladder)))
    return times_offered(past, ladder) < max(_RARE_ROWS, share * len(past))


def narrowed(allowed: Mask, wanted: Bool[np.ndarray, "*T K"]) -> Mask:
    """Both, except in a period where that leaves no offer."""
    both = allowed & wanted
    return np.where(both.any(axis=1, keepdims=True), both, allowed)


def times_offered(past: pd.Series, prices: Prices) -> np.ndarray:
    """How many past prices are close to each of these."""
    ordered, gap = np.sort(past.to_numpy(float)), np.exp(_SAME_PRICE)
    return np.searchsorted(ordered, prices * gap, "right") - np.searchsorted(ordered, prices / gap)


def prices_near(rows: pd.DataFrame, period: int, periods: int) -> pd.Series:
    """The past prices within a twentieth of a season of this period."""
    return rows["price"][(rows["period"] - period).abs() <= periods // 20]


def usual_prices(rows: pd.DataFrame, periods: int) -> Float[np.ndarray, " T"]:
    """The median of `prices_near`, as a price that was offered; or else a neighbouring period's."""
    ordered, reach = rows.sort_values("period"), periods // 20
    edges = np.searchsorted(
        ordered["period"], np.add.outer([-reach, reach + 1], range(1, periods + 1))
    )
    past = ordered["price"].to_numpy(float)
    medians = [np.quantile(past[a:b], 0.5, method="lower") if a < b else np.nan for a, b in edges.T]
    return pd.Series(medians, dtype=float).ffill().bfill().to_numpy()
