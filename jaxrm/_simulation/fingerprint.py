"""What a market or a policy computes, in a form that outlives a release.

Shipped parts are known by their settings. A user's functions are run on fixed inputs, and known by
their outputs.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro import handlers

from jaxrm._compat.distributions import in_stable_order
from jaxrm._compat.handlers import isolated
from jaxrm._core import pytrees, rng
from jaxrm._core.choice import Logit
from jaxrm._core.environment import Environment, open_season
from jaxrm._core.lazy import optax
from jaxrm._core.market import Market, survival, traced_mean
from jaxrm._core.problem import Problem, Setting, true_demand, updated
from jaxrm._core.seasonal import Memory, SeasonalMarket
from jaxrm._core.tracing import Signature, Trace, is_sealed
from jaxrm._model.forecast import forecast_of
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel
from jaxrm._model.program import Program
from jaxrm._policies.policy import Policy
from jaxrm._simulation.parts import parts, users_classes
from jaxrm._simulation.trial import Trial, TrialState, opening_key

_MOST_NUMBERS = 4096  # kept of one array; a longer one is summed in that many strides
_MARKET_SEASONS, _TRIAL_SEASONS, _DRAWS = 1024, 8, 4  # that a probe plays or draws

Probe = Callable[[PRNGKeyArray], PyTree[Array]]


class Fingerprint(NamedTuple):
    numbers: Float[np.ndarray, " N"]  # equal to within rounding on any machine
    program: str  # a digest of the probes, which holds under one version of jaxrm and JAX

    def matches(self, numbers: Float[np.ndarray, " M"]) -> bool:
        if numbers.shape != self.numbers.shape:
            return False
        return np.allclose(numbers, self.numbers, rtol=1e-4, atol=1e-6, equal_nan=True)


def of_market(market: Market | SeasonalMarket, seasons: int) -> Fingerprint:
    if isinstance(market, Market):
        chooses = isinstance(market.demand, Logit)
        tails = market.demand.weights if chooses else survival(market.demand, 4)
        return _fingerprint([*jax.tree.leaves(market.problem), market.pooled_mean, tails], [])
    probe = functools.partial(_probe_seasons, Environment(market), min(seasons, _MARKET_SEASONS))
    return _fingerprint(jax.tree.leaves(market.problem), [probe])


def of_policy(policy: Policy, trial: Trial, setting: Setting) -> Fingerprint:
    """With the `repr` of a shipped policy, this identifies it. `trial` plays it, prepared."""
    numbers, probes = [], []
    for part in parts(policy):
        if isinstance(part, dist.Distribution | History):  # a repr leaves their numbers out
            numbers += _numbers_in(part.rows if isinstance(part, History) else part)
        elif isinstance(part, DemandModel) and not is_sealed(part):
            probes.append(
                functools.partial(_probe_model, part.bind(setting.problem), setting.problem)
            )
        elif isinstance(part, optax.GradientTransformation):
            probes.append(functools.partial(_probe_optimiser, part))
    if subclassed := list(users_classes(policy)):
        numbers += _numbers_in(subclassed)
        probes.append(functools.partial(_probe_trial, trial, min(setting.seasons, _TRIAL_SEASONS)))
    return _fingerprint(numbers, probes)


def _numbers_in(tree: object) -> list[object]:
    leaves = jax.tree.leaves(in_stable_order(tree))
    return [leaf for leaf in leaves if pytrees.is_array(leaf) or isinstance(leaf, int | float)]


def _fingerprint(numbers: Sequence[object], probes: Sequence[Probe]) -> Fingerprint:
    digest, key = hashlib.sha256(), rng.seed_key(0)
    for probe in probes:
        trace = Trace(probe, Signature.of((key,)), lift=False)
        digest.update(trace.digest.encode())
        numbers = [*numbers, *jax.jit(trace.outputs)([], [key])]
    return Fingerprint(np.concatenate([[], *map(_shortened, numbers)]), digest.hexdigest())


def _shortened(array: object) -> Float[np.ndarray, " N"]:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    flat = np.asarray(array, float).ravel()
    return np.bincount(np.arange(len(flat)) % _MOST_NUMBERS, flat) if len(flat) else flat


def _probe_seasons(env: Environment, seasons: int, key: PRNGKeyArray) -> PyTree[Array]:
    def step(memory: Memory, season: Array) -> tuple[Memory, PyTree[Array]]:
        world = open_season(env, rng.subkey(key, 0, season), season, memory)
        demand = true_demand(world.problem)
        mean, none = traced_mean(demand), 1 - forecast_of(demand).survival(None, 1)
        weights = jnp.linspace(1, 2, mean.size).reshape(mean.shape)
        summary = mean.mean(), (weights * jnp.sqrt(mean)).mean(), 1 + none.mean()
        return world.memory, (summary, world.problem.covariates, world.stock)

    return jax.lax.scan(step, env.default_params.sampler.first_memory(key), jnp.arange(seasons))[1]


def _probe_model(program: Program, problem: Problem, key: PRNGKeyArray) -> PyTree[Array]:
    # Away from 0, so that each covariate's effect shows.
    moved = {name: value + 0.5 for name, value in problem.covariates.items()}
    problem = jax.tree.map(jnp.asarray, updated(problem, covariates=moved))

    def draw(key: PRNGKeyArray) -> PyTree[Array]:
        with isolated(), handlers.trace() as trace:
            forecast = handlers.seed(program, key)(problem)
        sites = (site for site in trace.values() if site["type"] == "sample")
        log_prior = sum(site["fn"].log_prob(site["value"]).sum() for site in sites)
        return forecast.mean, 1 + forecast.survival(None, 2), log_prior

    return jax.lax.map(draw, jax.vmap(lambda index: rng.subkey(key, 0, index))(jnp.arange(_DRAWS)))


def _probe_optimiser(optimiser: optax.GradientTransformation, key: PRNGKeyArray) -> Array:
    def step(
        carry: tuple[Array, optax.OptState], gradient: Array
    ) -> tuple[tuple[Array, optax.OptState], Array]:
        change, state = optimiser.update(gradient, carry[1], carry[0])
        return (carry[0] + change, state), change

    start = jnp.ones(2)
    return jax.lax.scan(step, (start, optimiser.init(start)), rng.normal(key, (64, 2)))[1]


def _probe_trial(trial: Trial, seasons: int, key: PRNGKeyArray) -> PyTree[Array]:
    """The probabilities that a policy gives in each season of one trial, at several stocks."""
    trial = jax.tree.map(lambda x: jnp.asarray(x) if pytrees.is_array(x) else x, trial)

    def step(state: TrialState, season: Array) -> tuple[TrialState, PyTree[Array]]:
        world = open_season(trial.env, opening_key(key, season), season, state.market_memory)
        opened = trial.policy.start_season(world.problem, state.policy, key)

        def act(share: Array) -> Array:
            period = 1 + ((1 - share) * trial.problem.periods).astype(int)
            stock = jnp.ceil(share * world.stock).astype(int)
            return trial.policy.act(world.problem, opened, period, stock, key)[1]

        chances = jax.lax.map(act, jnp.array([1, 0.6, 0.3, 0.05]))
        state, record = trial.season(key, season, state)
        return state, (1 + chances, record.revenue)

    return jax.lax.scan(step, trial.init(key), jnp.arange(seasons))[1]
