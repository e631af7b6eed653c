"""A market's true demand in the form that compiled code draws from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxrm._core import checks, counts, kernels, rng, spill
from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.gamma import gamma
from jaxrm._core.market import Demand, Market, RandomMarket, demand_faults, survival, unexpanded
from jaxrm._core.problem import (
    MAX_STOCK,
    Observation,
    Problem,
    at_offer,
    row_of,
    true_demand,
    updated,
)
from jaxrm._core.pytrees import Node
from jaxrm._core.rationing import can_sell, has_stock, ration
from jaxrm._core.reactive import ReactiveMarket
from jaxrm._core.seasonal import (
    Season,
    SeasonalMarket,
    draw_season,
    first_memory,
)
from jaxrm._core.world import DemandGrid, Memory, Outcome, Randomness, Sale, World

_MAX_TABLE = 2**22  # entries of a table of tails
_PADDED_TABLES, _PADDED_WIDTH = 2**21, 2**14  # entries in all, and for one cell
_MAX_WORD = 2**32 - 1


class Sampler(Node):
    largest_count: int = 0  # that it can draw, or 0 if unknown
    single_request = False

    def first_memory(self, key: PRNGKeyArray) -> Memory:
        return None

    def open_season(
        self, problem: Problem, key: PRNGKeyArray, season: Int[Array, ""], memory: Memory
    ) -> tuple[Problem, DemandGrid, Memory]:
        """The season's problem, its counts if all are drawn now, and the next season's memory."""
        return problem, None, memory

    def draw(
        self,
        problem: Problem,
        grid: DemandGrid,
        period: Int[Array, ""],
        offer: Int[Array, "*M"],
        random: Randomness,
    ) -> Int[Array, "*M"]:
        """Each product's demand at an offer."""
        assert grid is not None
        return at_offer(row_of(grid, period), offer)

    def sell(self, world: World, offer: Int[Array, "*M"], random: Randomness) -> Sale:
        """Draw the period's demand, and serve it."""
        problem, grid = world.problem, world.demand_grid
        demand = self.draw(problem, grid, world.period, jnp.maximum(offer, 0), random)
        return self.serve(world, offer, demand, random)

    def serve(
        self, world: World, offer: Int[Array, "*M"], demand: Int[Array, "*M"], random: Randomness
    ) -> Sale:
        """Demand that is lost if its own product has run out."""
        shown = (offer >= 0) & has_stock(world.problem, world.stock)
        order = None if self.single_request else random.order_bits
        stock, sales, sold_out = ration(world.problem, world.stock, demand * shown, order)
        return Sale(stock, demand * shown, sales, sold_out, shown)

    def after_period(
        self, key: PRNGKeyArray, world: World, outcome: Outcome
    ) -> tuple[World, Outcome]:
        """For a market that reacts. `world.period` is still the one that was played."""
        return world, outcome


class OwnMarket(Node):
    """A ready-made market that brings its own sampler, and holds no user's code."""

    problem: Problem
    single_request = False

    def sampler(self) -> Sampler:
        raise NotImplementedError

    def frozen(self) -> "OwnMarket":
        return self


AnyMarket = Market | RandomMarket | SeasonalMarket | ReactiveMarket | OwnMarket


class TableSampler(Sampler):
    """Draws by inversion, so the same bits give a like quantile of demand at any price."""

    def __init__(self, thresholds: UInt32[Tensor, "P K *M J"]) -> None:
        self.thresholds = thresholds  # 2^32 · P(D >= j); J is a power of two, and the last is 0
        self.highest = np.int32(np.count_nonzero(thresholds, axis=-1).max())

    @property
    def largest_count(self) -> int:  # type: ignore[override]
        return int(self.highest)

    def widened(self, width: int) -> "TableSampler":
        spare = [(0, 0)] * (self.thresholds.ndim - 1) + [(0, width - self.thresholds.shape[-1])]
        return self.replace(thresholds=np.pad(self.thresholds, spare))

    def draw(
        self, problem: Problem, grid: DemandGrid, period: Array, offer: Array, random: Randomness
    ) -> Int[Array, "*M"]:
        width, word = self.thresholds.shape[-1], random.demand_bits
        row = period - 1 if len(self.thresholds) > 1 else 0
        cell = (row * self.thresholds.shape[1] + offer) * word.size
        cells = cell + np.arange(word.size).reshape(word.shape)
        return kernels.count_above(
            jnp.reshape(self.thresholds, (-1, width)), cells, word, self.highest
        )


