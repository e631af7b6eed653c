"""Batched `solve_lp` beside HiGHS, MPAX, qpax and jaxopt's BoxOSQP, at equal accuracy.

    python benchmarks/lp.py [single] [network] [largest]

Every solver gets the same synthetic LPs. Its error is the worst relative miss, over the batch, of
HiGHS's value or of a constraint. The peers run in float64 on rows and costs scaled beforehand, and
their tolerance is tightened until they meet the accuracy or fall behind a peer that does.
Compilation and the building of the peers' matrices are not timed. Needs the `bench` extra.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.optimize import linprog

from jaxrm import solve_lp

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt
    import mpax
    import qpax


class Size(NamedTuple):
    shape: tuple[int, int, int, int]  # periods, offers, products, resources
    batch: int
    peer_batch: int  # the peers solve only the first few
    accuracy: float
    target: int | None


SIZES = {
    "single": Size((10, 9, 1, 1), 512, 32, 1e-5, 500),
    "network": Size((10, 5, 2, 3), 256, 32, 1e-4, 10),
    "largest": Size((200, 50, 100, 20), 2, 2, 1e-4, None),
}
DENSE_LIMIT = 1000  # variables; qpax factors a dense matrix of this order at every step
# Steps allowed to the first-order peers. With as few on a large LP they are already behind HiGHS.
STEP_LIMIT, LARGE_STEP_LIMIT = 4000, 256


class Batch(NamedTuple):
    """Minimise cost @ x subject to rows @ x <= 1 and x >= 0, for each LP."""

    costs: np.ndarray
    rows: list[sparse.csr_array]


def draw(size: Size) -> tuple[np.ndarray, ...]:
    """Means, prices, stocks and usage. Demand falls with price and time, and stock binds."""
    rng = np.random.default_rng(0)
    periods, offers, products, resources = size.shape
    prices = np.linspace(1, 9, offers)[:, None] * rng.uniform(0.8, 1.2, (offers, products))
    trend = 50 * np.exp(-prices / 5 - np.linspace(0.2, 2, periods)[:, None, None])
    mean = trend * rng.gamma(10, 0.1, (size.batch, *trend.shape))
    usage = rng.integers(1, 4, (products, resources)) * (rng.random((products, resources)) < 0.3)
    for index in range(max(products, resources)):
        usage[index % products, index % resources] = 1
    stock = rng.uniform(0.3, 0.7, (size.batch, resources)) * (mean @ usage).mean(axis=2).sum(axis=1)
    return tuple(each.astype(np.float32) for each in (mean, prices, stock, usage))


def standard_form(size: Size, *inputs: np.ndarray) -> Batch:
    mean, prices, stock, usage = (each.astype(float) for each in inputs)
    mean, (periods, offers, _, resources) = mean[: size.peer_batch], size.shape
    revenue = (mean * prices).sum(axis=-1).reshape(len(mean), -1)
    one_offer = sparse.kron(sparse.eye_array(periods), np.ones((1, offers)))
    rows = [
        sparse.vstack([sparse.csr_array((use / units).reshape(-1, resources).T), one_offer], "csr")
        for use, units in zip(mean @ usage, stock, strict=False)
    ]
    return Batch(-revenue / revenue.max(axis=1, keepdims=True), rows)


def highs(cost: np.ndarray, rows: Any) -> np.ndarray:
    # Presolve finds nothing to remove here, and only slows HiGHS down.
    return linprog(cost, rows, np.ones(rows.shape[0]), options={"presolve": False}).x


def by_mpax(cost: jax.Array, rows: Any, tolerance: float) -> jax.Array:
    none = jnp.zeros((0, len(cost)))
    is_sparse = isinstance(rows, BCOO)
    lp = mpax.create_lp(
        cost,
        BCOO.fromdense(none, nse=0) if is_sparse else none,
        jnp.zeros(0),
        -rows,
        -jnp.ones(rows.shape[0]),
        jnp.zeros_like(cost),
        jnp.ones_like(cost),
        use_sparse_matrix=is_sparse,
    )
    steps = LARGE_STEP_LIMIT if is_sparse else STEP_LIMIT
    solver = mpax.r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=steps)
    return solver.optimize(lp).primal_solution


def by_qpax(cost: jax.Array, rows: jax.Array, tolerance: float) -> jax.Array:
    eye = jnp.eye(len(cost))
    limits = jnp.concatenate([jnp.ones(len(rows)), jnp.zeros(len(cost))])
    rows = jnp.concatenate([rows, -eye])
    return qpax.solve_qp(0 * eye, cost, eye[:0], cost[:0], rows, limits, solver_tol=tolerance)[0]


def by_box_osqp(cost: jax.Array, rows: Any, tolerance: float) -> jax.Array:
    settings = {"tol": tolerance, "check_primal_dual_infeasability": False}
    upper = jnp.ones(sum(rows.shape))
    if isinstance(rows, BCOO):
        quadratic = None
        solver = jaxopt.BoxOSQP(
            matvec_Q=lambda _, x: 0 * x,
            matvec_A=lambda rows, x: jnp.concatenate([rows @ x, x]),
            maxiter=LARGE_STEP_LIMIT // 8,  # each is a whole conjugate-gradient solve
            **settings,
        )
    else:
        eye = jnp.eye(len(cost))
        quadratic, rows = 0 * eye, jnp.concatenate([rows, eye])
        solver = jaxopt.BoxOSQP(eq_qp_solve="lu", maxiter=STEP_LIMIT // 4, **settings)
    return solver.run(None, (quadratic, cost), rows, (0 * upper, upper)).params.primal[0]


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """The best time of as many runs as fit in half a second, and the result."""
    times: list[float] = []
    while sum(times) < 0.5:
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return min(times), result


def time_peer(solve: Callable[..., jax.Array], batch: Batch, tolerance: float) -> tuple[float, Any]:
    def one(cost: jax.Array, rows: Any) -> jax.Array:
        return solve(cost, rows, tolerance)

    with jax.enable_x64():
        if batch.costs.shape[1] <= DENSE_LIMIT:
            calls = [(batch.costs, np.array([rows.toarray() for rows in batch.rows]))]
            function = jax.vmap(one)
        else:
            calls = list(zip(batch.costs, map(BCOO.from_scipy_sparse, batch.rows), strict=True))
            function = one
        calls = jax.device_put(calls)
        compiled = jax.jit(function).lower(*calls[0]).compile()
        seconds, plans = timed(lambda: [compiled(*call) for call in calls])
        return seconds / len(batch.costs), np.array(plans)


def time_ours(size: Size, *inputs: np.ndarray) -> tuple[float, float, Any]:
    mean, prices, stock, usage = inputs
    if usage.shape == (1, 1):
        mean, prices, stock, usage = mean[..., 0], prices[:, 0], stock[:, 0], None
    arguments = jax.device_put((mean, prices, stock, usage))
    function = jax.vmap(lambda *a: solve_lp(*a[:3], usage=a[3]), (0, None, 0, None))
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compiling = time.perf_counter() - began
    seconds, lp = timed(lambda: compiled(*arguments))
    assert lp.converged.all()
    return seconds / size.batch, compiling, np.asarray(lp.x, float)[: size.peer_batch]


def compare(name: str, size: Size) -> bool:
    """Print one size's table, and return whether it meets its accuracy and target."""
    inputs = draw(size)
    batch = standard_form(size, *inputs)
    fastest, exact = timed(lambda: list(map(highs, *batch)))
    fastest /= size.peer_batch
    ours, compiling, our_plans = time_ours(size, *inputs)

    def report(solver: str, seconds: float, plans: Any) -> bool:
        plans = np.reshape(plans, batch.costs.shape)
        values = (batch.costs * plans).sum(axis=1) / (batch.costs * exact).sum(axis=1)
        overuse = [(rows @ x).max() - 1 for rows, x in zip(batch.rows, plans, strict=True)]
        error = np.max([abs(values - 1), overuse, -plans.min(axis=1)])
        note = "" if error <= size.accuracy else "  not accurate enough"
        print(f"{solver:28}{seconds * 1e6:14,.2f}{seconds / ours:14,.1f}{error:10.0e}{note}")
        return bool(error <= size.accuracy)

    print(f"\n{name}: T, K, M, R = {size.shape}, accuracy {size.accuracy:.0e}")
    print(f"{'solver':28}{'µs a solve':>14}{'ratio':>14}{'error':>10}")
    accurate = report(f"solve_lp, batch of {size.batch}", ours, our_plans)
    report("HiGHS", fastest, exact)
    # One block-diagonal LP spreads SciPy's overhead for a call over the whole batch.
    joined = sparse.block_diag(batch.rows, "csr")
    together, plans = timed(lambda: highs(batch.costs.ravel(), joined))
    report("HiGHS, joined into one LP", together / size.peer_batch, plans)
    for peer, solve in {"MPAX": by_mpax, "qpax": by_qpax, "BoxOSQP": by_box_osqp}.items():
        if solve is by_qpax and batch.costs.shape[1] > DENSE_LIMIT:
            print(f"{peer:28}{'too large':>14}")
            continue
        for tolerance in size.accuracy * np.array([1, 1e-1, 1e-2]):
            seconds, plans = time_peer(solve, batch, tolerance)
            if report(f"{peer}, tolerance {tolerance:.0e}", seconds, plans):
                fastest = min(fastest, seconds)
            if seconds >= fastest:
                break
    goal = "" if size.target is None else f" (target {size.target})"
    print(f"solve_lp is {fastest / ours:,.1f} times as fast as the fastest peer{goal},", end=" ")
    print(f"{together / size.peer_batch / ours:,.1f} times the joined LP.")
    print(f"It compiles in {compiling:.1f} s.", flush=True)
    return accurate and fastest / ours >= (size.target or 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", help=f"any of {', '.join(SIZES)}; all by default")
    names = parser.parse_args().sizes or list(SIZES)
    if unknown := set(names) - set(SIZES):
        parser.error(f"unknown size {unknown.pop()}; choose from {', '.join(SIZES)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    passed = [compare(name, SIZES[name]) for name in names]
    raise SystemExit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
