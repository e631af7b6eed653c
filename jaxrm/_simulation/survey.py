"""Draw every season that a run will meet, to refuse a bad one early and to size tables exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Problem, updated
from jaxrm._core.samplers import SeasonSampler, sampler_of
from jaxrm._core.seasonal import Memory, SeasonalMarket, faults
from jaxrm._simulation.trial import market_key, opening_key, trial_key

_BATCH = 128  # trials at a time
_NEVER = np.iinfo(np.int32).max


class _Findings(NamedTuple):
    largest_stock: Float[Array, "*R"]
    first_faults: dict[str, Int[Array, ""]]  # by message, the first season that has it


def largest_booking_limit(
    market: SeasonalMarket, seed: int, trials: range, seasons: int
) -> Int[Tensor, "*R"]:
    """Over all the seasons of a run. Raises a ValueError that names the first bad season."""
    problem, sampler, key = market.problem, sampler_of(market), rng.seed_key(seed)
    assert isinstance(sampler, SeasonSampler)
    largest = market.problem.stock
    for first in trials[::_BATCH]:
        indices = np.minimum(np.arange(first, first + _BATCH), trials[-1])
        found = jax.device_get(_survey(problem, sampler, key, indices, np.asarray(seasons)))
        for message, where in found.first_faults.items():
            if where.min() < _NEVER:
                trial = indices[where.argmin()]
                raise ValueError(
                    f"{message} in season {where.min()} of trial {trial} (both from 0)"
                )
        largest = np.maximum(largest, found.largest_stock.max(axis=0).astype(np.int32))
    return updated(market.problem, stock=largest).booking_limit


@cached_jit
def _survey(
    problem: Problem,
    sampler: SeasonSampler,
    seed: PRNGKeyArray,
    indices: Int[Tensor, " N"],
    seasons: Int[Tensor, ""],
) -> _Findings:
    def one_trial(index: Int[Array, ""]) -> _Findings:
        key = trial_key(seed, index)

        def look(season: Int[Array, ""], memory: Memory) -> tuple[Memory, _Findings]:
            drawn, memory = sampler.unchecked_season(
                problem, opening_key(key, season), season, memory
            )
            where = {name: jnp.where(bad, season, _NEVER) for name, bad in faults(drawn).items()}
            return memory, _Findings(jnp.asarray(drawn.stock), where)

        def step(season: Array, carry: tuple[Memory, _Findings]) -> tuple[Memory, _Findings]:
            (memory, new), old = look(season, carry[0]), carry[1]
            return memory, _Findings(
                jnp.maximum(new.largest_stock, old.largest_stock),
                jax.tree.map(jnp.minimum, new.first_faults, old.first_faults),
            )

        start = look(jnp.zeros((), int), sampler.first_memory(market_key(key)))
        return jax.lax.fori_loop(1, seasons, step, start)[1]

    return jax.vmap(one_trial)(jnp.asarray(indices))