class GridSampler(Sampler):
    """For demand too large to table: the distribution's own sampler fills each season's grid."""

    def __init__(self, market: Market) -> None:
        self.demand, self.typical = market.demand, np.asarray(market.pooled_mean.max())

    @property
    def largest_count(self) -> int:  # type: ignore[override]
        return int(self.typical)

    def open_season(
        self, problem: Problem, key: PRNGKeyArray, season: Array, memory: Memory
    ) -> tuple[Problem, DemandGrid, Memory]:
        return problem, counts.sample(key, self.demand, problem.shape), memory


class RequestSampler(Sampler):
    """At most one request a period: one uniform number picks its product, and whether it buys."""

    largest_count, single_request = 1, True

    def __init__(self, chances: Float[np.ndarray, "P K *M"]) -> None:
        arrivals = chances.max(axis=1).reshape(len(chances), -1)
        self.starts = (arrivals.cumsum(axis=1) - arrivals).reshape(chances[:, 0].shape)
        self.chances = chances

    def draw(
        self, problem: Problem, grid: DemandGrid, period: Array, offer: Array, random: Randomness
    ) -> Int[Array, "*M"]:
        uniform, starts = rng.to_uniform(random.demand_bits.ravel()[0]), row_of(self.starts, period)
        # Counting the starts, rather than testing each interval, cannot pick two by rounding.
        products = jnp.arange(starts.size).reshape(starts.shape)
        arrives = products == (starts <= uniform).sum() - 1
        buys = uniform - starts < at_offer(row_of(self.chances, period), offer)
        return (arrives & buys).astype(int)


class ChoiceSampler(Sampler):
    def __init__(self, choice: Logit) -> None:
        self.choice = choice

    @property
    def largest_count(self) -> int:  # type: ignore[override]
        return int(self.choice.single_request)

    def sell(self, world: World, offer: Array, random: Randomness) -> Sale:
        return spill.sell(self.choice, world, offer, random.key)


class SeasonSampler(Sampler):
    """Calls the user's function as each season opens."""

    def __init__(self, draw: Callable[..., Season], memory: Memory, single_request: bool) -> None:
        self.draw_season, self.memory, self.single_request = draw, memory, single_request

    def first_memory(self, key: PRNGKeyArray) -> Memory:
        return first_memory(self.memory, key)

    def unchecked_season(
        self, problem: Problem, key: PRNGKeyArray, season: Array, memory: Memory
    ) -> tuple[Problem, Memory]:
        """The season as the user's function gave it, in which `seasonal.faults` can be sought."""
        return draw_season(
            self.draw_season, problem, rng.subkey(key, 0), season, memory, self.single_request
        )

    def open_season(
        self, problem: Problem, key: PRNGKeyArray, season: Array, memory: Memory
    ) -> tuple[Problem, DemandGrid, Memory]:
        problem, memory = self.unchecked_season(problem, key, season, memory)
        problem = updated(problem, stock=jnp.clip(problem.stock, 0, MAX_STOCK).astype(int))
        demand = true_demand(problem)
        if isinstance(demand, Logit) or _is_poisson_mixture(demand):
            return problem, None, memory
        return problem, counts.sample(rng.subkey(key, 1), demand, problem.shape), memory

    def sell(self, world: World, offer: Array, random: Randomness) -> Sale:
        if isinstance(demand := true_demand(world.problem), Logit):
            return spill.sell(demand, world, offer, random.key)
        return super().sell(world, offer, random)

    def draw(
        self, problem: Problem, grid: DemandGrid, period: Array, offer: Array, random: Randomness
    ) -> Int[Array, "*M"]:
        if grid is not None:
            return super().draw(problem, grid, period, offer, random)
        # Sampling only the cell on offer saves a factor of K.
        demand: dist.Distribution = true_demand(problem)

        def cell(parameter: Array) -> Float[Array, "*M"]:
            return at_offer(row_of(jnp.broadcast_to(parameter, demand.batch_shape), period), offer)

        core = unexpanded(demand)
        rate = cell(core.rate)
        if isinstance(core, dist.GammaPoisson):
            shape = cell(core.concentration).astype(float)
            drawn = gamma(random.key, shape[None], jnp.ones_like(shape[None]), shape)[0]
            rate = drawn / rate
        return counts.poisson_quantile(rng.to_uniform(random.demand_bits), rate.astype(float))


