"""Implicit derivatives of the exact and the smoothed LP, and lowering for accelerators."""

import jax
import numpy as np
import pytest
from lp_cases import (
    NETWORK_KINDS,
    SINGLE_KINDS,
    Case,
    highs,
    network_case,
    rows,
    single_case,
    stacked,
)
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from jaxrm import solve_lp

SHAPE = (6, 5, 3, 3)


def on_one_resource(case, temperature=None):
    lp = solve_lp(*case.single, temperature=temperature)
    return lp._replace(bid_price=lp.bid_price[None])


def on_a_network(case, temperature=None):
    return solve_lp(*case[:3], usage=case.usage, temperature=temperature)


def cases_for(solve, rng, kinds=None):
    if solve is on_one_resource:
        return [single_case(rng, kind, *SHAPE[:2]) for kind in kinds or SINGLE_KINDS * 4]
    return [network_case(rng, kind, *SHAPE) for kind in kinds or NETWORK_KINDS * 4]


def smoothed_by_scipy(case, temperature):
    """The plan, value and bid prices, from the smooth dual."""
    revenue, use = (
        np.pad(case.revenue, [(0, 0), (0, 1)]),
        np.pad(case.use, [(0, 0), (0, 1), (0, 0)]),
    )

    def plan(bid):
        return softmax((revenue - use @ bid) / temperature, axis=1)

    def dual(bid):
        periods = temperature * logsumexp((revenue - use @ bid) / temperature, axis=1)
        return case.stock @ bid + periods.sum(), case.stock - np.tensordot(plan(bid), use)

    start = highs(case)[2]
    bid = minimize(dual, start, jac=True, bounds=[(0, None)] * len(start), tol=1e-15).x
    binds = bid > 0
    for _ in range(4):  # Newton's method gives the digits that finite differences need
        x = plan(bid)
        spread = use - np.einsum("tk,tkr->tr", x, use)[:, None]
        hessian = np.einsum("tk,tkr,tks->rs", x, spread, spread) / temperature
        bid[binds] -= np.linalg.solve(hessian[binds][:, binds], dual(bid)[1][binds])
    return plan(bid)[:, :-1], dual(bid)[0], bid


def derivatives(solve, cases, temperatures, weights, dtype):
    """Each solution, and for each of its plan, value and bid prices, a weighted sum's gradient."""

    def one(case, temperature):
        def outputs(*inputs):
            lp = solve(*inputs)
            sums = [(weight * each).sum() for weight, each in zip(weights, lp[:3], strict=True)]
            return jax.numpy.stack(sums).astype(dtype), lp

        return jax.jacrev(outputs, (0, 1), has_aux=True)(case, temperature)

    with jax.enable_x64(dtype == np.float64):
        temperatures = None if temperatures is None else np.array(temperatures, dtype)
        return jax.device_get(jax.jit(jax.vmap(one))(Case(*stacked(cases, dtype)), temperatures))


def finite_difference(reference, weights, case, temperature, name, direction, step=1e-6):
    def outputs(sign):
        inputs = case._asdict() | {"temperature": temperature}
        inputs[name] = inputs[name] + sign * step * direction
        warmth = inputs.pop("temperature")
        found = reference(Case(**inputs), warmth)
        return np.array([np.sum(w * each) for w, each in zip(weights, found, strict=True)])

    return (outputs(1) - outputs(-1)) / (2 * step)


@pytest.mark.parametrize(
    ("solve", "smooth", "dtype"),
    [
        (on_one_resource, False, np.float32),
        (on_one_resource, True, np.float32),
        (on_a_network, False, np.float32),
        (on_a_network, True, np.float64),
    ],
)
def test_gradients_match_finite_differences_and_are_finite_at_ties(solve, smooth, dtype):
    rng = np.random.default_rng(0)
    regular = cases_for(solve, rng, ["smooth"] * 5)
    cases = regular + cases_for(solve, rng)
    temperatures = [0.02 * highs(case)[1] or 1.0 for case in cases] if smooth else None
    weights = rng.normal(size=SHAPE[:2]), 1, rng.uniform(1, 2, len(cases[0].stock))
    (by_case, by_warmth), lp = derivatives(solve, cases, temperatures, weights, dtype)

    assert lp.converged.all()
    assert all(np.isfinite(each).all() for each in jax.tree.leaves((by_case, by_warmth)))
    np.testing.assert_allclose(by_case.stock[:, 1], lp.bid_price, rtol=1e-5)

    gradients = by_case._asdict() | {"temperature": by_warmth}
    names = ["mean", "prices", "stock"] + ["usage"] * (solve is on_a_network)
    reference = smoothed_by_scipy if smooth else lambda case, _: highs(case)
    tolerance = 1e-3 if dtype == np.float32 else 1e-5
    for index, case in enumerate(regular):
        warmth = temperatures[index] if smooth else None
        found = [each[index] for each in lp[:3]]
        for ours, theirs in zip(found, reference(case, warmth), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
        sizes = np.array([1, found[1], found[2].sum() + 1e-3])
        for name in names + ["temperature"] * smooth:
            given = getattr(case, name, warmth)
            direction = given * rng.normal(size=np.shape(given))
            expected = finite_difference(reference, weights, case, warmth, name, direction)
            ours = (gradients[name][index] * direction).reshape(3, -1).sum(axis=1)
            np.testing.assert_allclose(
                ours / sizes, expected / sizes, rtol=10 * tolerance, atol=tolerance, err_msg=name
            )


def test_forward_mode_follows_a_hand_calculation():
    # Each period mixes 4 units at price 1 with 1 unit at price 2: three more units earn 2 more.
    _, change = jax.jvp(lambda stock: solve_lp([[4.0, 1.0]], [1, 2], stock)[:3], (2.0,), (1.0,))
    assert np.hstack([each.ravel() for each in change]) == pytest.approx([1 / 3, -1 / 3, 2 / 3, 0])


def test_the_smoothed_lp_tends_to_the_exact_one():
    cases = cases_for(on_a_network, np.random.default_rng(1))
    exact = [highs(case) for case in cases]
    values = np.array([each[1] for each in exact])
    solve = jax.jit(jax.vmap(on_a_network))
    entropy = SHAPE[0] * np.log(SHAPE[1] + 1)
    for relative in (10, 1e-1, 1e-3, 1e-5, 1e-9):
        temperatures = relative * np.where(values > 0, values, 1)
        lp = solve(Case(*stacked(cases, np.float32)), temperatures.astype(np.float32))
        assert lp.converged.all()
        assert (lp.value >= values * (1 - 1e-4)).all()
        assert (lp.value <= (values + temperatures * entropy) * (1 + 1e-4)).all()
        for case, each in zip(cases, rows(lp), strict=True):
            assert (np.tensordot(each.x, case.use) <= case.stock * (1 + 1e-5)).all()
    for index in range(0, len(cases), len(NETWORK_KINDS)):  # those with only one optimum
        np.testing.assert_allclose(lp.x[index], exact[index][0], atol=1e-2)


@pytest.mark.parametrize(
    ("solve", "temperature"), [(on_one_resource, None), (on_a_network, None), (on_a_network, 1.0)]
)
def test_solves_and_gradients_lower_for_accelerators(solve, temperature):
    def total(case):
        return sum(each.sum() for each in solve(case, temperature)[:3])

    batch = Case(*stacked(cases_for(solve, np.random.default_rng(2)), np.float32))
    function = jax.jit(jax.vmap(jax.value_and_grad(total)))
    exported = jax.export.export(function, platforms=("cuda", "tpu"))(batch)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
