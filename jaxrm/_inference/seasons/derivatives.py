"""Derivatives of each row's log probability, in its linked mean and the likelihood's parameters.

Higher derivatives are differences of the gradient. They serve any likelihood, and compile to a
third of the code of nested differentiation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrm._core.arrays import Tensor
from jaxrm._model.predictor import Predictor, Unconstrained

_STEP = 0.05
_LEAST_WEIGHT = 1e-6
_TAILS_AT_ONCE = 16  # a tail costs many times what a whole count does, and few rows need one

Column = Float[Array, " N"]
Censored = Bool[Array, " N"] | None


class Derivatives(NamedTuple):
    """A slope has one entry for the linked mean, and then one for each parameter."""

    slope: Float[Array, "N 1+P"]
    weight: Column  # the curvature in the linked mean, kept positive
    parameter_curvature: Float[Array, "N P"]
    # The expected slope is slope + skew · variance, if the linked mean has that variance.
    skew: Float[Array, "N 1+P"]


def derivatives(
    predictor: Predictor, linked: Column, free: Unconstrained, count: Column, censored: Censored
) -> Derivatives:
    steps = _STEP * np.eye(1 + len(free))
    moves = np.vstack([0 * steps[0], -steps[0], steps])
    slopes = log_probs(predictor, linked, free, count, censored, moves, with_value=False)
    centre, down, up = slopes[:3]
    weight = jnp.maximum((down - up)[:, 0] / (2 * _STEP), _LEAST_WEIGHT)
    curvature = jnp.einsum("pnp->np", centre[:, 1:] - slopes[3:, :, 1:]) / _STEP
    # The usual families keep within this bound. A tail may not: near its edge the expansion fails,
    # and differences magnify the error of its quadrature.
    bound = weight[:, None] / 2
    skew = jnp.clip((up - 2 * centre + down) / (2 * _STEP**2), -bound, bound)
    return Derivatives(centre, weight, curvature, skew)


def log_probs(
    predictor: Predictor,
    linked: Column,
    free: Unconstrained,
    count: Column,
    censored: Censored,
    moves: Float[np.ndarray, "Q 1+P"],
    with_value: bool,
) -> Float[Array, "Q N X"]:
    """At each move from each row: the gradient and, after it if asked for, the log probability."""
    likelihood = predictor.program.likelihood

    def evaluate(log_prob: Callable[..., Array], linked: Column, count: Column) -> Array:
        def at(linked: Array, free: Unconstrained, count: Array) -> Array:
            mean = likelihood.inverse_link(linked)
            return log_prob(count, mean, **predictor.parameters(free))

        def one(move: Tensor, linked: Array, count: Array) -> Array:
            point = jnp.clip(linked, -30, 30) + move[0], free + move[1:]
            value, slopes = jax.value_and_grad(at, (0, 1))(*point, count)
            return jnp.hstack([*slopes, value] if with_value else slopes)

        return jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, None))(moves, linked, count)

    whole = evaluate(likelihood.log_pmf, linked, count)
    if censored is None:
        return whole
    count = jnp.maximum(count, 1)
    if len(count) <= _TAILS_AT_ONCE:
        return jnp.where(censored[:, None], evaluate(likelihood.log_tail, linked, count), whole)
    rank = jnp.cumsum(censored)

    def replace(turn: Array, table: Array) -> Array:
        wanted = turn * _TAILS_AT_ONCE + np.arange(_TAILS_AT_ONCE)
        rows = (rank <= wanted[:, None]).sum(axis=1)  # past the end if there are no more
        tails = evaluate(likelihood.log_tail, linked[rows], count[rows])
        return table.at[:, rows].set(tails, mode="drop")

    return jax.lax.fori_loop(0, -(-rank[-1] // _TAILS_AT_ONCE), replace, whole)
