"""The Laplace approximation, for any program: draws from the fit's Gaussian."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrm._core import checks, rng
from jaxrm._data.rows import Rows
from jaxrm._inference import nested, scale_grid
from jaxrm._inference.base import Diagnostics, FitBased
from jaxrm._inference.line_search import maximise
from jaxrm._inference.scale_grid import ScaleGrid
from jaxrm._inference.target import Fit, Target
from jaxrm._model.forecast import ModelForecast, Outputs
from jaxrm._model.program import Latents


class LaplaceState(NamedTuple):
    scales: nested.Scales | None  # of the last draw, where a user's prior has learnt ones
    grid: ScaleGrid | None = None


class Laplace(FitBased[LaplaceState]):
    """A Gaussian approximation at the posterior's mode. Fast, and the default where none is exact.

    Learnt scales are drawn with the other latents integrated out, and discrete latents are
    enumerated. Draws follow curved ridges, so they tighten wherever there is data. It assumes one
    smooth mode, and warns if the prior shows signs of breaking that. It takes up to 3,000 latents.

    Args:
        max_iterations: The most Gauss-Newton iterations in one update. `fit` allows four times as
            many. An update that needs more is counted as unconverged.
        tolerance: An update has converged once its next step is shorter than this many posterior
            standard deviations. That step is taken too, so the error left is much smaller.
    """

    with_latents = False  # whether a draw must be the prior's own demand at some latents

    def __init__(self, *, max_iterations: int = 30, tolerance: float = 0.4) -> None:
        # As NumPy scalars they are traced, so changing them compiles nothing.
        self.max_iterations = np.int32(
            checks.whole_number("max_iterations", max_iterations, most=10**6)
        )
        self.tolerance = checks.positive("tolerance", tolerance)

    def __repr__(self) -> str:
        changed = (
            f"{n}={getattr(self, n):g}" for n, x in vars(Laplace()).items() if getattr(self, n) != x
        )
        return f"Laplace({', '.join(changed)})"

    def init(self, target: Target, key: PRNGKeyArray) -> LaplaceState:
        return LaplaceState(nested.at_mode(target))

    def for_posterior(self, target: Target, state: LaplaceState) -> LaplaceState:
        fit, grid = self.fit_of(target), None
        if fit.levels is not None and len(fit.levels.weight) <= scale_grid.MOST_SEASONS:
            grid = ScaleGrid.of(target, fit)
        return LaplaceState(nested.at_mode(target), grid)

    def thorough(self) -> "Laplace":
        return self.replace(with_latents=True)

    def sample(
        self, target: Target, state: LaplaceState, key: PRNGKeyArray
    ) -> tuple[LaplaceState, ModelForecast, Diagnostics]:
        fit, counts, scales = self.fit_of(target), Diagnostics(), None
        if state.scales is not None:
            drawn, fit, failed = nested.given_scales(target, fit, state.scales, key)
            state, counts = state._replace(scales=drawn), Diagnostics(unconverged=failed)
        noise = rng.normal(key, fit.mode.shape)
        if state.grid is not None:
            noise, scales = state.grid.draw(noise, key)
        position = fit.mean + fit.gaussian.times(noise)
        if not target.model.predictor.linear:
            if not self.with_latents:
                return state, target.decode(_along_ridge(target, fit, position)), counts
            position = _onto_ridge(target, fit, position)
        if scales is not None:
            position = position.at[-2:].set(scales)
        return state, target.forecast(position), counts

    def moments(
        self, target: Target, state: LaplaceState, key: PRNGKeyArray
    ) -> tuple[LaplaceState, Outputs, Outputs, Diagnostics]:
        fit = self.fit_of(target)
        centre, change = jax.linearize(target.outputs, fit.mode)
        gaussian = fit.gaussian
        if gaussian.own is None:
            variance = (jax.vmap(change, 1)(gaussian.factor) ** 2).sum(axis=0)
        else:  # no cell has two products' own latents, so they can all move at once
            products, size = gaussian.own.offset.shape
            own = jnp.tile(jnp.eye(size), products)
            noises = jax.scipy.linalg.block_diag(own, jnp.eye(len(gaussian.offset)))
            variance = (jax.vmap(lambda noise: change(gaussian.times(noise)))(noises) ** 2).sum(0)
        is_linear = target.model.predictor.linear
        centre = target.outputs(fit.mean) if is_linear else centre + change(gaussian.mean)
        return state, centre, jnp.sqrt(variance), Diagnostics()


def _along_ridge(target: Target, fit: Fit, position: Latents) -> Outputs:
    """The program's nonlinear part is kept where data are few, and projected out elsewhere."""
    centre, change = jax.linearize(target.outputs, fit.mode)
    linearised = centre + change(position - fit.mode)
    if isinstance(target.data, Rows):  # what is known of a cell then depends on the season
        return linearised
    nonlinear = jnp.clip(jnp.nan_to_num(target.outputs(position) - linearised), -3, 3)
    assert fit.curvature is not None
    weight = fit.curvature * (np.arange(len(centre)) < math.prod(target.shape))
    (gradient,) = jax.linear_transpose(change, position)(weight * nonlinear)
    return linearised + nonlinear - change(fit.gaussian.times(fit.gaussian.whiten(gradient)))


def _onto_ridge(target: Target, fit: Fit, position: Latents) -> Latents:
    """The same among the latents: those nearest the draw that give its demand, where data are."""
    model = target.model

    def linked(latents: Latents) -> Float[Array, " C"]:
        return model.predictor.linked(latents, model.usual, None)

    aim = jnp.add(*jax.jvp(linked, (fit.mode,), (position - fit.mode,)))
    assert fit.curvature is not None
    weight = fit.curvature[: len(aim)]

    def closeness(latents: Latents) -> Float[Array, ""]:
        return -(weight @ (linked(latents) - aim) ** 2 + ((latents - position) ** 2).sum()) / 2

    return maximise(closeness, position, fit.gaussian.with_mean(0 * position), 0.1, True).position
