"""The Laplace approximation of a `ProductHierarchy`, in time proportional to the products.

Given the shared latents, products are independent. So a Newton step eliminates each product's F
weights with one small factorisation, and solves one system for the shared latents. The scales are
set by MacKay's fixed point of the marginal likelihood, with the weights integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.distributions.transforms import biject_to

from jaxrm._core import rng
from jaxrm._core.problem import Observation, at_offer, row_of
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.scalar import scalar_fit
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.hierarchy import SCALE_WEIGHT, ProductHierarchy, Weights
from jaxrm._model.program import Outputs, Target

_NEAR_ENOUGH = 0.4  # standard deviations; the last step is taken too
_LONGEST_STEP = 2.0  # in the linked mean of any cell with data
_JITTER = 1e-5  # keeps float32 factorisations finite when data pin down only some weights


class BlockState(NamedTuple):
    """The log likelihood to second order about `weights`, and what else is learnt."""

    weights: Weights
    gradient: Weights
    curvature: Float[Array, "M F F"]
    next_weights: Weights  # where the next fit starts
    scale: Float[Array, " F"]
    parameters: Float[Array, " P"]  # the likelihood's, unconstrained
    parameter_precision: Float[Array, " P"]


class _Gaussian(NamedTuple):
    """The posterior that a state implies. Each covariance is its root times the transpose."""

    shared: Float[Array, "A F"]
    shared_root: Float[Array, "AF AF"]
    weights: Weights
    own_root: Float[Array, "M F F"]  # given the shared latents, in units of the scale
    loadings: Float[Array, "M A F"]  # in units of the scale

    @property
    def follows(self) -> Float[Array, "M F F"]:
        """How weights follow their expected values. It is also their conditional covariance."""
        return self.own_root @ self.own_root.mT

    def expected_covariance(self) -> Float[Array, "M F F"]:
        covariance = (self.shared_root @ self.shared_root.T).reshape(self.shared.shape * 2)
        return jnp.einsum("maf,afbg,mbg->mfg", self.loadings, covariance, self.loadings)

    def covariance(self, scale: Float[Array, " F"]) -> Float[Array, "M F F"]:
        follows = self.follows
        return (follows + follows @ self.expected_covariance() @ follows) * jnp.outer(scale, scale)


class BlockLaplace(Inference[BlockState]):
    """What `Laplace()` becomes for the default prior with own ladders."""

    def __repr__(self) -> str:
        return "Laplace()"

    def init(self, target: Target, key: PRNGKeyArray) -> BlockState:
        prior, learnt = _prior(target), len(target.program.likelihood.learnt)
        zero = jnp.zeros(jnp.shape(prior.price)[1:])
        flat = jnp.zeros((*zero.shape, zero.shape[1]))
        scale = jnp.asarray(prior.usual_scale, float)
        return BlockState(zero, zero, flat, zero, scale, jnp.zeros(learnt), jnp.ones(learnt))

    def update(self, target: Target, state: BlockState) -> tuple[BlockState, Diagnostics]:
        return _fit(target, state, _NEAR_ENOUGH, 40)

    def converge(self, target: Target, state: BlockState) -> tuple[BlockState, Diagnostics]:
        return _fit(target, state, 0.01, 100)

    def absorb(self, target: Target, state: BlockState, seen: Observation) -> BlockState:
        prior, likelihood = _prior(target), target.program.likelihood
        posterior, offer = _posterior(prior, state), jnp.maximum(seen.offer, 0)
        features = row_of(prior.time, seen.period) * at_offer(prior.price, offer)
        offset = at_offer(prior.offset, offer)
        parameters = _forecast(target, posterior.weights, state.parameters).parameters

        def fit(centre: Array, variance: Array, count: Array, censored: Array) -> tuple:
            def log_prob(linked: Float[Array, ""]) -> Float[Array, ""]:
                mean = likelihood.inverse_link(linked)
                whole = likelihood.log_pmf(count, mean, **parameters)
                if target.statistics.sell_outs is None:
                    return whole
                tail = likelihood.log_tail(jnp.maximum(count, 1), mean, **parameters)
                return jnp.where(censored, tail, whole)

            return scalar_fit(log_prob, centre, variance)

        centre = offset + (features * posterior.weights).sum(axis=1)
        covariance = posterior.covariance(state.scale)
        variance = jnp.einsum("mf,mfg,mg->m", features, covariance, features) + 1e-20
        move, weight = jax.vmap(fit)(centre, variance, seen.demand.astype(float), seen.censored)
        from_state = move + (features * (posterior.weights - state.weights)).sum(axis=1)
        slope = move / variance + weight * from_state
        usable = (seen.offer >= 0) & ~(seen.censored & (seen.demand == 0)) & jnp.isfinite(slope)
        slope, weight = (jnp.where(usable, each, 0)[:, None] for each in (slope, weight))
        return state._replace(
            gradient=state.gradient + slope * features,
            curvature=state.curvature + (weight * features)[:, None] * features[:, :, None],
        )

    def sample(
        self, target: Target, state: BlockState, key: PRNGKeyArray
    ) -> tuple[BlockState, ModelForecast, Diagnostics]:
        _, weights, parameters = _draw(_prior(target), state, key)
        return state, _forecast(target, weights, parameters), Diagnostics()

    def moments(
        self, target: Target, state: BlockState, key: PRNGKeyArray
    ) -> tuple[BlockState, Outputs, Outputs, Diagnostics]:
        prior = _prior(target)
        posterior = _posterior(prior, state)
        by_price = _pairs(prior.price) * posterior.covariance(state.scale)
        variance = jnp.einsum("tfg,kmfg->tkm", _pairs(prior.time), by_price)
        spread = jnp.sqrt(jnp.append(jnp.maximum(variance, 0), 1 / state.parameter_precision))
        return state, _outputs(prior, posterior.weights, state.parameters), spread, Diagnostics()

    def sites(self, target: Target, state: BlockState, key: PRNGKeyArray) -> dict[str, Array]:
        prior = _prior(target)
        shared, weights, parameters = _draw(prior, state, key)
        own = (weights - prior.expected(shared)) / state.scale
        values = _forecast(target, weights, parameters).parameters
        learnt = {f"demand_{name}": values[name] for name in target.program.likelihood.learnt}
        return {"shared": shared, "variance": state.scale**2, "own": own} | learnt


def _prior(target: Target) -> ProductHierarchy:
    assert isinstance(target.program.prior, ProductHierarchy)
    return target.program.prior


def _pairs(features: Float[Array, "*A F"]) -> Float[Array, "*A F F"]:
    return features[..., None] * features[..., None, :]


def _outputs(prior: ProductHierarchy, weights: Weights, parameters: Array) -> Outputs:
    return jnp.append(prior.offset + prior.effect(weights), parameters)


def _forecast(target: Target, weights: Weights, parameters: Array) -> ModelForecast:
    return target.program.decode(_outputs(_prior(target), weights, parameters))


def _root(precision: Float[Array, "*A N N"]) -> Float[Array, "*A N N"]:
    """A root of the inverse of the identity plus a semidefinite matrix."""
    eye = jnp.eye(precision.shape[-1])
    factor = jnp.linalg.cholesky(precision * (1 + _JITTER * eye) + eye)
    return solve_triangular(factor, jnp.broadcast_to(eye, factor.shape), lower=True).mT


def _posterior(prior: ProductHierarchy, state: BlockState) -> _Gaussian:
    scale = state.scale
    loadings, at, gradient = prior.loadings / scale, state.weights / scale, state.gradient * scale
    own_root = _root(state.curvature * jnp.outer(scale, scale))
    follows = own_root @ own_root.mT
    informs = jnp.eye(len(scale)) - follows  # what a product's data say of its expected weights
    precision = jnp.einsum("maf,mfg,mbg->afbg", loadings, informs, loadings)
    evidence = jnp.matvec(follows, gradient) + jnp.matvec(informs, at)
    evidence = (loadings * evidence[:, None]).sum(axis=0)
    shared_root = _root(precision.reshape(evidence.size, -1))
    shared = (shared_root @ (evidence.ravel() @ shared_root)).reshape(evidence.shape)
    step = jnp.matvec(follows, gradient + (loadings * shared).sum(axis=1) - at)
    return _Gaussian(shared, shared_root, state.weights + scale * step, own_root, loadings)


def _draw(
    prior: ProductHierarchy, state: BlockState, key: PRNGKeyArray
) -> tuple[Float[Array, "A F"], Weights, Float[Array, " P"]]:
    posterior = _posterior(prior, state)
    sizes = posterior.shared.size, posterior.weights.size, state.parameters.size
    first, second, third = jnp.split(rng.normal(key, (sum(sizes),)), [sizes[0], sum(sizes[:2])])
    shift = (posterior.shared_root @ first).reshape(posterior.shared.shape)
    own = jnp.matvec(posterior.own_root, second.reshape(posterior.weights.shape))
    followed = jnp.matvec(posterior.follows, (posterior.loadings * shift).sum(axis=1))
    parameters = state.parameters + third / jnp.sqrt(state.parameter_precision)
    return posterior.shared + shift, posterior.weights + state.scale * (own + followed), parameters


def _learnt_scale(prior: ProductHierarchy, state: BlockState, posterior: _Gaussian) -> Array:
    """MacKay's update: the squared deviations, over how many of them the data determine."""
    informs = jnp.eye(len(state.scale)) - posterior.follows
    determined = informs - informs @ posterior.expected_covariance() @ informs
    count = jnp.maximum(jnp.diagonal(determined.sum(axis=0)), 0)
    squares = jnp.square(posterior.weights - prior.expected(posterior.shared)).sum(axis=0)
    return jnp.sqrt((SCALE_WEIGHT * prior.usual_scale**2 + squares) / (SCALE_WEIGHT + count))


