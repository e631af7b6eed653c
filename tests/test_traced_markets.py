"""Markets as pytrees: `jit`, `vmap` and `grad` pass through them and their solvers."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm
from jaxrm import Market, Problem, Terms, solve_dp, solve_lp
from jaxrm._core import market as market_module

PRICES = np.array([2.0, 3, 5])
MEAN = np.array([[4, 2.5, 1], [3, 2, 1.5], [2, 1, 0.5]])
FAMILIES = {
    "poisson": dist.Poisson,
    "negative binomial": lambda mean: dist.NegativeBinomial2(mean, 3.0),
    "binomial": lambda mean: dist.Binomial(9, mean / 9),
}


def one_product(scale=1.0, prices=PRICES, family=dist.Poisson, terms=None):
    return Market(Problem(prices=prices, periods=3, stock=6, terms=terms), family(scale * MEAN))


def network(scale=1.0):
    problem = Problem(
        prices=np.c_[PRICES, 2 * PRICES], periods=3, stock=[3, 2], usage=[[1, 0], [1, 1]]
    )
    return Market(problem, dist.Poisson(scale * np.c_[MEAN[0], MEAN[1]][None] / 4))


def slope(function, at, step=1e-3):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize(
    "make", [*(lambda x, f=f: one_product(x, family=f) for f in FAMILIES.values()), network]
)
def test_the_optimum_under_vmap_and_grad(make):
    def value(scale):
        return solve_dp(make(scale)).value

    scales = np.array([0.5, 1.3])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(scales)
    np.testing.assert_allclose(values, [value(each) for each in scales], rtol=1e-5)
    np.testing.assert_allclose(slopes, [slope(value, each) for each in scales], rtol=2e-3)


def test_a_market_is_an_argument_and_a_result():
    market = one_product(terms=Terms(unit_cost=0.5, overbook=1, bump_cost=9, show=0.9))
    plan, gradient = solve_dp(market), jax.jit(jax.grad(lambda m: solve_dp(m).value))(market)
    dearer = slope(
        lambda top: solve_dp(one_product(prices=[2, 3, top], terms=market.problem.terms)).value, 5
    )
    assert gradient.problem.prices[2] == pytest.approx(dearer, rel=1e-3)
    np.testing.assert_array_equal(jax.jit(solve_dp)(market).offers, plan.offers)

    markets = jax.vmap(lambda factor: one_product(prices=factor * PRICES))(np.array([1.0, 2]))
    values = jax.vmap(lambda market: solve_lp(market).value)(markets)
    np.testing.assert_allclose(values, solve_lp(MEAN, PRICES, 6).value * np.array([1, 2]), 1e-5)


def test_the_lp_of_a_market_whose_periods_are_alike():
    market = network()
    problem = market.problem
    whole = solve_lp(market.mean, problem.prices, [2, 1], usage=problem.usage, start=2)
    lp = solve_lp(market, stock=[2, 1], start=2)
    earned = (lp.x[..., None] * market.mean * problem.prices).sum()
    np.testing.assert_allclose([lp.value, earned], whole.value, rtol=1e-4)
    assert not lp.x[0].any()


def test_what_cannot_be_traced_is_refused_by_name():
    with pytest.raises(ValueError, match="stock and usage set the size of tables"):
        jax.vmap(lambda stock: Problem(prices=PRICES, periods=3, stock=stock))(np.arange(2))
    with pytest.raises(ValueError, match="traced numbers cannot be played"):
        jax.vmap(lambda scale: jaxrm.Environment(one_product(scale)))(np.ones(2))
    with pytest.raises(ValueError, match="has its own prices"):
        solve_lp(one_product(), PRICES)


def test_the_host_asks_for_no_cpu_that_jax_was_told_to_leave_out(monkeypatch):
    expected = solve_dp(one_product(family=FAMILIES["binomial"])).value
    default_device = jax.default_device

    def without_cpu(device):
        assert device != "cpu"
        return default_device(device)

    monkeypatch.setattr(market_module.jax, "default_device", without_cpu)
    monkeypatch.setattr(type(jax.config), "jax_platforms", "cuda")
    assert solve_dp(one_product(family=FAMILIES["binomial"])).value == expected


PAIR = Problem(prices=[[5, 5], [8, 8]], periods=2, stock=[2, 90], usage=np.eye(2), ladders="own")


@pytest.mark.parametrize(
    ("make", "wrong"),
    [
        (one_product, -1),
        (lambda x: Market(PAIR, jaxrm.Logit(x, 0), single_request=True), 3),
        (lambda x: Market(PAIR, jaxrm.Logit(1, x), single_request=True), np.nan),
        (lambda x: Market(PAIR, dist.Bernoulli(x * np.ones((1, 2, 2))), single_request=True), 0.7),
    ],
)
def test_traced_demand_that_would_be_refused_has_no_optimum(make, wrong):
    values = jax.vmap(lambda x: solve_dp(make(x)).value)(np.array([0.4, wrong]))
    np.testing.assert_allclose(values, [solve_dp(make(0.4)).value, np.nan], rtol=1e-5)


def test_traced_arrivals_may_be_many():
    def value(arrivals):
        return solve_dp(Market(PAIR, jaxrm.Logit(arrivals, -PAIR.prices / 3))).value

    rates = np.array([3.0, 200])
    np.testing.assert_allclose(jax.vmap(value)(rates), [*map(value, rates)], rtol=1e-4)
    slopes = jax.vmap(jax.grad(value))(rates)
    np.testing.assert_allclose(slopes, [slope(value, 3), np.nan], rtol=2e-3)
