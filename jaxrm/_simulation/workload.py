"""From requests to jobs: prepare each policy on the host, and cut the trials into blocks."""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrm._core import pytrees, rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.environment import environment_of
from jaxrm._core.market import Market, RandomMarket
from jaxrm._core.problem import Setting
from jaxrm._core.samplers import Sampler, TableSampler, sampler_of, samplers_of
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._core.setting import setting_of
from jaxrm._core.tracing import is_sealed
from jaxrm._model.forecast import forecast_of
from jaxrm._planning.dp.lots import EXACT_SEASON_UNITS
from jaxrm._policies.dp_planners import is_small_network
from jaxrm._policies.policy import FrozenPolicy, Policy, opening_problem
from jaxrm._simulation import tally
from jaxrm._simulation.benchmark import SeasonBenchmark, benchmark_of
from jaxrm._simulation.block import Block, PlacedBlock
from jaxrm._simulation.losses import DecisionLosses
from jaxrm._simulation.machine import Machine
from jaxrm._simulation.request import Request
from jaxrm._simulation.survey import largest_booking_limit
from jaxrm._simulation.trial import Trial, market_key, trial_key

MAX_TRIAL_BYTES = 10**9
_EXAMPLE_MARKETS = 4  # drawn from a random market, to check the policies against
_RANDOM_BLOCK_SIZE = 64
_TABLE_BYTES = 2**24  # of the demand tables in a block of random markets

Indices = Int[np.ndarray, " N"]


class Instance(NamedTuple):
    """The market of one trial, and its demand as compiled code draws it."""

    market: Market | SeasonalMarket
    sampler: Sampler


class PreparedPolicy(NamedTuple):
    """A policy or its oracle, ready to compile."""

    number: int  # of the policy in the request
    is_oracle: bool
    policy: Policy


class Job(NamedTuple):
    """All the seasons of one policy, on one block of trials."""

    prepared: PreparedPolicy
    indices: Indices
    block: PlacedBlock


