"""Many plans of the planner of `ts_dp` in one compiled call, with the figures behind them."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import CLOSED, MAX_STOCK, Problem, Setting, updated
from jaxrm._core.terms import DEFAULTS, Terms
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.likelihood import Likelihood
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.planner import Planner

_BATCH, _BATCH_VALUES = 64, 4_000_000  # plans a call, and the most values in one of its arrays
_FEW_UNITS = 64  # tables are padded to this or to the exact units, so stocks share compiled code


class Forecasts(NamedTuple):
    """Demand in B seasons or draws."""

    mean: Float[np.ndarray, "B T K"]
    parameters: dict[str, Float[np.ndarray, "*B"]]
    likelihood: Likelihood


class Plans(NamedTuple):
    """What each plan does in its own period, with its own stock."""

    offer: Int[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    bid_price: Float[np.ndarray, " B"]
    sales: Float[np.ndarray, "B K"]  # expected at each price
    overbook: Int[np.ndarray, " B"]
    offers: Int[np.ndarray, "B T N+1"]  # from that period on; column i is for `stocks[i]` units
    stocks: Int[np.ndarray, "B N+1"]


class _Case(NamedTuple):
    mean: Float[Array, "T K"]
    parameters: dict[str, Float[Array, ""]]
    prices: Float[Array, " K"]
    capacity: Int[Array, ""]
    terms: Terms | None
    period: Int[Array, ""]
    stock: Int[Array, ""]
    allowed: Bool[Array, "T K"]
    last_price: Float[Array, ""]


def sized(planner: DynamicProgramme, problem: Problem, booking_limit: int) -> DynamicProgramme:
    """Ready for that many units, in one of a few sizes."""
    sizes = _FEW_UNITS, planner.exact_units, 2 * MAX_STOCK
    largest = np.asarray(min(size for size in sizes if size >= booking_limit))
    return cast(DynamicProgramme, planner.for_setting(Setting(problem, True, 1, largest, 0)))


def restricted(planner: Planner, allowed: Bool[JitInput, "T K"], last: float = np.nan) -> Planner:
    """The planner of `ts_dp`, held to some offers. Price rules count from the `last` price."""
    last_price: JitInput = np.float32(last)
    return cast(DynamicProgramme, planner).restricted(allowed, last_price)


def plan_many(
    planner: DynamicProgramme,
    forecasts: Forecasts,
    *,
    prices: ArrayLike,
    capacity: ArrayLike,
    period: ArrayLike,
    stock: ArrayLike,
    terms: Terms | None = None,
    cancel: ArrayLike | None = None,
    overbook: ArrayLike | None = None,
    allowed: ArrayLike = True,
    last_price: ArrayLike = np.nan,
) -> Plans:
    """Plan against each forecast. Every array may be shared, or have a leading axis B.

    Args:
        planner: It makes each plan and each decision.
        forecasts: The demand.
        prices: The ladder, [K].
        capacity: The units left and the bookings that may still cancel.
        period: From 1.
        stock: What may still be sold.
        terms: Shared by all.
        cancel: [T], in place of that of the terms.
        overbook: Likewise.
        allowed: [T, K], the offers that may be made.
        last_price: What the terms' price rules count from. NaN leaves the first price free.
    """
    count, periods, offers = forecasts.mean.shape

    def each(value: ArrayLike, kind: type, *shape: int) -> JitInput:
        return np.broadcast_to(np.asarray(value, kind), (count, *shape))

    own = {name: x for name, x in (("cancel", cancel), ("overbook", overbook)) if x is not None}
    if own or terms is not None:
        given = vars(terms or Terms()) | own
        kinds: dict[str, tuple] = {"cancel": (np.float32, periods), "overbook": (np.int32,)}
        leaves = (
            None if given[name] is None else each(given[name], *kinds.get(name, (np.float32,)))
            for name in DEFAULTS
        )
        terms = Terms.tree_unflatten(None, tuple(leaves))
    cases = _Case(
        each(forecasts.mean, np.float32, periods, offers),
        {name: each(value, np.float32) for name, value in forecasts.parameters.items()},
        each(prices, np.float32, offers),
        each(capacity, np.int32),
        terms,
        each(period, np.int32),
        each(stock, np.int32),
        each(allowed, bool, periods, offers),
        each(last_price, np.float32),
    )
    limit = int(np.max(cases.capacity + (0 if terms is None else terms.overbook)))
    blank = Problem(prices=np.ones(offers), periods=periods, stock=1)
    planner, exact = sized(planner, blank, limit), planner.exact_units
    batch = int(np.clip(_BATCH_VALUES // (periods * max(offers, exact)), 1, _BATCH))
    parts = []
    for first in range(0, count, batch):
        padded, used = np.arange(first, first + batch).clip(0, count - 1), min(batch, count - first)
        some = jax.tree.map(lambda leaf, rows=padded: leaf[rows], cases)
        plans = _plan_batch(planner, blank, forecasts.likelihood, some, np.int32(used))
        parts.append([np.asarray(table)[:used] for table in plans])
    plans = Plans(*map(np.concatenate, zip(*parts, strict=True)))
    if not (np.isfinite(plans.value).all() and np.isfinite(forecasts.mean).all()):
        raise ValueError("the fit failed: its demand is not finite; try a tighter prior")
    return plans


@cached_jit
def _plan_batch(
    planner: DynamicProgramme,
    blank: Problem,
    likelihood: Likelihood,
    cases: _Case,
    used: Int[JitInput, ""],
) -> PyTree[Array]:
    """A loop, where vmap would make each plan wait for the longest and pay for the padding."""
    batch, periods, offers = cases.mean.shape
    levels = planner.lot_sizes(blank)[0]

    def add(index: Int[Array, ""], plans: PyTree[Array]) -> PyTree[Array]:
        case = jax.tree.map(lambda leaf: leaf[index], cases)
        problem = updated(blank, prices=case.prices, stock=case.capacity, terms=case.terms)
        forecast = ModelForecast(case.mean, case.parameters, likelihood)
        guarded = planner.restricted(case.allowed, case.last_price)
        tables = guarded.tables(problem, forecast, case.period)
        chances = guarded.decide(problem, tables.offers, case.period, case.stock).offers
        shares = forecast.survival(case.period, *planner.lot_sizes(problem))
        reached = jnp.clip(case.stock / tables.lot - np.arange(levels), 0, 1)
        found = (
            offer := jnp.where(chances.any(), chances.argmax(), CLOSED),
            tables.value(case.period, case.stock),
            tables.bid_price(case.period, case.stock),
            (shares * reached).sum(axis=1) * tables.lot,
            tables.overbooking(problem, case.period),
            tables.offers_after(case.period, offer),
            tables.stocks,
        )
        return [table.at[index].set(row) for table, row in zip(plans, found, strict=True)]

    shapes = (), (), (), (offers,), (), (periods, levels + 1), (levels + 1,)
    kinds = int, float, float, float, int, int, int
    empty = [jnp.zeros((batch, *shape), kind) for shape, kind in zip(shapes, kinds, strict=True)]
    return jax.lax.fori_loop(0, used, add, empty)
