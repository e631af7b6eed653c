"""Fit a Gaussian to a posterior: climb to its top, then measure its curvature there.

Both halves work in the coordinates that the previous fit whitens. There the posterior is nearly a
unit sphere, so a gradient step is nearly a Newton step, and float32 is enough for a Cholesky
factor however much data has come.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.pytrees import select
from jaxrm._model.program import Latents, Outputs, Target

_CLIMB_STEPS = 12
_LEAST_PRIOR_CURVATURE = 0.05


class Gaussian(NamedTuple):
    """N(point + shift, root·rootᵀ) over the latents, measured at `point`."""

    point: Latents
    shift: Latents
    root: Float[Array, "D D"]
    weights: Outputs  # the likelihood's curvature in each output
    tilt: Latents  # see `_tilt`


class _Climb(NamedTuple):
    at: Latents
    height: Float[Array, ""]
    slope: Latents  # whitened
    rate: Float[Array, ""]
    steps: Int[Array, ""]


def fit(
    target: Target, start: Gaussian, linear: bool, tolerance: float, rounds: int
) -> tuple[Gaussian, Float[Array, ""]]:
    """The new fit, and the length of its last Newton step in standard deviations."""

    def one_round(carry: tuple[Gaussian, Any, Any]) -> tuple[Gaussian, Any, Any]:
        old, _, done = carry
        top = _climb(target, old, linear, tolerance / 3)
        new, distance = _measure(target, old, top, linear)
        sound = jnp.isfinite(distance)
        kept = old._replace(shift=jnp.zeros_like(old.shift))
        return select(sound, new, kept), distance, done + 1

    def unfinished(carry: tuple[Gaussian, Any, Any]) -> Bool[Array, ""]:
        return ~(carry[1] < tolerance) & (carry[2] < rounds)

    return jax.lax.while_loop(unfinished, one_round, (start, jnp.array(jnp.inf), 0))[:2]


def _climb(target: Target, old: Gaussian, linear: bool, tolerance: float) -> _Climb:
    """Whitened gradient ascent, with secant step lengths and backtracking."""

    def tilted(at: Latents) -> Float[Array, ""]:
        # Twice the stiffness: with less, a small scale and its tilt chase each other.
        move = at - old.point
        return target.log_density(at) + (old.tilt - _stiffness(old.tilt) * move) @ move

    def step(here: _Climb) -> _Climb:
        # The first step only evaluates the start, so that the density is compiled once.
        first = here.steps == 0
        move = here.rate * here.slope
        straight = jnp.where(first, old.shift, old.root @ move)
        at = here.at + (straight if linear else _bent(target, old, here.at, straight))
        height, gradient = jax.value_and_grad(tilted)(at)
        slope = gradient @ old.root
        promised, left = here.slope @ move, slope @ move
        gain, noise = height - here.height, 1e-3 + 1e-5 * jnp.abs(height)
        # Where rounding hides the gain, the slopes at both ends still tell it.
        better = jnp.where(jnp.abs(gain) < noise, promised + left > 0, gain > 0)
        finite = jnp.isfinite(height) & jnp.isfinite(slope @ slope)
        accepted = finite & (better | ~jnp.isfinite(here.height))
        secant = promised / jnp.maximum(promised - left, promised / 4)
        retreat = jnp.where(finite, jnp.clip(promised / (promised - gain) / 2, 0.05, 0.5), 0.05)
        rate = here.rate * jnp.where(accepted, jnp.maximum(secant, 0.2), retreat)
        rate = jnp.where(promised > 0, rate, jnp.minimum(1, 30 / jnp.linalg.norm(slope)))
        moved = here._replace(at=at, height=height, slope=slope)
        return select(accepted, moved, here)._replace(
            rate=jnp.nan_to_num(rate, nan=1), steps=here.steps + 1
        )

    def climbing(here: _Climb) -> Bool[Array, ""]:
        arrived = jnp.isfinite(here.height) & (here.slope @ here.slope < tolerance**2)
        return ~arrived & (here.steps < _CLIMB_STEPS)

    nothing = jnp.zeros_like(old.point)
    start = _Climb(old.point, -jnp.inf * jnp.ones(()), nothing, jnp.ones(()), jnp.zeros((), int))
    return jax.lax.while_loop(climbing, step, start)


def pull_back(target: Target, fitted: Gaussian, at: Latents, error: Outputs) -> Latents:
    """The move of the latents that undoes as much of an error in the outputs as the data demand."""
    force = jax.vjp(target.outputs, at)[1](fitted.weights * jnp.clip(error, -3, 3))[0]
    return -fitted.root @ (force @ fitted.root)


def _bent(target: Target, old: Gaussian, at: Latents, move: Latents) -> Latents:
    """A move curved to follow a ridge such as spread · shift, which a straight one would leave."""
    outputs, change = jax.jvp(target.outputs, (at,), (move,))
    return move + pull_back(target, old, at, target.outputs(at + move) - outputs - change)


def columns(target: Target, at: Latents, root: Float[Array, "D D"]) -> Float[Array, "D C"]:
    """How the outputs change along each column of the root."""
    return jax.vmap(lambda along: jax.jvp(target.outputs, (at,), (along,))[1], in_axes=1)(root)


def _measure(
    target: Target, old: Gaussian, top: _Climb, linear: bool
) -> tuple[Gaussian, Float[Array, ""]]:
    """The Gauss-Newton curvature at the top, and the length of the Newton step that remains."""
    outputs = target.outputs(top.at)
    weights = target.curvature(outputs)
    scaled = columns(target, top.at, old.root) * jnp.sqrt(weights)
    data = scaled @ scaled.T
    if not linear:
        data += old.root.T * _stiffness(old.tilt) @ old.root
    factor = _factor(target, top.at, old.root, data)
    solved = jax.scipy.linalg.solve_triangular(
        factor, jnp.concatenate([old.root.T, top.slope[:, None]], axis=1), lower=True
    )
    root, slope, tilt = solved[:, :-1].T, solved[:, -1], old.tilt
    if not linear or target.program.likelihood.learnt:
        tilt = _tilt(target, top.at, root, weights, linear)
        assumed = old.tilt - 2 * _stiffness(old.tilt) * (top.at - old.point)
        slope += (tilt - assumed) @ root
    distance = jnp.linalg.norm(slope) + 0 * (root.sum() + top.height)  # NaN if anything failed
    shift = root @ slope / jnp.maximum(distance, 1)
    return Gaussian(top.at, shift, root, weights, tilt), distance


def _factor(
    target: Target, at: Latents, root: Float[Array, "D D"], data: Float[Array, "D D"]
) -> Float[Array, "D D"]:
    """The Cholesky factor of the whitened precision: the prior's part plus the data's."""

    def factor(prior: Float[Array, "D D"]) -> Float[Array, "D D"]:
        precision = (prior + data) * (1 + 1e-5 * jnp.eye(len(at)))
        return jax.lax.linalg.cholesky(precision, symmetrize_input=False)

    if target.program.layout.gaussian:
        return factor(root.T @ root)
    hessian = -jax.hessian(target.log_prior)(at)
    hessian += jnp.diag(jnp.maximum(_LEAST_PRIOR_CURVATURE - jnp.diag(hessian), 0))

    # Where the prior curves the wrong way, the curvature that it has on average stands in.
    def attempt(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        curvature = jnp.where(carry[0] == 0, hessian, jnp.eye(len(at)))
        return carry[0] + 1, factor(root.T @ curvature @ root)

    def failed(carry: tuple[Any, Array]) -> Bool[Array, ""]:
        return (carry[0] < 2) & ~jnp.isfinite(carry[1][-1, -1])

    return jax.lax.while_loop(failed, attempt, (0, jnp.full_like(root, jnp.nan)))[1]


def _tilt(
    target: Target, at: Latents, root: Float[Array, "D D"], weights: Outputs, linear: bool
) -> Latents:
    """The gradient of the log of the Gaussian's volume, ½ log det(covariance).

    The joint mode misjudges a learnt scale, because it ignores how much room the other latents
    have at each value of it. Adding this slope to the density integrates them out, to second
    order, with no need to know which latents are the scales.
    """
    program = target.program

    def information(at: Latents) -> Outputs:
        """The weights, as they would change with the likelihood's parameters."""
        demand = program.decode(target.outputs(at))
        mean = jax.lax.stop_gradient(demand.mean)
        each = program.likelihood.information(mean, **demand.parameters)
        if each is None:
            return weights
        ratio = (each / jax.lax.stop_gradient(each)).ravel()
        return weights * jnp.pad(ratio, (0, len(weights) - len(ratio)), constant_values=1)

    def log_volume(moved: Latents) -> Float[Array, ""]:
        variances = (columns(target, at if linear else moved, root) ** 2).sum(axis=0)
        return -(information(moved) * variances).sum() / 2

    return jax.grad(log_volume)(at)


def _stiffness(tilt: Latents) -> Latents:
    """Roughly the curvature in a learnt scale that Gauss-Newton leaves out.

    Each latent that data pin down adds about 1 both to that curvature and to the size of the
    scale's tilt. Tilts well below 1 belong to latents that are not scales, and add almost nothing.
    """
    return tilt**2 / (1 + jnp.abs(tilt))
