"""The Lagrangian relaxation, its planner, and the exact DP that they are held to."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from network_cases import USAGE, enumerated_optimum, tiny_market

import jaxrm
from jaxrm import baselines
from jaxrm._core.problem import Setting
from jaxrm._planning.lagrangian import recursion
from jaxrm._planning.lagrangian.classes import fare_classes
from jaxrm._planning.lagrangian.incidence import Incidence
from jaxrm._planning.lagrangian.solve import NetworkSolution
from jaxrm.planners import Lagrangian

TERMS = jaxrm.Terms(unit_cost=[0.5, 0, 1, 2], salvage=[0.3, 0.6], show=0.9)
INCIDENCE = Incidence.of(USAGE, whole_sales=True)
EQUAL_SHARES = INCIDENCE.to_slots(1 / (USAGE > 0).sum(axis=1))


def starting_from(shares):
    return NetworkSolution(0, 0, 0, jnp.broadcast_to(shares, (8, 2, *shares.shape)))


def test_fare_classes_earn_what_the_best_price_does_at_every_bid_price():
    random = np.random.default_rng(0)
    demand, prices = random.integers(4, size=(2, 300, 5, 1)) - [[[[0]]], [[[1]]]]  # many ties
    demand = np.concatenate([demand, random.random(demand.shape)], axis=2)
    prices = np.concatenate([prices, 3 * random.random(prices.shape)], axis=2)
    rate, revenue = map(np.asarray, jax.jit(fare_classes)(demand, demand * prices))
    assert (rate >= 0).all()
    for bid in np.linspace(0, 3, 13):
        best = (demand * (prices - bid)).max(axis=1, initial=0)
        np.testing.assert_allclose((revenue - bid * rate).clip(0).sum(axis=1), best, atol=1e-5)


def test_the_forward_pass_is_the_gradient_of_the_recursion():
    random = np.random.default_rng(0)
    chance, share = random.random((2, 9, 2, *INCIDENCE.products.shape))
    chance, opening = chance / 8, np.eye(8)[[2, 3]]

    @jax.jit
    def both(share):
        def value(share):
            requests = recursion.Requests(jnp.asarray(chance), share)
            tables = recursion.solve(requests, INCIDENCE.groups, 8)
            accepted = recursion.acceptance(requests, INCIDENCE.groups, tables, opening)
            return (tables.opening * opening).sum(), accepted

        return jax.grad(value, has_aux=True)(share)

    gradient, accepted = both(share)
    np.testing.assert_allclose(chance * accepted, gradient, atol=1e-6)


@pytest.mark.parametrize(("kind", "usage"), [("single", USAGE), ("poisson", USAGE[1:3])])
def test_the_exact_dp_matches_enumeration(kind, usage):
    market = tiny_market(0, kind, usage, periods=3)
    solved = jaxrm.solve_dp(market)
    assert solved.value == pytest.approx(enumerated_optimum(market), rel=1e-6)
    assert solved.prices.shape == solved.offers.shape == (3, *market.problem.stock + 1, len(usage))


def test_the_optimum_lies_between_the_policy_and_the_bound():
    for seed in range(4):
        market = tiny_market(seed, "single", terms=TERMS)
        plan = jaxrm.solve_network(market, warm=starting_from(EQUAL_SHARES))
        assert jaxrm.solve_dp(market).value <= plan.bound < plan.lp_bound
    planned = baselines.oracle(jaxrm.thompson(planner=Lagrangian(resolves=0)))
    summary = jaxrm.simulate(market, planned, seasons=40, trials=100).summary().iloc[0]
    assert summary.against == "optimum"
    assert -4 * summary.regret_se < summary.regret < 0.03 + 4 * summary.regret_se


def test_one_resource_is_solved_exactly_under_jit_and_vmap():
    market = tiny_market(0, "single", USAGE[[0, 2, 3], :1])
    exact, most = jaxrm.solve_dp(market), market.problem.stock[0]
    stock, start = np.array([[most], [1], [0], [most - 1]]), np.array([1, 1, 2, 5])
    solve = jax.vmap(lambda stock, start: jaxrm.solve_network(market, stock=stock, start=start))
    plans = jax.jit(solve)(stock, start)
    np.testing.assert_allclose(plans.bound, exact.values[start - 1, stock[:, 0]], rtol=1e-5)
    np.testing.assert_allclose(plans.bid_prices[0, :, 0, 1:], exact.bid_prices[:, 1:, 0], atol=1e-4)


@pytest.mark.parametrize("kind", ["poisson", "fixed"])
def test_the_bound_holds_with_several_arrivals_a_period(kind):
    """Known counts have no variance, so splitting their periods evenly would fall short."""
    for seed in range(4):
        market = tiny_market(seed, kind, USAGE[1:], periods=2)
        plan = jaxrm.solve_network(market)
        assert jaxrm.solve_dp(market).value <= plan.bound * (1 + 1e-5)
        assert plan.bound <= plan.lp_bound * (0.99 if kind == "poisson" else 1)


def test_a_warm_start_goes_on_from_its_shares():
    market = tiny_market(0, "single", terms=TERMS)
    lopsided = INCIDENCE.to_slots(np.array([0, 0, 0.5, 0.5])) * np.array([1, -1])
    plan, bounds = starting_from(EQUAL_SHARES + lopsided), []
    for _ in range(3):
        bounds.append((plan := jaxrm.solve_network(market, warm=plan)).bound)
    assert bounds[0] > bounds[1] > bounds[2] * (1 - 1e-4)
    from_equal = jaxrm.solve_network(market, warm=starting_from(EQUAL_SHARES)).bound
    assert jaxrm.solve_dp(market).value <= bounds[2] < from_equal


def test_bad_arguments_are_refused_by_name():
    market = tiny_market(0, "single")
    other = jaxrm.markets.synthetic_airline(spokes=1, periods=3)
    for arguments, message in [
        ({"stock": [1]}, "stock must have shape"),
        ({"stock": [1, 5000]}, "limited to 1,024 units"),
        ({"mean": other.mean}, "mean must have the shape"),
        ({"mean": -market.mean}, "not negative"),
        ({"start": 9}, "from 1 to 8"),
        ({"warm": starting_from(EQUAL_SHARES[1:])}, "same periods"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxrm.solve_network(market, **arguments)
    market = tiny_market(0, "single", terms=jaxrm.Terms(cancel=0.1, max_rise=0))
    with pytest.raises(ValueError, match="cannot honour the terms cancel, max_rise"):
        jaxrm.solve_network(market)


@pytest.mark.parametrize("units", [12, 300])
def test_with_cancellations_and_overbooking_one_resource_gets_the_exact_bid_prices(units):
    terms = jaxrm.Terms(
        cancel=np.linspace(0.01, 0.002, 120),
        show=0.9,
        refund=0.7,
        unit_cost=1,
        overbook=units // 4,
        bump_cost=15,
    )
    problem = jaxrm.Problem(prices=np.linspace(4, 12, 9), periods=120, stock=units, terms=terms)
    market = jaxrm.Market(problem, dist.Poisson(units / 12 * np.exp(-problem.grid()[1] / 5)))
    exact, stock = jaxrm.solve_dp(market), int(problem.booking_limit)
    planner = Lagrangian().for_setting(Setting(problem, False, 1, stock, 0))
    plan = jax.jit(planner.plan)(problem, planner.known_forecast(market))
    for period, left in [(1, stock), (40, stock // 2), (80, stock // 3), (80, 1), (115, 3)]:
        bid = plan.tables.costs(period, jnp.array([left]), np.ones((1, 1), int))
        serving = 0.9 * np.prod(1 - terms.cancel[period - 1 :])  # which ours charges to the margin
        # Within a third of a rung: the exact plan holds a price for a period, and ours a step.
        assert abs(bid.item() + serving - exact.bid_prices[period - 1, left]) < 1 / 3


def test_the_gradient_in_the_shares_allows_for_units_that_come_back():
    random = np.random.default_rng(0)
    chance, share = random.uniform(0, [[[[[0.1]]]], [[[[9]]]]], (2, 12, 2, 3, 2)).astype("f")
    held = np.tile(np.arange(8, -1, -1.0), (2, 1))
    returns = recursion.Returns(np.full((12, 2), 0.03), held, np.zeros((2, 8)))
    groups, opening = ((1, 3),), jax.nn.one_hot(np.array([0, 2]), 8)

    def value(share):
        """The plain recursion, with a column for no stock."""
        values = jnp.zeros((2, 9))
        for step in reversed(range(12)):
            values += 0.03 * held * jnp.diff(values, append=values[:, -1:])
            gains = jnp.maximum(share[step, ..., None] - jnp.diff(values), 0)
            values = values.at[:, 1:].add((chance[step, ..., None] * gains).sum(axis=(0, 1)))
        return (values[:, 1:] * opening).sum()

    requests = recursion.Requests(chance, share)
    tables = recursion.solve(requests, groups, 8, returns)
    ours = chance * recursion.acceptance(requests, groups, tables, opening, returns)
    np.testing.assert_allclose(ours, jax.jit(jax.grad(value))(share), atol=1e-5)


def test_the_planner_obeys_price_rules_on_a_network_whose_bookings_cancel():
    terms = jaxrm.Terms(cancel=0.1, overbook=1, bump_cost=30, max_rise=0)
    market = tiny_market(0, "poisson", terms=terms)
    policy = baselines.oracle(jaxrm.thompson(planner=Lagrangian()))
    free = tiny_market(0, "poisson", terms=jaxrm.Terms(cancel=0.1, max_rise=1e3))
    ruled, unruled = (jaxrm.simulate(m, policy, seasons=20, trials=4) for m in (market, free))
    assert ruled.summary()["rule_violations"].item() == 0
    assert 0.8 < ruled.revenue.mean() / unruled.revenue.mean() < 1.1
