"""The catalogue's kind of prior, and how a user's plain function is given the same form."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.problem import Problem, updated
from jaxrm._core.tracing import at_once
from jaxrm._model.likelihood import Likelihood

PriorProgram = Callable[[Problem], Float[Array, "P K *M"] | Logit]  # a numpyro program


class Conjugacy(NamedTuple):
    """Cells are independent Gamma(a, b) or Beta(a, b), and conjugate to the likelihood."""

    family: Literal["gamma", "beta"]
    a: Tensor | float
    b: Tensor | float


class BuiltPrior(NamedTuple):
    """A prior on one grid."""

    program: PriorProgram  # a pytree, whose arrays are traced
    conjugate: Conjugacy | None = None


class Prior:
    """A numpyro program whose fixed arrays, such as eigenvectors, are made on the host.

    Args:
        build: Makes the program for a problem and a likelihood. So that the prior can be pickled,
            it is a module's function or a `functools.partial` of one, never a closure.
        description: What `repr` shows.
    """

    def __init__(
        self, build: Callable[[Problem, Likelihood | None], BuiltPrior], description: str
    ) -> None:
        self.build, self._description = build, description

    def __call__(self, problem: Problem) -> Float[Array, "P K *M"] | Logit:
        concrete = jax.tree.map(np.asarray, problem)
        with at_once():
            program = self.build(concrete, None).program
        return program(problem)

    def __repr__(self) -> str:
        return self._description


class UserPrior:
    """A user's program, which gets the covariates in `names` as keywords.

    Given a problem here, it sees those numbers in place of traced ones, but for the covariates.
    """

    def __init__(
        self, function: PriorProgram, names: tuple[str, ...] = (), problem: Problem | None = None
    ) -> None:
        self.function, self.names, self.problem = function, names, problem

    def __call__(self, problem: Problem) -> Float[Array, "P K *M"] | Logit:
        named = {name: problem.covariates[name] for name in self.names}
        return self.function(updated(self.problem or problem, covariates=named), **named)
