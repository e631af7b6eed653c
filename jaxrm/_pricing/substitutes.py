"""Price the products of one sales file together, as substitutes that each have their own stock."""

import dataclasses
import math
import secrets
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm import priors
from jaxrm._core import checks, rng
from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.forecast import ChoiceForecast
from jaxrm._core.problem import CLOSED, MAX_STOCK, Observation, Problem
from jaxrm._core.setting import setting_of
from jaxrm._core.terms import Terms, refuse
from jaxrm._core.type_aliases import Keywords
from jaxrm._files import flags
from jaxrm._files.cells import Remarks, listing, quote
from jaxrm._files.history import SalesHistory
from jaxrm._files.reader import read_products
from jaxrm._files.spans import Today
from jaxrm._files.tables import Source
from jaxrm._inference.base import Inference
from jaxrm._inference.belief import BeliefState
from jaxrm._inference.posterior import Posterior
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel, Fitted
from jaxrm._policies.recipes import ts_dp
from jaxrm._policies.thompson import Thompson
from jaxrm._pricing import grid, guardrails
from jaxrm._pricing.ledger import Ledger
from jaxrm._pricing.question import Question, period_and_stock
from jaxrm._pricing.support import NEAR_USUAL
from jaxrm._pricing.wording import money

MAX_PRODUCTS = 30
_CLEAR = 2  # standard deviations below 0, for an elasticity that the sales have shown
_ALONE = "price each product alone for that"

Products = Mapping[str, SalesHistory]


@dataclasses.dataclass(frozen=True)
class JointPrices:
    """What `price_substitutes` returns.

    Attributes:
        period: That is priced, from 1.
        table: By product: "price" (NaN to close it), "stock" and "expected_sales" in that period.
        elasticities: Of each product's sales in each one's price, at the usual prices.
        posterior: Its `sales` are for any other prices, in the order of the table.
        warnings: What you must act on.
        notes: What was inferred.
    """

    period: int
    table: pd.DataFrame
    elasticities: pd.DataFrame
    posterior: Posterior
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def price_substitutes(
    sales: Source,
    model: DemandModel | None = None,
    inference: Inference | None = None,
    *,
    period: int | None = None,
    days_to_go: int | None = None,
    stock: float | Mapping[str, float] | None = None,
    season: object = None,
    explore: bool = True,
    seed: int | None = None,
    floor: float | None = None,
    ceiling: float | None = None,
    terms: Terms | None = None,
    **reading: Any,
) -> JointPrices:
    """The prices to offer now, for a file of several products that take customers from each other.

    Each product's ladder is its past prices. One whose sales do not show the effect of its price
    stays near its usual one. The other arguments are those of `Pricer` and its `recommend`.

    Args:
        model: Its prior must return a `Logit`. Default: `priors.substitutes()`.
        stock: What is left of each product: one number for all, or some by name.
        terms: Only `unit_cost`, `salvage` and `show`.
    """
    for keyword in reading:
        checks.one_of("option", keyword, flags.KEYWORDS)
    today = None if season is None else Today(season, period, days_to_go)
    products, remarks = read_products(sales, today=today, **reading), Remarks()
    _check(products, terms, remarks)
    seasons = _seasons(products)
    name = None if season is None else next(iter(products.values())).find_season(season, seasons)
    period, left = _period_and_stock(products, name, period, days_to_go, stock, remarks)

    fitted = _fitted(products, seasons, model)
    now: Keywords = {"stock": _finite(left, products), "terms": terms}
    problem = Problem(**vars(fitted.problem) | now)
    options: Keywords = {} if checks.flag("explore", explore) else {"exploration": 0}
    setting = setting_of(problem, None, 1, True)
    policy = cast(Thompson, ts_dp(fitted, inference, **options).for_setting(setting))
    belief = policy.belief
    state = belief.init(problem, rng.seed_key(0))
    if name in seasons:
        state = belief.turn_to(state, seasons.index(name))
    posterior = Posterior(fitted, belief, state)
    if advice := posterior.counts.advice():
        raise ValueError(f"the fit failed: {advice}")

    usual = np.array([each.rows["price"].quantile(0.5, "lower") for each in products.values()])
    ladders = np.asarray(problem.prices)
    elasticities = posterior.elasticities(usual).rename(index=dict(enumerate(products)))
    allowed = _allowed(products, ladders, usual, elasticities, floor, ceiling, remarks)
    seed = secrets.randbits(63) if seed is None else checks.whole_number("seed", seed, 0, 2**63 - 1)
    offer, solved = _offer(policy, problem, state, np.int32(period), allowed, rng.seed_key(seed))
    if not solved:
        raise ValueError("the fit failed: its demand could not be planned for; try a tighter prior")
    prices = np.where(offer >= 0, problem.prices[offer, np.arange(len(offer))], np.nan)
    expected = np.minimum(posterior.sales(prices, period).mean(axis=0), left)
    columns = {"price": prices, "stock": left, "expected_sales": expected}
    table = pd.DataFrame(columns, pd.Index(products, name="product"))
    said = (tuple(dict.fromkeys(each)) for each in (remarks.warnings, remarks.notes))
    return JointPrices(period, table, elasticities, posterior, *said)


