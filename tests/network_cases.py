"""Tiny networks with own ladders, and their optimum by enumeration."""

import functools
import itertools

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxrm

USAGE = np.array([[1, 0], [0, 1], [1, 1], [2, 1]])


def tiny_market(seed, kind, usage=USAGE, periods=8, terms=None):
    """Its kind is "single" (one request a period), "poisson" or "fixed" (known counts)."""
    random = np.random.default_rng(seed)
    products, resources = usage.shape
    prices = random.uniform(1, 10, (2, products)) * usage.sum(axis=1)
    stock = np.array([4, 3])[:resources]
    problem = jaxrm.Problem(
        prices=prices, periods=periods, stock=stock, usage=usage, ladders="own", terms=terms
    )
    mean = random.uniform(0.2, 1, problem.shape) * np.exp(-prices / prices.max(axis=0))
    if kind == "single":
        mean /= mean.max(axis=1).sum(axis=1).max()
        return jaxrm.Market(problem, dist.Bernoulli(mean), single_request=True)
    demand = dist.Poisson(3 * mean) if kind == "poisson" else dist.Delta(np.floor(4 * mean))
    return jaxrm.Market(problem, demand)


def enumerated_optimum(market):
    """Of a market with one request a period or Poisson demand: every offer, order and count."""
    problem, mean = market.problem, market.mean
    products = range(len(problem.usage))

    def sell(stock, product, units):
        return tuple(stock - units * problem.usage[product])

    def served(period, stock, waiting):
        if not waiting:
            return value(period + 1, stock)
        (product, offer), *rest = waiting
        room = next(n for n in itertools.count() if min(sell(stock, product, n + 1)) < 0)
        demand = stats.poisson.pmf(np.arange(room), mean[period, offer, product])
        return sum(
            chance
            * (n * problem.prices[offer, product] + served(period, sell(stock, product, n), rest))
            for n, chance in enumerate([*demand, 1 - demand.sum()])
        )

    def offered(period, stock, opened):
        if not market.single_request:
            return np.mean([served(period, stock, each) for each in itertools.permutations(opened)])
        kept = value(period + 1, stock)
        return kept + sum(
            mean[period, k, m]
            * (problem.prices[k, m] + value(period + 1, sell(stock, m, 1)) - kept)
            for m, k in opened
            if min(sell(stock, m, 1)) >= 0
        )

    @functools.cache
    def value(period, stock):
        if period == problem.periods:
            return 0.0
        choices = itertools.product(range(-1, len(problem.prices)), repeat=len(products))
        return max(
            offered(period, stock, [(m, each[m]) for m in products if each[m] >= 0])
            for each in choices
        )

    return value(0, tuple(problem.stock))
