import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxrm
from jaxrm._core.market import survival
from jaxrm._model.forecast import ModelForecast
from jaxrm._planning.dp import exact, lots

# Shimizu et al. (2024), at 30, 50 and 1000 units.
PUBLISHED = {
    "poisson-falling": (260.1807, 330.0886, 359.1784),
    "poisson-rising": (268.1414, 383.3065, 594.3013),
    "negbin-falling": (258.7535, 310.7745, 320.3498),
    "negbin-rising": (141.3646, 176.1326, 278.3448),
}
SHARES = jax.jit(lambda demand, lot: demand.survival(None, 32, lot))
FAMILIES = {
    "poisson": (dist.Poisson, stats.poisson),
    "binomial": (lambda m: dist.Binomial(4, m / 4), lambda m: stats.binom(4, m / 4)),
    "geometric": (
        lambda m: dist.Geometric(1 / (1 + m)),
        lambda m: stats.geom(1 / (1 + m), loc=-1),
    ),
    "negbin": (
        lambda m: dist.NegativeBinomial2(m, 0.5),
        lambda m: stats.nbinom(0.5, 1 / (1 + 2 * m)),
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optima(name):
    found = [jaxrm.solve_dp(jaxrm.markets.named(name, stock=n)).value for n in (30, 50, 1000)]
    np.testing.assert_allclose(found, PUBLISHED[name], rtol=1e-6)


def brute_force(prices, usage, stock, law, periods):
    """Expectimax over every demand vector and every order of service."""
    most = max(stock)

    @functools.cache
    def value(period, left):
        if period == periods:
            return 0.0
        options = [value(period + 1, left)]
        orders = list(itertools.permutations(range(len(usage))))
        for offer, vector in enumerate(prices):
            laws = [law(period, offer, product) for product in range(len(usage))]
            tables = [[*each.pmf(range(most)), each.sf(most - 1)] for each in laws]
            total = 0
            for wanted in itertools.product(range(most + 1), repeat=len(usage)):
                chance = np.prod([table[d] for table, d in zip(tables, wanted, strict=True)])
                for order in orders:
                    rest, earned = np.array(left), 0
                    for product in order:
                        for _ in range(wanted[product]):
                            if (rest >= usage[product]).all():
                                rest, earned = rest - usage[product], earned + vector[product]
                    total += chance * (earned + value(period + 1, tuple(rest))) / len(orders)
            options.append(total)
        return max(options)

    return value(0, tuple(stock))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(2))
def test_equals_brute_force(family, seed):
    random = np.random.default_rng(seed)
    ours, theirs = FAMILIES[family]
    prices, mean, stock = random.integers(0, 6, 3), random.uniform(0.1, 3, (3, 3)), 2 + 3 * seed
    market = jaxrm.Market(jaxrm.Problem(prices=prices, periods=3, stock=stock), ours(mean))
    expected = brute_force(prices[:, None], [[1]], [stock], lambda t, k, _: theirs(mean[t, k]), 3)
    assert jaxrm.solve_dp(market).value == pytest.approx(expected, rel=1e-6)


def test_network_equals_brute_force():
    random = np.random.default_rng(0)
    prices, mean = random.uniform(1, 5, (2, 3)), random.uniform(0.1, 2, (2, 2, 3))
    usage, stock = np.array([[1, 0], [1, 2], [0, 1]]), [2, 3]
    problem = jaxrm.Problem(prices=prices, periods=2, stock=stock, usage=usage)
    solution = jaxrm.solve_dp(jaxrm.Market(problem, dist.Poisson(mean)))
    expected = brute_force(prices, usage, stock, lambda *cell: stats.poisson(mean[cell]), 2)
    assert solution.value == pytest.approx(expected, rel=1e-6)
    assert solution.prices.shape == (2, 3, 4, 3)
    assert solution.bid_prices.shape == (2, 3, 4, 2)


def test_a_fine_grid_has_the_closed_form_of_gallego_and_van_ryzin():
    problem = jaxrm.Problem(prices=np.linspace(0.9, 4, 125), periods=10_000, stock=20)
    demand = dist.Poisson(10 * np.e * np.exp(-problem.prices[None]) / problem.periods)
    closed_form = np.log(np.cumsum(10.0 ** np.arange(21) / special.factorial(np.arange(21))))
    values = jaxrm.solve_dp(jaxrm.Market(problem, demand)).values[0]
    np.testing.assert_allclose(values, closed_form, rtol=0, atol=1e-3)


def test_tables():
    solution = jaxrm.solve_dp(jaxrm.markets.named("poisson-falling"))
    assert np.isnan(solution.prices[:, 0]).all()
    assert solution.bid_prices[3, 20] == solution.values[4, 20] - solution.values[4, 19]
    assert (solution.prices[:, 1:] > solution.bid_prices[:, 1:]).all()


@pytest.mark.parametrize("demand", [dist.Poisson(5000.0), dist.NegativeBinomial2(5000.0, 1e7)])
def test_large_demand_keeps_its_whole_tail(demand):
    problem = jaxrm.Problem(prices=[1], periods=1, stock=20_000)
    value = jaxrm.solve_dp(jaxrm.Market(problem, demand.expand((1, 1)))).value
    assert value == pytest.approx(5000, rel=1e-6)


def test_no_stock_and_too_much():
    assert jaxrm.solve_dp(jaxrm.markets.named("poisson-falling", stock=0)).value == 0
    with pytest.raises(ValueError, match="too large"):
        jaxrm.solve_dp(jaxrm.markets.named("poisson-falling", stock=10**8))


def test_fixed_price_values():
    market = jaxrm.markets.named("poisson-falling")
    expected = stats.poisson(market.mean.sum(axis=0)).sf(np.arange(50)[:, None]).sum(axis=0)
    np.testing.assert_allclose(exact.fixed_price_values(market), expected * market.problem.prices)


@pytest.mark.parametrize(("scale", "lot", "tolerance"), [(1, None, 1e-4), (20, 20.0, 0.02)])
def test_the_compiled_recursion_agrees(scale, lot, tolerance):
    mean = scale * jaxrm.markets.named("poisson-rising").mean
    problem = jaxrm.Problem(prices=range(1, 10), periods=10, stock=50 * scale)
    demand = ModelForecast(
        jnp.asarray(mean), {"dispersion": 3.0}, jaxrm.likelihoods.negative_binomial(3)
    )
    market = jaxrm.Market(problem, demand.distribution)
    shares = survival(market.demand, 50 * scale)[3].reshape(9, 50, scale).mean(axis=-1)
    tail = jax.jit(lambda period: demand.survival(period, 50, lot))
    np.testing.assert_allclose(tail(4), shares, atol=3 * tolerance)
    value = lots.solve(problem, demand, 50 * scale, exact_units=50).value(1, 50 * scale)
    assert value == pytest.approx(jaxrm.solve_dp(market).value, rel=tolerance)


@pytest.mark.parametrize("lot", [1.5, 40.0, 1e6])
def test_interpolated_shares_of_lots(lot):
    mean = np.exp(np.random.default_rng(0).uniform(-6, 6, (20, 10)))
    demand = ModelForecast(mean, {"dispersion": 3.0}, jaxrm.likelihoods.negative_binomial(3))
    shares = SHARES(demand, lot)
    sold = stats.nbinom(3, 3 / (3 + mean[..., None])).sf(np.arange(6000)).cumsum(axis=-1)
    edges = lot * np.arange(1, 33)
    expected = np.apply_along_axis(lambda row: np.interp(edges, np.arange(1, 6001), row), -1, sold)
    np.testing.assert_allclose(shares.cumsum(axis=-1) * lot, expected, rtol=0.02)
