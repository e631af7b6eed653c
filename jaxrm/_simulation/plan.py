"""From requests to jobs: prepare each policy on the host, and cut the trials into blocks."""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.market import Market, RandomMarket
from jaxrm._core.problem import Setting
from jaxrm._policies.policy import Policy
from jaxrm._simulation import tally, trial, world
from jaxrm._simulation.block import Block, Placed
from jaxrm._simulation.machine import Machine
from jaxrm._simulation.request import Request

MAX_TRIAL_BYTES = 10**9
_PILOT_MARKETS = 4  # drawn from a random market, to check the policies against
_RANDOM_SPAN = 64
_TABLE_BYTES = 2**24  # of the demand tables in a block of random markets

Demand = world.TabledDemand | world.SampledDemand


class Row(NamedTuple):
    """A policy or its oracle, ready to compile."""

    number: int  # of the policy in the request
    is_oracle: bool
    policy: Policy


class Job(NamedTuple):
    """All the seasons of one row, on one block of trials."""

    row: Row
    indices: Int[np.ndarray, " N"]
    block: Placed


class Plan:
    """The work for a request whose market is the same in every trial.

    Attributes:
        arrays: The result's, filled in as jobs finish.
        samples: A block of each row, from which to judge its size and its program.
        spans: The trials in each row's blocks.
    """

    def __init__(
        self, request: Request, machine: Machine, stock: Any, pilots: list[tuple[Market, Demand]]
    ) -> None:
        self.request, self.machine = request, machine
        self.seed = rng.seed_key(request.seed)
        self.rows = _rows(request, stock, max(demand.largest_count for _, demand in pilots))
        self.samples = [self._block(row, pilots[:1]) for row in self.rows]
        sizes = [sample.trial_bytes() for sample in self.samples]
        if max(sizes) > MAX_TRIAL_BYTES:
            name = list(request.policies)[self.rows[np.argmax(sizes)].number]
            raise ValueError(
                f"a trial is limited to {MAX_TRIAL_BYTES / 1e9:g} GB, and one of {name!r} needs "
                f"{max(sizes) / 1e9:,.1f} GB; lower the periods, prices, stock or the prior's size"
            )
        self.spans = self._spans([machine.span(request.trials, size) for size in sizes])
        layout = tally.layout(request.market.problem, request.settings())
        self.arrays = {name: np.zeros(*kind) for name, kind in layout.items()}
        self._yardstick, self.against = world.yardstick(pilots[0][0])

    def first_blocks(self) -> Iterator[Placed]:
        """What is worth compiling before any job starts."""
        for sample, span in zip(self.samples, self.spans, strict=True):
            yield sample.place(self.machine.mesh, self.machine.width(span))

    def jobs(self) -> Iterator[Job]:
        share = self.machine.share(self.request.trials)
        self.arrays["yardstick"][share.start : share.stop] = self._yardstick
        for row, span, block in zip(self.rows, self.spans, self.first_blocks(), strict=True):
            for indices in _cut(share, span):
                yield Job(row, indices, block)

    def _spans(self, best: list[int]) -> list[int]:
        return best

    def _block(self, row: Row, markets: Sequence[tuple[Market, Demand]]) -> Block:
        return Block.alike(self._trial(row, *markets[0]))

    def _trial(self, row: Row, market: Market, demand: Demand) -> trial.Trial:
        periods = self.request.keep == "periods" and not row.is_oracle
        policy = row.policy._inform(market)
        return trial.Trial(market.problem, demand, policy, self.request.censored, periods)


