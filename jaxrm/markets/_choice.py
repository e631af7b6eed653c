"""Named markets whose customers choose."""

from typing import NamedTuple

import numpy as np

from jaxrm._core.arrays import Numbers
from jaxrm._core.choice import Logit
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem
from jaxrm._core.terms import Terms


class _Instance(NamedTuple):
    prices: np.ndarray
    periods: int
    stock: Numbers
    usage: np.ndarray
    choice: Logit


def _logit(arrivals: Numbers, weights: np.ndarray, leaving: Numbers) -> Logit:
    """From the published form, in which not buying has its own weight in each segment."""
    with np.errstate(divide="ignore"):
        utility = np.log(weights / np.reshape(leaving, (-1, 1)))
    return Logit(np.atleast_2d(arrivals), utility[None, :, None])


def parallel_flights(leaving: Numbers = (1, 5, 5, 1)) -> _Instance:
    weights = [[0, 5, 0, 10, 0, 1], [5, 0, 1, 0, 10, 0], [10, 8, 6, 4, 3, 1], [8, 10, 4, 6, 1, 3]]
    choice = _logit([0.10, 0.15, 0.20, 0.05], np.array(weights), leaving)
    fares = np.array([[400, 800, 500, 1000, 300, 600]])
    return _Instance(fares, 300, (24, 40, 32), np.eye(3).repeat(2, axis=0), choice)


def small_network(leaving: Numbers = (1, 5)) -> _Instance:
    legs = [[1], [2], [3], [4], [5], [6], [7], [2, 4], [3, 5], [2, 6], [3, 7]]
    usage = np.array([np.isin(np.arange(1, 8), each) for each in legs * 2], int)
    full = np.array([1000, 400, 400, 300, 300, 500, 500, 600, 600, 700, 700])
    trips = [  # the full fares considered, then the weights of the two segments on those and halves
        ([1, 8, 9], [10, 8, 8, 6, 4, 4], [1, 2, 2, 8, 10, 10]),
        ([2, 3], [10, 10, 5, 5], [2, 2, 10, 10]),
        ([4, 5], [10, 10, 5, 5], [2, 2, 10, 8]),
        ([6, 7], [10, 8, 5, 5], [2, 2, 10, 8]),
        ([10, 11], [10, 8, 5, 5], [2, 2, 10, 10]),
    ]
    weights = np.zeros((len(trips), 2, 22))
    for pair, (products, *given) in zip(weights, trips, strict=True):
        pair[:, np.r_[products, np.add(products, 11)] - 1] = given
    arrivals = [0.08, 0.20, 0.05, 0.20, 0.10, 0.15, 0.02, 0.05, 0.02, 0.04]
    choice = _logit(arrivals, weights.reshape(-1, 22), np.tile(leaving, len(trips)))
    stock = 80, 120, 120, 120, 120, 64, 64
    return _Instance(np.r_[full, full / 2][None], 1000, stock, usage, choice)


def three_substitutes() -> _Instance:
    prices = np.outer(np.linspace(0.5, 1.5, 5), [90, 120, 150])
    choice = Logit(0.8, np.array([3.2, 3.8, 4.2]) - prices / 30)
    return _Instance(prices, 80, (30, 18, 10), np.eye(3), choice)


_INSTANCES = {
    "parallel-flights": parallel_flights,
    "small-network": small_network,
    "three-substitutes": three_substitutes,
}
NAMES = tuple(_INSTANCES)


def named(name: str, stock: Numbers | None, periods: int | None, terms: Terms | None) -> Market:
    usual = _INSTANCES[name]()
    problem = Problem(
        prices=usual.prices,
        periods=usual.periods if periods is None else periods,
        stock=usual.stock if stock is None else stock,
        usage=usual.usage,
        terms=terms,
        ladders="own",
    )
    return Market(problem, usual.choice, single_request=True)
