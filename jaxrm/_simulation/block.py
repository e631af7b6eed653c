"""Turn one trial's loop into programs for a block of trials, sharded over this host's devices."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrm._compat import xla
from jaxrm._compat.lapack import one_matrix_at_a_time
from jaxrm._core import cache, pytrees, rng
from jaxrm._core.compiling import PendingProgram, key_of
from jaxrm._simulation.machine import AXIS
from jaxrm._simulation.trial import Trial, TrialState, trial_key

_MOST_SEASONS = 256  # seasons in a chunk
_CHUNK_BYTES = 2**23
_BYTES_A_CELL = 32  # a draw of demand, and the work of planning against it
_KEPT_PROGRAMS = 128


class Block(NamedTuple):
    """Trials that run side by side. The arrays that differ between them are lists."""

    skeleton: pytrees.Skeleton
    columns: list[Any]

    @classmethod
    def alike(cls, trial: Trial) -> "Block":
        return cls(*pytrees.split(trial))

    @classmethod
    def differing(cls, trials: Sequence[Trial], common: Any) -> "Block":
        """Trials that share only the arrays in `common`."""
        shared = {id(leaf) for leaf in jax.tree.leaves(common)}
        skeletons, arrays = zip(*map(pytrees.split, trials), strict=True)
        columns = zip(*arrays, strict=True)
        return cls(skeletons[0], [c[0] if id(c[0]) in shared else list(c) for c in columns])

    @property
    def arrays(self) -> list[Any]:
        """Those of the first trial."""
        return [each[0] if isinstance(each, list) else each for each in self.columns]

    def trial_bytes(self) -> int:
        """Roughly the memory that one trial needs, before any compiler has seen it."""
        varies = [isinstance(each, list) for each in self.columns]
        key = key_of(("bytes", self.skeleton, varies, [str(jax.typeof(x)) for x in self.arrays]))
        if key and (stored := cache.read(key)):
            return int(stored)
        size = self._traced_bytes()
        if key:
            cache.write(key, str(size).encode())
        return size

    def _traced_bytes(self) -> int:
        trial = self.skeleton.fill(self.arrays)
        state = _one_trial(self.skeleton).start.eval_shape(self.arrays, *_any_trial())
        own = state, [each[0] for each in self.columns if isinstance(each, list)]
        held = sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(own))
        cells = trial.problem.prices.size * _rows((state, self.arrays), trial.problem.periods)
        return held + _BYTES_A_CELL * cells + _season_bytes(trial)

    def place(self, mesh: Mesh, width: int) -> "PlacedBlock":
        """Put the arrays on the devices. Copies of the last trial fill the block."""
        shared, split = _shardings(mesh)
        axes = tuple(0 if isinstance(each, list) else None for each in self.columns)
        arrays = [
            jax.device_put(padded(np.stack(each), width), split)
            if isinstance(each, list)
            else jax.device_put(each, shared)
            for each in self.columns
        ]
        season_bytes = _season_bytes(self.skeleton.fill(self.arrays)) * width // mesh.size
        capacity = int(np.clip(_CHUNK_BYTES // season_bytes, 1, _MOST_SEASONS))
        return PlacedBlock(
            _programs(self.skeleton, axes, mesh, capacity),
            (self.skeleton, axes, capacity),
            arrays,
            mesh,
            width,
            capacity,
        )


class Programs(NamedTuple):
    """Jitted, lowered or compiled functions.

    Attributes:
        start: (arrays, seed, indices) -> state
        advance: (arrays, seed, indices, state, first season, count) -> state, seasons, diagnostics
    """

    start: Any
    advance: Any


class PlacedBlock(NamedTuple):
    """A block that is ready to run `capacity` seasons at a time."""

    jitted: Programs
    recipe: tuple[object, ...]  # what `jitted` was built from
    arrays: list[Array]
    mesh: Mesh
    width: int
    capacity: int

    @property
    def signature(self) -> tuple[Any, ...]:
        """Blocks with equal signatures share their compiled programs."""
        return self.jitted, self.width, *map(jax.typeof, self.arrays)

    def inputs(self, seed: PRNGKeyArray, indices: Int[np.ndarray, " N"]) -> tuple[Any, ...]:
        """The arguments of `start`, which are also the first of `advance`."""
        shared, split = _shardings(self.mesh)
        indices = padded(indices.astype(np.int32), self.width)
        return self.arrays, jax.device_put(seed, shared), jax.device_put(indices, split)

    def example(self) -> tuple[Any, ...]:
        """Arguments with which to lower or export `advance`."""
        inputs = self.inputs(rng.seed_key(0), np.arange(1))
        return *inputs, self.jitted.start.eval_shape(*inputs), np.int32(0), np.int32(1)

    def pending(self) -> Programs:
        """Both programs, each loaded from the cache, or traced and ready to compile."""
        inputs = self.inputs(rng.seed_key(0), np.arange(1))
        devices = list(self.mesh.devices.flat)
        options = xla.cpu_options() if devices[0].platform == "cpu" else {}
        recipe = self.recipe, self.width, [str(jax.typeof(each)) for each in self.arrays]
        lowerings = Programs(
            lambda: self.jitted.start.lower(*inputs),
            lambda: self.jitted.advance.lower(*self.example()),
        )
        return Programs(
            *(
                PendingProgram((name, recipe), lower, devices, options)
                for name, lower in lowerings._asdict().items()
            )
        )

    def restore(self, saved: Mapping[str, np.ndarray]) -> TrialState | None:
        """The state from what `state_arrays` gave, or None if it is now laid out otherwise."""
        wanted, structure = jax.tree.flatten_with_path(self.example()[3])
        if len(saved) != len(wanted):
            return None
        arrays = []
        for (name, leaf), (path, like) in zip(saved.items(), wanted, strict=True):
            plain = jax.eval_shape(jax.random.key_data, like) if _is_key(like) else like
            # Format 1 numbered its arrays, and format 2 names them.
            if not name.isdecimal() and name != jax.tree_util.keystr(path):
                return None
            if (leaf.shape[1:], leaf.dtype) != (plain.shape[1:], plain.dtype):
                return None
            array = padded(leaf, self.width)
            arrays.append(
                jax.random.wrap_key_data(array, dtype=like.dtype) if _is_key(like) else array
            )
        return jax.device_put(jax.tree.unflatten(structure, arrays), _shardings(self.mesh)[1])


def state_arrays(state: TrialState, trials: int) -> dict[str, np.ndarray]:
    """A block's state as plain arrays without its padding, by their paths in the pytree."""
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path): _plain(leaf)[:trials] for path, leaf in leaves}


