"""Laplace for a prior with learnt scales: draw the scales, and then the other latents given them.

No one Gaussian fits a hierarchy. A scale's marginal is skewed, and its effects must shrink when it
is drawn small. Given the scales, though, the rest is nearly Gaussian, and integrating that Gaussian
gives the scales' marginal density (Rue, Martino and Chopin, 2009).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.pytrees import select
from jaxrm._data.statistics import Statistics
from jaxrm._inference.chunks import Chunk
from jaxrm._inference.gaussian import Gaussian
from jaxrm._inference.newton import scale_curvature
from jaxrm._inference.solves import LEAST_PRIOR_CURVATURE
from jaxrm._inference.target import Fit, Target
from jaxrm._model.bound import BoundModel
from jaxrm._model.forecast import Outputs
from jaxrm._model.program import Latents

_PROPOSALS = 2  # in each draw, and one more for each scale
_CURVED_STEPS = 3  # of Gauss-Newton, unless demand is linear in the effects
_MOST_WORK = 10**8  # latents² × (latents + cells), which each draw costs several times

Scales = Float[Array, " G"]  # their latents


class _Quadratic(NamedTuple):
    """The log likelihood near the joint fit's centre, and the other latents' prior curvature."""

    outputs: Outputs
    root_weight: Outputs  # of the curvature
    score: Outputs  # the gradient, over `root_weight`
    prior_root: Float[Array, "E E"]  # the lower Cholesky factor of the curvature
    volume_gradient: Latents


def too_large_to_nest(model: BoundModel) -> bool:
    work = model.size**2 * (model.size + math.prod(model.shape))
    return model.learnt_scales is not None and work > _MOST_WORK


def at_mode(target: Target) -> Scales | None:
    """None if there are no scales to draw. Where seasons differ, one Gaussian has to do."""
    scales, fit = target.model.learnt_scales, target.fit
    if scales is None or too_large_to_nest(target.model) or not isinstance(target.data, Statistics):
        return None
    assert fit is not None
    return fit.mode[np.array(scales.latents)]


def given_scales(
    target: Target, joint: Fit, last: Scales, key: PRNGKeyArray
) -> tuple[Scales, Fit, Bool[Array, ""]]:
    """New scales, the fit that holds them fixed, and whether that failed.

    It weighs the last draw's scales against a few proposed ones, and picks among them. That is a
    Markov step which leaves their marginal as it is (Andrieu, Doucet and Holenstein, 2010), so the
    joint fit that proposes them affects only how often they change.
    """
    scales = target.model.learnt_scales
    assert scales is not None
    own, centre = np.array(scales.latents), joint.mean
    rest = np.setdiff1d(np.arange(target.size), own)
    model = _quadratic(target, joint, rest, scales.effects)
    # Student's t with 2 degrees of freedom has heavier tails than any scale's posterior.
    spread = jnp.sqrt(joint.gaussian.variance[own])
    slots = np.arange((_PROPOSALS + len(own)) * len(own)).reshape(-1, len(own))
    uniform = rng.to_uniform(rng.bits(key, 3, slots)[0])
    moves = (2 * uniform - 1) / jnp.sqrt(2 * uniform * (1 - uniform))
    candidates = jnp.vstack([last, centre[own] + spread * moves])
    log_proposal = -1.5 * jnp.log(2 + ((candidates - centre[own]) / spread) ** 2)

    def fit(values: Scales) -> tuple[Latents, Latents, Float[Array, "E E"], Float[Array, ""]]:
        def step(_: Array, last: tuple) -> tuple:
            return _least_squares(target.model, model, rest, last[0] + last[1])

        blank = centre.at[own].set(values), 0 * centre, model.prior_root, jnp.zeros(())
        return jax.lax.fori_loop(0, 1 if scales.linear else _CURVED_STEPS, step, blank)

    *fits, evidence = jax.vmap(fit)(candidates)
    weights = jnp.where(jnp.isfinite(evidence), evidence - log_proposal.sum(axis=1), -jnp.inf)
    gumbel = -jnp.log(-jnp.log(rng.to_uniform(rng.bits(key, 4, np.arange(len(weights)))[0])))
    position, move, root = (each[jnp.argmax(weights + gumbel)] for each in fits)
    factor = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(rest)))
    factor = jnp.zeros_like(joint.gaussian.factor).at[np.ix_(rest, rest)].set(factor)
    failed = ~jnp.isfinite(weights.max())
    given = select(failed, joint, joint._replace(mode=position, gaussian=Gaussian(move, factor)))
    return given.mode[own], given, failed


def _linearised(model: BoundModel, position: Latents) -> tuple[Outputs, Float[Array, "C D"]]:
    """Each cell's linked mean, then the likelihood's latents; and their Jacobian."""

    def outputs(at: Latents) -> tuple[Outputs, Outputs]:
        found = jnp.append(model.predictor.linked(at, {}, None), at[model.parameter_latents])
        return found, found

    return jax.jacfwd(outputs, has_aux=True)(position)[::-1]


def _quadratic(
    target: Target, joint: Fit, rest: Int[np.ndarray, " E"], effects: Bool[ArrayLike, " D"]
) -> _Quadratic:
    model, cells = target.model, math.prod(target.model.shape)
    assert joint.curvature is not None
    assert joint.volume_gradient is not None

    def log_likelihood(outputs: Outputs) -> Float[Array, ""]:
        assert isinstance(target.data, Statistics)
        return Chunk(target.data, 0).log_likelihood(model, outputs[:cells], outputs[cells:], None)

    outputs, jacobian = _linearised(model, joint.mode)
    outputs += jacobian @ joint.gaussian.mean
    # The gradient is averaged over each cell's spread, which moves a skewed cell to its mean.
    spread = jnp.minimum(jnp.linalg.norm(jacobian @ joint.gaussian.factor, axis=1), 1)
    spread *= np.arange(len(outputs)) < cells
    slopes = jax.vmap(jax.grad(log_likelihood))(outputs + jnp.stack([spread, -spread]))
    root_weight = jnp.sqrt(joint.curvature)
    score = jnp.where(root_weight > 0, slopes.mean(axis=0) / root_weight, 0)
    # The effects owe their log-volume gradient to the scales' own width, which is now zero.
    volume_gradient = jnp.where(effects, 0, joint.volume_gradient)
    curvature = _prior_curvature(model, joint.mode) + jnp.diag(scale_curvature(volume_gradient))
    prior_root = jnp.linalg.cholesky(curvature[np.ix_(rest, rest)])
    return _Quadratic(outputs, root_weight, score, prior_root, volume_gradient)


def _prior_curvature(model: BoundModel, position: Latents) -> Float[Array, "D D"]:
    """Its negative Hessian or, where it curves the wrong way, the curvature it has on average."""
    if model.tails is None and not model.has_more_than_tails:
        return jnp.eye(len(position))
    hessian = -jax.hessian(model.log_prior)(position)
    hessian += jnp.diag(jnp.maximum(LEAST_PRIOR_CURVATURE - jnp.diag(hessian), 0))
    concave = jnp.isfinite(jnp.linalg.cholesky(hessian)[-1, -1])
    return jnp.where(concave, hessian, jnp.eye(len(position)))


def _least_squares(
    model: BoundModel, quadratic: _Quadratic, rest: Int[np.ndarray, " E"], position: Latents
) -> tuple[Latents, Latents, Float[Array, "E E"], Float[Array, ""]]:
    """The position, the step in the latents `rest`, a root of their precision, and the evidence.

    It is by QR. Away from the fitted scales nothing whitens the precision, so forming it would lose
    the prior's part to rounding.
    """
    outputs, jacobian = _linearised(model, position)
    log_prior, slope = jax.value_and_grad(model.log_prior)(position)
    pull = jax.scipy.linalg.solve_triangular(
        quadratic.prior_root, (slope + quadratic.volume_gradient)[rest], lower=True
    )
    residual = quadratic.score + quadratic.root_weight * (quadratic.outputs - outputs)
    data = jnp.column_stack([jacobian[:, rest] * quadratic.root_weight[:, None], residual])
    upper = jnp.linalg.qr(jnp.vstack([data, jnp.column_stack([quadratic.prior_root.T, pull])]), "r")
    root, misfit = upper[:-1, :-1], upper[-1, -1]
    move = jax.scipy.linalg.solve_triangular(root, upper[:-1, -1])
    evidence = log_prior + (pull @ pull - misfit**2) / 2 - jnp.log(jnp.abs(jnp.diag(root))).sum()
    return position, jnp.zeros_like(position).at[rest].set(move), root, evidence