def _check(products: Products, terms: Terms | None, remarks: Remarks) -> None:
    if not 2 <= len(products) <= MAX_PRODUCTS:
        raise ValueError(
            f"substitutes need a column that names from 2 to {MAX_PRODUCTS} products, and this "
            f"file has {len(products)}; name it with columns=, or choose rows with where="
        )
    others = "cancel", "overbook", "max_rise", "max_fall"
    refuse(checks.instance("terms", terms, Terms | None, "Terms"), others, "substitutes", _ALONE)
    for name, history in products.items():
        if len(history.covariates.columns) or "exposure" in history.rows:
            raise ValueError(f"substitutes take no covariates or exposure; {_ALONE}")
        remarks.notes += history.notes
        remarks.warnings += [f"{quote(name)}: {text}" for text in history.warnings]


def _seasons(products: Products) -> list[str]:
    return list(
        dict.fromkeys(x for each in products.values() for x in each.rows["season"].unique())
    )


def _period_and_stock(
    products: Products,
    season: str | None,
    period: int | None,
    days_to_go: int | None,
    stock: float | Mapping[str, float] | None,
    remarks: Remarks,
) -> tuple[int, Float[np.ndarray, " M"]]:
    given = stock if isinstance(stock, Mapping) else dict.fromkeys(products, stock)
    for name in given:
        checks.one_of("product", name, products)
    ledgers = {name: Ledger(history) for name, history in products.items()}
    # A product that has sold out has no later rows, so the one that ran longest gives the period.
    longest = max(ledgers.values(), key=lambda x: (x.start.rows["season"] == season).sum())
    asked = Question(period, math.inf, season, days_to_go)
    period, left = period_and_stock(longest, season, asked, remarks, False)[0], []
    for name, ledger in ledgers.items():
        own, asked = (
            Remarks(),
            Question(period + ledger.start.axis.first_period - 1, given.get(name)),
        )
        try:
            left.append(period_and_stock(ledger, season, asked, own, False)[1])
        except ValueError as error:
            raise ValueError(f"for {quote(name)}, {error}") from None
        remarks.notes += [f"{quote(name)}: {text}" for text in own.notes]
    return period, np.array(left, float)


def _finite(stock: Float[np.ndarray, " M"], products: Products) -> Int[np.ndarray, " M"]:
    """Unlimited stock is more than all the products together could sell."""
    most = sum(
        10 * each.periods * (int(each.rows["sales"].max()) + 1) for each in products.values()
    )
    return np.where(np.isinf(stock), min(most, MAX_STOCK), stock).astype(int)


