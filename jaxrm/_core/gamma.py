"""Exact Gamma draws by Marsaglia and Tsang's (2000) rejection method.

A cell's draw is its first attempt that is accepted, and an attempt's random numbers depend only on
the key, the cell and the attempt's number. So every way of scheduling the attempts gives the same
draws.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrm._core import elementary, loops, rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.batching import batch_last

_USUAL_ATTEMPTS = 5  # all fail with chance 3e-7 at a shape of 1, and 2e-13 at 10
_TILE_ROWS, _TILE_COLUMNS = 10, 256
_SERIES = (-1 / 8, 1 / 7, -1 / 6, 1 / 5, -1 / 4)

Words = UInt32[Array, "2 *lanes"]  # of a key


def gamma(
    key: PRNGKeyArray,
    shape: Float[Array, "P *N"],
    rate: Float[Array, "P *N"],
    least: Tensor | float,
    skipped: Int[Array, ""] | int = 0,
) -> Float[Array, "P *N"]:
    """Gamma(shape, rate) draws.

    `least` is a lower bound on the shapes, the same in every trial. The first `skipped` rows may
    be left at 1.
    """
    flat, words = shape.ravel(), jax.random.key_data(key)[:2]
    if loops.has_fixed_steps():
        cells = jnp.arange(len(flat), dtype=jnp.uint32)
        draws = _lowered(words, cells, flat, _usual_attempts(words, cells, _raised(flat)))
        return draws.reshape(shape.shape) / rate
    return _in_tiles(words, shape, rate, jnp.asarray(least), jnp.asarray(skipped * shape[0].size))


def gamma_pair(
    key: PRNGKeyArray,
    first: Float[Array, "P *N"],
    second: Float[Array, "P *N"],
    least: Tensor | float,
    skipped: Int[Array, ""] | int = 0,
) -> tuple[Float[Array, "P *N"], Float[Array, "P *N"]]:
    """Draws at two shapes, times a common factor. The first over their sum is a Beta draw.

    At small shapes both would underflow, so they are lowered in logs and the larger is kept whole.
    """
    shapes = jnp.stack([first, second], axis=1)
    draws = gamma(key, _raised(shapes), jnp.ones_like(shapes), 1.0, skipped)

    def lowered() -> Float[Array, "P 2 *N"]:
        uniform = rng.to_uniform(rng.bits(key, 0, np.arange(shapes.size).reshape(shapes.shape))[0])
        logs = jnp.where(shapes < 1, jnp.log(uniform) / shapes, 0)
        return draws * jnp.maximum(jnp.exp(logs - logs.max(axis=1, keepdims=True)), 1e-30)

    draws = loops.shortcut(jnp.asarray(least) < 1, lowered, lambda: draws)
    return draws[:, 0], draws[:, 1]


def _raised(shape: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """The method needs a shape of at least 1."""
    return jnp.where(shape < 1, shape + 1, shape)


def _lowered(
    words: Words, cell: ArrayLike, shape: Float[Array, "*N"], draws: Float[Array, "*N"]
) -> Float[Array, "*N"]:
    """Draws at `shape`, from draws at `_raised(shape)`."""
    uniform = rng.to_uniform(rng.threefry(words[0], words[1], 0, cell)[0])
    return jnp.where(shape < 1, jnp.maximum(draws * uniform ** (1 / shape), 1e-37), draws)


def _attempt(
    words: Words, number: ArrayLike, cell: ArrayLike, shape: Float[Array, "*N"]
) -> Float[Array, "*N"]:
    """For shapes of at least 1: a draw, or minus the number of the next attempt. NaN stays NaN."""
    first, second = rng.threefry(words[0], words[1], number, cell)
    d = shape - 1 / 3
    w = rng.to_normal(first) * jax.lax.rsqrt(9 * d)
    # The log acceptance ratio is 3d times what log(1 + w) has beyond its cubic expansion.
    # Subtracting cancels for large shapes, so small w takes the rest of the series instead.
    rest = jnp.where(
        jnp.abs(w) < 1 / 16,
        w**4 * elementary.polynomial(_SERIES, w),
        elementary.log(1 + w) - w * (1 - w * (1 / 2 - w / 3)),
    )
    rejected = (w <= -1) | (elementary.log(rng.to_uniform(second)) >= 3 * d * rest)
    return jnp.where(rejected, -1.0 - jnp.asarray(number), d * (1 + w) ** 3)


def _usual_attempts(words: Words, cell: ArrayLike, shape: Float[Array, " N"]) -> Float[Array, " N"]:
    """One kernel, with no loop. NaN, which is counted as a failed draw, where all are rejected.

    Sharing retries among cells costs as much in launches and bytes as it saves in arithmetic.
    """
    draws = jnp.full_like(shape, jnp.nan)
    for number in range(_USUAL_ATTEMPTS, 0, -1):
        tried = _attempt(words, number, cell, shape)
        draws = jnp.where(tried < 0, draws, tried)
    return draws


@batch_last
def _in_tiles(
    words: Words,
    shape: Float[Array, "..."],
    rate: Float[Array, "..."],
    least: Float[Array, "*lanes"],
    first: Int[Array, "*lanes"],
) -> Float[Array, "..."]:
    """Draw a tile of cells at a time, from the one that holds cell `first`.

    A row of a tile holds `across` cells of every trial, so that it is long however few they are.
    """
    cells, lanes = shape.size // first.size, first.size
    across = min(math.ceil(_TILE_COLUMNS / lanes), math.ceil(cells / _TILE_ROWS))
    tiles = math.ceil(cells / (across * _TILE_ROWS))
    size = across * math.ceil(cells / (across * tiles))
    offsets = np.repeat(np.arange(size, dtype=np.int32), lanes).reshape(-1, across * lanes)
    words, has_small_shapes = jnp.tile(words.reshape(2, lanes), across), least.min() < 1

    def by_lane(array: Float[Array, "..."]) -> Float[Array, "lanes cells"]:
        """Back in `vmap`'s order. Transposing a tile at a time stays within the cache."""
        trailing = range(array.ndim - first.ndim, array.ndim)
        rows = jnp.moveaxis(array, trailing, range(first.ndim)).reshape(lanes, cells)
        return jnp.pad(rows, ((0, 0), (0, tiles * size - cells)), constant_values=1e9)

    given = by_lane(shape), by_lane(rate)

    def draw(tile: Int[Array, ""], table: Float[Array, "tiles R C"]) -> Float[Array, "tiles R C"]:
        cell = tile * size + offsets
        shapes, rates = (
            jax.lax.dynamic_slice_in_dim(each, tile * size, size, 1).T.reshape(cell.shape)
            for each in given
        )
        drawn = _draw_tile(words, cell, _raised(shapes))
        lower = functools.partial(_lowered, words, cell, shapes)
        drawn = jax.lax.cond(has_small_shapes, lower, lambda same: same, drawn)
        return jax.lax.dynamic_update_index_in_dim(table, drawn / rates, tile, 0)

    table = jax.lax.fori_loop(first.min() // size, tiles, draw, jnp.ones((tiles, *offsets.shape)))
    return table.reshape(-1, lanes)[:cells].reshape(shape.shape)


def _draw_tile(
    words: Words, cell: Int[Array, "R C"], shape: Float[Array, "R C"]
) -> Float[Array, "R C"]:
    """Few attempts fail, so each retry serves just the first failure in every column."""

    def first_failed(values: Array, draws: Float[Array, "R C"]) -> Array:
        found = values[-1]
        for row in reversed(range(len(draws) - 1)):
            found = jnp.where(draws[row] < 0, values[row], found)
        return found

    def failing(draws: Float[Array, "R C"]) -> Bool[Array, ""]:
        return (first_failed(draws, draws) < 0).any()

    def retry(draws: Float[Array, "R C"]) -> Float[Array, "R C"]:
        which, wanted, number = (first_failed(each, draws) for each in (cell, shape, -draws))
        tried = elementary.once(_attempt(words, number.astype(jnp.int32), which, wanted))
        return jnp.where((cell == which) & (draws < 0), tried, draws)

    return jax.lax.while_loop(failing, retry, _attempt(words, 1, cell, shape))
