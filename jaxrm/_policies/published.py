"""Two published learners, which take all periods to be alike. They use public names alone."""

import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm import Observation, Policy, Problem, Setting, solve_lp


def besbes_zeevi(*, periods: int | None = None, prices: int | None = None) -> Policy:
    """Test some prices in turn, and then hold the best: Besbes and Zeevi (2009).

    It holds the higher of the price that earned most and the one that would just sell the stock.
    On a network it tests every price vector, and then mixes them as the LP of the estimates does.

    Args:
        periods: How many to spend on tests. Default: n^(3/4), for a run of n periods in all.
        prices: How many to test, spread evenly over one product's ladder. Default: n^(1/4).
    """
    for name, value in {"periods": periods, "prices": prices}.items():
        if value is not None and not (isinstance(value, numbers.Integral) and 0 < value < 2**31):
            raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return _BesbesZeevi(periods, prices)


def primal_dual(*, confidence: float | None = None) -> Policy:
    """PrimalDualBwK, the bandit with a knapsack of Badanidiyuru, Kleinberg and Slivkins (2013).

    It offers the most optimistic revenue for the cost, where the price of each resource, time
    included, grows as that is used. Estimates last from season to season, and those prices do not.
    Its outcomes must lie between 0 and 1, so they are scaled by the largest demand seen.

    Args:
        confidence: C in the radius √(C · mean / N) + C / N. Default: the logarithm of resources ×
            periods × prices.
    """
    if confidence is not None and not (
        isinstance(confidence, numbers.Real) and 0 <= confidence < math.inf
    ):
        raise ValueError(f"confidence must be a number of at least 0, not {confidence!r}")
    return _PrimalDual(confidence)


class _Sales(NamedTuple):
    offered: Int[Array, " K"]
    total: Float[Array, "K M"]

    @classmethod
    def none(cls, problem: Problem) -> "_Sales":
        return cls(jnp.zeros(len(problem.prices), int), jnp.zeros(_network(problem)[0].shape))

    @property
    def mean(self) -> Float[Array, "K M"]:
        return self.total / jnp.maximum(self.offered, 1)[:, None]

    def plus(self, seen: Observation) -> "_Sales":
        chosen = jnp.arange(len(self.offered)) == seen.offer
        return _Sales(self.offered + chosen, self.total + chosen[:, None] * jnp.ravel(seen.demand))


class _Testing(NamedTuple):
    sales: _Sales
    plan: Float[Array, " K"]


