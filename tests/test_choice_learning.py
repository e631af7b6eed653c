"""Learning how customers choose, from sales alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, special

import jaxrm
from jaxrm import DemandModel, Logit, Market, Problem, likelihoods
from jaxrm._model import choice_rows

PRICES = np.array([[2.0, 3], [4, 5], [6, 7]])
PROBLEM = Problem(prices=PRICES, periods=1, stock=[7, 99], usage=np.eye(2), ladders="own")
APPEAL, SLOPE = np.array([2.0, 1.5]), 0.5
UTILITY = APPEAL - SLOPE * PRICES


def prior(arrivals):
    def program(problem):
        appeal = numpyro.sample("appeal", dist.Normal(1, 5).expand([2]))
        slope = numpyro.sample("slope", dist.Normal(0.3, 2))
        known = not isinstance(arrivals, dist.Distribution)
        rate = arrivals if known else numpyro.sample("rate", arrivals)
        return Logit(rate, appeal - slope * problem.prices)

    return DemandModel(program)


def sales_at_random_offers(market, rows):
    env = jaxrm.Environment(market, censored=True)
    offers = np.random.default_rng(0).integers(-1, 3, (rows, 2))
    world, keys = env.reset(jax.random.key(0))[1], jax.random.split(jax.random.key(1), rows)
    seen = jax.jit(jax.vmap(lambda key, offer: env.step(key, world, offer)[-1]["seen"]))(
        keys, offers
    )
    return {name: np.asarray(x) for name, x in seen._asdict().items() if x is not None}


@pytest.fixture(scope="module")
def choices():
    """Every customer is seen, so a row with no sale is a no-purchase."""
    return sales_at_random_offers(Market(PROBLEM, Logit(1, UTILITY), single_request=True), 3000)


@pytest.fixture(scope="module")
def posterior(choices):
    return jaxrm.fit(prior(1.0), PROBLEM, choices, single_request=True)


def test_with_no_purchases_it_is_the_plain_logit(choices, posterior):
    offer, chosen = choices["offer"], choices["demand"]
    features = np.dstack([np.broadcast_to(np.eye(2), (len(offer), 2, 2)), -PRICES[offer, [0, 1]]])

    def chances(weights):
        utility = np.where(offer >= 0, features @ weights, -np.inf)
        return special.softmax(np.pad(utility, ((0, 0), (0, 1))), axis=1)

    outcome = np.c_[chosen, 1 - chosen.sum(axis=1)] > 0
    best = optimize.minimize(lambda w: -np.log(chances(w)[outcome]).sum(), np.zeros(3)).x
    shares = chances(best)[:, :2]
    average = np.einsum("nm,nmf->nf", shares, features)
    information = np.einsum("nm,nmf,nmg->fg", shares, features, features) - average.T @ average
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    draws = np.c_[posterior.sites["appeal"], posterior.sites["slope"]]
    assert (abs(draws.mean(axis=0) - best) < 0.15 * errors).all()
    np.testing.assert_allclose(draws.std(axis=0), errors, rtol=0.1)


def test_sales_and_elasticities_at_any_prices(posterior):
    prices, slope = np.array([3.1, 7.5]), posterior.sites["slope"][:, None]
    weights = np.exp(posterior.sites["appeal"] - slope * prices)
    shares = weights / (1 + weights.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(posterior.sales(prices), shares, rtol=1e-3)
    alone = weights[:, 0] / (1 + weights[:, 0])
    np.testing.assert_allclose(posterior.sales([3.1, np.nan]), np.c_[alone, 0 * alone], rtol=1e-3)
    expected = (slope * prices)[:, None] * (shares[:, None] - np.eye(2))
    table = posterior.elasticities(prices)
    np.testing.assert_allclose(table["mean"].unstack(), expected.mean(axis=0), rtol=1e-3)
    with pytest.raises(ValueError, match="prices must be 2 numbers"):
        posterior.sales([1, 2, 3])


@pytest.mark.parametrize(
    "inference", [jaxrm.Laplace(), jaxrm.NUTS(), jaxrm.SVI()], ids=["laplace", "nuts", "svi"]
)
def test_it_recovers_arrivals_that_it_never_sees_through_sell_outs(inference):
    seen = sales_at_random_offers(Market(PROBLEM, Logit(20, UTILITY)), 500)
    assert seen["censored"][:, 0].mean() > 0.3
    found = jaxrm.fit(prior(dist.LogNormal(2.5, 1)), PROBLEM, seen, inference, draws=100).sites
    for name, truth in {"rate": 20, "appeal": APPEAL, "slope": SLOPE}.items():
        assert (abs(found[name].mean(axis=0) - truth) < 3.5 * found[name].std(axis=0)).all()
        assert (found[name].std(axis=0) < 0.25 * truth).all()


def test_the_time_that_a_product_lasted():
    units, mean = np.meshgrid([1.0, 2, 5, 20, 200], np.geomspace(0.2, 5, 30))
    mean = mean * units
    exact = units / mean * special.gammainc(units + 1, mean) / special.gammainc(units, mean)
    columns = (np.c_[x.ravel(), np.zeros(x.size)] for x in (np.log(mean), units))
    gained = choice_rows._spill(jnp.full((units.size, 1, 2), 0.5), *columns)
    np.testing.assert_allclose(1 - gained[:, 0, 1], exact.ravel(), atol=0.04)


def test_the_default_policy_learns_to_price_substitutes():
    problem = Problem(**vars(PROBLEM) | {"periods": 16, "stock": [3, 4]})
    market = Market(problem, Logit(0.9, UTILITY + 1), single_request=True)
    result = jaxrm.simulate(market, jaxrm.ts_dp(), seasons=30, trials=16, censored=True)
    late = 1 - result.revenue[0, :, 10:].mean(axis=1) / result.optimum
    assert late.mean() < 0.03 + 3 * late.std() / 4
    assert not result.diagnostics().drop(columns="acceptance").to_numpy().any()


def test_what_cannot_be_one_customer_is_refused(choices):
    with pytest.raises(ValueError, match="row 0 sold 2 units"):
        jaxrm.fit(
            prior(1.0), PROBLEM, choices | {"demand": np.ones((3000, 2))}, single_request=True
        )
    with pytest.raises(ValueError, match="arrivals are chances, but the prior's can add up to"):
        jaxrm.fit(prior(dist.LogNormal(0, 1)), PROBLEM, single_request=True)
    with pytest.raises(ValueError, match="a Logit cannot be fitted with"):
        jaxrm.fit(DemandModel(prior(1.0).prior, likelihoods.bernoulli()), PROBLEM)
