"""A prior whose linked mean is a known matrix times normal or Student-t latents."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from jaxrm._core.arrays import JitInput
from jaxrm._core.choice import Logit
from jaxrm._core.problem import Problem
from jaxrm._core.pytrees import Node
from jaxrm._model.choice import ChoiceLayout
from jaxrm._model.covariates import Samples
from jaxrm._model.families import Poisson
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.predictor import Predictor
from jaxrm._model.prior import BuiltPrior, Prior
from jaxrm._model.tails import Latents, Tails


class Site(NamedTuple):
    """Named weights. Each is loc + scale · latent.

    Attributes:
        index: Of the latents, in the site's shape.
        degrees: Of freedom. They are infinite for normal weights.
        pooled: The axes along which weights share one learnt scale.
    """

    name: str
    index: Int[JitInput, "..."]
    loc: Float[JitInput, "..."]
    scale: Float[JitInput, "..."]
    degrees: float
    pooled: tuple[int, ...]


class LinearPrior(Node):
    """It is also a numpyro program, but the fit reads its matrix and never runs it."""

    choice: ChoiceLayout | None = None  # if the matrix gives a `Logit`

    def __init__(self, predictor: Predictor, sites: list[Site], likelihood: Likelihood) -> None:
        self.predictor, self.sites, self.likelihood = predictor, sites, likelihood

    @property
    def size(self) -> int:
        return sum(site.index.size for site in self.sites)

    def tails(self) -> Tails:
        group, weight = np.arange(self.size), np.zeros(self.size)
        for site in self.sites:
            group[site.index] = site.index.min(axis=site.pooled, keepdims=True)
            weight[site.index] = 1 / site.degrees
        return Tails(group, weight)

    def values(self, position: Latents) -> dict[str, Array]:
        return {site.name: site.loc + site.scale * position[site.index] for site in self.sites}

    def __call__(self, problem: Problem) -> Float[Array, "T K *M"] | Logit:
        latents = jnp.zeros(self.size)
        for site in self.sites:
            weights = numpyro.sample(site.name, _prior(site).expand(site.index.shape).to_event())
            latents = latents.at[site.index].set((weights - site.loc) / site.scale)
        return self.demand(self.predictor.linked(latents, problem.covariates, None), problem)

    def demand(
        self, linked: Float[Array, " C"], problem: Problem
    ) -> Float[Array, "T K *M"] | Logit:
        return self.likelihood.inverse_link(linked).reshape(problem.shape)


MakeMatrix = Callable[[Problem, Likelihood, Samples, bool], LinearPrior]


class MatrixPrior(Prior):
    """A prior of the catalogue that can give its matrix.

    Args:
        matrix: It also takes the covariates of typical seasons, and whether to leave the elasticity
            free for a stated belief to replace the prior's.
        description: What `repr` shows.
    """

    def __init__(self, matrix: MakeMatrix, description: str) -> None:
        super().__init__(functools.partial(_as_program, matrix), description)
        self.matrix = matrix


def _as_program(matrix: MakeMatrix, problem: Problem, likelihood: Likelihood | None) -> BuiltPrior:
    return BuiltPrior(matrix(problem, likelihood or Poisson(), {}, False))


def _prior(site: Site) -> dist.Distribution:
    if site.degrees == np.inf:
        return dist.Normal(site.loc, site.scale)
    if not site.pooled:
        return dist.StudentT(site.degrees, site.loc, site.scale)
    shape = [1 if axis in site.pooled else n for axis, n in enumerate(site.index.shape)]
    gamma = dist.Gamma(site.degrees / 2, site.degrees / 2).expand(shape).to_event()
    precision = numpyro.sample(f"{site.name}_precision", gamma)
    return dist.Normal(site.loc, site.scale / jnp.sqrt(precision))