class _BesbesZeevi(Policy[_Testing]):
    _wanted: Int[np.ndarray, " K"]  # periods of tests at each price

    def __init__(self, periods: int | None, prices: int | None) -> None:
        self._periods, self._prices = periods, prices
        self.uses_run_length = periods is None or prices is None

    def __repr__(self) -> str:
        return f"besbes_zeevi(periods={self._periods}, prices={self._prices})"

    def for_setting(self, setting: Setting) -> Policy:
        problem = _checked(self, setting.problem)
        run, offers = setting.seasons * problem.periods, len(problem.prices)
        tested = np.arange(offers)
        if problem.usage is None:
            count = min(self._prices or max(math.ceil(run**0.25), 2), offers)
            rungs = (np.arange(count) + 0.5) * offers / count
            tested = np.argsort(problem.prices)[rungs.astype(int)]
        wanted = np.zeros(offers, np.int32)
        wanted[tested] = max(round((self._periods or run**0.75) / len(tested)), 1)
        return self.replace(_wanted=wanted)

    def init(self, problem: Problem, key: PRNGKeyArray) -> _Testing:
        return _Testing(_Sales.none(problem), jnp.zeros(len(problem.prices)))

    def start_season(self, problem: Problem, state: _Testing, key: PRNGKeyArray) -> _Testing:
        return state._replace(plan=self._plan(problem, state.sales))

    def act(
        self, problem: Problem, state: _Testing, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[_Testing, Float[Array, " K"]]:
        waiting = state.sales.offered < self._wanted
        test = jax.nn.one_hot(waiting.argmax(), len(waiting))
        return state, jnp.where(waiting.any(), test, state.plan)

    def observe(self, problem: Problem, state: _Testing, seen: Observation) -> _Testing:
        testing = (state.sales.offered < self._wanted).any()
        sales = state.sales.plus(seen._replace(offer=jnp.where(testing, seen.offer, -1)))
        return _Testing(sales, self._plan(problem, sales))

    def _plan(self, problem: Problem, sales: _Sales) -> Float[Array, " K"]:
        prices, rate = jnp.asarray(problem.prices), sales.mean
        if problem.usage is not None:
            season = rate[None] * problem.periods
            return solve_lp(season, prices, problem.stock, usage=problem.usage).x[0]
        tested, rate = self._wanted > 0, rate[:, 0]
        earning = jnp.where(tested, prices * rate, -1).argmax()
        clearing = jnp.where(tested, abs(rate - problem.stock / problem.periods), jnp.inf).argmin()
        best = jnp.where(prices[clearing] > prices[earning], clearing, earning)
        return jax.nn.one_hot(best, len(prices))


class _Spending(NamedTuple):
    sales: _Sales
    largest: Float[Array, ""]  # of any product's demand in a period
    log_weights: Float[Array, " R+1"]


class _PrimalDual(Policy[_Spending]):
    def __init__(self, confidence: float | None) -> None:
        self._confidence = None if confidence is None else np.float64(confidence)

    def __repr__(self) -> str:
        return f"primal_dual(confidence={self._confidence})"

    def for_setting(self, setting: Setting) -> Policy:
        _checked(self, setting.problem)
        return self

    def init(self, problem: Problem, key: PRNGKeyArray) -> _Spending:
        return _Spending(_Sales.none(problem), jnp.ones(()), jnp.zeros(jnp.size(problem.stock) + 1))

    def start_season(self, problem: Problem, state: _Spending, key: PRNGKeyArray) -> _Spending:
        return state._replace(log_weights=jnp.zeros_like(state.log_weights))

    def act(
        self, problem: Problem, state: _Spending, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[_Spending, Float[Array, " K"]]:
        (prices, usage, units), (offered, _) = _network(problem), state.sales
        resources, mean = len(state.log_weights), state.sales.mean
        confidence = self._confidence
        if confidence is None:
            confidence = np.log(resources * problem.periods * len(prices))

        def radius(estimate: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
            share = confidence / jnp.maximum(offered, 1).reshape(-1, *[1] * (estimate.ndim - 1))
            return jnp.sqrt(share * estimate) + share

        # Each resource is scaled so that all have the same budget, and no period uses more than 1.
        budgets = jnp.maximum(units, 1) / (state.largest * usage.sum(axis=0))
        budget = jnp.minimum(budgets.min(), problem.periods)
        used = mean @ usage * budget / jnp.maximum(units, 1)
        time = jnp.full((len(prices), 1), budget / problem.periods)
        least_used = jnp.hstack([jnp.maximum(used - radius(used), 0), time])
        earned = (mean * prices).sum(axis=1) / (state.largest * prices.sum(axis=1).max())
        most_earned = jnp.minimum(earned + radius(earned), 1)

        best = jnp.argmax(most_earned / (least_used @ jax.nn.softmax(state.log_weights)))
        step = jnp.log1p(jnp.sqrt(np.log(resources) / budget)) * least_used[best]
        opening = (offered == 0).any()  # each price is tried once
        state = state._replace(log_weights=state.log_weights + jnp.where(opening, 0, step))
        return state, jax.nn.one_hot(jnp.where(opening, offered.argmin(), best), len(prices))

    def observe(self, problem: Problem, state: _Spending, seen: Observation) -> _Spending:
        largest = jnp.maximum(state.largest, jnp.max(seen.demand))
        return state._replace(sales=state.sales.plus(seen), largest=largest)


def _network(problem: Problem) -> tuple[Float[Array, "K M"], Int[Array, "M R"], Int[Array, " R"]]:
    """The prices, usage and stock, with one product as the smallest network."""
    usage = jnp.ones((1, 1), int) if problem.usage is None else jnp.asarray(problem.usage)
    return jnp.reshape(problem.prices, (-1, len(usage))), usage, jnp.ravel(problem.stock)


def _checked(policy: Policy, problem: Problem) -> Problem:
    if problem.terms is not None or problem.ladders == "own":
        raise ValueError(f"{policy} was published for one list of offers and no terms; use ts_dp")
    return problem
