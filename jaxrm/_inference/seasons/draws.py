"""Draws and moments of one season's demand."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._data.rows import Covariates
from jaxrm._inference.seasons.state import LEVEL, Level, Shared
from jaxrm._model.predictor import Predictor
from jaxrm._model.program import Latents, Outputs


def outputs_of(
    predictor: Predictor, shared: Shared, level: Level, covariates: Covariates
) -> Callable[[Latents], Outputs]:
    """A season's outputs as a function of the latents, with the level at its mean given them."""

    def outputs(latents: Latents) -> Outputs:
        added = level.mean[LEVEL] + level.slope[LEVEL] @ (latents - shared.centre)
        return (
            predictor.outputs(latents, covariates).at[: predictor.program.layout.cells].add(added)
        )

    return outputs


def draw(
    function: Callable[[Latents], Array],
    shared: Shared,
    key: PRNGKeyArray | None,
    exploration: ArrayLike = 1.0,
) -> Array:
    """A draw of a function of the latents, `exploration` times as far from its mean as drawn.

    With no key it is the mean. A Gaussian fit is that of the prior linearised at the centre, so its
    draws are linearised too: through the prior itself they would leave any curved ridge.
    """
    if shared.draws is None:
        move = shared.offset
        if key is not None:
            move += exploration * (shared.factor @ rng.normal(key, move.shape))
        return jnp.add(*jax.jvp(function, (shared.centre,), (move,)))
    values = jax.vmap(function)(_sampled(shared))
    mean = values.mean(axis=0)
    return mean if key is None else mean + exploration * (values[_pick(shared, key)] - mean)


def latents(shared: Shared, key: PRNGKeyArray) -> Latents:
    """Those behind `draw` with this key."""
    if shared.draws is None:
        return shared.centre + shared.offset + shared.factor @ rng.normal(key, shared.offset.shape)
    return _sampled(shared)[_pick(shared, key)]


def moments(
    function: Callable[[Latents], Float[Array, "*X"]], shared: Shared
) -> tuple[Float[Array, "*X"], Float[Array, "*X N"]]:
    """The mean of a function of the latents, and a square root of its covariance."""
    if shared.draws is not None:
        values = jax.vmap(function, out_axes=-1)(_sampled(shared))
        mean = values.mean(axis=-1)
        return mean, (values - mean[..., None]) / len(shared.draws) ** 0.5
    along = jax.vmap(lambda move: jax.jvp(function, (shared.centre,), (move,)), 1, (None, -1))
    value, changes = along(jnp.column_stack([shared.offset, shared.factor]))
    return value + changes[..., 0], changes[..., 1:]


def _sampled(shared: Shared) -> Float[Array, "N D"]:
    """The draws are kept whitened, so they move and narrow with the filter."""
    assert shared.draws is not None
    return shared.centre + shared.offset + shared.draws @ shared.factor.T


def _pick(shared: Shared, key: PRNGKeyArray) -> Array:
    assert shared.draws is not None
    return rng.bits(key, 0, 0)[0] % len(shared.draws)
