"""Compile a trial for a block of trial indices, once for each skeleton and set of shapes."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxrm import _tree
from jaxrm._inference.base import Diagnostics
from jaxrm._lapack import one_matrix_at_a_time
from jaxrm._simulation.trial import Seasons, Trial, TrialState, trial_key


class Block(NamedTuple):
    """Trials that run side by side. Arrays that differ between them have a leading axis."""

    skeleton: _tree.Skeleton
    axes: tuple[int | None, ...]
    arrays: list[Any]

    @classmethod
    def of(cls, trials: list[Trial]) -> "Block":
        """From one trial that all share, or one for each."""
        skeletons, arrays = zip(*map(_tree.split, trials), strict=True)
        columns = list(zip(*arrays, strict=True))
        shared = [all(each is column[0] for each in column) for column in columns]
        stacked = [c[0] if same else np.stack(c) for c, same in zip(columns, shared, strict=True)]
        axes = tuple(None if same else 0 for same in shared)
        return cls(skeletons[0], axes, jax.device_put(stacked))

    def _map(self, function: Any, seed: Array, indices: Array, *batched: Any) -> Any:
        def one(arrays: list[Any], index: Array, *rest: Any) -> Any:
            return function(self.skeleton.fill(arrays), trial_key(seed, index), *rest)

        in_axes = (list(self.axes), *[0] * (1 + len(batched)))
        return one_matrix_at_a_time(jax.vmap(one, in_axes))(self.arrays, indices, *batched)

    def start(self, seed: Array, indices: Int[Any, " B"]) -> TrialState:
        return _start(self.skeleton, self.axes, self.arrays, seed, indices)

    def advance(
        self,
        seed: Array,
        indices: Int[Any, " B"],
        state: TrialState,
        first: int,
        count: int,
        room: int,
    ) -> tuple[TrialState, Seasons, Diagnostics]:
        return _advance(
            self.skeleton, self.axes, room, self.arrays, seed, indices, state, first, count
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(skeleton: Any, axes: Any, arrays: Any, seed: Array, indices: Array) -> TrialState:
    return Block(skeleton, axes, arrays)._map(Trial.init, seed, indices)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _advance(
    skeleton: Any,
    axes: Any,
    room: int,
    arrays: Any,
    seed: Array,
    indices: Array,
    state: TrialState,
    first: Array,
    count: Array,
) -> tuple[TrialState, Seasons, Diagnostics]:
    def one(trial: Trial, key: Array, state: TrialState) -> tuple[TrialState, Seasons, Diagnostics]:
        state, seasons = trial.run(key, state, first, count, room)
        return state, seasons, state.diagnostics()

    return Block(skeleton, axes, arrays)._map(one, seed, indices, state)
