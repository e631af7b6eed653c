"""One engine for every policy that forms a view of demand and plans against it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrm._core import checks
from jaxrm._core.market import Market
from jaxrm._core.problem import Observation, Problem, Setting
from jaxrm._inference.belief import Belief
from jaxrm._policies.planners import Planner, TrueDemand
from jaxrm._policies.policy import Policy

_UPDATE_EVERY = 32  # periods between full fits, when a long season redraws every period


class _State(NamedTuple):
    belief: Any
    plan: tuple[Any, Bool[Array, ""]] | None  # the season's, with whether its demand was finite


class Planning(Policy):
    """Plans once a season or once a period, against whatever demand `_view` gives."""

    def __init__(self, description: str, planner: Planner, redraw: str) -> None:
        self._description, self._planner = description, planner
        self._each_period = checks.one_of("redraw", redraw, ("season", "period")) == "period"

    def __repr__(self) -> str:
        return self._description

    def _view(
        self, problem: Problem, belief: Any, period: Any, key: PRNGKeyArray
    ) -> tuple[Any, Any]:
        raise NotImplementedError

    def _plan(
        self, problem: Problem, belief: Any, period: Any, stock: Any, key: PRNGKeyArray
    ) -> _State:
        belief, demand = self._view(problem, belief, period, key)
        return _State(
            belief, (self._planner.plan(problem, demand, period, stock), demand.is_finite())
        )

    def _start(self, problem: Problem, belief: Any, key: PRNGKeyArray) -> _State:
        if self._each_period:
            return _State(belief, None)
        shapes = jax.eval_shape(lambda: self._plan(problem, belief, 1, problem.stock, key).plan)
        return _State(belief, jax.tree.map(jnp.zeros_like, shapes))

    def start_season(self, problem: Problem, state: _State, key: PRNGKeyArray) -> _State:
        return (
            state if self._each_period else self._plan(problem, state.belief, 1, problem.stock, key)
        )

    def act(
        self, problem: Problem, state: _State, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[_State, Float[Array, " K"]]:
        now = self._plan(problem, state.belief, period, stock, key) if self._each_period else state
        assert now.plan is not None
        plan, finite = now.plan
        chances, solved = self._planner.offer(problem, plan, period, stock)
        # NaN is how a policy tells its caller that it has no plan.
        return state._replace(belief=now.belief), jnp.where(finite & solved, chances, jnp.nan)

    def _prepare(self, setting: Setting) -> Self:
        planner = self._planner.prepare(setting)
        return super()._prepare(setting).replace(_planner=planner, _description="")

    def _oracle(self) -> "Oracle":
        return Oracle(f"oracle({self})", self._planner, "period" if self._each_period else "season")


class Oracle(Planning):
    """Knows the true demand."""

    _demand: TrueDemand

    def init(self, problem: Problem, key: PRNGKeyArray) -> _State:
        return self._start(problem, (), key)

    def _view(
        self, problem: Problem, belief: Any, period: Any, key: PRNGKeyArray
    ) -> tuple[Any, Any]:
        return belief, self._demand

    def _inform(self, market: Market) -> Self:
        return self.replace(_demand=self._planner.read(market))


class Thompson(Planning):
    """Draws demand from a posterior. With `exploration`, draws stay that much nearer its centre."""

    def __init__(
        self, name: str, belief: Belief, planner: Planner, redraw: str, exploration: float = 1
    ) -> None:
        share = checks.number("exploration", exploration, 0, 1)
        settings = f"{belief._description}, redraw={redraw!r}, exploration={share:g}"
        super().__init__(f"{name}({settings})", planner, redraw)
        self._belief, self._exploration = belief, None if share == 1 else share

    def init(self, problem: Problem, key: PRNGKeyArray) -> _State:
        return self._start(problem, self._belief.init(problem, key), key)

    def _updates_within_season(self, problem: Problem) -> bool:
        return self._each_period and problem.periods > _UPDATE_EVERY

    def start_season(self, problem: Problem, state: _State, key: PRNGKeyArray) -> _State:
        if not self._updates_within_season(problem):
            state = state._replace(belief=self._belief.update(problem, state.belief))
        return super().start_season(problem, state, key)

    def _view(
        self, problem: Problem, belief: Any, period: Any, key: PRNGKeyArray
    ) -> tuple[Any, Any]:
        if self._updates_within_season(problem):
            due = (period - 1) % _UPDATE_EVERY == 0
            belief = jax.lax.cond(due, lambda: self._belief.update(problem, belief), lambda: belief)
        return self._draw(problem, belief, key)

    def _draw(self, problem: Problem, belief: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        if self._exploration is None:
            return self._belief.draw(problem, belief, key)
        return self._belief._draw_nearer(problem, belief, key, self._exploration)

    def observe(self, problem: Problem, state: _State, seen: Observation) -> _State:
        if self._each_period:
            return state._replace(belief=self._belief.observe(problem, state.belief, seen))
        return state._replace(belief=self._belief._record(state.belief, seen))
