"""The planner for networks too large for an exact dynamic programme."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import checks
from jaxrm._core.forecast import Forecast, TabledForecast
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem, Setting, at_offer, has_price_vectors, row_of, sellable
from jaxrm._core.terms import may_follow
from jaxrm._planning.lagrangian import network
from jaxrm._planning.lagrangian.incidence import Incidence
from jaxrm._planning.lagrangian.network import Network
from jaxrm._planning.lagrangian.relaxation import (
    COLD_MOVE,
    WARM_MOVE,
    Fractions,
    Relaxation,
    ValueTables,
)
from jaxrm._policies.choice_planners import BidPrices
from jaxrm._policies.planner import Decision, Period, Planner, Replanner, Stock, is_due

EXACT_UNITS = 128  # beyond this, stock is counted in this many lots
_SEARCH_STEPS = 2  # for each unit of stock


class LagrangianPlan(NamedTuple):
    mean: Float[Array, "P K M"]
    shares: Fractions
    tables: ValueTables
    solved: Bool[Array, ""]


class Lagrangian(Replanner[LagrangianPlan]):
    """Price each product against bid prices from the relaxation of `solve_network`.

    Above 128 units, a resource's stock is counted in 128 lots. It plans for costs, cancellations
    and overbooking. It obeys price rules in each period, without planning ahead for them.
    Where customers choose, it makes the best whole offer at its bid prices.

    Args:
        resolves: How many times a plan is solved again in a season, at even intervals, with the
            stock then left and from the last shares. With 0, the opening plan is followed.
        iterations: Of the search for the shares in the opening plan. A re-solve takes half as many.
    """

    _relaxation: Relaxation
    _sales: Incidence
    _holds_bookings: bool

    def __init__(self, *, resolves: int = 4, iterations: int = 12) -> None:
        self.resolves = checks.whole_number("resolves", resolves, least=0)
        self.iterations = checks.whole_number("iterations", iterations, least=0, most=10**5)

    def __repr__(self) -> str:
        return f"Lagrangian(resolves={self.resolves}, iterations={self.iterations})"

    def for_setting(self, setting: Setting) -> Planner:
        if setting.substitutes:
            return BidPrices(setting, self.resolves, EXACT_UNITS)
        problem = setting.problem
        holds = network.holds_bookings(problem)
        relaxation = Relaxation.of(
            network.relaxed_usage(problem),
            problem.periods,
            int(np.max(setting.largest_stock)),
            single_request=setting.single_request and not (holds or has_price_vectors(problem)),
            steps_a_unit=_SEARCH_STEPS,
            most_levels=EXACT_UNITS,
        )
        usage = np.ones((1, 1), int) if problem.usage is None else problem.usage
        sales = Incidence.of(usage, whole_sales=False)
        return self.replace(_relaxation=relaxation, _sales=sales, _holds_bookings=holds)

    def known_forecast(self, market: Market) -> Forecast:
        return TabledForecast(np.asarray(market.pooled_mean))

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> LagrangianPlan:
        return self._solve(problem, Network.of(problem).grid(forecast.mean), period, stock, None)

    def revise(
        self, problem: Problem, plan: LagrangianPlan, period: Period, stock: Stock
    ) -> LagrangianPlan:
        if not self.resolves:
            return plan

        def again() -> LagrangianPlan:
            return self._solve(problem, plan.mean, period, stock, plan.shares)

        return jax.lax.cond(is_due(self.resolves, problem.periods, period), again, lambda: plan)

    def decide(
        self, problem: Problem, plan: LagrangianPlan, period: Period, stock: Stock
    ) -> Decision:
        return self._best(problem, plan, period, stock, True)

    def decide_after(
        self,
        problem: Problem,
        plan: LagrangianPlan,
        period: Period,
        stock: Stock,
        last_offer: Int[Array, "*M"],
    ) -> Decision:
        assert problem.terms is not None
        last = at_offer(problem.prices, last_offer)
        allowed = (last_offer < 0) | may_follow(problem.terms, last, problem.prices)
        return self._best(problem, plan, period, stock, allowed.reshape(len(allowed), -1))

    def _best(
        self,
        problem: Problem,
        plan: LagrangianPlan,
        period: Period,
        stock: Stock,
        allowed: Bool[Array, "K M"] | bool,
    ) -> Decision:
        net, stock = Network.of(problem), jnp.ravel(stock)
        cost = self._sales.by_product(plan.tables.costs(period, stock, self._sales.parts))
        margins = self._margins(problem)
        margin = (net.margins if margins is None else row_of(margins, period)) - cost
        mean, allowed = row_of(plan.mean, period), jnp.broadcast_to(allowed, margin.shape)
        available = sellable(stock, net.usage) > 0
        if net.price_vectors:
            gain = jnp.where(allowed.all(axis=1), (mean * margin * available).sum(axis=1), 0)
            opens = gain.max() > 0
        else:
            # A product that is forecast no demand stays open at a price that covers its cost.
            pays = allowed & (margin > 0)
            gain, opens = jnp.where(pays, mean * margin, -jnp.inf).T, available & pays.any(axis=0)
        offers = jax.nn.one_hot(gain.argmax(axis=-1), len(mean)) * opens[..., None]
        shape = (-1, len(mean)) if problem.ladders == "own" else (len(mean),)
        return Decision(offers.reshape(shape), plan.solved)

    def _margins(self, problem: Problem) -> Float[Array, "T K M"] | None:
        return network.margins_by_period(problem) if self._holds_bookings else None

    def _solve(
        self,
        problem: Problem,
        mean: Float[Array, "P K M"],
        period: Period,
        stock: Stock,
        warm: Fractions | None,
    ) -> LagrangianPlan:
        relaxation, stock = self._relaxation, jnp.ravel(stock)
        start = jnp.asarray(period)
        classes, solved = Network.of(problem).classes(mean, stock, start, self._margins(problem))
        lost = network.cancellations(problem, start) if self._holds_bookings else None
        if warm is None:
            search = relaxation.equal_fractions(classes), self.iterations, COLD_MOVE
        else:
            search = warm, self.iterations // 2, WARM_MOVE
        shares = relaxation.improve(classes, stock, *search, lost)
        tables, value = relaxation.tables(classes, stock, shares, lost)
        return LagrangianPlan(mean, shares, tables, solved & jnp.isfinite(value))
