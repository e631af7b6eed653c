"""The LP on several resources, against HiGHS."""

import jax
import numpy as np
import pytest
from lp_cases import (
    NETWORK_KINDS,
    SINGLE_KINDS,
    Case,
    assert_optimal,
    network_case,
    rows,
    single_case,
    stacked,
)

from jaxrm import solve_lp

BATCH = 6 * len(NETWORK_KINDS)
OFFERS = np.array([(1, 1.5), (1, 2), (2, 3), (4, 4), (4, 6.5)])
USAGE = np.array([(1, 3, 0), (1, 1, 5)])


@jax.jit
@jax.vmap
def solve_batch(mean, prices, stock, usage, start):
    return solve_lp(mean, prices, stock, usage=usage, start=start)


def solve(cases, dtype=np.float32, starts=1):
    starts = np.broadcast_to(starts, len(cases)).astype(np.int32)
    with jax.enable_x64(dtype == np.float64):
        return rows(solve_batch(*stacked(cases, dtype), starts))


@pytest.mark.parametrize(
    ("shape", "dtype", "tolerance"),
    [
        ((1, 5, 2, 3), np.float32, 1e-4),
        ((10, 5, 2, 3), np.float32, 1e-4),
        ((6, 9, 10, 4), np.float64, 1e-7),
    ],
)
def test_the_plan_and_bid_prices_are_optimal(shape, dtype, tolerance):
    rng = np.random.default_rng(shape)
    kinds = NETWORK_KINDS * 6
    cases = [network_case(rng, kind, *shape) for kind in kinds]
    starts = rng.integers(1, shape[0] // 2 + 2, BATCH)
    for kind, case, start, lp in zip(
        kinds, cases, starts, solve(cases, dtype, starts), strict=True
    ):
        assert_optimal(case.since(start), lp, tolerance)
        # Where demand is a million times the stock, the bound magnifies rounding as much.
        if kind != "scarce":
            bound = case.since(start).dual_bound(lp.bid_price.astype(float))
            np.testing.assert_allclose(bound, lp.value, rtol=10 * tolerance, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-7)])
def test_the_largest_size(dtype, tolerance):
    rng = np.random.default_rng(0)
    for kind in ("duplicate", "fares"):
        case = network_case(rng, kind, 200, 50, 100, 20)
        assert_optimal(case, solve([case], dtype)[0], tolerance)


def test_stocks_that_are_exactly_zero():
    rng = np.random.default_rng(1)
    means = rng.gamma(0.5, 4, (BATCH, 1, 5, 2)) * (rng.random((BATCH, 1, 5, 2)) < 0.6)
    stocks = rng.integers(0, 3, (BATCH, 3)) / 2 ** rng.integers(0, 14, (BATCH, 1))
    cases = [Case(mean, OFFERS, stock, USAGE) for mean, stock in zip(means, stocks, strict=True)]
    for case, lp in zip(cases, solve(cases), strict=True):
        assert_optimal(case, lp, 1e-4)


def test_an_answer_does_not_depend_on_the_rest_of_its_batch():
    rng = np.random.default_rng(2)
    cases = [network_case(rng, kind, 10, 5, 2, 3) for kind in NETWORK_KINDS * 6]
    alone, together = solve(cases[:1] * BATCH)[0], solve(cases)[0]
    jax.tree.map(np.testing.assert_array_equal, alone, together)


def test_one_product_agrees_with_the_single_resource_solver():
    rng = np.random.default_rng(3)
    kinds = SINGLE_KINDS * 6
    cases = [single_case(rng, kind, 10, 9) for kind in kinds]
    singles = rows(jax.vmap(solve_lp)(*stacked([case.single for case in cases], np.float32)))
    for kind, network, single in zip(kinds, solve(cases), singles, strict=True):
        assert network.converged
        np.testing.assert_allclose(network.value, single.value, rtol=1e-4)
        if kind in ("smooth", "no stock"):
            np.testing.assert_allclose(network.bid_price, single.bid_price, rtol=1e-3)


def test_the_published_instances_have_their_known_values():
    linear = np.maximum([8, 9] - [1.5, 3] * OFFERS, 0)
    exponential = [5, 9] * np.exp([-0.5, -1] * OFFERS)
    logit = 10 * np.exp(-OFFERS) / (1 + np.exp(-OFFERS).sum(axis=1, keepdims=True))
    cases = [
        Case(mean[None], OFFERS, stock, USAGE)
        for mean in (linear, exponential, logit)
        for stock in ([3, 5, 7], [15, 12, 30])
    ]
    values = [lp.value for lp in solve(cases * (BATCH // 6))[:6]]
    assert values == pytest.approx([6.6667, 9.75, 4.5985, 6.0449, 3.7681, 4.4159], abs=1e-4)


def test_a_bad_traced_number_is_reported_as_data():
    cases = [Case(np.ones((1, 5, 2)), OFFERS, np.ones(3), USAGE)] * BATCH
    cases[0] = cases[0]._replace(stock=[1, np.nan, 1])
    cases[1] = cases[1]._replace(usage=-USAGE)
    solutions = solve(cases)
    assert [lp.converged for lp in solutions[:3]] == [False, False, True]
    assert all(np.isfinite(each).all() for lp in solutions for each in lp)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": np.ones((2, 5))}, r"\[periods, offers, products\]"),
        ({"prices": OFFERS.T}, r"prices must have shape \(5, 2\)"),
        ({"stock": 3}, r"stock must have shape \(3,\)"),
        ({"usage": USAGE.T}, r"usage must have shape \[2 products, resources\]"),
        ({"usage": -USAGE}, "usage must be .* not negative"),
        ({"usage": [(1, 1, 1), (0, 0, 0)]}, "product 1 uses no resource"),
        ({"usage": None}, "pass usage="),
    ],
)
def test_bad_input_is_refused(change, message):
    good = {"mean": np.ones((2, 5, 2)), "prices": OFFERS, "stock": [1, 2, 3], "usage": USAGE}
    with pytest.raises(ValueError, match=message):
        solve_lp(**good | change)
