"""One trial's loop as programs over a block of trials, sharded over this host's devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.stages import Wrapped
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrm._core import loops, pytrees
from jaxrm._core.devices import safe_in_batches
from jaxrm._inference.base import Diagnostics
from jaxrm._simulation.machine import AXIS
from jaxrm._simulation.trial import SeasonRecord, TrialState, trial_key

_KEPT_PROGRAMS = 128

Stage = TypeVar("Stage")
Axes = tuple[int | None, ...]  # 0 for each array that differs between trials
Chunk = tuple[TrialState, SeasonRecord, Diagnostics]


class Programs(NamedTuple, Generic[Stage]):
    """Two functions: jitted, on their way to being compiled, or compiled.

    Attributes:
        start: (arrays, seed, indices) -> state
        advance: (arrays, seed, indices, state, first season, count) -> state, seasons, diagnostics
    """

    start: Stage
    advance: Stage


class Shardings(NamedTuple):
    shared: Sharding
    by_trial: Sharding


@functools.cache
def shardings(mesh: Mesh) -> Shardings:
    if mesh.size == 1:
        return Shardings(*[jax.device_put(0, mesh.devices.flat[0]).sharding] * 2)
    return Shardings(NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS)))


def is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


@functools.lru_cache(_KEPT_PROGRAMS)
def one_trial(skeleton: pytrees.Skeleton) -> Programs[Wrapped]:
    """Jitted before it is batched, so that one trace serves blocks of every width."""

    def start(arrays: list[Array], seed: PRNGKeyArray, index: Int[Array, ""]) -> TrialState:
        return skeleton.fill(arrays).init(trial_key(seed, index))

    def advance(
        arrays: list[Array],
        seed: PRNGKeyArray,
        index: Int[Array, ""],
        state: TrialState,
        first: Int[Array, ""],
        count: Int[Array, ""],
        capacity: int,
    ) -> Chunk:
        trial, key = skeleton.fill(arrays), trial_key(seed, index)
        state, seasons = trial.run(key, state, first, count, capacity)
        return state, seasons, state.diagnostics()

    return Programs(jax.jit(start), jax.jit(advance, static_argnums=6))


@functools.lru_cache(_KEPT_PROGRAMS)
def over_trials(
    skeleton: pytrees.Skeleton, axes: Axes, capacity: int, fixed_steps: bool, mesh: Mesh
) -> Programs[Wrapped]:
    def batched(
        function: Callable[..., object], *in_axes: object, donated: Sequence[int] = ()
    ) -> Wrapped:
        function = safe_in_batches(jax.vmap(function, in_axes), mesh.devices.flat[0])
        if mesh.size > 1:
            # Each device loops by itself. Left to XLA, every loop's test would wait for them all.
            specs = jax.tree.map(_spec, in_axes, is_leaf=lambda axis: axis is None)
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs, out_specs=_spec(0), check_vma=False
            )
        sharding = shardings(mesh).by_trial if mesh.size > 1 else None
        return jax.jit(function, out_shardings=sharding, keep_unused=True, donate_argnums=donated)

    one = one_trial(skeleton)

    def advance(*given: object) -> Chunk:
        with loops.fixed_steps(fixed_steps):
            return one.advance(*given, capacity)

    donated = () if fixed_steps else (3,)  # the state, unless a repair may start from it again
    return Programs(
        batched(one.start, list(axes), None, 0),
        batched(advance, list(axes), None, 0, 0, None, None, donated=donated),
    )


def _spec(axis: int | None) -> PartitionSpec:
    return PartitionSpec() if axis is None else PartitionSpec(AXIS)
