"""Priors with a shape: a curve in price, times a smooth profile in time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxrm._core.problem import Problem
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.prior import BuiltPrior, Prior
from jaxrm.priors._basis import KERNELS, eigenbasis
from jaxrm.priors._units import ScaledGrid

_PROFILE_SCALE, _PROFILE_RANK = 0.3, 8
_Curve = Float[Array, "K *M"]


def exponential(*, pooled: bool = False) -> Prior:
    """Demand falls by the same factor with each step of price. `pooled` drops the time profile."""
    return _with_profile(_exponential, pooled)


def linear(*, pooled: bool = False) -> Prior:
    """Demand falls in a straight line, rounded off at zero. `pooled` drops the time profile."""
    return _with_profile(_linear, pooled)


def logit(*, pooled: bool = False) -> Prior:
    """Demand falls in an S-shape around a threshold price. `pooled` drops the time profile."""
    return _with_profile(_logit, pooled)


def constant_elasticity(*, pooled: bool = False) -> Prior:
    """Demand is a power of price, by about -1.5. `pooled` drops the time profile."""
    return _with_profile(_constant_elasticity, pooled)


def monotone(*, pooled: bool = False) -> Prior:
    """Demand never rises with price, and may fall in any way. `pooled` drops the time profile."""
    return _with_profile(_monotone, pooled)


def hierarchical() -> Prior:
    """Each period has its own level and price slope, scattered by a learnt amount."""
    return Prior(_build_hierarchical, "hierarchical()")


def _build_hierarchical(problem: Problem, likelihood: Likelihood | None) -> BuiltPrior:
    return BuiltPrior(Partial(_hierarchical, ScaledGrid.of(problem)))


def _with_profile(curve: Callable[[ScaledGrid], _Curve], pooled: bool) -> Prior:
    build = functools.partial(_build_profiled, curve, pooled)
    return Prior(build, f"{curve.__name__[1:]}(pooled={pooled})")


def _build_profiled(
    curve: Callable[[ScaledGrid], _Curve],
    pooled: bool,
    problem: Problem,
    likelihood: Likelihood | None,
) -> BuiltPrior:
    grid = ScaledGrid.of(problem)
    profile = eigenbasis(grid.time / _PROFILE_SCALE, functools.partial(KERNELS["rbf"], np))
    return BuiltPrior(
        Partial(_profiled, curve, grid, None if pooled else profile[:, :_PROFILE_RANK])
    )


def _each_product(name: str, prior: dist.Distribution, grid: ScaledGrid, *leading: int) -> Array:
    return numpyro.sample(name, prior.expand((*leading, *grid.price.shape[1:])).to_event())


def _profiled(
    curve: Callable[[ScaledGrid], _Curve],
    grid: ScaledGrid,
    profile: Float[Array, "T F"] | None,
    problem: Problem,
) -> Float[Array, "P K *M"]:
    level = _each_product("level", dist.Normal(grid.log_level, 1.5), grid)[None]
    if profile is not None:
        weights = _each_product("profile", dist.Normal(), grid, profile.shape[1])
        level = level + jnp.tensordot(profile, weights, axes=1)
    return jnp.exp(level)[:, None] * curve(grid)


def _exponential(grid: ScaledGrid) -> _Curve:
    return jnp.exp(-_each_product("slope", dist.LogNormal(0.7, 0.8), grid) * grid.price)


def _linear(grid: ScaledGrid) -> _Curve:
    line = 1 - _each_product("slope", dist.LogNormal(0.3, 0.6), grid) * grid.price
    return jax.nn.softplus(20 * line) / 20


def _logit(grid: ScaledGrid) -> _Curve:
    threshold = _each_product("threshold", dist.Normal(0, 0.4), grid)
    sharpness = _each_product("sharpness", dist.LogNormal(1.6, 0.8), grid)
    return 2 * jax.nn.sigmoid(sharpness * (threshold - grid.price))


def _constant_elasticity(grid: ScaledGrid) -> _Curve:
    return jnp.exp(_each_product("elasticity", dist.Normal(-1.5, 1), grid) * grid.log_price)


def _monotone(grid: ScaledGrid) -> _Curve:
    ladder = jnp.sort(grid.price, axis=0)
    slope = _each_product("slope", dist.LogNormal(0.5, 0.6), grid)
    local = _each_product("local_slope", dist.LogNormal(0, 0.8), grid, len(ladder) - 1)
    # How much of each step of the ladder lies between its middle and each price.
    crossed = jnp.clip(grid.price[:, None], ladder[:-1], ladder[1:]) - jnp.clip(
        0, ladder[:-1], ladder[1:]
    )
    return jnp.exp(-slope * (local * crossed).sum(axis=1))


def _hierarchical(grid: ScaledGrid, problem: Problem) -> Float[Array, "T K *M"]:
    def by_period(name: str, centre: dist.Distribution) -> Float[Array, "T 1 *M"]:
        middle = _each_product(name, centre, grid)
        spread = numpyro.sample(f"{name}_spread", dist.HalfNormal(1))
        values = _each_product(f"period_{name}", dist.Normal(middle, spread), grid, problem.periods)
        return values[:, None]

    level = by_period("level", dist.Normal(grid.log_level, 1.5))
    return jnp.exp(level - by_period("slope", dist.Normal(2, 1.5)) * grid.price)
