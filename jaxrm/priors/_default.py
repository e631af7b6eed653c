"""The default prior: log demand is linear in normal and Student-t weights, which Laplace fits fast.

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

from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import Problem
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.prior import BuiltPrior, Prior
from jaxrm.priors._basis import KERNELS, TensorBasis, eigenbasis
from jaxrm.priors._products import product_hierarchy
from jaxrm.priors._units import ScaledGrid

_MAIN_RANK = 24  # the most weights of a term in time alone or in price alone
_LARGEST_LOG_MEAN = 36  # so that a far draw of a Cauchy weight is still finite


class _Process(NamedTuple):
    amplitude: float
    length: float  # in seasons, or in ladders
    rank: int


class _Sizes(NamedTuple):
    """The smooth terms' settings. docs/default-model.md has their formulas."""

    fall: float  # the prior's centre: log demand falls by this much over a ladder of width 1
    bend: float
    slope: float
    time_profile: _Process
    slope_profile: _Process
    price_curve: _Process
    residual: _Process


# With one product, heavy-tailed terms take what is abrupt, so the smooth terms can be tight.
_TIGHT = _Sizes(
    fall=1.6,
    bend=0.2,
    slope=0.35,
    time_profile=_Process(0.55, 0.5, _MAIN_RANK),
    slope_profile=_Process(0.4, 0.45, 2),
    price_curve=_Process(0.2, 1, 2),
    residual=_Process(0.12, 0.55, 4),
)
# Networks have no such terms, and a fit of seasons that differ learns its terms' sizes.
_WIDE = _Sizes(
    fall=2.2,
    bend=0.6,
    slope=1,
    time_profile=_Process(1, 0.25, _MAIN_RANK),
    slope_profile=_Process(0.8, 0.35, 6),
    price_curve=_Process(0.8, 0.6, _MAIN_RANK),
    residual=_Process(0.25, 0.4, 26),
)
_SHOCK, _STEP = 0.55, 0.22  # the scales of the heavy-tailed terms
_DEGREES = {"period_shock": 4.0, "price_step": 1.0}  # of freedom; all other weights are normal


class _Term(NamedTuple):
    """Weights, one set a product, each on a function of time times a function of price."""

    time: Float[np.ndarray, "T *F"]
    price: Float[np.ndarray, "K ..."]  # then F, if time has it, then M on a network
    loc: ArrayLike
    scale: ArrayLike


def trend_with_residual() -> Prior:
    """Log demand is a trend in time, price and log price, plus departures from it. Free of units.

    Gaussian processes give a profile in time, a curve in price, a price slope that drifts over the
    season, and a small residual in both. Heavy-tailed terms let one period have buyers of its own,
    and let demand drop off a cliff at any price. On a network each product has wider processes
    instead, over whole price vectors, and also responds to the other products' average price. With
    own ladders, each product has a few smooth features in time and its own price, whose weights
    are drawn toward those of like products.
    """
    return Prior(_build, "trend_with_residual()")


def _build(problem: Problem, likelihood: Likelihood | None) -> BuiltPrior:
    if problem.ladders == "own":
        return BuiltPrior(product_hierarchy(problem, likelihood))
    return BuiltPrior(Partial(_sum_of_terms, *stationary_terms(problem)))


