"""From cases to jobs: cut the trials that are still to run into blocks."""

import collections
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxrm._core import rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.market import Market, RandomMarket
from jaxrm._core.samplers import TableSampler, sampler_of, with_equal_tables
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._core.type_aliases import Json
from jaxrm._planning.dp.lots import EXACT_SEASON_UNITS
from jaxrm._policies.dp_planners import is_small_network
from jaxrm._policies.policy import FrozenPolicy
from jaxrm._simulation import benchmark, tally
from jaxrm._simulation.block import Block, PlacedBlock
from jaxrm._simulation.case import Case, Instance, PreparedPolicy, draw_markets, largest_stock
from jaxrm._simulation.checkpoint import Checkpoint
from jaxrm._simulation.identity import Identity
from jaxrm._simulation.machine import Machine
from jaxrm._simulation.pieces import Series, Trials
from jaxrm._simulation.request import Budget, Request
from jaxrm._simulation.tally import Benchmarks, BlockTally

MAX_TRIAL_BYTES = 10**9
_RANDOM_BLOCK_SIZE = 64
_TABLE_BYTES = 2**24  # of the demand tables in a block of random markets
# Beyond these, in all and in one trial, a checkpoint keeps sums in place of each season's records.
_RECORDED_SEASONS, _RECORDED_LENGTH = 4 * 10**8, 10**5


class Job(NamedTuple):
    """All the seasons of one policy, on some trials."""

    prepared: PreparedPolicy
    trials: Trials
    benchmarks: Benchmarks
    series: Series | None
    block_size: int
    block: Callable[[], PlacedBlock]  # not called if the work is all done


class Workload:
    """This host's work for a case whose market is the same in every trial.

    Attributes:
        arrays: The result's, filled in as jobs finish.
        samples: A block of each policy, from which to judge its size.
        series: Each policy's work in the checkpoint, if there is one.
    """

    def __init__(self, case: Case, machine: Machine, series: Sequence[Series | None]) -> None:
        self.case, self.request, self.machine, self.series = case, case.request, machine, series
        self.seed, self.trials = rng.seed_key(self.request.seed), machine.share(self.request.trials)
        self.samples = list(map(self._block, case.policies))
        specs = tally.array_specs(self.request.market.problem, self.settings())
        self.arrays = {name: np.zeros(*spec) for name, spec in specs.items()}
        self._all = np.arange(self.trials.start, self.trials.stop)
        self._left = [self._unfinished(each, self._all) for each in series]
        # Plain tables: a cached method would tie these arrays up in a cycle, long after the run.
        self._block_sizes: dict[int, int] = {}
        self._blocks: dict[tuple[int, int], PlacedBlock] = {}

    def settings(self) -> Json:
        names = {name for each in self.case.policies if not each.is_oracle for name in each.metrics}
        return self.request.settings() | {"against": self.case.kind, "metrics": sorted(names)}

    def block_size(self, number: int) -> int:
        if number not in self._block_sizes:
            self._block_sizes[number] = self._block_size(number)
        return self._block_sizes[number]

    def first_blocks(self) -> list[PlacedBlock]:
        """What is worth compiling before any job starts."""
        numbers = [number for number, left in enumerate(self._left) if len(left)]
        return [self._placed(number, self.block_size(number)) for number in numbers]

    def jobs(self) -> Iterator[Job]:
        kind, revenue, gap = self.case.kind, 0.0, 0.0
        if isinstance(self.request.market, Market):
            revenue, gap = self._benchmark(self.case.revenue)
        elif kind == benchmark.NONE:
            revenue = np.nan
        for number, series in enumerate(self.series):
            for group in series.groups(self._all) if series else [self._all]:
                is_whole = series is not None and series.is_indivisible(group)
                size = len(group) if is_whole else self.block_size(number)
                for trials in _cut(group, size):
                    known = Benchmarks(kind, *(np.full(len(trials), x) for x in (revenue, gap)))
                    block = functools.partial(self._placed, number, size)
                    yield Job(self.case.policies[number], trials, known, series, size, block)

    def empty_tally(self, job: Job) -> BlockTally:
        problem, is_oracle = self.request.market.problem, job.prepared.is_oracle
        found = BlockTally(self.arrays, problem, job.benchmarks, is_oracle=is_oracle)
        found.chunks = [] if self.case.by_season else None
        return found

    def _unfinished(self, series: Series | None, trials: Trials) -> Trials:
        return trials[series.done(trials) < self.request.seasons] if series else trials

    def _benchmark(self, revenue_of: Callable[[str], float]) -> tuple[float, float]:
        """A season's, and its distance from the optimum."""
        revenue = revenue_of(self.case.kind)
        exact = self.case.kind == benchmark.OPTIMUM or not self.request.decision_regret
        return revenue, 0.0 if exact else revenue - revenue_of(benchmark.OPTIMUM)

    def _placed(self, number: int, block_size: int) -> PlacedBlock:
        if (number, block_size) not in self._blocks:
            self._blocks[number, block_size] = self._place_sample(number, block_size)
        return self._blocks[number, block_size]

    def _place_sample(self, number: int, block_size: int) -> PlacedBlock:
        return self._place(self.case.policies[number], self.samples[number], block_size)

    def _place(self, prepared: PreparedPolicy, block: Block, block_size: int) -> PlacedBlock:
        # A user's class might use a solver's answer without reporting that it was cut short.
        is_ours = not isinstance(prepared.ready, FrozenPolicy)
        fixed_steps = self.machine.limits.fixed_steps and is_ours
        return block.place(self.machine.mesh, self.machine.width(block_size), fixed_steps)

    def _block_size(self, number: int) -> int:
        """A CPU's blocks fit its cache, and an accelerator's fit its memory once compiled."""
        rough_bytes, count = self.samples[number].trial_bytes(), len(self._left[number])
        if rough_bytes > MAX_TRIAL_BYTES:
            name = list(self.request.policies)[self.case.policies[number].number]
            raise ValueError(
                f"a trial is limited to {MAX_TRIAL_BYTES / 1e9:g} GB, and one of {name!r} needs "
                f"{rough_bytes / 1e9:,.1f} GB; lower the periods, prices, stock or the prior's size"
            )
        size, series = self.machine.block_size(count, rough_bytes), self.series[number]
        if (before := series and series.block_size()) and before <= self.machine.widest(
            rough_bytes
        ):
            size = before
        while self.machine.limits.fixed_steps:
            needed = self._place_sample(number, size).compiled_trial_bytes() or rough_bytes
            if size <= self.machine.widest(needed):
                break
            size = self.machine.block_size(count, needed)
        return size

    def _block(self, prepared: PreparedPolicy, drawn: Sequence[Instance] = ()) -> Block:
        return Block.alike(self.case.trial(prepared))


