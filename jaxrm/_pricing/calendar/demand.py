"""The belief about a house's demand, and what it says of the open dates.

A season is a date of arrival, with a level and a drift. A price is a rate over the usual rate.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from jaxrm._core import checks, rng
from jaxrm._core.problem import Observation, Problem, Setting, updated
from jaxrm._core.pytrees import Node
from jaxrm._inference.base import Inference
from jaxrm._inference.belief import Belief, BeliefState
from jaxrm._inference.seasons import Place
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel, Fitted
from jaxrm._pricing.calendar.rows import BookingRows
from jaxrm.likelihoods import negative_binomial

DRAWS = 64
_GRID = np.array([0.7, 1.0, 1.4])
_AROUND = np.array([0.9, 1.0, 1.1])  # where demand and its slope are read

Covariates = Mapping[str, Float[Array, "H ..."]]


class Demand(NamedTuple):
    """Against the mean booking curve, at the rate that the seller has charged."""

    log_mean: Float[Array, "H T"]
    level_variance: Float[Array, " H"]
    slope: Float[Array, "H T"]  # in the rate's ratio
    typical_slope: Float[Array, " T"]  # of an average date
    drawn_slopes: Float[Array, "D T"]  # less their mean
    dispersion: Float[Array, ""]


def model_of(prior: object) -> DemandModel:
    """Guests come in parties, so a prior with no likelihood of its own gets a negative binomial."""
    if not isinstance(prior, DemandModel):
        if prior is not None and not callable(prior):
            raise ValueError(f"prior must be a numpyro prior or a jaxrm.DemandModel, not {prior!r}")
        prior = DemandModel(prior, negative_binomial(dist.LogNormal(3.0, 2.0)))  # type: ignore[arg-type]
    return prior.with_seasons(level=True, drift=True)


class Learner(Node):
    """Fits the periods that are over, with room for those of `days` more days."""

    def __init__(
        self,
        rows: BookingRows,
        covariates: dict[str, np.ndarray],
        prior: object,
        inference: Inference | None,
        seed: int,
        days: int = 0,
    ) -> None:
        dates, periods = rows.rooms.shape
        season, period = np.nonzero(rows.exposure * rows.is_over)
        history = History.of_sales(
            season=season,
            period=period + 1,
            price=rows.ratio[season, period],
            demand=rows.rooms[season, period],
            censored=np.zeros(len(season), bool),
            exposure=rows.exposure[season, period],
            covariates=covariates,
            time=np.arange(dates, dtype=float),
        )
        grid = Problem(prices=_GRID, periods=periods, stock=periods)
        checks.instance(
            "inference", inference, Inference | None, "jaxrm.Laplace(), NUTS() or SVI()"
        )
        belief = Belief(Fitted(model_of(prior), grid, history), inference)
        self.belief = belief.for_setting(Setting(grid, False, 2 * days, grid.stock, 0), seed)
        self.problem = updated(grid, prices=_AROUND)
        self.key = jax.random.key_data(rng.seed_key(seed))

    def init(self) -> BeliefState:
        return self.belief.init(self.problem, self._key())

    def demand(self, state: BeliefState, seasons: Int[Array, " H"], known: Covariates) -> Demand:
        """The key never changes, so the draws move only with the data."""
        belief, key = self.belief, self._key()

        def of_date(season: Array, covariates: Covariates) -> tuple[Array, Array]:
            turned = state._replace(place=Place(season, jnp.zeros((), int)))
            centre = belief.moments(self._season(covariates), turned, key)[1].centre
            return centre.mean, belief.level(turned)[1]

        def draw(state: BeliefState, index: Array) -> tuple[BeliefState, Array]:
            state, forecast = belief.draw(self.problem, state, rng.subkey(key, 1, index))
            return state, self._line(forecast.mean)[1]

        mean, variance = jax.vmap(of_date)(seasons, known)
        log_mean, slope = jax.vmap(self._line)(mean)
        typical = belief.moments(self.problem, state, key)[1].centre
        drawn = jax.lax.scan(draw, state, jnp.arange(DRAWS))[1]
        dispersion = jnp.asarray(typical.parameters.get("dispersion", jnp.inf))
        typical_slope = self._line(typical.mean)[1]
        return Demand(log_mean, variance, slope, typical_slope, drawn - drawn.mean(0), dispersion)

    def observe(
        self, state: BeliefState, seen: Observation, known: Covariates, newest: Int[Array, ""]
    ) -> BeliefState:
        """Take in some dates' periods, along a first axis, and open the season `newest`."""

        def one(
            state: BeliefState, row: tuple[Observation, Covariates]
        ) -> tuple[BeliefState, None]:
            return self.belief.observe(self._season(row[1]), state, row[0]), None

        return self.belief.turn_to(jax.lax.scan(one, state, (seen, known))[0], newest)

    def update(self, state: BeliefState) -> BeliefState:
        return self.belief.update(self.problem, state)

    def _season(self, covariates: Covariates) -> Problem:
        return updated(self.problem, covariates=covariates)

    def _line(self, mean: Float[Array, "P 3"]) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
        """Log demand is taken as linear in the rate, so that a slack date has a best rate."""
        low, usual, high = jnp.log(jnp.broadcast_to(mean, self.problem.shape).clip(1e-30)).T
        return usual, (high - low) / np.ptp(_AROUND)

    def _key(self) -> Array:
        return jax.random.wrap_key_data(self.key, impl="threefry2x32")
