"""The passes over the data that a Gauss-Newton step makes. Each costs rows × latents².

With row weights w and Jacobian J, a season says two things. J less its weighted mean informs the
latents whatever the level is. The mean itself is one observation of level + mean(J) · latents, of
precision Σw. Splitting them here keeps the elimination of the levels from cancelling in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._data.rows import Cells, Covariates
from jaxrm._inference import chunks
from jaxrm._inference.chunks import Chunk, Level, Slots
from jaxrm._inference.gaussian import Gaussian
from jaxrm._inference.levels import Levels
from jaxrm._inference.target import Fit, Target
from jaxrm._model.bound import BoundModel
from jaxrm._model.predictor import ProductPredictor
from jaxrm._model.program import Latents

TINY = 1e-12


class Sums(NamedTuple):
    """Over the rows of each block, or of each season."""

    weight: Float[Array, " N"]
    slope: Float[Array, " N"]  # of the log likelihood, in the linked mean
    jacobian: Float[Array, "N D"]  # weighted

    @property
    def mean_jacobian(self) -> Float[Array, "N D"]:
        return self.jacobian / (self.weight[:, None] + TINY)


class Curvature(NamedTuple):
    """Of the log likelihood.

    Attributes:
        latents: JᵀWJ within seasons, in the coordinates that the last fit whitens. Where products
            have latents of their own, it is each one's, [M, F, F], neither whitened nor centred.
        parameters: In the latent of each of the likelihood's.
        weight: In each slot's linked mean.
        linked: That mean.
        seasons: If they have levels.
    """

    latents: Float[Array, "*M D D"]
    parameters: Float[Array, " P"]
    weight: Slots
    linked: Slots
    seasons: Sums | None


def measure(target: Target, fit: Fit, position: Latents) -> Curvature:
    model, factor, predictor = target.model, fit.gaussian.factor, target.model.predictor
    in_blocks = isinstance(predictor, ProductPredictor)
    slopes = None if in_blocks else predictor.along(position, factor)
    level = fit.levels and Level(fit.levels.level.at(position), fit.levels.level.variance**0.5)

    def weighted_jacobian(known: Covariates, cells: Cells, weight: Float[Array, " W"]) -> Latents:
        return jax.grad(lambda at: weight @ predictor.linked(at, known, cells))(position)

    def step(chunk: Chunk, found: Curvature) -> Curvature:
        linked = chunk.linked(model, position, level)
        slope, weight, parameters = _derivatives(model, chunk, linked, position, level)
        sums = level and Sums(weight.sum(1), slope.sum(1), chunk.each(weighted_jacobian, weight))
        if slopes is None:
            assert isinstance(predictor, ProductPredictor)
            rows = chunk.each(predictor.features).reshape(-1, *predictor.own_shape)
            product = jnp.einsum("nm,nmf,nmg->mfg", weight.reshape(len(rows), -1), rows, rows)
        else:
            rows = chunk.each(slopes) - (
                0 if sums is None else sums.mean_jacobian[:, None] @ factor
            )
            rows = (rows * jnp.sqrt(weight)[..., None]).reshape(-1, len(factor))
            product = rows.T @ rows
        by_block = chunk.written(found[2:], (weight, linked, sums))
        return Curvature(found.latents + product, found.parameters + parameters, *by_block)

    shape, own = chunks.shape_of(target.data), fit.gaussian.own
    found = Curvature(
        jnp.zeros_like(factor if own is None else own.factor),
        jnp.zeros(len(model.likelihood.learnt)),
        jnp.zeros(shape),
        jnp.zeros(shape),
        level and Sums(jnp.zeros(shape[0]), jnp.zeros(shape[0]), jnp.zeros((shape[0], model.size))),
    )
    found = chunks.fold(model, target.data, step, found)
    found = found._replace(parameters=jnp.maximum(found.parameters, 0))
    if level is None:
        return found
    # Merge each season's blocks, in the same way.
    blocks, season = found.seasons, target.data.blocks.season  # type: ignore[union-attr]
    assert blocks is not None
    merged = jax.ops.segment_sum(jnp.column_stack(blocks), season, len(level.mean))
    seasons = Sums(merged[:, 0], merged[:, 1], merged[:, 2:])
    if in_blocks:
        return found._replace(seasons=seasons)
    rows = (blocks.mean_jacobian - seasons.mean_jacobian[season]) @ factor
    return found._replace(latents=found.latents + rows.T * blocks.weight @ rows, seasons=seasons)


def _derivatives(
    model: BoundModel, chunk: Chunk, linked: Slots, position: Latents, level: Level | None
) -> tuple[Slots, Slots, Float[Array, " P"]]:
    """The slope and the curvature in each linked mean, and the curvature in each parameter."""
    latents = position[model.parameter_latents]
    gradient = jax.grad(lambda x, own: chunk.log_likelihood(model, x, own, level), (0, 1))

    def along(direction: Float[Array, " 1+P"]) -> tuple:
        # Slots do not interact, so one direction serves them all.
        return jax.jvp(gradient, (linked, latents), (direction[0] + 0 * linked, direction[1:]))

    (slope, _), (by_slot, by_parameter) = jax.vmap(along, 0, (None, 0))(jnp.eye(1 + len(latents)))
    # Absurd means overflow it, and a likelihood may curve upward.
    weight = jnp.nan_to_num(jnp.maximum(-by_slot[0], 0), posinf=0)
    return slope, weight, jnp.nan_to_num(-jnp.diag(by_parameter[1:]), posinf=0)


def volume_gradient(
    target: Target, position: Latents, found: Curvature, gaussian: Gaussian, levels: Levels | None
) -> Latents:
    """The gradient of ½ log det(covariance), as the Jacobian and the likelihood's parameters move.

    The joint mode misjudges a learnt scale, because it ignores how wide the other latents'
    posterior is at each value of it. Adding this gradient to the density's integrates them out, to
    second order, with no need to know which latents are the scales.
    """
    model, factor, predictor = target.model, gaussian.factor, target.model.predictor
    if gaussian.own is not None or (predictor.linear and not model.likelihood.learnt):
        return jnp.zeros_like(position)
    fixed = predictor.along(position, factor) if predictor.linear else None
    following = levels and levels.level.mean[:, 1:] @ factor

    def log_volume(at: Latents, chunk: Chunk) -> Float[Array, ""]:
        rows = chunk.each(fixed or predictor.along(at, factor))
        if following is not None:
            rows += chunk.by_season(following)[:, None]
        leverage = chunk.of(found.weight) * (rows**2 @ np.ones(len(factor)))  # quicker than a sum
        mean = model.likelihood.inverse_link(chunk.of(found.linked))
        parameters = model.parameters(at[model.parameter_latents])
        if (information := model.likelihood.information(mean, **parameters)) is not None:
            leverage += jax.lax.stop_gradient(leverage) * jnp.log(information)
        return -leverage.sum() / 2

    def add(chunk: Chunk, total: Latents) -> Latents:
        return total + jax.grad(log_volume)(position, chunk)

    return chunks.fold(model, target.data, add, jnp.zeros_like(position))