def padded(array: np.ndarray, width: int) -> np.ndarray:
    return array[np.minimum(np.arange(width), len(array) - 1)]


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _plain(array: Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array)


def _any_trial() -> tuple[PRNGKeyArray, np.int32]:
    return rng.seed_key(0), np.int32(0)


def _rows(arrays: Any, periods: int) -> int:
    """A trial that has no array over the periods pools them, and never works on the whole grid."""
    return periods if any(periods in each.shape for each in jax.tree.leaves(arrays)) else 1


def _season_bytes(trial: Trial) -> int:
    """At most this much is recorded of a season."""
    periods, _, *products = trial.problem.shape
    numbers = 4 * math.prod(products) + np.size(trial.problem.stock)
    return 4 * (8 + trial.keep_periods * periods * numbers)


@functools.cache
def _shardings(mesh: Mesh) -> tuple[Any, Any]:
    """For what all trials share, and for what is split by trial."""
    if mesh.size == 1:
        return (jax.device_put(0, mesh.devices.flat[0]).sharding,) * 2
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS))


@functools.lru_cache(_KEPT_PROGRAMS)
def _one_trial(skeleton: pytrees.Skeleton) -> Programs:
    """Jitted before it is batched, so that one trace serves blocks of every width."""

    def start(arrays: list[Array], seed: PRNGKeyArray, index: Array) -> TrialState:
        trial, key = skeleton.fill(arrays), trial_key(seed, index)
        state = like = trial.init(key)
        # A Python 0 in a user's state may become a float; only a season's trace can tell.
        if any(jax.typeof(x).weak_type and x.dtype.kind == "i" for x in jax.tree.leaves(state)):
            like = jax.eval_shape(lambda: trial.season(key, jnp.zeros((), int), state)[0])
        return jax.tree.map(lambda x, y: x if _is_key(x) else x.astype(y.dtype), state, like)

    def advance(
        arrays: list[Array],
        seed: PRNGKeyArray,
        index: Array,
        state: TrialState,
        first: Array,
        count: Array,
        capacity: int,
    ) -> tuple[Any, ...]:
        trial, key = skeleton.fill(arrays), trial_key(seed, index)
        state, seasons = trial.run(key, state, first, count, capacity)
        return state, seasons, state.diagnostics()

    return Programs(jax.jit(start), jax.jit(advance, static_argnums=6))


@functools.lru_cache(_KEPT_PROGRAMS)
def _programs(
    skeleton: pytrees.Skeleton, axes: tuple[Any, ...], mesh: Mesh, capacity: int
) -> Programs:
    def over_trials(function: Callable[..., Any], *in_axes: Any) -> Any:
        function = one_matrix_at_a_time(jax.vmap(function, in_axes), mesh.devices.flat[0].platform)
        if mesh.size > 1:
            # Each device loops by itself. Left to XLA, every loop's test would wait for them all.
            specs = jax.tree.map(_spec, in_axes, is_leaf=lambda axis: axis is None)
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs, out_specs=_spec(0), check_vma=False
            )
        return jax.jit(function, out_shardings=_shardings(mesh)[1], keep_unused=True)

    one = _one_trial(skeleton)
    return Programs(
        over_trials(one.start, list(axes), None, 0),
        over_trials(
            lambda *given: one.advance(*given, capacity), list(axes), None, 0, 0, None, None
        ),
    )


def _spec(axis: int | None) -> PartitionSpec:
    return PartitionSpec() if axis is None else PartitionSpec(AXIS)
