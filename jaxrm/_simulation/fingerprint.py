"""Tell whether two markets or policies compute the same.

A digest says so exactly, under one version of each library. To outlive a release, shipped parts are
known by their settings, and a user's functions by their outputs on fixed inputs.
"""

from __future__ import annotations

import functools
import hashlib
import types
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrm._compat.distributions import in_stable_order
from jaxrm._core import pytrees, rng
from jaxrm._core.choice import Logit
from jaxrm._core.compiling import cached_jit
from jaxrm._core.environment import Environment, open_season
from jaxrm._core.lazy import optax
from jaxrm._core.market import Market, survival, traced_mean
from jaxrm._core.problem import Problem, true_demand, updated
from jaxrm._core.reactive import ReactiveMarket
from jaxrm._core.samplers import AnyMarket, Sampler, TableSampler
from jaxrm._core.seasonal import Memory
from jaxrm._core.setting import at_random_prices
from jaxrm._core.tracing import Trace, is_sealed, without_addresses
from jaxrm._model.forecast import forecast_of
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel
from jaxrm._model.program import Program
from jaxrm._model.traced import TracedProgram
from jaxrm._policies.policy import Policy, shown_to
from jaxrm._simulation.parts import parts, users_classes
from jaxrm._simulation.trial import Trial, TrialState, opening_key

_MOST_NUMBERS = 4096  # kept of one array; a longer one is summed in that many strides
_SKETCH = 8  # numbers
_MARKET_SEASONS, _TRIAL_SEASONS, _DRAWS = 1024, 8, 4  # that a probe plays or draws
_ROUNDING = 1e-5  # between machines, in a sketch

Numbers = Float[np.ndarray, " N"]


class Fingerprint(NamedTuple):
    """Numbers that the host computed are kept apart, since they round by the machine."""

    digest: str
    sketch: list[float]

    def matches(self, other: Fingerprint) -> bool:
        close = np.allclose(self.sketch, other.sketch, rtol=0, atol=_ROUNDING, equal_nan=True)
        return self.digest == other.digest and close


def same_outputs(first: Numbers, second: Numbers) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-4, 1e-6, equal_nan=True)


def of_market(market: AnyMarket, example: AnyMarket, sampler: Sampler) -> Fingerprint:
    """`example` is the market or, if that is random, one draw, which `sampler` plays."""
    held = _flattened(market)
    numbers = [each for each in held if pytrees.is_array(each)]
    if isinstance(example, Market):
        numbers.append(example.pooled_mean)
    if isinstance(sampler, TableSampler):  # a user's distribution may read more than its parameters
        numbers.append(sampler.thresholds[..., :2])
    return Fingerprint(
        _digest(np.shape(x) if pytrees.is_array(x) else x for x in held), _sketch(numbers)
    )


def of_policy(policy: Policy, prepared: Policy) -> Fingerprint:
    """As it was prepared for one run. It traces nothing."""
    traces = [each for each in parts(prepared) if isinstance(each, Trace)]
    numbers = [] if is_sealed(policy) else pytrees.split(prepared)[1]
    return Fingerprint(_digest([*_flattened(policy), *traces]), _sketch(numbers))


def users_programs(policy: Policy, problem: Problem) -> list[Program]:
    """Its models that hold a user's code, as they stand."""
    models = (each for each in parts(policy) if isinstance(each, DemandModel))
    return [each.bind(problem) for each in models if not is_sealed(each)]


def digest_of(
    policy: Policy, prepared: Policy, programs: Sequence[Program], *others: object
) -> str:
    """It covers every number that a user wrote, and none that a policy computed."""
    written = [each.constants for each in programs if isinstance(each, TracedProgram)]
    traces = [each for each in parts([prepared, programs]) if isinstance(each, Trace)]
    return _digest([*_flattened(policy), *traces, *parts([written, others])])


def market_outputs(market: AnyMarket, env: Environment, seasons: int) -> Numbers:
    probed: tuple
    if isinstance(market, ReactiveMarket):
        probed = at_random_prices(env)[:2]
    elif not isinstance(market, Market):
        probed = _probe_seasons(env, min(seasons, _MARKET_SEASONS), rng.seed_key(0))
    elif isinstance(market.demand, Logit):
        probed = _of_choice(market.demand)
    else:
        probed = market.pooled_mean, survival(market.demand, 4)
    single = [1] * getattr(market, "single_request", False)
    return _joined(jax.tree.leaves((market.problem, probed, single)))


def policy_outputs(
    policy: Policy, programs: Sequence[Program], trial: Trial, problem: Problem, seasons: int
) -> Numbers:
    """With the `repr` of a shipped policy, this identifies it. `trial` plays it, prepared."""
    numbers, key = [], rng.seed_key(0)
    for part in parts(policy):
        if isinstance(part, dist.Distribution | History):  # a repr leaves their numbers out
            numbers += _numbers_in(part.rows if isinstance(part, History) else part)
        elif _is_optimiser(part):
            numbers.append(_probe_optimiser(part, key))
    for program in programs:
        numbers += jax.tree.leaves(
            (getattr(program, "constants", ()), _probe_model(program, problem, key))
        )
    if subclassed := list(users_classes(policy)):
        numbers += _numbers_in(subclassed)
        numbers += jax.tree.leaves(_probe_trial(trial, min(seasons, _TRIAL_SEASONS), key))
    return _joined(numbers)


def _flattened(value: object) -> list[Any]:
    """The parts of an object, with what its distributions hold."""
    found: list[object] = []
    for part in parts(value):
        found.append(part)
        if isinstance(part, dist.Distribution):
            skeleton, arrays = pytrees.split(part)
            found += [str(skeleton.structure), *_numbers_in(skeleton.fill(arrays))]
    return found


