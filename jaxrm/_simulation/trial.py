"""One trial: a scan over periods inside a loop over seasons. Everything else batches this."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import pytrees, rng
from jaxrm._core.problem import CLOSED, Observation, Problem
from jaxrm._inference.base import Diagnostics
from jaxrm._policies.policy import Policy
from jaxrm._simulation.world import SampledDemand, TabledDemand, can_sell, sell

# Streams of a trial's key, and of a season's. None depends on the policy or on how work is split.
_INIT, _SEASONS, MARKET = range(3)
_CHOICE, _POLICY, _SAMPLER, _FIRST_PRODUCT = range(4)


class Periods(NamedTuple):
    offer: Int[Array, "*N T"]
    demand: Int[Array, "..."]
    sales: Int[Array, "..."]
    stock: Int[Array, "..."]  # at the period's start


class Seasons(NamedTuple):
    revenue: Float[Array, "*N"]
    left: Float[Array, "*N"]  # units, over all resources
    sold_out: Bool[Array, "*N"]  # some product could no longer be sold
    periods: Periods | None


class TrialState(NamedTuple):
    policy: Any
    failed_plans: Int[Array, ""]

    def diagnostics(self) -> Diagnostics:
        total = Diagnostics.zeros()._replace(failed_plans=self.failed_plans)
        for each in pytrees.find(self.policy, Diagnostics):
            total = total.plus(each)
        return total


def trial_key(seed: PRNGKeyArray, index: Any) -> PRNGKeyArray:
    return rng.subkey(seed, 0, index)


class Trial(NamedTuple):
    """All that a trial needs besides its key and its state."""

    problem: Problem
    demand: TabledDemand | SampledDemand
    policy: Policy
    censored: bool
    keep_periods: bool

    def init(self, key: PRNGKeyArray) -> TrialState:
        state = self.policy.init(self.problem, rng.subkey(key, _INIT))
        return TrialState(jax.tree.map(jnp.asarray, state), jnp.zeros((), int))

    def run(
        self, key: PRNGKeyArray, state: TrialState, first: Array, count: Array, room: int
    ) -> tuple[TrialState, Seasons]:
        """Seasons `first` to `first + count - 1`, in arrays of length `room`.

        The count is traced, so runs of any length share one compilation.
        """

        def step(index: Array, carry: tuple[TrialState, Seasons]) -> tuple[TrialState, Seasons]:
            state, season = self.season(rng.subkey(key, _SEASONS, first + index), carry[0])
            write = jax.lax.dynamic_update_index_in_dim
            return state, jax.tree.map(lambda all, one: write(all, one, index, 0), carry[1], season)

        with jax.default_matmul_precision("highest"):
            return jax.lax.fori_loop(0, count, step, (state, self._blank(room)))

    def _blank(self, room: int) -> Seasons:
        periods, _, *products = self.problem.shape
        shapes = (), products, products, self.problem.stock.shape
        table = Periods(*(jnp.zeros((room, periods, *shape), int) for shape in shapes))
        zeros = jnp.zeros(room)
        return Seasons(zeros, zeros, zeros > 0, table if self.keep_periods else None)

    def season(self, key: PRNGKeyArray, state: TrialState) -> tuple[TrialState, Seasons]:
        problem, policy = self.problem, self.policy
        grid = self.demand.open_season(problem, rng.subkey(key, _SAMPLER))
        products = np.arange(problem.prices[0].size).reshape(problem.prices.shape[1:])

        def step(carry: tuple[TrialState, Array], period: Array) -> tuple[Any, Any]:
            (memory, failures), stock = carry
            act_key = rng.subkey(key, _POLICY, period)
            memory, chances = policy.act(problem, memory, period, stock, act_key)
            offer, failed = choose(problem, chances, rng.bits(key, _CHOICE, period)[0])
            selling = can_sell(problem, stock).any()
            offer = jnp.where(selling, offer, CLOSED)
            luck, turns = rng.bits(key, _FIRST_PRODUCT + products, period)
            demand = self.demand.draw(grid, period, jnp.maximum(offer, 0), luck) * (offer >= 0)
            left, sales, cut = sell(problem, stock, demand, turns)
            cut &= (offer >= 0) & self.censored
            seen = Observation(period, offer, sales if self.censored else demand, cut)
            state = TrialState(policy.observe(problem, memory, seen), failures + (failed & selling))
            revenue = (problem.prices[offer] * sales).sum()
            return (state, left), (revenue, Periods(offer, demand, sales, stock))

        opened = policy.start_season(problem, state.policy, rng.subkey(key, _POLICY))
        start = state._replace(policy=opened), problem.stock.astype(int)
        periods = jnp.arange(1, problem.periods + 1)
        (state, left), (revenue, table) = jax.lax.scan(step, start, periods)
        sold_out, kept = ~can_sell(problem, left).all(), table if self.keep_periods else None
        return state, Seasons(revenue.sum(), left.sum(dtype=float), sold_out, kept)


def choose(
    problem: Problem, chances: Float[Array, " K"], word: Array
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The offer, and whether the policy failed to give probabilities.

    A failed policy offers a price at random, so that it goes on gathering data.
    """
    offers = len(problem.prices)
    if jnp.shape(chances) != (offers,):
        raise ValueError(
            f"a policy's act must return its state and {offers} probabilities, one per offer; "
            f"these have shape {jnp.shape(chances)}"
        )
    uniform, chances = rng.to_uniform(word), jnp.asarray(chances, float)
    below = jnp.cumsum(chances) if offers > 32 else (np.tri(offers) * chances).sum(axis=1)
    failed = ~((below[-1] < 1.001) & (chances.min() > -0.001))
    offer = jnp.where(failed, (uniform * offers).astype(int), (below <= uniform).sum())
    return jnp.where(offer < offers, offer, CLOSED), failed
