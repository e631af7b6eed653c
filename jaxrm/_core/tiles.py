"""Work on a table's later rows alone, in tiles whose inner loops are long and stay in the cache."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

_COLUMNS, _ROWS = 256, 10  # of a tile, roughly

Cellwise = Callable[..., Float[Array, "*N"]]  # of a trial's own numbers, cells' indices and values


def in_tiles(
    function: Cellwise,
    own: Sequence[Shaped[Array, "*lanes"]],
    tables: Sequence[Float[Array, "..."]],
    skipped: Int[Array, "*lanes"],
) -> Float[Array, "..."]:
    """`loops.each_cell`, on tables laid out [P, *N, *lanes]; see `batch_last`.

    A row of a tile holds `across` cells of every trial, so that it is long however few they are.
    """
    shape, lanes = tables[0].shape, skipped.size
    cells = math.prod(shape) // lanes
    across = min(math.ceil(_COLUMNS / lanes), math.ceil(cells / _ROWS))
    tiles = max(math.ceil(cells / (across * _ROWS)), 1)
    if tiles <= shape[0] <= 2 * tiles:  # one row of the table each, so that none is done in vain
        tiles = shape[0]
    size = across * math.ceil(cells / (across * tiles))
    offsets = np.repeat(np.arange(size, dtype=np.int32), lanes).reshape(-1, across * lanes)
    own = [jnp.tile(each.ravel(), across) for each in own]

    def by_lane(array: Float[Array, "..."]) -> Float[Array, "lanes cells"]:
        """Back in `vmap`'s order. Transposing a tile at a time stays within the cache."""
        trailing = range(array.ndim - skipped.ndim, array.ndim)
        rows = jnp.moveaxis(array, trailing, range(skipped.ndim)).reshape(lanes, cells)
        return jnp.pad(rows, ((0, 0), (0, tiles * size - cells)), constant_values=1)

    given = [by_lane(each) for each in tables]

    def fill(tile: Int[Array, ""], table: Float[Array, "tiles R C"]) -> Float[Array, "tiles R C"]:
        parts = (jax.lax.dynamic_slice_in_dim(each, tile * size, size, 1) for each in given)
        found = function(own, tile * size + offsets, *(x.T.reshape(offsets.shape) for x in parts))
        return jax.lax.dynamic_update_index_in_dim(table, found, tile, 0)

    first = skipped.min() * (cells // shape[0]) // size
    table = jax.lax.fori_loop(first, tiles, fill, jnp.ones((tiles, *offsets.shape)))
    return table.reshape(-1, lanes)[:cells].reshape(shape)
