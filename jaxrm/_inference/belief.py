"""`Belief`: a demand model and an inference method, ready to run inside a policy."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import checks, rng
from jaxrm._core.batching import batch_max
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Observation, Problem, Setting
from jaxrm._core.pytrees import Node, select
from jaxrm._data.rows import Block, Rows
from jaxrm._inference import filtering, mixture, newton, preparing, seasons
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.chunks import Data
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.levels import Timeline
from jaxrm._inference.preparing import Parts
from jaxrm._inference.schedule import Schedule
from jaxrm._inference.seasons import Place
from jaxrm._inference.target import Fit, Target
from jaxrm._model.forecast import ModelForecast, Outputs
from jaxrm._model.model import DemandModel, Fitted

_NORMAL_NODES, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_THOROUGH = 4  # times the iterations, for a fit from a cold start
_FEW_ROWS = 2**13


class BeliefState(NamedTuple):
    """With discrete latents, `fit` and `method` have a first axis over their combinations."""

    data: Data
    fit: Fit | None  # None if neither the method nor any levels need one
    method: PyTree[Array]
    place: Place | None  # None if seasons are alike
    schedule: Schedule | None  # None if every update is a refit
    diagnostics: Diagnostics
    played: Int[Array, ""] | None = None  # periods, for a policy that counts them
    bonus: Float[Array, "P K *M"] | None = None  # for a policy that keeps one through a season

    def counting(self, counts: Diagnostics) -> "BeliefState":
        return self._replace(diagnostics=self.diagnostics.plus(counts))


class Moments(NamedTuple):
    centre: ModelForecast
    mean: Float[Array, " C"]  # of each cell's linked mean
    deviation: Float[Array, " C"]


class Belief(Node):
    """The learning half of a Bayesian policy, for use in your own `Policy`.

    Keep it in an attribute of the policy, where `simulate` finds it and checks it against the
    problem, and keep its state within the policy's state. Call `update` before the first `draw`,
    and then about once a season.

    With a level, a drift or covariates, pass each call that season's problem. A season ends with
    its last period, at `start_season`, or when an earlier period comes again. A draw holds the
    level at its mean given the rest of the draw, since any price reveals the level.

    Args:
        model: A `DemandModel`, or a `Posterior` to go on from. Default: `DemandModel()`.
        inference: `Laplace()`, `NUTS()`, `SVI()` or your own. Default: exact where the model is
            conjugate, and otherwise Laplace.
    """

    parts: Parts
    _source: tuple[DemandModel | Fitted, Inference | None] | None  # None once prepared
    fitted: BeliefState | None = None  # to a past, on the host

    def __init__(
        self, model: DemandModel | Fitted | None = None, inference: Inference | None = None
    ) -> None:
        model = checks.instance(
            "model",
            DemandModel() if model is None else model,
            DemandModel | Fitted,
            "a jaxrm.DemandModel(prior) or a posterior from jaxrm.fit",
        )
        checks.instance(
            "inference", inference, Inference | None, "jaxrm.Laplace(), NUTS() or SVI()"
        )
        self._source = model, inference
        self.description = f"{model}, {inference}" if inference else f"{model}"

    def __repr__(self) -> str:
        return f"Belief({self.description})" if self.description else "a prepared Belief"

    def for_setting(self, setting: Setting, seed: int = 0) -> "Belief":
        """On the host: a copy that has been checked against a run, and is ready to compile."""
        if self._source is None:
            raise ValueError("this Belief is already prepared; pass the one that it was made from")
        parts, past = preparing.prepare(*self._source, setting)
        # Settings that a sweep varies must stay out of the key of compiled code.
        belief = self.replace(_source=None, description=None, parts=parts)
        if past is None:
            return belief
        # A short history is fitted in less time than optimising the program would take.
        is_quick = isinstance(parts.method, Laplace) and past.periods <= _FEW_ROWS
        fit_past = _fit_short_past if is_quick else _fit_long_past
        fitted = fit_past(belief, parts.model.problem, past, rng.seed_key(seed))
        return belief.replace(fitted=jax.device_get(fitted))

    @property
    def has_level(self) -> bool:
        """Whether sales within a season reveal that season's level."""
        return self.parts.model.has_levels

    def init(self, problem: Problem, key: PRNGKeyArray) -> BeliefState:
        """The state before any sales."""
        if self._source is not None:
            raise ValueError(
                "a Belief works as an attribute of a Policy that simulate runs, or on which you "
                "have called prepare"
            )
        if self.fitted is not None:
            return jax.tree.map(jnp.asarray, self.fitted)
        return self.holding(problem, self.parts.empty(), key)

    def holding(self, problem: Problem, past: preparing.Past, key: PRNGKeyArray) -> BeliefState:
        """A state with these data, which are yet to be fitted."""
        parts, data = self.parts, jax.tree.map(jnp.asarray, past.data)
        place = Place(jnp.asarray(past.seasons), jnp.zeros((), int))
        schedule = Schedule.start(past.periods, self.has_level) if parts.on_schedule else None
        state = BeliefState(
            data, None, (), place if isinstance(data, Rows) else None, schedule, Diagnostics.zeros()
        )

        def start(target: Target, _: object) -> tuple[Fit | None, PyTree[Array]]:
            fit = newton.first_fit(target.model, data) if parts.keeps_fit else None
            return fit, parts.method.init(dataclasses.replace(target, fit=fit), key)

        fit, method = mixture.each(start, self.target(problem, state), ())
        return state._replace(fit=fit, method=method)

    def start_season(self, problem: Problem, state: BeliefState) -> BeliefState:
        """Open a new season, if the last one stopped short of its last period."""
        return state if state.place is None else self._next_season(state, state.place.period > 0)

    def turn_to(
        self, state: BeliefState, season: ArrayLike, time: ArrayLike | None = None
    ) -> BeliefState:
        """Make any season the current one. A new one opens at `time`, or after all the others."""
        if not isinstance(state.data, Rows):
            return state
        rows, fit, place = seasons.turn_to(state.data, state.fit, jnp.asarray(season, int), time)
        return state._replace(data=rows, fit=fit, place=place)

    def observe(self, problem: Problem, state: BeliefState, seen: Observation) -> BeliefState:
        """Take in one period, cheaply. Later draws reflect it at once."""
        return self._take_in(problem, state, seen, at_once=True)

    def record(self, problem: Problem, state: BeliefState, seen: Observation) -> BeliefState:
        """Take in one period by the next `update`. It can be cheaper than `observe`."""
        return self._take_in(problem, state, seen, self.parts.on_schedule or self.has_level)

    def update(self, problem: Problem, state: BeliefState) -> BeliefState:
        """Bring the posterior up to date. It is fitted to all the data again when that is due."""
        if state.schedule is None:
            return self.refit(problem, state)
        schedule, due = state.schedule.check()
        if isinstance(state.data, Rows):  # a refit would forget the rows that found no room
            due &= state.data.complete
        old = state.fit, state.method, state.diagnostics

        def refitted() -> tuple:
            new = self.refit(problem, state)
            return select(due, (new.fit, new.method, new.diagnostics), old)

        fit, method, counts = jax.lax.cond(batch_max(due), refitted, lambda: old)
        return state._replace(fit=fit, method=method, schedule=schedule, diagnostics=counts)

    def refit(self, problem: Problem, state: BeliefState, thorough: bool = False) -> BeliefState:
        """Fit to all the data, starting from the last fit."""
        method, (tolerance, iterations) = self.parts.method, self.parts.limits

        def one(target: Target, own: PyTree[Array]) -> tuple:
            counts = Diagnostics.zeros()
            if target.fit is not None:
                most = iterations * (_THOROUGH if thorough else 1)
                fit, decrement = newton.refit(target, tolerance, most, thorough)
                target = dataclasses.replace(target, fit=fit)
                if self.parts.rests_on_fit:
                    counts = counts.plus(Diagnostics(unconverged=~(decrement < tolerance)))
            own, more = (method.converge if thorough else method.update)(target, own)
            counts = counts.plus(more)
            return target.fit, own, counts._replace(unconverged=jnp.minimum(counts.unconverged, 1))

        target = self.target(problem, state)
        fit, own, counts = mixture.each(one, target, state.method)
        return state._replace(fit=fit, method=own).counting(mixture.trouble(fit, counts))

    def draw(
        self,
        problem: Problem,
        state: BeliefState,
        key: PRNGKeyArray,
        *,
        exploration: ArrayLike | None = None,
        first_period: Int[Array, ""] | int = 1,
    ) -> tuple[BeliefState, ModelForecast]:
        """One posterior draw of demand, as a `Forecast`.

        With `exploration`, it keeps only that share of its distance from the posterior's centre.
        Periods before `first_period` may hold meaningless numbers, where that saves time.
        """
        target = dataclasses.replace(self.target(problem, state), first_period=first_period)
        if exploration is not None:
            state, centre, _ = self._moments(target, state, key)
        own, forecast, counts, _ = mixture.sample(self.parts.method, target, state.method, key)
        counts = counts._replace(nonfinite_draws=~forecast.is_finite())
        if exploration is not None:
            drawn = forecast.outputs()
            centre = centre[: len(drawn)]
            forecast = target.decode(centre + exploration * (drawn - centre))
        return state._replace(method=own).counting(counts), dataclasses.replace(
            forecast, latents=None
        )

    def estimate(
        self,
        problem: Problem,
        state: BeliefState,
        key: PRNGKeyArray,
        optimism: ArrayLike | None = None,
    ) -> tuple[BeliefState, ModelForecast]:
        """Mean demand at its posterior mean, or `optimism` deviations above its centre."""
        if self.parts.model.choice is not None:  # its arrivals and utilities, and not their mean
            state, centre, spread = self._moments(target := self.target(problem, state), state, key)
            demand = target.decode(centre if optimism is None else centre + optimism * spread)
            return state.counting(Diagnostics(nonfinite_draws=~demand.is_finite())), demand
        state, (demand, centre, spread) = self.moments(problem, state, key)
        likelihood = demand.likelihood
        if optimism is None:
            means = likelihood.inverse_link(centre + _NORMAL_NODES[:, None] * spread)
            mean = jnp.average(means, axis=0, weights=_NORMAL_WEIGHTS)
        else:
            mean = likelihood.inverse_link(centre + optimism * spread)
        demand = dataclasses.replace(demand, mean=mean.reshape(demand.mean.shape))
        return state.counting(Diagnostics(nonfinite_draws=~demand.is_finite())), demand

    def moments(
        self, problem: Problem, state: BeliefState, key: PRNGKeyArray
    ) -> tuple[BeliefState, Moments]:
        """The posterior's centre, and the mean and deviation of log demand in each cell."""
        target = self.target(problem, state)
        state, centre, spread = self._moments(target, state, key)
        demand, variance = target.decode(centre), self.level(state)[1]
        cells = demand.mean.size
        return state, Moments(demand, centre[:cells], jnp.sqrt(spread[:cells] ** 2 + variance))

    def level(self, state: BeliefState) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The current season's mean and variance, with the other latents at their centre."""
        fit = mixture.likeliest(state.fit)
        if fit is None or fit.levels is None or state.place is None:
            return jnp.zeros(()), jnp.zeros(())
        level = fit.levels.season(state.place.season).level
        return level.at(fit.mean), level.variance

    def target(self, problem: Problem, state: BeliefState) -> Target:
        model, data = self.parts.model, state.data
        timeline = Timeline.of(data.time) if model.drift and isinstance(data, Rows) else None
        covariates = model.known(problem.covariates, required=not model.off_grid)
        season = 0 if state.place is None else state.place.season
        return Target(model, data, state.fit, timeline, season, covariates, problem.prices)

    def _moments(
        self, target: Target, state: BeliefState, key: PRNGKeyArray
    ) -> tuple[BeliefState, Outputs, Outputs]:
        own, centre, spread, counts = mixture.moments(self.parts.method, target, state.method, key)
        return state._replace(method=own).counting(counts), centre, spread

    def _take_in(
        self, problem: Problem, state: BeliefState, seen: Observation, at_once: bool
    ) -> BeliefState:
        parts, in_turn = self.parts, state.place is not None and seen.season is None
        parts.check(seen)
        if seen.season is not None:
            state = self.turn_to(state, seen.season)
        elif state.place is not None:
            # Waiting for the sales tells XLA that the plan has read the levels, so it copies none.
            period = seen.period + 0.0 * jnp.sum(seen.demand)
            state = self._next_season(state, period <= state.place.period)
        counts = parts.model.counts(seen, jnp.asarray(problem.prices), parts.censored)
        if isinstance(state.data, Rows):
            target = self.target(problem, state)
            if counts.cells.shift is None and parts.shifted:
                counts = counts._replace(cells=counts.cells._replace(shift=0 * counts.count))
            row = Block(*counts[:3], target.season, target.covariates)  # type: ignore[call-arg, arg-type]
            place = Place(jnp.asarray(target.season), jnp.asarray(seen.period, int))
            state, lost = (
                state._replace(data=state.data.append(row), place=place),
                counts.lost.sum(),
            )
        else:
            statistics, lost = parts.model.likelihood.record(state.data, seen)
            state = state._replace(data=statistics)

        def absorb(target: Target, own: PyTree[Array]) -> tuple:
            fit, found = (None, None) if target.fit is None else filtering.absorb(target, counts)
            own = parts.method.absorb(dataclasses.replace(target, fit=fit), own, seen)
            return fit, own, found

        found = None
        if at_once:
            fit, own, found = mixture.each(absorb, self.target(problem, state), state.method)
            state, found = state._replace(fit=fit, method=own), mixture.likeliest(fit, found)
        schedule = state.schedule and state.schedule.after(found, problem.periods)
        state = state._replace(schedule=schedule).counting(Diagnostics(lost_observations=lost))
        return self._next_season(state, seen.period == problem.periods) if in_turn else state

    def _next_season(self, state: BeliefState, opens: Bool[ArrayLike, ""]) -> BeliefState:
        assert isinstance(state.data, Rows)
        assert state.place is not None
        rows, fit, place = seasons.following(state.data, state.fit, state.place, jnp.asarray(opens))
        return state._replace(data=rows, fit=fit, place=place)


def _fit_past(
    belief: Belief, problem: Problem, past: preparing.Past, key: PRNGKeyArray
) -> BeliefState:
    state = belief.refit(problem, belief.holding(problem, past, key), thorough=True)
    return state._replace(schedule=state.schedule and state.schedule.check()[0])


_fit_short_past, _fit_long_past = cached_jit(_fit_past, optimisation=0), cached_jit(_fit_past)
