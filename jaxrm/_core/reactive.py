"""Markets that react to what the seller does."""

import functools
from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.frozen import Frozen, freeze, key_type
from jaxrm._core.market import Demand, drawn_demand
from jaxrm._core.problem import Observation, Problem, checked_covariates, offer_shape, updated
from jaxrm._core.pytrees import Node
from jaxrm._core.seasonal import first_memory, in_type_of
from jaxrm._core.world import Memory


class ReactiveMarket(Node):
    """A market with a state, which each period's offer and sales move.

    The functions are pure JAX code. No optimum is known, so policies are compared by revenue. A
    period whose demand is not valid, such as one with a NaN mean, has NaN revenue, and `simulate`
    warns of it.

    Args:
        problem: The prices, periods and stock.
        demand: `demand(state, period)` gives a numpyro distribution with the shape of
            `problem.prices`, or a `Logit`, for a period from 1 to T.
        update: `update(state, seen, key)` gives the state after a period. `seen` is its
            `Observation`, which here always holds the sales.
        start: The first state: any pytree of arrays, or a function from a key to one.
        covariates: `covariates(state)` gives what the seller sees before each period, as numbers
            or vectors by name. A policy finds them in `problem.covariates`.
        opening: `opening(state, key)` gives the state as each season opens, from the last one.
            `lambda state, key: state` carries it over. Default: it starts again.
        single_request: As for `Market`, where the demand is a `Logit`.

    Example:
        >>> problem = Problem(prices=[1, 2], periods=3, stock=5)
        >>> def demand(buyers, period):  # those who have bought tell others
        ...     return dist.Poisson((2 + buyers) / problem.prices)
        >>> ReactiveMarket(problem, demand, lambda buyers, seen, key: buyers + seen.demand, start=0)
        ReactiveMarket(Problem(prices=[1, 2], periods=3, stock=5), demand)
    """

    # A subclass may know these: the most seasons it can play, and samples of its covariates.
    most_seasons: int | None = None
    typical_covariates: Mapping[str, Float[np.ndarray, "samples ..."]] | None = None

    def __init__(
        self,
        problem: Problem,
        demand: Callable[[Memory, Int[Array, ""]], Demand],
        update: Callable[[Memory, Observation, PRNGKeyArray], Memory],
        start: Memory | Callable[[PRNGKeyArray], Memory],
        *,
        covariates: Callable[[Memory], Mapping[str, Numbers]] | None = None,
        opening: Callable[[Memory, PRNGKeyArray], Memory] | None = None,
        single_request: bool = False,
    ) -> None:
        self.problem = checks.instance("problem", problem, Problem, "a jaxrm.Problem")
        self.demand = checks.instance("demand", demand, Callable, "a function of state and period")
        self.update = checks.instance("update", update, Callable, "a function of state, seen, key")
        self.covariates = checks.instance("covariates", covariates, Callable | None, "a function")
        self.opening = checks.instance("opening", opening, Callable | None, "a function")
        self.single_request = checks.flag("single_request", single_request)
        self.start, self.name = start, getattr(demand, "__name__", type(demand).__name__)
        # Tracing one period reports a faulty function here, and not in the middle of a run.
        jax.eval_shape(lambda key: self._first_period(key), key_type())

    def frozen(self) -> Self:
        """A copy that keeps its functions as they stand now."""
        if isinstance(self.demand, Frozen):
            return self
        key, seen = key_type(), self._nothing_seen()
        start = freeze(functools.partial(first_memory, self.start), key)
        state = jax.eval_shape(lambda key: start(key), key)
        return self.replace(
            start=start,
            demand=freeze(self.demand, state, seen.period),
            update=freeze(self.update, state, seen, key),
            covariates=self.covariates and freeze(self.covariates, state),
            opening=self.opening and freeze(self.opening, state, key),
        )

    def check_seasons(self, seasons: int) -> None:
        if self.most_seasons is not None and seasons > self.most_seasons:
            raise ValueError(
                f"this market was made for {self.most_seasons:,} seasons; make it with "
                f"seasons={seasons}"
            )

    def first_state(self, key: PRNGKeyArray) -> Memory:
        return first_memory(self.start, key)

    def opening_state(self, state: Memory, key: PRNGKeyArray) -> Memory:
        if self.opening is None:
            return self.first_state(key)
        return _like("opening", self.opening(state, key), state)

    def updated_state(self, state: Memory, seen: Observation, key: PRNGKeyArray) -> Memory:
        return _like("update", self.update(state, seen, key), state)

    def demand_in(self, state: Memory, period: Int[Array, ""]) -> Demand:
        """With an axis for its one period."""
        demand, shape = self.demand(state, period), self.problem.prices.shape
        if isinstance(demand, dist.Distribution):
            if demand.shape() != shape:
                raise ValueError(
                    f"demand must give one period's distribution, with the shape of the prices, "
                    f"{shape}; it has shape {demand.shape()}"
                )
            demand = demand.expand((1, *demand.batch_shape))
        one_period = updated(self.problem, periods=1)
        return drawn_demand(demand, one_period, self.single_request)

    def seen_in(self, problem: Problem, state: Memory) -> Problem:
        """The problem, with what the seller sees of this state."""
        if self.covariates is None:
            return problem
        shown = checked_covariates(self.covariates(state), problem.periods)
        return updated(problem, covariates=problem.covariates | jax.tree.map(jnp.asarray, shown))

    def _nothing_seen(self) -> Observation:
        offer, sales = (
            np.zeros(x, int) for x in (offer_shape(self.problem), self.problem.shape[2:])
        )
        return Observation(np.ones((), int), offer, sales, np.asarray(sales > 0))  # type: ignore[arg-type]

    def _first_period(self, key: PRNGKeyArray) -> None:
        state = self.opening_state(self.first_state(key), key)
        seen = jax.tree.map(jnp.asarray, self._nothing_seen())
        self.demand_in(state, seen.period)
        self.seen_in(self.problem, self.updated_state(state, seen, key))

    def __repr__(self) -> str:
        return f"ReactiveMarket({self.problem}, {self.name})"


def _like(name: str, new: Memory, old: Memory) -> Memory:
    forms = [(jax.tree.structure(x), [*map(jnp.shape, jax.tree.leaves(x))]) for x in (old, new)]
    if forms[0] != forms[1]:
        raise ValueError(f"{name} must return a state of the form {forms[0]}, not {forms[1]}")
    return jax.tree.map(in_type_of, new, old)