class RandomWorkload(Workload):
    """Each trial's market is drawn and solved on the host, once for all policies."""

    def first_blocks(self) -> list[PlacedBlock]:
        return []

    def jobs(self) -> Iterator[Job]:
        waiting = []
        for prepared, series in zip(self.case.policies, self.series, strict=True):
            waiting.append(np.ones(len(self._all), bool))
            for group in series.groups(self._all) if series else ():
                assert series is not None
                if len(self._unfinished(series, group)):
                    continue
                if known := series.benchmarks(group, self.case.kind):
                    waiting[-1][group - self.trials.start] = False
                    block = functools.partial(self._drawn_block, prepared, group, len(group))
                    yield Job(prepared, group, known, series, len(group), block)
        sizes = (self.block_size(number) for number, each in enumerate(waiting) if each.any())
        block_size = min([*sizes, _RANDOM_BLOCK_SIZE])
        for trials in _cut(self._all[np.any(waiting, axis=0)], block_size):
            yield from self._drawn_jobs(trials, block_size, waiting)

    def _drawn_jobs(
        self, trials: Trials, block_size: int, waiting: list[np.ndarray]
    ) -> Iterator[Job]:
        markets = draw_markets(self.request, trials)
        solved = [self._benchmark(functools.partial(benchmark.revenue_of, x)) for x in markets]
        instances = list(map(_with_padded_table, markets))
        for size, members in _by_table_size(instances, block_size):
            for prepared, series, own in zip(self.case.policies, self.series, waiting, strict=True):
                wanted = trials[members][own[trials[members] - self.trials.start]]
                for group in series.groups(wanted) if series else [wanted]:
                    rows = np.searchsorted(trials, group)
                    known = Benchmarks(self.case.kind, *np.array(solved)[rows].T)
                    drawn = [instances[row] for row in rows]
                    block = functools.partial(self._drawn_block, prepared, group, size, drawn)
                    yield Job(prepared, group, known, series, block_size, block)

    def _drawn_block(
        self, prepared: PreparedPolicy, trials: Trials, size: int, drawn: Sequence[Instance] = ()
    ) -> PlacedBlock:
        drawn = drawn or list(map(_with_padded_table, draw_markets(self.request, trials)))
        return self._place(prepared, self._block(prepared, drawn), size)

    def _block(self, prepared: PreparedPolicy, drawn: Sequence[Instance] = ()) -> Block:
        trials = [self.case.trial(prepared, each) for each in drawn or [self.case.example]]
        return Block.differing(trials, common=(self.request.market.problem, prepared.for_setting))


