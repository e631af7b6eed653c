"""Planning under a seller's terms."""

import itertools
import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats
from terms_cases import AIRLINE, EVERY_TERM, GROUPS, brute_force, named, random_market

import jaxrm
from jaxrm import baselines
from jaxrm._core.problem import CLOSED, MAX_STOCK, updated
from jaxrm._core.setting import setting_of
from jaxrm._model.forecast import forecast_of
from jaxrm._planning import bounds
from jaxrm._planning.dp import exact, lots

# From an independent float64 DP, on poisson-falling and poisson-rising with 50 units.
REFERENCE = [
    ({}, 330.0886, 383.3065),
    ({"unit_cost": 2, "salvage": 1}, 246.7489, 291.2951),
    ({"max_rise": 0}, 326.8415, 374.0304),
    (AIRLINE, 296.8600, 388.5818),
    (EVERY_TERM, 258.8403, 343.6550),
]
SEEN = np.int32(1), np.int32(3), np.int32(10), np.False_
GAMMA = jaxrm.DemandModel(jaxrm.priors.independent_gamma(10, 1))


@pytest.mark.parametrize(("terms", "falling", "rising"), REFERENCE)
def test_reference_optima(terms, falling, rising):
    found = [jaxrm.solve_dp(named(f"poisson-{n}", **terms)).value for n in ("falling", "rising")]
    np.testing.assert_allclose(found, [falling, rising], rtol=1e-6)


def test_every_combination_equals_brute_force():
    random = np.random.default_rng(0)
    for chosen in itertools.product([False, True], repeat=len(GROUPS)):
        market = random_market(random, itertools.compress(GROUPS, chosen))
        found = jaxrm.solve_dp(market).value, exact.fixed_price_values(market)[1]
        expected = brute_force(market), brute_force(market, fixed_offer=1)
        np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=repr(market))


@pytest.mark.parametrize("stock", [1, 2, 5, 10])
def test_approaches_gallego_and_van_ryzin_from_below(stock):
    prices, periods = np.linspace(0.5, 5, 46), 400
    problem = jaxrm.Problem(prices=prices, periods=periods, stock=stock)
    market = jaxrm.Market(problem, dist.Poisson(10 * math.e / periods * np.exp(-prices)[None]))
    limit = math.log(sum(10**n / math.factorial(n) for n in range(stock + 1)))
    assert 0.995 * limit < jaxrm.solve_dp(market).value < limit


def test_gradients_equal_finite_differences_even_at_the_ends_of_a_range():
    def value(terms):
        terms = jaxrm.Terms(**EVERY_TERM | terms)
        problem = jaxrm.Problem(prices=range(1, 10), periods=10, stock=20, terms=terms)
        return jaxrm.solve_dp(jaxrm.Market(problem, demand)).value

    demand = jaxrm.markets.named("negbin-falling").demand
    gradient = jax.jit(jax.grad(value))
    inside = {"unit_cost": 1.0, "salvage": 0.5, "bump_cost": 12.0, "refund": 0.8}
    for at in (inside | {"cancel": 0.03, "show": 0.9}, inside | {"cancel": 0.0, "show": 1.0}):
        for name, slope in gradient(at).items():
            step = -1e-7 if name == "show" else 1e-7
            expected = (value(at | {name: at[name] + step}) - value(at)) / step
            assert slope == pytest.approx(expected, rel=1e-3, abs=1e-3), name


@jax.jit
def compiled(problem, forecast, start, allowed, last_price):
    return lots.solve(problem, forecast, MAX_STOCK, start, allowed, last_price)


def plan(market, start=1, allowed=True, last_price=np.nan):
    allowed = np.broadcast_to(allowed, market.problem.shape)
    return jax.device_get(
        compiled(market.problem, forecast_of(market.demand), start, allowed, last_price)
    )


