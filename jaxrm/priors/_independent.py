"""Priors under which every cell is learnt alone, and exactly."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxrm._core import checks
from jaxrm._core.problem import Problem
from jaxrm._model import families
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.prior import BuiltPrior, Conjugacy, Prior


def independent_gamma(shape: float = 10, rate: float = 1, *, pooled: bool = False) -> Prior:
    """Each cell's mean demand is Gamma(shape, rate). Conjugate to the Poisson likelihood.

    Args:
        shape: With `rate`, sets the prior mean, shape / rate.
        rate: The number of periods of data that the prior is worth.
        pooled: Whether all periods share one demand.
    """
    a, b = checks.positive("shape", shape), checks.positive("rate", rate)
    build = functools.partial(_build_gamma, a, b, pooled)
    return Prior(build, f"independent_gamma(shape={a:g}, rate={b:g}, pooled={pooled})")


def independent_beta(alpha: float = 1, beta: float = 1, *, pooled: bool = False) -> Prior:
    """Each cell's success probability is Beta(alpha, beta). Conjugate to both its likelihoods.

    Under `binomial` or `bernoulli`, demand counts successes. Under `negative_binomial` with a
    fixed dispersion r, demand counts the failures before the r-th success.

    Args:
        alpha: The successes that the prior is worth.
        beta: The failures that the prior is worth.
        pooled: Whether all periods share one demand.
    """
    a, b = checks.positive("alpha", alpha), checks.positive("beta", beta)
    build = functools.partial(_build_beta, a, b, pooled)
    return Prior(build, f"independent_beta(alpha={a:g}, beta={b:g}, pooled={pooled})")


def _build_gamma(
    a: float, b: float, pooled: bool, problem: Problem, likelihood: Likelihood | None
) -> BuiltPrior:
    conjugate = Conjugacy("gamma", a, b) if isinstance(likelihood, families.Poisson) else None
    return BuiltPrior(Partial(_gamma, _every_cell(a, problem, pooled), b), conjugate)


def _build_beta(
    a: float, b: float, pooled: bool, problem: Problem, likelihood: Likelihood | None
) -> BuiltPrior:
    cells = _every_cell(a, problem, pooled)
    if isinstance(likelihood, families.NegativeBinomial) and likelihood.fixed:
        program = Partial(_failures, cells, b, likelihood.fixed["dispersion"])
    elif likelihood is None or isinstance(likelihood, families.Binomial):
        program = Partial(_successes, cells, b, likelihood.largest_count if likelihood else 1)
    else:
        raise ValueError(
            "independent_beta needs likelihood=bernoulli(), binomial(trials) or "
            f"negative_binomial with a fixed dispersion, not {likelihood}"
        )
    return BuiltPrior(program, Conjugacy("beta", a, b))


def _every_cell(value: float, problem: Problem, pooled: bool) -> Float[np.ndarray, "P K *M"]:
    return np.full((1, *problem.prices.shape) if pooled else problem.shape, value)


def _gamma(shape: Array, rate: Array, problem: Problem) -> Float[Array, "P K *M"]:
    return numpyro.sample("rate", dist.Gamma(shape, rate))


def _successes(
    alpha: Array, beta: Array, trials: Array, problem: Problem
) -> Float[Array, "P K *M"]:
    return trials * numpyro.sample("success", dist.Beta(alpha, beta))


def _failures(
    alpha: Array, beta: Array, successes: Array, problem: Problem
) -> Float[Array, "P K *M"]:
    success = numpyro.sample("success", dist.Beta(alpha, beta))
    return successes * (1 - success) / success
