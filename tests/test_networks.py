import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm
from jaxrm import baselines, likelihoods, markets, priors
from jaxrm._core.rationing import ration
from jaxrm._planning import bounds, price_vectors

USAGE = np.array([[1, 0], [1, 2], [0, 1]])
SMALL = jaxrm.Problem(prices=[[2, 7, 1], [4, 9, 3]], periods=4, stock=[4, 5], usage=USAGE)
MARKET = jaxrm.Market(SMALL, dist.Poisson(2 * np.exp(-SMALL.grid()[1] / 4) * SMALL.grid()[0] / 2))


def test_rationing_is_feasible_fair_and_censors_what_it_cuts():
    random = np.random.default_rng(0)
    stock, demand = random.integers(8, size=(5000, 2)), random.integers(6, size=(5000, 3))
    turns = random.integers(2**32, size=(5000, 3), dtype=np.uint32)
    sell = jax.jit(jax.vmap(ration, (None, 0, 0, 0)))
    left, sales, cut = map(np.asarray, sell(SMALL, stock, demand, turns))
    assert (left == stock - sales @ USAGE).all()
    assert (left >= 0).all()
    assert cut[sales < demand].all()
    assert not ((left[:, None] >= USAGE).all(axis=2) & cut).any()  # a cut product has no room left

    twins = jaxrm.Problem(prices=[[1, 1, 1]], periods=1, stock=[1], usage=[[1]] * 3)
    shares = sell(twins, np.ones((5000, 1), int), np.ones((5000, 3), int), turns)[1].mean(axis=0)
    np.testing.assert_allclose(shares, 1 / 3, atol=5 * np.sqrt(2 / 9 / 5000))


def test_the_dp_describes_the_simulator():
    policies = {"optimum": baselines.optimum(), "planned": baselines.oracle(jaxrm.ts_dp())}
    summary = jaxrm.simulate(MARKET, policies, seasons=200).summary()
    assert (summary.against == "optimum").all()
    assert (summary.regret.abs() < 4 * summary.regret_se).all()


@pytest.mark.parametrize(
    ("policy", "censored"),
    [
        (jaxrm.ts_dp(jaxrm.DemandModel(priors.independent_gamma(1, 0.2)), exploration=1), False),
        (jaxrm.ts_dynamic(jaxrm.DemandModel(priors.constant_elasticity())), True),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_policies_learn_on_a_network(policy, censored):
    result = jaxrm.simulate(
        MARKET, policy, seasons=100, trials=200, censored=censored, split_regret=True
    )
    gain = result.revenue[0, :, 50:].mean(axis=1) - result.revenue[0, :, :2].mean(axis=1)
    assert gain.mean() > 0
    assert result.summary().learning.item() < 0.04


@pytest.mark.parametrize(
    ("name", "value"), [("ferreira-single", 10.10), ("ferreira-linear", 6.6667)]
)
@pytest.mark.usefixtures("optimised")
def test_one_long_season(name, value):
    if name == "ferreira-single":
        model = jaxrm.DemandModel(priors.independent_beta(pooled=True), likelihoods.bernoulli())
    else:
        model = jaxrm.DemandModel(priors.independent_gamma(1, 1, pooled=True))
    result = jaxrm.simulate(
        markets.named(name), jaxrm.ts_update(model, redraw="period"), seasons=1, trials=8
    )
    regret, se, against = result.summary().iloc[0][["regret", "regret_se", "against"]]
    assert (against, result.optimum) == ("LP bound", pytest.approx(value * 10_000, rel=1e-4))
    assert regret < 0.01 + 3 * se


def test_price_vectors_sell_on_when_one_product_runs_out():
    stock, prices = np.array([30, 30, 30, 30, 30, 5]), np.repeat([[80], [120]], 6, axis=1)
    problem = jaxrm.Problem(prices=prices, periods=10, stock=stock, usage=np.eye(6))
    market = jaxrm.Market(problem, dist.Poisson(6 * np.exp(-prices[None] / 100)))
    at_the_top = 120 * np.minimum(stock, 60 * np.exp(-1.2)).sum()
    assert jaxrm.solve_lp(market).value == pytest.approx(3600, rel=1e-4)
    assert bounds.lp_bound(market) == pytest.approx(at_the_top, rel=1e-6)


@pytest.mark.parametrize("dispersion", [100.0, 0.1])
def test_the_bound_of_price_vectors_is_above_the_optimum(dispersion):
    random, below_turning_away, beaten = np.random.default_rng(0), 0, 0
    for _ in range(25):
        usage = random.integers(0, 3, (2, 2)) + np.eye(2, dtype=int)
        prices = random.lognormal(0, 1, (2, 2))
        problem = jaxrm.Problem(prices=prices, periods=40, stock=[20, 9], usage=usage)
        demand = dist.NegativeBinomial2(random.lognormal(-1.5, 1, (1, 2, 2)), dispersion)
        market = jaxrm.Market(problem, demand)
        optimum, bound = jaxrm.solve_dp(market).value, bounds.lp_bound(market)
        assert bound >= optimum * (1 - 1e-6)
        lp = jaxrm.solve_lp(market)
        beaten += lp.value < 0.999 * optimum
        season = price_vectors.SeasonArrays(
            market.mean, prices[None], np.ones(40), usage, problem.stock
        )
        below_turning_away += bound < 0.999 * season.turning_away(lp.bid_price)
    assert beaten  # the plain LP is no bound
    assert below_turning_away
