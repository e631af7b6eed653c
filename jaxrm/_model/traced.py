"""A user's program, traced as it stands, with the numbers written in it taken out as arrays.

Programs that differ only in those numbers are then equal, so editing one compiles nothing.
"""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrm._core import pytrees, rng
from jaxrm._core.choice import Logit
from jaxrm._core.frozen import key_type
from jaxrm._core.problem import Problem
from jaxrm._core.tracing import Signature, Trace
from jaxrm._model.choice import forecast_from
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.latents import Choices
from jaxrm._model.likelihood import Parameters
from jaxrm._model.program import Latents, Program
from jaxrm._model.standardise import PartialCentring


class TracedProgram(Program):
    """Later edits to the prior do not reach it."""

    def __init__(self, source: Program, problem: Problem) -> None:
        self.prior, self.conjugate = None, source.conjugate  # type: ignore[assignment]
        self.likelihood, self.layout = source.likelihood, source.layout
        self.traces: dict[str, Trace] = {}
        self.constants: dict[str, list[Array]] = {}
        position = jax.ShapeDtypeStruct((self.layout.size,), jnp.result_type(float))
        choices = self.layout.combinations[0] if self.layout.discrete else None
        centring = PartialCentring(*[position] * 5)  # type: ignore[arg-type]
        self._add("plain", _evaluate, source, problem, position, None, choices)
        if "custom_vjp_call" in self.traces["plain"].primitives:
            raise ValueError(
                "the prior uses jax.custom_vjp, but inference differentiates it in forward mode; "
                "write the rule with jax.custom_jvp"
            )
        self._add("centred", _evaluate, source, problem, position, centring, choices)
        with contextlib.suppress(NotImplementedError):  # an improper prior can still be fitted
            self._add("sample", _sample, source, problem, key_type())

    def __call__(self, problem: Problem) -> ModelForecast:
        source: Program = self.traces["plain"].unchanged_function().args[0]  # type: ignore[attr-defined]
        return source(problem)

    def evaluate(
        self, problem: Problem, position: Latents, centring: PartialCentring | None
    ) -> PyTree[Array]:
        name = "plain" if centring is None else "centred"
        return self._replay(name, problem, position, centring, self.choices)

    def sample(self, problem: Problem, key: PRNGKeyArray) -> ModelForecast:
        if "sample" not in self.traces:
            raise ValueError("the prior has a distribution that cannot be sampled")
        demand, parameters = self._replay("sample", problem, rng.as_threefry(key))
        return forecast_from(demand, parameters, self.likelihood)

    def _add(
        self,
        name: str,
        method: Callable[..., PyTree],
        source: Program,
        problem: Problem,
        *others: PyTree,
    ) -> None:
        signature = Signature.of((pytrees.split(self.likelihood)[1], problem, *others))
        trace = Trace(functools.partial(method, source), signature, lift=True)
        self.traces[name], self.constants[name] = trace, trace.constants

    def _replay(self, name: str, *inputs: PyTree) -> PyTree[Array]:
        """Inputs are found by their paths, because a season's problem holds more than the first."""
        trace = self.traces[name]
        given = dict(jax.tree.leaves_with_path((pytrees.split(self.likelihood)[1], *inputs)))
        wanted = jax.tree.leaves_with_path(trace.signature.skeleton.fill(trace.signature.types))
        arrays = [
            given[path] if is_read else jnp.zeros_like(like)
            for (path, like), is_read in zip(wanted, trace.reads, strict=True)
        ]
        return trace(self.constants[name], arrays)


def _with_likelihood(source: Program, arrays: list[Array]) -> Program:
    return source.replace(likelihood=pytrees.split(source.likelihood)[0].fill(arrays))


def _evaluate(
    source: Program,
    likelihood: list[Array],
    problem: Problem,
    position: Latents,
    centring: PartialCentring | None,
    choices: Choices,
) -> PyTree[Array]:
    return _with_likelihood(source, likelihood).given(choices).evaluate(problem, position, centring)


def _sample(
    source: Program, likelihood: list[Array], problem: Problem, key: PRNGKeyArray
) -> tuple[Array | Logit, Parameters]:
    drawn = _with_likelihood(source, likelihood).sample(problem, key)
    return drawn.choice or drawn.mean, drawn.parameters
