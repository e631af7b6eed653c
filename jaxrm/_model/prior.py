"""The catalogue's kind of prior, and how a user's plain function is given the same form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrm._core import pytrees
from jaxrm._core.problem import Problem
from jaxrm._model.likelihood import Likelihood


class Conjugacy(NamedTuple):
    """A promise that cells are independent Gamma(a, b) or Beta(a, b), and suit the likelihood."""

    family: str
    a: Any
    b: Any


class Built(NamedTuple):
    program: Callable[[Problem], Any]  # a pytree, whose arrays are traced
    conjugate: Conjugacy | None = None


class Prior:
    """A numpyro program whose fixed arrays, such as eigenvectors, are made on the host."""

    def __init__(
        self, build: Callable[[Problem, Likelihood | None], Built], description: str
    ) -> None:
        self._build, self._description = build, description

    def __call__(self, problem: Problem) -> jax.Array:
        concrete = jax.tree.map(np.asarray, problem)
        with jax.ensure_compile_time_eval():
            program = self._build(concrete, None).program
        return program(problem)

    def __repr__(self) -> str:
        return self._description


class Function(pytrees.Node):
    """A user's program. Given a problem here, it sees those numbers in place of traced ones."""

    def __init__(self, function: Callable[[Problem], Any], problem: Problem | None = None) -> None:
        self.function = pytrees.Constant(function)
        numbers = tuple((each.shape, each.tobytes()) for each in jax.tree.leaves(problem))
        self.problem = pytrees.Constant(problem, key=(numbers, problem and problem.periods))

    def __call__(self, problem: Problem) -> Any:
        return self.function.value(self.problem.value or problem)
