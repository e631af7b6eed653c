"""Planning for customers who choose, against published values, HiGHS and brute force."""

import choice_cases as cases
import jax
import numpy as np
import pytest

import jaxrm
from jaxrm import Logit, Market, markets, solve_dp, solve_lp, solve_network
from jaxrm._planning import bounds
from jaxrm._planning.choice import exact, groups, offers
from jaxrm._planning.lp import simplex
from jaxrm.markets import _choice

# Two overlapping segments, one on its own, and a product that nobody considers.
MIXED = [[1, 1, 0, 0, 0], [1, 1, 1, 0, 0], [0, 0, 0, 1, 0]]
FLIGHTS, NETWORK = (30, 50, 40), (100, 150, 150, 150, 150, 80, 80)


@pytest.mark.parametrize(
    ("make", "base", "leaving", "published"),
    [
        (_choice.parallel_flights, FLIGHTS, (1, 5, 5, 1), (56884.13, 71936.37, 79155.65, 80371.27)),
        (
            _choice.parallel_flights,
            FLIGHTS,
            (5, 20, 10, 5),
            (53819.91, 61868.2, 63255.63, 63296.47),
        ),
        (_choice.small_network, NETWORK, (1, 5), (215792.82, 266933.94, 281966.68)),
        (_choice.small_network, NETWORK, (5, 10), (200514.58, 223173.27, 235284.01)),
        (_choice.small_network, NETWORK, (10, 20), (170137.49, 188574.01, 192038.20)),
    ],
)
def test_the_bounds_of_the_standard_instances(make, base, leaving, published):
    problem = markets.named(make.__name__.replace("_", "-")).problem
    market = Market(problem, make(leaving).choice, single_request=True)
    for share, value in zip((0.6, 0.8, 1, 1.2), published, strict=False):
        lp = solve_lp(market, stock=share * np.array(base))
        assert (lp.value, lp.converged) == (pytest.approx(value, rel=1e-5), True)


@pytest.mark.usefixtures("optimised")
def test_the_optima_of_the_standard_instances():
    flights = markets.named("parallel-flights", stock=(18, 30, 24))
    assert solve_dp(flights).value == pytest.approx(56_542.80, abs=0.01)
    market = markets.named("three-substitutes")
    optimum, network = solve_dp(market), solve_network(market)
    assert optimum.value == pytest.approx(5060.73, abs=0.01)
    assert network.bound == network.lp_bound == pytest.approx(5173.55, rel=1e-5)
    exact = optimum.bid_prices[0, -1, -1, -1]
    np.testing.assert_allclose(
        network.bid_prices[0, np.arange(3), market.problem.stock], exact, 0.1, 0.1
    )


@pytest.mark.parametrize(
    ("considers", "prices", "rows", "ladders"),
    [(MIXED, 2, 6, "own"), (MIXED, 6, 1, "own"), ([[1] * 3] * 2, 3, 1, "shared")],
    ids=["listed", "generated", "shared"],
)
def test_the_lp_equals_highs(considers, prices, rows, ladders):
    random = np.random.default_rng(0)
    for stock in [[2, 1], [1, 3], [9, 9], [2, 0]] * 2:
        market = cases.random_market(random, considers, prices, stock, rows, ladders=ladders)
        lp = solve_lp(market)
        assert lp.converged
        assert lp.x.sum(axis=1).max() < 1.0001
        if ladders == "own" or all(stock):
            assert lp.value == pytest.approx(cases.highs(market), rel=1e-4)


def test_the_interior_point_takes_over_where_the_simplex_falls_short(monkeypatch):
    monkeypatch.setattr(simplex, "_PIVOTS_A_ROW", 0)
    market = cases.random_market(np.random.default_rng(0), MIXED, 1, [2, 1])
    lp = solve_lp(market)
    assert (lp.value, lp.converged) == (pytest.approx(cases.highs(market), rel=1e-4), True)


def test_one_segment_of_many_products_equals_the_sales_based_lp():
    random = np.random.default_rng(1)
    for _ in range(3):
        market = cases.random_market(random, [[1] * 60], 4, random.integers(5, 30, 8), periods=200)
        lp = solve_lp(market)
        assert (lp.value, lp.converged) == (pytest.approx(cases.highs_by_sales(market), 1e-4), True)


def test_a_search_is_called_optimal_only_if_it_is(monkeypatch):
    monkeypatch.setattr(bounds, "EXACT_OFFERS", 0)
    random = np.random.default_rng(2)
    market = cases.random_market(random, [[1] * 6] * 3, 2, [3, 2], periods=20)
    assert cases.highs(market) <= bounds.lp_bound(market) < 1.2 * cases.highs(market)

    searched, listed = (groups.groups_of(market.demand, most) for most in (0, 1000))
    margins = random.uniform(-2, 10, (200, 2, 6))
    found, best = (
        jax.jit(
            jax.vmap(lambda x, each=each: offers.best_offer(each, market.demand.customers(1), x))
        )(margins)
        for each in (searched, listed)
    )
    assert (found.value <= best.value * 1.00001).all()
    assert (best.value <= found.ceiling * 1.00001).all()
    assert found.value.mean() > 0.999 * best.value.mean()
    large = cases.random_market(random, [[1] * 17] * 2, 1, [2, 2])
    with pytest.raises(ValueError, match="too large"):
        solve_dp(large)


@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("ladders", ["own", "shared"])
def test_the_dp_equals_brute_force(single, ladders):
    random, considers = np.random.default_rng(3), np.array(MIXED)[:, :4]
    for _ in range(2):
        market = cases.random_market(random, considers, 2, [2, 2], 3, 3, single, ladders)
        optimum = solve_dp(market).value
        assert optimum == pytest.approx(cases.brute_force(market), rel=1e-8)
        assert bounds.lp_bound(market) >= optimum
    plan, stock = solve_dp(market), np.array([2, 1])
    given = market.problem, market.demand, plan.values[1], np.int32(1), stock, plan.offers[0, 2, 1]
    assert jax.jit(exact.offer_value)(*given) == pytest.approx(plan.values[0, 2, 1], rel=1e-5)


def test_vmap_and_grad_pass_through_a_logit():
    base = cases.random_market(np.random.default_rng(4), MIXED, 2, [2, 1], 6)

    def values(shift):
        logit = Logit(base.demand.arrivals, base.demand.utility + shift, considers=MIXED)
        market = Market(base.problem, logit, single_request=True)
        return solve_lp(market).value, solve_dp(market).value

    shifts = np.array([-1.0, 0.5])
    slopes = jax.jit(jax.vmap(jax.jacrev(values)))(shifts)
    for which, step in enumerate([1e-2, 1e-6]):  # the LP is in float32
        expected = [
            (values(x + step)[which] - values(x - step)[which]) / (2 * step) for x in shifts
        ]
        np.testing.assert_allclose(slopes[which], expected, rtol=1e-3)


def test_costs_and_salvage_move_the_margins():
    plain = cases.random_market(np.random.default_rng(5), MIXED, 2, [2, 1], 6)
    old = plain.problem
    dearer = jaxrm.Problem(
        **vars(old)
        | {"prices": old.prices + 1 + 0.5 * old.usage.sum(axis=1), "terms": jaxrm.Terms(1, 0.5)}
    )
    market = Market(dearer, plain.demand, single_request=True)
    for solve in solve_lp, solve_dp:
        assert solve(market).value == pytest.approx(float(solve(plain).value) + 1.5, rel=1e-4)
