"""Fit a Laplace approximation: find the posterior's mode, then its Gauss-Newton curvature there.

Both steps work in the coordinates that the previous fit whitens. There the posterior is nearly
N(0, I), so float32 is enough for a Cholesky factor however much data has come.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxrm._core import loops
from jaxrm._core.pytrees import select
from jaxrm._inference.curvature import data_precision, leverage
from jaxrm._inference.line_search import LineSearchState, Matrix, Scalar, maximise
from jaxrm._model.program import Jacobian, Latents, Outputs, Target

_USUAL_ITERATIONS = 3  # of a warm fit of a linear program
_LEAST_PRIOR_CURVATURE = 0.05
_POLISHED = 0.005  # standard deviations
_RECOVERY = 10  # iterations; after these, damping only grows
_SMALL_CHANGE = 0.3  # standard deviations; damping smaller changes makes a learnt scale overshoot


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

    @property
    def log_volume(self) -> Scalar:
        """½ log det(covariance)."""
        return jnp.linalg.slogdet(self.covariance_factor)[1]


class _Iteration(NamedTuple):
    fit: LaplaceState
    decrement: Scalar
    done: Int[Array, ""]
    damping: Scalar  # the share of its change that the log volume's gradient takes
    last_change: Latents  # in that gradient, before damping


def fit(
    target: Target,
    start: LaplaceState,
    tolerance: ArrayLike,
    iterations: ArrayLike,
    polish: bool = False,
) -> tuple[LaplaceState, Scalar]:
    """The new fit, and its Newton decrement: the last step's length in standard deviations.

    With `polish`, the first quarter of the iterations aim at a far smaller tolerance.
    """

    def aim(last: _Iteration) -> ArrayLike:
        if not polish:
            return tolerance
        return jnp.where(4 * last.done < iterations, jnp.minimum(tolerance, _POLISHED), tolerance)

    def iterate(last: _Iteration) -> _Iteration:
        new = _refit(target, last, _find_mode(target, last.fit, aim(last) / 3))
        # After a failure the next search starts nearer the prior's centre, or it would fail alike.
        retreat = jnp.where(new.done < iterations, new.done / (new.done + 1), 0)
        kept = last.fit._replace(mean_offset=-retreat * last.fit.mode)
        failed = last._replace(fit=kept, decrement=new.decrement, done=new.done)
        return select(jnp.isfinite(new.decrement), new, failed)

    def unfinished(last: _Iteration) -> Bool[Array, ""]:
        return ~(last.decrement < aim(last)) & (last.done < iterations)

    one = jnp.ones(())
    first = _Iteration(start, jnp.inf * one, jnp.zeros((), int), one, jnp.zeros_like(start.mode))
    return loops.while_loop(
        unfinished, iterate, first, None if target.linear is None else _USUAL_ITERATIONS
    )[:2]


def _find_mode(target: Target, old: LaplaceState, tolerance: ArrayLike) -> LineSearchState:
    precision = _prior_precision(target, old)

    def objective(position: Latents) -> Scalar:
        if precision is None:
            value = target.log_density(position)
        else:
            value = target.log_likelihood(target.outputs(position)) - precision @ position**2 / 2
        if not _has_volume_term(target):
            return value
        # The log volume as a quadratic. With less than twice its curvature, a small scale cycles.
        move, slope = position - old.mode, old.log_volume_grad
        return value + (slope - scale_curvature(slope) * move) @ move

    bfgs = target.linear is None
    return maximise(objective, old.mode, old.mean_offset, old.covariance_factor, tolerance, bfgs)


def _prior_precision(target: Target, fitted: LaplaceState) -> Latents | None:
    """Each latent's prior precision, if all are normal or Student-t.

    A Student-t is a normal whose precision is Gamma. This is that precision's mean given the fit,
    so refitting is variational EM: a latent that the data push far out gets a wider prior.
    """
    layout = target.program.layout
    if layout.degrees is None or layout.gaussian:
        return jnp.ones(target.size) if layout.gaussian else None
    second_moment = fitted.mode**2 + (fitted.covariance_factor**2).sum(axis=1)
    return (1 + layout.tail_weights) / (1 + layout.tail_weights * second_moment)


def _has_volume_term(target: Target) -> bool:
    return target.linear is None or bool(target.program.likelihood.learnt)


def _refit(target: Target, last: _Iteration, best: LineSearchState) -> _Iteration:
    """The Gauss-Newton approximation at the best point found."""
    old, mode = last.fit, best.position
    whitening, volume_grad = old.covariance_factor, old.log_volume_grad
    (outputs, jacobian), vjp = jax.vjp(target.outputs_and_jacobian, mode)
    curvature = jnp.nan_to_num(target.curvature(outputs), posinf=0)  # absurd means overflow it
    precision = data_precision(whitening, jacobian, curvature)
    if target.linear is None:
        precision += whitening.T * scale_curvature(volume_grad) @ whitening
    prior_precision = _prior_precision(target, old)
    cholesky = _precision_cholesky(target, mode, whitening, precision, prior_precision)
    rows = jnp.vstack([whitening, best.grad])
    rows = jax.lax.linalg.triangular_solve(cholesky, rows, lower=True, transpose_a=True)
    factor, grad = rows[:-1], rows[-1]

    if prior_precision is not None and not target.program.layout.gaussian:
        revised = _prior_precision(target, old._replace(mode=mode, covariance_factor=factor))
        assert revised is not None
        grad += (prior_precision - revised) * mode @ factor
    damping, change = last.damping, last.last_change
    if _has_volume_term(target):
        change = vjp(_log_volume_cotangents(target, outputs, jacobian, factor, curvature))[0]
        change -= volume_grad
        # Kesten's rule: damp a fixed-point iteration only while it oscillates.
        now, before = change @ factor, last.last_change @ factor
        lengths = jnp.linalg.norm(jnp.stack([now, before]), axis=1)
        turning = (now @ before < 0.3 * lengths.prod()) & (lengths.min() > _SMALL_CHANGE)
        recovered = jnp.where(last.done < _RECOVERY, jnp.minimum(1.5 * damping, 1), damping)
        damping = jnp.where(turning, damping / 2, recovered)
        grad += (damping * change + 2 * scale_curvature(volume_grad) * (mode - old.mode)) @ factor
        volume_grad += damping * change
    # The term that is multiplied by zero makes the decrement NaN if anything failed.
    decrement = jnp.linalg.norm(grad) + 0 * best.log_density
    offset = factor @ grad / jnp.maximum(decrement, 1)
    new = LaplaceState(mode, offset, factor, curvature, volume_grad)
    return _Iteration(new, decrement + 0 * offset.sum(), last.done + 1, damping, change)


def _precision_cholesky(
    target: Target,
    position: Latents,
    whitening: Matrix,
    of_data: Matrix,
    diagonal_prior: Latents | None,
) -> Matrix:
    """The Cholesky factor of the whitened precision: the prior's part plus the data's."""
    identity = jnp.eye(len(position))

    def cholesky(prior_precision: Matrix) -> Matrix:
        precision = (prior_precision + of_data) * (1 + 1e-5 * identity)
        return jax.lax.linalg.cholesky(precision, symmetrize_input=False)

    if diagonal_prior is not None:
        return cholesky(whitening.T * diagonal_prior @ whitening)
    hessian = -jax.hessian(target.log_prior)(position)
    hessian += jnp.diag(jnp.maximum(_LEAST_PRIOR_CURVATURE - jnp.diag(hessian), 0))

    # If the prior's Hessian makes the precision indefinite, a second attempt uses the identity.
    def attempt(carry: tuple[Array, Matrix]) -> tuple[Array, Matrix]:
        curvature = jnp.where(carry[0] == 0, hessian, identity)
        return carry[0] + 1, cholesky(whitening.T @ curvature @ whitening)

    def failed(carry: tuple[Array, Matrix]) -> Bool[Array, ""]:
        return (carry[0] < 2) & ~jnp.isfinite(carry[1][-1, -1])

    return loops.while_loop(
        failed, attempt, (jnp.zeros((), int), jnp.full_like(whitening, jnp.nan)), 2
    )[1]


def _log_volume_cotangents(
    target: Target, outputs: Outputs, jacobian: Jacobian, factor: Matrix, curvature: Outputs
) -> tuple[Outputs, Jacobian]:
    """The derivatives of ½ log det(covariance) in the outputs and in their Jacobian.

    The joint mode misjudges a learnt scale, because it ignores how wide the other latents'
    posterior is at each value of it. Adding this term's gradient to the density's integrates them
    out, to second order, with no need to know which latents are the scales.
    """
    program, leverages = target.program, leverage(factor, jacobian, curvature)

    def through_parameters(outputs: Outputs) -> Scalar:
        """The likelihood's parameters, such as a dispersion, scale each cell's curvature."""
        demand = program.decode(outputs)
        mean = jax.lax.stop_gradient(demand.mean)
        information = program.likelihood.information(mean, **demand.parameters)
        if information is None:
            return jnp.zeros(())
        return -(leverages[: mean.size] * jnp.log(information).ravel()).sum() / 2

    return jax.grad(through_parameters)(outputs), -factor @ (factor.T @ jacobian * curvature)


def prior_curvature(log_prior: Callable[[Latents], Scalar], position: Latents) -> Matrix:
    """Its negative Hessian or, where it curves the wrong way, the curvature it has on average."""
    hessian = -jax.hessian(log_prior)(position)
    hessian += jnp.diag(jnp.maximum(_LEAST_PRIOR_CURVATURE - jnp.diag(hessian), 0))
    concave = jnp.isfinite(jnp.linalg.cholesky(hessian)[-1, -1])
    return jnp.where(concave, hessian, jnp.eye(len(position)))


def scale_curvature(log_volume_grad: Latents) -> Latents:
    """Roughly the curvature in a learnt scale that Gauss-Newton leaves out.

    Each latent that the data determine adds about 1 both to that curvature and to the size of the
    scale's log-volume gradient. Gradients well below 1 belong to latents that are not scales, and
    add almost nothing.
    """
    return log_volume_grad**2 / (1 + jnp.abs(log_volume_grad))
