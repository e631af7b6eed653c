"""Maximise a log density in the coordinates that a Laplace fit whitens.

There the density is nearly N(0, I), so a gradient step is nearly a Newton step. For a nonlinear
program, BFGS learns the curvature that the Gauss-Newton fit leaves out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxrm._core.elementary import once
from jaxrm._core.pytrees import select
from jaxrm._inference.gaussian import Gaussian, Matrix, Scalar
from jaxrm._model.program import Latents

_STEPS, _BFGS_STEPS = 12, 150
_FIRST_STEP = 5  # standard deviations at most; a longer one can leap to an absurd dispersion
_SMALLEST_STEP = 1e-7  # a search that backtracks this far is at a kink


class LineSearchState(NamedTuple):
    position: Latents
    log_density: Scalar
    gradient: Latents
    grad: Latents  # the same in whitened coordinates, as is the next
    inverse_hessian: Matrix | None  # None stands for the identity
    step_size: Scalar
    steps: Int[Array, ""]


def maximise(
    log_density: Callable[[Latents], Scalar],
    start: Latents,
    gaussian: Gaussian,
    tolerance: ArrayLike,
    bfgs: bool,
) -> LineSearchState:
    """The best point found, once the whitened gradient is within `tolerance` or the steps run out.

    Args:
        log_density: What to maximise.
        start: With the mean of `gaussian`, the first point to try.
        gaussian: The last fit.
        tolerance: On the length of the whitened gradient.
        bfgs: Whether to learn the curvature, which costs D² a step.
    """

    def step(last: LineSearchState) -> LineSearchState:
        # The first step only evaluates the start, so that the density is compiled once.
        direction = last.grad if last.inverse_hessian is None else last.inverse_hessian @ last.grad
        whitened = last.step_size * direction
        position = last.position + jnp.where(
            last.steps == 0, gaussian.mean, gaussian.times(whitened)
        )
        value, gradient = jax.value_and_grad(log_density)(position)
        grad = gaussian.whiten(gradient)

        slope_before, slope_after = last.grad @ whitened, grad @ whitened
        gain, noise = value - last.log_density, 1e-3 + 1e-5 * jnp.abs(value)
        # Where rounding hides the gain, the slopes at both ends still give its sign.
        better = jnp.where(jnp.abs(gain) < noise, slope_before + slope_after > 0, gain > 0)
        finite = jnp.isfinite(value) & jnp.isfinite(grad @ grad)
        accepted = once(1.0 * (finite & (better | ~jnp.isfinite(last.log_density)))) > 0

        secant = slope_before / jnp.maximum(slope_before - slope_after, slope_before / 4)
        onward = last.step_size * jnp.maximum(secant, 0.2)
        moved = last._replace(position=position, log_density=value, gradient=gradient, grad=grad)
        if last.inverse_hessian is not None:
            concave = slope_before - slope_after > 0.1 * jnp.abs(slope_before)
            updated = _bfgs(last.inverse_hessian, whitened, last.grad - grad)
            moved = moved._replace(inverse_hessian=select(concave, updated, last.inverse_hessian))
            onward = jnp.where(concave, jnp.minimum(4 * last.step_size, 1), onward)
        backtrack = jnp.clip(slope_before / (slope_before - gain) / 2, 0.05, 0.5)
        size = jnp.where(accepted, onward, last.step_size * jnp.where(finite, backtrack, 0.05))
        size = jnp.where(
            slope_before > 0, size, jnp.minimum(1, _FIRST_STEP / jnp.linalg.norm(grad))
        )
        return select(accepted, moved, last)._replace(
            step_size=jnp.nan_to_num(size, nan=1), steps=last.steps + 1
        )

    most_steps, smallest = (_BFGS_STEPS, _SMALLEST_STEP) if bfgs else (_STEPS, 0)

    def unfinished(last: LineSearchState) -> Bool[Array, ""]:
        converged = jnp.isfinite(last.log_density) & (last.grad @ last.grad < tolerance**2)
        return ~converged & (last.steps < most_steps) & (last.step_size > smallest)

    identity, one = jnp.eye(len(start)) if bfgs else None, jnp.ones(())
    state = LineSearchState(
        start, -jnp.inf * one, 0 * start, 0 * start, identity, one, jnp.zeros((), int)
    )
    return jax.lax.while_loop(unfinished, step, state)


def _bfgs(inverse_hessian: Matrix, move: Latents, grad_fall: Latents) -> Matrix:
    scaled, product = move / (move @ grad_fall), inverse_hessian @ grad_fall
    half = (move + (grad_fall @ product) * scaled) / 2 - product
    return inverse_hessian + jnp.outer(half, scaled) + jnp.outer(scaled, half)
