"""The default way to explore: credit each price for what there is to learn, and time to use it.

docs/mathematics.md gives the rule. Its numbers were tuned together with the default prior's.
"""

import dataclasses
import functools
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import checks, kernels, rng
from jaxrm._core.batching import batch_max
from jaxrm._core.compiling import jit_when_eager
from jaxrm._core.forecast import Forecast
from jaxrm._core.problem import Observation, Problem, Setting
from jaxrm._inference.base import Diagnostics
from jaxrm._inference.belief import Belief, BeliefState, Moments
from jaxrm._policies.planner import Period, Planner
from jaxrm._policies.policy import Policy
from jaxrm._policies.thompson import PlanningState, Thompson

_SHARE, _MOST = 0.45, 0.82  # of a deviation; and the most, in units of the link or in deviations
_WORTH, _SEASONS_POWER, _GAIN_POWER = 1.0, 0.9, 0.8
_JITTER = 0.24  # so that prices which are nearly as promising take turns
_PLANS = 10  # in the first season; later, one whenever the periods seen grow by a tenth
_EARLY_SEASONS = 4
_CHOICE_SHARE = 0.5
_MOST_SEASONS = 10**9
USUAL_HORIZON = 100  # seasons, where a run has no length


class Optimist(Thompson):
    """Plans against the posterior's centre, with less known prices raised by a bonus.

    Customers who choose have no cell of their own for a price, so their model is drawn from,
    whatever the horizon.
    """

    def __init__(
        self, name: str, belief: Belief, planner: Planner, redraw: str, horizon: int | None
    ) -> None:
        super().__init__(name, belief, planner, redraw, _CHOICE_SHARE)
        self.horizon, self.uses_run_length = None, horizon is None
        stated = ""
        if horizon is not None:
            self.horizon = np.float32(checks.whole_number("horizon", horizon, most=_MOST_SEASONS))
            stated = f", horizon={horizon}"
        self.description = f"{name}({belief.description}, redraw={redraw!r}{stated})"

    def for_setting(self, setting: Setting) -> Policy:
        unstated = max(setting.seasons, 1) if setting.ends else USUAL_HORIZON
        horizon = np.float32(unstated) if self.horizon is None else self.horizon
        policy = cast(Self, self.replace(horizon=horizon))
        prepared = Thompson.for_setting(policy, setting)
        if isinstance(prepared, Optimist) and prepared.belief.parts.model.choice is not None:
            return prepared.replace(horizon=None, uses_run_length=False)
        return prepared

    def init_belief(self, problem: Problem, key: PRNGKeyArray) -> BeliefState:
        state = self.belief.init(problem, key)._replace(played=jnp.zeros((), int))
        by_season = self.redraw == "season" and not self.follows_covariates
        by_season &= self.belief.has_level and self.belief.parts.on_schedule
        if not by_season or self.horizon is None:
            return state
        shape = jax.eval_shape(self._bonus, problem, state, key)
        return state._replace(bonus=jnp.zeros_like(shape))

    @jit_when_eager
    def observe(
        self, problem: Problem, state: PlanningState[BeliefState], seen: Observation
    ) -> PlanningState[BeliefState]:
        counted = state.belief._replace(played=_played(state.belief) + 1)
        return super().observe(problem, state._replace(belief=counted), seen)

    @property
    def replans(self) -> bool:
        """Early on, one period's sales can change the whole plan."""
        return super().replans or self.belief.parts.on_schedule

    def plan_lasts(self, problem: Problem, belief: BeliefState) -> Int[Array, ""] | int:
        if super().replans:
            return super().plan_lasts(problem, belief)
        return -(-jnp.maximum(_played(belief), problem.periods) // _PLANS)

    def draw(
        self, problem: Problem, belief: BeliefState, first_period: Period | int, key: PRNGKeyArray
    ) -> tuple[BeliefState, Forecast]:
        if self.belief.parts.model.choice is not None:
            return super().draw(problem, belief, first_period, key)
        after, moments = self.belief.moments(problem, belief, key)
        if belief.bonus is None:
            added = self._bonus(problem, belief, key, moments)
        else:  # it costs more than a plan, and soon one season's sales hardly change it
            is_due = (first_period == 1) | (_played(belief) < _EARLY_SEASONS * problem.periods)
            anew = functools.partial(self._bonus, problem, belief, key)
            added = jax.lax.cond(batch_max(is_due), anew, lambda: belief.bonus)
            after = after._replace(bonus=added)
        centre = moments.centre
        raised = centre.likelihood.inverse_link(moments.mean.reshape(added.shape) + added)
        forecast = dataclasses.replace(centre, mean=raised, latents=None)
        return after.counting(Diagnostics(nonfinite_draws=~forecast.is_finite())), forecast

    def _bonus(
        self,
        problem: Problem,
        belief: BeliefState,
        key: PRNGKeyArray,
        moments: Moments | None = None,
    ) -> Float[Array, "P K *M"]:
        assert self.horizon is not None
        moments = moments or self.belief.moments(problem, belief, key)[1]
        # A seller who outlasts the horizon evidently has more to come, so it starts again.
        to_come = self.horizon - _played(belief) / problem.periods % self.horizon
        to_come = jnp.maximum(to_come - 1 / problem.periods, 0)
        return bonus(moments, to_come, rng.subkey(key, 0))


def bonus(
    moments: Moments,
    to_come: Float[Array, ""],
    key: PRNGKeyArray,
) -> Float[Array, "P K *M"]:
    """On the link's scale. What every price of a period would reveal earns none."""
    centre = moments.centre
    linked, variance = (x.reshape(centre.mean.shape) for x in (moments.mean, moments.deviation**2))
    own = jnp.maximum(variance - variance.min(axis=1, keepdims=True), 1e-12)
    deviation, likelihood = jnp.sqrt(own), centre.likelihood
    hoped = linked + jnp.minimum(deviation, 1)
    mean, slope = jax.jvp(likelihood.inverse_link, (hoped,), (jnp.ones_like(hoped),))
    noise = likelihood.distribution(mean, **centre.parameters).variance
    gain = own * slope * (slope / jnp.maximum(noise, 1e-20))  # in precision, from one more period
    worth = _WORTH * to_come**_SEASONS_POWER
    worth *= jnp.exp(_GAIN_POWER * kernels.log(jnp.clip(gain, 1e-30, 1e30)))
    score = jnp.sqrt(jnp.where(worth < 1e-4, worth, kernels.log(1 + worth)))
    most = _MOST * jnp.maximum(deviation, 1)  # a vague prior may be wrong by any factor
    jitter = jnp.exp(_JITTER * rng.normal(key, own[:, :1].shape) - _JITTER**2 / 2)
    return jitter * most * jnp.tanh(_SHARE * score * deviation / most)


def _played(belief: BeliefState) -> Int[Array, ""]:
    return jnp.zeros((), int) if belief.played is None else belief.played
