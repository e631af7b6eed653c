"""One engine for every policy that forms a forecast of demand and plans against it."""

from typing import Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxrm._core import checks, rng
from jaxrm._core.batching import batch_max
from jaxrm._core.compiling import jit_when_eager
from jaxrm._core.forecast import Forecast
from jaxrm._core.market import Market
from jaxrm._core.problem import (
    CLOSED,
    Observation,
    Problem,
    Setting,
    has_price_rules,
    offer_shape,
    true_demand,
)
from jaxrm._core.pytrees import select
from jaxrm._inference.belief import Belief, BeliefState
from jaxrm._model.forecast import forecast_of
from jaxrm._policies.foresight import with_foresight
from jaxrm._policies.planner import Decision, Period, Planner, Stock
from jaxrm._policies.policy import Policy

_UPDATE_EVERY = 32  # periods between full fits, when a long season redraws every period
_PLANS_A_SEASON = 8  # where a season has a level, which its sales reveal

Knowledge = TypeVar("Knowledge")  # what a policy makes its forecasts from


class KeptPlan(NamedTuple):
    plan: PyTree[Array]
    finite: Bool[Array, ""]  # whether its forecast was


class Replanning(NamedTuple):
    key: UInt32[Array, " 2"]  # of the season's draw, as plain numbers, which a checkpoint can hold
    period: Int[Array, ""]  # in which the next plan is due


class PlanningState(NamedTuple, Generic[Knowledge]):
    belief: Knowledge
    kept: KeptPlan | None  # None if each period has a new plan
    last_offer: Int[Array, "*M"] | None  # None without price rules
    replanning: Replanning | None = None  # None unless one draw is planned on several times


class PlanningPolicy(Policy[PlanningState[Knowledge]]):
    """Plans once a season or once a period, against whatever `forecast` gives."""

    def __init__(self, description: str, planner: Planner, redraw: str) -> None:
        self.description, self.is_prepared = description, False
        self.planner = checks.instance(
            "planner", planner, Planner, "a planner, like jaxrm.planners.DynamicProgramme()"
        )
        self.redraw = checks.one_of("redraw", redraw, ("season", "period"))

    def __repr__(self) -> str:
        return self.description or f"a prepared {type(self).__name__} policy"

    def init_belief(self, problem: Problem, key: PRNGKeyArray) -> Knowledge:
        raise NotImplementedError

    def forecast(
        self, problem: Problem, belief: Knowledge, period: Period | int, key: PRNGKeyArray
    ) -> tuple[Knowledge, Forecast]:
        raise NotImplementedError

    @jit_when_eager
    def init(self, problem: Problem, key: PRNGKeyArray) -> PlanningState[Knowledge]:
        if not self.is_prepared:
            raise ValueError(
                "outside simulate, prepare a policy first: "
                "policy = policy.prepare(problem, seasons=...)"
            )
        belief, kept = self.init_belief(problem, key), None
        if self.redraw == "season":
            shapes = jax.eval_shape(lambda: self._plan(problem, belief, None, key)[1])
            kept = jax.tree.map(jnp.zeros_like, shapes)
        return PlanningState(belief, kept, _no_offer_yet(problem))

    @jit_when_eager
    def start_season(
        self, problem: Problem, state: PlanningState[Knowledge], key: PRNGKeyArray
    ) -> PlanningState[Knowledge]:
        belief, kept = state.belief, None
        if self.redraw == "season":
            belief, kept = self._plan(problem, belief, None, key)
        return PlanningState(belief, kept, _no_offer_yet(problem))

    @jit_when_eager
    def act(
        self,
        problem: Problem,
        state: PlanningState[Knowledge],
        period: Period,
        stock: Stock,
        key: PRNGKeyArray,
    ) -> tuple[PlanningState[Knowledge], Float[Array, "*M K"]]:
        if state.kept is None:
            belief, (plan, finite) = self._plan(problem, state.belief, (period, stock), key)
            state = state._replace(belief=belief)
        else:
            plan, finite = (
                self.planner.revise(problem, state.kept.plan, period, stock),
                state.kept[1],
            )
            state = state._replace(kept=KeptPlan(plan, finite))
        if state.last_offer is None:
            decision = self.planner.decide(problem, plan, period, stock)
        else:
            decision = self.planner.decide_after(problem, plan, period, stock, state.last_offer)
        checks.instance(f"what {self.planner} decides", decision, Decision, "a jaxrm.Decision")
        # NaN is how a policy tells its caller that it has no plan.
        return state, jnp.where(finite & decision.solved, jnp.asarray(decision.offers), jnp.nan)

    def observe(
        self, problem: Problem, state: PlanningState[Knowledge], seen: Observation
    ) -> PlanningState[Knowledge]:
        if state.last_offer is None:
            return state
        return state._replace(last_offer=jnp.where(seen.offer >= 0, seen.offer, state.last_offer))

    def for_setting(self, setting: Setting) -> Policy:
        if self.is_prepared:
            raise ValueError("this policy is already prepared; pass the one that it was made from")
        policy = cast(Self, super().for_setting(setting))
        planner = self.planner.for_setting(policy.as_planned(setting))
        # Settings that a sweep varies must stay out of the compilation cache's key.
        return policy.replace(planner=planner, description="", is_prepared=True)

    def as_planned(self, setting: Setting) -> Setting:
        """The run, as this policy's forecasts will show it to the planner."""
        return setting

    def as_oracle(self) -> "Oracle":
        return Oracle(f"oracle({self})", self.planner, self.redraw)

    def _plan(
        self,
        problem: Problem,
        belief: Knowledge,
        now: tuple[Period, Stock] | None,
        key: PRNGKeyArray,
    ) -> tuple[Knowledge, KeptPlan]:
        """Plan the rest of the season from `now`, or all of it."""
        belief, forecast = self.forecast(problem, belief, 1 if now is None else now[0], key)
        finite = forecast.is_finite()
        if not self.planner.pools_periods:
            forecast = forecast.for_each_period(problem.periods)
        if now is None:
            return belief, KeptPlan(self.planner.plan(problem, forecast), finite)
        return belief, KeptPlan(self.planner.replan(problem, forecast, *now), finite)


