"""`Belief` for a prior with discrete latents where seasons differ: one for each combination."""

# mypy: disable-error-code="override"

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.problem import Observation, Problem
from jaxrm._inference.base import Diagnostics
from jaxrm._inference.belief import Belief, Moments
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.latents import Choices

if TYPE_CHECKING:
    from jaxrm._inference.seasons.belief import SeasonalBelief, SeasonalState


class EnumeratedState(NamedTuple):
    members: "SeasonalState"  # stacked, and without diagnostics of their own
    diagnostics: Diagnostics


class EnumeratedBelief(Belief):
    """A draw picks a combination by its evidence. Trouble is that of the most probable one."""

    def __init__(self, belief: "SeasonalBelief") -> None:
        self.belief, self._model = belief, None

    def __repr__(self) -> str:
        return repr(self.belief)

    @property
    def has_level(self) -> bool:
        return self.belief.has_level

    def init(self, problem: Problem, key: PRNGKeyArray) -> EnumeratedState:
        def one(choices: Choices) -> "SeasonalState":
            state = self._given(choices).init(problem, key)
            return _counting(state._replace(log_evidence=jnp.zeros(())), None)

        return EnumeratedState(jax.vmap(one)(self._combinations), Diagnostics.zeros())

    def start_season(self, problem: Problem, state: EnumeratedState) -> EnumeratedState:
        return self._each(lambda belief, own: belief.start_season(problem, own), state)

    def observe(
        self, problem: Problem, state: EnumeratedState, seen: Observation
    ) -> EnumeratedState:
        return self._each(lambda belief, own: belief.observe(problem, own, seen), state)

    record = observe  # type: ignore[assignment]

    def update(self, problem: Problem, state: EnumeratedState) -> EnumeratedState:
        return self._each(lambda belief, own: belief.update(problem, own), state)

    def draw(
        self,
        problem: Problem,
        state: EnumeratedState,
        key: PRNGKeyArray,
        *,
        exploration: ArrayLike | None = None,
        first_period: Int[Array, ""] | int = 1,
    ) -> tuple[EnumeratedState, ModelForecast]:
        index = jax.random.categorical(rng.subkey(key, 0), _log_weights(state.members))
        own = _counting(jax.tree.map(lambda each: each[index], state.members), state.diagnostics)
        own, forecast = self._given(self._combinations[index]).draw(
            problem, own, rng.subkey(key, 1), exploration=exploration
        )
        return state._replace(diagnostics=own.diagnostics), forecast

    def moments(
        self, problem: Problem, state: EnumeratedState, key: PRNGKeyArray
    ) -> tuple[EnumeratedState, Moments]:
        def one(choices: Choices, own: "SeasonalState") -> tuple[Array, Array, Array]:
            centre, mean, deviation = self._given(choices).moments(problem, own, key)[1]
            return program.encode(centre), mean, deviation

        def average(values: Float[Array, "combinations X"]) -> Float[Array, " X"]:
            return chances @ jnp.nan_to_num(values)  # a fit that failed has no chance

        program = self.belief.model.predictor.program
        chances = jax.nn.softmax(_log_weights(state.members))
        centres, means, deviations = jax.vmap(one)(self._combinations, state.members)
        mean = average(means)
        deviation = jnp.sqrt(average(deviations**2 + (means - mean) ** 2))
        return state, Moments(program.decode(average(centres)), mean, deviation)

    @property
    def _combinations(self) -> Array:
        return jnp.asarray(self.belief.model.predictor.program.layout.combinations)

    def _given(self, choices: Choices) -> "SeasonalBelief":
        return self.belief.replace(model=self.belief.model.given(choices))

    def _each(
        self,
        step: Callable[["SeasonalBelief", "SeasonalState"], "SeasonalState"],
        state: EnumeratedState,
    ) -> EnumeratedState:
        def one(choices: Choices, own: "SeasonalState") -> "SeasonalState":
            return step(self._given(choices), _counting(own, state.diagnostics))

        members = jax.vmap(one)(self._combinations, state.members)
        best = jnp.argmax(_log_weights(members))
        counts = jax.tree.map(lambda each: each[best], members.diagnostics)
        return EnumeratedState(_counting(members, None), counts)


def _counting(state: "SeasonalState", counts: Diagnostics | None) -> "SeasonalState":
    return state._replace(diagnostics=counts)  # type: ignore[arg-type]


def _log_weights(members: "SeasonalState") -> Float[Array, " combinations"]:
    assert members.log_evidence is not None
    return jnp.where(jnp.isnan(members.log_evidence), -jnp.inf, members.log_evidence)
