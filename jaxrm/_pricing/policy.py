"""The policy that sets a seller's prices, driven from a file's posterior.

`recommend` takes the two steps of its `act` apart, so that it can report what lies between them:
`forecasts` draws by the policy, and `planning.plan_many` plans and decides by its planner.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxrm._core import rng
from jaxrm._core.problem import Problem
from jaxrm._core.untyped import Keywords
from jaxrm._inference.seasons import Level, SeasonFit, host
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.recipes import ts_dp
from jaxrm._policies.thompson import Thompson
from jaxrm._pricing.planning import Forecasts

CENTRE, DRAWN, SAMPLES = 0, 1, slice(2, None)  # the entries of `forecasts`
_MOST_SAMPLES, _FEWEST_SAMPLES, _SAMPLED_CELLS = 62, 14, 200_000  # samples × periods × prices


def of(posterior: SeasonFit, explore: bool = True) -> Thompson:
    """A seller asks in every period, and each answer is a new draw and a new plan."""
    greedy: Keywords = {} if explore else {"exploration": 0}
    return cast(Thompson, ts_dp(posterior, redraw="period", **greedy))


def forecasts(
    posterior: SeasonFit, problem: Problem, level: Level, period: int, seed: int
) -> tuple[DynamicProgramme, Forecasts]:
    """The policy's planner, and its forecasts of a season: greedy, exploring, and samples.

    The samples have the posterior's whole spread and vary the level too. They come in opposite
    pairs, and are the same for every seed. `problem` holds the ladder and the season's covariates.
    """
    most = _SAMPLED_CELLS // (2 * problem.periods * len(problem.prices))
    pairs = int(np.clip(2 * most, _FEWEST_SAMPLES, _MOST_SAMPLES)) // 2
    greedy, exploring = of(posterior, explore=False), of(posterior)
    shares = np.array([greedy.exploration, exploring.exploration, *(1, -1) * pairs], np.float32)
    policy = cast(Thompson, exploring.prepare(problem, seasons=1, censored=True))
    words = np.array(divmod(seed, 2**32), np.uint32)
    found = host.call(_forecasts, policy, problem, level, np.int32(period), shares, words)
    return cast(DynamicProgramme, policy.planner), Forecasts._make((*found, posterior.likelihood))


def _forecasts(
    policy: Thompson,
    problem: Problem,
    level: Level,
    period: Int[Array, ""],
    exploration: Float[Array, " B"],
    seed: UInt32[Array, " 2"],
) -> tuple[Float[Array, "B T K"], dict[str, Float[Array, " B"]]]:
    given = jax.random.wrap_key_data(seed, impl="threefry2x32")
    belief = policy.init_belief(problem, given)._replace(level=level)  # type: ignore[call-arg]

    def one(index: Array, share: ArrayLike) -> tuple[Array, dict[str, Array]]:
        is_sample = index >= SAMPLES.start
        words = jnp.stack(rng.bits(rng.seed_key(0), 0, (index - SAMPLES.start) // 2))
        key = jax.random.wrap_key_data(jnp.where(is_sample, words, seed), impl="threefry2x32")
        forecast = policy.replace(exploration=share).forecast(problem, belief, period, key)[1]
        likelihood = forecast.likelihood  # type: ignore[attr-defined]
        noise = share * level.variance**0.5 * rng.normal(rng.subkey(key, 1), ())
        varied = likelihood.inverse_link(likelihood.link(forecast.mean) + noise)
        return jnp.where(is_sample, varied, forecast.mean), forecast.parameters

    return jax.vmap(one)(jnp.arange(len(exploration)), exploration)