@pytest.mark.parametrize("stock", [0, 50, 110, 1000])
def test_the_compiled_plan_in_lots(stock):
    market = named("poisson-rising", stock, **EVERY_TERM | {"overbook": 2 + stock // 4})
    limit, best, tables = market.problem.booking_limit, jaxrm.solve_dp(market), plan(market)
    assert tables.value(1, limit) == pytest.approx(best.value, rel=2e-3, abs=1e-3)
    assert tables.bid_price(5, limit // 2, 4) == pytest.approx(
        best.bid_prices[4, limit // 2, 4], rel=0.03
    )
    selling = np.flatnonzero(best.offers[-1, :, CLOSED] != CLOSED)
    if stock:
        level = limit - stock - selling.min() + 1
        assert abs(tables.overbooking(market.problem, 10) - level) <= tables.lot


def test_a_mask_and_a_last_price_off_the_ladder():
    market = named("poisson-falling", **EVERY_TERM)
    prices = market.problem.prices
    tables = plan(market, start=3, allowed=prices != 3, last_price=2.6)
    assert set(tables.offers[2:, CLOSED].ravel()) == {CLOSED, 1}  # 2 and 3 are within 30% of 2.6
    assert set(tables.offers_after(3, 4)[3:].ravel().tolist()) <= {CLOSED, 3, 4, 5}
    assert not (tables.offers[2:] == 2).any()
    assert not tables.values[:2].any()
    assert (plan(market, last_price=100.0).offers[:, CLOSED] == CLOSED).all()


def test_stock_without_limit_earns_the_best_margin_of_each_period():
    terms = {"unit_cost": 2, "cancel": 0.03, "show": 0.9, "max_rise": 100, "max_fall": 1}
    market = named("poisson-falling", **terms)
    market.problem = updated(market.problem, stock=np.int32(MAX_STOCK))
    margins = (market.problem.prices - 0.9 * 2) * 0.97 ** np.arange(10, 0, -1)[:, None]
    expected = (margins * market.mean).max(axis=1).sum()
    assert plan(market).value(1, MAX_STOCK) == pytest.approx(expected, rel=1e-4)


def network(**terms):
    random = np.random.default_rng(1)
    problem = jaxrm.Problem(
        prices=random.uniform(3, 8, (3, 2)),
        periods=4,
        stock=[5, 6],
        usage=[[1, 0], [1, 2]],
        terms=jaxrm.Terms(**terms),
    )
    return jaxrm.Market(problem, dist.Poisson(random.uniform(0.2, 3, (4, 3, 2))))


def test_the_lp_equals_highs_and_bounds_the_optimum():
    bound, random = jax.jit(bounds.upper_bound), np.random.default_rng(0)
    for _ in range(100):
        names = [name for name in GROUPS[:6] if name == "cancel" or random.random() < 0.7]
        market = random_market(random, names)
        market.problem.terms.__dict__["cancel"] = np.resize(market.problem.terms.cancel, 3)
        assert bound(market.problem, market.demand) > jaxrm.solve_dp(market).value - 1e-4, market

    cost, salvage = np.array([1, 4.5]), np.array([0.5, 0.2])
    terms = AIRLINE | {"cancel": 0.1, "bump_cost": 50, "unit_cost": cost, "salvage": salvage}
    market = network(**terms)
    problem, held = market.problem, 0.9 ** np.arange(4, 0, -1)[:, None, None]
    shows = 0.9 * held * market.mean
    profit = market.mean * problem.prices * (1 - 0.8 * (1 - held))
    profit -= shows * (cost + problem.usage @ salvage)
    rows = np.vstack([(shows @ problem.usage).reshape(12, 2).T, np.kron(np.eye(4), np.ones(3))])
    highs = optimize.linprog(-profit.sum(axis=-1).ravel(), rows, [*problem.stock, 1, 1, 1, 1])
    expected = salvage @ problem.stock - highs.fun
    assert jaxrm.solve_lp(market).value == pytest.approx(expected, rel=1e-4)
    assert bounds.lp_bound(market) >= expected


def test_the_optimal_policy_earns_its_value():
    market = named("poisson-rising", 10, **EVERY_TERM | {"cancel": 0.1, "overbook": 2})
    result = jaxrm.simulate(market, baselines.optimum(), seasons=50, trials=64, progress=False)
    profit = np.ravel(result.revenue)
    assert not result.diagnostics().filter(regex="fail|rule").to_numpy().any()
    assert abs(profit.mean() - jaxrm.solve_dp(market).value) < 4 * stats.sem(profit)


def test_the_planner_decides_as_solve_dp_does():
    market = named("poisson-rising", 10, **EVERY_TERM | {"cancel": 0.1, "overbook": 2})
    problem, best = market.problem, jaxrm.solve_dp(market).offers
    planner = jaxrm.planners.DynamicProgramme().for_setting(setting_of(problem, market, 1, False))
    forecast = planner.known_forecast(market)

    @jax.jit
    def decisions(period, stock, last):
        plan = planner.plan(problem, forecast)
        decide = jax.vmap(lambda *state: planner.decide_after(problem, plan, *state).offers)
        return decide(period + 1, stock, last - 1)

    offers = np.asarray(decisions(*np.indices(best.shape).reshape(3, -1)))
    found = np.where(offers.any(axis=1), offers.argmax(axis=1), CLOSED).reshape(best.shape)
    assert np.mean(found == np.roll(best, 1, axis=-1)) > 0.97  # float32 may break a tie otherwise


def test_exploring_keeps_to_the_price_rules():
    problem, key = named("poisson-falling", max_rise=0, max_fall=0.5).problem, jax.random.key(0)
    policy = baselines.explore_then_commit(GAMMA).prepare(problem, seasons=1)

    @jax.jit
    def after_offering_4():
        state = policy.observe(problem, policy.init(problem, key), jaxrm.Observation(*SEEN))
        return policy.act(problem, state, 2, 40, key)[1]

    np.testing.assert_allclose(after_offering_4(), np.isin(problem.prices, [2, 3, 4]) / 3)


def test_costs_on_a_network_are_a_shift_of_its_prices():
    cost, salvage = np.array([1, 0.5]), np.array([0.5, 0.25])
    market = network(unit_cost=cost, salvage=salvage, show=0.8)
    problem, value = market.problem, jaxrm.solve_dp(market).value
    margins = problem.prices - 0.8 * (cost + problem.usage @ salvage)
    market.problem = updated(problem, prices=margins, terms=None)
    assert value == pytest.approx(salvage @ problem.stock + jaxrm.solve_dp(market).value)


def test_an_lp_plan_fills_the_stock_with_expected_shows():
    market = named("poisson-rising", **AIRLINE | {"overbook": 30})
    forecast, held = forecast_of(market.demand), 20
    offers = jax.jit(jaxrm.planners.SeasonLP().replan)(
        market.problem, forecast, 4, 80 - held
    ).offers
    shows = 0.9 * 0.97 ** np.arange(10, 0, -1)
    expected = held * shows[3] + (offers * market.mean).sum(axis=1) @ shows
    assert expected == pytest.approx(50, rel=1e-4)


@pytest.mark.parametrize(
    ("market", "policy", "message"),
    [
        (named("poisson-falling", max_fall=0.2), jaxrm.ts_dynamic(), "LP policy .* max_fall"),
        (named("poisson-falling", max_rise=0), jaxrm.ts_fixed(), "LP policy .* max_rise"),
        (network(max_rise=0), baselines.greedy(), "LP policy .* max_rise"),
        (network(cancel=0.1), baselines.optimum(), "network .* cancel"),
        (named("poisson-falling", 5000, show=0.9), baselines.optimum(), "too large"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(market, policy, message):
    with pytest.raises(ValueError, match=message):
        policy.prepare(market.problem, seasons=1, market=market)
