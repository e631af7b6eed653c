"""Policies to compare against: simple learners, and sellers who know the true market."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import checks
from jaxrm._core.forecast import Forecast
from jaxrm._core.market import Market
from jaxrm._core.problem import CLOSED, Observation, Problem, Setting, has_price_rules, row_of
from jaxrm._core.terms import may_follow
from jaxrm._inference.base import Inference
from jaxrm._inference.belief import Belief, BeliefState
from jaxrm._planning.dp import exact, lots, network
from jaxrm._planning.fixed import best_fixed_offer
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.lp_planners import SeasonLP
from jaxrm._policies.planner import Planner
from jaxrm._policies.policy import Policy
from jaxrm._policies.published import besbes_zeevi, primal_dual
from jaxrm._policies.recipes import Model
from jaxrm._policies.thompson import Oracle, PlanningState, Thompson

__all__ = [
    "besbes_zeevi",
    "best_fixed_price",
    "explore_then_commit",
    "greedy",
    "optimum",
    "oracle",
    "primal_dual",
    "ucb",
]

LastOffer = Int[Array, ""] | tuple[()]  # an index into a table's last axis; () without price rules
ExploringState = tuple[
    Int[Array, ""], PlanningState[BeliefState]
]  # the season, the learner's state


def optimum() -> Policy:
    """The policy of `solve_dp`. Its expected regret is zero."""
    return _Optimum()


def oracle(policy: Policy) -> Policy:
    """A policy's planner with the true demand, so its regret is the cost of planning alone.

    `oracle(ts_episodic())` and `oracle(ts_dynamic())` are the paper's TS-episodic* and TS-dynamic*.
    """
    twin = checks.instance(
        "policy", policy, Policy, "a policy, like jaxrm.ts_dynamic()"
    ).as_oracle()
    if twin is None:
        raise ValueError(f"{policy} has no planner, and so no oracle")
    return twin


def best_fixed_price() -> Policy:
    """The one price that, with hindsight of the true market, earns most if it is never changed.

    The choice is exact for one product where `solve_dp` can run, and otherwise uses mean demand.
    With own ladders, each product holds the price that the LP of the whole season gives it most;
    but where customers choose, up to 4,096 offers are all tried.
    """
    return _BestFixedPrice()


def greedy(
    model: Model = None, inference: Inference | None = None, *, redraw: str = "season"
) -> Policy:
    """Plan against the posterior mean, and never explore.

    It plans as `ts_dp` does, or by LP for shared price vectors and for terms that `ts_dp` refuses
    on a network. The arguments are those of `thompson`.
    """
    return _Estimating("greedy", Belief(model, inference), redraw, None)


def ucb(
    model: Model = None,
    inference: Inference | None = None,
    *,
    redraw: str = "season",
    optimism: float = 1,
) -> Policy:
    """As `greedy`, with every cell's demand `optimism` posterior deviations above its centre."""
    optimism = checks.number("optimism", optimism, 0, 10)
    return _Estimating(f"ucb[{optimism:g}]", Belief(model, inference), redraw, optimism)


def explore_then_commit(
    model: Model = None, inference: Inference | None = None, *, seasons: int = 10
) -> Policy:
    """Offer prices at random for some seasons, then stop learning, and plan as `greedy` does.

    Under price rules, it explores among the prices that they allow.
    """
    return _ExploreThenCommit(greedy(model, inference), checks.whole_number("seasons", seasons))


class _Estimating(Thompson):
    def __init__(self, name: str, belief: Belief, redraw: str, optimism: float | None) -> None:
        super().__init__(name, belief, _AutoPlanner(), redraw, exploration=0)
        self._optimism = optimism

    def draw(
        self, problem: Problem, belief: BeliefState, first_period: Array | int, key: PRNGKeyArray
    ) -> tuple[BeliefState, Forecast]:
        return self.belief.estimate(problem, belief, key, self._optimism)


class _AutoPlanner(DynamicProgramme):
    def for_setting(self, setting: Setting) -> Planner:
        problem = setting.problem
        by_dp = problem.usage is None or (
            problem.ladders == "own" and not network.obstacle(problem)
        )
        return super().for_setting(setting) if by_dp else SeasonLP().for_setting(setting)