class Workload:
    """The work for a request whose market is the same in every trial.

    Attributes:
        arrays: The result's, filled in as jobs finish.
        samples: A block of each policy, from which to judge its size.
        block_sizes: The trials in each policy's blocks.
    """

    def __init__(
        self,
        request: Request,
        machine: Machine,
        largest_stock: Int[Tensor, "*R"],
        examples: list[Instance],
    ) -> None:
        self.request, self.machine, self.example = request, machine, examples[0]
        self.seed = rng.seed_key(request.seed)
        self.setting = _setting(request, largest_stock, examples)
        self.prepared_policies = list(map(self._frozen, _prepared_policies(request, self.setting)))
        self._each_season = SeasonBenchmark(self.setting) if self.setting.seasons_differ else None
        self.samples = [self._block(prepared, examples[:1]) for prepared in self.prepared_policies]
        sizes = [sample.trial_bytes() for sample in self.samples]
        if max(sizes) > MAX_TRIAL_BYTES:
            name = list(request.policies)[self.prepared_policies[np.argmax(sizes)].number]
            raise ValueError(
                f"a trial is limited to {MAX_TRIAL_BYTES / 1e9:g} GB, and one of {name!r} needs "
                f"{max(sizes) / 1e9:,.1f} GB; lower the periods, prices, stock or the prior's size"
            )
        self.block_sizes = self._block_sizes(
            list(map(self._block_size, self.prepared_policies, self.samples, sizes))
        )
        specs = tally.array_specs(request.market.problem, request.settings())
        self.arrays = {name: np.zeros(*spec) for name, spec in specs.items()}
        if self._each_season is None:
            self._benchmark_revenue, self.against = benchmark_of(self.example.market)  # type: ignore[arg-type]
        else:  # the trials add it up as they go
            self._benchmark_revenue, self.against = 0.0, self._each_season.kind

    def first_blocks(self) -> Iterator[PlacedBlock]:
        """What is worth compiling before any job starts."""
        return map(self._place, self.prepared_policies, self.samples, self.block_sizes)

    def jobs(self) -> Iterator[Job]:
        share = self.machine.share(self.request.trials)
        self.arrays["benchmark_revenue"][share.start : share.stop] = self._benchmark_revenue
        for prepared, block_size, block in zip(
            self.prepared_policies, self.block_sizes, self.first_blocks(), strict=True
        ):
            for indices in _cut(share, block_size):
                yield Job(prepared, indices, block)

    def _frozen(self, prepared: PreparedPolicy) -> PreparedPolicy:
        market, sampler = self.example
        told = prepared.policy.for_market(market) if isinstance(market, Market) else prepared.policy
        if is_sealed(pytrees.split(told)[0]):
            return prepared
        problem = opening_problem(environment_of(market.problem, sampler, False))
        return prepared._replace(policy=FrozenPolicy(told, problem))

    def _place(self, prepared: PreparedPolicy, block: Block, block_size: int) -> PlacedBlock:
        # A user's class might use a solver's answer without reporting that it was cut short.
        fixed_steps = self.machine.fixed_steps and not isinstance(prepared.policy, FrozenPolicy)
        return block.place(self.machine.mesh, self.machine.width(block_size), fixed_steps)

    def _block_size(self, prepared: PreparedPolicy, sample: Block, rough_bytes: int) -> int:
        """A CPU's blocks fit its cache, and an accelerator's fit its memory once compiled."""
        block_size = self.machine.block_size(self.request.trials, rough_bytes)
        while self.machine.fixed_steps:
            needed = self._place(prepared, sample, block_size).compiled_trial_bytes() or rough_bytes
            if (fitting := self.machine.block_size(self.request.trials, needed)) >= block_size:
                break
            block_size = fitting
        return block_size

    def _block_sizes(self, best: list[int]) -> list[int]:
        return best

    def _block(self, prepared: PreparedPolicy, instances: Sequence[Instance]) -> Block:
        return Block.alike(self.trial(prepared, instances[0]))

    def trial(self, prepared: PreparedPolicy, instance: Instance) -> Trial:
        market, sampler = instance
        env = environment_of(market.problem, sampler, self.request.censored)
        policy = (
            prepared.policy.for_market(market) if isinstance(market, Market) else prepared.policy
        )
        if prepared.is_oracle:
            return Trial(env, policy, keep_periods=False)
        losses = None
        if self.request.decision_regret:
            known = forecast_of(market.demand) if isinstance(market, Market) else None
            losses = DecisionLosses(self.setting, known)
        return Trial(env, policy, self.request.keep == "periods", self._each_season, losses)


class RandomWorkload(Workload):
    """Each trial's market is drawn and solved on the host, once for all policies."""

    def first_blocks(self) -> Iterator[PlacedBlock]:
        return iter(())

    def jobs(self) -> Iterator[Job]:
        block_size = self.block_sizes[0]
        for indices in _cut(self.machine.share(self.request.trials), block_size):
            markets = _draw_markets(self.request, indices)
            self.arrays["benchmark_revenue"][indices] = [benchmark_of(m).revenue for m in markets]
            instances = [_with_padded_table(market) for market in markets]
            for size, members in _by_table_size(instances, block_size):
                for prepared in self.prepared_policies:
                    block = self._block(prepared, [instances[member] for member in members])
                    yield Job(prepared, indices[members], self._place(prepared, block, size))

    def _block_sizes(self, best: list[int]) -> list[int]:
        return [min(*best, _RANDOM_BLOCK_SIZE)] * len(best)

    def _block(self, prepared: PreparedPolicy, instances: Sequence[Instance]) -> Block:
        trials = [self.trial(prepared, each) for each in instances]
        return Block.differing(trials, common=(self.request.market.problem, prepared.policy))


