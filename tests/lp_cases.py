"""Seeded linear programmes for the LP tests, and their solutions by HiGHS."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

SINGLE_KINDS = (
    "smooth",
    "ties",
    "zero prices",
    "sparse",
    "no demand",
    "no stock",
    "huge stock",
    "ten orders",
    "heavy tails",
)
NETWORK_KINDS = (
    "smooth",
    "ties",
    "empty",
    "unused",
    "duplicate",
    "sparse",
    "no demand",
    "fares",
    "loose",
    "scarce",
    "stationary",
)


class Case(NamedTuple):
    mean: np.ndarray  # [T, K, M]
    prices: np.ndarray  # [K, M]
    stock: np.ndarray  # [R]
    usage: np.ndarray  # [M, R]

    @property
    def revenue(self):
        return (self.mean * self.prices).sum(axis=-1)

    @property
    def use(self):
        return self.mean @ self.usage

    @property
    def single(self):
        return self.mean[..., 0], self.prices[:, 0], self.stock[0]

    def since(self, start):
        planned = np.arange(1, len(self.mean) + 1) >= start
        return self._replace(mean=self.mean * planned[:, None, None])

    def dual_bound(self, bid):
        """An upper bound on the value for any bid prices >= 0, which is tight at optimal ones."""
        margin = (self.mean * (self.prices - self.usage @ bid)).sum(axis=-1)
        return self.stock @ bid + margin.max(axis=1, initial=0).sum()


def _exact_in_float32(*arrays):
    return Case(*(np.asarray(each, np.float32).astype(float) for each in arrays))


def single_case(rng, kind, periods, offers):
    prices = rng.uniform(1, 10, offers) * 10 ** rng.uniform(-2, 3)
    mean = rng.gamma(5, 10, (periods, offers)) * np.exp(-3 * prices / prices.max())
    stock = rng.uniform(0, 0.8) * mean.max(axis=1).sum()
    match kind:
        case "ties":
            prices, mean = rng.integers(0, 5, offers), rng.integers(0, 4, mean.shape)
            stock = rng.integers(0, 3 * periods)
        case "zero prices":
            prices *= rng.random(offers) < 0.5
        case "sparse":
            mean *= rng.random(mean.shape) < 0.2
        case "no demand":
            mean *= 0
        case "no stock":
            stock = 0
        case "huge stock":
            stock = 1e15
        case "ten orders":
            mean, stock = 10 ** rng.uniform(-5, 5, mean.shape), 10 ** rng.uniform(-4, 5)
        case "heavy tails":
            mean *= np.where(rng.random(mean.shape) < 0.1, 10 ** rng.uniform(0, 28, mean.shape), 1)
    return _exact_in_float32(mean[..., None], prices[:, None], [stock], [[1]])


def network_case(rng, kind, periods, offers, products, resources):
    usage = rng.integers(1, 4, (products, resources)) * (rng.random((products, resources)) < 0.3)
    usage[np.arange(products), rng.integers(0, max(resources - 1, 1), products)] = 1
    prices = rng.uniform(1, 10, (offers, products))
    mean = rng.gamma(2, 3, (periods, offers, products)) * np.exp(-prices / 3)
    fill = rng.uniform(0.1, 1.2, resources)
    match kind:
        case "ties":
            prices, mean = rng.integers(0, 4, prices.shape), rng.integers(0, 3, mean.shape)
        case "empty":
            fill[rng.integers(resources)] = 0
            mean *= rng.random(mean.shape) < 1 / products
        case "unused" if resources > 1:
            usage[:, -1] = 0
        case "duplicate":
            usage[:, -1], fill[-1] = usage[:, 0], fill[0]
        case "sparse":
            mean *= rng.random((periods, offers, 1)) < 0.3
        case "no demand":
            mean *= 0
        case "fares":
            prices *= np.geomspace(1, 1000, products)
        case "loose":
            fill *= 10 ** rng.uniform(0, 9, resources)
        case "scarce":
            fill *= 10 ** rng.uniform(-6, 0, resources)
        case "stationary":
            mean[:] = mean[0]
    stock = fill * (mean @ usage).mean(axis=1).sum(axis=0)
    return _exact_in_float32(mean, prices, stock.round() if kind == "ties" else stock, usage)


def stacked(cases, dtype):
    return [np.array(column, dtype) for column in zip(*cases, strict=True)]


def rows(solutions):
    """A batch of solutions as a list, in NumPy."""
    return [type(solutions)(*row) for row in zip(*jax.device_get(solutions), strict=True)]


def highs(case):
    """The optimal plan, value and bid prices.

    HiGHS has absolute tolerances, so each offer is scaled by the most that the stock allows of it.
    """
    revenue, use = case.revenue, case.use
    periods, offers = revenue.shape
    reach = np.divide(case.stock, use, out=np.ones_like(use), where=use > case.stock).min(axis=-1)
    units = np.where(case.stock > 0, case.stock, 1)
    money = (reach * revenue).max() / 1e3 or 1
    stock_rows = (reach[..., None] * use / units).reshape(periods * offers, -1).T
    period_rows = sparse.kron(sparse.eye(periods), np.ones((1, offers))).multiply(reach.ravel())
    rows = 1e3 * sparse.vstack([sparse.csr_matrix(stock_rows), period_rows])
    found = linprog(
        -(reach * revenue).ravel() / money,
        A_ub=rows,
        b_ub=np.full(rows.shape[0], 1e3),
        bounds=(0, 2),
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert found.success, found.message
    bid = -1e3 * found.ineqlin.marginals[: len(units)] * money / units
    return found.x.reshape(reach.shape) * reach, -found.fun * money, bid


def assert_optimal(case, solution, tolerance):
    """The plan is feasible, and it earns the reported value, which is that of HiGHS."""
    x, value, bid = (np.asarray(each, float) for each in solution[:3])
    rounding = 16 * np.finfo(solution.x.dtype).eps
    assert solution.converged
    assert (x >= 0).all()
    assert (bid >= 0).all()
    assert (x.sum(axis=1) <= 1 + rounding).all()
    assert (np.einsum("tk,tkr->r", x, case.use) <= case.stock * (1 + rounding)).all()
    assert not x[case.revenue == 0].any()
    np.testing.assert_allclose([value, (x * case.revenue).sum()], highs(case)[1], rtol=tolerance)
