"""The LP with own ladders, against HiGHS and finite differences."""

import functools

import jax
import numpy as np
import pytest
from lp_cases import NETWORK_KINDS, assert_optimal, highs, network_case, rows, stacked

from jaxrm import solve_lp
from jaxrm._planning.lp import solve_margins

solve_own = functools.partial(solve_lp, ladders="own")


def one_product_a_period(case):
    """The same LP with shared price vectors: each product gets periods of its own."""
    alone = np.einsum("tkm,mn->tmkn", case.mean, np.eye(len(case.usage)))
    return case._replace(mean=alone.reshape(-1, *case.prices.shape))


@pytest.mark.parametrize("shape", [(6, 4, 7, 3), (9, 1, 80, 40)])
def test_the_plan_and_bid_prices_are_optimal(shape):
    rng = np.random.default_rng(shape)
    kinds = NETWORK_KINDS * 3
    cases = [network_case(rng, kind, *shape) for kind in kinds]
    starts = rng.integers(1, 4, len(cases))
    solve = jax.vmap(lambda m, p, n, u, start: solve_own(m, p, n, usage=u, start=start))
    solutions = rows(solve(*stacked(cases, np.float32), starts))
    for kind, case, start, lp in zip(kinds, cases, starts, solutions, strict=True):
        spread = one_product_a_period(case.since(start))
        assert_optimal(spread, lp._replace(x=lp.x.swapaxes(1, 2).reshape(-1, shape[1])), 1e-4)
        if kind != "scarce":
            bound = spread.dual_bound(lp.bid_price.astype(float))
            np.testing.assert_allclose(bound, lp.value, rtol=1e-3, atol=1e-4)


def test_derivatives_match_finite_differences():
    rng = np.random.default_rng(1)
    case = network_case(rng, "smooth", 3, 3, 4, 3)
    case = case._replace(stock=case.stock / 2)
    along = [each * rng.normal(size=each.shape) for each in case]

    def solve(mean, prices, stock, usage):
        return solve_own(mean, prices, stock, usage=usage)[:3]

    with jax.enable_x64(True):
        both = jax.jit(lambda *at: jax.jvp(solve, at, tuple(along)))
        (_, _, bid), found = both(*case)
        ahead, behind = (
            both(*(x + step * dx for x, dx in zip(case, along, strict=True)))[0]
            for step in (1e-5, -1e-5)
        )
        assert bid.any()
        for change, high, low in zip(found, ahead, behind, strict=True):
            np.testing.assert_allclose(change, (high - low) / 2e-5, rtol=1e-3, atol=1e-3)


def test_margins_may_be_negative_and_differ_by_period():
    rng = np.random.default_rng(2)
    mean, margins = rng.gamma(2, 2, (5, 23)), rng.normal(1, 3, (5, 23))  # over 16: in a loop
    case = network_case(rng, "smooth", 5, 23, 2, 1)._replace(
        mean=np.stack([mean, mean * margins.clip(0)], axis=-1),
        prices=np.tile([0, 1], (23, 1)),
        stock=np.array([12.0]),
        usage=np.array([[1], [0]]),
    )
    lp = solve_margins(mean, margins, 12.0)
    assert lp.converged
    np.testing.assert_allclose([lp.value, (lp.x * mean * margins).sum()], highs(case)[1], 1e-5)


def test_own_ladders_need_usage():
    with pytest.raises(ValueError, match="pass usage="):
        solve_own([[1.0]], [1], 1)
