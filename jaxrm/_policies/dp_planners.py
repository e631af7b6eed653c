"""Planners that solve a dynamic programme on the whole distribution of demand."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import checks, sums
from jaxrm._core.arrays import Tensor
from jaxrm._core.forecast import Forecast, TabledForecast
from jaxrm._core.market import Market, survival
from jaxrm._core.problem import CLOSED, Problem, Setting, row_of
from jaxrm._planning.choice import exact as choice
from jaxrm._planning.dp import lots, network
from jaxrm._policies.choice_planners import ChoiceProgramme
from jaxrm._policies.lagrangian_planner import Lagrangian
from jaxrm._policies.planner import Decision, Period, Planner, Replanner, Stock

_MAX_EXACT_UNITS = 3000
_MAX_NETWORK_WORK = 2 * 10**7


class DynamicProgramme(Replanner[Array]):
    """The best offer for every period and stock, given the whole distribution of demand.

    For one product it plans for every term. On a network it takes `unit_cost`, `salvage` and
    `show`. One with other terms, or too large for an exact table, goes to `Lagrangian()`.

    Args:
        exact_units: Up to this booking limit the plan is exact. Above it, stock is counted in this
            many lots. Time grows with its square.
    """

    _largest_stock: int
    _allowed: Bool[Array, "T K"] | None = None
    _last_price: Float[Array, ""] | None = None

    def __init__(self, *, exact_units: int = lots.EXACT_UNITS) -> None:
        self.exact_units = checks.whole_number("exact_units", exact_units, most=_MAX_EXACT_UNITS)

    def __repr__(self) -> str:
        usual = self.exact_units == lots.EXACT_UNITS
        return f"DynamicProgramme({'' if usual else f'exact_units={self.exact_units}'})"

    def for_setting(self, setting: Setting) -> Planner:
        if setting.problem.usage is not None:
            return _network_planner(setting)
        # Similar stocks share compiled code, and so do all that are counted in lots.
        units, exact = int(setting.largest_stock), self.exact_units
        padded = min(sums.padded_width(units), exact)
        return self.replace(_largest_stock=padded if units <= exact else exact + 1)

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Int[Array, "T Q N+1"]:
        return self.tables(problem, forecast, period).offers

    def tables(self, problem: Problem, forecast: Forecast, period: Period) -> lots.PlanTables:
        """One product's plan from a period on, with the values and bid prices behind it."""
        limits = self._allowed, self._last_price, self.exact_units
        tables = lots.solve(problem, forecast, self._largest_stock, period, *limits)
        if problem.terms is not None:
            return tables
        return tables._replace(offers=_open_at_ties(tables.offers, problem.prices, self._allowed))

    def restricted(self, allowed: Bool[Array, "T K"], last_price: Float[Array, ""]) -> Self:
        """A copy that makes only some offers. Price rules count from `last_price`, unless NaN."""
        return self.replace(_allowed=allowed, _last_price=last_price)

    def decide(self, problem: Problem, plan: Array, period: Period, stock: Stock) -> Decision:
        return self.decide_after(problem, plan, period, stock, CLOSED)

    def decide_after(
        self, problem: Problem, plan: Array, period: Period, stock: Stock, last_offer: Array | int
    ) -> Decision:
        lot = self.lot_sizes(problem)[1]
        offer = lots.offer_at(plan, lot, period, stock, last_offer)
        # A policy driven by hand can meet more stock than it was prepared for.
        covered = lot is not None or stock <= self._largest_stock
        return Decision(jax.nn.one_hot(offer, len(problem.prices)), covered)

    def known_forecast(self, market: Market) -> Forecast:
        levels = self.lot_sizes(market.problem)[0]
        limit = max(int(market.problem.booking_limit), levels)
        tails = np.asarray(survival(market.demand, limit))
        shares = _padded(tails, levels) if limit == levels else _in_lots(tails, limit, levels)
        return TabledForecast(np.asarray(market.pooled_mean), shares)

    def lot_sizes(self, problem: Problem) -> tuple[int, Float[Array, ""] | None]:
        """How many lots stock is counted in, and the units in each: None for single units."""
        return lots.sizes(problem, self._largest_stock, self.exact_units)


class NetworkProgramme(Replanner[Array]):
    """The same for several products, over every vector of stock."""

    def __init__(self, setting: Setting) -> None:
        self.sizes = tuple(int(units) + 1 for units in setting.largest_stock)
        self.single_request = single = setting.single_request
        self.most_sales = network.most_sales(setting.problem, setting.largest_stock, single)

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Int[Array, "T *N"]:
        if self.single_request:  # a model's draw need not keep to one request
            arrivals = forecast.mean.max(axis=1, keepdims=True).sum(axis=2, keepdims=True)
            tails = (forecast.mean / arrivals.clip(min=1))[..., None]
        else:
            tails = forecast.survival(None, self.most_sales)
        offers = network.solve(problem, tails, self.sizes, self.single_request)[1]
        return offers.reshape(-1, *self.sizes, *offers.shape[2:])

    def decide(self, problem: Problem, plan: Array, period: Period, stock: Stock) -> Decision:
        return Decision(jax.nn.one_hot(row_of(plan, period)[*stock], len(problem.prices)))

    def known_forecast(self, market: Market) -> Forecast:
        tails = np.asarray(survival(market.demand, self.most_sales))
        return TabledForecast(np.asarray(market.pooled_mean), _padded(tails, self.most_sales))


def _open_at_ties(
    offers: Int[Array, "T 1 N+1"], prices: Float[Tensor, " K"], allowed: Bool[Array, "T K"] | None
) -> Int[Array, "T 1 N+1"]:
    """Without terms the top price is never worse than closing, though rounding can tie them."""
    if allowed is None:
        instead = jnp.argmax(prices)
    else:
        top = jnp.where(allowed.any(axis=0), prices, 0).argmax()
        instead = jnp.where(allowed[:, top], top, CLOSED)[:, None, None]
    tied = (offers == CLOSED) & (np.arange(offers.shape[-1]) > 0)
    return jnp.where(tied, instead.astype(offers.dtype), offers)


def _network_planner(setting: Setting) -> Planner:
    problem, stock, single = setting.problem, setting.largest_stock, setting.single_request
    if network.obstacle(problem) or not is_small_network(
        problem, stock, single, setting.substitutes
    ):
        return Lagrangian().for_setting(setting)
    return ChoiceProgramme(setting) if setting.substitutes else NetworkProgramme(setting)


def is_small_network(
    problem: Problem, stock: Int[Tensor, " R"], single_request: bool, substitutes: bool = False
) -> bool:
    """Whether a policy can afford the exact DP."""
    work = choice.work if substitutes else network.work
    return work(problem, stock, single_request) <= _MAX_NETWORK_WORK


def _in_lots(
    tails: Float[np.ndarray, "P K J"], limit: int, levels: int
) -> Float[np.ndarray, "P K levels"]:
    """The share of each lot that demand reaches. E min(D, x) is linear between whole counts."""
    edges = np.minimum(np.linspace(0, limit, levels + 1), tails.shape[-1])
    whole = np.ceil(edges[1:]).astype(int) - 1
    sold = tails.cumsum(axis=-1)[..., whole] - tails[..., whole] * (whole + 1 - edges[1:])
    return np.diff(sold, prepend=0) * levels / limit


def _padded(table: np.ndarray, width: int) -> np.ndarray:
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, width - table.shape[-1])])
