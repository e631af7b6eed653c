"""The protocol that simulation and live pricing both call."""

from typing import Any, Self

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core.market import Market
from jaxrm._core.problem import Observation, Problem, Setting
from jaxrm._core.pytrees import Node
from jaxrm._inference.belief import Belief


class Policy(Node):
    """Subclass this to write a policy. Only `act` is required.

    Write each method for one trial, as pure JAX code: it is compiled and vmapped. All that changes
    lives in the state, a pytree of arrays whose shapes and types stay the same.

    Example:
        >>> import jax.numpy as jnp
        >>> class AnyPrice(Policy):
        ...     def act(self, problem, state, period, stock, key):
        ...         offers = len(problem.prices)
        ...         return state, jnp.full(offers, 1 / offers)
    """

    def init(self, problem: Problem, key: PRNGKeyArray) -> Any:
        """The state before the first season."""
        return ()

    def start_season(self, problem: Problem, state: Any, key: PRNGKeyArray) -> Any:
        """The state as a season opens."""
        return state

    def act(
        self,
        problem: Problem,
        state: Any,
        period: Int[Array, ""],
        stock: Int[Array, "*R"],
        key: PRNGKeyArray,
    ) -> tuple[Any, Float[Array, " K"]]:
        """The state, and the probability of each offer in a period from 1 to T.

        What the probabilities lack of 1 is the probability of closing.
        """
        raise NotImplementedError(f"{type(self).__name__} must define act")

    def observe(self, problem: Problem, state: Any, seen: Observation) -> Any:
        """The state after a period. If the period was closed, `seen.offer` is -1."""
        return state

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _prepare(self, setting: Setting) -> Self:
        """On the host: a copy that has been checked against the problem and is ready to compile."""
        return self._map_parts(Belief | Policy, lambda part: part._prepare(setting))

    def _inform(self, market: Market) -> Self:
        """A prepared copy that is told the true market. Only oracles listen."""
        return self._map_parts(Policy, lambda part: part._inform(market))

    def _oracle(self) -> "Policy | None":
        """The same planning with demand known, if the policy has a planner."""
        return None

    def _map_parts(self, kind: Any, change: Any) -> Self:
        def is_part(node: Any) -> bool:
            return isinstance(node, kind)

        parts = jax.tree.map(lambda x: change(x) if is_part(x) else x, vars(self), is_leaf=is_part)
        return self.replace(**parts)
