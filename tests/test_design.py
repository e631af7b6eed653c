"""Designs are judged by `solve_dp` on the true market, and by HiGHS, neither of which they use."""

import copy

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import linprog

import jaxrm

PROBLEM = jaxrm.Problem(prices=[5, 1, 9, 3, 3, 7, 2, 4, 6], periods=6, stock=30)
DRAWS = 100


def truth(t, p):
    return 50 * np.exp(-p / (0.5 + t * 0.8))


def means(problem):
    return truth(*map(np.asarray, problem.grid()))


def optimum(prices, stock):
    problem = jaxrm.Problem(prices=prices, periods=PROBLEM.periods, stock=stock)
    return jaxrm.solve_dp(jaxrm.Market(problem, dist.Poisson(means(problem))))


def highs(mean, prices, stock):
    rows = np.vstack([mean.ravel(), np.kron(np.eye(len(mean)), np.ones(len(prices)))])
    return -linprog(-(mean * prices).ravel(), rows, np.r_[stock, np.ones(len(mean))]).fun


@pytest.fixture(scope="module")
def posterior():
    rng = np.random.default_rng(0)
    period, offer = rng.integers(1, 7, 10_000), rng.integers(9, size=10_000)
    demand = rng.poisson(truth(period, PROBLEM.prices[offer]))
    model = jaxrm.DemandModel(jaxrm.priors.independent_gamma(1, 0.1))
    seen = {"period": period, "offer": offer, "demand": demand}
    return jaxrm.fit(model, PROBLEM, seen, draws=DRAWS)


def altered(posterior, demand=None, **changes):
    other = copy.copy(posterior)
    other.problem = jaxrm.Problem(**vars(PROBLEM) | changes)
    other.demand = posterior.demand if demand is None else demand.astype(np.float32)
    return other


@pytest.mark.parametrize("stock", [60, 300])
def test_designed_ladder_beats_even_ones(posterior, stock):
    chosen = jaxrm.design(altered(posterior, stock=stock), offers=3).problem
    assert (chosen.stock, chosen.periods, len(chosen.prices)) == (stock, 6, 3)
    assert (np.diff([1, *chosen.prices, 9]) >= 0).all()
    earned = optimum(chosen.prices, stock).value
    for even in np.linspace(1, 9, 3), np.linspace(1, 9, 5)[1:-1]:
        assert earned > optimum(even, stock).value
    assert earned > 0.97 * optimum(np.linspace(1, 9, 81), stock).value


def test_prices_and_stock_find_a_known_optimum_between_fitted_prices(posterior):
    # With demand a · exp(-p / b) and cost c, the best price is b + c.
    demand = np.broadcast_to(200 * np.exp(-PROBLEM.prices / 2.2), posterior.demand.shape)
    found = jaxrm.design(altered(posterior, demand), offers=3, unit_cost=1.3)
    sales = 6 * 200 * np.exp(-3.5 / 2.2)
    assert np.abs(found.problem.prices - 3.5).min() < 0.05
    assert found.problem.stock == pytest.approx(sales, rel=0.03)
    assert found.profit == pytest.approx(2.2 * sales, rel=1e-3)


def test_designed_stock_is_near_the_best_by_dp(posterior):
    chosen = jaxrm.design(posterior, unit_cost=2).problem
    np.testing.assert_array_equal(chosen.prices, PROBLEM.prices)
    profit = optimum(chosen.prices, 200).values[0] - 2 * np.arange(201)
    assert profit[chosen.stock] > 0.99 * profit.max()


def test_nothing_is_stocked_at_a_cost_above_every_price(posterior):
    found = jaxrm.design(posterior, offers=3, unit_cost=10)
    assert (found.problem.stock, found.profit) == (0, 0)


def test_profit_and_unit_value_match_highs(posterior):
    found = jaxrm.design(posterior)
    now, more = np.array(
        [
            [highs(d, PROBLEM.prices, n) for d in posterior.demand.astype(float)]
            for n in (30, 30.001)
        ]
    )
    for draws, mean, interval in (
        (now, found.profit, found.profit_interval),
        ((more - now) / 0.001, found.unit_value, found.unit_value_interval),
    ):
        expected = draws.mean(), *np.quantile(draws, [0.05, 0.95])
        np.testing.assert_allclose([mean, *interval], expected, rtol=5e-3)


def test_design_is_free_of_units(posterior):
    plain = jaxrm.design(posterior, offers=3, unit_cost=2)
    dear = jaxrm.design(altered(posterior, prices=PROBLEM.prices * 1000), offers=3, unit_cost=2000)
    assert dear.profit == pytest.approx(1000 * plain.profit, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"offers": 0}, "offers must be a whole number"),
        ({}, {"offers": 51}, "offers is limited to 50"),
        ({}, {"unit_cost": 0}, "unit_cost must be a positive"),
        ({}, {"unit_cost": np.nan}, "unit_cost must be a positive"),
        ({"prices": [2] * 9}, {"offers": 2}, "two or more prices"),
        ({"periods": 20_000}, {}, "limited to 100,000"),
        ({"prices": [[1, 2]], "stock": [3], "usage": [[1], [1]]}, {}, "one product"),
    ],
)
def test_bad_requests_are_refused(posterior, changes, options, message):
    with pytest.raises(ValueError, match=message):
        jaxrm.design(altered(posterior, **changes), **options)


def test_a_model_is_not_a_posterior():
    with pytest.raises(ValueError, match="posterior must be made by"):
        jaxrm.design(jaxrm.DemandModel())
