"""One pass over the rows: a quadratic model of the log likelihood in the latents and the levels.

With row weights w and Jacobian J, a season says two things. J less its weighted mean informs the
latents whatever the level is. The mean itself is one observation of level + mean(J) · latents, of
precision Σw. Splitting them here keeps the elimination of the levels from cancelling in float32.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrm._core.batching import batch_max
from jaxrm._core.pytrees import select
from jaxrm._data.rows import EMPTY, Rows
from jaxrm._inference.seasons.derivatives import derivatives
from jaxrm._inference.seasons.state import LEVEL, Level
from jaxrm._model.predictor import Factor, Predictor, Unconstrained
from jaxrm._model.program import Latents

_CHUNK_NUMBERS = 2**21
_TINY = 1e-12

Carry = TypeVar("Carry")


class Expansion(NamedTuple):
    """The expected log likelihood near the mean, with the latents whitened by a factor."""

    gradient: Latents  # from within seasons
    precision: Float[Array, "D D"]
    season_weight: Float[Array, " S"]
    season_data: Float[Array, "S 1+D"]  # what each season observes, then its mean Jacobian
    parameter_gradient: Unconstrained
    parameter_curvature: Unconstrained
    weight_gradient: Unconstrained  # of the rows' total weight, in the parameters
    volume_gradient: Latents | None  # of ½ log det(covariance), by the change in J; not whitened


def over_chunks(
    predictor: Predictor,
    rows: Rows,
    step: Callable[[Int[Array, ""], Rows, Carry], Carry],
    start: Carry,
) -> Carry:
    """Fold `step(first block, chunk, carry)` over the blocks in use, in bounded memory."""
    blocks, width = rows.count.shape
    # A simulation fits many trials at once, and often few seasons, so its chunks are small.
    size = min(8 if rows.cells.share is None else 32, blocks)
    while size > 1 and size * predictor.expand_cost(width) > _CHUNK_NUMBERS:
        size //= 2

    def chunk(index: Int[Array, ""], carry: Carry) -> Carry:
        return step(index * size, rows.blocks(index * size, size), carry)

    return jax.lax.fori_loop(0, -(-batch_max(rows.used) // size), chunk, start)


def expand(
    predictor: Predictor,
    rows: Rows,
    latents: Latents,
    factor: Factor,
    free: Unconstrained,
    levels: Level,
    unmeasured: Bool[Array, ""] | bool = False,
    level_variance: Float[Array, ""] | float = 0.0,
) -> Expansion:
    """Slopes are averaged over the Gaussian that `factor` and the whitened `levels` describe.

    At the joint mode, levels would absorb some of the noise and bias the dispersion, and the
    prior's own learnt scales would ignore how much room they leave the other latents. While
    the levels' slopes and variances are `unmeasured`, each block stands alone, with a level of
    prior variance `level_variance`.
    """
    size, blocks = len(latents), len(rows.count)
    table, table_vjp = jax.vjp(lambda at: predictor.tabulate(at, factor), latents)

    def step(first: Int[Array, ""], chunk: Rows, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        def expanded(table: Array) -> Float[Array, "B L 1+D"]:
            each = jax.vmap(predictor.expand, (None, None, 0, 0))
            return each(table, factor, chunk.covariates, chunk.cells)

        both, vjp = (expanded(table), None) if predictor.linear else jax.vjp(expanded, table)
        filled = chunk.cells.index != EMPTY
        linked = chunk.cells.shifted(both[..., 0]) + levels.mean[chunk.season, LEVEL, None]
        jacobian = jnp.where(filled[..., None], both[..., 1:], 0)
        censored = None if chunk.censored is None else chunk.censored.ravel()
        found = derivatives(predictor, linked.ravel(), free, chunk.count.ravel(), censored)
        slope, weight, curvature, skew = (
            jnp.where(filled[..., None], each.reshape(*filled.shape, each[0].size), 0)
            for each in found
        )
        block_weight = weight.sum(axis=1)
        mean = (weight * jacobian).sum(axis=1) / (block_weight + _TINY)
        alone = -mean, level_variance / (1 + block_weight[:, 0] * level_variance)
        measured = levels.slope[chunk.season, LEVEL], levels.variance[chunk.season]
        level_slope, own_variance = select(unmeasured, alone, measured)
        loading = jacobian + level_slope[:, None]
        variance = (loading**2).sum(axis=-1) + own_variance[:, None]
        slope += skew * jnp.minimum(variance[..., None], 1 / (weight + _TINY))

        centred = (jacobian - mean[:, None]).reshape(-1, size)
        summary = jnp.hstack([block_weight, slope[..., :1].sum(axis=1), mean])
        volume = totals[6]
        if vjp is not None:
            volume -= vjp(jnp.pad(weight * loading, ((0, 0), (0, 0), (1, 0))))[0]
        return (
            totals[0] + slope[..., 0].ravel() @ centred,
            totals[1] + (centred * weight.reshape(-1, 1)).T @ centred,
            jax.lax.dynamic_update_slice_in_dim(totals[2], summary, first, 0),
            totals[3] + slope[..., 1:].sum(axis=(0, 1)),
            totals[4] + curvature.sum(axis=(0, 1)),
            totals[5] - 2 * skew[..., 1:].sum(axis=(0, 1)),
            volume,
        )

    shapes = size, (size, size), (blocks, 2 + size), *[len(free)] * 3
    start: tuple[PyTree[Array], ...]
    start = *map(jnp.zeros, shapes), None if predictor.linear else jnp.zeros_like(table)
    gradient, precision, summary, *parameters, volume = over_chunks(predictor, rows, step, start)
    weight, slope, mean = summary[:, 0], summary[:, 1], summary[:, 2:]
    if rows.season is not None:  # merge each season's blocks, in the same way
        sums = jnp.column_stack([weight, slope, weight[:, None] * mean])
        sums = jax.ops.segment_sum(sums, rows.season, len(rows.gap))
        season_mean = sums[:, 2:] / (sums[:, :1] + _TINY)
        centred = mean - season_mean[rows.season]
        gradient += slope @ centred
        precision += (centred * weight[:, None]).T @ centred
        weight, slope, mean = sums[:, 0], sums[:, 1], season_mean
    data = jnp.column_stack([levels.mean[:, LEVEL] + slope / (weight + _TINY), mean])
    volume = None if volume is None else table_vjp(volume)[0]
    return Expansion._make((gradient, precision, weight, data, *parameters, volume))
