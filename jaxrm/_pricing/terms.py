"""A seller's terms as stated and as learnt from a file, and the problem that they make."""

import bisect
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import MAX_STOCK, Problem, has_price_rules
from jaxrm._core.terms import DEFAULTS, Terms, may_follow, retention
from jaxrm._core.terms import stated as in_force
from jaxrm._core.type_aliases import Json
from jaxrm._files.cells import Remarks
from jaxrm._pricing.wording import money

_INTERVAL = np.array([0.05, 0.95])
_BAND_GROWTH = 1.5  # each band of periods to go reaches this much further back than the last
_PRIOR_CANCELLATIONS = 2.0  # the weight, in each band, of the rate over all bands
_DRAWS = 2000


class CancellationRates(NamedTuple):
    """The chance that a booking held cancels in each period: a Beta posterior for each band."""

    band: Int[np.ndarray, " T"]
    cancelled: Float[np.ndarray, " B"]  # the Beta's two parameters
    stayed: Float[np.ndarray, " B"]

    @property
    def mean(self) -> Float[np.ndarray, " T"]:
        return (self.cancelled / (self.cancelled + self.stayed))[self.band]

    @property
    def low(self) -> Float[np.ndarray, " T"]:
        """The lower end of each period's 90% interval."""
        return special.betaincinv(self.cancelled, self.stayed, _INTERVAL[0])[self.band]

    @property
    def high(self) -> Float[np.ndarray, " T"]:
        return special.betaincinv(self.cancelled, self.stayed, _INTERVAL[1])[self.band]

    def lost(self, period: int) -> tuple[float, float, float]:
        """The share of the bookings made in a period that go on to cancel, and its 90% interval."""
        size = _DRAWS, len(self.stayed)
        stays = np.random.default_rng(0).beta(self.stayed, self.cancelled, size)
        periods = np.bincount(self.band[period - 1 :], minlength=len(self.stayed))
        low, high = np.quantile(1 - (stays**periods).prod(axis=1), _INTERVAL)
        return float(1 - np.prod(1 - self.mean[period - 1 :])), float(low), float(high)


def rates_from_counts(
    cancelled: Float[np.ndarray, " T"], at_risk: Float[np.ndarray, " T"], dispersion: float = 1
) -> CancellationRates | None:
    """From each period's cancellations and the bookings held in it. None if none cancelled.

    Periods are pooled in bands that widen with the time to go, and each band is drawn toward the
    rate over all of them. Where bookings cancel in groups, counts vary `dispersion` times as much
    as a binomial's, and carry that much less information.
    """
    cancelled = np.minimum(cancelled, at_risk)
    if not cancelled.sum():
        return None
    band = _bands(len(cancelled))
    gone, held = (np.bincount(band, each) / dispersion for each in (cancelled, at_risk))
    overall = gone.sum() / (held.sum() + 1)
    prior_held = _PRIOR_CANCELLATIONS / overall
    return CancellationRates(
        band, gone + _PRIOR_CANCELLATIONS, held - gone + prior_held - _PRIOR_CANCELLATIONS
    )