class ReactiveSampler(Sampler):
    """Keeps the market's state as the world's memory."""

    def __init__(self, market: ReactiveMarket) -> None:
        self.market = market

    def first_memory(self, key: PRNGKeyArray) -> Memory:
        return self.market.first_state(key)

    def open_season(
        self, problem: Problem, key: PRNGKeyArray, season: Array, memory: Memory
    ) -> tuple[Problem, DemandGrid, Memory]:
        state = self.market.opening_state(memory, key)
        return self.market.seen_in(problem, state), None, state

    def sell(self, world: World, offer: Array, random: Randomness) -> Sale:
        demand = self.market.demand_in(world.memory, world.period)
        if isinstance(demand, Logit):
            return spill.sell(demand, world, offer, random.key)
        drawn = counts.sample(random.key, demand, demand.batch_shape)[0].clip(min=0)
        return self.serve(world, offer, at_offer(drawn, jnp.maximum(offer, 0)), random)

    def after_period(
        self, key: PRNGKeyArray, world: World, outcome: Outcome
    ) -> tuple[World, Outcome]:
        # The market sees sales, so it reacts alike whatever the seller is shown.
        offer = outcome.seen.offer
        sold_out = (offer >= 0) & ~can_sell(world.problem, world.stock)
        seen = Observation(world.period, offer, outcome.sales, sold_out)
        state = self.market.updated_state(world.memory, seen, key)
        faults = demand_faults(self.market.demand_in(world.memory, world.period))
        profit = jnp.where(jnp.any(jnp.array([*faults.values()])), jnp.nan, outcome.profit)
        world = world._replace(problem=self.market.seen_in(world.problem, state), memory=state)
        return world, outcome._replace(profit=profit)


def sampler_of(market: AnyMarket) -> Sampler:
    if isinstance(market, OwnMarket):
        return market.sampler()
    if isinstance(market, SeasonalMarket):
        frozen = market.frozen()
        return SeasonSampler(frozen.draw, frozen.memory, market.single_request)
    if isinstance(market, ReactiveMarket):
        return ReactiveSampler(market.frozen())
    if isinstance(market, RandomMarket):
        redraw: Callable[..., Season] = _Redraw(market.frozen().draw)  # type: ignore[assignment]
        return SeasonSampler(redraw, jax.random.key_data, market.single_request)
    if checks.is_traced(market):
        raise ValueError(
            "a market of traced numbers cannot be played, since its tables are made on the host; "
            "draw it in a markets.RandomMarket, or pass another environment's default_params"
        )
    if isinstance(market.demand, Logit):
        return ChoiceSampler(market.demand)
    if market.single_request:
        return RequestSampler(np.asarray(market.pooled_mean))
    most = _MAX_TABLE // market.pooled_mean.size
    if market.pooled_mean.max() < most:
        thresholds = np.minimum(np.round(survival(market.demand, most) * 2**32), _MAX_WORD)
        if not thresholds[..., -1].any():
            used = np.count_nonzero(thresholds, axis=-1).max()
            width = 2 ** max(math.ceil(math.log2(used + 1)), 1)
            return TableSampler(thresholds[..., :used].astype(np.uint32)).widened(width)
    return GridSampler(market)


def with_equal_tables(found: list[Sampler]) -> list[Sampler]:
    """The samplers, with tables of one width so that they share compiled code.

    Tables are also padded to fill a fixed size, so that larger demand rarely compiles again.
    """
    tables = [each.thresholds for each in found if isinstance(each, TableSampler)]
    padded = min(_PADDED_TABLES // max(sum(each[..., 0].size for each in tables), 1), _PADDED_WIDTH)
    power_of_two = 2 ** max(padded.bit_length() - 1, 0)
    width = max([power_of_two, *(each.shape[-1] for each in tables)])
    return [each.widened(width) if isinstance(each, TableSampler) else each for each in found]


class _Redraw(NamedTuple):
    """A random market as a seasonal one, which remembers its key and so repeats its demand."""

    draw: Callable[[PRNGKeyArray], Demand]

    def __call__(self, key: PRNGKeyArray, season: Array, memory: UInt32[Array, " 2"]) -> Season:
        return Season(
            self.draw(jax.random.wrap_key_data(memory, impl="threefry2x32")), memory=memory
        )


def _is_poisson_mixture(demand: dist.Distribution) -> bool:
    core = unexpanded(demand)
    return type(core) is dist.Poisson or isinstance(core, dist.GammaPoisson)
