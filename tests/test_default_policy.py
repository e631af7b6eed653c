"""`ts_dp()` with no settings, against the optimum."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm

PERIOD, RUNG = np.arange(5)[:, None], np.arange(6.0)
# Their largest demands are alike, so they share one compilation.
MARKETS = {
    "in thousands": (1000 * (1 + RUNG), (5 + PERIOD / 2) * np.exp(-0.35 * RUNG)),
    "threshold": (1 + RUNG, (3 + PERIOD / 2) / (1 + np.exp(4 * (RUNG - 3.5)))),
    "cliff": (1 + RUNG, np.where(RUNG <= 2, 7, 0.02) + 0 * PERIOD),
    "late rush": (1 + RUNG, np.where(PERIOD == 4, 7, 3 / (1 + np.exp(3 * (RUNG - 1.5))))),
    "narrow and inelastic": (95 + 4 * RUNG, (1 + PERIOD / 2) * 0.99**RUNG),
}


@pytest.mark.parametrize("name", MARKETS)
def test_late_seasons_earn_nearly_the_optimum(name):
    prices, mean = MARKETS[name]
    problem = jaxrm.Problem(prices=prices, periods=5, stock=15)
    market = jaxrm.Market(problem, dist.Poisson(mean))
    result = jaxrm.simulate(market, jaxrm.ts_dp(), seasons=200, trials=16)
    regret = 1 - np.asarray(result.revenue)[0, :, 100:].mean(axis=1) / result.optimum
    assert regret.mean() < 0.02 + 3 * regret.std(ddof=1) / np.sqrt(len(regret)) < 0.07


def offers(market, policy, seasons):
    result = jaxrm.simulate(market, policy, seasons=seasons, trials=16, keep="periods")
    return result.periods()["offer"].to_numpy().reshape(16, seasons, -1)


def test_the_horizon_is_the_runs_length_and_a_longer_one_explores_more():
    prices, mean = MARKETS["in thousands"]
    market = jaxrm.Market(jaxrm.Problem(prices=prices, periods=5, stock=15), dist.Poisson(mean))
    np.testing.assert_array_equal(
        offers(market, jaxrm.ts_dp(), 200), offers(market, jaxrm.ts_dp(horizon=200), 200)
    )
    short, long = (
        np.array([len({*zip(*np.nonzero(x[..., None] == RUNG)[1:], strict=True)}) for x in run])
        for run in (offers(market, jaxrm.ts_dp(horizon=h), 200)[:, :10] for h in (2, 10**6))
    )
    assert (long - short).mean() > 3 * (long - short).std() / 4


def test_a_bad_horizon_is_named():
    with pytest.raises(ValueError, match="horizon must be"):
        jaxrm.ts_dp(horizon=0)
    with pytest.raises(ValueError, match="exploration or horizon"):
        jaxrm.ts_dp(exploration=0.5, horizon=10)


def test_a_far_price_costs_little():
    prices = np.append(1 + RUNG[:-1], 1000)
    mean = (5 + PERIOD / 2) * np.exp(-0.35 * (prices.clip(max=60) - 1))
    market = jaxrm.Market(jaxrm.Problem(prices=prices, periods=5, stock=15), dist.Poisson(mean))
    summary = jaxrm.simulate(market, jaxrm.ts_dp(), seasons=200, trials=16).summary().iloc[0]
    assert summary["regret"] < 0.05