class _ExploreThenCommit(Policy[ExploringState]):
    def __init__(self, learner: Policy, seasons: int) -> None:
        self._learner, self._seasons = learner, np.int32(seasons)

    def __repr__(self) -> str:
        return f"explore_then_commit({self._learner}, seasons={self._seasons})"

    def init(self, problem: Problem, key: PRNGKeyArray) -> ExploringState:
        return jnp.zeros((), int), self._learner.init(problem, key)

    def start_season(
        self, problem: Problem, state: ExploringState, key: PRNGKeyArray
    ) -> ExploringState:
        return state[0] + 1, self._learner.start_season(problem, state[1], key)

    def act(
        self,
        problem: Problem,
        state: ExploringState,
        period: Array,
        stock: Array,
        key: PRNGKeyArray,
    ) -> tuple[ExploringState, Float[Array, " K"]]:
        learner, chances = self._learner.act(problem, state[1], period, stock, key)
        open_to = jnp.ones(len(problem.prices))
        if problem.terms is not None and (last := learner.last_offer) is not None:
            last_price = jnp.asarray(problem.prices)[last]
            open_to *= (last == CLOSED) | may_follow(problem.terms, last_price, problem.prices)
        committed = state[0] > self._seasons
        return (state[0], learner), jnp.where(committed, chances, open_to / open_to.sum())

    def observe(self, problem: Problem, state: ExploringState, seen: Observation) -> ExploringState:
        # Demand of at least 0 teaches nothing, but the learner still follows the offers made.
        committed = state[0] > self._seasons
        seen = seen._replace(
            demand=jnp.where(committed, 0, seen.demand), censored=seen.censored | committed
        )
        return state[0], self._learner.observe(problem, state[1], seen)

    def as_oracle(self) -> Policy | None:
        return self._learner.as_oracle()


def _check_informed(policy: Policy, attribute: str) -> None:
    if not hasattr(policy, attribute):
        raise ValueError(f"{policy} needs the true demand: call its prepare, with market=")


class _Optimum(Policy[LastOffer]):
    _sizes: tuple[int, ...]
    _offers: Int[Array, "T *N"]

    def __repr__(self) -> str:
        return "optimum()"

    def for_setting(self, setting: Setting) -> Policy:
        if setting.reacts:
            raise ValueError("no optimum of a market that reacts is known")
        if setting.seasons_differ:
            planner = DynamicProgramme(exact_units=lots.EXACT_SEASON_UNITS)
            return Oracle(repr(self), planner, "season").for_setting(setting)
        return self.replace(_sizes=tuple(int(n) + 1 for n in np.ravel(setting.largest_stock)))

    def for_market(self, market: Market) -> Self:
        offers = exact.solve_dp(market).offers
        spare = [(0, 0)] * offers.ndim
        for axis, size in enumerate(self._sizes, start=1):
            spare[axis] = 0, size - offers.shape[axis]
        return self.replace(_offers=np.pad(offers, spare, constant_values=CLOSED))

    def init(self, problem: Problem, key: PRNGKeyArray) -> LastOffer:
        _check_informed(self, "_offers")
        return jnp.full((), CLOSED, int) if has_price_rules(problem) else ()

    def start_season(self, problem: Problem, state: LastOffer, key: PRNGKeyArray) -> LastOffer:
        return self.init(problem, key)

    def act(
        self, problem: Problem, state: LastOffer, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[LastOffer, Float[Array, " K"]]:
        offers = jnp.asarray(row_of(self._offers, period))[*jnp.ravel(stock)]
        return state, jax.nn.one_hot(offers[state], len(problem.prices))

    def observe(self, problem: Problem, state: LastOffer, seen: Observation) -> LastOffer:
        return jax.tree.map(lambda last: jnp.where(seen.offer >= 0, seen.offer, last), state)


class _BestFixedPrice(Policy[tuple[()]]):
    _offer: Int[Array, "*M"]

    def __repr__(self) -> str:
        return "best_fixed_price()"

    def for_setting(self, setting: Setting) -> Self:
        if setting.seasons_differ or setting.reacts:
            raise ValueError("best_fixed_price needs a Market: seasons alike, and no memory")
        return self

    def for_market(self, market: Market) -> Self:
        return self.replace(_offer=best_fixed_offer(market))

    def init(self, problem: Problem, key: PRNGKeyArray) -> tuple[()]:
        _check_informed(self, "_offer")
        return ()

    def act(
        self, problem: Problem, state: tuple[()], period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[tuple[()], Float[Array, " K"]]:
        return state, jax.nn.one_hot(self._offer, len(problem.prices))
