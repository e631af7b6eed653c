"""The logarithm and polynomials as plain arithmetic, which a CPU can vectorise.

On a CPU, XLA calls the C library for each `log`, which keeps the whole kernel around it from using
vector lanes. This one is as accurate, and makes a random draw several times cheaper.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_SQRT_HALF_BITS = 0x3F3504F3
# (log(1 + x) - x + x²/2) / x³ between √½ - 1 and √2 - 1, from Moshier's Cephes library.
_LOG = (
    *(7.0376836292e-2, -1.1514610310e-1, 1.1676998740e-1, -1.2420140846e-1, 1.4249322787e-1),
    *(-1.6668057665e-1, 2.0000714765e-1, -2.4999993993e-1, 3.3333331174e-1),
)


def log(x: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """For positive, finite, normal numbers. Any other gives a meaningless value. No derivative."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _SQRT_HALF_BITS) >> 23
    rest = jax.lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    series = rest + rest * rest * (rest * polynomial(_LOG, rest) - 0.5)
    return series + math.log(2) * exponent.astype(jnp.float32)


def once(x: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """`x`, in memory. XLA would copy the work behind it into every kernel that reads it.

    It drops its own barrier before it fuses kernels, but it never copies a division.
    """
    return x / jnp.where(x < jnp.inf, 1, 2).astype(x.dtype)


def polynomial(coefficients: Sequence[Array | float], x: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """Highest power first. A CPU works on the terms of Estrin's scheme side by side."""
    terms: list = list(coefficients[::-1])
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
