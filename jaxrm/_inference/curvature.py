"""The two products of a Gauss-Newton fit whose cost grows with the grid.

A cell without data has no curvature, and on a large grid most cells are never tried. There a CPU
visits only the others, a block at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrm._core import loops
from jaxrm._core.batching import batch_max
from jaxrm._inference.line_search import Matrix
from jaxrm._model.program import Jacobian, Outputs

_MANY_CELLS, _BLOCK = 2048, 512


def data_precision(whitening: Matrix, jacobian: Jacobian, curvature: Outputs) -> Matrix:
    """Wᵀ·J·diag(curvature)·Jᵀ·W."""

    def add(total: Matrix | int, _: object, columns: Jacobian, weights: Outputs) -> Matrix:
        scaled = whitening.T @ columns * jnp.sqrt(weights)
        return total + scaled @ scaled.T

    if _is_dense(curvature):
        return add(0, None, jacobian, curvature)
    return _over_blocks(add, jnp.zeros_like(whitening), jacobian, curvature)


def leverage(factor: Matrix, jacobian: Jacobian, curvature: Outputs) -> Outputs:
    """Each output's curvature times its variance, when the covariance is factor·factorᵀ."""

    def of(columns: Jacobian, weights: Outputs) -> Outputs:
        return weights * (jnp.ones(len(factor)) @ (factor.T @ columns) ** 2)  # quicker than a sum

    def write(found: Outputs, cells: Array, columns: Jacobian, weights: Outputs) -> Outputs:
        return found.at[cells].set(of(columns, weights), mode="drop")

    if _is_dense(curvature):
        return of(jacobian, curvature)
    return _over_blocks(write, jnp.zeros_like(curvature), jacobian, curvature)


def _is_dense(curvature: Outputs) -> bool:
    return len(curvature) < _MANY_CELLS or loops.has_fixed_steps()


def _over_blocks(
    step: Callable[[Array, Int[Array, " B"], Float[Array, "D B"], Float[Array, " B"]], Array],
    start: Array,
    jacobian: Jacobian,
    curvature: Outputs,
) -> Array:
    """Fold `step` over the cells with curvature. Padding lies past the last cell, and has none."""
    count, rows = len(curvature), jacobian.T
    blocks = -(-count // _BLOCK)
    (cells,) = jnp.nonzero(curvature, size=blocks * _BLOCK, fill_value=count)

    def one(block: Int[Array, ""], carry: Array) -> Array:
        some = cells.reshape(blocks, _BLOCK)[block]
        weights = curvature.at[some].get(mode="fill", fill_value=0)
        return step(carry, some, rows.at[some].get(mode="clip").T, weights)

    return jax.lax.fori_loop(0, batch_max(-(-jnp.count_nonzero(curvature) // _BLOCK)), one, start)
