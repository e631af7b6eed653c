"""A block of trials that run side by side: its arrays, their place on the devices, and its size."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled, Wrapped
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxrm._compat import xla
from jaxrm._core import devices, pytrees, rng
from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import Recent
from jaxrm._inference.target import Fit
from jaxrm._simulation.programs import Axes, Programs, is_key, one_trial, over_trials, shardings
from jaxrm._simulation.trial import Trial, TrialState

_MOST_SEASONS = 256  # in a chunk
_CHUNK_BYTES = 2**23  # of a chunk's records, on one device
_BYTES_A_CELL = 32  # a draw of demand, and the work of planning against it
_KEPT_PROGRAMS = 128

Inputs = tuple[list[Array], PRNGKeyArray, Int[Array, " N"]]  # the arrays, the seed, the indices

_compiled: Recent[Compiled] = Recent(_KEPT_PROGRAMS)  # by name and signature


class Block(NamedTuple):
    """The arrays that differ between its trials are lists."""

    skeleton: pytrees.Skeleton
    columns: list[np.ndarray | list[np.ndarray]]

    @classmethod
    def alike(cls, trial: Trial) -> "Block":
        return cls(*pytrees.split(trial))

    @classmethod
    def differing(cls, trials: Sequence[Trial], common: object) -> "Block":
        """Trials that share only the arrays in `common`."""
        shared = {id(leaf) for leaf in jax.tree.leaves(common)}
        skeletons, arrays = zip(*map(pytrees.split, trials), strict=True)
        columns = zip(*arrays, strict=True)
        return cls(skeletons[0], [c[0] if id(c[0]) in shared else list(c) for c in columns])

    @property
    def arrays(self) -> list[np.ndarray]:
        """Those of the first trial."""
        return [each[0] if isinstance(each, list) else each for each in self.columns]

    @property
    def axes(self) -> Axes:
        return tuple(0 if isinstance(each, list) else None for each in self.columns)

    def trial_bytes(self) -> int:
        """Roughly what one trial keeps in use. It needs no compiler, and leaves out temporaries."""
        trial = self.skeleton.fill(self.arrays)
        start = one_trial(self.skeleton).start
        state = start.eval_shape(self.arrays, rng.seed_key(0), np.int32(0))  # type: ignore[attr-defined]
        own = state, [each[0] for each in self.columns if isinstance(each, list)]
        held = sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(own))
        cells = trial.problem.prices.size * _rows((state, self.arrays), trial.problem.periods)
        return held + _BYTES_A_CELL * cells + _season_bytes(trial)

    def capacity(self, trials_a_device: int) -> int:
        """The seasons that a chunk can hold."""
        season_bytes = _season_bytes(self.skeleton.fill(self.arrays)) * trials_a_device
        return int(np.clip(_CHUNK_BYTES // season_bytes, 1, _MOST_SEASONS))

    def place(self, mesh: Mesh, width: int, fixed_steps: bool = False) -> "PlacedBlock":
        """Put the arrays on the devices. Copies of the last trial fill the block."""
        shared, by_trial = shardings(mesh)
        arrays = [
            jax.device_put(padded(np.stack(each), width), by_trial)
            if isinstance(each, list)
            else jax.device_put(each, shared)
            for each in self.columns
        ]
        capacity = self.capacity(width // mesh.size)
        return PlacedBlock(self.skeleton, self.axes, capacity, fixed_steps, mesh, width, arrays)


class PlacedBlock(NamedTuple):
    """A block that is ready to run `capacity` seasons at a time."""

    skeleton: pytrees.Skeleton
    axes: Axes
    capacity: int
    fixed_steps: bool
    mesh: Mesh
    width: int
    arrays: list[Array]

    @property
    def jitted(self) -> Programs[Wrapped]:
        return over_trials(self.skeleton, self.axes, self.capacity, self.fixed_steps, self.mesh)

    @property
    def signature(self) -> tuple[object, ...]:
        """Blocks with equal signatures share their compiled programs."""
        return self.jitted, self.width, *map(jax.typeof, self.arrays)

    def inputs(self, seed: PRNGKeyArray, indices: Int[np.ndarray, " N"]) -> Inputs:
        """The arguments of `start`, which are also the first of `advance`."""
        shared, by_trial = shardings(self.mesh)
        indices = padded(indices.astype(np.int32), self.width)
        return self.arrays, jax.device_put(seed, shared), jax.device_put(indices, by_trial)

    def example(self) -> tuple[object, ...]:
        """Arguments with which to lower or export `advance`."""
        inputs = self.inputs(rng.seed_key(0), np.arange(1))
        by_trial = shardings(self.mesh).by_trial
        state = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=by_trial),
            self.jitted.start.eval_shape(*inputs),  # type: ignore[attr-defined]
        )
        return *inputs, state, np.int32(0), np.int32(1)

    def compiler(self, name: str) -> Callable[[], Compiled]:
        """Trace "start" or "advance" now, if no cache has it. Any thread may call the result."""
        key = name, self.signature
        if program := _compiled.get(key):
            return lambda: program
        level = xla.USUAL
        if name == "start":
            lowered = self.jitted.start.lower(*self.inputs(rng.seed_key(0), np.arange(1)))
        else:
            example = self.example()
            lowered = self.jitted.advance.lower(*example)
            # With a Gaussian fit, the program is long and its time goes on products of matrices.
            level = level if pytrees.find(example[3], Fit) else xla.FULL
        compiler = devices.compiler(lowered, self.mesh.devices.flat[0], level)
        return lambda: _compiled.put(key, compiler())

    def compiled_trial_bytes(self) -> int | None:
        """All the memory that one trial needs, by the compiler's account, if it gives one."""
        memory = self.compiler("advance")().memory_analysis()
        return (
            None
            if memory is None
            else math.ceil(device_bytes(memory) * self.mesh.size / self.width)
        )

    def fits(self, saved: Mapping[str, np.ndarray]) -> bool:
        """Whether a state from `state_arrays` is laid out as this block's, or has less room."""
        wanted = jax.tree.leaves_with_path(self.example()[3])
        if len(saved) != len(wanted):
            return False
        for (name, leaf), (path, like) in zip(saved.items(), wanted, strict=True):
            plain = jax.eval_shape(jax.random.key_data, like) if is_key(like) else like
            # Format 1 numbered its arrays, and later ones name them.
            if not name.isdecimal() and name != jax.tree_util.keystr(path):
                return False
            if (leaf.ndim, leaf.dtype) != (plain.ndim, plain.dtype):
                return False
            if np.greater(leaf.shape[1:], plain.shape[1:]).any():
                return False
        return True

    def restore(self, saved: Mapping[str, np.ndarray], blank: TrialState) -> TrialState:
        """A state that `fits`. Room that a longer run adds is left as it is in a `blank` one."""
        leaves, structure = jax.tree.flatten(blank)
        arrays: list[JitInput] = []
        for leaf, like in zip(saved.values(), leaves, strict=True):
            array: Any = np.array(jax.random.key_data(like) if is_key(like) else like)
            array[:, *map(slice, leaf.shape[1:])] = padded(leaf, self.width)
            arrays.append(
                jax.random.wrap_key_data(array, dtype=like.dtype) if is_key(like) else array
            )
        return jax.device_put(jax.tree.unflatten(structure, arrays), shardings(self.mesh).by_trial)


