"""`Target`: the posterior that every inference method draws from."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core import pytrees
from jaxrm._core.arrays import Tensor
from jaxrm._data.rows import Cells, Covariates, Rows
from jaxrm._data.statistics import Statistics
from jaxrm._inference import chunks, levels
from jaxrm._inference.chunks import Chunk, Data, Level
from jaxrm._inference.gaussian import Gaussian
from jaxrm._inference.levels import Levels, Timeline
from jaxrm._model.bound import BoundModel
from jaxrm._model.choice import ChoiceDraw
from jaxrm._model.choice_rows import ChoicePredictor
from jaxrm._model.forecast import ModelForecast, Outputs
from jaxrm._model.likelihood import Parameters
from jaxrm._model.program import Latents
from jaxrm._model.standardise import PartialCentring


class Fit(NamedTuple):
    """A Gaussian approximation of the posterior. `newton` makes one, and `filtering` carries it on.

    Attributes:
        mode: Where the model was last linearised.
        gaussian: Its mean is the Newton step that remained there, plus the updates since.
        precision: The prior precision of each of the prior's latents, if any has heavy tails.
        volume_gradient: Of ½ log det(covariance) at the mode. None where it is always zero.
        curvature: Of the log likelihood in each cell's linked mean, and then in each parameter's
            latent. Only a nonlinear prior needs it.
        levels: If seasons have them.
        log_evidence: Up to a constant. It is kept only to weigh discrete latents.
    """

    mode: Latents
    gaussian: Gaussian
    precision: Latents | None
    volume_gradient: Latents | None
    curvature: Float[Array, " C+P"] | None
    levels: Levels | None
    log_evidence: Float[Array, ""] | None

    @property
    def mean(self) -> Latents:
        return self.mode + self.gaussian.mean


@dataclasses.dataclass(frozen=True)
class Target:
    """The posterior that an `Inference` draws from, as a density over one flat vector of latents.

    The latents are unconstrained, and standardised so that their prior is near N(0, I). Where
    seasons have levels, the last two are for their scales, and the levels themselves are integrated
    out.
    """

    model: BoundModel
    data: Data
    fit: Fit | None
    timeline: Timeline | None  # where levels drift
    season: Int[Array, ""] | int  # that is forecast, with these covariates and prices
    covariates: Covariates
    prices: Float[Tensor, "K *M"]
    first_period: Int[Array, ""] | int = 1  # the periods before it need not be drawn

    @property
    def size(self) -> int:
        """The number of latents."""
        return self.model.size

    def forecast(self, position: Latents) -> ModelForecast:
        """Demand at these latents. A season's level is at its mean given them."""
        parameters = self.model.parameters(position[self.model.parameter_latents])
        return dataclasses.replace(
            self._demand(self.linked(position), parameters), latents=position
        )

    def outputs(self, position: Latents) -> Outputs:
        """Each cell's log mean demand (its logit, if bounded), then the learnt parameters.

        Where seasons differ the latents follow, because the likelihood then needs them.
        """
        parameters = self.model.parameters(position[self.model.parameter_latents])
        parts = [self.linked(position), self.model.likelihood.unconstrained(parameters)]
        return jnp.concatenate(parts + [position] * isinstance(self.data, Rows))

    def log_prior(self, position: Latents) -> Float[Array, ""]:
        """The log prior density, up to a constant."""
        return self.model.log_prior(position)

    def log_likelihood(self, outputs: Outputs) -> Float[Array, ""]:
        """The log probability of all data so far, up to a constant."""
        if isinstance(self.data, Rows):
            return self._log_data_anywhere(outputs[-self.size :])
        demand = self.decode(outputs)
        return self.model.likelihood.log_history(self.data, demand.mean, demand.parameters)

    def log_density(
        self, position: Latents, centring: PartialCentring | None = None
    ) -> Float[Array, ""]:
        """The log posterior density, up to a constant."""
        if centring is None:
            return self.log_prior(position) + self._log_data_anywhere(position)
        assert self.model.program is not None
        run = self.model.program.run(position, {}, centring)
        return run.log_density + self.log_likelihood(run.result.outputs())

    def _log_data_anywhere(self, position: Latents) -> Float[Array, ""]:
        """Far from the fit, the levels must be those that the position's own scales give."""
        if self.fit is None or (fitted := self.fit.levels) is None:
            return self.log_data(position)
        scales = self.model.scales(position[-2:])
        there = levels.Levels.of(fitted.observed, fitted.weight, scales, self.timeline)
        return dataclasses.replace(self, fit=self.fit._replace(levels=there)).log_data(position)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a forecast's mean."""
        return (self.model.shape[0], len(self.prices)) if self.model.off_grid else self.model.shape

    @property
    def cells(self) -> Cells | None:
        """Where the forecast's prices lie on the model's grid, if they are not its own."""
        if not self.model.off_grid:
            return None
        period = np.arange(1, self.shape[0] + 1)[:, None]
        return jax.tree.map(jnp.ravel, self.model.between(period, jnp.asarray(self.prices, float)))

    @property
    def level(self) -> levels.Normal | None:
        """That of the season which is forecast, given the latents."""
        if self.fit is None or self.fit.levels is None:
            return None
        return self.fit.levels.season(jnp.asarray(self.season)).level

    def linked(self, position: Latents) -> Float[Array, " C"]:
        """Of each cell's mean or, where customers choose, of their arrivals and utilities."""
        predictor, level = self.model.predictor, self.level
        if isinstance(predictor, ChoicePredictor):
            found = predictor.source.linked(position, self.covariates, None)
            return (
                found
                if level is None
                else found + level.at(position) * predictor.layout.is_arrivals
            )
        found = chunks.linked(self.model, position, self.covariates, self.cells)
        return found if level is None else found + level.at(position)

    def decode(self, outputs: Outputs) -> ModelForecast:
        size = math.prod(self.shape if self.model.choice is None else self.model.choice.shape)
        return self._demand(outputs[:size], self.model.likelihood.constrained(outputs[size:]))

    def _demand(self, linked: Float[Array, " C"], parameters: Parameters) -> ModelForecast:
        likelihood, layout = self.model.likelihood, self.model.choice
        if layout is not None:
            return ChoiceDraw.of_logit(layout.decode(linked), parameters, likelihood, layout)
        return ModelForecast(
            likelihood.inverse_link(linked).reshape(self.shape), parameters, likelihood
        )

    def log_data(
        self, position: Latents, noise: Float[Array, "N S"] | None = None
    ) -> Float[Array, ""]:
        """The log likelihood at some latents.

        The fit's Gaussian model of the levels integrates them out, and the rows correct it for what
        it misses: on average over the levels or, given `noise`, at a draw of them, which is exact.
        """
        if self.fit is None or self.fit.levels is None:
            return _log_counts(self.model, self.data, position, None)
        fitted, scales = self.fit.levels, self.model.scales(position[-2:])
        observed, weight = levels.value_of(fitted.observed, position), fitted.weight
        if noise is None:
            level = Level(fitted.level.at(position), fitted.level.variance**0.5)
        else:
            weight = levels.floored(weight)
            level = Level(levels.drawn(observed, weight, scales, self.timeline, noise), None)
        gaussian = levels.innovations(observed[:, None], weight, scales, self.timeline)
        spread = 0 if level.deviation is None else level.deviation**2
        counted_twice = -(weight @ ((observed - level.mean) ** 2 + spread)) / 2
        exact = _log_counts(self.model, self.data, position, level)
        return gaussian.log_evidence() + exact - counted_twice


