"""`Belief`: a demand model and an inference method, ready to run inside a policy."""

import collections
import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import checks, rng
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Observation, Problem, Setting
from jaxrm._core.pytrees import Node
from jaxrm._data.statistics import MAX_SELL_OUTS, Statistics
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.conjugate import Conjugate, is_exact
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.seasons import SeasonFit
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel, Fitted, check_grid
from jaxrm._model.program import Program, Target

_NORMAL_NODES, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class BeliefState(NamedTuple):
    statistics: Statistics
    posterior: PyTree[Array]
    diagnostics: Diagnostics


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
        inference: `Laplace()`, `NUTS()` or `SVI()`. Default: exact where the model is conjugate,
            and otherwise Laplace.
    """

    has_level = False  # whether sales within a season reveal that season's level
    _model: DemandModel | Fitted | SeasonFit | None  # None once prepared
    _inference: Inference  # until prepared, None stands for the default
    _program: Program
    _fitted_on: Problem | None
    _past: Statistics | None
    _sell_outs: int | None

    def __init__(
        self,
        model: DemandModel | Fitted | SeasonFit | None = None,
        inference: Inference | None = None,
    ) -> None:
        self._model = checks.instance(
            "model",
            DemandModel() if model is None else model,
            DemandModel | Fitted | SeasonFit,
            "a jaxrm.DemandModel(prior) or a posterior from jaxrm.fit",
        )
        checks.instance(
            "inference", inference, Inference | None, "jaxrm.Laplace(), NUTS() or SVI()"
        )
        self._inference = inference  # type: ignore[assignment]
        self.description = f"{self._model}, {inference}" if inference else f"{self._model}"

    def __repr__(self) -> str:
        return f"Belief({self.description})"

    def init(self, problem: Problem, key: PRNGKeyArray) -> BeliefState:
        """The state before any sales."""
        if self._model is not None:
            raise ValueError(
                "a Belief works as an attribute of a Policy that simulate runs, or on which you "
                "have called prepare"
            )
        empty = self._program.likelihood.empty(self._program.layout.shape, self._sell_outs)
        state = BeliefState(empty if self._past is None else self._past, (), Diagnostics.zeros())
        return state._replace(posterior=self._inference.init(self._target(problem, state), key))

    def start_season(self, problem: Problem, state: BeliefState) -> BeliefState:
        """Open a new season, if the last one stopped short of its last period."""
        return state

    def observe(self, problem: Problem, state: BeliefState, seen: Observation) -> BeliefState:
        """Take in one period, cheaply. Later draws reflect it at once."""
        state = self.record(problem, state, seen)
        target = self._target(problem, state)
        return state._replace(posterior=self._inference.absorb(target, state.posterior, seen))

    def update(self, problem: Problem, state: BeliefState) -> BeliefState:
        """Fit the posterior to all the data again."""
        return _after(state, *self._inference.update(self._target(problem, state), state.posterior))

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
        if exploration is not None:
            state, centre, _ = self._moments(problem, state, key)
            state, forecast = self.draw(problem, state, key, first_period=first_period)
            distance = self._program.encode(forecast) - centre
            return state, self._program.decode(centre + exploration * distance)
        target = dataclasses.replace(self._target(problem, state), first_period=first_period)
        posterior, demand, counts = self._inference.sample(target, state.posterior, key)
        counts = counts._replace(nonfinite_draws=~demand.is_finite())
        return _after(state, posterior, counts), demand

    def record(self, problem: Problem, state: BeliefState, seen: Observation) -> BeliefState:
        """Take in one period for the next `update` alone. It is cheaper than `observe`."""
        statistics, lost = self._program.likelihood.record(state.statistics, seen)
        state = state._replace(statistics=statistics)
        return _after(state, state.posterior, Diagnostics(lost_observations=lost))

    def estimate(
        self,
        problem: Problem,
        state: BeliefState,
        key: PRNGKeyArray,
        optimism: ArrayLike | None = None,
    ) -> tuple[BeliefState, ModelForecast]:
        """Mean demand at its posterior mean, or `optimism` deviations above its centre."""
        state, (demand, centre, spread) = self.moments(problem, state, key)
        likelihood = demand.likelihood
        if optimism is None:
            means = likelihood.inverse_link(centre + _NORMAL_NODES[:, None] * spread)
            mean = jnp.average(means, axis=0, weights=_NORMAL_WEIGHTS)
        else:
            mean = likelihood.inverse_link(centre + optimism * spread)
        demand = ModelForecast(mean.reshape(demand.mean.shape), demand.parameters, likelihood)
        counts = state.diagnostics.plus(Diagnostics(nonfinite_draws=~demand.is_finite()))
        return state._replace(diagnostics=counts), demand

    def moments(
        self, problem: Problem, state: BeliefState, key: PRNGKeyArray
    ) -> tuple[BeliefState, Moments]:
        """The posterior's centre, and the mean and deviation of log demand in each cell."""
        state, centre, spread = self._moments(problem, state, key)
        cells = self._program.layout.cells
        return state, Moments(self._program.decode(centre), centre[:cells], spread[:cells])

    def _moments(
        self, problem: Problem, state: BeliefState, key: PRNGKeyArray
    ) -> tuple[BeliefState, Array, Array]:
        target = self._target(problem, state)
        posterior, centre, spread, counts = self._inference.moments(target, state.posterior, key)
        return _after(state, posterior, counts), centre, spread

    def _target(self, problem: Problem, state: BeliefState) -> Target:
        return Target(self._program, self._fitted_on or problem, state.statistics)

    def for_setting(
        self, setting: Setting, past: History | None = None, *, keep_sites: bool = False
    ) -> "Belief":
        """On the host: a copy that has been checked against a run, and is ready to compile.

        A linear prior becomes a matrix and loses its sites' names, unless `keep_sites` is set.
        """
        from jaxrm._inference.seasons import belief as seasonal  # it subclasses Belief

        model, fitted_on = self._model, None
        if model is None:
            raise ValueError("this Belief is already prepared; pass the one that it was made from")
        if isinstance(model, SeasonFit):
            return seasonal.FilteredBelief(model, setting)
        if isinstance(model, Fitted):
            check_grid(model, setting.problem)
            past, fitted_on = model.history, model.problem
            model = model.model
            setting = setting._replace(problem=fitted_on)
        if model.needs_rows(setting, past):
            return seasonal.prepare(model, self._inference, setting, past)
        program = model.bind(setting.problem)
        program.likelihood.check_possible(setting.largest_count)
        room = 0 if past is None else past.sell_outs
        if setting.censored:
            pairs = program.layout.cells * max(int(np.max(setting.largest_stock)), 1)
            products = math.prod(program.layout.shape[2:])
            room += min(pairs, setting.seasons * setting.problem.periods * products, MAX_SELL_OUTS)
        sell_outs = room if room and not program.likelihood.is_exact_at(1) else None
        setting = setting._replace(censored=sell_outs is not None)
        inference = (
            self._inference or (Conjugate if is_exact(program, setting.censored) else Laplace)()
        )
        inference = inference.prepare(program, setting)
        if type(inference) is Laplace and not keep_sites:
            program, inference = inference.without_users_code(program)
        return self.replace(
            _model=None,
            description=None,  # settings that a sweep varies must stay out of the cache's key
            _program=program,
            _inference=inference,
            _fitted_on=fitted_on,
            _past=None if past is None else past.reduce(program, sell_outs),
            _sell_outs=sell_outs,
        )


