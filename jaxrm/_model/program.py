"""A prior and a likelihood as one numpyro program on one grid."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers

from jaxrm._compat.handlers import isolated
from jaxrm._core import pytrees
from jaxrm._core.choice import Logit
from jaxrm._core.problem import Problem, check_demand_shape
from jaxrm._core.tracing import Signature, afresh, is_sealed
from jaxrm._model import latents
from jaxrm._model.choice import forecast_from
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.latents import Choices, LatentLayout, ProgramRun
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.mistakes import PriorError
from jaxrm._model.prior import Conjugacy, PriorProgram
from jaxrm._model.standardise import PartialCentring

Latents = Float[Array, " D"]

_KEPT_PROGRAMS = 64


class Program(pytrees.Node):
    """A numpyro program that returns a `ModelForecast`."""

    choices: Choices | None = None

    def __init__(
        self,
        prior: PriorProgram,
        likelihood: Likelihood,
        problem: Problem,
        conjugate: Conjugacy | None,
    ) -> None:
        self.prior, self.likelihood, self.conjugate = prior, likelihood, conjugate
        signature = Signature.of((self, problem))
        self.layout = (_known_layout if is_sealed(signature) else _layout)(signature)
        check_demand_shape("the prior's mean demand", self.layout.shape, problem)

    def __call__(self, problem: Problem) -> ModelForecast:
        mean = self.prior(problem)
        if isinstance(mean, Logit):
            mean = jax.tree.map(lambda each: jnp.asarray(each, float), mean.on(problem))
        elif not hasattr(mean, "shape") or isinstance(mean, numpyro.distributions.Distribution):
            raise PriorError(
                f"a prior must return an array of mean demand or a Logit, not {type(mean).__name__}"
            )
        learnt = {
            name: numpyro.sample(f"demand_{name}", prior)
            for name, prior in self.likelihood.learnt.items()
        }
        return self.demand(mean if isinstance(mean, Logit) else jnp.asarray(mean, float), learnt)

    def demand(self, mean: Array | Logit, learnt: dict[str, Array]) -> ModelForecast:
        fixed = {name: jnp.asarray(value) for name, value in self.likelihood.fixed.items()}
        return forecast_from(mean, fixed | learnt, self.likelihood)

    def given(self, choices: Choices) -> Self:
        """The program with its discrete latents held at one of `layout.combinations`."""
        return self.replace(choices=choices)

    def run(
        self, problem: Problem, position: Latents, centring: PartialCentring | None = None
    ) -> ProgramRun:
        """Run the program at these latents."""
        if self.layout.discrete and self.choices is None:
            raise ValueError(
                f"the prior's latent {self.layout.discrete[0][0]!r} is discrete. Laplace(), NUTS() "
                "and SVI() enumerate it, but this inference cannot; use one of them, or a "
                "continuous weight such as a Beta"
            )
        skeleton, arrays = pytrees.split((self, problem))
        (mean, parameters), *rest = _jitted(skeleton)(arrays, position, centring)
        return ProgramRun(forecast_from(mean, parameters, self.likelihood), *rest)

    def evaluate(
        self, problem: Problem, position: Latents, centring: PartialCentring | None
    ) -> tuple[tuple[Array | Logit, Parameters], *tuple[object, ...]]:
        """`run`, as arrays alone."""
        forecast, *rest = latents.run(
            lambda: self(problem), self.layout, position, centring, self.choices
        )
        return (forecast.choice or forecast.mean, forecast.parameters), *rest

    def sample(self, problem: Problem, key: PRNGKeyArray) -> ModelForecast:
        """One draw from the prior."""
        with isolated():
            return handlers.seed(self, key)(problem)


@functools.lru_cache(_KEPT_PROGRAMS)
def _jitted(skeleton: pytrees.Skeleton) -> Callable[..., tuple]:
    """Under jit, the program and each of its derivatives are traced once for all callers.

    With the skeleton as a static argument, JAX would keep the traces of thousands of old priors.
    """

    def run(arrays: Sequence[Array], position: Latents, centring: PartialCentring | None) -> tuple:
        program, problem = skeleton.fill(arrays)
        return program.evaluate(problem, position, centring)

    return jax.jit(run)


def _layout(signature: Signature) -> LatentLayout:
    found = []

    def trace(arrays: Sequence[Array]) -> None:
        program, problem = signature.skeleton.fill(arrays)
        layout = latents.discover(lambda: program(problem))
        if len(layout.lines) == len(program.likelihood.learnt):
            raise ValueError(
                "the prior has no latent, so nothing can be learnt; use numpyro.sample"
            )
        found.append(layout)

    with afresh():
        jax.eval_shape(trace, signature.types)
    return found[0]


_known_layout = functools.lru_cache(_KEPT_PROGRAMS)(_layout)
