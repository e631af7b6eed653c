"""Visit a history a chunk at a time, whether it is kept as statistics by cell or row by row.

Either way a chunk's counts lie in an array [B, W]: B blocks of W slots. Statistics are one block,
whose slots are the grid's cells, each weighted by its repeats.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxrm._core.batching import batch_max
from jaxrm._data.rows import EMPTY, Block, Cells, Covariates, Rows
from jaxrm._data.statistics import SellOuts, Statistics
from jaxrm._model.bound import BoundModel
from jaxrm._model.program import Latents

Data = Statistics | Rows
Slots = Float[Array, "B W"]
Carry = TypeVar("Carry")

_CHUNK_SLOTS, _CHUNK_NUMBERS = 256, 2**21
_MANY_SLOTS = 2**14  # a simulation fits many small histories at once, and a file is one large one


class Level(NamedTuple):
    """Of each season. With a deviation, the likelihood is averaged over that spread."""

    mean: Float[Array, " S"]
    deviation: Float[Array, " S"] | None


class Chunk(NamedTuple):
    data: Statistics | Block
    first: Int[Array, ""] | int  # its first block

    def each(self, function: Callable[..., PyTree[Array]], *by_block: Array) -> PyTree[Array]:
        """`function(covariates, cells, *by_block)` for each block."""
        if isinstance(self.data, Statistics):
            found = function({}, None, *(each[0] for each in by_block))
            return jax.tree.map(lambda each: each[None], found)
        return jax.vmap(function)(self.data.covariates, self.data.cells, *by_block)

    def of(self, table: Float[Array, "blocks *X"]) -> Float[Array, "B *X"]:
        """This chunk's part of a table over all blocks."""
        size = 1 if isinstance(self.data, Statistics) else len(self.data.count)
        return jax.lax.dynamic_slice_in_dim(table, self.first, size)

    def written(self, tables: PyTree[Array], parts: PyTree[Array]) -> PyTree[Array]:
        update = jax.lax.dynamic_update_slice_in_dim
        return jax.tree.map(lambda table, part: update(table, part, self.first, 0), tables, parts)

    def by_season(self, table: Float[Array, "S *X"]) -> Float[Array, "B *X"]:
        assert isinstance(self.data, Block)
        return table[self.data.season]

    def linked(self, model: BoundModel, position: Latents, level: Level | None) -> Slots:
        found = self.each(lambda known, cells: linked(model, position, known, cells))
        return found if level is None else found + self.by_season(level.mean)[:, None]

    def log_likelihood(
        self, model: BoundModel, linked: Slots, latents: Float[Array, " P"], level: Level | None
    ) -> Float[Array, ""]:
        """Up to a constant. `latents` are those of the likelihood's parameters."""
        likelihood, parameters, data = model.likelihood, model.parameters(latents), self.data
        if isinstance(data, Statistics):
            mean = likelihood.inverse_link(linked.reshape(model.shape))
            return likelihood.log_history(data, mean, parameters)
        # Empty slots get a harmless mean: NaN under a mask would still poison gradients.
        whole = data.cells.index != EMPTY
        nodes = jnp.where(whole, linked, 0)[None]
        if level is not None and level.deviation is not None:
            nodes += np.array([-1, 1])[:, None, None] * self.by_season(level.deviation)[:, None]
        means, total = likelihood.inverse_link(nodes), jnp.zeros(())
        log_pmf = likelihood.log_pmf(data.count, means, **parameters)
        if data.censored is not None:
            table = SellOuts.where((whole & data.censored).ravel(), data.count.ravel())
            tails = jax.vmap(likelihood.log_sell_outs, (None, 0, None, 0))
            flat = means.reshape(len(nodes), -1), parameters, log_pmf.reshape(len(nodes), -1)
            whole, total = whole & ~data.censored, tails(table, *flat).sum()
        return (total + jnp.where(whole, log_pmf, 0).sum()) / len(nodes)


def linked(
    model: BoundModel, position: Latents, covariates: Covariates, cells: Cells | None
) -> Float[Array, " W"]:
    """The linked mean at some cells, before any level."""
    found = model.predictor.linked(position, covariates, cells)
    return found if cells is None or cells.shift is None else found + cells.shift


def shape_of(data: Data) -> tuple[int, ...]:
    """The blocks, and the slots in each."""
    return (1, data.exposure.size) if isinstance(data, Statistics) else data.blocks.count.shape


def fold(
    model: BoundModel, data: Data, step: Callable[[Chunk, Carry], Carry], start: Carry
) -> Carry:
    """Over the blocks in use, in bounded memory."""
    if isinstance(data, Statistics):
        return step(Chunk(data, 0), start)
    blocks, width = shape_of(data)
    slots = _CHUNK_SLOTS * (8 if blocks * width >= _MANY_SLOTS else 1)
    latents = model.size if model.own_shape is None else model.own_shape[1]
    most = min(slots // width, _CHUNK_NUMBERS // (latents * model.predictor.cells_visited(width)))
    size = min(2 ** int(np.log2(max(most, 1))), blocks)

    def one(index: Int[Array, ""], carry: Carry) -> Carry:
        first = index * size
        some = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), data.blocks)
        return step(Chunk(some, first), carry)

    return jax.lax.fori_loop(0, -(-batch_max(data.used) // size), one, start)
