"""From requests to jobs: prepare each policy on the host, and cut the trials into blocks."""

import collections
import inspect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.environment import environment_of
from jaxrm._core.market import Market, RandomMarket
from jaxrm._core.problem import Setting
from jaxrm._core.samplers import Sampler, TableSampler, sampler_of, samplers_of
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._core.setting import setting_of
from jaxrm._core.untyped import Keywords
from jaxrm._model.forecast import forecast_of
from jaxrm._policies.policy import Policy
from jaxrm._simulation import tally
from jaxrm._simulation.benchmark import SeasonBenchmark, benchmark_of
from jaxrm._simulation.block import Block, PlacedBlock
from jaxrm._simulation.losses import DecisionLosses
from jaxrm._simulation.machine import Machine
from jaxrm._simulation.parts import users_classes
from jaxrm._simulation.request import Request
from jaxrm._simulation.survey import largest_booking_limit
from jaxrm._simulation.trial import Trial, market_key, trial_key

MAX_TRIAL_BYTES = 10**9
_PILOT_MARKETS = 4  # drawn from a random market, to check the policies against
_RANDOM_SPAN = 64
_TABLE_BYTES = 2**24  # of the demand tables in a block of random markets

Indices = Int[np.ndarray, " N"]


class Instance(NamedTuple):
    """The market of one trial, and its demand as compiled code draws it."""

    market: Market | SeasonalMarket
    sampler: Sampler


class Entrant(NamedTuple):
    """A policy or its oracle, ready to compile."""

    number: int  # of the policy in the request
    is_oracle: bool
    policy: Policy


class Job(NamedTuple):
    """All the seasons of one entrant, on one block of trials."""

    entrant: Entrant
    indices: Indices
    block: PlacedBlock


class Workload:
    """The work for a request whose market is the same in every trial.

    Attributes:
        arrays: The result's, filled in as jobs finish.
        samples: A block of each entrant, from which to judge its size.
        spans: The trials in each entrant's blocks.
    """

    def __init__(
        self,
        request: Request,
        machine: Machine,
        largest_stock: Int[Tensor, "*R"],
        pilots: list[Instance],
    ) -> None:
        self.request, self.machine, self.pilot = request, machine, pilots[0]
        self.seed = rng.seed_key(request.seed)
        self.setting = _setting(request, largest_stock, pilots)
        self.entrants = _entrants(request, self.setting)
        self._each_season = SeasonBenchmark(self.setting) if self.setting.seasons_differ else None
        self.samples = [self._block(entrant, pilots[:1]) for entrant in self.entrants]
        sizes = [sample.trial_bytes() for sample in self.samples]
        if max(sizes) > MAX_TRIAL_BYTES:
            name = list(request.policies)[self.entrants[np.argmax(sizes)].number]
            raise ValueError(
                f"a trial is limited to {MAX_TRIAL_BYTES / 1e9:g} GB, and one of {name!r} needs "
                f"{max(sizes) / 1e9:,.1f} GB; lower the periods, prices, stock or the prior's size"
            )
        self.spans = self._spans(list(map(self._span, self.entrants, self.samples, sizes)))
        specs = tally.array_specs(request.market.problem, request.settings())
        self.arrays = {name: np.zeros(*spec) for name, spec in specs.items()}
        if self._each_season is None:
            self._benchmark_revenue, self.against = benchmark_of(self.pilot.market)  # type: ignore[arg-type]
        else:  # the trials add it up as they go
            self._benchmark_revenue, self.against = 0.0, self._each_season.kind

    def first_blocks(self) -> Iterator[PlacedBlock]:
        """What is worth compiling before any job starts."""
        return map(self._place, self.entrants, self.samples, self.spans)

    def jobs(self) -> Iterator[Job]:
        share = self.machine.share(self.request.trials)
        self.arrays["benchmark_revenue"][share.start : share.stop] = self._benchmark_revenue
        for entrant, span, block in zip(
            self.entrants, self.spans, self.first_blocks(), strict=True
        ):
            for indices in _cut(share, span):
                yield Job(entrant, indices, block)

    def _place(self, entrant: Entrant, block: Block, span: int) -> PlacedBlock:
        # A user's class might use a solver's answer without reporting that it was cut short.
        fixed_steps = self.machine.fixed_steps and not any(users_classes(entrant.policy))
        return block.place(self.machine.mesh, self.machine.width(span), fixed_steps)

    def _span(self, entrant: Entrant, sample: Block, rough_bytes: int) -> int:
        """A CPU's blocks fit its cache, and an accelerator's fit its memory once compiled."""
        span = self.machine.span(self.request.trials, rough_bytes)
        while self.machine.fixed_steps:
            needed = self._place(entrant, sample, span).compiled_trial_bytes() or rough_bytes
            if (fitting := self.machine.span(self.request.trials, needed)) >= span:
                break
            span = fitting
        return span

    def _spans(self, best: list[int]) -> list[int]:
        return best

    def _block(self, entrant: Entrant, instances: Sequence[Instance]) -> Block:
        return Block.alike(self.trial(entrant, instances[0]))

    def trial(self, entrant: Entrant, instance: Instance) -> Trial:
        market, sampler = instance
        env = environment_of(market.problem, sampler, self.request.censored)
        policy = entrant.policy.for_market(market) if isinstance(market, Market) else entrant.policy
        if entrant.is_oracle:
            return Trial(env, policy, keep_periods=False)
        losses = None
        if self.request.decision_regret:
            known = forecast_of(market.demand) if isinstance(market, Market) else None
            losses = DecisionLosses(self.setting, known)
        return Trial(env, policy, self.request.keep == "periods", self._each_season, losses)


