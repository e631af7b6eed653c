"""What the built-in planners become where customers choose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.choice import Logit
from jaxrm._core.forecast import Forecast
from jaxrm._core.problem import CLOSED, Problem, Setting, at_offer, row_of, sellable
from jaxrm._core.terms import may_follow
from jaxrm._planning.choice import decomposition, exact, lp
from jaxrm._planning.choice.groups import QUICK_OFFERS, groups_of
from jaxrm._planning.choice.offers import best_offer, best_vector
from jaxrm._planning.fluid import FluidProblem
from jaxrm._planning.lagrangian import network
from jaxrm._planning.lagrangian.incidence import Incidence
from jaxrm._planning.lagrangian.network import Network
from jaxrm._planning.lagrangian.relaxation import ValueTables
from jaxrm._policies.planner import Decision, Period, Replanner, Stock, is_due

_GOLDEN = (5**0.5 - 1) / 2


class ChoiceProgramme(Replanner[Array]):
    """The exact dynamic programme."""

    def __init__(self, setting: Setting) -> None:
        self.sizes = tuple(int(units) + 1 for units in setting.largest_stock)

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> Int[Array, "T *N"]:
        offers = exact.solve(problem, _choice_in(forecast), self.sizes)[1]
        return offers.reshape(-1, *self.sizes, *offers.shape[2:])

    def decide(self, problem: Problem, plan: Array, period: Period, stock: Stock) -> Decision:
        return _offering(problem, row_of(plan, period)[*stock])


class BidPricePlan(NamedTuple):
    choice: Logit
    tables: ValueTables
    solved: Bool[Array, ""]


class BidPrices(Replanner[BidPricePlan]):
    """The best offer at each resource's bid price, which is solved again `resolves` times."""

    def __init__(self, setting: Setting, resolves: int, most_levels: int) -> None:
        problem, self.resolves = setting.problem, resolves
        self._holds_bookings = network.holds_bookings(problem)
        single = setting.single_request and not self._holds_bookings
        units = int(np.max(setting.largest_stock))
        self._relaxation = decomposition.relaxation(problem, units, single, most_levels)
        self._sales = Incidence.of(np.asarray(problem.usage), whole_sales=False)

    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> BidPricePlan:
        return self._solve(problem, _choice_in(forecast), period, stock)

    def revise(
        self, problem: Problem, plan: BidPricePlan, period: Period, stock: Stock
    ) -> BidPricePlan:
        if not self.resolves:
            return plan
        due = is_due(self.resolves, problem.periods, period)
        return jax.lax.cond(
            due, lambda: self._solve(problem, plan.choice, period, stock), lambda: plan
        )

    def decide(
        self, problem: Problem, plan: BidPricePlan, period: Period, stock: Stock
    ) -> Decision:
        return self._best(problem, plan, period, stock, jnp.ones(problem.prices.shape, bool))

    def decide_after(
        self,
        problem: Problem,
        plan: BidPricePlan,
        period: Period,
        stock: Stock,
        last_offer: Int[Array, "*M"],
    ) -> Decision:
        assert problem.terms is not None
        follows = may_follow(problem.terms, at_offer(problem.prices, last_offer), problem.prices)
        return self._best(problem, plan, period, stock, (last_offer < 0) | follows)

    def _best(
        self,
        problem: Problem,
        plan: BidPricePlan,
        period: Period,
        stock: Stock,
        allowed: Bool[Array, "K M"],
    ) -> Decision:
        cost = self._sales.by_product(plan.tables.costs(period, stock, self._sales.parts))
        margins, customers = row_of(self._margins(problem), period), plan.choice.customers(period)
        in_stock = sellable(stock, jnp.asarray(problem.usage)) > 0
        if problem.ladders == "own":
            net = jnp.where(allowed & in_stock, margins - cost, -1)
            offer = best_offer(groups_of(plan.choice, QUICK_OFFERS), customers, net).offer
        else:
            net = jnp.where(allowed.all(axis=1, keepdims=True), margins - cost, -1)
            offer = best_vector(customers, net, in_stock)[0]
        return _offering(problem, offer, plan.solved)

    def _margins(self, problem: Problem) -> Float[Array, "#T K M"]:
        if self._holds_bookings:
            return network.margins_by_period(problem)
        return Network.of(problem).margins[None]

    def _solve(self, problem: Problem, choice: Logit, period: Period, stock: Stock) -> BidPricePlan:
        stock, start, relaxation = jnp.asarray(stock), jnp.asarray(period), self._relaxation
        classes, solved = decomposition.classes(
            problem, choice, self._margins(problem), stock, start
        )
        lost = network.cancellations(problem, start) if self._holds_bookings else None
        tables, value = relaxation.tables(classes, stock, relaxation.equal_fractions(classes), lost)
        return BidPricePlan(jax.tree.map(jnp.asarray, choice), tables, solved & jnp.isfinite(value))


class ChoiceSeasonLP(Replanner[lp.ChoicePlan]):
    def replan(
        self, problem: Problem, forecast: Forecast, period: Period, stock: Stock
    ) -> lp.ChoicePlan:
        fluid, choice = FluidProblem.of(problem), _choice_in(forecast)
        room = fluid.room(period, stock)
        return lp.solve_season(fluid, choice, room, period, problem.ladders, QUICK_OFFERS)

    def decide(
        self, problem: Problem, plan: lp.ChoicePlan, period: Period, stock: Stock
    ) -> Decision:
        return _following(problem, plan, period)


class ChoicePeriodLP(Replanner[Logit]):
    def __init__(self, of_stock_left: bool) -> None:
        self._of_stock_left = of_stock_left

    def replan(self, problem: Problem, forecast: Forecast, period: Period, stock: Stock) -> Logit:
        return jax.tree.map(jnp.asarray, _choice_in(forecast))

    def decide(self, problem: Problem, plan: Logit, period: Period, stock: Stock) -> Decision:
        fluid = FluidProblem.of(problem)
        share = fluid.share(period, stock if self._of_stock_left else None)
        now = jax.tree.map(lambda rows: row_of(rows, period)[None], plan)
        season = lp.season_of(fluid.in_period(period), now, share, np.ones(1, bool))
        found = lp.solve(season, groups_of(plan, QUICK_OFFERS), problem.ladders)
        return _following(problem, found, period)


def _choice_in(forecast: Forecast) -> Logit:
    assert forecast.choice is not None
    return forecast.choice


def _following(problem: Problem, plan: lp.ChoicePlan, period: Period) -> Decision:
    """The LP mixes whole offers, which each product's own chances cannot express.

    So they take turns: the multiples of the golden ratio fall evenly over any run of periods.
    """
    if problem.ladders == "shared":
        return Decision(row_of(plan.chances, period)[:, 0], plan.solved)
    offers, chances = row_of(plan.offers, period), row_of(plan.chances, period)
    turn = (jnp.cumsum(chances, axis=0) <= period % 10_946 * _GOLDEN % 1).sum(axis=0)
    offer = jnp.take_along_axis(offers, turn[None], axis=0, mode="fill", fill_value=CLOSED)[0]
    return _offering(problem, offer, plan.solved)


def _offering(problem: Problem, offer: Int[Array, "*M"], solved: Array | bool = True) -> Decision:
    return Decision(jax.nn.one_hot(offer, len(problem.prices)), solved)
