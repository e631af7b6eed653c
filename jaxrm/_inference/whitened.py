"""The base of NUTS and SVI, which work in the coordinates that the fit whitens."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._data.statistics import Statistics
from jaxrm._inference.base import FitBased
from jaxrm._inference.target import Target
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.program import Latents
from jaxrm._model.standardise import PartialCentring

Inner = TypeVar("Inner")


class Whitened(NamedTuple, Generic[Inner]):
    data_precision: Latents | None  # see `PartialCentring`
    inner: Inner  # the method's own state

    @classmethod
    def of(cls, target: Target, inner: Inner) -> "Whitened[Inner]":
        """For the target's fit. Only a nonlinear prior of seasons alike is partly centred."""
        fit, model = FitBased.fit_of(target), target.model
        if fit.curvature is None or not isinstance(target.data, Statistics):
            return cls(None, inner)
        slopes = model.predictor.along(fit.mode, jnp.eye(model.size))({}, None)
        precision = fit.curvature[: len(slopes)] @ slopes**2
        precision = precision.at[model.parameter_latents].set(fit.curvature[len(slopes) :])
        return cls(jnp.nan_to_num(precision, posinf=0), inner)

    def log_density(self, target: Target, whitened: Float[Array, " D+N"]) -> Float[Array, ""]:
        """Any entries after the latents are the noise from which the levels are drawn."""
        position, centring = self._unwhiten(target, whitened)
        if not len(noise := whitened[target.size :]):
            return target.log_density(position, centring)
        exact = target.log_data(position, noise.reshape(noise_shape(target)))
        return target.log_prior(position) + exact - noise @ noise / 2

    def forecast(self, target: Target, whitened: Float[Array, " D+N"]) -> ModelForecast:
        position, centring = self._unwhiten(target, whitened)
        if centring is None:
            return target.forecast(position)
        assert target.model.program is not None
        run = target.model.program.run(position, {}, centring)
        return ModelForecast(
            run.result.mean, run.result.parameters, run.result.likelihood, run.latents
        )

    def _unwhiten(
        self, target: Target, whitened: Float[Array, " D+N"]
    ) -> tuple[Latents, PartialCentring | None]:
        fit, program = FitBased.fit_of(target), target.model.program
        move = fit.gaussian.mean + fit.gaussian.times(whitened[: target.size])
        if self.data_precision is None:
            return fit.mode + move, None

        def loc_and_scale(position: Latents) -> tuple[Latents, Latents]:
            assert program is not None
            run = program.run(position, {})
            return run.loc, run.scale

        at_mode, change = jax.jvp(loc_and_scale, (fit.mode,), (move,))
        centring = PartialCentring(fit.mode, at_mode[0], at_mode[1], self.data_precision, move)
        # Without its linear part the change of variables is the identity to first order, so the
        # fit still whitens the result.
        linear_part = jax.jvp(centring.conditional, at_mode, change)[1][0]
        return fit.mode + move, centring._replace(residual=move - linear_part)


def noise_shape(target: Target) -> tuple[int, int]:
    """Of what `levels.drawn` takes."""
    seasons = FitBased.fit_of(target).levels
    return (0, 0) if seasons is None else (2 + target.model.drift, len(seasons.weight))
