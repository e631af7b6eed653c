"""Policies to compare against: simple learners, and sellers who know the true market."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrm._core import checks
from jaxrm._core.market import Market
from jaxrm._core.problem import CLOSED, Observation, Problem, Setting, row_of
from jaxrm._core.pytrees import select
from jaxrm._inference.base import Inference
from jaxrm._inference.belief import Belief
from jaxrm._planning.dp import exact
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.lp_planners import SeasonLP
from jaxrm._policies.planner import Planner
from jaxrm._policies.policy import Policy
from jaxrm._policies.recipes import Model
from jaxrm._policies.thompson import Oracle, Thompson

__all__ = ["best_fixed_price", "explore_then_commit", "greedy", "optimum", "oracle", "ucb"]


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
    """
    return _BestFixedPrice()


def greedy(
    model: Model = None, inference: Inference | None = None, *, redraw: str = "season"
) -> Policy:
    """Plan against the posterior mean, and never explore.

    It plans by DP for one product and by LP on a network. The arguments are those of `thompson`.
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
    """Offer prices at random for some seasons, then follow the `greedy` plan and stop learning."""
    return _ExploreThenCommit(greedy(model, inference), checks.whole_number("seasons", seasons))


class _Estimating(Thompson):
    def __init__(self, name: str, belief: Belief, redraw: str, optimism: Any) -> None:
        super().__init__(name, belief, _AutoPlanner(), redraw, exploration=0)
        self._optimism = optimism

    def draw(self, problem: Problem, belief: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        return self.belief.estimate(problem, belief, key, self._optimism)


class _AutoPlanner(DynamicProgramme):
    def for_setting(self, setting: Setting) -> Planner:
        return (
            super().for_setting(setting)
            if setting.problem.usage is None
            else SeasonLP().for_setting(setting)
        )


class _ExploreThenCommit(Policy):
    def __init__(self, learner: Policy, seasons: int) -> None:
        self._learner, self._seasons = learner, np.int32(seasons)

    def __repr__(self) -> str:
        return f"explore_then_commit({self._learner}, seasons={self._seasons})"

    def init(self, problem: Problem, key: PRNGKeyArray) -> Any:
        return jnp.zeros((), int), self._learner.init(problem, key)

    def start_season(self, problem: Problem, state: Any, key: PRNGKeyArray) -> Any:
        season, old = state[0] + 1, state[1]
        new = self._learner.start_season(problem, old, key)
        committed = season > self._seasons + 1
        return season, select(committed, old, new)

    def act(
        self, problem: Problem, state: Any, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[Any, Float[Array, " K"]]:
        learner, chances = self._learner.act(problem, state[1], period, stock, key)
        return (state[0], learner), jnp.where(state[0] > self._seasons, chances, 1 / len(chances))

    def observe(self, problem: Problem, state: Any, seen: Observation) -> Any:
        return state[0], self._learner.observe(problem, state[1], seen)

    def as_oracle(self) -> Policy | None:
        return self._learner.as_oracle()


class _Optimum(Policy):
    _sizes: tuple[int, ...]
    _offers: Any

    def __repr__(self) -> str:
        return "optimum()"

    def for_setting(self, setting: Setting) -> Policy:
        if setting.seasons_differ:
            return Oracle(repr(self), DynamicProgramme(), "season").for_setting(setting)
        return self.replace(_sizes=tuple(int(n) + 1 for n in np.ravel(setting.largest_stock)))

    def for_market(self, market: Market) -> Self:
        offers = exact.solve_dp(market).offers
        spare = [(0, 0), *((0, room) for room in np.subtract(self._sizes, offers.shape[1:]))]
        return self.replace(_offers=np.pad(offers, spare, constant_values=CLOSED))

    def act(
        self, problem: Problem, state: Any, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[Any, Float[Array, " K"]]:
        offer = row_of(self._offers, period)[*jnp.ravel(stock)]
        return state, jax.nn.one_hot(offer, len(problem.prices))


class _BestFixedPrice(Policy):
    _offer: Any

    def __repr__(self) -> str:
        return "best_fixed_price()"

    def for_setting(self, setting: Setting) -> Self:
        if setting.seasons_differ:
            raise ValueError("best_fixed_price needs a market whose seasons are alike")
        return self

    def for_market(self, market: Market) -> Self:
        solvable = market.problem.usage is None and exact.is_solvable(market)
        values = exact.fixed_price_values(market) if solvable else _fluid_values(market)
        return self.replace(_offer=np.int32(values.argmax()))

    def act(
        self, problem: Problem, state: Any, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[Any, Float[Array, " K"]]:
        return state, jax.nn.one_hot(self._offer, len(problem.prices))


def _fluid_values(market: Market) -> Float[np.ndarray, " K"]:
    """The revenue of each fixed offer if demand were its mean and shortages were shared."""
    problem = market.problem
    usage = np.ones((1, 1)) if problem.usage is None else problem.usage
    prices = problem.prices.reshape(len(problem.prices), -1)
    left, revenue = np.zeros((len(prices), 1)) + problem.stock, np.zeros(len(prices))
    for mean in np.broadcast_to(market.mean, problem.shape):
        wanted = mean.reshape(prices.shape) * ~((left <= 1e-9) @ (usage.T > 0))
        served = np.minimum(left / np.maximum(wanted @ usage, 1e-300), 1)
        sold = wanted * np.where(usage > 0, served[:, None], 1).min(axis=-1)
        left, revenue = np.maximum(left - sold @ usage, 0), revenue + (sold * prices).sum(axis=1)
    return revenue
