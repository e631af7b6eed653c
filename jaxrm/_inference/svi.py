"""Stochastic variational inference with a full-covariance Gaussian."""

from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxrm._core import checks, rng
from jaxrm._core.problem import Setting
from jaxrm._core.pytrees import select
from jaxrm._inference.base import Diagnostics, FitBased, Inference
from jaxrm._inference.target import Target
from jaxrm._inference.whitened import Whitened
from jaxrm._model.bound import BoundModel
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.predictor import check_size

_IMPLAUSIBLE = 5  # nats a latent below the mode; a draw from a normal posterior is 0.5 below
_CONVERGE_FACTOR = 50  # times as many steps, outside a simulation


class _Guide(NamedTuple):
    """A Gaussian over the whitened latents. All zeros is the Laplace fit itself."""

    location: Float[Array, " D"]
    log_cholesky: Float[Array, "D D"]  # a Cholesky factor, with the log of its diagonal

    @property
    def factor(self) -> Float[Array, "D D"]:
        return jnp.tril(self.log_cholesky, -1) + jnp.diag(jnp.exp(jnp.diag(self.log_cholesky)))


class SVIState(NamedTuple):
    guide: _Guide
    optimiser: optax.OptState
    key: UInt32[Array, " 2"]  # as plain numbers, which a checkpoint can hold


_State = Whitened[SVIState]


class _Optimiser(optax.GradientTransformation):
    """An optax optimiser is a pair of closures, which only cloudpickle can pickle."""

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle_optimiser, (cloudpickle.dumps(tuple(self)),)


def _unpickle_optimiser(data: bytes) -> _Optimiser:
    return _Optimiser(*cloudpickle.loads(data))


# With so large an epsilon, steps shrink with the gradient, and a good fit stays put.
_OPTIMISER = _Optimiser(*optax.adam(0.05, b1=0.5, eps=1.0))


def _checked(optimiser: optax.GradientTransformation | optax.MultiSteps) -> _Optimiser:
    """The optimiser, if it can take a step from a gradient alone."""
    if isinstance(optimiser, optax.MultiSteps):
        optimiser = optimiser.gradient_transformation()
    example = "an optax optimiser, like optax.adam(0.01)"
    checks.instance("optimiser", optimiser, optax.GradientTransformation, example)

    def one_step() -> _Guide:
        guide = _Guide(jnp.zeros(2), jnp.zeros((2, 2)))
        return optax.apply_updates(guide, optimiser.update(guide, optimiser.init(guide), guide)[0])

    try:
        jax.eval_shape(one_step)
    except (TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            "SVI gives its optimiser only a noisy gradient and plain parameters; this one needs "
            "more: the loss, as lbfgs and polyak_sgd do, or parameters of its own kind, as "
            f"lookahead does. Use one like optax.adam(0.01). It raised: {error}"
        ) from None
    return _Optimiser(*optimiser)


