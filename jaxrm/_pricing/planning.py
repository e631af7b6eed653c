"""Many plans from one compiled call of the dynamic programme that `ts_dp` plans by."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.forecast import Forecast
from jaxrm._core.problem import CLOSED, MAX_STOCK, Problem, row_of, updated
from jaxrm._core.terms import DEFAULTS, Terms
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.likelihood import Likelihood
from jaxrm._planning.dp import lots

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_BATCH, _BATCH_VALUES = 64, 4_000_000  # plans a call, and the most values in one of its arrays
_FEW_UNITS = 64  # tables are padded to this or to the exact units, so stocks share compiled code


class Outlook(NamedTuple):
    """Demand in B seasons or draws: a likelihood whose linked mean is normal in each cell."""

    linked: Float[np.ndarray, "B T K"]
    deviation: Float[np.ndarray, "B T K"] | None  # None for draws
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
    linked: Float[Array, "T K"]
    deviation: Float[Array, "T K"] | None
    parameters: dict[str, Float[Array, ""]]
    prices: Float[Array, " K"]
    capacity: Int[Array, ""]
    terms: Terms | None
    period: Int[Array, ""]
    stock: Int[Array, ""]
    allowed: Bool[Array, "T K"]
    last_price: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Mixture(Forecast):
    """Each cell's demand, averaged over its linked mean by quadrature. A draw has no deviation."""

    case: _Case
    likelihood: Likelihood

    def survival(
        self, period: Int[Array, ""] | None, levels: int, lot: Float[Array, ""] | None = None
    ) -> Float[Array, "K levels"]:
        assert period is not None
        assert self.case.deviation is not None
        linked, deviation = row_of(self.case.linked, period), row_of(self.case.deviation, period)
        is_draw = ~deviation.any()

        def add(node: Int[Array, ""], total: Float[Array, "K levels"]) -> Float[Array, "K levels"]:
            mean = self.likelihood.inverse_link(linked + jnp.asarray(_NODES)[node] * deviation)
            part = ModelForecast(mean[None], self.case.parameters, self.likelihood)
            weight = jnp.where(is_draw, 1, jnp.asarray(_WEIGHTS / _WEIGHTS.sum())[node])
            return total + weight * part.survival(period, levels, lot)

        empty = jnp.zeros((len(linked), levels))
        return jax.lax.fori_loop(0, jnp.where(is_draw, 1, len(_NODES)), add, empty)


def plan_many(
    outlook: Outlook,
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
    exact_units: int = lots.EXACT_UNITS,
) -> Plans:
    """Plan each of the outlook's seasons. Every array may be shared, or have a leading axis B.

    Args:
        outlook: Their demand.
        prices: The ladder, [K].
        capacity: The units left and the bookings that may still cancel.
        period: From 1.
        stock: What may still be sold.
        terms: Shared by all.
        cancel: [T], in place of that of the terms.
        overbook: Likewise.
        allowed: [T, K], the offers that may be made.
        last_price: What the terms' price rules count from. NaN leaves the first price free.
        exact_units: Above this, stock is counted in as many lots.
    """
    count, periods, offers = outlook.linked.shape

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
        each(outlook.linked, np.float32, periods, offers),
        None if outlook.deviation is None else each(outlook.deviation, np.float32, periods, offers),
        {name: each(value, np.float32) for name, value in outlook.parameters.items()},
        each(prices, np.float32, offers),
        each(capacity, np.int32),
        terms,
        each(period, np.int32),
        each(stock, np.int32),
        each(allowed, bool, periods, offers),
        each(last_price, np.float32),
    )
    limit = int(np.max(cases.capacity + (0 if terms is None else terms.overbook)))
    largest = min(size for size in (_FEW_UNITS, exact_units, 2 * MAX_STOCK) if size >= limit)
    batch = int(np.clip(_BATCH_VALUES // (periods * max(offers, exact_units)), 1, _BATCH))
    parts = []
    for first in range(0, count, batch):
        padded, used = np.arange(first, first + batch).clip(0, count - 1), min(batch, count - first)
        some = jax.tree.map(lambda leaf, rows=padded: leaf[rows], cases)
        plans = _plan_batch(outlook.likelihood, some, np.int32(used), largest, exact_units)
        parts.append([np.asarray(table)[:used] for table in plans])
    plans = Plans(*map(np.concatenate, zip(*parts, strict=True)))
    if not (np.isfinite(plans.value).all() and np.isfinite(outlook.linked).all()):
        raise ValueError("the fit failed: its demand is not finite; try a tighter prior")
    return plans if terms is not None else _open_at_ties(plans, cases)


def _open_at_ties(plans: Plans, cases: _Case) -> Plans:
    """Without terms the top price is never worse than closing, though rounding can tie them."""
    index, allowed = np.arange(len(plans.offer)), np.asarray(cases.allowed)
    top = np.where(allowed.any(axis=1), cases.prices, 0).argmax(axis=1)
    instead = np.where(allowed[index, :, top], top[:, None], CLOSED)
    tied = (plans.offers == CLOSED) & (plans.stocks[:, None] > 0)
    tied_now = (plans.offer == CLOSED) & (cases.stock > 0)
    return plans._replace(
        offer=np.where(tied_now, instead[index, cases.period - 1], plans.offer),
        offers=np.where(tied, instead[..., None], plans.offers),
    )


@cached_jit
def _plan_batch(
    likelihood: Likelihood,
    cases: _Case,
    used: Int[JitInput, ""],
    largest_stock: int,
    exact_units: int,
) -> PyTree[Array]:
    """A loop, where vmap would make each plan wait for the longest and pay for the padding."""
    batch, periods, offers = cases.linked.shape
    blank = Problem(prices=np.ones(offers), periods=periods, stock=1)
    levels = min(largest_stock, exact_units)

    def add(index: Int[Array, ""], plans: PyTree[Array]) -> PyTree[Array]:
        case = jax.tree.map(lambda leaf: leaf[index], cases)
        problem = updated(blank, prices=case.prices, stock=case.capacity, terms=case.terms)
        forecast: Forecast = _Mixture(case, likelihood)
        if case.deviation is None:
            mean = likelihood.inverse_link(case.linked)
            forecast = ModelForecast(mean, case.parameters, likelihood)
        tables = lots.solve(
            problem,
            forecast,
            largest_stock,
            case.period,
            case.allowed,
            case.last_price,
            exact_units,
        )
        shares = forecast.survival(case.period, *lots.sizes(problem, largest_stock, exact_units))
        reached = jnp.clip(case.stock / tables.lot - np.arange(levels), 0, 1)
        found = (
            offer := tables.offer(case.period, case.stock),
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
