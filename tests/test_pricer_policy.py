"""A seller's price is the decision of a policy that can be simulated."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrm
from jaxrm._files.flags import EXAMPLE
from jaxrm._pricing import simulated
from jaxrm._pricing.advisor import Advisor
from jaxrm._pricing.question import Question

# Few seasons, so that draws disagree and the filter moves the price.
ROWS = pd.read_csv(EXAMPLE).query("season <= 8 and period <= 6")
ROWS = ROWS.assign(event=ROWS["season"] % 3 == 0)


@pytest.mark.parametrize("terms", [None, jaxrm.Terms(unit_cost=20, max_rise=0.2)])
def test_a_season_of_recommendations_is_what_ts_dp_does_from_the_same_posterior(terms):
    advisor = Advisor.of_source(ROWS, None, None, ["event"], {}, terms=terms)
    prices, event, stock = advisor.settings.ladder, {"event": 1}, 9
    problem = jaxrm.Problem(prices=prices, periods=6, stock=stock, terms=terms, covariates=event)
    exploring, greedy = (
        jaxrm.ts_dp(advisor.fit().posterior, redraw="period", **options).prepare(
            problem, seasons=1, censored=True
        )
        for options in ({}, {"exploration": 0})
    )
    key = jax.random.key(0)
    state = exploring.start_season(problem, exploring.init(problem, key), key)
    last, charged = None, set()
    for period, sales in enumerate((0, 4, 1, 0, 1, 1), 1):
        for seed in range(4 * period, 4 * period + 4):
            question = Question(period, stock, "new", covariates=event, seed=seed, last_price=last)
            answer = advisor.recommend(question)
            for policy, price in ((exploring, answer.price), (greedy, answer.best_price)):
                offers = policy.act(problem, state, period, stock, jax.random.key(seed))[1]
                np.testing.assert_array_equal(offers, prices == price)
            charged.add((answer.price, answer.best_price))
        advisor.observe("new", period, answer.price, sales, stock, event)
        seen = period, np.argmax(prices == answer.price), sales, False
        state = exploring.observe(problem, state, jaxrm.Observation(*map(np.asarray, seen)))
        stock, last = stock - sales, terms and answer.price
    assert sum(price != best for price, best in charged) >= 2
    assert len({best for _, best in charged}) >= 3


def test_the_backtest_simulates_that_policy(monkeypatch):
    def record(market, policies, **_):
        raise StopIteration(policies)

    advisor = Advisor.of_source(ROWS, None, None, ["event"], {})
    fit = advisor.fit()
    monkeypatch.setattr(jaxrm, "simulate", record)
    with pytest.raises(StopIteration) as stopped:
        simulated.revenues(fit, advisor.situation(None, 1, 30).problem, 0)
    for name, options in (("recommend", {}), ("recommend --no-explore", {"exploration": 0})):
        expected = jaxrm.ts_dp(fit.posterior, redraw="period", **options)
        assert repr(stopped.value.value[name]) == repr(expected)
