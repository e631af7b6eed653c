"""Between refits: take in one row at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrm._data.rows import EMPTY, Cells, Covariates
from jaxrm._inference.seasons.derivatives import Censored, Column, derivatives, log_probs
from jaxrm._inference.seasons.state import LEVEL, Level, Shared
from jaxrm._model.predictor import Predictor, Unconstrained
from jaxrm._model.program import Latents

Scalar = Float[Array, ""]


class Innovations(NamedTuple):
    """Each row, against what was known just before it."""

    mean: Column  # of its linked mean
    variance: Column
    score: Column  # the slope of its log probability in that mean, which the model expects to be 0
    score_variance: Column


def observe(
    predictor: Predictor,
    shared: Shared,
    level: Level,
    covariates: Covariates,
    cells: Cells,
    count: Column,
    censored: Censored,
) -> tuple[Shared, Level, Innovations]:
    """Take in some rows of one season, each by a rank-one update.

    The likelihood's parameters and the scales wait for the next refit.
    """
    free = predictor.prior(shared.centre)[1]

    def one(state: tuple[Shared, Level], row: tuple) -> tuple[tuple[Shared, Level], Innovations]:
        (shared, level), (cell, count, censored) = state, jax.tree.map(jnp.asarray, row)

        def linked(latents: Latents) -> Scalar:
            place = jax.tree.map(lambda each: each[None], cell)
            return cell.shifted(predictor.linked(latents, covariates, place)[0])

        value, jacobian = jax.value_and_grad(linked)(shared.centre)
        jacobian += level.slope[LEVEL]
        whitened, moved = jacobian @ shared.factor, jacobian @ shared.offset
        mean, spread = value + level.mean[LEVEL] + moved, whitened @ whitened
        variance = spread + level.variance + 1e-20
        move, weight = _scalar_fit(predictor, free, count, censored, mean, variance)
        usable = (cell.index != EMPTY) & jnp.isfinite(move + weight)
        usable &= True if censored is None else ~censored | (count > 0)
        pull, weight = jnp.where(usable, move / variance, 0), jnp.where(usable, weight, 0)

        # Given the latents, the row observes the level. The rest of it informs the latents.
        kept = 1 / (1 + weight * level.variance)
        gain = level.variance * kept * jnp.stack([1, level.drift_share])
        level = level._replace(
            mean=level.mean + gain * (pull * (1 + weight * variance) + weight * moved),
            slope=level.slope - jnp.outer(gain * weight, jacobian),
            variance=level.variance * kept,
        )
        # Potter's square-root form keeps the covariance positive in float32.
        along, growth = shared.factor @ whitened, jnp.sqrt(1 + weight * kept * spread)
        shrink = weight * kept / (growth * (growth + 1))
        shared = shared._replace(
            offset=shared.offset + along * pull,
            factor=shared.factor - jnp.outer(along * shrink, whitened),
        )
        return (shared, level), Innovations(mean, variance, pull, weight / (1 + weight * variance))

    (shared, level), before = jax.lax.scan(one, (shared, level), (cells, count, censored))
    return shared, level, before


def log_predictive(
    predictor: Predictor, shared: Shared, rows: Innovations, count: Column, censored: Censored
) -> Column:
    """Laplace's estimate of each row's log probability, given what was known before it."""
    free, move = predictor.prior(shared.centre)[1], rows.score * rows.variance
    stay = np.zeros((1, 1 + len(free)))
    at_mean = log_probs(predictor, rows.mean + move, free, count, censored, stay, True)[0, :, -1]
    kept = jnp.maximum(1 - rows.score_variance * rows.variance, 1e-7)  # of the variance
    return at_mean + (jnp.log(kept) - rows.score * move) / 2


def _scalar_fit(
    predictor: Predictor,
    free: Unconstrained,
    count: Scalar,
    censored: Bool[Array, ""] | None,
    mean: Scalar,
    variance: Scalar,
) -> tuple[Scalar, Scalar]:
    """How far one row moves the mean of a Gaussian linked mean, and the precision that it adds."""

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        move, *_, steps = carry
        row = jax.tree.map(lambda each: each[None], (count, censored))
        found = derivatives(predictor, (mean + move)[None], free, *row)
        weight = found.weight[0]
        left = variance / (1 + weight * variance)
        radius = 2 / (1 + steps / 4)  # a shrinking trust region, so that steps cannot cycle
        step = jnp.clip((found.slope[0, 0] - move / variance) * left, -radius, radius)
        return move + step, weight, jnp.clip(found.skew[0, 0] * left**2, -1, 1), step, steps + 1

    def unfinished(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        step, weight = carry[3], carry[1]
        return (step**2 * jnp.maximum(weight * jnp.abs(step), 1) > 0.05**2) & (carry[4] < 30)

    zero = jnp.zeros(())
    start: tuple[Array, ...] = (zero,) * 3 + (zero + 1, zero)
    mode, weight, to_mean, _, _ = jax.lax.while_loop(unfinished, newton, start)
    return mode + to_mean, weight
