"""Random numbers that are cheap inside a compiled loop.

On a CPU, `jax.random` runs Threefry as a rolled loop, which cannot fuse with what uses its bits.
The same cipher written out costs a quarter as much.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxrm._core import elementary, kernels

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# From Giles, "Approximating the erfinv function" (2010).
_CENTRAL = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


def bits(key: PRNGKeyArray, stream: ArrayLike, index: ArrayLike) -> tuple[UInt32[Array, "*N"], ...]:
    """Two random words for each pair of counters."""
    first, second, *_ = jax.random.key_data(key)  # some generators' keys have four words
    return threefry(first, second, stream, index)


@jax.jit  # so that its 120 operations are traced, batched and lowered once
def threefry(
    first: UInt32[Array, "*N"], second: UInt32[Array, "*N"], stream: ArrayLike, index: ArrayLike
) -> tuple[UInt32[Array, "*N"], ...]:
    """Threefry-2x32-20 (Salmon et al., 2011), under a key of two words."""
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


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """Any key, even an untyped one, in the type that frozen functions are traced with."""
    return jax.random.wrap_key_data(jax.random.key_data(key)[:2], impl="threefry2x32")


def to_uniform(word: UInt32[Array, "*N"]) -> Float[Array, "*N"]:
    """Strictly between 0 and 1."""
    return ((word >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def normal_quantile(chance: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """For chances from 2⁻²⁴ to 1 - 2⁻²⁴."""
    if chance.dtype != jnp.float32:
        return math.sqrt(2) * jax.lax.erf_inv(2 * chance - 1)
    depth = -kernels.log(4 * chance * (1 - chance))
    central, tail = (
        elementary.polynomial(_CENTRAL, depth - 2.5),
        elementary.polynomial(_TAIL, jnp.sqrt(depth) - 3),
    )
    return math.sqrt(2) * (2 * chance - 1) * jnp.where(depth < 5, central, tail)


def to_normal(word: UInt32[Array, "*N"]) -> Float[Array, "*N"]:
    return normal_quantile(to_uniform(word))


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    index = np.arange(math.prod(shape)).reshape(shape)
    return elementary.once(to_normal(bits(key, 0, index)[0]))