def workloads(requests: Sequence[Request], machine: Machine) -> list[Workload]:
    """Requests of one shape get equal tables, and so share their compiled code."""
    groups, stocks = collections.defaultdict(list), list(map(_largest_stock, requests))
    for number, (request, stock) in enumerate(zip(requests, stocks, strict=True)):
        problem = request.market.problem
        # Where stock decides what is solved exactly, a case must not depend on its neighbours.
        if problem.usage is None:
            size = isinstance(request.market, SeasonalMarket) and bool(stock > EXACT_SEASON_UNITS)
        else:
            size = is_small_network(
                problem, stock, getattr(request.market, "single_request", False)
            )
        groups[problem.shape, problem.stock.shape, type(request.market), size].append(number)
    found: dict[int, Workload] = {}
    for numbers in groups.values():
        group = [requests[number] for number in numbers]
        stock = np.max([stocks[number] for number in numbers], axis=0)
        found.update(zip(numbers, _group_workloads(group, machine, stock), strict=True))
    return [found[number] for number in range(len(requests))]


def _group_workloads(
    group: list[Request], machine: Machine, stock: Int[np.ndarray, "*R"]
) -> Iterator[Workload]:
    fixed = iter(samplers_of([each.market for each in group if isinstance(each.market, Market)]))
    for request in group:
        market = request.market
        if isinstance(market, RandomMarket):
            drawn = _draw_markets(request, np.arange(_EXAMPLE_MARKETS))
            examples = [Instance(each, sampler_of(each)) for each in drawn]
            yield RandomWorkload(request, machine, stock, examples)
        else:
            sampler = next(fixed) if isinstance(market, Market) else sampler_of(market)
            yield Workload(request, machine, stock, [Instance(market, sampler)])


def _largest_stock(request: Request) -> Int[Tensor, "*R"]:
    if isinstance(request.market, SeasonalMarket):
        return largest_booking_limit(request.market, request.seed, request.trials, request.seasons)
    return request.market.problem.booking_limit


def _setting(
    request: Request, largest_stock: Int[Tensor, "*R"], examples: list[Instance]
) -> Setting:
    problem, largest_count = (
        request.market.problem,
        max(each.sampler.largest_count for each in examples),
    )
    if request.censored:
        largest_count = min(largest_count, int(problem.booking_limit.max()))
    setting = setting_of(problem, request.market, request.seasons, request.censored)
    return setting._replace(largest_stock=largest_stock, largest_count=largest_count)


def _prepared_policies(request: Request, setting: Setting) -> list[PreparedPolicy]:
    found = []
    for number, policy in enumerate(request.policies.values()):
        found.append(PreparedPolicy(number, False, policy.for_setting(setting)))
        if request.split_regret and (oracle := policy.as_oracle()) is not None:
            found.append(PreparedPolicy(number, True, oracle.for_setting(setting)))
    return found


def _cut(trials: range, block_size: int) -> Iterator[Indices]:
    return (
        np.arange(first, min(first + block_size, trials.stop)) for first in trials[::block_size]
    )


@jax.jit
def _market_key(seed: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    return market_key(trial_key(seed, index))


def _draw_markets(request: Request, indices: Indices) -> list[Market]:
    assert isinstance(request.market, RandomMarket)
    seed = rng.seed_key(request.seed)
    return [request.market.sample(_market_key(seed, index)) for index in indices]


def _with_padded_table(market: Market) -> Instance:
    """Widths are powers of 16, so that a prior with heavy tails compiles a few programs at most."""
    sampler = sampler_of(market)
    if isinstance(sampler, TableSampler):
        sampler = sampler.widened(16 ** math.ceil(math.log2(sampler.thresholds.shape[-1]) / 4))
    return Instance(market, sampler)


def _by_table_size(instances: list[Instance], block_size: int) -> Iterator[tuple[int, Indices]]:
    """The instances that can share a block, and the most that such a block holds."""
    sizes = np.array([np.size(getattr(each.sampler, "thresholds", ())) for each in instances])
    for size in np.unique(sizes).tolist():
        most = min(max(_TABLE_BYTES // (4 * max(size, 1)), 1), block_size)
        members = np.flatnonzero(sizes == size)
        for first in range(0, len(members), most):
            yield most, members[first : first + most]
