"""Work out the `Setting` of a run from its market."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.compiling import cached_jit
from jaxrm._core.environment import Environment, advance
from jaxrm._core.frozen import key_type
from jaxrm._core.market import Demand, Market, demand_faults, traced_mean
from jaxrm._core.problem import (
    Problem,
    Setting,
    offer_shape,
    true_demand,
    updated,
    with_true_demand,
)
from jaxrm._core.reactive import ReactiveMarket
from jaxrm._core.samplers import AnyMarket, ReactiveSampler, sampler_of
from jaxrm._core.seasonal import SeasonalMarket, examples
from jaxrm._core.world import World

_EXAMPLE_PERIODS = 512


def setting_of(problem: Problem, market: AnyMarket | None, seasons: int, censored: bool) -> Setting:
    """`problem` holds concrete numbers. One from a seasonal environment stands for its kind."""
    known, problem = true_demand(problem), with_true_demand(problem, None)
    differ, reacts = market is None and known is not None, isinstance(market, ReactiveMarket)
    samples = {name: np.asarray(value)[None] for name, value in problem.covariates.items()}
    stock = problem.booking_limit
    if isinstance(market, SeasonalMarket):
        differ, seen = True, examples(market)
        samples = seen.covariates
        stock = np.maximum(stock, updated(problem, stock=seen.stock.max(axis=0)).booking_limit)
    elif isinstance(market, ReactiveMarket):
        market.check_seasons(seasons)
        samples |= market.typical_covariates or _typical_covariates(market)
    problem = updated(problem, covariates={name: each[0] for name, each in samples.items()})
    demand = known if market is None or problem.usage is None else _example_demand(market)
    single = getattr(demand if market is None else market, "single_request", False)
    chooses = isinstance(demand, Logit)
    return Setting(problem, censored, seasons, stock, 0, differ, samples, single, chooses, reacts)


def _example_demand(market: AnyMarket) -> Demand:
    """Only its kind is right."""
    if isinstance(market, Market):
        return market.demand
    sampler = sampler_of(market)

    def opening(key: PRNGKeyArray) -> Demand:
        first, memory = jnp.zeros((), int), sampler.first_memory(key)
        if isinstance(market, ReactiveMarket):
            return market.demand_in(memory, first + 1)
        return true_demand(sampler.open_season(market.problem, key, first, memory)[0])

    return jax.eval_shape(opening, key_type())


def _typical_covariates(market: ReactiveMarket) -> dict[str, np.ndarray]:
    """Also refuses demand that is wrong from the start, whatever a policy does."""
    played = jax.device_get(at_random_prices(Environment(market)))
    for fault, happens in played.faults.items():
        if happens[0]:
            raise ValueError(f"in the first period of {market}, {fault}")
    return {name: np.asarray(values, float) for name, values in played.covariates.items()}


class Played(NamedTuple):
    """Each array's first axis is the period."""

    covariates: dict[str, Tensor]
    mean: Float[Array, "..."]
    faults: dict[str, Bool[Array, "..."]]


@cached_jit
def at_random_prices(env: Environment) -> Played:
    """Of a market that reacts."""
    (problem, sampler), key = env.default_params, rng.seed_key(0)
    assert isinstance(sampler, ReactiveSampler)

    def step(world: World, count: Int[Array, ""]) -> tuple[World, Played]:
        own = rng.subkey(key, 0, count)
        action = jax.random.randint(own, offer_shape(problem), 0, len(problem.prices))
        demand = sampler.market.demand_in(world.memory, world.period)
        played = Played(world.problem.covariates, traced_mean(demand), demand_faults(demand))
        return advance(env, own, world, action)[0][1], played

    return jax.lax.scan(step, env.reset(key)[1], jnp.arange(_EXAMPLE_PERIODS))[1]
