"""Markets by name."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem
from jaxrm._core.reactive import ReactiveMarket
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._core.terms import Terms
from jaxrm.markets import _choice, _reference, _seasonal

_Grid = Float[np.ndarray, "P K *M"]


class _Recipe(NamedTuple):
    demand: Callable[[_Grid, _Grid], dist.Distribution]  # of the period and the price
    prices: Numbers = range(1, 10)
    periods: int = 10
    stock_per_period: float | tuple[int, ...] | None = None  # set where all periods are alike
    usage: Numbers | None = None


def _failures(log_failure: _Grid) -> dist.Distribution:
    """The failures before the tenth success."""
    return dist.GammaPoisson(10.0, np.expm1(-log_failure))


def _rising(t: _Grid, p: _Grid) -> _Grid:
    return -p / (0.5 + 5 * t / len(t))


def _logit(t: _Grid, p: _Grid) -> dist.Distribution:
    return dist.Poisson(10 * np.exp(-p) / (1 + np.exp(-p).sum(axis=-1, keepdims=True)))


_two_products = functools.partial(
    _Recipe,
    prices=[(1, 1.5), (1, 2), (2, 3), (4, 4), (4, 6.5)],
    periods=10_000,
    stock_per_period=(3, 5, 7),
    usage=[(1, 3, 0), (1, 1, 5)],
)

_RECIPES = {
    "poisson-falling": _Recipe(lambda t, p: dist.Poisson(50 * np.exp(-(p + t) / 5))),
    "poisson-rising": _Recipe(lambda t, p: dist.Poisson(50 * np.exp(_rising(t, p)))),
    "negbin-falling": _Recipe(lambda t, p: _failures(-(p + t) / 10)),
    "negbin-rising": _Recipe(lambda t, p: _failures(_rising(t, p))),
    "ferreira-single": _Recipe(
        lambda t, p: dist.Bernoulli(np.array([[0.8, 0.6, 0.3, 0.1]])),
        prices=(29.9, 34.9, 39.9, 44.9),
        periods=10_000,
        stock_per_period=0.25,
    ),
    "ferreira-linear": _two_products(
        lambda t, p: dist.Poisson(np.maximum((8, 9) - p * (1.5, 3), 0), validate_args=False)
    ),
    "ferreira-exponential": _two_products(lambda t, p: dist.Poisson(np.exp(-p / (2, 1)) * (5, 9))),
    "ferreira-logit": _two_products(_logit),
}

NAMES = (*_RECIPES, *_seasonal.NAMES, *_choice.NAMES, "reference-price")


def named(
    name: str,
    *,
    stock: Numbers | None = None,
    periods: int | None = None,
    terms: Terms | None = None,
) -> Market | SeasonalMarket | ReactiveMarket:
    """A ready-made market; `NAMES` lists them.

    The poisson and negbin markets are those of Shimizu et al. (2024): 10 periods, prices 1 to 9 and
    50 units. The ferreira markets are those of Ferreira, Simchi-Levi and Wang (2018): 10,000
    periods that are all alike, with the tighter of their two stocks. The seasons of "weekdays",
    "drift" and "shock" differ; they are synthetic, with 30 periods, ten prices and 60 units.
    Customers choose in "parallel-flights" and "small-network", of Bront, Méndez-Díaz and Vulcano
    (2009) at 0.8 of their base stock, and in "three-substitutes", which is synthetic.
    "reference-price" is synthetic too: its customers compare each price with those they remember.

    Args:
        name: The market's name.
        stock: Another opening stock, with one number per resource on a network.
        periods: Another number of periods.
        terms: The seller's terms. Default: none.
    """
    if checks.one_of("market", name, NAMES) in _seasonal.NAMES:
        return _seasonal.named(name, stock, periods, terms)
    if name in _choice.NAMES:
        return _choice.named(name, stock, periods, terms)
    if name == "reference-price":
        return _reference.reference_price(stock, periods, terms)
    recipe = _RECIPES[name]
    periods = recipe.periods if periods is None else checks.whole_number("periods", periods)
    per_period = recipe.stock_per_period
    alike = per_period is not None
    if stock is None:
        stock = 50 if per_period is None else np.ceil(np.multiply(per_period, periods))
    problem = Problem(
        prices=recipe.prices, periods=periods, stock=stock, usage=recipe.usage, terms=terms
    )
    rows = np.arange(1.0, 2 if alike else periods + 1).reshape(-1, *[1] * problem.prices.ndim)
    return Market(problem, recipe.demand(*np.broadcast_arrays(rows, problem.prices)))
