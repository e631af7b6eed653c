"""An expectimax over bookings held, written straight from the definition of the terms."""

import functools

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxrm
from jaxrm._core.terms import DEFAULTS

GROUPS = ("unit_cost", "salvage", "cancel", "refund", "show", "overbook", "max_rise", "max_fall")
AIRLINE = {"cancel": 0.03, "refund": 0.8, "show": 0.9, "overbook": 15, "bump_cost": 12}
EVERY_TERM = AIRLINE | {"unit_cost": 1, "salvage": 0.5, "max_rise": 0.3, "max_fall": 0.3}


def named(name, stock=50, **terms):
    market = jaxrm.markets.named(name)
    problem = jaxrm.Problem(
        prices=market.problem.prices, periods=10, stock=stock, terms=jaxrm.Terms(**terms)
    )
    return jaxrm.Market(problem, dist.Poisson(market.mean * stock / 50))


def random_market(random, names, periods=3):
    values = {
        "unit_cost": random.uniform(0, 1),
        "salvage": random.uniform(0, 1),
        "cancel": random.uniform(0, 0.4, random.choice([None, periods])),
        "refund": random.uniform(0, 1),
        "show": random.uniform(0.4, 1),
        "overbook": random.integers(1, 3),
        "max_rise": random.choice([0, 0.5]),
        "max_fall": random.choice([0, 0.35]),
    }
    terms = {name: values[name] for name in names}
    if "overbook" in terms:
        terms["bump_cost"] = random.uniform(0.5, 12)
    problem = jaxrm.Problem(
        prices=random.permutation([3, 4.5, 6]),
        periods=periods,
        stock=random.integers(0, 4),
        terms=jaxrm.Terms(**terms),
    )
    return jaxrm.Market(problem, dist.Poisson(random.uniform(0.1, 2.5, (periods, 3))))


def brute_force(market, fixed_offer=None):
    problem, mean = market.problem, market.mean
    terms = DEFAULTS | vars(problem.terms)
    stock, limit = int(problem.stock), int(problem.stock + terms["overbook"])
    cancel = np.broadcast_to(terms["cancel"], problem.periods)
    counts = np.arange(limit + 1)
    stay = [stats.binom.pmf(counts, counts[:, None], q) for q in (*(1 - cancel), terms["show"])]
    demand = stats.poisson.pmf(counts, mean[..., None])

    def settled(shows):
        served = min(shows, stock)
        costs = terms["unit_cost"] * served + terms["bump_cost"] * (shows - served)
        return terms["salvage"] * (stock - served) - costs

    def permitted(last, price):
        rise, fall = terms["max_rise"], terms["max_fall"]
        return last is None or (
            (rise is None or price <= last * (1 + rise + 1e-6))
            and (fall is None or price >= last * (1 - fall - 1e-6))
        )

    @functools.cache
    def after_sales(row, held, last):
        return sum(stay[row][held, n] * value(row + 1, n, last) for n in range(held + 1))

    def offered(row, held, offer):
        price, room = problem.prices[offer], limit - held
        fare = price * (1 - terms["refund"] * (1 - np.prod(1 - cancel[row:])))
        chances = [*demand[row, offer, :room], 1 - demand[row, offer, :room].sum()]
        return sum(
            p * (fare * n + after_sales(row, held + n, price)) for n, p in enumerate(chances)
        )

    @functools.cache
    def value(row, held, last):
        if row == problem.periods:
            return sum(stay[-1][held, shows] * settled(shows) for shows in range(held + 1))
        if fixed_offer is not None:
            return offered(row, held, fixed_offer)
        offers = [k for k, price in enumerate(problem.prices) if permitted(last, price)]
        return max(after_sales(row, held, last), *(offered(row, held, k) for k in offers))

    return value(0, 0, None)
