"""Running sums and convolutions of short rows, as products of small matrices.

On a CPU those are many times as fast as XLA's own. Cutting a row into blocks skips most of the
zeros of a triangle, and keeps what is built from it within the cache.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._core.elementary import once

_BLOCK, _MOST_BLOCKS = 32, 4
_LANES = 16


def padded_width(size: int) -> int:
    """Rows of this length are twice as quick as slightly shorter ones."""
    return _LANES * math.ceil(max(size, 1) / _LANES)


def running_sum(rows: Float[Array, "*K N"]) -> Float[Array, "*K N"]:
    blocks = _in_blocks(rows)
    count, width = blocks.shape[-2:]
    sums = jnp.matmul(blocks, np.tri(width, dtype=rows.dtype).T, precision="highest")
    later = np.arange(count)[:, None]
    carried = (jnp.where(later > at, sums[..., at, None, -1:], 0) for at in range(count - 1))
    return sum(carried, sums).reshape(*rows.shape[:-1], -1)[..., : rows.shape[-1]]


def convolved(rows: Float[Array, "K J"], other: Float[Array, " N"]) -> Float[Array, "K N"]:
    """The first N terms of each row's convolution with `other`."""
    blocks, size = _in_blocks(rows[:, : len(other)]), len(other)
    count, width = blocks.shape[-2:]
    parts = jnp.matmul(blocks, _lagged(other, width), precision="highest")
    moved = (jnp.pad(parts[:, at], ((0, 0), (at * width, 0)))[:, :size] for at in range(count))
    return functools.reduce(jnp.add, moved)


def _in_blocks(rows: Float[Array, "*K N"]) -> Float[Array, "*K blocks width"]:
    size = rows.shape[-1]
    count = min(max(size // _BLOCK, 1), _MOST_BLOCKS)
    padded = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, -size % count)])
    return padded.reshape(*rows.shape[:-1], count, math.ceil(size / count))


def _lagged(row: Float[Array, " N"], lags: int) -> Float[Array, "lags N"]:
    """Row j is `row` moved j places to the right. Whole slices copy faster than single numbers."""
    padded, starts = once(jnp.pad(row, (lags - 1, 0))), np.arange(lags)[::-1, None]
    axes = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    return jax.lax.gather(padded, starts, axes, row.shape, mode="promise_in_bounds")