class SVI(FitBased[_State]):
    """A full-covariance Gaussian that maximises the evidence lower bound.

    It starts from the Laplace fit and is carried from one update to the next. It suits skewed
    posteriors better than Laplace does, but misses long tails.

    Args:
        optimiser: An optax optimiser that needs only gradients. It works on latents of about unit
            scale. Default: Adam.
        steps: Optimiser steps in each update.
        particles: Draws that estimate each gradient.
    """

    def __init__(
        self,
        optimiser: optax.GradientTransformation | optax.MultiSteps | None = None,
        *,
        steps: int = 20,
        particles: int = 8,
    ) -> None:
        self.optimiser = _OPTIMISER if optimiser is None else _checked(optimiser)
        self.steps = checks.whole_number("steps", steps)
        self.particles = checks.whole_number("particles", particles)

    def __repr__(self) -> str:
        return f"SVI(steps={self.steps}, particles={self.particles})"

    def prepare(self, program: BoundModel, setting: Setting) -> Inference:
        check_size(program.size, 1)  # its guide is dense, whatever the fit is
        return self

    def init(self, target: Target, key: PRNGKeyArray) -> _State:
        return Whitened.of(target, self._start(target.size, key))

    def _start(self, size: int, key: PRNGKeyArray) -> SVIState:
        guide = _Guide(jnp.zeros(size), jnp.zeros((size, size)))
        return SVIState(guide, self.optimiser.init(guide), jax.random.key_data(key))

    def converge(self, target: Target, state: _State) -> tuple[_State, Diagnostics]:
        return self.replace(steps=self.steps * _CONVERGE_FACTOR).update(target, state)

    def update(self, target: Target, state: _State) -> tuple[_State, Diagnostics]:
        state = Whitened.of(target, state.inner)
        inner, healthy = self._optimise(lambda at: state.log_density(target, at), state.inner)
        return state._replace(inner=inner), Diagnostics(unconverged=~healthy)

    def _optimise(
        self, log_density: Callable[[Array], Float[Array, ""]], inner: SVIState
    ) -> tuple[SVIState, Bool[Array, ""]]:
        key = jax.random.wrap_key_data(inner.key, impl="threefry2x32")
        density = jax.vmap(jax.value_and_grad(log_density))

        def step(index: Array, carry: tuple) -> tuple:
            guide, optimiser, average, failures, _ = carry
            shape = self.particles, len(guide.location)
            noise = rng.normal(rng.subkey(key, 0, index), shape)
            draws, vjp = jax.vjp(lambda guide: guide.location + noise @ guide.factor.T, guide)
            # The guide's own score enters through the draws alone (Roeder et al., 2017), so the
            # gradient's noise vanishes as the guide nears the posterior.
            entropy_grad = jax.scipy.linalg.solve_triangular(
                guide.factor, noise.T, trans=1, lower=True
            ).T
            # A last row of zeros is the Laplace fit's centre, against which the draws are judged.
            values, grads = density(jnp.pad(draws, ((0, 1), (0, 0))))
            plausible = values[:-1] > values[-1] - _IMPLAUSIBLE * (5 + shape[1])
            grads = grads[:-1] + entropy_grad
            usable = jnp.isfinite(grads).all(axis=1, keepdims=True)
            gradient = vjp(-jnp.where(usable, jnp.clip(grads, -30, 30), 0) / self.particles)[0]
            change, optimiser = self.optimiser.update(gradient, optimiser, guide)
            guide = optax.apply_updates(guide, change)
            weight = 1 / jnp.maximum(index + 1 - self.steps // 2, 1)  # averages the second half
            average = optax.incremental_update(guide, average, weight)
            return guide, optimiser, average, failures + ~usable.any(), plausible.any()

        start = inner.guide, inner.optimiser, inner.guide, 0, jnp.array(True)
        _, optimiser, guide, failures, plausible = jax.lax.fori_loop(0, self.steps, step, start)
        fresh = self._start(len(guide.location), rng.subkey(key, 1))
        # Far from the data the likelihood can be flat, so a guide that strays there has no gradient
        # to bring it back. Such a guide starts again, as does one that has diverged or collapsed.
        near = (jnp.abs(guide.location).max() < 3) & (jnp.diag(guide.log_cholesky).max() < 1)
        healthy = (
            (failures == 0)
            & (plausible | near)
            & (jnp.abs(guide.log_cholesky).max() < 8)
            & (jnp.abs(guide.location).max() < 30)
        )
        return select(healthy, SVIState(guide, optimiser, fresh.key), fresh), healthy & plausible

    def sample(
        self, target: Target, state: _State, key: PRNGKeyArray
    ) -> tuple[_State, ModelForecast, Diagnostics]:
        guide = state.inner.guide
        whitened = guide.location + guide.factor @ rng.normal(key, guide.location.shape)
        return state, state.forecast(target, whitened), Diagnostics()
