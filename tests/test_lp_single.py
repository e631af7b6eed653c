"""The LP on one resource, against HiGHS and the dual function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lp_cases import SINGLE_KINDS, assert_optimal, highs, rows, single_case, stacked

from jaxrm import markets, solve_lp
from jaxrm._planning.lp import LPSolution, loopless

solve_batch = jax.jit(jax.vmap(solve_lp))


@pytest.mark.parametrize(
    ("periods", "offers", "dtype", "tolerance"),
    [
        (10, 9, np.float32, 1e-5),
        (10, 9, np.float64, 1e-9),
        (1, 4, np.float32, 1e-5),
        (60, 1, np.float32, 1e-5),
        (5, 300, np.float32, 1e-5),
    ],
)
def test_the_plan_and_bid_price_are_optimal(periods, offers, dtype, tolerance):
    rng = np.random.default_rng([periods, offers])
    cases = [single_case(rng, kind, periods, offers) for kind in SINGLE_KINDS * 6]
    with jax.enable_x64(dtype == np.float64):
        solutions = solve_batch(*stacked([case.single for case in cases], dtype))
    assert solutions.x.dtype == dtype
    for case, solution in zip(cases, rows(solutions), strict=True):
        assert_optimal(case, solution, tolerance)
        # Rounded down, a bid price would leave a margin on a mean of 1e30.
        bid = np.array([solution.bid_price], float) * (1 + 8 * float(np.finfo(dtype).eps))
        np.testing.assert_allclose(case.dual_bound(bid), solution.value, rtol=tolerance)


@pytest.mark.parametrize(("periods", "offers"), [(1, 1), (3, 2), (10, 9)])
def test_the_solver_with_no_loop_is_optimal_too(periods, offers):
    rng = np.random.default_rng([periods, offers])
    cases = [single_case(rng, kind, periods, offers) for kind in SINGLE_KINDS * 6]
    mean, prices, stock = stacked([case.single for case in cases], np.float32)
    start = 1 + periods // 4
    mean[:, : start - 1] = np.nan  # the past may hold anything
    solve = jax.jit(jax.vmap(lambda *given: LPSolution(*loopless.solve(*given, start))))
    solutions = solve(mean, prices[:, None], stock)
    for case, solution in zip(cases, rows(solutions), strict=True):
        assert_optimal(case.since(start), solution, 1e-5)
        bid = np.array([solution.bid_price], float) * (1 + 1e-6)
        np.testing.assert_allclose(case.since(start).dual_bound(bid), solution.value, rtol=1e-5)
    mean[0, -1, 0] = np.inf
    assert solve(mean, prices[:, None], stock).converged.tolist() == [False] + [True] * 53


def test_the_bid_price_is_the_smallest_optimal_dual():
    rng = np.random.default_rng(0)
    cases = [single_case(rng, "ties", 10, 9) for _ in range(54)]
    solutions = solve_batch(*stacked([case.single for case in cases], np.float32))
    kinks = 0
    for case, bid in zip(cases, np.asarray(solutions.bid_price), strict=True):
        # With whole numbers the value is linear in stock between integers.
        less, same, more = (
            highs(case._replace(stock=np.maximum(case.stock + extra, 0)))[1] for extra in (-1, 0, 1)
        )
        assert bid == pytest.approx(more - same, abs=1e-5)
        kinks += same - less > more - same + 1e-3
    assert kinks > 0


def test_a_traced_start_plans_only_the_remaining_periods():
    rng = np.random.default_rng(1)
    cases = [single_case(rng, "smooth", 4, 3) for _ in range(3)]
    mean, prices, stock = stacked([case.single for case in cases], np.float32)
    mean[:, 0] = np.nan  # the past may hold anything
    starts = np.arange(2, 5)

    def from_each_start(mean, prices, stock):
        return jax.vmap(lambda start: solve_lp(mean, prices, stock, start=start))(starts)

    solutions = jax.jit(jax.vmap(from_each_start))(mean, prices, stock)
    for case, by_start in zip(cases, rows(solutions), strict=True):
        for start, solution in zip(starts, rows(by_start), strict=True):
            assert_optimal(case.since(start), solution, 1e-5)


@pytest.mark.parametrize(
    ("demand", "value", "bid"),
    [
        (lambda t, p: 50 * np.exp(-(p + t) / 5), 339.8102, 1.4833),
        (lambda t, p: 50 * np.exp(-p / (0.5 + t / 2)), 402.0193, 3.9762),
        (lambda t, p: 10 / np.expm1((p + t) / 10), 319.3208, 0.2588),
        (lambda t, p: 10 / np.expm1(p / (0.5 + t / 2)), 185.2277, 1.4022),
    ],
)
def test_the_named_markets_have_their_known_values(demand, value, bid):
    lp = solve_lp(demand(np.arange(1, 11)[:, None], np.arange(1, 10)), range(1, 10), 50)
    assert (lp.value, lp.bid_price) == pytest.approx((value, bid), abs=2e-4)


def test_ties_go_to_the_latest_periods_whatever_the_rounding():
    """With demand a[t] · b[k], every period ties between the prices 6 and 7."""
    prices = np.arange(1.0, 10)
    mean = 50 * np.exp(-(np.arange(1, 11)[:, None] + prices) / 5)
    extra = mean[:, 5] - mean[:, 6]
    later = extra[::-1].cumsum()[::-1] - extra
    expected = np.zeros((10, 9))
    expected[:, 5] = np.clip((50 - mean[:, 6].sum() - later) / extra, 0, 1)
    expected[:, 6] = 1 - expected[:, 5]
    assert 0 < expected[:, 5].sum() < 10

    noisy = mean * (1 + np.random.default_rng(0).uniform(-1e-6, 1e-6, (54, 10, 9)))
    given = noisy.astype("f"), np.tile(prices.astype("f"), (54, 1)), np.full(54, 50, "f")
    no_loop = jax.jit(jax.vmap(lambda m, p, n: loopless.solve(m, p[None], n, 1)[0]))
    for plans in solve_batch(*given).x, no_loop(*given):
        np.testing.assert_allclose(plans, np.broadcast_to(expected, plans.shape), atol=1e-3)


def test_a_tie_with_closing_is_shared_equally():
    lp = solve_lp(np.full((10, 9), 4.0), np.arange(1.0, 10), 10)
    np.testing.assert_allclose(lp.x[:, -1], 0.25)
    given = np.full((10, 9), 4, "f"), np.arange(1, 10, dtype="f")[None], np.float32(10), 1
    np.testing.assert_allclose(jax.jit(loopless.solve)(*given)[0], lp.x, atol=1e-6)


def test_a_long_season_of_like_periods_mixes_in_one():
    market = markets.named("ferreira-single")
    lp = solve_lp(market.mean, market.problem.prices, market.problem.stock + 0.1)
    assert lp.value == pytest.approx(101_000, rel=1e-4)
    assert (lp.x * market.mean).sum() == pytest.approx(2500.1, rel=1e-5)
    assert (np.count_nonzero(lp.x, axis=1) > 1).sum() == 1


GOOD = {"mean": np.ones((10, 9)), "prices": np.arange(1.0, 10), "stock": 5.0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": np.ones(9)}, r"mean must have shape \[periods, prices\]"),
        ({"mean": np.ones((0, 9))}, "at least one period"),
        ({"mean": [[1, 2], [3]]}, "mean must be a rectangular array"),
        ({"mean": np.full((10, 9), np.nan)}, "mean must be finite"),
        ({"mean": np.full((10, 9), 1e300)}, "mean must be finite in float32"),
        ({"prices": [1, 2]}, r"prices must have shape \(9,\)"),
        ({"prices": -np.ones(9)}, "prices must be .* not negative"),
        ({"prices": ["a"] * 9}, "prices must hold real numbers"),
        ({"stock": [1, 2]}, "one number, unless usage"),
        ({"stock": np.inf}, "stock must be finite"),
        ({"start": 0}, "from 1 to 10"),
        ({"start": 1.5}, "start must be one integer"),
        ({"temperature": 0}, "temperature must be positive"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        solve_lp(**GOOD | change)


@pytest.mark.parametrize("name", list(GOOD))
@pytest.mark.parametrize("bad", [np.nan, np.inf, -1])
def test_bad_traced_numbers_are_reported_as_data(name, bad):
    inputs = {key: np.array([value] * 54, np.float32) for key, value in GOOD.items()}
    inputs[name].flat[0] = bad
    lp = solve_batch(*inputs.values())
    assert not lp.converged[0]
    assert lp.converged[1:].all()
    assert all(jnp.isfinite(each).all() for each in lp)


def test_the_search_ends_where_two_offers_earn_nearly_the_same():
    rng = np.random.default_rng(0)
    mean = np.array([20.0, 4.0]) * rng.uniform(0.999, 1.001, (2000, 1, 2))
    solutions = solve_batch(mean, np.tile([1.0, 5.0], (2000, 1)), np.full(2000, 5.0))
    assert solutions.converged.all()