class RandomWorkload(Workload):
    """Each trial's market is drawn and solved on the host, once for all entrants."""

    def first_blocks(self) -> Iterator[PlacedBlock]:
        return iter(())

    def jobs(self) -> Iterator[Job]:
        span = self.spans[0]
        for indices in _cut(self.machine.share(self.request.trials), span):
            markets = _draw_markets(self.request, indices)
            self.arrays["benchmark_revenue"][indices] = [benchmark_of(m).revenue for m in markets]
            instances = [_with_padded_table(market) for market in markets]
            for size, members in _by_table_size(instances, span):
                for entrant in self.entrants:
                    block = self._block(entrant, [instances[member] for member in members])
                    yield Job(entrant, indices[members], self._place(entrant, block, size))

    def _spans(self, best: list[int]) -> list[int]:
        return [min(*best, _RANDOM_SPAN)] * len(best)

    def _block(self, entrant: Entrant, instances: Sequence[Instance]) -> Block:
        trials = [self.trial(entrant, each) for each in instances]
        return Block.differing(trials, common=(self.request.market.problem, entrant.policy))


def workloads(requests: Sequence[Request], machine: Machine) -> list[Workload]:
    """Requests of one shape get equal tables, and so share their compiled code."""
    groups = collections.defaultdict(list)
    for number, request in enumerate(requests):
        problem = request.market.problem
        groups[problem.shape, problem.stock.shape, type(request.market)].append(number)
    found: dict[int, Workload] = {}
    for numbers in groups.values():
        group = [requests[number] for number in numbers]
        found.update(zip(numbers, _group_workloads(group, machine), strict=True))
    return [found[number] for number in range(len(requests))]


def _group_workloads(group: list[Request], machine: Machine) -> Iterator[Workload]:
    stock = np.max([_largest_stock(request) for request in group], axis=0)
    fixed = iter(samplers_of([each.market for each in group if isinstance(each.market, Market)]))
    for request in group:
        market = request.market
        if isinstance(market, RandomMarket):
            drawn = _draw_markets(request, np.arange(_PILOT_MARKETS))
            pilots = [Instance(each, sampler_of(each)) for each in drawn]
            yield RandomWorkload(request, machine, stock, pilots)
        else:
            sampler = next(fixed) if isinstance(market, Market) else sampler_of(market)
            yield Workload(request, machine, stock, [Instance(market, sampler)])


def _largest_stock(request: Request) -> Int[Tensor, "*R"]:
    if isinstance(request.market, SeasonalMarket):
        return largest_booking_limit(request.market, request.seed, request.trials, request.seasons)
    return request.market.problem.booking_limit


def _setting(request: Request, largest_stock: Int[Tensor, "*R"], pilots: list[Instance]) -> Setting:
    problem, largest_count = (
        request.market.problem,
        max(each.sampler.largest_count for each in pilots),
    )
    if request.censored:
        largest_count = min(largest_count, int(problem.booking_limit.max()))
    setting = setting_of(problem, request.market, request.seasons, request.censored)
    return setting._replace(largest_stock=largest_stock, largest_count=largest_count)


def _entrants(request: Request, setting: Setting) -> list[Entrant]:
    found = []
    for number, policy in enumerate(request.policies.values()):
        found.append(Entrant(number, False, _prepared(policy, request, setting)))
        if request.split_regret and (oracle := policy.as_oracle()) is not None:
            found.append(Entrant(number, True, oracle.for_setting(setting)))
    return found


def _prepared(policy: Policy, request: Request, setting: Setting) -> Policy:
    """`prepare` knows less than `setting` does, so it is called only where a user overrides it."""
    own, problem = type(policy).prepare, request.market.problem
    options: Keywords = {
        "seasons": request.seasons,
        "censored": request.censored,
        "market": request.market,
    }
    try:
        inspect.signature(own).bind(policy, problem, **options)
    except TypeError:  # a method or an attribute of that name, with another purpose
        own = Policy.prepare
    return policy.for_setting(setting) if own is Policy.prepare else own(policy, problem, **options)


def _cut(trials: range, span: int) -> Iterator[Indices]:
    return (np.arange(first, min(first + span, trials.stop)) for first in trials[::span])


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


def _by_table_size(instances: list[Instance], span: int) -> Iterator[tuple[int, Indices]]:
    """The instances that can share a block, and the most that such a block holds."""
    sizes = np.array([np.size(getattr(each.sampler, "thresholds", ())) for each in instances])
    for size in np.unique(sizes).tolist():
        most = min(max(_TABLE_BYTES // (4 * max(size, 1)), 1), span)
        members = np.flatnonzero(sizes == size)
        for first in range(0, len(members), most):
            yield most, members[first : first + most]
