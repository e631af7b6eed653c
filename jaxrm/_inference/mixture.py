"""Discrete latents, by one continuous fit for each combination of their values.

The posterior is then a mixture, and fits and the method's states are stacked. Without discrete
latents, every function here just passes its call on.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import rng
from jaxrm._inference.base import Diagnostics, FitBased, Inference, State
from jaxrm._inference.target import Fit, Target
from jaxrm._model.forecast import ModelForecast, Outputs

Result = TypeVar("Result")

_NEGLIGIBLE = 1e-3  # trouble in a fit with less posterior probability than this is not counted


def each(function: Callable[[Target, State], Result], target: Target, states: State) -> Result:
    if (combinations := target.model.combinations) is None:
        return function(target, states)

    def given(choices: Array, fit: Fit | None, state: State) -> Result:
        return function(
            dataclasses.replace(target, model=target.model.given(choices), fit=fit), state
        )

    return jax.vmap(given)(jnp.asarray(combinations), target.fit, states)


def one(target: Target, index: Int[Array, ""]) -> Target:
    if (combinations := target.model.combinations) is None:
        return target
    model = target.model.given(jnp.asarray(combinations)[index])
    return dataclasses.replace(target, model=model, fit=_at(target.fit, index))


def likeliest(fit: Fit | None, *stacked: PyTree[Array]) -> PyTree[Array]:
    """The most probable combination's part of the fit or, if one is given, of another stack."""
    values = stacked[0] if stacked else fit
    if fit is None or fit.log_evidence is None:
        return values
    return _at(values, _chances(fit).argmax())


def trouble(fit: Fit | None, counts: Diagnostics) -> Diagnostics:
    if fit is None or fit.log_evidence is None:
        return counts
    failed = (counts.unconverged * ~(_chances(fit) < _NEGLIGIBLE)).any()
    return likeliest(fit, counts)._replace(unconverged=failed)


def sample(
    method: Inference[State], target: Target, states: State, key: PRNGKeyArray
) -> tuple[State, ModelForecast, Diagnostics, Int[Array, ""]]:
    """A draw picks a combination, and then draws from its fit. The index of that comes last."""
    if target.fit is None or target.fit.log_evidence is None:
        return *method.sample(target, states, key), jnp.zeros((), int)
    weights = target.fit.log_evidence
    if isinstance(method, FitBased):
        weights = each(method.log_weight, target, states)
    index = jax.random.categorical(rng.subkey(key, 0), jnp.nan_to_num(weights, nan=-jnp.inf))
    state, forecast, counts = method.sample(
        one(target, index), _at(states, index), rng.subkey(key, 1)
    )
    states = jax.tree.map(lambda stack, new: stack.at[index].set(new), states, state)
    if isinstance(method, FitBased):
        states = method.share(states, state)
    return states, forecast, counts, index


def moments(
    method: Inference[State], target: Target, states: State, key: PRNGKeyArray
) -> tuple[State, Outputs, Outputs, Diagnostics]:
    found = each(lambda given, state: method.moments(given, state, key), target, states)
    if target.fit is None or target.fit.log_evidence is None:
        return found
    _, means, deviations, counts = found
    chances = _chances(target.fit)
    mean = chances @ jnp.nan_to_num(means)  # a fit that failed has no chance
    variance = chances @ jnp.nan_to_num(deviations**2 + (means - mean) ** 2)
    return states, mean, jnp.sqrt(variance), likeliest(target.fit, counts)


def _chances(fit: Fit) -> Float[Array, " combinations"]:
    assert fit.log_evidence is not None
    return jax.nn.softmax(jnp.nan_to_num(fit.log_evidence, nan=-jnp.inf))


def _at(stacked: PyTree[Array], index: Int[Array, ""]) -> PyTree[Array]:
    return jax.tree.map(lambda each: jnp.asarray(each)[index], stacked)
