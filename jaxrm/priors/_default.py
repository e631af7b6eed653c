"""The default prior: log demand is linear in standard normal latents, which Laplace fits fastest.

The numbers were tuned for regret on the random markets of benchmarks/regret_markets.py.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxrm._core.problem import Problem
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.prior import BuiltPrior, Prior
from jaxrm.priors._basis import KERNELS, TensorBasis, eigenbasis
from jaxrm.priors._products import product_hierarchy
from jaxrm.priors._units import ScaledGrid

_MAIN_RANK, _SLOPE_RANK, _RESIDUAL_RANK = 24, 6, 26


class _Term(NamedTuple):
    """Normal weights, one set a product, each on a function of time times a function of price."""

    time: Float[np.ndarray, "T *F"]
    price: Float[np.ndarray, "K ..."]  # then F, if time has it, then M on a network
    loc: ArrayLike
    scale: ArrayLike


def trend_with_residual() -> Prior:
    """Log demand is a trend in time, price and log price, plus Gaussian processes. Free of units.

    The processes give a profile in time, a curve in price, a price slope that drifts over the
    season, and a small residual in both. On a network each product has its own, over whole price
    vectors, and also responds to the other products' average price. With own ladders, each product
    has a few smooth features in time and its own price, whose weights are drawn toward those of
    like products.
    """
    return Prior(_build, "trend_with_residual()")


def _build(problem: Problem, likelihood: Likelihood | None) -> BuiltPrior:
    if problem.ladders == "own":
        return BuiltPrior(product_hierarchy(problem, likelihood))
    return BuiltPrior(Partial(_sum_of_terms, *default_terms(problem)))


def default_terms(problem: Problem) -> tuple[Float[np.ndarray, "K *M"], dict[str, _Term]]:
    """The part of log demand that is fixed, and the terms that are learnt."""
    grid = ScaledGrid.of(problem)
    time, price, coordinate = grid.time, grid.price, _price_coordinates(problem.prices, grid.price)
    products = price.shape[1:]
    always, every_price = np.ones_like(time), np.ones_like(price)
    # Changes in what buyers will pay move demand most at high prices.
    price_weight = price + 0.3
    # The slope is centred on an elasticity. Centred on one fall across any ladder, it would
    # start a narrow ladder at its lowest price and never leave.
    low, high = problem.prices.min(axis=0), problem.prices.max(axis=0)
    width = 2 * (high - low) / np.where(high > 0, high + low, 1)

    def in_time(scale: float, rank: int, by: np.ndarray, amplitude: float) -> _Term:
        basis = _centred_basis(time / scale)[:, :rank]
        return _Term(basis, by[:, None].repeat(basis.shape[1], axis=1), 0, amplitude)

    def in_both(surface: TensorBasis, amplitude: float) -> _Term:
        basis = np.multiply.outer(surface.price, np.ones(products))
        return _Term(surface.time, basis, 0, amplitude)

    curve = _centred_basis(coordinate / 0.6)[:, :_MAIN_RANK]
    terms = {
        "level": _Term(always, every_price, grid.log_level, 4),
        "time": _Term(time, every_price, 0, 1.3),
        "slope": _Term(always, price, -2.2 * width, 1),
        "log_price_slope": _Term(always, _log_prices(problem.prices), 0, 0.5),
        "slope_by_time": _Term(time, price_weight, 0, 1.3),
        "time_profile": in_time(0.25, _MAIN_RANK, every_price, 1),
        "slope_profile": in_time(0.35, _SLOPE_RANK, price_weight, 0.8),
        "price_curve": in_both(TensorBasis(np.ones((len(time), curve.shape[1])), curve), 0.8),
    }
    if len(time) > 1 and curve.size:
        surface = TensorBasis.leading(
            _centred_basis(time / 0.4), _centred_basis(coordinate / 0.5), _RESIDUAL_RANK
        )
        terms["residual"] = in_both(surface, 0.25)
    if price[0].size > 1:
        others = (price.sum(axis=1, keepdims=True) - price) / (price[0].size - 1)
        terms["cross_slope"] = _Term(always, others, 0, 1)
    # Floats in arrays are traced, so problems of one shape share compiled code.
    return -0.6 * (width * price) ** 2, {
        name: _Term(*(np.asarray(each, float) for each in term))
        for name, term in terms.items()
        if term.time.size
    }


def _sum_of_terms(
    offset: Float[Array, "K *M"], terms: dict[str, _Term], problem: Problem
) -> Float[Array, "T K *M"]:
    periods, offers, *products = problem.shape
    weights = []
    for name, term in terms.items():
        prior = dist.Normal(term.loc, term.scale).expand(term.price.shape[1:]).to_event()
        weights.append(jnp.reshape(numpyro.sample(name, prior), (-1, *products)))
    time = jnp.hstack([term.time.reshape(periods, -1) for term in terms.values()])
    price = jnp.hstack([term.price.reshape(offers, -1, *products) for term in terms.values()])
    basis = jnp.einsum("tf,kf...->tkf...", time, price)
    return jnp.exp(offset + jnp.einsum("tkf...,f...->tk...", basis, jnp.concatenate(weights)))


def _centred_basis(points: Float[np.ndarray, "N *X"]) -> Float[np.ndarray, "N F"]:
    """A Matérn 3/2 process less its average, which other terms hold. Largest columns first.

    A smoother kernel could not bend to a threshold, and would lock on to a price next to the best.
    """
    basis = eigenbasis(points, functools.partial(KERNELS["matern32"], np))
    basis -= basis.mean(axis=0)
    variances, rotation = np.linalg.eigh(basis.T @ basis)
    basis = basis @ rotation[:, variances > 1e-9 * len(points)][:, ::-1]
    return basis * np.where(basis[0] < 0, -1, 1)


def _price_coordinates(prices: np.ndarray, scaled: np.ndarray) -> Float[np.ndarray, "K *M"]:
    """Halfway between price and rank, so that a ladder's crowded end keeps its detail."""

    def ranks(column: np.ndarray) -> np.ndarray:
        rank = np.unique(column, return_inverse=True)[1]
        return rank / max(rank.max(), 1) - 0.5

    return (scaled + np.apply_along_axis(ranks, 0, prices)) / 2


def _log_prices(prices: np.ndarray) -> Float[np.ndarray, "K *M"]:
    """Against the middle of the ladder. A price of zero counts as half the next one."""
    high = np.where(prices.max(axis=0) > 0, prices.max(axis=0), 1)
    least = np.where(prices > 0, prices, high).min(axis=0)
    return np.log(np.maximum(prices, least / 2) / ((prices.min(axis=0) + high) / 2))