class RandomPlan(Plan):
    """Each trial's market is drawn and solved on the host, once for all rows."""

    def first_blocks(self) -> Iterator[Placed]:
        return iter(())

    def jobs(self) -> Iterator[Job]:
        span = self.spans[0]
        for indices in _cut(self.machine.share(self.request.trials), span):
            markets = _draw(self.request, indices)
            self.arrays["yardstick"][indices] = [world.yardstick(each)[0] for each, _ in markets]
            for size, members in _by_table_size(markets, span):
                chosen = [_widened(*markets[member]) for member in members]
                for row in self.rows:
                    block = self._block(row, chosen)
                    yield Job(
                        row,
                        indices[members],
                        block.place(self.machine.mesh, self.machine.width(size)),
                    )

    def _spans(self, best: list[int]) -> list[int]:
        return [min(*best, _RANDOM_SPAN)] * len(best)

    def _block(self, row: Row, markets: Sequence[tuple[Market, Demand]]) -> Block:
        trials = [self._trial(row, *each) for each in markets]
        return Block.differing(trials, common=(self.request.market.problem, row.policy))


def plans(requests: Sequence[Request], machine: Machine) -> list[Plan]:
    """Requests of one shape get equal tables, and so share their compiled code."""
    groups = collections.defaultdict(list)
    for number, request in enumerate(requests):
        problem = request.market.problem
        groups[problem.shape, problem.stock.shape, type(request.market)].append(number)
    found: dict[int, Plan] = {}
    for numbers in groups.values():
        markets: list[Any] = [requests[number].market for number in numbers]
        stock = np.max([market.problem.stock for market in markets], axis=0)
        if isinstance(markets[0], RandomMarket):
            for number in numbers:
                pilots = _draw(requests[number], np.arange(_PILOT_MARKETS))
                found[number] = RandomPlan(requests[number], machine, stock, pilots)
        else:
            demands = world.demands_of(markets)
            for number, market, demand in zip(numbers, markets, demands, strict=True):
                found[number] = Plan(requests[number], machine, stock, [(market, demand)])
    return [found[number] for number in range(len(requests))]


def _rows(request: Request, largest_stock: Any, largest_count: int) -> list[Row]:
    problem = request.market.problem
    if request.censored:
        largest_count = min(largest_count, int(problem.stock.max()))
    observations = request.seasons * problem.periods
    setting = Setting(problem, request.censored, observations, largest_stock, largest_count)
    rows = []
    for number, policy in enumerate(request.policies.values()):
        rows.append(Row(number, False, policy._prepare(setting)))
        if request.split_regret and (oracle := policy._oracle()) is not None:
            rows.append(Row(number, True, oracle._prepare(setting)))
    return rows


def _cut(trials: range, span: int) -> Iterator[Int[np.ndarray, " N"]]:
    return (np.arange(first, min(first + span, trials.stop)) for first in trials[::span])


@jax.jit
def _market_key(seed: PRNGKeyArray, index: Any) -> PRNGKeyArray:
    return rng.subkey(trial.trial_key(seed, index), trial.MARKET)


def _draw(request: Request, indices: Int[np.ndarray, " N"]) -> list[tuple[Market, Demand]]:
    assert isinstance(request.market, RandomMarket)
    seed = rng.seed_key(request.seed)
    markets = [request.market.sample(_market_key(seed, index)) for index in indices]
    return [(market, world.demands_of([market])[0]) for market in markets]


def _table_width(demand: Demand) -> int:
    """A power of 16, so that a prior with heavy tails compiles a few programs at most."""
    if isinstance(demand, world.SampledDemand):
        return 0
    return 16 ** math.ceil(math.log2(demand.thresholds.shape[-1]) / 4)


def _widened(market: Market, demand: Demand) -> tuple[Market, Demand]:
    tabled = isinstance(demand, world.TabledDemand)
    return market, demand.widened(_table_width(demand)) if tabled else demand  # type: ignore[union-attr]


def _by_table_size(
    markets: list[tuple[Market, Demand]], span: int
) -> Iterator[tuple[int, Int[np.ndarray, " N"]]]:
    """The markets that can share a block, and the most that such a block holds."""
    widths = np.array([_table_width(demand) for _, demand in markets])
    for width in np.unique(widths).tolist():
        size = min(max(_TABLE_BYTES // (4 * markets[0][0].mean.size * max(width, 1)), 1), span)
        members = np.flatnonzero(widths == width)
        for first in range(0, len(members), size):
            yield size, members[first : first + size]
