"""Weigh Laplace's draws against the true posterior: correct them, or find that they mislead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.compiling import cached_jit
from jaxrm._core.devices import safe_in_batches
from jaxrm._inference import mixture, psis
from jaxrm._inference.belief import Belief, BeliefState
from jaxrm._inference.gaussian import refined
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.target import Fit, Target
from jaxrm._model.program import Latents
from jaxrm._model.tails import Tails

_LARGEST_K = 0.5  # above it weights have no variance, and correct the outer quantiles too little
_LEAST_EFFECTIVE_SHARE = 0.1
_EVEN_SHARE = 0.99  # k ignores the size of the weights, so it says nothing of ones this even


class Weighed(NamedTuple):
    """Draws of the latents, with weights that add up to 1."""

    latents: Float[np.ndarray, "N D"]
    combination: Int[np.ndarray, " N"]
    weights: Float[np.ndarray, " N"]
    pareto_k: float

    def is_sound(self) -> bool:
        effective = 1 / (self.weights @ self.weights) / len(self.weights)
        is_light = self.pareto_k <= _LARGEST_K
        return effective >= (_LEAST_EFFECTIVE_SHARE if is_light else _EVEN_SHARE)

    def resampled(
        self, count: int
    ) -> tuple[Float[np.ndarray, "count D"], Int[np.ndarray, " count"]]:
        """At even steps through the weights, which adds the least noise."""
        chosen = np.searchsorted(self.weights.cumsum(), (np.arange(count) + 0.5) / count)
        return self.latents[chosen], self.combination[chosen]


def weigh(belief: Belief, state: BeliefState, count: int, seed: int = 0) -> Weighed:
    """From the state of a belief that runs under Laplace."""
    found = _proposals(belief.replace(fitted=None), state, count, rng.seed_key(seed))
    latents, combination, log_ratios = jax.device_get(found)
    log_weights, shape = psis.smoothed(log_ratios[:, None])
    return Weighed(latents, combination, np.exp(log_weights[:, 0]), float(shape[0]))


@cached_jit
def _proposals(
    belief: Belief, state: BeliefState, count: int, key: PRNGKeyArray
) -> tuple[Float[Array, "N D"], Int[Array, " N"], Float[Array, " N"]]:
    """The fit stands in for the likelihood alone.

    Heavy tails and the levels' scales are drawn as they are given that stand-in, since no weights
    could make them from a Gaussian. So a draw's weight is what the stand-in gets wrong.
    """
    model, method = belief.parts.model, belief.parts.method
    target = belief.target(model.problem, state)
    assert isinstance(method, Laplace)
    own = safe_in_batches(lambda: mixture.each(method.for_posterior, target, state.method))()
    tails = model.tails if model.own_shape is None else None

    def one(precision: Latents | None, index: Array) -> tuple[Latents | None, tuple]:
        own_key, which, grid = rng.subkey(key, 2, index), jnp.zeros((), int), own.grid
        added = jnp.zeros(())
        assert target.fit is not None
        if (evidence := target.fit.log_evidence) is not None:
            which = jax.random.categorical(own_key, jnp.nan_to_num(evidence, nan=-jnp.inf))
            grid = jax.tree.map(lambda each: each[which], grid)
        given = mixture.one(target, which)
        fit, whitened, scales = (
            Laplace.fit_of(given),
            rng.normal(rng.subkey(own_key, 0), (model.size,)),
            None,
        )
        if fit.log_evidence is not None:
            added = fit.gaussian.log_volume - fit.log_evidence
        if grid is not None:
            whitened, scales = grid.draw(whitened, own_key)
        if tails is not None:
            whitened = _given_precision(fit, precision, whitened)
        position = fit.mean + fit.gaussian.times(whitened)
        if tails is not None:
            precision = _precision_given(tails, position[: model.latents], rng.subkey(own_key, 1))
        log_ratio = _log_ratio(given, fit, position, whitened) + added
        return precision, (
            position if scales is None else position.at[-2:].set(scales),
            which,
            log_ratio,
        )

    return jax.lax.scan(one, tails and mixture.likeliest(state.fit).precision, jnp.arange(count))[1]


def _given_precision(fit: Fit, precision: Latents | None, noise: Latents) -> Latents:
    """Whitened latents, under other prior precisions than the fit's."""
    assert precision is not None
    assert fit.precision is not None
    rows, change = fit.gaussian.factor[: len(precision)], precision - fit.precision
    factor = refined(jnp.eye(len(noise)), jnp.eye(len(noise)) + rows.T * change @ rows)
    found = factor @ (noise - change * fit.mean[: len(precision)] @ rows @ factor)
    return jnp.where(jnp.isfinite(found).all(), found, noise)


def _precision_given(tails: Tails, latents: Latents, key: PRNGKeyArray) -> Latents:
    """The other half of a Gibbs step."""
    degrees = 1 / jnp.maximum(tails.weight, 1e-3)
    sums = jnp.column_stack([jnp.ones_like(latents), latents**2])
    members, squares = jax.ops.segment_sum(sums, tails.group, len(latents)).T
    drawn = 2 * jax.random.gamma(key, (degrees + members) / 2) / (degrees + squares)
    return jnp.where(tails.weight > 0, drawn[tails.group], 1)


def _log_ratio(target: Target, fit: Fit, position: Latents, whitened: Latents) -> Float[Array, ""]:
    """Of the density that the fit approximates, to its own. The levels' scales stay fitted."""
    model, squares = target.model, whitened @ whitened
    if model.has_levels:
        move, rows = (position - fit.mean)[-2:], fit.gaussian.factor[-2:]
        squares -= move @ jnp.linalg.solve(rows @ rows.T, move)
        position = position.at[-2:].set(fit.mode[-2:])
    prior = position @ position
    if fit.precision is not None:
        prior += (fit.precision - 1) @ position[: model.latents] ** 2
    rest = model.log_prior_beyond_tails(position) if model.has_more_than_tails else 0
    return target.log_data(position) + rest + (squares - prior) / 2