def _log_counts(
    model: BoundModel, data: Data, position: Latents, level: Level | None
) -> Float[Array, ""]:
    if isinstance(data, Statistics):
        return _log_chunk(model, Chunk(data, 0), position, level)
    skeleton, arrays = pytrees.split((model, data))
    return _log_rows(skeleton, arrays, position, level)


def _log_chunk(
    model: BoundModel, chunk: Chunk, position: Latents, level: Level | None
) -> Float[Array, ""]:
    linked = chunk.linked(model, position, level)
    return chunk.log_likelihood(model, linked, position[model.parameter_latents], level)


# A loop of unknown length has no reverse mode, so it carries its own gradient along.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_rows(
    skeleton: pytrees.Skeleton, arrays: list[Array], position: Latents, level: Level | None
) -> Float[Array, ""]:
    model, rows = skeleton.fill(arrays)

    def add(chunk: Chunk, total: Float[Array, ""]) -> Float[Array, ""]:
        return total + _log_chunk(model, chunk, position, level)

    return chunks.fold(model, rows, add, jnp.zeros(()))


@_log_rows.defjvp
def _(skeleton: pytrees.Skeleton, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (model, rows), inputs = skeleton.fill(primals[0]), primals[1:]

    def add(chunk: Chunk, totals: tuple) -> tuple:
        found = jax.value_and_grad(lambda at: _log_chunk(model, chunk, *at))(inputs)
        return jax.tree.map(jnp.add, totals, found)

    start = jnp.zeros(()), jax.tree.map(jnp.zeros_like, inputs)
    value, slopes = chunks.fold(model, rows, add, start)
    return value, jax.tree.reduce(jnp.add, jax.tree.map(jnp.vdot, slopes, tangents[1:]))
