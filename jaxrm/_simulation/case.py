"""A request made ready on the host, with a user's code as it stood at that moment."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrm._core import pytrees, rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.environment import Environment, environment_of
from jaxrm._core.frozen import key_type
from jaxrm._core.market import Market, RandomMarket
from jaxrm._core.problem import Setting
from jaxrm._core.samplers import AnyMarket, Sampler, sampler_of
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._core.setting import setting_of
from jaxrm._core.tracing import is_sealed
from jaxrm._policies.policy import FrozenPolicy, Policy, opening_problem
from jaxrm._simulation import benchmark, fingerprint
from jaxrm._simulation.losses import losses_of
from jaxrm._simulation.request import Request
from jaxrm._simulation.survey import largest_booking_limit
from jaxrm._simulation.trial import Trial, market_key, trial_key

_EXAMPLE_MARKETS = 4  # drawn from a random market, to check the policies against


class Instance(NamedTuple):
    """The market of one trial, and its demand as compiled code draws it."""

    market: AnyMarket
    sampler: Sampler


class PreparedPolicy(NamedTuple):
    """A policy or its oracle, ready to compile."""

    number: int  # of the policy in the request
    is_oracle: bool
    given: Policy
    for_setting: Policy
    ready: Policy  # told the example market, and frozen if it holds a user's code
    metrics: tuple[str, ...]


class Case:
    """One market and its policies.

    Args:
        request: What to run.
        shared_stock: The largest booking limit of the cases that should share its compiled code.
        by_season: Whether to record the counts of trouble in each season, for a checkpoint.

    Attributes:
        own_stock: The largest booking limit of its own seasons.
        kind: What regret is against.
    """

    def __init__(
        self,
        request: Request,
        own_stock: Int[Tensor, "*R"],
        shared_stock: Int[Tensor, "*R"],
        by_season: bool,
    ) -> None:
        self.request, self.own_stock, self.by_season = request, own_stock, by_season
        market, markets = request.market, [request.market]
        if isinstance(market, RandomMarket):
            markets = [*draw_markets(request, np.arange(_EXAMPLE_MARKETS))]
        examples = [Instance(each, sampler_of(each)) for each in markets]
        self.example = examples[0]
        self.kind = benchmark.kind_of(markets[0], own_stock, request.against)
        count = max(each.sampler.largest_count for each in examples)
        if request.censored:
            count = min(count, int(market.problem.booking_limit.max()))
        setting = setting_of(market.problem, market, request.seasons, request.censored)
        self.setting = setting._replace(largest_stock=shared_stock, largest_count=count, ends=True)
        self.policies: list[PreparedPolicy] = []
        for number, policy in enumerate(request.policies.values()):
            self.policies.append(self._prepared(number, False, policy))
            if request.split_regret and (oracle := policy.as_oracle()) is not None:
                self.policies.append(self._prepared(number, True, oracle))
        self._losses = losses_of(markets[0], self.setting) if request.decision_regret else None
        self.revenue = functools.cache(functools.partial(benchmark.revenue_of, markets[0]))  # type: ignore[arg-type]
        self._traces = {}
        if not is_sealed(pytrees.split(self.example.sampler)[0]):
            self._traces = {id(each): self.trial(each).traces for each in self.policies}
        if isinstance(market, Market) and not is_sealed(market):  # a distribution of the user's
            self.revenue(self.kind), self.revenue(benchmark.LP_BOUND)
        self.market_print = fingerprint.of_market(market, *self.example)
        self.policy_prints = [fingerprint.of_policy(x.given, x.ready) for x in self.policies]

    def prepare(self, policy: Policy, setting: Setting) -> tuple[Policy, Policy]:
        """The policy for a setting, and the same as it will play the example market."""
        market = self.example.market
        ready = prepared = policy.for_setting(setting)
        if isinstance(market, Market):
            ready = prepared.for_market(market)
        if not is_sealed(pytrees.split(ready)[0]):
            ready = FrozenPolicy(ready, opening_problem(self.environment()))
        return prepared, ready

    def environment(self, instance: Instance | None = None) -> Environment:
        market, sampler = instance or self.example
        return environment_of(market.problem, sampler, self.request.censored)

    def trial(self, prepared: PreparedPolicy, drawn: Instance | None = None) -> Trial:
        """On the example, or on another draw of a random market."""
        request, policy, losses = self.request, prepared.ready, self._losses
        if drawn is not None:
            told = prepared.for_setting.for_market(drawn.market)  # type: ignore[arg-type]
            policy = policy.with_source(told) if isinstance(policy, FrozenPolicy) else told
            losses = losses and losses_of(drawn.market, self.setting)
        trial = Trial(self.environment(drawn), policy, False, counts_by_season=self.by_season)
        if not prepared.is_oracle:
            own = isinstance(request.market, SeasonalMarket)
            trial = trial._replace(
                keep_periods=request.keep == "periods",
                benchmark=benchmark.SeasonBenchmark(self.kind, self.setting.largest_stock)
                if own
                else None,
                losses=losses,
                metrics=prepared.metrics,
            )
        if drawn is None and id(prepared) in self._traces:
            return trial._replace(traces=self._traces[id(prepared)])
        return trial if is_sealed(pytrees.split(trial.env)[0]) else trial.frozen()

    def with_stock(self, shared_stock: Int[Tensor, "*R"]) -> "Case":
        """The same with larger tables, unless a later case has changed what its code reads."""
        if np.array_equal(shared_stock, self.setting.largest_stock):
            return self
        again = Case(self.request, self.own_stock, self.setting.largest_stock, self.by_season)
        if self._traces or again._prints() != self._prints():
            return self
        return Case(self.request, self.own_stock, shared_stock, self.by_season)

    def _prints(self) -> list[fingerprint.Fingerprint]:
        return [self.market_print, *self.policy_prints]

    def _prepared(self, number: int, is_oracle: bool, policy: Policy) -> PreparedPolicy:
        prepared, ready = self.prepare(policy, self.setting)
        names = ()
        if type(getattr(ready, "source", ready)).metrics is not Policy.metrics:
            trial = Trial(self.environment(), ready, False)
            names = tuple(jax.eval_shape(trial.first_metrics, key_type()))
        return PreparedPolicy(number, is_oracle, policy, prepared, ready, names)


def largest_stock(request: Request) -> Int[Tensor, "*R"]:
    if isinstance(request.market, SeasonalMarket):
        return largest_booking_limit(request.market, request.seed, request.trials, request.seasons)
    return request.market.problem.booking_limit


def draw_markets(request: Request, trials: Int[np.ndarray, " N"]) -> list[Market]:
    assert isinstance(request.market, RandomMarket)
    seed = rng.seed_key(request.seed)
    return [request.market.sample(_market_key(seed, index)) for index in trials]


@jax.jit
def _market_key(seed: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    return market_key(trial_key(seed, index))
