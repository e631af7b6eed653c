"""Exact samplers that are cheap inside a compiled loop.

On a CPU, `jax.random` runs Threefry as a rolled loop, which cannot fuse with what uses its bits.
The same cipher written out costs a quarter as much, and a gamma draw a fifteenth.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxrm._core import elementary, loops
from jaxrm._core.arrays import Tensor
from jaxrm._core.batching import batch_max

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_VECTOR = 16  # float32 lanes of the widest CPU registers
_RETRY_ROWS = 6
_USUAL_RETRIES = 5


def bits(key: PRNGKeyArray, stream: ArrayLike, index: ArrayLike) -> tuple[UInt32[Array, "*N"], ...]:
    """Two random words for each pair of counters: Threefry-2x32-20 (Salmon et al., 2011)."""
    first, second, *_ = jax.random.key_data(key)  # some generators' keys have four words
    keys = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    x, y = jnp.uint32(stream) + keys[0], jnp.uint32(index) + keys[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + keys[(group + 1) % 3], y + keys[(group + 2) % 3] + np.uint32(group + 1)
    return x, y


def subkey(key: PRNGKeyArray, stream: ArrayLike, index: ArrayLike = 0) -> PRNGKeyArray:
    """An independent key for each pair of counters."""
    return jax.random.wrap_key_data(jnp.stack(bits(key, stream, index), -1), impl="threefry2x32")


def seed_key(seed: int) -> PRNGKeyArray:
    """A key from all 64 bits of a seed, whatever generator JAX is set to."""
    words = jnp.asarray(np.array(divmod(seed, 2**32), np.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def to_uniform(word: UInt32[Array, "*N"]) -> Float[Array, "*N"]:
    """Strictly between 0 and 1."""
    return ((word >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def _to_normal(word: UInt32[Array, "*N"]) -> Float[Array, "*N"]:
    return elementary.normal_quantile(to_uniform(word))


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    index = np.arange(math.prod(shape)).reshape(shape)
    return _to_normal(bits(key, 0, index)[0])


def _propose(key: PRNGKeyArray, stream: ArrayLike, shape: Float[Array, " N"]) -> Float[Array, " N"]:
    """One attempt of Marsaglia and Tsang (2000) for shapes of at least 1; -1 where it fails."""
    first, second = bits(key, stream, np.arange(len(shape)))
    x, d = _to_normal(first), shape - 1 / 3
    w = x * jax.lax.rsqrt(9 * d)
    # The log acceptance ratio is 3d times what log(1 + w) has beyond its cubic expansion.
    # Subtracting cancels for large shapes, so small w takes the rest of the series instead.
    series = w**4 * (-1 / 4 + w * (1 / 5 + w * (-1 / 6 + w * (1 / 7 - w / 8))))
    rest = jnp.where(
        jnp.abs(w) < 1 / 16, series, elementary.log(1 + w) - w * (1 - w * (1 / 2 - w / 3))
    )
    accepted = (w > -1) & (to_uniform(second) < jnp.exp(3 * d * rest))
    return jnp.where(accepted, d * (1 + w) ** 3, -1)


def _gamma_from_one(key: PRNGKeyArray, shape: Float[Array, " N"]) -> Float[Array, " N"]:
    """Few attempts fail, so each retry serves just the first failure in every column."""
    columns = math.ceil(len(shape) / (_RETRY_ROWS * _VECTOR)) * _VECTOR
    rows = math.ceil(len(shape) / columns)
    padded = jnp.pad(shape, (0, rows * columns - len(shape)), constant_values=1e9)
    shapes = padded.reshape(rows, columns)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draws = carry
        row, wanted = jnp.zeros(columns, int) - 1, shapes[0]
        for each in reversed(range(rows)):
            row = jnp.where(draws[each] < 0, each, row)
            wanted = jnp.where(draws[each] < 0, shapes[each], wanted)
        served = row == np.arange(rows)[:, None]
        # XLA would fuse the proposal into the selection, and so repeat it for every row. It never
        # repeats a division.
        proposed = _propose(key, attempt, wanted) / jnp.minimum(wanted, 1)
        return attempt + 1, jnp.where(served, proposed, draws)

    def failing(carry: tuple[Array, Array]) -> Bool[Array, ""]:
        # The bound only ends the loop on NaN shapes, whose draws stay at -1.
        # A retry leaves a finished trial as it is, so all trials can share the loop.
        return batch_max(carry[1].min() < 0) & (carry[0] < 256)

    # Fused with the padding, the first attempt loses its vector lanes and runs nine times slower.
    key, padded = jax.lax.optimization_barrier((key, padded))
    first = _propose(key, 1, padded).reshape(rows, columns)
    draws = loops.while_loop(failing, retry, (jnp.int32(2), first), _USUAL_RETRIES)[1]
    if loops.has_fixed_steps():
        draws = jnp.where(draws < 0, jnp.nan, draws)  # NaN is counted as a failed draw
    return draws.ravel()[: len(shape)]


def gamma(
    key: PRNGKeyArray, shape: Float[Array, "*N"], least: Tensor | float
) -> Float[Array, "*N"]:
    """Gamma(shape, 1) draws. `least` is a lower bound on the shapes, the same in every trial."""
    flat = shape.ravel()
    draws = _gamma_from_one(key, jnp.where(flat < 1, flat + 1, flat))

    def lower(draws: Float[Array, " N"]) -> Float[Array, " N"]:
        uniform = to_uniform(bits(key, 0, np.arange(len(flat)))[0])
        return jnp.where(flat < 1, jnp.maximum(draws * uniform ** (1 / flat), 1e-37), draws)

    return jax.lax.cond(least < 1, lower, lambda draws: draws, draws).reshape(shape.shape)
