"""Regret added up decision by decision, and the worst trials."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from runner_cases import Reinforcing, market
from scipy import stats

import jaxrm


def test_each_loss_is_the_optimum_less_the_value_of_the_offer_made():
    result = jaxrm.simulate(
        market(), Reinforcing(), seasons=6, trials=9, keep="periods", decision_regret=True
    )
    values, sold = jaxrm.solve_dp(market()).values, np.arange(60)

    def loss(period, stock, offer):
        chances, sales = (
            stats.poisson.pmf(sold, 4 / (offer + 1) if offer >= 0 else 0),
            sold.clip(0, stock),
        )
        return values[period - 1, stock] - chances @ (
            (offer + 1) * sales + values[period, stock - sales]
        )

    rows = result.periods().reset_index()
    losses = (
        np.reshape(list(map(loss, rows.period, rows.stock, rows.offer)), (9, 6, 4)) / result.optimum
    )
    summary = result.summary().iloc[0]
    assert summary["decision_regret"] == pytest.approx(losses.sum(axis=2).mean(), rel=1e-4)
    assert summary["worst_trial"] == pytest.approx(losses.sum(axis=2).mean(axis=1).max(), rel=1e-4)
    late, worst = (
        losses[:, -2:].sum(axis=2).mean(axis=1),
        result.worst_trials(3, last=2).loc["policy"],
    )
    np.testing.assert_allclose(worst["regret"], np.sort(late)[:-4:-1], rtol=1e-4)
    np.testing.assert_allclose(worst["regret"], late[worst.index], rtol=1e-4)


def test_under_terms_it_has_the_expectation_of_regret():
    class Markdown(jaxrm.Policy):
        def act(self, problem, state, period, stock, key):
            return state, 0.8 * jax.nn.one_hot(2 - period // 2, 3)

    terms = jaxrm.Terms(0.3, 0.2, 0.2, 0.5, 0.9, overbook=2, bump_cost=4, max_rise=0)
    problem = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=4, terms=terms)
    demand = dist.Poisson(np.array([[4.0, 2, 1.5]]))
    result = jaxrm.simulate(
        jaxrm.Market(problem, demand), Markdown(), seasons=200, decision_regret=True
    )
    row = result.summary().iloc[0]
    assert abs(row["decision_regret"] - row["regret"]) < 4.5 * row["regret_se"] < 0.02


class AtRandom(jaxrm.Policy):
    def act(self, problem, state, period, stock, key):
        shape = problem.prices.T.shape if problem.ladders == "own" else len(problem.prices)
        return state, jax.numpy.full(shape, 0.9 / len(problem.prices))


def network(demand, ladders="shared", **options):
    problem = jaxrm.Problem(
        prices=[[1, 2], [2, 3]],
        periods=3,
        stock=[2, 3],
        usage=[[1, 1], [0, 1]],
        ladders=ladders,
        terms=jaxrm.Terms(salvage=0.2),
    )
    return jaxrm.Market(problem, demand, **options)


MEANS = np.array([[[0.5, 0.4], [0.3, 0.3]]])
MARKETS = {
    "more units than are solved by default": market(stock=6000, level=4000.0),
    "independent demands": network(dist.Poisson(3 * MEANS)),
    "one request": network(dist.Bernoulli(MEANS), "own", single_request=True),
    "choice": network(jaxrm.Logit(arrivals=2.0, utility=np.log(MEANS[0])), "own"),
    "seasons that differ": jaxrm.markets.SeasonalMarket(
        market(stock=600).problem,
        lambda key, season: jaxrm.markets.Season(
            dist.Poisson(jax.random.uniform(key, (1, 3), minval=100, maxval=300))
        ),
    ),
}


@pytest.mark.parametrize("kind", MARKETS)
def test_it_has_the_expectation_of_regret_wherever_the_dp_works(kind):
    options = {"seasons": 10, "trials": 200, "decision_regret": True}
    table = jaxrm.simulate(MARKETS[kind], AtRandom(), **options).trials()
    gap = table["decision_regret"] - table["regret"]
    assert abs(gap.mean()) < 4.5 * gap.sem() < 0.1 * table["regret"].mean() + 0.02


def test_against_a_bound_the_optimum_loses_just_the_gap():
    options = {"seasons": 2, "trials": 3, "decision_regret": True, "against": "lp"}
    row = jaxrm.simulate(market(), jaxrm.baselines.optimum(), **options).summary().iloc[0]
    gap = 1 - jaxrm.solve_dp(market()).value / float(jaxrm.solve_lp(market()).value)
    assert (row["against"], row["decision_regret"]) == ("LP bound", pytest.approx(gap, rel=1e-4))


def test_it_is_refused_where_offers_have_no_exact_value():
    with pytest.raises(ValueError, match="a market that solve_dp can solve"):
        jaxrm.simulate(market(stock=10**9), Reinforcing(), seasons=1, decision_regret=True)