def stationary_terms(problem: Problem) -> tuple[Float[np.ndarray, "K *M"], dict[str, _Term]]:
    """The part of log demand that is fixed, and the terms that are learnt, if seasons are alike."""
    if problem.prices.ndim > 1:
        return default_terms(problem)
    offset, terms = default_terms(problem, _TIGHT)
    periods, price = problem.periods, ScaledGrid.of(problem).price
    if periods > 1:
        # A period with more buyers than its neighbours probably has keener ones, so a shock grows
        # with price. Surprise at one price then makes the higher ones worth trying.
        blocks = min(periods, _MAIN_RANK)
        member = np.eye(blocks)[np.arange(periods) * blocks // periods]
        shape = np.outer(price + 0.77, np.ones(blocks))
        terms["period_shock"] = _Term(member, shape, np.zeros(()), np.array(_SHOCK))
    if (steps := _steps(_price_coordinates(problem.prices, price))).size:
        always = np.ones((periods, steps.shape[1]))
        terms["price_step"] = _Term(always, steps, np.zeros(()), np.array(_STEP))
    return offset, terms


def default_terms(
    problem: Problem, sizes: _Sizes = _WIDE
) -> tuple[Float[np.ndarray, "K *M"], dict[str, _Term]]:
    """The part of log demand that is fixed, and the smooth terms, whose weights are normal."""
    grid = ScaledGrid.of(problem)
    time, price, coordinate = grid.time, grid.price, _price_coordinates(problem.prices, grid.price)
    products = price.shape[1:]
    always, every_price = np.ones_like(time), np.ones_like(price)
    # Changes in what buyers will pay move demand most at high prices.
    price_weight = price + 0.3
    # The slope is centred on an elasticity. Centred on one fall across any ladder, it would
    # start a narrow ladder at its lowest price and never leave.
    prices = np.asarray(problem.prices)
    low, high = prices.min(axis=0), prices.max(axis=0)
    width = 2 * (high - low) / np.where(high > 0, high + low, 1)

    def in_time(process: _Process, by: np.ndarray) -> _Term:
        basis = _centred_basis(time / process.length)[:, : process.rank]
        return _Term(basis, by[:, None].repeat(basis.shape[1], axis=1), 0, process.amplitude)

    def in_both(surface: TensorBasis, amplitude: float) -> _Term:
        basis = np.multiply.outer(surface.price, np.ones(products))
        return _Term(surface.time, basis, 0, amplitude)

    curve = _centred_basis(coordinate / sizes.price_curve.length)[:, : sizes.price_curve.rank]
    terms = {
        "level": _Term(always, every_price, grid.log_level, 4),
        "time": _Term(time, every_price, 0, 1.3),
        "slope": _Term(always, price, -sizes.fall * width, sizes.slope),
        "log_price_slope": _Term(always, _log_prices(problem.prices), 0, 0.5),
        "slope_by_time": _Term(time, price_weight, 0, 1.3),
        "time_profile": in_time(sizes.time_profile, every_price),
        "slope_profile": in_time(sizes.slope_profile, price_weight),
        "price_curve": in_both(
            TensorBasis(np.ones((len(time), curve.shape[1])), curve), sizes.price_curve.amplitude
        ),
    }
    if len(time) > 1 and curve.size:
        amplitude, length, rank = sizes.residual
        surface = TensorBasis.leading(
            _centred_basis(time / length), _centred_basis(coordinate / (1.25 * length)), rank
        )
        terms["residual"] = in_both(surface, amplitude)
    if price[0].size > 1:
        others = (price.sum(axis=1, keepdims=True) - price) / (price[0].size - 1)
        terms["cross_slope"] = _Term(always, others, 0, 1)
    # Floats in arrays are traced, so problems of one shape share compiled code.
    return -sizes.bend * (width * price) ** 2, {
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
        if name in _DEGREES:
            prior = dist.StudentT(_DEGREES[name], term.loc, term.scale)
        else:
            prior = dist.Normal(term.loc, term.scale)
        prior = prior.expand(term.price.shape[1:]).to_event()
        weights.append(jnp.reshape(numpyro.sample(name, prior), (-1, *products)))
    time = jnp.hstack([term.time.reshape(periods, -1) for term in terms.values()])
    price = jnp.hstack([term.price.reshape(offers, -1, *products) for term in terms.values()])
    basis = jnp.einsum("tf,kf...->tkf...", time, price)
    log_mean = offset + jnp.einsum("tkf...,f...->tk...", basis, jnp.concatenate(weights))
    return jnp.exp(jnp.minimum(log_mean, _LARGEST_LOG_MEAN))


def _steps(coordinate: Float[np.ndarray, " K"]) -> Float[np.ndarray, "K F"]:
    """A step at each gap of the ladder, or a ramp over several gaps if the ladder is long.

    A step's variance follows its width, as in a random walk, and grows up the ladder.
    """
    distinct = np.unique(coordinate)
    count = min(len(distinct), _MAIN_RANK + 1)
    knots = distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]
    widths, middles = np.diff(knots), (knots[1:] + knots[:-1]) / 2
    steps = np.clip((coordinate[:, None] - knots[:-1]) / widths, 0, 1)
    return (steps - steps.mean(axis=0)) * np.sqrt(8 * widths) * (1 + 1.5 * middles)


def _centred_basis(points: Float[np.ndarray, "N *X"]) -> Float[np.ndarray, "N F"]:
    """A Matérn 3/2 process less its average, which other terms hold. Largest columns first.

    A smoother kernel could not bend to a threshold or a peak.
    """
    basis = eigenbasis(points, functools.partial(KERNELS["matern32"], np))
    basis -= basis.mean(axis=0)
    variances, rotation = np.linalg.eigh(basis.T @ basis)
    basis = basis @ rotation[:, variances > 1e-9 * len(points)][:, ::-1]
    return basis * np.where(basis[0] < 0, -1, 1)


def _price_coordinates(prices: Tensor, scaled: np.ndarray) -> Float[np.ndarray, "K *M"]:
    """Halfway between price and rank, so that a ladder's crowded end keeps its detail."""

    def ranks(column: np.ndarray) -> np.ndarray:
        rank = np.unique(column, return_inverse=True)[1]
        return rank / max(rank.max(), 1) - 0.5

    return (scaled + np.apply_along_axis(ranks, 0, prices)) / 2


def _log_prices(prices: Tensor) -> Float[np.ndarray, "K *M"]:
    """Against the middle of the ladder. A price of zero counts as half the next one."""
    high = np.where(prices.max(axis=0) > 0, prices.max(axis=0), 1)
    least = np.where(prices > 0, prices, high).min(axis=0)
    return np.log(np.maximum(prices, least / 2) / ((prices.min(axis=0) + high) / 2))
