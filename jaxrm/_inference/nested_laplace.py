"""Laplace for a prior with learnt scales: draw the scales, and then the other latents given them.

No one Gaussian fits a hierarchy. A scale's marginal is skewed, and its effects must shrink when it
is drawn small. Given the scales, though, the rest is nearly Gaussian, and integrating that Gaussian
gives the scales' marginal density (Rue, Martino and Chopin, 2009).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.problem import Observation
from jaxrm._core.pytrees import select
from jaxrm._inference.base import Diagnostics
from jaxrm._inference.enumeration import Enumerable
from jaxrm._inference.gauss_newton import LaplaceState, prior_curvature, scale_curvature
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.probe import LearntScales
from jaxrm._model.program import Latents, Outputs, Target

_PROPOSALS = 2  # in each draw, and one more for each scale
_CURVED_STEPS = 3  # of Gauss-Newton, unless demand is linear in the effects

Scales = Float[Array, " G"]  # their latents


class NestedState(NamedTuple):
    joint: LaplaceState
    scales: Scales  # of the last draw
    given: LaplaceState  # the fit behind the last draw, which holds the scales fixed


class _Quadratic(NamedTuple):
    """The log likelihood near the joint fit's centre, and the other latents' prior curvature."""

    centre: Latents
    outputs: Outputs
    root_weight: Outputs  # of the curvature
    score: Outputs  # the gradient, over `root_weight`
    prior_root: Float[Array, "E E"]  # the lower Cholesky factor of the curvature
    log_volume_grad: Latents


class NestedLaplace(Enumerable[NestedState]):
    """Each draw weighs the last draw's scales against a few proposed ones, and picks among them.

    That is a Markov step which leaves their marginal as it is (Andrieu, Doucet and Holenstein,
    2010), so the joint fit that proposes them affects only how often they change.
    """

    def __init__(self, joint: Enumerable[LaplaceState], scales: LearntScales) -> None:
        self.joint, self.scales = joint, scales

    def __repr__(self) -> str:
        return repr(self.joint)

    def init(self, target: Target, key: PRNGKeyArray) -> NestedState:
        joint = self.joint.init(target, key)
        return NestedState(joint, joint.mode[np.array(self.scales.latents)], joint)

    def update(self, target: Target, state: NestedState) -> tuple[NestedState, Diagnostics]:
        joint, counts = self.joint.update(target, state.joint)
        return state._replace(joint=joint), counts

    def converge(self, target: Target, state: NestedState) -> tuple[NestedState, Diagnostics]:
        joint, counts = self.joint.converge(target, state.joint)
        return NestedState(joint, joint.mode[np.array(self.scales.latents)], joint), counts

    def absorb(self, target: Target, state: NestedState, seen: Observation) -> NestedState:
        return state._replace(joint=self.joint.absorb(target, state.joint, seen))

    def log_weight(self, target: Target, state: NestedState) -> Float[Array, ""]:
        return self.joint.log_weight(target, state.joint)

    def share(self, states: NestedState, index: Int[Array, ""], drawn: NestedState) -> NestedState:
        return jax.tree.map(lambda all_, one: all_.at[index].set(one), states, drawn)

    def moments(
        self, target: Target, state: NestedState, key: PRNGKeyArray
    ) -> tuple[NestedState, Outputs, Outputs, Diagnostics]:
        return state, *self.joint.moments(target, state.joint, key)[1:]

    def sites(self, target: Target, state: NestedState, key: PRNGKeyArray) -> dict[str, Array]:
        return self.joint.sites(target, state.given, key)

    def sample(
        self, target: Target, state: NestedState, key: PRNGKeyArray
    ) -> tuple[NestedState, ModelForecast, Diagnostics]:
        joint, own = state.joint, np.array(self.scales.latents)
        rest = np.setdiff1d(np.arange(target.size), own)
        model = _quadratic(target, joint, rest, self.scales.effects)
        # Student's t with 2 degrees of freedom has heavier tails than any scale's posterior.
        spread = jnp.linalg.norm(joint.covariance_factor[own], axis=1)
        slots = np.arange((_PROPOSALS + len(own)) * len(own)).reshape(-1, len(own))
        uniform = rng.to_uniform(rng.bits(key, 3, slots)[0])
        moves = (2 * uniform - 1) / jnp.sqrt(2 * uniform * (1 - uniform))
        candidates = jnp.vstack([state.scales, model.centre[own] + spread * moves])
        log_proposal = -1.5 * jnp.log(2 + ((candidates - model.centre[own]) / spread) ** 2)

        def fit(scales: Scales) -> tuple[Latents, Latents, Float[Array, "E E"], Float[Array, ""]]:
            def step(_: Array, last: tuple) -> tuple:
                return _gauss_newton(target, model, rest, last[0] + last[1])

            start = model.centre.at[own].set(scales)
            blank = start, jnp.zeros_like(start), model.prior_root, jnp.zeros(())
            return jax.lax.fori_loop(0, 1 if self.scales.linear else _CURVED_STEPS, step, blank)

        *fits, evidence = jax.vmap(fit)(candidates)
        weights = jnp.where(jnp.isfinite(evidence), evidence - log_proposal.sum(axis=1), -jnp.inf)
        gumbel = -jnp.log(-jnp.log(rng.to_uniform(rng.bits(key, 4, np.arange(len(weights)))[0])))
        position, move, root = (each[jnp.argmax(weights + gumbel)] for each in fits)
        factor = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(rest)))
        factor = jnp.zeros_like(joint.covariance_factor).at[np.ix_(rest, rest)].set(factor)
        given = joint._replace(mode=position, mean_offset=move, covariance_factor=factor)
        failed = ~jnp.isfinite(weights.max())
        given = select(failed, joint, given)
        forecast = self.joint.sample(target, given, key)[1]
        return NestedState(joint, given.mode[own], given), forecast, Diagnostics(unconverged=failed)


def _quadratic(
    target: Target, joint: LaplaceState, rest: Int[np.ndarray, " E"], effects: Bool[ArrayLike, " D"]
) -> _Quadratic:
    outputs, jacobian = target.outputs_and_jacobian(joint.mode)
    outputs += joint.mean_offset @ jacobian
    # The gradient is averaged over each cell's spread, which moves a skewed cell to its mean.
    spread = jnp.minimum(jnp.linalg.norm(joint.covariance_factor.T @ jacobian, axis=0), 1)
    spread *= np.arange(len(outputs)) < target.program.layout.cells
    grads = jax.vmap(jax.grad(target.log_likelihood))(outputs + jnp.stack([spread, -spread]))
    root_weight = jnp.sqrt(joint.output_curvature)
    score = jnp.where(root_weight > 0, grads.mean(axis=0) / root_weight, 0)
    # The effects owe their log-volume gradient to the scales' own width, which is now zero.
    volume_grad = jnp.where(effects, 0, joint.log_volume_grad)
    curvature = jnp.eye(target.size)
    if not target.program.layout.gaussian:
        curvature = prior_curvature(target.log_prior, joint.mode)
    curvature += jnp.diag(scale_curvature(volume_grad))
    prior_root = jnp.linalg.cholesky(curvature[np.ix_(rest, rest)])
    centre = joint.mode + joint.mean_offset
    return _Quadratic(centre, outputs, root_weight, score, prior_root, volume_grad)


def _gauss_newton(
    target: Target, model: _Quadratic, rest: Int[np.ndarray, " E"], position: Latents
) -> tuple[Latents, Latents, Float[Array, "E E"], Float[Array, ""]]:
    """The position, the step in the latents `rest`, a root of their precision, and the evidence.

    It is least squares by QR. Away from the fitted scales nothing whitens the precision, so forming
    it would lose the prior's part to rounding.
    """
    outputs, jacobian = target.outputs_and_jacobian(position)
    log_prior, slope = jax.value_and_grad(target.log_prior)(position)
    pull = jax.scipy.linalg.solve_triangular(
        model.prior_root, (slope + model.log_volume_grad)[rest], lower=True
    )
    residual = model.score + model.root_weight * (model.outputs - outputs)
    data = jnp.column_stack([(jacobian[rest] * model.root_weight).T, residual])
    upper = jnp.linalg.qr(jnp.vstack([data, jnp.column_stack([model.prior_root.T, pull])]), "r")
    root, misfit = upper[:-1, :-1], upper[-1, -1]
    move = jax.scipy.linalg.solve_triangular(root, upper[:-1, -1])
    evidence = log_prior + (pull @ pull - misfit**2) / 2 - jnp.log(jnp.abs(jnp.diag(root))).sum()
    return position, jnp.zeros_like(position).at[rest].set(move), root, evidence
