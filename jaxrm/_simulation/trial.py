"""One trial: a policy plays an environment, period by period and season by season.

Everything else in this package batches this loop, or adds up what it returns.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import checks, pytrees, rng
from jaxrm._core.batching import with_row
from jaxrm._core.environment import (
    MARKET_STREAM,
    Environment,
    Outcome,
    World,
    open_season,
    play_period,
)
from jaxrm._core.frozen import Frozen, freeze, key_type
from jaxrm._core.offers import POLICY_STREAM, choose
from jaxrm._core.problem import Problem, offer_shape
from jaxrm._core.rationing import can_sell
from jaxrm._core.seasonal import Memory
from jaxrm._data.statistics import KahanSum
from jaxrm._inference.base import Diagnostics
from jaxrm._policies.policy import Policy, shown_to
from jaxrm._simulation.benchmark import SeasonBenchmark
from jaxrm._simulation.losses import DecisionLosses

# Streams of a trial's key, and of a season's. None depends on the policy or on how work is split.
_INIT, _SEASONS, _MARKET = range(3)


class PeriodRecords(NamedTuple):
    """Each has a leading axis over periods."""

    offer: Int[Array, "..."]
    demand: Int[Array, "..."]
    sales: Int[Array, "..."]
    stock: Int[Array, "..."]  # at the period's start
    cancelled: Int[Array, "..."] | None


class TermCounts(NamedTuple):
    bookings: Float[Array, "*N"]
    cancelled: Float[Array, "*N"]
    bumped: Float[Array, "*N"]
    rule_violations: Float[Array, "*N"]


class SeasonRecord(NamedTuple):
    revenue: Float[Array, "*N"]  # or profit, under terms
    left: Float[Array, "*N"]  # units, over all resources
    sold_out: Bool[Array, "*N"]  # some product could no longer be sold
    periods: PeriodRecords | None
    term_counts: TermCounts | None
    benchmark: Float[Array, "*N"] | None  # where seasons differ
    decision_loss: Float[Array, "*N"] | None
    counters: Diagnostics | None  # so far
    metrics: dict[str, Float[Array, "*N"]]


class TrialState(NamedTuple):
    policy: PyTree[Array]
    failed_plans: Int[Array, ""]
    market_memory: Memory

    def diagnostics(self) -> Diagnostics:
        total = Diagnostics.zeros()._replace(failed_plans=self.failed_plans)
        for each in pytrees.find(self.policy, Diagnostics):
            total = total.plus(each)
        return total


def trial_key(seed: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    return rng.subkey(seed, 0, index)


def market_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Of a trial: it draws a random market, or the first memory of a seasonal one."""
    return rng.subkey(key, _MARKET)


def season_key(key: PRNGKeyArray, season: Int[Array, ""] | int) -> PRNGKeyArray:
    return rng.subkey(key, _SEASONS, season)


def opening_key(key: PRNGKeyArray, season: Int[Array, ""] | int) -> PRNGKeyArray:
    """Of a trial: it draws what differs in one season."""
    return rng.subkey(season_key(key, season), MARKET_STREAM)


