"""A demand model bound to one grid, and its posterior density given statistics."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from jaxrm._compat.handlers import isolated
from jaxrm._core import pytrees
from jaxrm._core.problem import Problem, check_demand_shape
from jaxrm._data.statistics import Statistics
from jaxrm._model import latents
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.prior import Conjugacy, PriorProgram

Latents = Float[Array, " D"]
Outputs = Float[Array, " C"]  # each cell's linked mean, then each learnt parameter, unconstrained


@dataclasses.dataclass(frozen=True)
class LatentLayout:
    """How a program's latent sites lie in one flat vector, and the shape of what it returns."""

    shape: tuple[int, ...]  # of mean demand
    sites: tuple[tuple[str, tuple[int, ...]], ...]
    scanned: frozenset[str]  # the sites inside a scan, whose first axis is the step
    gaussian: bool  # the latents are exactly N(0, I) before any data

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.sites)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)


class Program(pytrees.Node):
    """A numpyro program that returns a `ModelForecast`."""

    def __init__(
        self,
        prior: PriorProgram,
        likelihood: Likelihood,
        problem: Problem,
        conjugate: Conjugacy | None,
    ) -> None:
        self.prior, self.likelihood, self.conjugate = prior, likelihood, conjugate
        skeleton, arrays = pytrees.split((self, problem))
        shapes = tuple(jax.ShapeDtypeStruct(each.shape, jnp.result_type(each)) for each in arrays)
        self.layout = _discover(skeleton, shapes)
        check_demand_shape("the prior's mean demand", self.layout.shape, problem)

    def __call__(self, problem: Problem) -> ModelForecast:
        mean = self.prior(problem)
        if not hasattr(mean, "shape") or isinstance(mean, numpyro.distributions.Distribution):
            raise ValueError(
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

    def run(
        self, problem: Problem, position: Latents, centring: latents.PartialCentring | None = None
    ) -> latents.ProgramRun[ModelForecast]:
        """Run the program at these latents."""
        shapes, scanned = dict(self.layout.sites), self.layout.scanned
        return latents.run(lambda: self(problem), shapes, scanned, position, centring)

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


@functools.lru_cache(maxsize=256)
def _discover(skeleton: pytrees.Skeleton, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> LatentLayout:
    found = []

    def trace(arrays: Sequence[Array]) -> None:
        program, problem = skeleton.fill(arrays)
        demand, sites, scanned, gaussian = latents.discover(lambda: program(problem))
        if len(sites) == len(program.likelihood.learnt):
            raise ValueError(
                "the prior has no latent, so nothing can be learnt; use numpyro.sample"
            )
        found.append(LatentLayout(demand.mean.shape, tuple(sites.items()), scanned, gaussian))

    jax.eval_shape(trace, shapes)
    return found[0]


@dataclasses.dataclass(frozen=True)
class Target:
    """The posterior that an `Inference` draws from, as a density over one flat vector of latents.

    The latents are unconstrained, and standardised so that their prior is near N(0, I).
    """

    program: Program
    problem: Problem
    statistics: Statistics

    @property
    def size(self) -> int:
        """The number of latents."""
        return self.program.layout.size

    def forecast(self, position: Latents) -> ModelForecast:
        """Demand at these latents."""
        return self.run(position).result

    def run(
        self, position: Latents, centring: latents.PartialCentring | None = None
    ) -> latents.ProgramRun[ModelForecast]:
        """The prior's program at these latents; `.sites` holds its sites by name."""
        return self.program.run(self.problem, position, centring)

    def outputs(self, position: Latents) -> Outputs:
        """Each cell's log mean demand (its logit, if bounded), then the learnt parameters."""
        return self.program.encode(self.forecast(position))

    def log_prior(self, position: Latents) -> Float[Array, ""]:
        """The log prior density, up to a constant."""
        return self.run(position).log_density

    def log_likelihood(self, outputs: Outputs) -> Float[Array, ""]:
        """The log probability of all data so far, up to a constant."""
        demand = self.program.decode(outputs)
        return self.program.likelihood.log_history(self.statistics, demand.mean, demand.parameters)

    def log_density(
        self, position: Latents, centring: latents.PartialCentring | None = None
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
