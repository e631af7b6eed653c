"""Fit a Laplace approximation: find the posterior's mode, then its Gauss-Newton curvature there.

Both steps work in the coordinates that the previous fit whitens. There the posterior is nearly
N(0, I), so a gradient step is nearly a Newton step, and float32 is enough for a Cholesky factor
however much data has come.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.pytrees import select
from jaxrm._model.program import Latents, Outputs, Target

_LINE_SEARCH_STEPS = 12
_LEAST_PRIOR_CURVATURE = 0.05

Scalar = Float[Array, ""]
Matrix = Float[Array, "D D"]


class LaplaceState(NamedTuple):
    """N(mode + mean_offset, L·Lᵀ) over the latents, where L is `covariance_factor`.

    Attributes:
        mode: Where the model was last linearised.
        mean_offset: The Newton step that remained there, plus the updates since.
        covariance_factor: A square root of the covariance, not always triangular.
        output_curvature: The negative second derivative of the log likelihood in each output.
        log_volume_grad: The gradient of ½ log det(covariance) at the mode.
    """

    mode: Latents
    mean_offset: Latents
    covariance_factor: Matrix
    output_curvature: Outputs
    log_volume_grad: Latents


class LineSearchState(NamedTuple):
    position: Latents
    log_density: Scalar
    grad: Latents  # in whitened coordinates
    step_size: Scalar
    steps: Int[Array, ""]


def fit(
    target: Target, start: LaplaceState, linear: bool, tolerance: float, iterations: int
) -> tuple[LaplaceState, Scalar]:
    """The new fit, and its Newton decrement: the last step's length in standard deviations."""
    Carry = tuple[LaplaceState, Scalar, Int[Array, ""]]

    def iterate(carry: Carry) -> Carry:
        old, _, done = carry
        best = _maximise(target, old, linear, tolerance / 3)
        new, decrement = _linearise(target, old, best, linear)
        kept = old._replace(mean_offset=jnp.zeros_like(old.mean_offset))
        return select(jnp.isfinite(decrement), new, kept), decrement, done + 1

    def unfinished(carry: Carry) -> Bool[Array, ""]:
        return ~(carry[1] < tolerance) & (carry[2] < iterations)

    return jax.lax.while_loop(unfinished, iterate, (start, jnp.array(jnp.inf), 0))[:2]


def _maximise(target: Target, old: LaplaceState, linear: bool, tolerance: float) -> LineSearchState:
    """Whitened gradient ascent, with secant step sizes and backtracking."""
    factor = old.covariance_factor

    def objective(position: Latents) -> Scalar:
        # The log volume as a quadratic. With less than twice its curvature, a small scale cycles.
        move, slope = position - old.mode, old.log_volume_grad
        return target.log_density(position) + (slope - scale_curvature(slope) * move) @ move

    def step(last: LineSearchState) -> LineSearchState:
        # The first step only evaluates the start, so that the density is compiled once.
        first = last.steps == 0
        whitened = last.step_size * last.grad
        move = jnp.where(first, old.mean_offset, factor @ whitened)
        position = last.position + (move if linear else _geodesic(target, old, last.position, move))
        log_density, grad = jax.value_and_grad(objective)(position)
        grad = grad @ factor
        slope_before, slope_after = last.grad @ whitened, grad @ whitened
        gain, noise = log_density - last.log_density, 1e-3 + 1e-5 * jnp.abs(log_density)
        # Where rounding hides the gain, the slopes at both ends still give its sign.
        better = jnp.where(jnp.abs(gain) < noise, slope_before + slope_after > 0, gain > 0)
        finite = jnp.isfinite(log_density) & jnp.isfinite(grad @ grad)
        accepted = finite & (better | ~jnp.isfinite(last.log_density))
        secant = slope_before / jnp.maximum(slope_before - slope_after, slope_before / 4)
        backtrack = jnp.clip(slope_before / (slope_before - gain) / 2, 0.05, 0.5)
        backtrack = jnp.where(finite, backtrack, 0.05)
        size = last.step_size * jnp.where(accepted, jnp.maximum(secant, 0.2), backtrack)
        size = jnp.where(slope_before > 0, size, jnp.minimum(1, 30 / jnp.linalg.norm(grad)))
        moved = last._replace(position=position, log_density=log_density, grad=grad)
        return select(accepted, moved, last)._replace(
            step_size=jnp.nan_to_num(size, nan=1), steps=last.steps + 1
        )

    def unfinished(last: LineSearchState) -> Bool[Array, ""]:
        converged = jnp.isfinite(last.log_density) & (last.grad @ last.grad < tolerance**2)
        return ~converged & (last.steps < _LINE_SEARCH_STEPS)

    zeros, one = jnp.zeros_like(old.mode), jnp.ones(())
    start = LineSearchState(old.mode, -jnp.inf * one, zeros, one, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, step, start)


def correction(target: Target, fitted: LaplaceState, position: Latents, error: Outputs) -> Latents:
    """The weighted least-squares move of the latents that cancels an error in the outputs."""
    weighted = fitted.output_curvature * jnp.clip(error, -3, 3)
    grad = jax.vjp(target.outputs, position)[1](weighted)[0]
    return -fitted.covariance_factor @ (grad @ fitted.covariance_factor)