def _parameter_prior(target: Target, parameters: Float[Array, " P"]) -> Float[Array, ""]:
    total = jnp.zeros(())
    for free, prior in zip(parameters, target.program.likelihood.learnt.values(), strict=True):
        transform = biject_to(prior.support)
        value = transform(free)
        total += prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)
    return total


def _newton(target: Target, state: BlockState) -> tuple[BlockState, Float[Array, ""]]:
    """One step from `next_weights`, and its length in standard deviations."""
    prior, layout, weights = _prior(target), target.program.layout, state.next_weights
    outputs = _outputs(prior, weights, state.parameters)
    (slope, parameter_slope), (bend, parameter_bend) = (
        (each[: layout.cells].reshape(layout.shape), each[layout.cells :])
        for each in (jax.grad(target.log_likelihood)(outputs), target.curvature(outputs))
    )
    gradient = (jnp.einsum("tkm,tf->kmf", slope, prior.time) * prior.price).sum(axis=0)
    curvature = jnp.einsum("tkm,tfg->kmfg", bend, _pairs(prior.time)) * _pairs(prior.price)
    state = state._replace(weights=weights, gradient=gradient, curvature=curvature.sum(axis=0))

    posterior = _posterior(prior, state)
    step, scale = posterior.weights - weights, _learnt_scale(prior, state, posterior)
    change = jnp.where((bend > 0) | (slope != 0), prior.effect(step), 0)
    damping = _LONGEST_STEP / jnp.maximum(abs(change).max(axis=(0, 1)), _LONGEST_STEP)
    distance = jnp.sqrt((bend * change**2).sum(axis=(0, 1)) + ((step / scale) ** 2).sum(axis=1))

    # The likelihood's parameters are taken as independent of the means and of each other.
    prior_slope, prior_bend = jax.jvp(
        jax.grad(lambda free: _parameter_prior(target, free)),
        (state.parameters,),
        (jnp.ones_like(state.parameters),),
    )
    precision = parameter_bend + jnp.maximum(-prior_bend, 0.05)
    move = (parameter_slope + prior_slope) / precision
    distances = distance, abs(move) * jnp.sqrt(precision), 3 * abs(jnp.log(scale / state.scale))
    return state._replace(
        next_weights=weights + damping[:, None] * step,
        scale=scale,
        parameters=state.parameters + jnp.clip(move, -1, 1),
        parameter_precision=precision,
    ), jnp.concatenate(distances).max()


_Rounds = tuple[BlockState, Float[Array, ""], Int[Array, ""]]  # the last step's size, a count


def _fit(
    target: Target, state: BlockState, tolerance: float, rounds: int
) -> tuple[BlockState, Diagnostics]:
    def moving(carry: _Rounds) -> Bool[Array, ""]:
        return (carry[1] > tolerance) & (carry[2] < rounds)

    def step(carry: _Rounds) -> _Rounds:
        return *_newton(target, carry[0]), carry[2] + 1

    found, distance, _ = jax.lax.while_loop(moving, step, (state, jnp.array(jnp.inf, float), 0))  # type: ignore[arg-type]
    found = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(distance), new, old), found, state)
    return found, Diagnostics(unconverged=~(distance < _NEAR_ENOUGH))
