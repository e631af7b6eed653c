"""Plan for what a price does to a covariate that moves within the season, like a reference price.

The covariate's next value is learnt as a line in its last one and the price. The dynamic programme
then has it as a second state, on a grid.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core.compiling import jit_when_eager
from jaxrm._core.problem import Observation, Problem, Setting, has_price_rules, row_of, updated
from jaxrm._planning.dp import bellman
from jaxrm._planning.dp.bookings import Bookings
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.planner import Period, Stock
from jaxrm._policies.policy import Policy

_NODES, _REACH = 11, 1.3  # the grid, which reaches beyond the values that random prices give
_MOST_ENTRIES = 4 * 10**6
_FEATURES, _RIDGE = 5, 0.05  # before any data, the covariate is expected to stay as it is
_GRID = np.linspace(-_REACH, _REACH, _NODES)


class _State(NamedTuple):
    learner: PyTree[Array]
    sums: Float[Array, "F F+1"]  # of the features' products with themselves, and with the move
    last: Float[Array, " F+1"]  # the last period's features and covariate
    worth: Float[Array, "T G K+1 N+1"]  # of each offer, and of closing; NaN if the draw failed


def with_foresight(learner: Any, setting: Setting) -> Policy:
    """A prepared `Thompson`, with foresight if it plans one product by DP on one such number."""
    problem, planner, model = setting.problem, learner.planner, learner.belief.parts.model
    samples = {name: np.asarray(setting.covariate_samples[name]) for name in model.usual}
    moving = [name for name, values in samples.items() if np.ptp(values, axis=0).any()]
    if type(planner) is not DynamicProgramme or has_price_rules(problem) or model.has_levels:
        return learner
    entries = np.prod(problem.shape) * _NODES * planner.lot_sizes(problem)[0]
    if len(moving) != 1 or samples[moving[0]].ndim > 1 or entries > _MOST_ENTRIES:
        return learner
    return _Foreseeing(learner, moving[0], samples[moving[0]])


class _Foreseeing(Policy[_State]):
    def __init__(self, learner: Any, name: str, samples: Float[np.ndarray, " N"]) -> None:
        self.learner, self.name = learner, name
        self.middle, self.half_range = (samples.max() + samples.min()) / 2, np.ptp(samples) / 2

    @jit_when_eager
    def init(self, problem: Problem, key: PRNGKeyArray) -> _State:
        levels = self.learner.planner.lot_sizes(problem)[0]
        worth = jnp.zeros((problem.periods, _NODES, len(problem.prices) + 1, levels + 1))
        sums = _RIDGE * jnp.eye(_FEATURES, _FEATURES + 1)
        return _State(self.learner.init(problem, key), sums, jnp.zeros(_FEATURES + 1), worth)

    @jit_when_eager
    def start_season(self, problem: Problem, state: _State, key: PRNGKeyArray) -> _State:
        learnt = self.learner.start_season(problem, state.learner, key)
        state = state._replace(learner=learnt, last=jnp.zeros_like(state.last))
        return self._planned(problem, state, 1, key) if self.learner.redraw == "season" else state

    @jit_when_eager
    def act(
        self, problem: Problem, state: _State, period: Period, stock: Stock, key: PRNGKeyArray
    ) -> tuple[_State, Float[Array, " K"]]:
        now, features = self._scaled(problem), state.last[:-1]
        moved = jnp.outer(features, jnp.append(features, now - state.last[-1]))
        state = state._replace(sums=state.sums + moved)
        if self.learner.redraw == "period":
            state = self._planned(problem, state, period, key)
        levels, lot = self.learner.planner.lot_sizes(problem)
        level = stock if lot is None else jnp.maximum(jnp.round(stock / lot).astype(int), stock > 0)
        worth = _weights(now) @ row_of(state.worth, period)[..., jnp.minimum(level, levels)]
        offers = jax.nn.one_hot(worth.argmax(), len(problem.prices))
        return state, jnp.where(jnp.isfinite(worth).all(), offers, jnp.nan)

    @jit_when_eager
    def observe(self, problem: Problem, state: _State, seen: Observation) -> _State:
        now, learnt = self._scaled(problem), self.learner.observe(problem, state.learner, seen)
        last = jnp.append(_features(problem, now)[seen.offer], now)
        return state._replace(learner=learnt, last=last)

    def _scaled(self, problem: Problem) -> Float[Array, ""]:
        return (problem.covariates[self.name] - self.middle) / self.half_range

    def _planned(
        self, problem: Problem, state: _State, period: Period | int, key: PRNGKeyArray
    ) -> _State:
        learner = self.learner
        levels, lot = learner.planner.lot_sizes(problem)
        belief = learner.forecast(problem, state.learner.belief, period, key)[0]

        def tails_at(value: Float[Array, ""]) -> tuple[Array, Bool[Array, ""]]:
            there = updated(problem, covariates=problem.covariates | {self.name: value})
            forecast = learner.draw(there, belief, 1, key)[1]  # one key, so one draw at every node
            return forecast.survival(None, levels, lot), forecast.is_finite()

        tails, finite = jax.vmap(tails_at, 0, (1, 0))(self.middle + self.half_range * _GRID)
        line = jnp.linalg.solve(state.sums[:, :-1], state.sums[:, -1])
        moves = jax.vmap(lambda now: _weights(now + _features(problem, now) @ line))(_GRID)
        worth = _solve(problem, tails, moves, Bookings(jnp, problem, levels, lot))
        learnt = state.learner._replace(belief=belief)
        return state._replace(learner=learnt, worth=jnp.where(finite.all(), worth, jnp.nan))


def _features(problem: Problem, now: Float[Array, ""]) -> Float[Array, "K+1 F"]:
    """Of each offer, and last of closing, which has a line of its own."""
    prices = jnp.asarray(problem.prices)
    price = 2 * (prices - prices.mean()) / jnp.maximum(jnp.ptp(prices), 1e-30)
    offered = jnp.stack([jnp.ones_like(price), jnp.full_like(price, now), price], axis=1)
    return jax.scipy.linalg.block_diag(offered, jnp.array([[1, now]]))


def _weights(value: Float[Array, "*N"]) -> Float[Array, "*N G"]:
    """On the grid's nodes, for linear interpolation."""
    distance = abs(value.clip(-_REACH, _REACH)[..., None] - _GRID)
    return jnp.maximum(1 - distance / (_GRID[1] - _GRID[0]), 0)


def _solve(
    problem: Problem,
    tails: Float[Array, "P G K N"],
    moves: Float[Array, "G K+1 G"],
    bookings: Bookings,
) -> Float[Array, "T G K+1 N+1"]:
    fares = jnp.asarray(bellman.net_fares(problem))

    def step(later: Float[Array, "G N+1"], period: Int[Array, ""]) -> tuple[Array, Array]:
        after = moves @ bookings.before_cancellations(later, period)
        gains = jax.vmap(bellman.gains, (None, 0, 0))(
            row_of(fares, period), row_of(tails, period), jnp.diff(after[:, :-1])
        )
        worth = after + jnp.pad(gains, ((0, 0), (0, 1), (1, 0)))
        return worth.at[:, :-1, 0].set(worth[:, -1:, 0]).max(axis=1), worth

    final = jnp.asarray(bookings.final_values(), float) + jnp.zeros((_NODES, 1))
    return jax.lax.scan(step, final, jnp.arange(1, problem.periods + 1), reverse=True)[1]