def _is_optimiser(part: object) -> bool:
    """Without importing optax, which is slow."""
    return any(kind.__name__ == "GradientTransformation" for kind in type(part).__mro__)


def _digest(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if pytrees.is_array(value):
            digest.update(f"{np.shape(value)}".encode() + _plain(value).tobytes())
        elif isinstance(value, Trace | str | bytes | int | float | range | None) or _is_shape(
            value
        ):
            digest.update(without_addresses(repr(value)).encode())
        else:
            named = value if isinstance(value, type | types.FunctionType) else type(value)
            digest.update(named.__name__.encode())
    return digest.hexdigest()[:32]


def _is_shape(value: object) -> bool:
    return type(value) is tuple and all(type(each) is int for each in value)


def _sketch(arrays: Iterable[object]) -> list[float]:
    """Random projections of the numbers, each array on its own scale, and of those scales."""
    total, random = np.zeros(_SKETCH), np.random.default_rng(0)
    for array in arrays:
        flat = _shortened(np.nan_to_num(_plain(array), posinf=0, neginf=0))
        weights = random.standard_normal((_SKETCH, len(flat) + 1))
        if norm := np.linalg.norm(flat):
            total += weights @ np.append(flat / norm, np.log(2 * norm))
    return total.tolist()


def _numbers_in(tree: object) -> list[object]:
    leaves = jax.tree.leaves(in_stable_order(tree))
    return [leaf for leaf in leaves if pytrees.is_array(leaf) or isinstance(leaf, int | float)]


def _joined(arrays: Iterable[object]) -> Numbers:
    return np.concatenate([[], *(_shortened(_plain(each)) for each in arrays)])


def _plain(array: object) -> np.ndarray:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array, float)


def _shortened(array: np.ndarray) -> Numbers:
    flat = array.ravel()
    return np.bincount(np.arange(len(flat)) % _MOST_NUMBERS, flat) if len(flat) else flat


def _of_choice(choice: Logit) -> tuple[Array, Array]:
    return jnp.asarray(choice.arrivals), choice.weights


def _uneven_mean(table: Array) -> Float[Array, ""]:
    """It also changes when two cells swap."""
    return (jnp.linspace(1, 2, table.size) * jnp.sqrt(table.ravel())).mean()


# They run once, and in full float32, so that an accelerator gives what a CPU does.
_probe = functools.partial(cached_jit, optimisation=0)


@_probe
def _probe_seasons(env: Environment, seasons: int, key: PRNGKeyArray) -> PyTree[Array]:
    def step(memory: Memory, season: Array) -> tuple[Memory, PyTree[Array]]:
        world = open_season(env, rng.subkey(key, 0, season), season, memory)
        summary: tuple[Array, ...] = ()
        if isinstance(demand := true_demand(world.problem), Logit):
            summary = tuple(map(_uneven_mean, _of_choice(demand)))
        elif isinstance(demand, dist.Distribution):
            mean, none = traced_mean(demand), 1 - forecast_of(demand).survival(None, 1)
            summary = mean.mean(), _uneven_mean(mean), 1 + none.mean()
        return world.memory, (summary, world.problem.covariates, world.stock)

    return jax.lax.scan(step, env.default_params.sampler.first_memory(key), jnp.arange(seasons))[1]


@_probe
def _probe_model(program: Program, problem: Problem, key: PRNGKeyArray) -> PyTree[Array]:
    # Away from 0, so that each covariate's effect shows.
    problem = updated(problem, covariates={k: x + 0.5 for k, x in problem.covariates.items()})
    layout = program.layout

    def at(latents: Array) -> PyTree[Array]:
        chosen = program.given(layout.combinations[-1]) if layout.discrete else program
        run = chosen.run(problem, latents)
        if run.result.choice is not None:
            return _of_choice(run.result.choice), run.log_density
        return run.result.mean, 1 + run.result.survival(None, 2), run.log_density

    return jax.lax.map(at, rng.normal(key, (_DRAWS, layout.size)))


@_probe
def _probe_optimiser(optimiser: optax.GradientTransformation, key: PRNGKeyArray) -> Array:
    def step(
        carry: tuple[Array, optax.OptState], gradient: Array
    ) -> tuple[tuple[Array, optax.OptState], Array]:
        change, state = optimiser.update(gradient, carry[1], carry[0])
        return (carry[0] + change, state), change

    start = jnp.ones(2)
    return jax.lax.scan(step, (start, optimiser.init(start)), rng.normal(key, (64, 2)))[1]


@_probe
def _probe_trial(trial: Trial, seasons: int, key: PRNGKeyArray) -> PyTree[Array]:
    """The probabilities that a policy gives in each season of one trial, at several stocks."""

    def step(state: TrialState, season: Array) -> tuple[TrialState, PyTree[Array]]:
        world = open_season(trial.env, opening_key(key, season), season, state.market_memory)
        problem = shown_to(trial.policy, world.problem)
        opened = trial.policy.start_season(problem, state.policy, key)

        def act(share: Array) -> Array:
            period = 1 + ((1 - share) * problem.periods).astype(int)
            stock = jnp.ceil(share * world.stock).astype(int)
            return trial.policy.act(problem, opened, period, stock, key)[1]

        chances = jax.lax.map(act, jnp.array([1, 0.6, 0.3, 0.05]))
        state, record = trial.season(key, season, state)
        return state, (1 + chances, record.revenue)

    return jax.lax.scan(step, trial.init(key), jnp.arange(seasons))[1]
