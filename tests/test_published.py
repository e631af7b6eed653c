"""The two published learners, against plain Python on demand that has no noise."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm
from jaxrm import baselines

PRICES, DEMAND, PERIODS = np.array([3.0, 1, 4, 2]), np.array([4, 9, 1, 7]), 200


def offers(policy, stock):
    problem = jaxrm.Problem(prices=PRICES, periods=PERIODS, stock=stock)
    market = jaxrm.Market(problem, dist.Delta(DEMAND[None] * 1.0))
    result = jaxrm.simulate(market, policy, seasons=1, trials=1, keep="periods")
    return result.periods()["offer"].tolist()


@pytest.mark.parametrize(("stock", "price"), [(5000, 2), (900, 3), (400, 4)])
def test_besbes_and_zeevi_hold_the_higher_of_the_best_and_the_clearing_price(stock, price):
    made = offers(baselines.besbes_zeevi(periods=8, prices=4), stock)
    assert made[:8] == [0, 0, 1, 1, 2, 2, 3, 3]
    assert set(PRICES[made[8:]]) == {price}


def test_the_primal_dual_bandit_follows_its_recursion():
    stock, most, confidence = 900, DEMAND.max(), 0.3
    budget, weights, counts, expected = stock / most, np.ones(2), np.ones(4), [0, 1, 2, 3]
    earned, used = PRICES * DEMAND / (most * PRICES.max()), DEMAND / most
    while DEMAND[expected].sum() < stock and len(expected) < PERIODS:
        reward = (earned + np.sqrt(confidence * earned / counts) + confidence / counts).clip(max=1)
        least = (used - np.sqrt(confidence * used / counts) - confidence / counts).clip(min=0)
        costs = np.column_stack([least, np.full(4, budget / PERIODS)])
        expected.append(best := (costs @ weights / reward).argmin())
        weights *= (1 + np.sqrt(np.log(2) / budget)) ** costs[best]
        counts[best] += 1
    assert offers(baselines.primal_dual(confidence=confidence), stock)[: len(expected)] == expected


@pytest.mark.usefixtures("optimised")
def test_both_learn_a_network():
    policies = {"tests": baselines.besbes_zeevi(), "bandit": baselines.primal_dual()}
    market = jaxrm.markets.named("ferreira-exponential", periods=50)
    short, long = (
        jaxrm.simulate(market, policies, seasons=seasons, trials=100, against="lp").summary()
        for seasons in (1, 200)
    )
    assert (short["regret"] - long["regret"] > 3 * np.hypot(short.regret_se, long.regret_se)).all()


def test_what_they_were_not_published_for_is_refused():
    problem = jaxrm.Problem(prices=PRICES, periods=2, stock=3, terms=jaxrm.Terms(unit_cost=1))
    with pytest.raises(ValueError, match="no terms"):
        baselines.primal_dual().prepare(problem, seasons=1)
    with pytest.raises(ValueError, match="periods must be a whole number"):
        baselines.besbes_zeevi(periods=0.5)
