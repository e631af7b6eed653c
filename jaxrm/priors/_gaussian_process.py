"""A Gaussian process on log demand, with fixed or learnt scales."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxrm._core import checks
from jaxrm._core.problem import Problem
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.prior import BuiltPrior, Prior
from jaxrm.priors._basis import KERNELS, TensorBasis, distances, eigenbasis

_Setting: TypeAlias = float | dist.Distribution
_Settings: TypeAlias = dict[str, _Setting]
_Kernel: TypeAlias = Callable[..., np.ndarray]
_PRICE_SHARE = 5 / 16
_JITTER = 1e-4  # keeps a float32 Cholesky factor of a smooth kernel finite


def gaussian_process(
    time_scale: _Setting = 3,
    price_scale: _Setting | None = None,
    *,
    amplitude: _Setting = 1,
    mean: _Setting = 0,
    kernel: str = "rbf",
    rank: int = 200,
) -> Prior:
    """Log demand is a Gaussian process over period and price. The defaults are the paper's.

    The covariance is amplitude² · k(Δt / time_scale) · k(Δp / price_scale). Give any of the first
    four settings a numpyro distribution in place of a number, and it is learnt. On a network each
    product has its own process, and Δp is the distance between price vectors.

    Args:
        time_scale: The length scale, in periods.
        price_scale: The length scale, in money. Default: 5/16 of the ladder's range, which is the
            paper's 2.5 on its prices from 1 to 9.
        amplitude: The standard deviation of log demand.
        mean: The mean of log demand.
        kernel: "rbf", which is exp(-r²/2), or the rougher "matern52", "matern32" or "matern12".
        rank: The most latent weights a product. Fixed scales keep the leading eigenvectors, up to
            99.999% of the variance; learnt scales interpolate between evenly spread knots.
    """
    given = {"time_scale": time_scale, "price_scale": price_scale, "amplitude": amplitude}
    settings = {
        name: _setting(name, value, checks.positive)
        for name, value in given.items()
        if value is not None or name != "price_scale"
    }
    settings["mean"] = _setting("mean", mean, checks.number)
    correlation = KERNELS[checks.one_of("kernel", kernel, KERNELS)]
    rank = checks.whole_number("rank", rank, least=4)

    shown = ", ".join(
        f"{name}={type(value).__name__}(...)"
        if isinstance(value, dist.Distribution)
        else f"{name}={value:g}"
        for name, value in settings.items()
    )
    build = functools.partial(_build, settings, correlation, rank)
    return Prior(build, f"gaussian_process({shown}, kernel={kernel!r}, rank={rank})")


def _build(
    settings: _Settings, correlation: _Kernel, rank: int, problem: Problem, _: Likelihood | None
) -> BuiltPrior:
    axes = np.arange(problem.periods, dtype=float), np.asarray(problem.prices)
    span = np.linalg.norm(np.ptp(axes[1], axis=0)) or np.float64(1)
    settings = {"price_scale": _PRICE_SHARE * span} | settings
    scales = settings["time_scale"], settings["price_scale"]
    if any(isinstance(scale, dist.Distribution) for scale in scales):
        return BuiltPrior(Partial(_learnt_scales, settings, correlation, _knots(axes, rank)))
    time, price = (
        eigenbasis(points / scale, functools.partial(correlation, np))
        for points, scale in zip(axes, scales, strict=True)
    )
    return BuiltPrior(Partial(_fixed_scales, settings, TensorBasis.leading(time, price, rank)))


def _setting(name: str, value: Any, check: Callable[[str, float], float]) -> _Setting:
    return value if isinstance(value, dist.Distribution) else check(name, value)


def _value(settings: _Settings, name: str) -> Float[Array, ""] | float:
    setting = settings[name]
    return numpyro.sample(name, setting) if isinstance(setting, dist.Distribution) else setting


def _fixed_scales(
    settings: _Settings, surface: TensorBasis, problem: Problem
) -> Float[Array, "T K *M"]:
    shape = surface.sample("weights", problem)
    return jnp.exp(_value(settings, "mean") + _value(settings, "amplitude") * shape)


def _knots(axes: tuple[np.ndarray, np.ndarray], rank: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis, the distances among its knots and from its points to them."""
    time, price = (np.unique(points, axis=0) for points in axes)
    price_knots = min(len(price), max(int(rank**0.5), rank // len(time)))
    found = []
    for points, distinct, most in zip(
        axes, (time, price), (rank // price_knots, price_knots), strict=True
    ):
        knots = distinct[
            np.linspace(0, len(distinct) - 1, min(most, len(distinct))).round().astype(int)
        ]
        found.append((distances(knots, knots), distances(points, knots)))
    return found


def _learnt_scales(
    settings: _Settings, correlation: _Kernel, knots: list[tuple[Array, Array]], problem: Problem
) -> Float[Array, "T K *M"]:
    def basis(name: str, among: Array, across: Array) -> Float[Array, "N F"]:
        scale = _value(settings, name)
        factor = jnp.linalg.cholesky(
            correlation(jnp, among / scale) + _JITTER * jnp.eye(len(among))
        )
        cross = correlation(jnp, across / scale) + _JITTER * (across == 0)
        return jax.scipy.linalg.solve_triangular(factor, cross.T, lower=True).T

    time, price = basis("time_scale", *knots[0]), basis("price_scale", *knots[1])
    size = (time.shape[1], price.shape[1], *problem.prices.shape[1:])
    weights = numpyro.sample("weights", dist.Normal().expand(size).to_event())
    shape = jnp.einsum("ti,ij...,kj->tk...", time, weights, price)
    return jnp.exp(_value(settings, "mean") + _value(settings, "amplitude") * shape)
