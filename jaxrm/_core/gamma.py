"""Gamma draws by inversion, so that each takes the same few steps, and none can fail.

A cell's draw depends only on the key, the cell and its shape. Its distribution function is within
2e-6 of the Gamma's, besides the rounding of the draw itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxrm._core import elementary, kernels, loops, rng
from jaxrm._core.arrays import Tensor

_LEAST_SHAPE = 2  # of `quantile`; a smaller one is raised by this much, and its draw lowered
# What (quantile / shape)^⅓ has beyond Wilson and Hilferty's 1 + w, where w = z / √(9·shape). Row j
# is the polynomial in w that multiplies shape^-j, and row 0 also multiplies w². They are a least
# squares fit to SciPy's quantiles, for |z| up to 5.3, with errors measured in z.
_CORRECTION = (
    (
        *(4.4236579e-03, -5.6545211e-03, -1.9120480e-02, 2.5024303e-02, 8.6191782e-03),
        *(-3.5870064e-02, 6.5836023e-02, -8.3137032e-02, 6.6614550e-06),
    ),
    (
        *(1.3717493e-02, 5.6369523e-03, -3.8914759e-02, -2.6858993e-03, 3.4295318e-02),
        *(-4.4323511e-02, 2.9927360e-02, 2.7718629e-02, -1.1111136e-01),
    ),
    (
        *(-1.3444311e-03, 2.1759057e-02, 6.1209619e-03, -2.1250189e-02, 1.3798227e-02),
        *(-5.6777294e-03, -5.7803113e-03),
    ),
    (-1.4187372e-02, 9.0209263e-03, 6.4469730e-03, -3.8676158e-03, 1.7423857e-03),
    (-4.0589799e-03, 4.7299938e-04, 2.0357728e-04),
)

Cells = Float[Array, "*N"]
Bits = tuple[UInt32[Array, "*N"], ...]  # two words for each cell


def gamma(
    key: PRNGKeyArray,
    shape: Float[Array, "P *N"],
    rate: Float[Array, "P *N"],
    least: Tensor | float,
    skipped: Int[Array, ""] | int = 0,
) -> Float[Array, "P *N"]:
    """Gamma(shape, rate) draws.

    `least` is a lower bound on the shapes. The first `skipped` rows may be left at 1.
    """

    own = [*jax.random.key_data(key)[:2], jnp.min(jnp.asarray(least)) < _LEAST_SHAPE]
    return loops.each_cell(_draw, own, (shape, rate), jnp.asarray(skipped))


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
    draws = gamma(key, _raised(shapes), jnp.ones_like(shapes), _LEAST_SHAPE, skipped)

    def lowered() -> Float[Array, "P 2 *N"]:
        bits = rng.bits(key, 0, np.arange(shapes.size).reshape(shapes.shape))
        logs = _log_lowering(bits, shapes)
        return draws * jnp.maximum(jnp.exp(logs - logs.max(axis=1, keepdims=True)), 1e-30)

    draws = loops.shortcut(jnp.asarray(least) < _LEAST_SHAPE, lowered, lambda: draws)
    return draws[:, 0], draws[:, 1]


def quantile(normal: Cells, shape: Cells) -> Cells:
    """The Gamma number at the same quantile as a standard normal one, for shapes of at least 2."""
    inverse = 1 / shape
    w = normal * jnp.sqrt(inverse) / 3
    first, *later = (elementary.polynomial(row, w) for row in _CORRECTION)
    excess = w + w * w * first + inverse * elementary.polynomial(later[::-1], inverse)
    # Adding 1 to the excess first would round a large shape's draws three times as coarsely.
    expanded = shape + shape * excess * (3 + excess * (3 + excess))
    return jnp.where(excess < -1 / 4, shape * (1 + excess) ** 3, expanded)


def _draw(own: list[Array], cell: Int[Array, "*N"], shape: Cells, rate: Cells) -> Cells:
    first, second, has_small_shapes = own
    uniform = rng.to_uniform(rng.threefry(first, second, 0, cell)[0])
    # A CPU would wait on each step of one long chain.
    uniform, shape = kernels.apart(uniform), kernels.apart(shape)
    draws = quantile(rng.normal_quantile(uniform), _raised(shape))

    def lowered() -> Cells:
        bits = rng.threefry(first, second, 0, cell)
        return jnp.maximum(draws * jnp.exp(_log_lowering(bits, shape)), 1e-37)

    return loops.shortcut(has_small_shapes, lowered, lambda: draws) / rate


def _raised(shape: Cells) -> Cells:
    return jnp.where(shape < _LEAST_SHAPE, shape + _LEAST_SHAPE, shape)


def _log_lowering(bits: Bits, shape: Cells) -> Cells:
    """Gamma(a) is Gamma(a + 1) times U^(1/a), which is used twice.

    A uniform number takes the top 23 bits of a word, so two words leave 18 for a third.
    """
    spare = (bits[0] << 23) | (bits[1] << 23 >> 9) | (1 << 13)
    first, second = (kernels.log(rng.to_uniform(word)) for word in (bits[1], spare))
    return jnp.where(shape < _LEAST_SHAPE, first / shape + second / (shape + 1), 0)
