"""The protocol that simulation and live pricing both call."""

import copy
from collections.abc import Callable
from typing import Generic, Self, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import checks
from jaxrm._core.market import Market
from jaxrm._core.problem import Observation, Problem, Setting, updated
from jaxrm._core.pytrees import Node
from jaxrm._core.samplers import AnyMarket
from jaxrm._core.setting import setting_of
from jaxrm._inference.belief import Belief

State = TypeVar("State")
MAX_SEASONS = 10**6


class Policy(Node, Generic[State]):
    """Subclass this to write a policy. Only `act` is required.

    Write `init`, `start_season`, `act` and `observe` for one trial, as pure JAX code: they are
    compiled and vmapped. All that changes lives in the state, a pytree of arrays whose shapes and
    types stay the same. The other methods run on the host, and by default pass themselves on to any
    policy or `Belief` that this one holds in an attribute.

    Example:
        >>> import jax.numpy as jnp
        >>> class AnyPrice(Policy):
        ...     def act(self, problem, state, period, stock, key):
        ...         offers = len(problem.prices)
        ...         return state, jnp.full(offers, 1 / offers)
    """

    def init(self, problem: Problem, key: PRNGKeyArray) -> State:
        """The state before the first season."""
        return cast(State, ())

    def start_season(self, problem: Problem, state: State, key: PRNGKeyArray) -> State:
        """The state as a season opens."""
        return state

    def act(
        self,
        problem: Problem,
        state: State,
        period: Int[Array, ""],
        stock: Int[Array, "*R"],
        key: PRNGKeyArray,
    ) -> tuple[State, Float[Array, "*M K"]]:
        """The state, and the probability of each offer in a period from 1 to T.

        What the probabilities lack of 1 is the probability of closing. With own ladders they are
        [M, K]. `stock` is what may still be sold.
        """
        raise NotImplementedError(f"{type(self).__name__} must define act")

    def observe(self, problem: Problem, state: State, seen: Observation) -> State:
        """The state after a period. If the period was closed, `seen.offer` is -1."""
        return state

    def prepare(
        self,
        problem: Problem,
        *,
        seasons: int,
        censored: bool = False,
        market: AnyMarket | None = None,
    ) -> "Policy":
        """A copy that can be driven by hand, with or without `jit`, `vmap` and `scan`.

        It calls `for_setting` and `for_market`, as `simulate` does.

        Args:
            problem: Where seasons differ, pass `market` too. An environment's `world.problem` also
                serves, if no later season has more stock.
            seasons: The most seasons that it will play, which sizes its state.
            censored: Whether it will see only sales.
            market: Needed by an oracle. A learner takes only the kind of market from it, and the
                range of its covariates and stock.
        """
        checks.instance("problem", problem, Problem, "a jaxrm.Problem")
        checks.instance("market", market, AnyMarket | None, "a jaxrm.Market")
        if checks.is_traced(problem):
            raise ValueError("prepare runs on the host: call it outside jit, vmap and scan")
        if market is not None and market.problem.shape != problem.shape:
            raise ValueError(f"the market is of {market.problem}, which does not match {problem}")
        seasons = checks.whole_number("seasons", seasons, most=MAX_SEASONS)
        on_host = jax.tree.map(np.asarray, problem)
        on_host = updated(on_host, prices=on_host.prices.astype(float))
        setting = setting_of(on_host, market, seasons, checks.flag("censored", censored))
        policy = self.for_setting(setting)
        return policy.for_market(market) if isinstance(market, Market) else policy

    def for_setting(self, setting: Setting) -> "Policy":
        """A copy that has been checked against a run, and is ready to compile."""
        return _with_parts(self, Belief | Policy, lambda part: part.for_setting(setting))

    def for_market(self, market: Market) -> "Policy":
        """A copy that is told the true market, after `for_setting`. No-op except for oracles."""
        return _with_parts(self, Policy, lambda part: part.for_market(market))

    def as_oracle(self) -> "Policy | None":
        """The same planning with demand known, if the policy has a planner."""
        return None

    def __repr__(self: Self) -> str:
        return f"{type(self).__name__}()"


def _with_parts(policy: Policy, kind: object, change: Callable[..., object]) -> Policy:
    def is_part(node: object) -> bool:
        return isinstance(node, kind)  # type: ignore[arg-type]

    changed = copy.copy(policy)
    vars(changed).update(
        jax.tree.map(lambda x: change(x) if is_part(x) else x, vars(policy), is_leaf=is_part)
    )
    return changed
