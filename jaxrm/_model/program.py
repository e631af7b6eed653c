"""A demand model bound to one grid, and its posterior density given statistics."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions.transforms import biject_to

from jaxrm._core import pytrees
from jaxrm._core.problem import Problem, check_demand_shape
from jaxrm._data.statistics import Statistics
from jaxrm._model import latents
from jaxrm._model.likelihood import Demand, Likelihood

Latents = Float[Array, " D"]
Outputs = Float[Array, " C"]  # each cell's linked mean, then each learnt parameter, unconstrained


@dataclasses.dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]  # of mean demand
    sites: tuple[tuple[str, tuple[int, ...]], ...]
    gaussian: bool  # the latents are exactly N(0, I) before any data

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.sites)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)


class Program(pytrees.Node):
    """A numpyro program that returns a `Demand`."""

    def __init__(
        self, prior: Callable[..., Any], likelihood: Likelihood, problem: Problem, conjugate: Any
    ) -> None:
        self.prior, self.likelihood, self.conjugate = prior, likelihood, conjugate
        skeleton, arrays = pytrees.split((self, problem))
        shapes = tuple(jax.ShapeDtypeStruct(each.shape, jnp.result_type(each)) for each in arrays)
        self.layout = _discover(skeleton, shapes)
        check_demand_shape("the prior's mean demand", self.layout.shape, problem)

    def __call__(self, problem: Problem) -> Demand:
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

    def demand(self, mean: Array, learnt: dict[str, Any]) -> Demand:
        fixed = {name: jnp.asarray(value) for name, value in self.likelihood.fixed.items()}
        return Demand(mean, fixed | learnt, self.likelihood)

    def run(
        self, problem: Problem, at: Latents, anchor: latents.Anchor | None = None
    ) -> latents.Run:
        """Its result is a `Demand`."""
        return latents.run(lambda: self(problem), dict(self.layout.sites), at, anchor)

    def encode(self, demand: Demand) -> Outputs:
        free = [
            biject_to(prior.support).inv(demand.parameters[name])[None]
            for name, prior in self.likelihood.learnt.items()
        ]
        return jnp.concatenate([self.likelihood.link(demand.mean).ravel(), *free])

    def decode(self, outputs: Outputs) -> Demand:
        cells = self.layout.cells
        learnt = {
            name: biject_to(prior.support)(outputs[cells + index])
            for index, (name, prior) in enumerate(self.likelihood.learnt.items())
        }
        mean = self.likelihood.inverse_link(outputs[:cells])
        return self.demand(mean.reshape(self.layout.shape), learnt)


@functools.lru_cache(maxsize=256)
def _discover(skeleton: pytrees.Skeleton, shapes: tuple[Any, ...]) -> Layout:
    found = []

    def trace(arrays: Any) -> None:
        program, problem = skeleton.fill(arrays)
        demand, sites, gaussian = latents.discover(lambda: program(problem))
        if len(sites) == len(program.likelihood.learnt):
            raise ValueError(
                "the prior has no latent, so nothing can be learnt; use numpyro.sample"
            )
        found.append(Layout(demand.mean.shape, tuple(sites.items()), gaussian))

    jax.eval_shape(trace, shapes)
    return found[0]


@dataclasses.dataclass(frozen=True)
class Target:
    """The posterior that inference approximates."""

    program: Program
    problem: Problem
    statistics: Statistics

    def run(self, at: Latents, anchor: latents.Anchor | None = None) -> latents.Run:
        return self.program.run(self.problem, at, anchor)

    def outputs(self, at: Latents) -> Outputs:
        return self.program.encode(self.run(at).result)

    def log_prior(self, at: Latents) -> Float[Array, ""]:
        return self.run(at).log_density

    def log_likelihood(self, outputs: Outputs) -> Float[Array, ""]:
        demand = self.program.decode(outputs)
        return self.program.likelihood.log_history(self.statistics, demand.mean, demand.parameters)

    def log_density(self, at: Latents, anchor: latents.Anchor | None = None) -> Float[Array, ""]:
        run = self.run(at, anchor)
        return run.log_density + self.log_likelihood(self.program.encode(run.result))

    def curvature(self, outputs: Outputs) -> Outputs:
        """The diagonal of the log likelihood's negative Hessian, or 0 where it curves upward."""
        # Cells do not interact, so one direction serves them all.
        group = np.maximum(np.arange(len(outputs)) - self.program.layout.cells + 1, 0)
        directions = jnp.asarray(group == np.arange(group.max() + 1)[:, None], float)
        bend = jax.vmap(
            lambda along: jax.jvp(jax.grad(self.log_likelihood), (outputs,), (along,))[1]
        )
        return jnp.maximum(-(bend(directions) * directions).sum(axis=0), 0)
