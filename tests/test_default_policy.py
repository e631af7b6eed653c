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