def method_of(belief: Belief) -> Inference:
    """The method that a prepared belief was given, or chose."""
    return belief._inference


@cached_jit
def posterior_draws(
    belief: Belief, problem: Problem, draws: int, key: PRNGKeyArray
) -> tuple[Float[Array, "draws P K *M"], dict[str, Array], Diagnostics]:
    """Fit a prepared belief thoroughly, and draw mean demand and the prior's sites from it."""
    method, state = belief._inference, belief.init(problem, rng.subkey(key, 0))
    target = belief._target(problem, state)

    def one(state: BeliefState, index: Array) -> tuple[BeliefState, tuple[Array, dict[str, Array]]]:
        draw_key = rng.subkey(key, 1, index)
        state, forecast = belief.draw(problem, state, draw_key)
        sites = collections.OrderedDict(method.sites(target, state.posterior, draw_key))
        return state, (forecast.mean, sites)

    state = _after(state, *method.converge(target, state.posterior))
    drawn: tuple[Array, dict[str, Array]]
    state, drawn = jax.lax.scan(one, state, jnp.arange(draws))
    return *drawn, state.diagnostics


def _after(state: BeliefState, posterior: PyTree[Array], counts: Diagnostics) -> BeliefState:
    return BeliefState(state.statistics, posterior, state.diagnostics.plus(counts))