def workloads(
    requests: Iterable[Request], machine: Machine, checkpoint: Checkpoint | None = None
) -> list[Workload]:
    """Cases of one shape get equal tables, and so share their compiled code.

    Each is prepared before the next request is taken, which may change what a user's code reads.
    """
    budget, identities = Budget(), []
    cases: list[Case] = []
    groups, stocks = collections.defaultdict(list), {}  # type: ignore[var-annotated]
    for request in requests:
        budget.add(request)
        own = largest_stock(request)
        group = _group(request, own)
        stocks[group] = np.maximum(own, stocks.get(group, 0))
        recorded = budget.seasons <= _RECORDED_SEASONS and request.seasons <= _RECORDED_LENGTH
        case = Case(request, own, stocks[group], checkpoint is not None and recorded)
        groups[group].append(len(cases))
        cases.append(case)
        identities.append([Identity(case, each) for each in case.policies] if checkpoint else [])
    # One table, one benchmark.
    kinds = {case.kind for case in cases} - {benchmark.NONE}
    for group, numbers in groups.items():
        for number in numbers:
            case, first = cases[number].with_stock(stocks[group]), cases[number]
            if len(kinds) > 1 and case.kind != benchmark.NONE:
                case.kind = first.kind = benchmark.LP_BOUND
            cases[number] = case
        fixed = [cases[x] for x in numbers if isinstance(cases[x].request.market, Market)]
        samplers = with_equal_tables([case.example.sampler for case in fixed])
        for case, sampler in zip(fixed, samplers, strict=True):
            case.example = case.example._replace(sampler=sampler)
    found = []
    for case, own_identities in zip(cases, identities, strict=True):
        trials, series = machine.share(case.request.trials), [None] * len(case.policies)
        if checkpoint:
            series = [checkpoint.series(each, trials) for each in own_identities]  # type: ignore[misc]
        kind = RandomWorkload if isinstance(case.request.market, RandomMarket) else Workload
        found.append(kind(case, machine, series))
    return found


def _group(request: Request, stock: Int[Tensor, "*R"]) -> tuple[object, ...]:
    """Where stock decides what is solved exactly, a case must not depend on its neighbours."""
    market, problem = request.market, request.market.problem
    if problem.usage is None:
        size = [isinstance(market, SeasonalMarket) and bool(stock > EXACT_SEASON_UNITS)]
    else:
        single = getattr(market, "single_request", False)
        size = [is_small_network(problem, stock, single, x) for x in (False, True)]
    return problem.shape, problem.stock.shape, type(market), *size


def _cut(trials: Trials, block_size: int) -> Iterator[Trials]:
    return (trials[first : first + block_size] for first in range(0, len(trials), block_size))


def _with_padded_table(market: Market) -> Instance:
    """Widths are powers of 16, so that a prior with heavy tails compiles a few programs at most."""
    sampler = sampler_of(market)
    if isinstance(sampler, TableSampler):
        sampler = sampler.widened(16 ** math.ceil(math.log2(sampler.thresholds.shape[-1]) / 4))
    return Instance(market, sampler)


def _by_table_size(instances: list[Instance], block_size: int) -> Iterator[tuple[int, Trials]]:
    """The instances that can share a block, and the most that such a block holds."""
    sizes = np.array([np.size(getattr(each.sampler, "thresholds", ())) for each in instances])
    for size in np.unique(sizes).tolist():
        most = min(max(_TABLE_BYTES // (4 * max(size, 1)), 1), block_size)
        for members in _cut(np.flatnonzero(sizes == size), most):
            yield most, members
