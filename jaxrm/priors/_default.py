"""The default prior."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxrm._model.likelihood import Likelihood
from jaxrm._model.prior import Built, Prior
from jaxrm._problem import Problem
from jaxrm.priors._basis import KERNELS, Surface, eigenbasis
from jaxrm.priors._units import Units


def trend_with_residual() -> Prior:
    """Log demand is a trend in price and time, plus a Gaussian process. Free of units."""

    def build(problem: Problem, likelihood: Likelihood | None) -> Built:
        units = Units.of(problem)
        kernel = functools.partial(KERNELS["matern52"], np)
        time, price = eigenbasis(units.time / 0.3, kernel), eigenbasis(units.price / 0.35, kernel)
        return Built(Partial(_trend_with_residual, units, Surface.leading(time, price, 56)))

    return Prior(build, "trend_with_residual()")


def _trend_with_residual(
    units: Units, surface: Surface, problem: Problem
) -> Float[Array, "T K *M"]:
    def coefficient(name: str, centre: float, spread: float) -> Float[Array, "*M"]:
        return numpyro.sample(name, dist.Normal(centre, spread).expand(units.log_level.shape))

    time = units.time.reshape(-1, *[1] * units.price.ndim)
    trend = coefficient("level", 0, 2) + coefficient("time", 0, 2) * time
    slope = coefficient("slope", -2, 1.5) + coefficient("slope_by_time", 0, 2) * time
    residual = 0.5 * surface.sample("residual", problem)
    return jnp.exp(units.log_level + trend + slope * units.price + residual)