def _geodesic(target: Target, old: LaplaceState, position: Latents, move: Latents) -> Latents:
    """A move with a second-order correction, to stay on a curved ridge such as scale · weight."""
    outputs, change = jax.jvp(target.outputs, (position,), (move,))
    error = target.outputs(position + move) - outputs - change
    return move + correction(target, old, position, error)


def jacobian_times(target: Target, position: Latents, factor: Matrix) -> Float[Array, "D C"]:
    """(J · factor)ᵀ, where J is the Jacobian of the outputs."""

    def along(direction: Latents) -> Outputs:
        return jax.jvp(target.outputs, (position,), (direction,))[1]

    return jax.vmap(along, in_axes=1)(factor)


def _linearise(
    target: Target, old: LaplaceState, best: LineSearchState, linear: bool
) -> tuple[LaplaceState, Scalar]:
    """The Gauss-Newton approximation at the best point found, and its Newton decrement."""
    mode, whitening, volume_grad = best.position, old.covariance_factor, old.log_volume_grad
    curvature = target.curvature(target.outputs(mode))
    scaled = jacobian_times(target, mode, whitening) * jnp.sqrt(curvature)
    data_precision = scaled @ scaled.T
    if not linear:
        data_precision += whitening.T * scale_curvature(volume_grad) @ whitening
    cholesky = _precision_cholesky(target, mode, whitening, data_precision)
    solved = jax.scipy.linalg.solve_triangular(
        cholesky, jnp.concatenate([whitening.T, best.grad[:, None]], axis=1), lower=True
    )
    factor, grad = solved[:, :-1].T, solved[:, -1]
    if not linear or target.program.likelihood.learnt:
        assumed = volume_grad - 2 * scale_curvature(volume_grad) * (mode - old.mode)
        volume_grad = _log_volume_grad(target, mode, factor, curvature, linear)
        grad += (volume_grad - assumed) @ factor
    # The term that is multiplied by zero makes the decrement NaN if anything failed.
    decrement = jnp.linalg.norm(grad) + 0 * (factor.sum() + best.log_density)
    offset = factor @ grad / jnp.maximum(decrement, 1)
    return LaplaceState(mode, offset, factor, curvature, volume_grad), decrement


def _precision_cholesky(
    target: Target, position: Latents, whitening: Matrix, data_precision: Matrix
) -> Matrix:
    """The Cholesky factor of the whitened precision: the prior's part plus the data's."""
    identity = jnp.eye(len(position))

    def cholesky(prior_precision: Matrix) -> Matrix:
        precision = (prior_precision + data_precision) * (1 + 1e-5 * identity)
        return jax.lax.linalg.cholesky(precision, symmetrize_input=False)

    if target.program.layout.gaussian:
        return cholesky(whitening.T @ whitening)
    hessian = -jax.hessian(target.log_prior)(position)
    hessian += jnp.diag(jnp.maximum(_LEAST_PRIOR_CURVATURE - jnp.diag(hessian), 0))

    # If the prior's Hessian makes the precision indefinite, a second attempt uses the identity.
    def attempt(carry: tuple[Array, Matrix]) -> tuple[Array, Matrix]:
        curvature = jnp.where(carry[0] == 0, hessian, identity)
        return carry[0] + 1, cholesky(whitening.T @ curvature @ whitening)

    def failed(carry: tuple[Array, Matrix]) -> Bool[Array, ""]:
        return (carry[0] < 2) & ~jnp.isfinite(carry[1][-1, -1])

    return jax.lax.while_loop(failed, attempt, (0, jnp.full_like(whitening, jnp.nan)))[1]


def _log_volume_grad(
    target: Target, mode: Latents, factor: Matrix, curvature: Outputs, linear: bool
) -> Latents:
    """The gradient of ½ log det(covariance).

    The joint mode misjudges a learnt scale, because it ignores how wide the other latents'
    posterior is at each value of it. Adding this gradient to the density's integrates them out,
    to second order, with no need to know which latents are the scales.
    """
    program = target.program

    def curvature_at(position: Latents) -> Outputs:
        """The curvature as a function of the likelihood's parameters alone."""
        demand = program.decode(target.outputs(position))
        mean = jax.lax.stop_gradient(demand.mean)
        information = program.likelihood.information(mean, **demand.parameters)
        if information is None:
            return curvature
        ratio = (information / jax.lax.stop_gradient(information)).ravel()
        return curvature * jnp.pad(ratio, (0, len(curvature) - len(ratio)), constant_values=1)

    def log_volume(position: Latents) -> Scalar:
        variances = (jacobian_times(target, mode if linear else position, factor) ** 2).sum(axis=0)
        return -(curvature_at(position) * variances).sum() / 2

    return jax.grad(log_volume)(mode)


def scale_curvature(log_volume_grad: Latents) -> Latents:
    """Roughly the curvature in a learnt scale that Gauss-Newton leaves out.

    Each latent that the data determine adds about 1 both to that curvature and to the size of the
    scale's log-volume gradient. Gradients well below 1 belong to latents that are not scales, and
    add almost nothing.
    """
    return log_volume_grad**2 / (1 + jnp.abs(log_volume_grad))
