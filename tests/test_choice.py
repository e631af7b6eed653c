"""Customers who choose, in the environment and under the policies that know their demand."""

import choice_cases as cases
import jax
import numpy as np
import pytest
from scipy import stats

import jaxrm
from jaxrm import Logit, Market, Problem, baselines, markets

OVERLAPPING = [[1, 1, 0], [1, 1, 1]]
PAIR = Problem(prices=[[5, 5], [8, 8]], periods=3, stock=[2, 9], usage=np.eye(2), ladders="own")


def assert_earns(revenue, expected):
    assert abs(revenue.mean() - expected) < 4 * stats.sem(revenue, axis=None)


@pytest.mark.parametrize(("single", "ladders"), [(True, "own"), (False, "own"), (False, "shared")])
def test_the_environment_is_the_dp_s(single, ladders):
    random = np.random.default_rng(0)
    market = cases.random_market(random, OVERLAPPING, 2, [2, 3], 4, 4, single, ladders)
    result = jaxrm.simulate(market, baselines.oracle(jaxrm.ts_dp()), seasons=400, trials=100)
    assert result.optimum == pytest.approx(cases.brute_force(market))
    assert_earns(result.revenue, result.optimum)


def test_customers_spill_within_the_period_in_which_a_product_sells_out():
    problem = Problem(**vars(PAIR) | {"stock": [2, 1000]})
    env = jaxrm.Environment(Market(problem, Logit(60, np.log([2, 1]))), censored=True)
    world = env.reset(jax.random.key(0))[1]
    keys = jax.random.split(jax.random.key(1), 4000)
    info = jax.jit(jax.vmap(lambda key: env.step(key, world, np.zeros(2, int))[-1]))(keys)
    assert (info["sales"][:, 0] == 2).all()
    assert (info["seen"].censored == np.array([True, False])).all()
    assert_earns(info["demand"][:, 1], 15)
    # The first sells out after 2/30 of the period, and the second then gets half of all customers.
    assert_earns(info["sales"][:, 1], 15 * 2 / 30 + 30 * 28 / 30)


def test_oracles_on_parallel_flights():
    recipes = jaxrm.ts_dp, jaxrm.ts_episodic
    policies = {recipe.__name__: baselines.oracle(recipe()) for recipe in recipes}
    market = markets.named("parallel-flights", stock=(8, 13, 11), periods=100)
    result = jaxrm.simulate(market, policies, seasons=10, trials=32)
    table = result.summary()
    assert (table["against"] == "optimum").all()
    assert (table["regret"] - 3 * table["regret_se"] < [0.01, 0.06]).all()
    assert not result.diagnostics()["failed_plans"].any()


def test_a_random_market_is_checked_and_solved_as_any_other():
    def draw(key):
        return Logit(0.9, jax.random.normal(key) - PAIR.prices / 9)

    market = markets.RandomMarket(PAIR, draw, single_request=True).sample(jax.random.key(0))
    assert jaxrm.solve_dp(market).value == pytest.approx(cases.brute_force(market))
    crowded = markets.RandomMarket(
        PAIR, lambda key: Logit(2 + draw(key).utility[0, 0] ** 2, 0), single_request=True
    )
    with pytest.raises(ValueError, match="at most 1 in all"):
        crowded.sample(jax.random.key(0))


def test_seasons_that_differ():
    def draw(key, season):
        return markets.Season(Logit(0.3 + 0.6 * (season % 2), np.log([2, 1]) - PAIR.prices / 9))

    market = markets.SeasonalMarket(PAIR, draw, single_request=True)
    result = jaxrm.simulate(market, baselines.oracle(jaxrm.ts_dp()), seasons=40, trials=200)
    for season in 0, 1:
        known = Market(PAIR, draw(None, season).demand, single_request=True)
        assert_earns(result.revenue[0, :, season::2], jaxrm.solve_dp(known).value)


@pytest.mark.parametrize(
    ("arrivals", "utility", "message"),
    [
        ([0.1, 0.2, 0.3], 0, r"first axis counts segments.*\(3, 1\) for periods, or \(1, 3\)"),
        (0.1, np.zeros((3, 2, 2)), r"\(3, 1, 2, 2\) for periods"),
        ([0.1, 0.2], np.zeros((4, 2, 2)), r"arrivals must broadcast to \[T, L\], \(3, 4\)"),
        (0.5, np.zeros(3), r"utility must broadcast to \[T, L, K, M\]"),
        ([0.7, 0.7], 0, "at most 1 in all; in period 1 they add up to 1.4"),
        (-0.1, 0, "arrivals must be finite and not negative"),
        (0.5, [0, np.nan], "utility must be a number up to 50, or -inf; found nan"),
        (0.5, [0, np.inf], "found inf"),
        (0.5, "high", "utility must be numbers"),
    ],
)
def test_bad_input_is_refused_by_name(arrivals, utility, message):
    with pytest.raises(ValueError, match=message):
        Market(PAIR, Logit(arrivals, utility), single_request=True)


def test_a_logit_s_own_methods_refuse_by_name():
    with pytest.raises(ValueError, match="true or false for each segment and product"):
        Logit(1, 0, considers=[0, 2])
    with pytest.raises(ValueError, match="has no problem yet"):
        Logit(1, 0).sales(1, [0, 0])
    with pytest.raises(ValueError, match="index from -1 to 1 for each of 2 products"):
        Logit(1, 0).on(PAIR).sales(1, [2, 0])


def test_the_best_fixed_offer_closes_a_product_that_only_takes_from_a_dearer_one():
    problem = Problem(prices=[[1, 9]], periods=5, stock=[9, 9], usage=np.eye(2), ladders="own")
    market = Market(problem, Logit(1, [3, 2]), single_request=True)
    policy = baselines.best_fixed_price().prepare(problem, seasons=1, market=market)
    assert policy.act(problem, (), 1, problem.stock, jax.random.key(0))[1].tolist() == [[0], [1]]