class Trial(NamedTuple):
    """All that a trial needs besides its key and its state."""

    env: Environment
    policy: Policy
    keep_periods: bool
    benchmark: SeasonBenchmark | None = None
    losses: DecisionLosses | None = None
    metrics: tuple[str, ...] = ()  # the names of those that the policy gives
    counts_by_season: bool = False
    traces: tuple[Frozen, Frozen] | None = None  # of `init` and `season`

    @property
    def problem(self) -> Problem:
        return self.env.default_params.problem

    def frozen(self) -> "Trial":
        """For a market whose distribution is a user's class, which all parts of a trial call."""
        key = key_type()
        init = freeze(Trial.init, self, key)
        state = jax.eval_shape(lambda key: init(self, key), key)
        return self._replace(
            traces=(init, freeze(Trial.season, self, key, np.zeros((), int), state))
        )

    def first_metrics(self, key: PRNGKeyArray) -> dict[str, Float[Array, ""]]:
        return self._metrics(self.env.reset(key)[1].problem, self.init(key))

    def init(self, key: PRNGKeyArray) -> TrialState:
        if self.traces:
            return self.traces[0](self._replace(traces=None), key)
        memory = self.env.default_params.sampler.first_memory(market_key(key))
        first = open_season(self.env, opening_key(key, 0), jnp.zeros((), int), memory)
        problem = shown_to(self.policy, first.problem)
        learnt = jax.tree.map(_strongly_typed, self.policy.init(problem, rng.subkey(key, _INIT)))
        return TrialState(learnt, jnp.zeros((), int), memory)

    def run(
        self, key: PRNGKeyArray, state: TrialState, first: Array, count: Array, capacity: int
    ) -> tuple[TrialState, SeasonRecord]:
        """Seasons `first` to `first + count - 1`, in arrays of length `capacity`.

        The count is traced, so runs of any length share one compilation.
        """

        def step(
            index: Array, carry: tuple[TrialState, SeasonRecord]
        ) -> tuple[TrialState, SeasonRecord]:
            state, record = self.season(key, first + index, carry[0])
            return state, with_row(carry[1], record, index)

        with jax.default_matmul_precision("highest"):
            return jax.lax.fori_loop(0, count, step, (state, self.blank_records(capacity)))

    def season(
        self, key: PRNGKeyArray, season: Int[Array, ""], state: TrialState
    ) -> tuple[TrialState, SeasonRecord]:
        if self.traces:
            return self.traces[1](self._replace(traces=None), key, season, state)
        world = open_season(self.env, opening_key(key, season), season, state.market_memory)
        key, policy = season_key(key, season), self.policy

        def step(
            carry: tuple[TrialState, World, KahanSum], period: Array
        ) -> tuple[tuple[TrialState, World, KahanSum], tuple[Outcome, Array]]:
            # With the period from the scan, XLA sees that it is the same in every trial.
            state, before = carry[0], carry[1]._replace(period=period)
            problem = shown_to(policy, before.problem)
            act_key = rng.subkey(key, POLICY_STREAM, period)
            learnt, chances = policy.act(problem, state.policy, period, before.stock, act_key)
            action, failed = choose(problem, chances, key, period)
            after, outcome = play_period(self.env, key, before, action)
            state = state._replace(
                policy=policy.observe(problem, learnt, outcome.seen),
                failed_plans=state.failed_plans + (failed & can_sell(problem, before.stock).any()),
            )
            return (state, after, carry[2].add(outcome.profit)), (outcome, before.stock)

        problem = shown_to(policy, world.problem)
        opened = policy.start_season(problem, state.policy, rng.subkey(key, POLICY_STREAM))
        state = state._replace(policy=opened)
        start, periods = (state, world, KahanSum.zeros(())), jnp.arange(1, problem.periods + 1)
        (state, world, profit), played = jax.lax.scan(step, start, periods)
        state = state._replace(market_memory=world.memory)
        return state, self._record(state, world, profit.value, *played)

    def blank_records(self, seasons: int) -> SeasonRecord:
        problem, zeros = self.problem, jnp.zeros(seasons)
        periods, _, *products = problem.shape
        shapes = offer_shape(problem), products, products, problem.stock.shape, products
        table = PeriodRecords(*(jnp.zeros((seasons, periods, *shape), int) for shape in shapes))
        counters = jax.tree.map(lambda x: zeros.astype(x.dtype), Diagnostics.zeros())
        usual = zeros, zeros, zeros > 0, table, TermCounts(*[zeros] * 4), zeros, zeros
        return self._trimmed(SeasonRecord(*usual, counters, dict.fromkeys(self.metrics, zeros)))

    def _metrics(self, problem: Problem, state: TrialState) -> dict[str, Float[Array, ""]]:
        found = self.policy.metrics(shown_to(self.policy, problem), state.policy)
        for name, value in checks.instance(
            "what metrics returns", found, Mapping, "a dict"
        ).items():
            if not (isinstance(name, str) and name.isidentifier()) or jnp.shape(value):
                raise ValueError(
                    f"a policy's metrics must be single numbers with names like 'mean_price'; "
                    f"{name!r} has shape {jnp.shape(value)}"
                )
        return {name: jnp.asarray(value, float) for name, value in found.items()}

    def _record(
        self,
        state: TrialState,
        ended: World,
        profit: Float[Array, ""],
        played: Outcome,
        stock: Int[Array, "T *R"],
    ) -> SeasonRecord:
        counts = played.sales, played.cancelled, played.bumped, played.broke_price_rule
        unused = ended.stock if self.problem.terms is None else played.unused
        benchmark = bound = None
        if self.benchmark is not None:
            benchmark = self.benchmark.revenue(ended.problem)
            bound = benchmark if self.benchmark.largest_stock is None else None
        record = SeasonRecord(
            revenue=profit,
            left=unused.sum(dtype=float),
            sold_out=~can_sell(ended.problem, ended.stock).all(),
            periods=PeriodRecords(
                played.seen.offer, played.demand, played.sales, stock, played.cancelled
            ),
            term_counts=TermCounts(*(each.sum(dtype=float) for each in counts)),
            benchmark=benchmark,
            decision_loss=None
            if self.losses is None
            else self.losses.total(ended.problem, played.seen.offer, stock, bound),
            counters=state.diagnostics(),
            metrics=self._metrics(ended.problem, state) if self.metrics else {},
        )
        return self._trimmed(record)

    def _trimmed(self, record: SeasonRecord) -> SeasonRecord:
        """Without what this run does not need, so that XLA drops the work."""
        assert record.periods is not None
        if self.problem.terms is None:
            record = record._replace(
                term_counts=None, periods=record.periods._replace(cancelled=None)
            )
        return record._replace(
            periods=record.periods if self.keep_periods else None,
            benchmark=None if self.benchmark is None else record.benchmark,
            decision_loss=None if self.losses is None else record.decision_loss,
            counters=record.counters if self.counts_by_season else None,
        )


def _strongly_typed(leaf: ArrayLike) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))
