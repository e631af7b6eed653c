"""Discrete latents, by one continuous fit for each combination of their values."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.problem import Observation
from jaxrm._inference.base import Diagnostics, Inference, State
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.program import Program, Target

Result = TypeVar("Result")

_NEGLIGIBLE = 1e-3  # a failed fit with less posterior probability than this is not counted


class Enumerable(Inference[State]):
    """A method that can weigh its fits of different combinations against each other."""

    def log_weight(self, target: Target, state: State) -> Float[Array, ""]:
        """The log probability of drawing from this fit next, up to a constant that all share."""
        raise NotImplementedError

    def share(self, states: State, index: Int[Array, ""], drawn: State) -> State:
        """The stacked fits, after the one at `index` has drawn and become `drawn`."""
        return states

    def enumerating(self, program: Program) -> Inference:
        """This method, wrapped if the program has discrete latents."""
        return Enumerated(self) if program.layout.discrete else self


class EnumeratedState(NamedTuple, Generic[State]):
    fits: State  # stacked, one for each combination
    drawn: Int[Array, ""]  # the combination of the last draw


class Enumerated(Inference[EnumeratedState[State]]):
    """The posterior as a mixture: a draw picks a combination, and then draws from its fit."""

    def __init__(self, method: Enumerable[State]) -> None:
        self.method = method

    def __repr__(self) -> str:
        return repr(self.method)

    def init(self, target: Target, key: PRNGKeyArray) -> EnumeratedState[State]:
        fits = _each(lambda given, _: self.method.init(given, key), target, None)
        return EnumeratedState(fits, jnp.zeros((), int))

    def update(
        self, target: Target, state: EnumeratedState[State]
    ) -> tuple[EnumeratedState[State], Diagnostics]:
        return self._refit(self.method.update, target, state)

    def converge(
        self, target: Target, state: EnumeratedState[State]
    ) -> tuple[EnumeratedState[State], Diagnostics]:
        return self._refit(self.method.converge, target, state)

    def _refit(
        self,
        refit: Callable[[Target, State], tuple[State, Diagnostics]],
        target: Target,
        state: EnumeratedState[State],
    ) -> tuple[EnumeratedState[State], Diagnostics]:
        fits, counts = _each(refit, target, state.fits)
        negligible = jax.nn.softmax(self._log_weights(target, fits)) < _NEGLIGIBLE
        failed = jnp.logical_and(counts.unconverged, ~negligible).any()
        return state._replace(fits=fits), Diagnostics(unconverged=failed)

    def absorb(
        self, target: Target, state: EnumeratedState[State], seen: Observation
    ) -> EnumeratedState[State]:
        fits = _each(lambda given, fit: self.method.absorb(given, fit, seen), target, state.fits)
        return state._replace(fits=fits)

    def sample(
        self, target: Target, state: EnumeratedState[State], key: PRNGKeyArray
    ) -> tuple[EnumeratedState[State], ModelForecast, Diagnostics]:
        index = jax.random.categorical(rng.subkey(key, 0), self._log_weights(target, state.fits))
        fit, forecast, counts = self.method.sample(
            *_one(target, state.fits, index), rng.subkey(key, 1)
        )
        return EnumeratedState(self.method.share(state.fits, index, fit), index), forecast, counts

    def sites(
        self, target: Target, state: EnumeratedState[State], key: PRNGKeyArray
    ) -> dict[str, Array]:
        return self.method.sites(*_one(target, state.fits, state.drawn), rng.subkey(key, 1))

    def _log_weights(self, target: Target, fits: State) -> Float[Array, " combinations"]:
        weights = _each(self.method.log_weight, target, fits)
        return jnp.where(jnp.isnan(weights), -jnp.inf, weights)


def _given(target: Target, choices: Int[Array, " N"]) -> Target:
    return dataclasses.replace(target, program=target.program.given(choices))


def _each(function: Callable[[Target, State], Result], target: Target, fits: State) -> Result:
    combinations = target.program.layout.combinations
    return jax.vmap(lambda choices, fit: function(_given(target, choices), fit))(combinations, fits)


def _one(target: Target, fits: State, index: Int[Array, ""]) -> tuple[Target, State]:
    choices = jnp.asarray(target.program.layout.combinations)[index]
    return _given(target, choices), jax.tree.map(lambda each: each[index], fits)
