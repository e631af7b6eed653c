"""Between refits: take in each count by a rank-one update, which is D² work where a refit is D³.

The likelihood's parameters, the scales and the heavy tails' precisions wait for the next refit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrm._core import loops
from jaxrm._data.rows import EMPTY
from jaxrm._inference import chunks
from jaxrm._inference.curvature import TINY
from jaxrm._inference.gaussian import Gaussian, Own, Scalar, narrowed
from jaxrm._inference.levels import Levels
from jaxrm._inference.target import Fit, Target
from jaxrm._model.bound import Counts
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.predictor import ProductPredictor

_USUAL_STEPS = 8  # they reach 10 on the link's scale, and the next refit mends any shortfall


class Innovation(NamedTuple):
    """A count, against the Gaussian of its linked mean just before it."""

    score: Float[Array, "*M"]  # how far it moves that mean, over the variance; expected to be 0
    weight: Float[Array, "*M"]  # the precision that it adds
    variance: Float[Array, "*M"]
    log_probability: Float[Array, "*M"]

    @property
    def score_variance(self) -> Float[Array, "*M"]:
        return self.weight / (1 + self.weight * self.variance)

    @property
    def residual(self) -> Float[Array, "*M"]:
        """The Gaussian observation that would have the same effect, less the mean."""
        return self.score * (self.variance + 1 / (self.weight + TINY))


def absorb(target: Target, counts: Counts) -> tuple[Fit, Innovation]:
    """The target's fit, after one row of its season."""
    model, fit, cells, predictor = target.model, target.fit, counts.cells, target.model.predictor
    assert fit is not None
    parameters = model.parameters(fit.mode[model.parameter_latents])
    mode, features = fit.gaussian.shared(fit.mode), None
    if isinstance(predictor, ProductPredictor):
        features = predictor.features(target.covariates, cells)[0]
        jacobians = jnp.vecmat(features, predictor.loadings(len(mode)))
    else:
        jacobians = predictor.jacobian(fit.mode, target.covariates, cells)

    def one(carry: tuple[Gaussian, Levels | None], row: tuple) -> tuple[tuple, tuple]:
        (shared, season), (counts, value, jacobian, own, features) = carry, row
        # A product's own latents, and the level, are each Gaussian given the shared latents.
        own_variance = level_variance = jnp.zeros(())
        if own is not None:
            value, jacobian = value + features @ own.offset, jacobian + features @ own.slope
            own_variance = jnp.square(features @ own.factor).sum()
        mean, total = value, jacobian
        if season is not None:
            level = season.level
            mean, total, level_variance = (
                mean + level.at(mode),
                total + level.mean[1:],
                level.variance,
            )
        whitened = total @ shared.factor
        # Both products in one kernel.
        shared_variance, moved = jnp.vecdot(
            jnp.stack([whitened, total]), jnp.stack([whitened, shared.offset])
        )
        variance = shared_variance + own_variance + level_variance + 1e-20
        spread = None if season is None else jnp.sqrt(level_variance)
        log_prob = log_prob_of(model.likelihood, parameters, counts.count, counts.censored, spread)
        found = innovation(log_prob, mean + moved, variance, counts.cells.index != EMPTY)

        def weight_given(noise: Scalar) -> Scalar:
            return found.weight / (1 + found.weight * noise)

        factor, along = narrowed(
            shared.factor, whitened, weight_given(own_variance + level_variance)
        )
        shared, residual = (
            Gaussian(shared.offset + along * found.score, factor),
            found.residual + moved,
        )
        if own is not None:
            weight = weight_given(level_variance)
            factor, along = narrowed(own.factor, features @ own.factor, weight)
            gain = along * weight / (1 + weight * own_variance)
            own = Own(own.offset + gain * residual, own.slope - jnp.outer(gain, total), factor)
        if season is not None:
            weight = weight_given(own_variance)
            line = jnp.append(residual + mean - value + jacobian @ mode, -jacobian)
            share = weight / (season.weight + weight + TINY)
            observed = season.observed + share * (line - season.observed)
            season = season._replace(observed=observed, weight=season.weight + weight)
        return (shared, season), (own, found)

    index = jnp.asarray(target.season)
    start = fit.gaussian._replace(own=None), fit.levels and fit.levels.season(index)
    values = chunks.linked(model, fit.mode, target.covariates, cells)
    rows = counts, values, jacobians, fit.gaussian.own, features
    (shared, season), (own, found) = jax.lax.scan(one, start, rows)
    fit = fit._replace(
        gaussian=shared._replace(own=own),
        levels=fit.levels and fit.levels.with_observation(index, season),  # type: ignore[arg-type]
    )
    if fit.curvature is not None:
        fit = fit._replace(curvature=fit.curvature.at[cells.index].add(found.weight))
    if fit.log_evidence is not None:
        fit = fit._replace(log_evidence=fit.log_evidence + found.log_probability.sum())
    return fit, found


def log_prob_of(
    likelihood: Likelihood,
    parameters: Parameters,
    count: Scalar,
    censored: Bool[Array, ""] | None,
    spread: Scalar | None,
) -> Callable[[Scalar], Scalar]:
    """Of one count, by its linked mean. As in a refit, it is averaged over the level's `spread`."""

    def log_prob(linked: Scalar) -> Scalar:
        nodes = linked if spread is None else linked + spread * np.array([-1, 1])
        mean = likelihood.inverse_link(nodes)
        found = likelihood.log_pmf(count, mean, **parameters)
        if censored is not None:  # at a count of 0 it says nothing, and callers leave it out
            tail = likelihood.log_tail_from(found, jnp.maximum(count, 1), mean, **parameters)
            found = jnp.where(censored, tail, found)
        return found.mean()

    return log_prob


def innovation(
    log_prob: Callable[[Scalar], Scalar], mean: Scalar, variance: Scalar, seen: Bool[Array, ""]
) -> Innovation:
    """Laplace's update of one Gaussian quantity by one count. It is zero unless that was `seen`."""

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        move, _, _, steps = carry
        first, second = jax.jvp(jax.grad(log_prob), (mean + move,), (jnp.ones(()),))
        weight = jnp.maximum(-second, 0)
        radius = 2 / (1 + steps / 4)  # a shrinking trust region, so that steps cannot cycle
        step = jnp.clip((first * variance - move) / (1 + weight * variance), -radius, radius)
        return move + step, weight, step, steps + 1

    def unfinished(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        _, weight, step, steps = carry
        return (step**2 * jnp.maximum(weight * jnp.abs(step), 1) > 0.05**2) & (steps < 30) & seen

    zero = jnp.zeros(())
    start: tuple[Array, ...] = zero, zero, zero + 1, zero
    move, weight, _, _ = loops.while_loop(unfinished, newton, start, _USUAL_STEPS, written_out=True)
    score = move / variance
    weight = jnp.maximum(weight, jnp.abs(score) / 10)  # so that the residual is at most about 10
    log_probability = log_prob(mean + move) - (score * move + jnp.log1p(weight * variance)) / 2
    usable = seen & jnp.isfinite(score + weight)
    score, weight, log_probability = (
        jnp.where(usable, x, 0) for x in (score, weight, log_probability)
    )
    return Innovation(score, weight, variance, log_probability)
