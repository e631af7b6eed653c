"""The simplex method, for an LP with few rows and many columns, such as a small choice LP.

A pivot prices every column at a cost of R each, where an interior point's step costs R² each, and
they take about as many. It keeps the basis's inverse, which float32 can spoil, so the answer is
checked against its dual and says whether it holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._planning.lp.interior import tolerances

MOST_ROWS = 32
_PIVOTS_A_ROW = 10


class _Basis(NamedTuple):
    columns: Int[Array, " B"]
    inverse: Float[Array, "B B"]
    x: Float[Array, " B"]
    duals: Float[Array, " B"]
    pivots: Int[Array, ""]
    done: Bool[Array, ""]


def solve(
    revenue: Float[Array, " N"],
    use: Float[Array, "N R"],
    cell: Int[np.ndarray, " N"],
    stock: Float[Array, " R"],
) -> tuple[Float[Array, " N"], Float[Array, ""], Float[Array, " R"], Bool[Array, ""]]:
    """The plan, its value, the bid prices, and whether they are optimal.

    The columns of each cell share a probability of 1.
    """
    (count, resources), cells = use.shape, int(cell.max()) + 1
    member = np.eye(cells, dtype=use.dtype)[cell]
    # Each row's slack is a column too.
    matrix = jnp.vstack([jnp.hstack([use, member]), jnp.eye(resources + cells, dtype=use.dtype)])
    earned, limits = jnp.pad(revenue, (0, resources + cells)), jnp.append(stock, jnp.ones(cells))
    limits = limits.astype(use.dtype)
    basis = _pivoted(*jax.lax.stop_gradient((matrix, earned, limits)), count)

    # One step of refinement removes the pivots' rounding, and gives the derivatives.
    chosen, own = matrix[basis.columns], earned[basis.columns]
    x = basis.x + _times(basis.inverse, limits - _times(chosen.T, basis.x))
    duals = basis.duals + _times(basis.inverse.T, own - _times(chosen, basis.duals))
    value, bid = (own * x).sum(), jnp.maximum(duals[:resources], 0)
    plan = jnp.where(basis.columns == np.arange(count)[:, None], x.clip(min=0), 0).sum(axis=1)

    margin = revenue - jnp.matmul(use, bid, precision="highest")
    best = jnp.where(member.T > 0, margin, 0).max(axis=1, initial=0)
    tolerance, used = (
        tolerances(use.dtype)[1],
        jnp.matmul(plan, matrix[:count], precision="highest"),
    )
    optimal = abs((stock * bid).sum() + best.sum() - (plan * revenue).sum()) <= tolerance * value
    return plan, value, bid, optimal & (used <= limits * (1 + tolerance)).all()


def _pivoted(
    matrix: Float[Array, "N B"], earned: Float[Array, " N"], limits: Float[Array, " B"], count: int
) -> _Basis:
    rows, eps = len(limits), jnp.finfo(limits.dtype).eps
    units = jnp.where(limits > 0, limits, 1)
    # What a slack gains is measured for the whole of its row, as a column's is.
    size = jnp.append(jnp.ones(count, units.dtype), units)
    least_gain, index = 16 * eps * earned.max(), np.arange(len(earned), dtype=np.int32)

    def pivot(basis: _Basis) -> _Basis:
        gains = earned - jnp.matmul(matrix, basis.duals, precision="highest")
        best = (gains * size).max()
        entering = jnp.where(gains * size == best, index, len(index)).min()  # quicker than argmax
        direction = _times(basis.inverse, matrix[entering])
        relative = direction / size[basis.columns]
        limiting = relative > 100 * eps * abs(relative).max()
        steps = jnp.where(limiting, basis.x / jnp.where(limiting, direction, 1), jnp.inf)
        leaves = np.arange(rows) == steps.argmin()
        done = ~((best > least_gain) & limiting.any())
        leaves &= ~done
        scale = 1 / jnp.where(done, 1, (direction * leaves).sum())
        row = (basis.inverse * leaves[:, None]).sum(axis=0) * scale
        change = direction - leaves
        return _Basis(
            jnp.where(leaves, entering, basis.columns),
            basis.inverse - change[:, None] * row,
            (basis.x - change * (basis.x * leaves).sum() * scale).clip(min=0),
            basis.duals + gains[entering] * row,
            basis.pivots + 1,
            done,
        )

    slacks, eye = jnp.asarray(index[count:]), jnp.eye(rows, dtype=limits.dtype)
    start = _Basis(
        slacks, eye, limits, jnp.zeros_like(limits), jnp.zeros((), int), jnp.array(False)
    )
    return jax.lax.while_loop(
        lambda basis: ~basis.done & (basis.pivots < _PIVOTS_A_ROW * rows), pivot, start
    )


def _times(matrix: Float[Array, "B B"], vector: Float[Array, " B"]) -> Float[Array, " B"]:
    return (matrix * vector).sum(axis=1)
