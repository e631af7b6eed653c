"""Linear algebra on a batch of small problems that lie side by side, one to a vector lane.

It takes any number of trailing batch axes, as `batching.batch_last` makes them, or none.
"""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_MANY_CELLS = 256
_MANY_RESOURCES = 32  # beyond this, LAPACK factors a matrix far faster than a loop over its rows


def total(array: Array, axes: int = 1) -> Array:
    """The sum over the first axes."""
    return array.sum(tuple(range(axes)))


def over_choices(array: Float[Array, "J C *lanes"]) -> Float[Array, "C *lanes"]:
    """The sum over a cell's choices."""
    if array.ndim > 2 or array.shape[1] < _MANY_CELLS:
        return total(array)
    # Over many cells, XLA's own reduction on a CPU takes three quarters of a solver's time.
    return jax.lax.scan(lambda so_far, row: (so_far + row, None), array[0], array[1:])[0]


def times(
    rows: Float[Array, "A B R *lanes"], vector: Float[Array, "R *lanes"]
) -> Float[Array, "A B *lanes"]:
    """rows @ vector."""
    if vector.ndim == 1:
        return jnp.matmul(rows, vector, precision="highest")
    return functools.reduce(jnp.add, (rows[:, :, r] * each for r, each in enumerate(vector)))


def combine(
    weight: Float[Array, "A B *lanes"], rows: Float[Array, "A B R *lanes"]
) -> Float[Array, "R *lanes"]:
    """The weighted sum of the rows."""
    if weight.ndim == 2:
        return jnp.tensordot(weight, rows, precision="highest")
    return total(weight[:, :, None] * rows, 2)


def product(
    rows: Float[Array, "A B R *lanes"], matrix: Float[Array, "R S *lanes"]
) -> Float[Array, "A B S *lanes"]:
    """rows @ matrix."""
    if matrix.ndim == 2:
        return jnp.matmul(rows, matrix, precision="highest")
    return functools.reduce(jnp.add, (rows[:, :, r, None] * each for r, each in enumerate(matrix)))


def gram(rows: Float[Array, "A B R *lanes"]) -> Float[Array, "R R *lanes"]:
    """The sum of the rows' outer products."""
    if rows.ndim == 3:
        return jnp.einsum("abr,abs->rs", rows, rows, precision="highest")
    return total(rows[:, :, :, None] * rows[:, :, None], 2)


def identity(like: Float[Array, "R *lanes"]) -> Float[Array, "R R *lanes"]:
    eye = jnp.eye(len(like), dtype=like.dtype)
    return eye.reshape(eye.shape + (1,) * (like.ndim - 1)) * jnp.ones_like(like)


def whitener(matrix: Float[Array, "R R *lanes"]) -> Float[Array, "R R *lanes"]:
    """The triangular W for which W.T @ matrix @ W is the identity, as far as rounding allows.

    Unlike a plain Cholesky factor it stays finite when a semidefinite matrix is singular.
    """
    size, eye = len(matrix), identity(matrix[0])
    index = jnp.arange(size).reshape(-1, *[1] * (matrix.ndim - 2))
    noise = 4 * jnp.finfo(matrix.dtype).eps * total(matrix * eye)
    if matrix.ndim == 2 and size > _MANY_RESOURCES:
        factor = jnp.linalg.cholesky(matrix + size * noise * eye)  # more than its own rounding
        return solve_triangular(factor, eye, lower=True).T

    def eliminate(r: Array, both: Array) -> Array:
        """One step of Cholesky's elimination on [matrix, identity]."""
        scale = jax.lax.rsqrt(jnp.maximum(both[r, r], 0) + noise[r])
        row = both[r] * scale
        below = jnp.where(index > r, row[:size], 0)
        return jnp.where(index[:, None] == r, row, both - below[:, None] * row)

    both = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, eye], axis=1))
    return both[:, size:].swapaxes(0, 1)