def _bands(periods: int) -> Int[np.ndarray, " T"]:
    to_go = np.arange(periods, 0, -1)
    return np.unique(np.log(to_go) // np.log(_BAND_GROWTH), return_inverse=True)[1]


def rates_from_stock(rows: pd.DataFrame, periods: int) -> CancellationRates | None:
    """From the stock that came back between consecutive rows of a sales file.

    The bookings held are a season's largest stock, less what is left after the period's sales.
    """
    rows = rows.sort_values(["season", "period"])
    seasons = rows.groupby("season", observed=True, sort=False)
    left, following = rows["stock"] - rows["sales"], seasons[["period", "stock"]].shift(-1)
    held = seasons["stock"].transform("max") - left
    known = (following["period"] == rows["period"] + 1) & following["stock"].notna() & (held > 0)
    held, returned = (
        each[known].to_numpy(float) for each in (held, (following["stock"] - left).clip(lower=0))
    )
    # Stock that is filled up again each period, as on a shelf, is not bookings that cancel.
    if not returned.any() or returned.sum() > held.sum() / 2:
        return None
    period = rows["period"][known].to_numpy(int) - 1
    counts = np.bincount(period, returned, periods), np.bincount(period, held, periods)
    rates = rates_from_counts(*counts)
    assert rates is not None
    chance = rates.mean[period]
    spread = ((returned - held * chance) ** 2).sum() / (held * chance * (1 - chance)).sum()
    return rates_from_counts(counts[0], counts[1], max(spread, 1))


def bookings_held(rows: pd.DataFrame, season: str | None, stock: float) -> int:
    """The bookings that may still cancel: the season's, or the usual, top stock less `stock`."""
    largest = rows.groupby("season", observed=True)["stock"].max().dropna()
    if largest.empty or math.isinf(stock):
        return 0
    return max(round(largest.get(season, largest.median()) - stock), 0)


class Situation(NamedTuple):
    """What to plan: a problem whose stock is the capacity, and what may still be sold of it."""

    problem: Problem
    stock: int
    notes: tuple[str, ...]
    facts: Json  # the terms in force
    committed_cost: float  # of serving the bookings held, whose revenue is already counted


def as_stated(terms: Terms | Mapping[str, Numbers | None] | None) -> Json:
    """Checked terms as plain numbers, by name. A mapping keeps any that it sets to a default."""
    kinds = Terms | Mapping | None
    checks.instance("terms", terms, kinds, "a jaxrm.Terms, or a dict of its arguments")
    if not isinstance(terms, Mapping):
        return {name: value.tolist() for name, value in in_force(terms).items()}
    given = {checks.one_of("term", name, DEFAULTS): x for name, x in terms.items() if x is not None}
    checked = Terms(**given)
    return {name: getattr(checked, name).tolist() for name in given}


def situation(
    stated: Terms | Mapping[str, Numbers | None] | None,
    rates: CancellationRates | None,
    *,
    prices: Float[np.ndarray, " K"],
    periods: int,
    stock: float,
    held: int = 0,
    period: int = 1,
) -> Situation:
    """The problem of a seller with `stock` units unsold, or infinity, and `held` bookings.

    A stated `cancel` wins over learnt `rates`. With a `bump_cost` and no `overbook`, the limit is
    set high enough that the plan alone decides how far to overbook.
    """
    given, notes, learnt = as_stated(stated), [], {}
    if rates is not None and "cancel" not in given:
        given["cancel"] = rates.mean.tolist()
        learnt["cancel_interval"] = np.stack([rates.low, rates.high], axis=1).tolist()
        notes.append(
            "Cancellations were learnt from the file: {:.1%} of the bookings made now are expected "
            "to cancel (90% interval {:.1%} to {:.1%}). ".format(*rates.lost(period))
            + "The plan counts on that. To state your own rate, which may be 0, give cancel=."
        )
    may_be_lost = np.any(given.get("cancel", 0)) or given.get("show", 1) < 1
    if math.isinf(stock):
        for name in ("salvage", "overbook", "bump_cost"):
            if np.any(given.get(name, 0)):
                raise ValueError(f"{name} has no meaning with unlimited stock; leave it out")
        stock, held = MAX_STOCK, 0
    elif not may_be_lost:
        held = max(-int(stock), 0)  # only those beyond the capacity can change anything
    elif not held and period > 1:
        notes.append(
            "The plan takes no bookings as held, so none can cancel or fail to show. If there are "
            "some, give them with booked=."
        )
    if given.get("bump_cost") and "overbook" not in given:
        # Built first without the limit, so that the terms are checked against the periods.
        plain = Problem(prices=prices, periods=periods, stock=0, terms=Terms(**given))
        ample = _ample_overbooking(plain.terms or Terms(), periods, period, int(stock) + held)
        given["overbook"] = max(ample, -int(stock))
    terms = Terms(**given)
    facts = as_stated(terms)
    problem = Problem(
        prices=prices, periods=periods, stock=int(stock) + held, terms=terms if facts else None
    )
    if held and may_be_lost:
        notes.append(
            f"The plan takes {held:,} bookings as held, of a capacity of {problem.stock:,}."
        )
    if terms.overbook and terms.bump_cost < np.max(prices):
        notes.append("The bump cost is below the top price, so the plan may sell in order to bump.")
    if given.get("max_rise", 0) > 1:
        notes.append(f"max_rise is a share, so it allows a rise of {given['max_rise']:,.0%}.")
    served = min(held * _arrives(terms, periods, period), int(problem.stock))
    sellable, cost = int(problem.booking_limit) - held, float(terms.unit_cost) * served
    return Situation(problem, sellable, tuple(notes), facts | learnt, cost)


def about_price_rules(problem: Problem, period: int, last_price: float, remarks: Remarks) -> None:
    """`last_price` is NaN if none is known."""
    if not has_price_rules(problem):
        return
    remarks.notes.append(
        "The price rules hold in every period to the end of the season, and the plan allows for "
        "that. Its later rows hold until the price changes; ask again then."
    )
    if math.isnan(last_price) and period > 1:
        remarks.warnings.append(
            "No last price is known, so the rules leave this period's price free. Give it with "
            "last_price=."
        )


def about_stuck_prices(problem: Problem, period: int, price: float) -> list[str]:
    """Where a rule allows a move, but less than a step of the ladder that lies ahead of `price`."""
    if problem.terms is None or math.isnan(price) or period == problem.periods:
        return []
    found, rungs = [], np.unique(np.append(problem.prices, price))
    sides = (
        ("max_rise", "rise above", rungs[rungs >= price]),
        ("max_fall", "fall below", rungs[rungs <= price][::-1]),
    )
    for name, move, ahead in sides:
        limit, blocked = (
            getattr(problem.terms, name),
            ~may_follow(problem.terms, ahead[:-1], ahead[1:]),
        )
        if limit and blocked.any():
            stop, beyond = ahead[blocked.argmax() :][:2]
            found.append(
                f"The price cannot {move} {money(stop)} for the rest of the season: the step to "
                f"{money(beyond)} is {abs(beyond / stop - 1):.1%}, and {name} allows "
                f"{100 * limit:.3g}% in any period. The plan allows for that. To free it, give a "
                "finer ladder with prices=."
            )
    return found


def _arrives(terms: Terms, periods: int, period: int) -> float:
    """The chance that a booking held in a period goes on to show."""
    return float(terms.show * retention(terms, periods)[period - 1])


def _ample_overbooking(terms: Terms, periods: int, period: int, capacity: int) -> int:
    """Bookings beyond capacity that nearly surely fill it, and at most the capacity again."""
    arrives = _arrives(terms, periods, period)
    if arrives == 1 or not capacity:
        return 0
    # P(Binomial(capacity + extra, arrives) >= capacity) is an incomplete beta function.
    return bisect.bisect_left(
        range(capacity), 0.99, key=lambda extra: special.betainc(capacity, extra + 1, arrives)
    )
