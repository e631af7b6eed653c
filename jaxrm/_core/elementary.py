"""The logarithm and the normal quantile as plain float32 arithmetic.

On a CPU, XLA calls the C library for each `log`, which keeps the whole kernel around it from using
vector lanes. These are as accurate, and make a random draw several times cheaper.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._core import loops

_SQRT_HALF_BITS = 0x3F3504F3
# (log(1 + x) - x + x²/2) / x³ between √½ - 1 and √2 - 1, from Moshier's Cephes library.
_LOG = (
    *(7.0376836292e-2, -1.1514610310e-1, 1.1676998740e-1, -1.2420140846e-1, 1.4249322787e-1),
    *(-1.6668057665e-1, 2.0000714765e-1, -2.4999993993e-1, 3.3333331174e-1),
)
# From Giles, "Approximating the erfinv function" (2010).
_CENTRAL = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


def log(x: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """For positive, finite, normal numbers. Any other gives a meaningless value. No derivative."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    return loops.either(lambda: _log_by_series(x), lambda: jnp.log(x))


def _log_by_series(x: Float[Array, "*N"]) -> Float[Array, "*N"]:
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _SQRT_HALF_BITS) >> 23
    rest = jax.lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    series = rest + rest * rest * (rest * polynomial(_LOG, rest) - 0.5)
    return series + math.log(2) * exponent.astype(jnp.float32)


def normal_quantile(chance: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """For chances from 2⁻²⁴ to 1 - 2⁻²⁴."""
    if chance.dtype != jnp.float32:
        return math.sqrt(2) * jax.lax.erf_inv(2 * chance - 1)
    depth = -log(4 * chance * (1 - chance))
    central, tail = polynomial(_CENTRAL, depth - 2.5), polynomial(_TAIL, jnp.sqrt(depth) - 3)
    return math.sqrt(2) * (2 * chance - 1) * jnp.where(depth < 5, central, tail)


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
