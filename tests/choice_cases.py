"""Seeded markets whose customers choose, and their solutions by HiGHS and by brute force."""

import functools
import itertools

import numpy as np
from scipy import linalg, optimize

import jaxrm


def random_market(
    random, considers, prices, stock, rows=1, periods=6, single=True, ladders="own", terms=None
):
    """One product uses two resources. Markets that differ only by seed share compiled code."""
    (segments, products), resources = np.shape(considers), len(stock)
    usage = np.eye(resources, dtype=int)[np.arange(products) % resources]
    usage[0, -1] += 1
    ladder = np.sort(random.uniform(1, 10, (prices, products)), axis=0)
    slopes = random.uniform(0.1, 0.6, (rows, segments, 1, 1))
    utility = random.normal(1, 1, (rows, segments, 1, products)) - slopes * ladder
    utility = np.where(np.array(considers, bool)[:, None], utility, -np.inf)
    arrivals = random.dirichlet(np.ones(segments), rows) * (0.9 if single else 2.5)
    problem = jaxrm.Problem(
        prices=ladder, periods=periods, stock=stock, usage=usage, ladders=ladders, terms=terms
    )
    return jaxrm.Market(problem, jaxrm.Logit(arrivals, utility), single_request=single)


def all_offers(problem):
    prices, products = problem.prices.shape
    if problem.ladders == "shared":
        return np.repeat(np.arange(-1, prices)[:, None], products, axis=1)
    return np.array(list(itertools.product(range(-1, prices), repeat=products)))


def sales(market, row, offers):
    """Expected, [offers, products]."""
    arrivals, utility = (x[row % len(x)] for x in (market.demand.arrivals, market.demand.utility))
    weights = np.exp(utility[:, offers, np.arange(offers.shape[1])]) * (offers >= 0)
    return np.einsum("l,ljm->jm", arrivals, weights / (1 + weights.sum(axis=2, keepdims=True)))


def fares(problem, offers):
    return problem.prices[offers, np.arange(offers.shape[1])]


def highs(market):
    """The choice LP over every offer."""
    problem, offers = market.problem, all_offers(market.problem)
    rows = len(market.pooled_mean)
    sold = np.concatenate([sales(market, row, offers) for row in range(rows)])
    revenue = (sold * np.tile(fares(problem, offers), (rows, 1))).sum(axis=1)
    limits = np.vstack([(sold @ problem.usage).T, np.kron(np.eye(rows), np.ones(len(offers)))])
    return -optimize.linprog(
        -revenue, limits, [*problem.stock, *[problem.periods / rows] * rows]
    ).fun


def highs_by_sales(market):
    """For one segment, in the form of linear size of Gallego, Ratliff and Shebalov (2015)."""
    problem, weights = market.problem, np.exp(market.demand.utility[0, 0])
    prices, products = weights.shape
    shown = np.tile(np.eye(products), prices) / weights.ravel()
    use = np.tile(problem.usage.T, prices)
    limits = np.block([[shown, -np.ones((products, 1))], [use, np.zeros((len(use), 1))]])
    customers = [problem.periods * market.demand.arrivals.item()]
    tops = [0] * products + list(problem.stock)
    revenue = np.append(problem.prices, 0)
    return -optimize.linprog(-revenue, limits, tops, [np.ones_like(revenue)], customers).fun


def brute_force(market):
    """The optimum. Under Poisson arrivals a period is a Markov chain in continuous time."""
    problem, offers = market.problem, all_offers(market.problem)
    states = list(itertools.product(*(range(n + 1) for n in problem.stock)))

    @functools.cache
    def generator(row, offer):
        """Its last column holds the revenue."""
        rates = np.zeros((len(states) + 1,) * 2)
        for here, stock in enumerate(states):
            shown = np.where((problem.usage <= stock).all(axis=1), offers[offer], -1)[None]
            for product, rate in enumerate(sales(market, row, shown)[0]):
                if rate:
                    rates[here, states.index(tuple(stock - problem.usage[product]))] += rate
                    rates[here, here] -= rate
                    rates[here, -1] += rate * fares(problem, shown)[0, product]
        return np.eye(len(rates)) + rates if market.single_request else linalg.expm(rates)

    values = np.append(np.zeros(len(states)), 1)
    for period in reversed(range(problem.periods)):
        row = period % len(market.pooled_mean)
        values = np.max([generator(row, offer) @ values for offer in range(len(offers))], axis=0)
    return values[-2]
