"""A demand model bound to one grid, and its posterior density given statistics."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from jaxrm._compat.handlers import isolated
from jaxrm._core import pytrees
from jaxrm._core.problem import Problem, check_demand_shape
from jaxrm._core.tracing import Signature, afresh, is_sealed
from jaxrm._data.statistics import Statistics
from jaxrm._model import latents
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.latents import Choices, LatentLayout, ProgramRun
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.mistakes import PriorError
from jaxrm._model.prior import Conjugacy, PriorProgram
from jaxrm._model.standardise import PartialCentring

Latents = Float[Array, " D"]
Outputs = Float[Array, " C"]  # each cell's linked mean, then each learnt parameter, unconstrained
Jacobian = Float[Array, "D C"]  # of the outputs, transposed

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
        if not hasattr(mean, "shape") or isinstance(mean, numpyro.distributions.Distribution):
            raise PriorError(
                f"a prior must return an array of mean demand, not {type(mean).__name__}"
            )
        learnt = {
            name: numpyro.sample(f"demand_{name}", prior)
            for name, prior in self.likelihood.learnt.items()
        }
        return self.demand(jnp.asarray(mean, float), learnt)

    def demand(self, mean: Array, learnt: dict[str, Array]) -> ModelForecast:
        fixed = {name: jnp.asarray(value) for name, value in self.likelihood.fixed.items()}
        return ModelForecast(mean, fixed | learnt, self.likelihood)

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
        return ProgramRun(ModelForecast(mean, parameters, self.likelihood), *rest)

    def evaluate(
        self, problem: Problem, position: Latents, centring: PartialCentring | None
    ) -> tuple[tuple[Array, Parameters], *tuple[object, ...]]:
        """`run`, as arrays alone."""
        forecast, *rest = latents.run(
            lambda: self(problem), self.layout, position, centring, self.choices
        )
        return (forecast.mean, forecast.parameters), *rest

    def sample(self, problem: Problem, key: PRNGKeyArray) -> ModelForecast:
        """One draw from the prior."""
        with isolated():
            return handlers.seed(self, key)(problem)

    def encode(self, demand: ModelForecast) -> Outputs:
        """A draw as one unconstrained vector."""
        unconstrained = [
            biject_to(prior.support).inv(demand.parameters[name])[None]
            for name, prior in self.likelihood.learnt.items()
        ]
        return jnp.concatenate([self.likelihood.link(demand.mean).ravel(), *unconstrained])

    def decode(self, outputs: Outputs) -> ModelForecast:
        """The inverse of `encode`."""
        cells = self.layout.cells
        learnt = {
            name: biject_to(prior.support)(outputs[cells + index])
            for index, (name, prior) in enumerate(self.likelihood.learnt.items())
        }
        mean = self.likelihood.inverse_link(outputs[:cells])
        return self.demand(mean.reshape(self.layout.shape), learnt)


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


class LinearOutputs(NamedTuple):
    """The outputs of a program that is linear in its latents."""

    offset: Float[Array | np.ndarray, " C"]
    jacobian: Float[Array | np.ndarray, "D C"]

    def at(self, position: Latents) -> Outputs:
        return jnp.asarray(self.offset) + position @ self.jacobian


@dataclasses.dataclass(frozen=True)
class Target:
    """The posterior that an `Inference` draws from, as a density over one flat vector of latents.

    The latents are unconstrained, and standardised so that their prior is near N(0, I).
    """

    program: Program
    problem: Problem
    statistics: Statistics
    linear: LinearOutputs | None = None  # if the program is linear, a matrix that stands in for it
    first_period: Int[Array, ""] | int = 1  # the periods before it need not be drawn

    @property
    def size(self) -> int:
        """The number of latents."""
        return self.program.layout.size

    def forecast(self, position: Latents) -> ModelForecast:
        """Demand at these latents."""
        return self.run(position).result

    def run(self, position: Latents, centring: PartialCentring | None = None) -> ProgramRun:
        """The prior's program at these latents; `.sites` holds its sites by name."""
        return self.program.run(self.problem, position, centring)

    def outputs(self, position: Latents) -> Outputs:
        """Each cell's log mean demand (its logit, if bounded), then the learnt parameters."""
        if self.linear is not None:
            return self.linear.at(position)
        return self.program.encode(self.forecast(position))

    def outputs_and_jacobian(self, position: Latents) -> tuple[Outputs, Jacobian]:
        """The outputs, and their derivative in each latent."""
        if self.linear is not None:
            return self.linear.at(position), jnp.asarray(self.linear.jacobian)
        along = jax.vmap(lambda each: jax.jvp(self.outputs, (position,), (each,)), 0, (None, 0))
        return along(jnp.eye(self.size))

    def log_prior(self, position: Latents) -> Float[Array, ""]:
        """The log prior density, up to a constant."""
        return self.run(position).log_density

    def log_likelihood(self, outputs: Outputs) -> Float[Array, ""]:
        """The log probability of all data so far, up to a constant."""
        demand = self.program.decode(outputs)
        return self.program.likelihood.log_history(self.statistics, demand.mean, demand.parameters)

    def log_density(
        self, position: Latents, centring: PartialCentring | None = None
    ) -> Float[Array, ""]:
        """The log posterior density, up to a constant."""
        run = self.run(position, centring)
        return run.log_density + self.log_likelihood(self.program.encode(run.result))

    def curvature(self, outputs: Outputs) -> Outputs:
        """The diagonal of the log likelihood's negative Hessian, or 0 where it curves upward."""
        # Cells do not interact, so one direction serves them all.
        group = np.maximum(np.arange(len(outputs)) - self.program.layout.cells + 1, 0)
        directions = jnp.asarray(group == np.arange(group.max() + 1)[:, None], float)
        hessian_times = jax.vmap(
            lambda direction: jax.jvp(jax.grad(self.log_likelihood), (outputs,), (direction,))[1]
        )
        return jnp.maximum(-(hessian_times(directions) * directions).sum(axis=0), 0)
