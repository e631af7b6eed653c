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


def test_it_is_refused_where_offers_have_no_exact_value():
    with pytest.raises(ValueError, match="one product and 512 units"):
        jaxrm.simulate(market(stock=513), Reinforcing(), seasons=1, decision_regret=True)