def device_bytes(memory: object) -> int:
    """The peak on one device, from a compiled program's `memory_analysis()`."""
    kinds = ("argument", "output", "temp", "alias")
    arguments, outputs, temporaries, aliased = (
        getattr(memory, f"{x}_size_in_bytes") for x in kinds
    )
    return arguments + outputs + temporaries - aliased


def state_arrays(state: TrialState, trials: int) -> dict[str, np.ndarray]:
    """A block's state as plain arrays without its padding, by their paths in the pytree."""
    return {
        jax.tree_util.keystr(path): np.asarray(jax.random.key_data(x) if is_key(x) else x)[:trials]
        for path, x in jax.tree.leaves_with_path(state)
    }


def padded(array: np.ndarray, width: int) -> np.ndarray:
    return array[np.minimum(np.arange(width), len(array) - 1)]


def _rows(arrays: PyTree[Array], periods: int) -> int:
    """A trial that has no array over the periods pools them, and never works on the whole grid."""
    return periods if any(periods in each.shape for each in jax.tree.leaves(arrays)) else 1


def _season_bytes(trial: Trial) -> int:
    """At most this much is recorded of a season."""
    periods, _, *products = trial.problem.shape
    numbers = 4 * math.prod(products) + np.size(trial.problem.stock)
    return 4 * (
        9 + len(trial.metrics) + 7 * trial.counts_by_season + trial.keep_periods * periods * numbers
    )
