"""A demand model whose seasons differ, bound to one grid."""

import math
import warnings
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrm._core.problem import Problem, updated
from jaxrm._core.pytrees import Node
from jaxrm._data.rows import Cells
from jaxrm._inference.base import Inference
from jaxrm._inference.laplace import Laplace, check_size
from jaxrm._inference.seasons import scales as scale_fit
from jaxrm._inference.seasons.state import Shared
from jaxrm._model import probe
from jaxrm._model.covariates import Samples
from jaxrm._model.families import Binomial
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.latents import Choices
from jaxrm._model.model import DemandModel
from jaxrm._model.predictor import LinearPredictor, Predictor
from jaxrm._model.program import Latents, Outputs, Program
from jaxrm.priors._seasonal import LinearPrior

_LATENTS_A_PRODUCT = 20  # about the fewest, to refuse a large problem before making its matrix
_ELASTICITY_SCALE = 1.0
_STATED_ELASTICITY_SCALE = (
    10.0  # a statement replaces the prior's belief, so the slope must be free
)


class GaussianPenalty(NamedTuple):
    """A belief that Σ weights · linked mean is about `mean`, in a season of usual covariates."""

    weights: Float[np.ndarray, "T K"]
    mean: float | Float[np.ndarray, ""]
    deviation: float | Float[np.ndarray, ""]


class FixedElasticity(NamedTuple):
    """Demand at any price is that at `price`, scaled by a constant elasticity, if `on`."""

    on: ArrayLike = np.False_
    elasticity: ArrayLike = np.float64(0)
    price: ArrayLike = np.float64(1)


class Hierarchy(Node):
    """Shared latents, a level for each season, and the scales of both.

    Attributes:
        level: Whether each season has noise of its own.
        drift: Whether levels also follow a random walk.
        laplace: Says when a refit stops.
    """

    def __init__(
        self,
        predictor: Predictor,
        level: bool,
        drift: bool,
        inference: Inference | None,
        penalty: GaussianPenalty | None = None,
        fixed: FixedElasticity = FixedElasticity(),  # noqa: B008
    ) -> None:
        self.predictor, self.level, self.drift = predictor, level, drift
        self.penalty = penalty and GaussianPenalty(*(np.asarray(each, float) for each in penalty))
        self.fixed = fixed
        self.laplace = inference if isinstance(inference, Laplace) else Laplace()

    def given(self, choices: Choices) -> Self:
        """With the prior's discrete latents held at one combination of their values."""
        program = self.predictor.program.given(choices)
        return self.replace(predictor=self.predictor.replace(program=program))

    @property
    def scale_names(self) -> list[str]:
        return ["level", "drift", *sorted(self.predictor.parts)]

    @property
    def learnt(self) -> Bool[np.ndarray, " 2+G"]:
        return np.array([self.level, self.drift] + [True] * len(self.predictor.parts))

    @property
    def scale_priors(self) -> Float[np.ndarray, " 2+G"]:
        parts = [scale_fit.PART_PRIOR] * len(self.predictor.parts)
        return np.array([scale_fit.LEVEL_PRIOR, scale_fit.DRIFT_PRIOR, *parts])

    @property
    def part_members(self) -> Float[Array, "G D"]:
        members = [self.predictor.parts[name] for name in self.scale_names[2:]]
        return jnp.array(members, float).reshape(-1, self.predictor.size)

    def part_scales(self, scales: Float[Array, " 2+G"]) -> Latents:
        """What multiplies each latent's prior scale."""
        return scales[2:] @ self.part_members + (1 - self.part_members.sum(axis=0))

    def penalty_error(self, latents: Latents) -> Float[Array, ""]:
        """In the penalty's deviations."""
        assert self.penalty is not None
        problem, layout = self.predictor.problem, self.predictor.program.layout
        linked = self.predictor.outputs(latents, problem.covariates)[: layout.cells]
        total = (self.penalty.weights * linked.reshape(layout.shape)).sum()
        return (total - self.penalty.mean) / self.penalty.deviation

    def cells(self, period: ArrayLike, price: ArrayLike) -> Cells:
        """Where any prices of one product lie on the grid. NumPy arguments give NumPy results."""
        grid, (on, elasticity, usual) = self.predictor.problem.prices, self.fixed
        xp = np if all(isinstance(x, np.ndarray | np.generic) for x in (price, usual)) else jnp
        periods = self.predictor.program.layout.shape[0]
        cells = Cells.between(grid, periods, period, xp.where(on, usual, price))
        shift = elasticity * xp.log(xp.maximum(price, 1e-30) / usual)
        assert cells.share is not None
        return cells._replace(shift=shift + 0 * cells.share)

    def ladder(self, prices: Float[ArrayLike, "*T K"] | None) -> Cells:
        """Where a ladder of one product lies in each period. None is the grid itself."""
        problem, layout = self.predictor.problem, self.predictor.program.layout
        if problem.usage is not None:
            return Cells(jnp.arange(layout.cells).reshape(layout.shape))
        prices = jnp.asarray(problem.prices if prices is None else prices, float)
        return self.cells(jnp.arange(1, problem.periods + 1)[:, None], prices)

    def forecast(self, outputs: Outputs, prices: Float[ArrayLike, "*T K"] | None) -> ModelForecast:
        program, cells = self.predictor.program, self.ladder(prices)
        mean = program.likelihood.inverse_link(cells.shifted(cells.take(outputs)))
        return ModelForecast(mean, program.decode(outputs).parameters, program.likelihood)

    def prior_state(self) -> Shared:
        size = self.predictor.size
        scales = self.scale_priors * self.learnt * scale_fit.HALF_NORMAL_MEAN
        return Shared(
            jnp.asarray(self.predictor.start, float),
            jnp.zeros(size),
            jnp.eye(size),
            jnp.asarray(scales),
        )


def bind(
    model: DemandModel, problem: Problem, samples: Samples, stated_elasticity: bool = False
) -> tuple[Predictor, str | None]:
    """On the host: the model on this grid, and why a Gaussian fit of it may mislead, if it may."""
    samples = {name: samples[name] for name in model.covariates_used(samples)}
    usual = {name: values.mean(axis=0) for name, values in samples.items()}
    # The prior gets a copy without the true demand, or anything that would make it compile again.
    problem = updated(
        Problem(
            prices=problem.prices, periods=problem.periods, stock=problem.stock, usage=problem.usage
        ),
        ladders=problem.ladders,
        terms=None if model.is_default else problem.terms,
        covariates=usual,
    )
    if not model.is_default:
        program = model.bind(problem)
        check_size(program.layout.size, program.layout.cells * len(program.layout.combinations))
        start, linear, caveat = probe.examine(program, problem)
        return Predictor(program, problem, start, bool(linear)), caveat
    bounded = isinstance(model.likelihood, Binomial)
    shift = -math.log(model.likelihood.largest_count) if bounded else 0.0
    scale = _STATED_ELASTICITY_SCALE if stated_elasticity else _ELASTICITY_SCALE
    check_size(_LATENTS_A_PRODUCT * problem.prices[0].size, math.prod(problem.shape))
    prior = LinearPrior(problem, samples, shift, scale)
    check_size(prior.size, len(prior.offset))
    return LinearPredictor(Program(prior, model.likelihood.frozen(), problem, None), problem), None


def warn_of(caveat: str | None) -> None:
    if caveat:
        warnings.warn(
            f"Laplace cannot be trusted on this prior: {caveat}. Use NUTS().", stacklevel=3
        )