def _fitted(products: Products, seasons: list[str], model: DemandModel | None) -> Fitted:
    """A row is a period of a season, in which a product with no row of its own was closed."""
    rows = pd.concat({name: each.rows for name, each in products.items()}, names=["product"])
    rows = rows.reset_index("product").astype({"season": str, "sold_out": float})
    wide = rows.pivot(index=["season", "period"], columns="product")
    price, sold, sold_out = (
        wide[column][list(products)].to_numpy(float) for column in ("price", "sales", "sold_out")
    )
    offer, period = np.where(np.isnan(price), CLOSED, 0), wide.index.get_level_values("period")
    fields = period.to_numpy(int), offer, np.nan_to_num(sold), sold_out == 1
    seen = Observation(*fields, price=np.nan_to_num(price, nan=1.0))  # type: ignore[arg-type]
    dates = {name: day for each in products.values() for name, day in each.dates.items()}
    dated = set(seasons) <= set(dates)
    time = np.array([dates[x].toordinal() if dated else i for i, x in enumerate(seasons)], float)
    gaps = np.diff(np.unique(time))
    time = (time - time.min()) / (np.median(gaps) if len(gaps) else 1)
    history = History(seen, pd.Index(seasons).get_indexer(wide.index.get_level_values(0)), {}, time)

    ladders = [grid.past_ladder(each.rows) for each in products.values()]
    longest, periods = max(map(len, ladders)), max(each.periods for each in products.values())
    problem = Problem(
        prices=np.transpose([np.pad(x, (0, longest - len(x)), "edge") for x in ladders]),
        periods=periods,
        stock=[grid.fitting_problem(each.rows, periods).stock for each in products.values()],
        usage=np.eye(len(products)),
        ladders="own",
    )
    model = checks.instance("model", model, DemandModel | None, "a DemandModel") or DemandModel()
    drift = model.is_default and dated
    if model.is_default:
        model = DemandModel(
            priors.substitutes(), model.likelihood, level=model.level, drift=model.drift
        )
    elif model.bind(problem).layout.choice is None:
        raise ValueError("for substitutes, the prior must return a jaxrm.Logit")
    return Fitted(model.with_seasons(level=True, drift=drift), problem, history)


def _allowed(
    products: Products,
    ladders: Float[np.ndarray, "K M"],
    usual: Float[np.ndarray, " M"],
    elasticities: pd.DataFrame,
    floor: float | None,
    ceiling: float | None,
    remarks: Remarks,
) -> Bool[np.ndarray, "K M"]:
    low = 0.0 if floor is None else checks.number("floor", floor, least=0)
    high = math.inf if ceiling is None else checks.positive("ceiling", ceiling)
    allowed = guardrails.allowed(ladders, floor=low, ceiling=high)
    if barred := [quote(x) for x, own in zip(products, allowed.T, strict=True) if not own.any()]:
        raise ValueError(f"no past price of {listing(barred)} is between the floor and the ceiling")
    for index, name in enumerate(products):
        own = elasticities.loc[name, name] if (name, name) in elasticities.index else None
        varied = products[name].rows.groupby("period")["price"].nunique().max() > 1
        if own is None or not varied or own["mean"] > -_CLEAR * own["std"]:
            gap = np.where(allowed[:, index], abs(ladders[:, index] / usual[index] - 1), np.inf)
            allowed[:, index] &= gap <= max(gap.min(), NEAR_USUAL)
            remarks.warnings.append(
                f"The sales of {quote(name)} do not show the effect of its price, so it stays near "
                f"its usual {money(usual[index])}."
            )
    return allowed


@cached_jit
def _offer(
    policy: Thompson,
    problem: Problem,
    state: BeliefState,
    period: Int[JitInput, ""],
    allowed: Bool[JitInput, "K M"],
    key: PRNGKeyArray,
) -> tuple[Int[Array, " M"], Bool[Array, ""]]:
    """The policy's own draw and plan, with nobody buying at a price that is not allowed."""
    drawn = policy.draw(problem, state, period, key)[1].choice
    assert drawn is not None
    arrays = [drawn.arrivals, jnp.where(allowed, drawn.utility, -jnp.inf)]
    forecast = ChoiceForecast.of(jax.tree.unflatten(jax.tree.structure(drawn), arrays))
    stock = jnp.asarray(problem.stock)
    plan = policy.planner.replan(problem, forecast, period, stock)
    chances, solved = policy.planner.decide(problem, plan, period, stock)
    chances *= allowed.T
    offer = jnp.where(chances.any(axis=1), chances.argmax(axis=1), CLOSED)
    return offer, forecast.is_finite() & solved
