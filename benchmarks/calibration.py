"""Simulation-based calibration of the draws that a policy uses, inside the loop.

The method is that of Talts et al. (2018).
Each trial's market is drawn from the policy's own prior. If the policy's draw is from the exact
posterior, then it and the truth are exchangeable given the data, however the data were gathered.
So the truth's rank among the draws is uniform, and so is that of a statistic that uses the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from scipy import stats

import jaxrm
from jaxrm._core import rng
from jaxrm._core.environment import environment_of
from jaxrm._core.samplers import GridSampler
from jaxrm._simulation.trial import Trial

PROBLEM = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=12)
DRAWS, THINNING = 7, 4  # ranks are uniform only among draws that are nearly independent
QUANTITIES = ("first cell", "last cell", "slope", "spread over periods", "log likelihood")


def hierarchy(problem: jaxrm.Problem) -> jax.Array:
    level = numpyro.sample("level", dist.Normal(2, 0.5))
    slope = numpyro.sample("slope", dist.HalfNormal(0.5))
    spread = numpyro.sample("spread", dist.HalfNormal(0.5))
    with numpyro.plate("periods", problem.periods):
        effect = numpyro.sample("effect", dist.Normal(level, spread))
    return jnp.exp(effect[:, None] - slope * problem.grid()[1])


def ranks(
    inference: Any, *, censored: bool, seasons: int, trials: int, seed: int = 0
) -> np.ndarray:
    """[trial, quantity]: the truth's rank among the next draws after some seasons of TS-episodic.

    The first of those draws is the one that the next season would use.
    """
    recipe = jaxrm.ts_episodic(jaxrm.DemandModel(hierarchy), inference)
    policy = recipe.prepare(PROBLEM, seasons=seasons, censored=censored)
    belief = policy.belief
    sampler = GridSampler(jaxrm.Market(PROBLEM, dist.Poisson(np.ones(PROBLEM.shape))))

    def one(key: jax.Array) -> jax.Array:
        truth = handlers.seed(hierarchy, rng.subkey(key, 9))(PROBLEM)
        env = environment_of(PROBLEM, sampler.replace(demand=dist.Poisson(truth)), censored)
        trial = Trial(env, policy, False)
        state = trial.run(key, trial.init(key), 0, seasons, seasons)[0].policy.belief
        state = belief.update(PROBLEM, state)

        def quantities(mean: jax.Array) -> jax.Array:
            fit = belief.parts.model.likelihood.log_history(state.data, mean, {})
            slope, spread = mean[0, 0] / mean[0, 1], jnp.log(mean[:, 0]).std()
            return jnp.array([mean[0, 0], mean[-1, -1], slope, spread, fit])

        def draw(state: Any, index: jax.Array) -> tuple[Any, jax.Array]:
            state, drawn = belief.draw(PROBLEM, state, rng.subkey(key, 10, index))
            return state, quantities(drawn.mean)

        drawn = jax.lax.scan(draw, state, jnp.arange(DRAWS * THINNING))[1]
        return (drawn[::THINNING] < quantities(truth)).sum(axis=0)

    return np.asarray(
        jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(jax.random.key(seed), trials))
    )


def p_values(found: np.ndarray) -> np.ndarray:
    counts = np.array([np.bincount(column, minlength=DRAWS + 1) for column in found.T])
    return stats.chisquare(counts, axis=1).pvalue


if __name__ == "__main__":
    print("p-values of uniform ranks, 2,000 trials of 20 seasons:", ", ".join(QUANTITIES))
    for method in (jaxrm.NUTS(), jaxrm.Laplace()):
        for hidden in (False, True):
            found = ranks(method, censored=hidden, seasons=20, trials=2000)
            print(
                f"{type(method).__name__}, censored={hidden}: {p_values(found).round(4)}",
                flush=True,
            )
