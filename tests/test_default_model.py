"""The default prior: free of units, defined on any ladder, and able to learn unlike markets."""

import numpy as np
import pytest
from numpyro import handlers

import jaxrm
from jaxrm.priors._terms import default_terms

LADDER = np.array([3.0, 1, 20, 4, 9, 2])
FARES = np.geomspace(80, 500, 10)


def moments(**problem):
    """The prior's mean and covariance of the first product's log demand, over [T, K]."""
    problem = jaxrm.Problem(**{"prices": LADDER, "periods": 5, "stock": 40} | problem)
    periods, offers = problem.shape[:2]
    bend, terms = default_terms(problem, False)
    mean, columns = np.tile(bend.reshape(offers, -1)[:, 0], periods), []
    for term in terms.values():
        time = term.time.reshape(periods, 1, -1)
        price = term.price.reshape(offers, time.shape[-1], -1)[..., 0]
        basis = (time * price).reshape(periods * offers, -1)
        mean = mean + basis.sum(axis=1) * np.ravel(term.loc)[0]
        columns.append(basis * term.scale)
    root = np.hstack(columns)
    return mean.reshape(periods, offers), (root @ root.T).reshape(2 * (periods, offers))


@pytest.mark.parametrize("factor", [0.01, 1000])
def test_the_unit_of_money_changes_nothing(factor):
    for plain, scaled in zip(moments(), moments(prices=LADDER * factor), strict=True):
        np.testing.assert_allclose(scaled, plain, atol=1e-8)


def test_the_order_of_prices_changes_nothing():
    order = LADDER.argsort()
    (mean, covariance), ordered = moments(), moments(prices=LADDER[order])
    np.testing.assert_allclose(ordered[0], mean[:, order], atol=1e-8)
    np.testing.assert_allclose(ordered[1], covariance[:, order][..., order], atol=1e-8)


def test_repeated_prices_share_their_demand():
    mean, covariance = moments(prices=[2, 5, 2, 0])
    np.testing.assert_allclose(mean[:, 0], mean[:, 2])
    np.testing.assert_allclose(covariance[:, 0], covariance[:, 2], atol=1e-8)


@pytest.mark.parametrize("prices", [[98, 100], [20, 30, 40], range(1, 10)])
def test_a_ladder_of_any_width_leaves_room_for_a_higher_price_to_earn_more(prices):
    mean, covariance = moments(prices=prices, periods=1)
    step = np.diff(np.eye(len(prices)), axis=0)[0]
    gain = step @ (mean[0] + np.log(prices))
    assert gain > -0.5 * np.sqrt(step @ covariance[0, :, 0] @ step)


@pytest.mark.parametrize(
    "problem",
    [
        {"prices": [0], "periods": 1, "stock": 0},
        {"prices": [7], "periods": 365, "stock": 10**9},
        {"prices": [0, 0.01, 1e6, 1e6], "periods": 3, "stock": 1},
        {"prices": range(1, 51), "periods": 365, "stock": 500},
        {"prices": [[1, 2], [1, 0], [1, 3]], "periods": 2000, "stock": [0], "usage": [[1], [2]]},
    ],
)
def test_any_problem_has_a_finite_prior_of_bounded_size(problem):
    mean, terms = default_terms(jaxrm.Problem(**problem), False)
    assert all(np.isfinite(each).all() for term in terms.values() for each in (mean, *term[:4]))
    assert sum(term.time[0].size for term in terms.values()) <= 160


def test_products_on_a_network_respond_to_each_other():
    prices = [[1, 1], [1, 2], [2, 1], [2, 2]]
    problem = jaxrm.Problem(prices=prices, periods=1, stock=[9], usage=[[1], [1]])
    prior = jaxrm.priors.trend_with_residual()

    def log_demand(cross):
        given = {"cross_slope": np.array(cross)}
        return np.log(handlers.substitute(handlers.seed(prior, 0), given)(problem))

    change = log_demand([1.0, 0.0]) - log_demand([0.0, 0.0])
    np.testing.assert_allclose(change[0].T, [[-0.5, 0.5, -0.5, 0.5], [0] * 4], atol=1e-5)


@pytest.mark.parametrize(
    ("level", "stock", "elasticity", "dispersion"),
    [(1, 100, -1.7, 1), (0.05, 10**6, -0.8, 1), (5000, 1, -3, 50)],
)
def test_learns_a_late_surge_and_an_elasticity_at_any_level(level, stock, elasticity, dispersion):
    rng, rows = np.random.default_rng(0), 30_000
    time = np.arange(1, 61)[:, None]
    truth = level * (1 + 6 * np.exp((time - 60) / 4)) * (FARES / 200) ** elasticity
    period, offer = rng.integers(60, size=rows), rng.integers(len(FARES), size=rows)
    demand = rng.poisson(rng.gamma(dispersion, truth[period, offer] / dispersion))
    problem = jaxrm.Problem(prices=FARES, periods=60, stock=stock)
    seen = {"period": period + 1, "offer": offer, "demand": demand}
    posterior = jaxrm.fit(jaxrm.DemandModel(), problem, seen, draws=300)

    logs = np.log(posterior.demand)
    slopes = np.polyfit(np.log(FARES), logs.mean(axis=1).T, 1)[0]
    surges = logs[:, -4:].mean(axis=(1, 2)) - logs[:, :30].mean(axis=(1, 2))
    for draws, true, widest in (
        (slopes, elasticity, 0.06),
        (surges, np.log(truth[-4:]).mean() - np.log(truth[:30]).mean(), 0.1),
        (logs.mean(axis=(1, 2)), np.log(truth).mean(), 0.05),
        (np.log(posterior.sites["demand_dispersion"]), np.log(dispersion), 0.3),
    ):
        assert abs(draws.mean() - true) < 4 * draws.std() < 4 * widest


def test_the_papers_process_is_free_of_the_unit_of_money():
    seen = {"period": [1, 2], "offer": [0, 3], "demand": [9, 2]}
    model = jaxrm.DemandModel(jaxrm.priors.gaussian_process())
    plain, scaled = (
        jaxrm.fit(model, jaxrm.Problem(prices=x, periods=2, stock=9), seen, jaxrm.Laplace()).demand
        for x in (LADDER, 1000 * LADDER)
    )
    np.testing.assert_allclose(scaled, plain, rtol=0.01)


def test_a_repeated_price_is_refused_if_the_prior_tells_its_places_apart():
    problem = jaxrm.Problem(prices=[2, 5, 2], periods=1, stock=9)
    model = jaxrm.DemandModel(jaxrm.priors.independent_gamma())
    with pytest.raises(ValueError, match="price 2 is on the ladder more than once"):
        jaxrm.fit(model, problem, {"period": [1], "price": [2], "demand": [3]})
