"""Keep fixed-length loops exact: trials that they fail run again, with loops that converge."""

from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxrm._inference.base import Diagnostics
from jaxrm._simulation.block import PlacedBlock, padded
from jaxrm._simulation.programs import Chunk, shardings
from jaxrm._simulation.trial import TrialState

_SHARE, _LEAST_WIDTH = 16, 8  # a repair takes a sixteenth of a block at a time


def repair_block(block: PlacedBlock) -> PlacedBlock:
    """A narrower copy of a block, whose loops converge."""
    width = _repair_width(block)
    narrow = block._replace(width=width, fixed_steps=False)
    return narrow._replace(arrays=_arrays_of(block, block.arrays, np.arange(width)))


class Repaired(NamedTuple):
    """Stands in for a block's compiled `advance`. The old state is needed, so it is not donated."""

    block: PlacedBlock
    advance: Compiled
    exact_advance: Compiled  # of its `repair_block`

    def __call__(
        self,
        arrays: list[Array],
        seed: PRNGKeyArray,
        indices: Int[Array, " N"],
        state: TrialState,
        *seasons: np.int32,
    ) -> Chunk:
        chunk = self.advance(arrays, seed, indices, state, *seasons)
        failed = np.flatnonzero(_failures(chunk[2]) > _failures(_diagnostics(state)))
        width = _repair_width(self.block)
        for first in range(0, len(failed), width):
            rows = padded(failed[first : first + width], width)
            own = (
                _arrays_of(self.block, arrays, rows),
                seed,
                *_take(self.block, (indices, state), rows),
            )
            chunk = _put(chunk, rows, self.exact_advance(*own, *seasons))
        return jax.device_put(chunk, shardings(self.block.mesh).by_trial)


_diagnostics = jax.jit(jax.vmap(TrialState.diagnostics))


def _repair_width(block: PlacedBlock) -> int:
    each = block.width // block.mesh.size
    return block.mesh.size * max(each // _SHARE, min(each, _LEAST_WIDTH))


def _failures(counts: Diagnostics) -> Int[np.ndarray, " N"]:
    return np.sum(
        jax.device_get([counts.unconverged, counts.nonfinite_draws, counts.failed_plans]), 0
    )


def _arrays_of(block: PlacedBlock, arrays: list[Array], rows: Int[np.ndarray, " N"]) -> list[Array]:
    pairs = zip(arrays, block.axes, strict=True)
    return [array if axis is None else _take(block, array, rows) for array, axis in pairs]


def _take(block: PlacedBlock, tree: PyTree[Array], rows: Int[np.ndarray, " N"]) -> PyTree[Array]:
    return jax.device_put(jax.tree.map(lambda x: x[rows], tree), shardings(block.mesh).by_trial)


@jax.jit
def _put(whole: Chunk, rows: Int[Array, " N"], part: Chunk) -> Chunk:
    return jax.tree.map(lambda all, some: all.at[rows].set(some), whole, part)