class Oracle(PlanningPolicy[tuple[()]]):
    """Plans against the true demand: the market's or, where seasons differ, this season's."""

    known: Forecast | None = None
    reads_true_demand = True

    def for_setting(self, setting: Setting) -> Policy:
        if setting.reacts:
            raise ValueError("a market that reacts has no oracle, and so no split_regret")
        return super().for_setting(setting)

    def init_belief(self, problem: Problem, key: PRNGKeyArray) -> tuple[()]:
        return ()

    def forecast(
        self, problem: Problem, belief: tuple[()], period: Period | int, key: PRNGKeyArray
    ) -> tuple[tuple[()], Forecast]:
        if self.known is not None:
            return belief, self.known
        if true_demand(problem) is None:
            raise ValueError(
                "an oracle needs the true demand: pass market= to prepare or, where seasons "
                "differ, give it the environment's world.problem"
            )
        return belief, forecast_of(true_demand(problem))

    def for_market(self, market: Market) -> Self:
        return self.replace(known=self.planner.known_forecast(market))


class Thompson(PlanningPolicy[BeliefState]):
    """Plans against draws from a posterior, which keep the share `exploration` of its spread.

    With a level and one draw a season, it plans a few times a season as the level becomes known.
    Where its covariates change within a season, it plans in each period; see also `foresight`.
    """

    follows_covariates = False

    def __init__(
        self, name: str, belief: Belief, planner: Planner, redraw: str, exploration: float
    ) -> None:
        share = checks.number("exploration", exploration, 0, 1)
        settings = f"{belief.description}, redraw={redraw!r}, exploration={share:g}"
        super().__init__(f"{name}({settings})", planner, redraw)
        self.belief, self.exploration = belief, None if share == 1 else share

    def for_setting(self, setting: Setting) -> Policy:
        policy = cast(Self, super().for_setting(setting))
        follows = setting.reacts and bool(policy.belief.parts.model.problem.covariates)
        return (
            with_foresight(policy.replace(follows_covariates=True), setting) if follows else policy
        )

    def as_planned(self, setting: Setting) -> Setting:
        if (choice := self.belief.parts.model.choice) is None:
            return setting._replace(substitutes=False)
        return setting._replace(substitutes=True, single_request=choice.single_request)

    def init_belief(self, problem: Problem, key: PRNGKeyArray) -> BeliefState:
        return self.belief.init(problem, key)

    @jit_when_eager
    def init(self, problem: Problem, key: PRNGKeyArray) -> PlanningState[BeliefState]:
        return super().init(problem, key)._replace(replanning=self._replanning(key))

    @jit_when_eager
    def start_season(
        self, problem: Problem, state: PlanningState[BeliefState], key: PRNGKeyArray
    ) -> PlanningState[BeliefState]:
        state = state._replace(belief=self.belief.start_season(problem, state.belief))
        if not self._updates_within_season(problem):
            state = state._replace(belief=self.belief.update(problem, state.belief))
        if state.replanning is None:
            return super().start_season(problem, state, key)
        return state._replace(last_offer=_no_offer_yet(problem), replanning=self._replanning(key))

    @jit_when_eager
    def act(
        self,
        problem: Problem,
        state: PlanningState[BeliefState],
        period: Period,
        stock: Stock,
        key: PRNGKeyArray,
    ) -> tuple[PlanningState[BeliefState], Float[Array, "*M K"]]:
        if state.replanning is not None:
            state = self._replan(problem, state, period, stock)
        return super().act(problem, state, period, stock, key)

    def turn_to(
        self, state: PlanningState[BeliefState], season: ArrayLike, time: ArrayLike | None = None
    ) -> PlanningState[BeliefState]:
        """With `redraw="period"`, go on with any of several open seasons."""
        return state._replace(belief=self.belief.turn_to(state.belief, season, time))

    def _replanning(self, key: PRNGKeyArray) -> Replanning | None:
        if self.redraw == "period" or not self.replans:
            return None
        return Replanning(jax.random.key_data(rng.subkey(key, 0)), jnp.ones((), int))

    @property
    def replans(self) -> bool:
        """Whether a season's one draw may be planned on more than once."""
        return self.belief.has_level or self.follows_covariates

    def plan_lasts(self, problem: Problem, belief: BeliefState) -> Int[Array, ""] | int:
        """In periods."""
        return 1 if self.follows_covariates else -(-problem.periods // _PLANS_A_SEASON)

    def _replan(
        self, problem: Problem, state: PlanningState[BeliefState], period: Period, stock: Stock
    ) -> PlanningState[BeliefState]:
        """Plan again, if it is time to. The key stays, so the draw moves only with the data."""
        assert state.replanning is not None
        (words, due_in), every = state.replanning, self.plan_lasts(problem, state.belief)
        due = period >= due_in
        old = state.belief.diagnostics, state.belief.bonus, state.kept

        def planned() -> tuple:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            belief, kept = self._plan(problem, state.belief, (period, stock), key)
            return select(due, (belief.diagnostics, belief.bonus, kept), old)

        diagnostics, bonus, kept = jax.lax.cond(batch_max(due), planned, lambda: old)
        return state._replace(
            belief=state.belief._replace(diagnostics=diagnostics, bonus=bonus),
            kept=kept,
            replanning=Replanning(words, jnp.where(due, period + every, due_in)),
        )

    def forecast(
        self, problem: Problem, belief: BeliefState, period: Period | int, key: PRNGKeyArray
    ) -> tuple[BeliefState, Forecast]:
        if self._updates_within_season(problem):
            due = (period - 1) % _UPDATE_EVERY == 0
            belief = jax.lax.cond(due, lambda: self.belief.update(problem, belief), lambda: belief)
        return self.draw(problem, belief, 1 if self.planner.reads_past_periods else period, key)

    def draw(
        self, problem: Problem, belief: BeliefState, first_period: Period | int, key: PRNGKeyArray
    ) -> tuple[BeliefState, Forecast]:
        share = self.exploration
        return self.belief.draw(problem, belief, key, exploration=share, first_period=first_period)

    @jit_when_eager
    def observe(
        self, problem: Problem, state: PlanningState[BeliefState], seen: Observation
    ) -> PlanningState[BeliefState]:
        take_in = self.belief.observe if self.redraw == "period" else self.belief.record
        state = state._replace(belief=take_in(problem, state.belief, seen))
        return super().observe(problem, state, seen)

    def _updates_within_season(self, problem: Problem) -> bool:
        return self.redraw == "period" and problem.periods > _UPDATE_EVERY


def _no_offer_yet(problem: Problem) -> Int[Array, "*M"] | None:
    return jnp.full(offer_shape(problem), CLOSED, int) if has_price_rules(problem) else None
