"""What the policy does now, and the forecasts behind it. Asking leaves its run as it was."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import CLOSED, Problem, updated
from jaxrm._inference.base import Diagnostics
from jaxrm._inference.belief import BeliefState
from jaxrm._inference.laplace import Laplace
from jaxrm._model.forecast import ModelForecast
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.thompson import PlanningState, Thompson
from jaxrm._pricing import planning
from jaxrm._pricing.run import Run, Turn, arrive
from jaxrm._pricing.terms import Situation

CENTRE, DRAWN, SAMPLES = 0, 1, slice(2, None)  # the entries of `Action.forecasts`
_MOST_SAMPLES, _FEWEST_SAMPLES, _SAMPLED_CELLS = 62, 14, 100_000  # samples × periods × prices


class Action(NamedTuple):
    """Samples have the posterior's whole spread, vary the level too, and ignore the seed."""

    offer: int
    planner: DynamicProgramme
    forecasts: planning.Forecasts
    level: float  # the season's demand as a multiple of a typical season's, covariates aside
    diagnostics: Diagnostics


def act(
    run: Run,
    turn: Turn,
    sale: Situation,
    period: int,
    allowed: Bool[np.ndarray, "T K"],
    last_price: float,
    seed: int,
) -> Action:
    """Guardrails only remove offers from the policy's planner."""
    policy, problem = run.start.policy, sale.problem
    planner = planning.sized(
        cast(DynamicProgramme, policy.planner), problem, int(problem.booking_limit)
    )
    state, turn = run.ready(turn, period)
    guarded = policy.replace(
        planner=planning.restricted(planner, allowed, last_price),
        belief=policy.belief.replace(update=_up_to_date, fitted=None),
    )
    samples = np.clip(_SAMPLED_CELLS // allowed.size, _FEWEST_SAMPLES, _MOST_SAMPLES)
    run_once = _act_briefly if isinstance(policy.belief.parts.method, Laplace) else _act_at_length
    offers, (mean, parameters), level, diagnostics = jax.device_get(
        run_once(
            guarded,
            problem,
            state,
            turn,
            np.int32(period),
            np.int32(sale.stock),
            np.array(divmod(seed, 2**32), np.uint32),
            np.arange(samples, dtype=np.int32),
            np.int32(len(run.seasons)),
        )
    )
    return Action(
        int(offers.argmax()) if (offers > 0).any() else CLOSED,
        planner,
        planning.Forecasts(mean, parameters, policy.belief.parts.model.likelihood),
        float(np.exp(level)),
        diagnostics,
    )


def _up_to_date(problem: Problem, state: BeliefState) -> BeliefState:
    """Stands for `Belief.update` once `Run.ready` has made it, since a refit is slow to compile."""
    return state


def _act(
    policy: Thompson,
    problem: Problem,
    state: PlanningState,
    turn: Turn,
    period: Int[JitInput, ""],
    stock: Int[JitInput, ""],
    seed: UInt32[JitInput, " 2"],
    samples: Int[JitInput, " N"],
    seasons: Int[JitInput, ""],
) -> tuple[Float[Array, " K"], tuple, Float[Array, ""], Diagnostics]:
    key, belief = jax.random.wrap_key_data(seed, impl="threefry2x32"), policy.belief
    # Price rules count from the last price in the planner, since the state keeps no season's offer.
    season, state = arrive(policy, updated(problem, terms=None), state, turn, key)
    problem = updated(season, terms=problem.terms)
    state, offers = policy.act(problem, state, period, stock, key)
    drawn = policy.forecast(problem, state.belief, period, key)[1]
    level, variance = belief.level(state.belief)

    def sample(index: Int[Array, ""], share: Float[Array, ""]) -> tuple:
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(0), index))
        found = belief.draw(problem, state.belief, first, exploration=share)[1]
        link = found.likelihood
        noise = share * variance**0.5 * jax.random.normal(second)
        return link.inverse_link(link.link(found.mean) + noise), found.parameters

    def add_level(season: Int[Array, ""], total: Float[Array, ""]) -> Float[Array, ""]:
        return total + belief.level(belief.turn_to(state.belief, season))[0] / seasons

    varied = jax.vmap(sample)(jnp.append(0, samples), jnp.append(0, jnp.ones(len(samples))))
    forecasts = jax.tree.map(
        lambda many, one: jnp.insert(many, DRAWN, one, axis=0),
        varied,
        (drawn.mean, cast(ModelForecast, drawn).parameters),
    )
    typical = jax.lax.fori_loop(0, seasons, add_level, jnp.zeros(()))
    return offers, forecasts, level - typical, state.belief.diagnostics


# Laplace's draws take far less time than optimising their code would. A sampler's do not.
_act_briefly, _act_at_length = cached_jit(_act, optimisation=0), cached_jit(_act)
